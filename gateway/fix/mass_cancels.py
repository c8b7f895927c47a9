"""Makes one report of a mass cancel, which has a part for each partition."""

from twinbook.gateway.fix import reports, terms
from twinbook.gateway.fix.blotter import Request
from twinbook.gateway.fix.dictionary import Tag
from twinbook.gateway.fix.store import Store, Tally


def end_part(store: Store, request: Request, orders: int, trouble: str) -> Tally | None:
    """Count the orders that one partition has cancelled. Return the total if it was the last."""
    before = store.take_tally(request.key)
    tally = Tally(before.parts - 1, before.orders + orders, before.trouble or trouble)
    if tally.parts:
        store.keep_tally(request.key, tally)
        return None
    return tally


def report(request: Request, total: Tally, number: str, time: int) -> str:
    """Return the OrderMassCancelReport of a request that every partition has answered."""
    if total.trouble:
        return reports.mass_cancel_rejected(request, total.trouble, time)
    scope = terms.fields_of(request.terms)[Tag.MASS_CANCEL_REQUEST_TYPE]
    return reports.mass_cancelled(request, scope, number, total.orders, time)
