"""The changes that events make to the totals of balances, of which a statement is made."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.events import Event, decode_events
from twinbook.engine.model.funds import FEE_ACCOUNT_NAME, to_units
from twinbook.engine.records import ASSET_PLACES, EventKind
from twinbook.engine.structs import Rows

Cause = Literal[
    "deposit", "withdrawal", "transfer", "transfer_returned", "trade", "fee", "bust", "fee_returned"
]

_KINDS = (EventKind.TRADE, EventKind.BUSTED, EventKind.DEPOSITED, EventKind.WITHDRAWN)
_CHANGES_BALANCES = np.isin(np.arange(128), _KINDS)


class BalanceChange(NamedTuple):
    """One change of one account's total of one asset."""

    event: Event
    account: str
    asset: str
    units: int  # of 10 ** -ASSET_PLACES; never 0
    cause: Cause
    id: OrderId | None = None  # of the account's order, in a trade


def balance_changes(records: Rows, catalog: Catalog) -> Iterator[BalanceChange]:
    """Yield the changes that some events make, in order. No party of a trade may be hidden."""
    if not catalog.assets:
        return
    kinds = records["kind"]
    is_event = kinds != EventKind.TEXT.value
    owners = np.flatnonzero(is_event)[np.cumsum(is_event) - is_event]
    wanted = records.compress(_CHANGES_BALANCES[kinds[owners]])
    rows = wanted[wanted["kind"] != EventKind.TEXT.value][["instrument", "price", "qty"]].tolist()
    for event, row in zip(decode_events(wanted, catalog), rows, strict=True):
        if event.amount is not None:
            yield _of_movement(event, to_units(event.amount))
        elif event.fee is not None:
            yield from _of_trade(event, catalog, *row)


def _of_movement(event: Event, units: int) -> BalanceChange:
    assert event.account is not None and event.asset
    cause: Cause = "deposit" if event.event == "deposited" else "withdrawal"
    if event.reason == "transfer" or event.reason == "transfer_returned":
        cause = event.reason
    change = units if event.event == "deposited" else -units
    return BalanceChange(event, event.account, event.asset, change, cause)


def _of_trade(
    event: Event, catalog: Catalog, number: int, ticks: int, lots: int
) -> Iterator[BalanceChange]:
    instrument, (base, quote) = catalog.instruments[number], catalog.funded[number]
    size = lots * instrument.lot.units * 10 ** (ASSET_PLACES - instrument.lot.places)
    worth = size * ticks * instrument.tick.units // 10**instrument.tick.places
    is_bust = event.event == "busted"
    sign = -1 if is_bust else 1
    cause: Cause = "bust" if is_bust else "trade"
    fee_cause: Cause = "fee_returned" if is_bust else "fee"
    bought = sign if event.side == "buy" else -sign
    for account, id, fee, direction in (
        (event.account, event.id, event.fee, bought),
        (event.maker_account, event.maker_id, event.maker_fee, -bought),
    ):
        assert account is not None and fee is not None
        yield BalanceChange(event, account, base, direction * size, cause, id)
        yield BalanceChange(event, account, quote, -direction * worth, cause, id)
        if paid := sign * to_units(fee):
            yield BalanceChange(event, account, quote, -paid, fee_cause, id)
            yield BalanceChange(event, FEE_ACCOUNT_NAME, quote, paid, fee_cause)
