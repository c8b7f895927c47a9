"""The search for a resting all-or-none order that can now fill, noting what the others lack."""

from twinbook.engine.compiler.intrinsics import fold_multiply
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import MAX_TOTAL_QTY, Side, Stp
from twinbook.engine.rules.self_trade import stp_of
from twinbook.engine.rules.sweep import can_fill
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import best_within, book_side_at, opposite
from twinbook.engine.state.rows import BookSide, Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import spend


@inline
def next_fillable(state: State, instrument_id: int) -> int:
    """Return the next all-or-none order that can fill: of two sides, the newer, as the taker."""
    buy = sell = NIL
    if _needs_search(book_side_at(state, instrument_id, QueueKind.ALL_OR_NONE, Side.BUY)):
        buy = _first_fillable(state, instrument_id, Side.BUY)
    if _needs_search(book_side_at(state, instrument_id, QueueKind.ALL_OR_NONE, Side.SELL)):
        sell = _first_fillable(state, instrument_id, Side.SELL)
    if buy == NIL or sell == NIL:
        return max(buy, sell)
    return buy if state.orders[buy].number > state.orders[sell].number else sell


@inline
def _needs_search(book_side: BookSide) -> bool:
    return book_side.shortfall == 0 and not book_side.searched


@compiled
def _first_fillable(state: State, instrument_id: int, side: int) -> int:
    """Return a side's first all-or-none order that can fill; if none, note how much they lack."""
    book_side = book_side_at(state, instrument_id, QueueKind.ALL_OR_NONE, side)
    other = opposite(side)
    book_side.shortfall = available = MAX_TOTAL_QTY  # `gathered` only falls as limits get worse
    index = book_side.best
    while index != NIL:
        level = state.levels[index]
        spend(state, state.orders[state.book.first_order(state, index)].account, 1)
        if level.smallest <= available or not _reaches(state, instrument_id, other, -level.rank):
            available = _available(state, instrument_id, other, -level.rank, book_side.largest)
        if available == 0:
            book_side.shortfall = min(book_side.shortfall, max(1, book_side.smallest))
            break
        if level.smallest > available:
            book_side.shortfall = min(book_side.shortfall, level.smallest - available)
        else:
            found = _first_fillable_at(state, book_side, index, available)
            if found != NIL:
                return found
        index = state.book.next_level(state, index)
    book_side.searched = True
    return NIL


@inline
def _first_fillable_at(state: State, book_side: BookSide, level: int, available: int) -> int:
    state.batch.searches += 1
    smallest = MAX_TOTAL_QTY
    index = state.book.first_order(state, level)
    while index != NIL:
        order = state.orders[index]
        spend(state, order.account, 1)
        if order.qty > available:
            book_side.shortfall = min(book_side.shortfall, order.qty - available)
        elif _is_first_of_its_kind(state, order):
            side, limit = opposite(order.side), -state.levels[level].rank
            lacking = order.qty - _available(state, order.instrument, side, limit, order.qty)
            book_side.shortfall = min(book_side.shortfall, max(0, lacking))
            if lacking <= 0 and can_fill(state, order, order.qty):
                return index
        smallest = min(smallest, order.qty)
        index = state.book.next_order(state, index)
    state.levels[level].smallest = smallest
    book_side.stale = True
    return NIL


@inline
def _is_first_of_its_kind(state: State, order: Order) -> bool:
    """Note an order's terms. False if this search has tried the same, which must have failed."""
    stp = stp_of(state, order)
    owner = 0 if stp == Stp.NONE else order.account << 8 | stp
    mixed = fold_multiply(order.qty ^ (owner << 24) ^ state.hash_key.first, state.hash_key.third)
    miss = state.all_or_none_misses[mixed & (len(state.all_or_none_misses) - 1)]
    search = state.batch.searches
    if miss.search == search and miss.qty == order.qty and miss.owner == owner:
        return False
    miss.search, miss.qty, miss.owner = search, order.qty, owner
    return True


@inline
def _reaches(state: State, instrument_id: int, side: int, limit: int) -> bool:
    return (
        best_within(state, instrument_id, QueueKind.SHOWN, side, limit) != NIL
        or best_within(state, instrument_id, QueueKind.ALL_OR_NONE, side, limit) != NIL
    )


@inline
def _available(state: State, instrument_id: int, side: int, limit: int, largest: int) -> int:
    """Return no less than a side offers an order of up to `largest`, at `limit` or better."""
    total = 0
    for queue_kind in (QueueKind.SHOWN.value, QueueKind.ALL_OR_NONE.value):
        level = book_side_at(state, instrument_id, queue_kind, side).best
        while level != NIL and state.levels[level].rank <= limit:
            if queue_kind == QueueKind.SHOWN or state.levels[level].smallest <= largest:
                total += state.levels[level].qty
            level = state.book.next_level(state, level)
            state.batch.steps += 1  # the next `spend` names the account
    return total
