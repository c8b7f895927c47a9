"""The shown depth of a book and an auction's indication, read from the matcher's state.

Prices count ticks and quantities count lots.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from twinbook.engine.compiler.jit import compiled, entry, inline, specialize
from twinbook.engine.model import implied_prices
from twinbook.engine.model.parameters import MAX_ORDERS
from twinbook.engine.records import ABSENT, Phase, Side
from twinbook.engine.rules.auctions import pricing
from twinbook.engine.rules.fills import shown
from twinbook.engine.rules.spreads.legs import is_trading
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, rank_of
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Rows

SIDES = (Side.BUY, Side.SELL)
KEPT_LEVELS = 64

Levels = Sequence[Sequence[int]]
"""The price, the shown quantity and the number of orders of each level, best first."""


class DepthReader:
    """A reader of books' best levels, with a buffer that it keeps between calls."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._rows = _blank_levels(KEPT_LEVELS)

    @functools.cached_property
    def _read_book(self) -> Callable[[State, int, int, Rows], tuple[int, int]]:
        return specialize(_read_book, self._state, 0, 0, self._rows)

    def read(self, instrument_id: int, limit: int) -> tuple[Levels, Levels]:
        """Return up to `limit` bids and as many asks."""
        state, rows = self._state, self._rows
        if type(limit) is not int or not 0 <= limit <= KEPT_LEVELS:
            orders = int(state.arrays["instruments"][instrument_id]["orders"])
            limit = operator.index(min(limit, orders))  # in this order, `math.inf` is a limit too
            rows = _blank_levels(limit)
        bids, end = self._read_book(state, instrument_id, limit, rows)
        levels = rows[:end].tolist()
        return levels[:bids], levels[bids:]


def _blank_levels(limit: int) -> Rows:
    return np.empty((2 * limit, 3), np.int64)


def shown_book(state: State, instrument_id: int) -> implied_prices.Shown:
    """Return a whole book as the public knows it."""
    instrument = state.arrays["instruments"][instrument_id]
    if instrument["phase"] not in (Phase.CONTINUOUS, Phase.LIMIT_STATE):
        return implied_prices.NOT_TRADING
    sides = DepthReader(state).read(instrument_id, MAX_ORDERS)
    bids, asks = ([(price, qty) for price, qty, _ in side] for side in sides)
    lowest, highest = int(instrument["lower_band"]), int(instrument["upper_band"])
    has_floor = not (instrument["negative_prices"] or instrument["legs"])
    return implied_prices.Shown(bids, asks, max(lowest, 1) if has_floor else lowest, highest)


@entry
def indicate(state: State, instrument_id: int) -> tuple[int, int, int]:
    """Return the price, the volume and the excess of buying with which an auction would end."""
    if is_trading(state.instruments[instrument_id]):
        return ABSENT, 0, 0
    return pricing.indicate(state, instrument_id, pricing.coming_kind(state, instrument_id))


@entry
def _read_book(state: State, instrument_id: int, limit: int, rows: Rows) -> tuple[int, int]:
    """Write the best bids and then the best asks to `rows`, and return where each end."""
    bids = _read_side(state, instrument_id, Side.BUY, rows, 0, limit)
    return bids, _read_side(state, instrument_id, Side.SELL, rows, bids, bids + limit)


@compiled
def _read_side(state: State, instrument_id: int, side: int, rows: Rows, row: int, end: int) -> int:
    index = book_side_at(state, instrument_id, QueueKind.SHOWN, side).best
    has_icebergs = state.instruments[instrument_id].icebergs > 0
    while index != NIL and row < end:
        level = state.levels[index]
        rows[row, 0] = rank_of(side, level.rank)
        rows[row, 1] = _count_shown(state, index) if has_icebergs else level.qty
        rows[row, 2] = level.orders
        row += 1
        index = state.book.next_level(state, index)
    return row


@inline
def _count_shown(state: State, level: int) -> int:
    qty, order = 0, state.book.first_order(state, level)
    while order != NIL:
        qty += shown(state.orders[order])
        order = state.book.next_order(state, order)
    return qty
