"""Keeps live orders in the book, the id index and their accounts' lists, with every total."""

from twinbook.engine import ids
from twinbook.engine.jit import inline
from twinbook.engine.pool import NIL, give_back
from twinbook.engine.records import Side
from twinbook.engine.state import Order, State
from twinbook.engine.texts import release_text


@inline
def opposite(side: int) -> int:
    """Return the side that `side` trades with."""
    return Side.BUY + Side.SELL - side


@inline
def half_of(instrument: int, side: int) -> int:
    """Return the row of `halves` for one side of an instrument."""
    return 2 * instrument + side - Side.BUY


@inline
def rank_of(side: int, price: int) -> int:
    """Turn a price into a rank, in which lower is better on both sides, or a rank into a price."""
    return -price if side == Side.BUY else price


@inline
def join_book(state: State, index: int) -> None:
    """Queue an order behind the others at its price."""
    order = state.orders[index]
    half = half_of(order.instrument, order.side)
    order.level = state.book.level_at(state, half, rank_of(order.side, order.price))
    state.book.enqueue(state, order.level, index)
    state.levels[order.level].orders += 1
    _add_to_totals(state, order, order.qty)


@inline
def leave_book(state: State, index: int) -> None:
    """Take an order out of its queue; it stays live."""
    order = state.orders[index]
    level = state.levels[order.level]
    _add_to_totals(state, order, -order.qty)
    state.book.dequeue(state, order.level, index)
    level.orders -= 1
    if level.orders == 0:
        state.book.drop_level(state, order.level)


@inline
def reduce(state: State, order: Order, qty: int) -> None:
    """Take quantity off a queued order, which keeps its place."""
    order.qty -= qty
    _add_to_totals(state, order, -qty)


@inline
def register(state: State, index: int) -> None:
    """Make the account's newest order reachable by id and by account."""
    order = state.orders[index]
    account = state.accounts[order.account]
    order.older = account.newest_order
    order.newer = NIL
    if order.older == NIL:
        account.oldest_order = index
    else:
        state.orders[order.older].newer = index
    account.newest_order = index
    state.instruments[order.instrument].orders += 1
    ids.add(state, index)


@inline
def retire(state: State, index: int) -> None:
    """End a registered order that is in no queue."""
    order = state.orders[index]
    account = state.accounts[order.account]
    if order.older == NIL:
        account.oldest_order = order.newer
    else:
        state.orders[order.older].newer = order.newer
    if order.newer == NIL:
        account.newest_order = order.older
    else:
        state.orders[order.newer].older = order.older
    state.instruments[order.instrument].orders -= 1
    ids.remove(state, index)
    discard(state, index)


@inline
def discard(state: State, index: int) -> None:
    """Free an order that nothing refers to."""
    release_text(state, state.orders[index].name)
    give_back(state.order_pool, state.orders, index)


@inline
def _add_to_totals(state: State, order: Order, qty: int) -> None:
    level = state.levels[order.level]
    level.qty += qty
    state.halves[level.half].qty += qty
