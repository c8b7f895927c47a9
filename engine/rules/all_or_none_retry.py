"""Finds the resting all-or-none order that can fill next, and notes what the others lack."""

from twinbook.engine.compiler.intrinsics import fold_multiply
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import MAX_TOTAL_QTY, Side, Stp
from twinbook.engine.rules.self_trade import stp_of
from twinbook.engine.rules.sweep import can_fill
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import best_within, half_at, opposite
from twinbook.engine.state.rows import BookSide, Order, QueueKind
from twinbook.engine.state.tables import State


@inline
def next_fillable(state: State, instrument: int) -> int:
    """Return the next all-or-none order that can fill: of two sides, the newer, as the taker."""
    buy = sell = NIL
    if _needs_search(half_at(state, instrument, QueueKind.ALL_OR_NONE, Side.BUY)):
        buy = _first_fillable(state, instrument, Side.BUY)
    if _needs_search(half_at(state, instrument, QueueKind.ALL_OR_NONE, Side.SELL)):
        sell = _first_fillable(state, instrument, Side.SELL)
    if buy == NIL or sell == NIL:
        return max(buy, sell)
    return buy if state.orders[buy].number > state.orders[sell].number else sell


@inline
def _needs_search(half: BookSide) -> bool:
    return half.shortfall == 0 and not half.searched


@compiled
def _first_fillable(state: State, instrument: int, side: int) -> int:
    """Return a side's first all-or-none order that can fill; if none, note how much they lack."""
    half, other = half_at(state, instrument, QueueKind.ALL_OR_NONE, side), opposite(side)
    half.shortfall = gathered = MAX_TOTAL_QTY  # `gathered` only falls as limits get worse
    index = half.best
    while index != NIL:
        level = state.levels[index]
        if level.smallest <= gathered or not _reaches(state, instrument, other, -level.rank):
            gathered = _gathered(state, instrument, other, -level.rank, half.largest)
        if gathered == 0:
            half.shortfall = min(half.shortfall, max(1, half.smallest))
            break
        if level.smallest > gathered:
            half.shortfall = min(half.shortfall, level.smallest - gathered)
        else:
            found = _first_fillable_at(state, half, index, gathered)
            if found != NIL:
                return found
        index = state.book.next_level(state, index)
    half.searched = True
    return NIL


@inline
def _first_fillable_at(state: State, half: BookSide, level: int, gathered: int) -> int:
    state.batch.searches += 1
    smallest = MAX_TOTAL_QTY
    index = state.book.first_order(state, level)
    while index != NIL:
        order = state.orders[index]
        if order.qty > gathered:
            half.shortfall = min(half.shortfall, order.qty - gathered)
        elif _is_first_of_its_kind(state, order):
            side, limit = opposite(order.side), -state.levels[level].rank
            lacking = order.qty - _gathered(state, order.instrument, side, limit, order.qty)
            half.shortfall = min(half.shortfall, max(0, lacking))
            if lacking <= 0 and can_fill(state, order):
                return index
        smallest = min(smallest, order.qty)
        index = state.book.next_order(state, index)
    state.levels[level].smallest = smallest
    half.stale = True
    return NIL


@inline
def _is_first_of_its_kind(state: State, order: Order) -> bool:
    """Note an order's terms. False if this search has tried the same, which must have failed."""
    stp = stp_of(state, order)
    owner = 0 if stp == Stp.NONE else order.account << 8 | stp
    mixed = fold_multiply(order.qty ^ (owner << 24) ^ state.hash_key.first, state.hash_key.third)
    failure = state.failures[mixed & (len(state.failures) - 1)]
    search = state.batch.searches
    if failure.search == search and failure.qty == order.qty and failure.owner == owner:
        return False
    failure.search, failure.qty, failure.owner = search, order.qty, owner
    return True


@inline
def _reaches(state: State, instrument: int, side: int, limit: int) -> bool:
    return (
        best_within(state, instrument, QueueKind.SHOWN, side, limit) != NIL
        or best_within(state, instrument, QueueKind.ALL_OR_NONE, side, limit) != NIL
    )


@inline
def _gathered(state: State, instrument: int, side: int, limit: int, largest: int) -> int:
    """Return no less than a side offers an order of up to `largest`, at `limit` or better."""
    total = 0
    for lane in (QueueKind.SHOWN.value, QueueKind.ALL_OR_NONE.value):
        level = half_at(state, instrument, lane, side).best
        while level != NIL and state.levels[level].rank <= limit:
            if lane == QueueKind.SHOWN or state.levels[level].smallest <= largest:
                total += state.levels[level].qty
            level = state.book.next_level(state, level)
    return total
