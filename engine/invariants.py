"""What must hold of the engine's state after every command, whichever book it uses."""

from twinbook.engine import ids
from twinbook.engine.jit import compiled, entry
from twinbook.engine.pool import NIL
from twinbook.engine.records import Side
from twinbook.engine.resting import half_of, rank_of
from twinbook.engine.state import State


@entry
def check(state: State) -> None:
    """Raise AssertionError, saying what is wrong, if an invariant is broken."""
    orders = 0
    for instrument in range(state.venue.instruments):
        queued = _check_half(state, instrument, Side.BUY) + _check_half(
            state, instrument, Side.SELL
        )
        assert queued == state.instruments[instrument].orders, "an instrument's count is wrong"
        _check_uncrossed(state, instrument)
        orders += queued
    assert orders == state.order_pool.live, "a live order is in no queue"
    assert orders == _check_accounts(state), "an account's list is incomplete"
    assert orders == _count_ids(state), "the id index holds an order that has ended"


@compiled
def _check_uncrossed(state: State, instrument: int) -> None:
    bid = state.halves[half_of(instrument, Side.BUY)].best
    ask = state.halves[half_of(instrument, Side.SELL)].best
    if bid != NIL and ask != NIL:
        best_bid = rank_of(Side.BUY, state.levels[bid].rank)
        assert best_bid < rank_of(Side.SELL, state.levels[ask].rank), "a book is crossed"


@compiled
def _check_half(state: State, instrument: int, side: int) -> int:
    """Return the number of orders."""
    half = half_of(instrument, side)
    state.book.check(state, half)
    orders = qty = 0
    index = state.halves[half].best
    while index != NIL:
        level = state.levels[index]
        assert level.half == half, "a level is in the wrong book"
        _check_level(state, index, side)
        orders += level.orders
        qty += level.qty
        index = state.book.next_level(state, index)
        assert index == NIL or level.rank < state.levels[index].rank, "levels are out of order"
    assert qty == state.halves[half].qty, "a side's total is wrong"
    return orders


@compiled
def _check_level(state: State, level_index: int, side: int) -> None:
    level = state.levels[level_index]
    orders = qty = 0
    index = state.book.first_order(state, level_index)
    while index != NIL:
        order = state.orders[index]
        assert order.qty > 0, "an order rests with nothing left"
        assert order.level == level_index, "an order has lost its level"
        assert half_of(order.instrument, order.side) == level.half, "an order is in the wrong book"
        assert rank_of(side, order.price) == level.rank, "an order is at the wrong price"
        id_hash = ids.hash_id(state, order.account, order.id, order.name)
        found = ids.find(state, id_hash, order.account, order.id, order.name)
        assert found == index, "an order cannot be found by its id"
        orders += 1
        qty += order.qty
        index = state.book.next_order(state, index)
    assert orders > 0, "an empty level remains"
    assert orders == level.orders and qty == level.qty, "a level's totals are wrong"


@compiled
def _check_accounts(state: State) -> int:
    """Return the number of orders."""
    orders = 0
    for account in range(state.venue.accounts):
        older, index = NIL, state.accounts[account].oldest_order
        while index != NIL:
            order = state.orders[index]
            assert order.account == account and order.older == older, "an account's list is broken"
            assert older == NIL or state.orders[older].number < order.number, "a list is unsorted"
            orders += 1
            older, index = index, order.newer
        assert state.accounts[account].newest_order == older, "an account's list ends early"
    return orders


@compiled
def _count_ids(state: State) -> int:
    count = 0
    for position in range(len(state.ids)):
        count += state.ids[position].order != NIL
    return count
