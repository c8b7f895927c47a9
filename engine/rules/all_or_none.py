"""Finds the resting all-or-none orders that an incoming order can take whole.

Each level and each half knows a size that none of its orders is below, so that ordinary flow passes
over any number of large orders at no cost. A search that such a bound failed to save tightens it.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import MAX_TOTAL_QTY
from twinbook.engine.rules.bands import is_inside
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import best_within, half_at, rank_of
from twinbook.engine.state.rows import BookSide, QueueKind
from twinbook.engine.state.tables import State


@inline
def may_take(state: State, instrument: int, side: int, limit: int, qty: int) -> bool:
    """Tell quickly whether `qty` might take an order of `side` whose rank is `limit` or better."""
    return (
        state.instruments[instrument].all_or_none > 0
        and qty >= half_at(state, instrument, QueueKind.ALL_OR_NONE, side).smallest
        and best_within(state, instrument, QueueKind.ALL_OR_NONE, side, limit) != NIL
    )


@inline
def first_to_take(state: State, instrument: int, side: int, limit: int, qty: int) -> int:
    """Return the first such order that is inside the bands, or NIL."""
    if not may_take(state, instrument, side, limit, qty):
        return NIL
    half = half_at(state, instrument, QueueKind.ALL_OR_NONE, side)
    found = _search_levels(state, half.best, limit, qty)
    if found == NIL and half.stale:
        _measure(state, half)
    return found


@compiled
def next_to_take(state: State, passed: int, limit: int, qty: int) -> int:
    """Return the first such order behind `passed`, or NIL."""
    level = state.orders[passed].level
    if qty >= state.levels[level].smallest:
        index = state.book.next_order(state, passed)
        while index != NIL:
            if state.orders[index].qty <= qty:
                return index
            index = state.book.next_order(state, index)
    return _search_levels(state, state.book.next_level(state, level), limit, qty)


@compiled
def _search_levels(state: State, level_index: int, limit: int, qty: int) -> int:
    while level_index != NIL and state.levels[level_index].rank <= limit:
        level = state.levels[level_index]
        if qty < state.halves[level.half].smallest:
            return NIL
        index = state.book.first_order(state, level_index)
        first = state.orders[index]
        market = state.instruments[first.instrument]
        if level.smallest <= qty and is_inside(market, rank_of(first.side, level.rank)):
            smallest = MAX_TOTAL_QTY
            while index != NIL:
                if state.orders[index].qty <= qty:
                    return index
                smallest = min(smallest, state.orders[index].qty)
                index = state.book.next_order(state, index)
            level.smallest = smallest
            state.halves[level.half].stale = True
        level_index = state.book.next_level(state, level_index)
    return NIL


@compiled
def _measure(state: State, half: BookSide) -> None:
    half.stale = False
    half.smallest = MAX_TOTAL_QTY
    level = half.best
    while level != NIL:
        half.smallest = min(half.smallest, state.levels[level].smallest)
        level = state.book.next_level(state, level)
