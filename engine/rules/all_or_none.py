"""The search for resting all-or-none orders that an incoming order can take whole.

Each level and each book side keeps a lower bound on its orders' sizes, so that ordinary flow passes
over any number of large orders at no cost. A search that finds nothing tightens the bound.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import MAX_TOTAL_QTY
from twinbook.engine.rules.bands import is_inside
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import best_within, book_side_at, rank_of
from twinbook.engine.state.rows import BookSide, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import spend


@inline
def may_take(state: State, instrument_id: int, side: int, limit: int, qty: int) -> bool:
    """Tell quickly whether `qty` might take an order of `side` whose rank is `limit` or better."""
    return (
        state.instruments[instrument_id].all_or_none > 0
        and qty >= book_side_at(state, instrument_id, QueueKind.ALL_OR_NONE, side).smallest
        and best_within(state, instrument_id, QueueKind.ALL_OR_NONE, side, limit) != NIL
    )


@inline
def first_to_take(state: State, instrument_id: int, side: int, limit: int, qty: int) -> int:
    """Return the first such order that is inside the bands, or NIL."""
    if not may_take(state, instrument_id, side, limit, qty):
        return NIL
    book_side = book_side_at(state, instrument_id, QueueKind.ALL_OR_NONE, side)
    found = _search_levels(state, book_side.best, limit, qty)
    if found == NIL and book_side.stale:
        _measure(state, book_side)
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
            spend(state, state.orders[index].account, 1)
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
        spend(state, first.account, 1)
        instrument = state.instruments[first.instrument]
        if level.smallest <= qty and is_inside(instrument, rank_of(first.side, level.rank)):
            smallest = MAX_TOTAL_QTY
            while index != NIL:
                if state.orders[index].qty <= qty:
                    return index
                smallest = min(smallest, state.orders[index].qty)
                spend(state, state.orders[index].account, 1)
                index = state.book.next_order(state, index)
            level.smallest = smallest
            state.halves[level.half].stale = True
        level_index = state.book.next_level(state, level_index)
    return NIL


@compiled
def _measure(state: State, book_side: BookSide) -> None:
    book_side.stale = False
    book_side.smallest = MAX_TOTAL_QTY
    level = book_side.best
    while level != NIL:
        book_side.smallest = min(book_side.smallest, state.levels[level].smallest)
        level = state.book.next_level(state, level)
