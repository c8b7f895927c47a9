"""The shown depth of a book and an auction's indication, read from the matcher's state.

Prices count ticks and quantities count lots.
"""

from twinbook.engine.compiler.jit import entry
from twinbook.engine.model import implied_prices
from twinbook.engine.model.parameters import MAX_ORDERS
from twinbook.engine.records import Phase, Side
from twinbook.engine.rules import auction
from twinbook.engine.rules.fills import shown
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, rank_of
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Struct, Table, i64

SIDES = (Side.BUY, Side.SELL)


class _ShownLevel(Struct):
    price: i64
    qty: i64
    orders: i64


def levels(state: State, instrument_id: int, side: Side, limit: int) -> list[tuple[int, int, int]]:
    """Return the price, the shown quantity and the number of orders of a side's best levels."""
    rows = _ShownLevel.zeros(min(limit, int(state.arrays["instruments"][instrument_id]["orders"])))
    return list(rows[: _read_levels(state, instrument_id, side.value, rows)].tolist())


def shown_book(state: State, instrument_id: int) -> implied_prices.Shown:
    """Return a whole book as the public knows it."""
    instrument = state.arrays["instruments"][instrument_id]
    if instrument["phase"] not in (Phase.CONTINUOUS, Phase.LIMIT_STATE):
        return implied_prices.NOT_TRADING
    sides = (levels(state, instrument_id, side, MAX_ORDERS) for side in SIDES)
    bids, asks = ([(price, qty) for price, qty, _ in side] for side in sides)
    lowest, highest = int(instrument["lower_band"]), int(instrument["upper_band"])
    has_floor = not (instrument["negative_prices"] or instrument["legs"])
    return implied_prices.Shown(bids, asks, max(lowest, 1) if has_floor else lowest, highest)


@entry
def indicate(state: State, instrument_id: int) -> tuple[int, int, int]:
    """Return the price, the volume and the excess of buying with which an auction would end."""
    return auction.indicate(state, instrument_id)


@entry
def _read_levels(state: State, instrument_id: int, side: int, rows: Table[_ShownLevel]) -> int:
    """Fill as many of `rows` as there are levels, and return how many."""
    count = 0
    index = book_side_at(state, instrument_id, QueueKind.SHOWN, side).best
    while index != NIL and count < len(rows):
        level, row = state.levels[index], rows[count]
        row.price, row.orders = rank_of(side, level.rank), level.orders
        order = state.book.first_order(state, index)
        while order != NIL:
            row.qty += shown(state.orders[order])
            order = state.book.next_order(state, order)
        count += 1
        index = state.book.next_level(state, index)
    return count
