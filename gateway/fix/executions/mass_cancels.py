"""The count of the orders that each mass cancel ends, over all partitions, and its report."""

from collections import Counter

from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.executions.following import Follower
from twinbook.gateway.fix.executions.publisher import Publisher
from twinbook.gateway.fix.orders import order_terms, reports
from twinbook.gateway.fix.orders.model import Request
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.store import MassCancelProgress, Store


class MassCancels:
    """One partition's parts of the mass cancels that are under way."""

    def __init__(
        self, cache: OrderCache, store: Store, publisher: Publisher, follower: Follower
    ) -> None:
        self._cancelled: Counter[int] = Counter()  # orders by request, since the last `save`
        self._prefix = cache.instruments.prefix
        self._store = store
        self._publisher = publisher
        self._follower = follower

    def count(self, event: EventTuple) -> None:
        """Count an order that was cancelled on request, and not by a cancel of its own."""
        if event.sender == self._follower.sender:
            self._cancelled[event.request] += 1

    def done(self, event: EventTuple) -> None:
        """Handle a MASS_CANCELLED event."""
        if request := self._follower.answered(event):
            self.end_part(request, event)

    def end_part(self, request: Request, event: EventTuple, error: str = "") -> None:
        """Count this partition's part of a mass cancel, and report the whole if it was the last."""
        before = self._store.take_mass_cancel(request.key)
        orders = before.orders + self._cancelled[event.request]
        total = MassCancelProgress(before.parts - 1, orders, before.error or error)
        if total.parts:
            self._store.keep_mass_cancel(request.key, total)
            return
        if total.error:
            report = reports.mass_cancel_rejected(request, total.error, event.time)
        else:
            scope = order_terms.fields_of(request.terms)[Tag.MASS_CANCEL_REQUEST_TYPE]
            number = f"{self._prefix}{event.seq}"
            report = reports.mass_cancelled(request, scope, number, total.orders, event.time)
        self._publisher.reply(request, MsgType.MASS_CANCEL_REPORT, report)

    def save(self) -> None:
        """Store the counts of the parts whose last event is yet to come."""
        requests = self._follower.requests
        for number, orders in self._cancelled.items():
            if (request := requests.get(number)) and request.type == MsgType.MASS_CANCEL:
                so_far = self._store.take_mass_cancel(request.key)
                so_far = so_far._replace(orders=so_far.orders + orders)
                self._store.keep_mass_cancel(request.key, so_far)
        self._cancelled.clear()
