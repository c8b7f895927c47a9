"""Reads what a book shows from the matcher's state, in ticks and lots."""

from twinbook.engine.compiler.jit import entry
from twinbook.engine.model import implied_prices
from twinbook.engine.model.parameters import MAX_ORDERS
from twinbook.engine.records import Phase, Side
from twinbook.engine.rules import auction
from twinbook.engine.rules.fills import shown
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import half_at, rank_of
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Struct, Table, i64

SIDES = (Side.BUY, Side.SELL)


class _ShownLevel(Struct):
    price: i64
    qty: i64
    orders: i64


def levels(state: State, instrument: int, side: Side, most: int) -> list[tuple[int, int, int]]:
    """Return the price, the shown quantity and the number of orders of a side's best levels."""
    rows = _ShownLevel.zeros(min(most, int(state.arrays["instruments"][instrument]["orders"])))
    return list(rows[: _read_levels(state, instrument, side.value, rows)].tolist())


def shown_book(state: State, instrument: int) -> implied_prices.Shown:
    """Return a whole book as the public knows it."""
    market = state.arrays["instruments"][instrument]
    if market["phase"] not in (Phase.CONTINUOUS, Phase.LIMIT_STATE):
        return implied_prices.NOT_TRADING
    sides = (levels(state, instrument, side, MAX_ORDERS) for side in SIDES)
    bids, asks = ([(price, qty) for price, qty, _ in side] for side in sides)
    lowest, highest = int(market["lower_band"]), int(market["upper_band"])
    has_floor = not (market["negative_prices"] or market["legs"])
    return implied_prices.Shown(bids, asks, max(lowest, 1) if has_floor else lowest, highest)


@entry
def indicate(state: State, instrument: int) -> tuple[int, int, int]:
    """Return the price, the volume and the excess of buying with which an auction would end."""
    return auction.indicate(state, instrument)


@entry
def _read_levels(state: State, instrument: int, side: int, rows: Table[_ShownLevel]) -> int:
    """Fill as many of `rows` as there are levels, and return how many."""
    count = 0
    index = half_at(state, instrument, QueueKind.SHOWN, side).best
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
