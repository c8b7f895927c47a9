"""The invariants of the engine's state, which hold after every command and for either book."""

from twinbook.engine.compiler.int512 import wide
from twinbook.engine.compiler.jit import compiled, entry
from twinbook.engine.records import ABSENT, Side
from twinbook.engine.rules.spreads.legs import is_trading
from twinbook.engine.rules.spreads.routes import NO_PROBE, best_route
from twinbook.engine.rules.time.timers import first_timer
from twinbook.engine.state import expiries, order_index
from twinbook.engine.state.amounts import open_notional, open_notional_of
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import (
    book_side_at,
    book_side_index,
    hidden_slices,
    queue_kind_of,
    queue_rank,
    rank_of,
    total_of,
)
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.trails import best_price_of, trail_of


@entry
def check(state: State) -> None:
    """Raise AssertionError, saying what is wrong, if an invariant is broken."""
    orders = 0
    for instrument_id in range(state.venue.instruments):
        instrument = state.instruments[instrument_id]
        queued = _check_side(state, instrument_id, Side.BUY)
        queued += _check_side(state, instrument_id, Side.SELL)
        assert queued == instrument.orders, "an instrument's count is wrong"
        assert state.venue.due <= first_timer(instrument), "an instrument's timer would be missed"
        assert not instrument.dirty, "an instrument was left dirty"
        assert queued == 0 or not instrument.delisted, "a delisted instrument has orders"
        assert queued == 0 or instrument.in_use or not instrument.legs, "a spread is on no route"
        assert queued or not instrument.owner, "an empty combination counts against an account"
        if is_trading(instrument):
            _check_at_rest(state, instrument_id)
        orders += queued
    assert orders == state.order_pool.live, "a live order is in no queue"
    assert orders == _count_ids(state), "the id index holds an order that has ended"
    for account in range(state.venue.accounts):
        orders -= _check_account(state, account)
    assert orders == 0, "an account's list is incomplete"
    _check_counts(state)


@compiled
def _check_at_rest(state: State, instrument_id: int) -> None:
    instrument = state.instruments[instrument_id]
    bid = book_side_at(state, instrument_id, QueueKind.SHOWN, Side.BUY).best
    ask = book_side_at(state, instrument_id, QueueKind.SHOWN, Side.SELL).best
    if bid != NIL and ask != NIL:
        assert -state.levels[bid].rank < state.levels[ask].rank, "a book is crossed"
    for side, best in ((Side.SELL.value, bid), (Side.BUY.value, ask)):
        if instrument.legs and best != NIL:
            route = best_route(state, instrument_id, side, 1, NO_PROBE)
            assert route.rank + state.levels[best].rank > 0, "an implied trade was left undone"
    buys = book_side_at(state, instrument_id, QueueKind.STOP, Side.BUY).best
    sells = book_side_at(state, instrument_id, QueueKind.STOP, Side.SELL).best
    assert buys == NIL or state.levels[buys].rank > instrument.highest_trade, (
        "a buy stop was missed"
    )
    assert sells == NIL or -state.levels[sells].rank < instrument.lowest_trade, (
        "a sell stop was missed"
    )


@compiled
def _check_side(state: State, instrument_id: int, side: int) -> int:
    """Return the number of orders."""
    orders = qty = 0
    for queue_kind in range(QueueKind.NONE.value):
        side_index = book_side_index(instrument_id, queue_kind, side)
        state.book.check(state, side_index)
        index = state.halves[side_index].best
        while index != NIL:
            level = state.levels[index]
            assert level.half == side_index, "a level is in the wrong book"
            _check_level(state, index)
            orders += level.orders
            qty += level.qty
            index = state.book.next_level(state, index)
            assert index == NIL or level.rank < state.levels[index].rank, "levels are out of order"
    assert qty == total_of(state.instruments[instrument_id], side).qty, "a side's total is wrong"
    return orders


@compiled
def _check_level(state: State, level_index: int) -> None:
    level = state.levels[level_index]
    orders = qty = 0
    index = state.book.first_order(state, level_index)
    while index != NIL:
        order = state.orders[index]
        assert order.level == level_index, "an order has lost its level"
        _check_order(state, order, index)
        orders += 1
        qty += order.qty
        index = state.book.next_order(state, index)
    assert orders > 0, "an empty level remains"
    assert orders == level.orders and qty == level.qty, "a level's totals are wrong"


@compiled
def _check_order(state: State, order: Order, index: int) -> None:
    level = state.levels[order.level]
    if order.lane == QueueKind.TRAILING_STOP:
        _check_trailing_stop(state, order, index)
    else:
        assert 0 <= order.hidden < order.qty, "an order rests with nothing to trade"
    assert order.lane == queue_kind_of(order.type, order.tif), (
        "an order is in the wrong kind of queue"
    )
    assert book_side_index(order.instrument, order.lane, order.side) == level.half, (
        "an order is in the wrong book side"
    )
    assert queue_rank(order) == level.rank, "an order is at the wrong price"
    id_hash = order_index.hash_of(state, order)
    found = order_index.search(state, id_hash, order.account, order.id, order.name).order
    assert found == index, "an order cannot be found by its id"
    if order.lane == QueueKind.ALL_OR_NONE:
        bound = max(level.smallest, state.halves[level.half].smallest)
        assert bound <= order.qty, "an all-or-none order would be passed over"
        assert order.qty <= state.halves[level.half].largest, "an all-or-none order is too large"
    if order.expires:
        entry = state.expiries[order.expiry]
        assert entry.order == index and entry.time == order.expires, "an order would not expire"
        assert state.venue.due <= order.expires, "an order would expire late"
        assert order.expiry == expiries.TOP or expiries.precedes(
            state, order.expiry // 2, order.expires, order.number
        ), "expiries are out of order"


@compiled
def _check_trailing_stop(state: State, order: Order, index: int) -> None:
    node = state.trail_nodes[state.rare_links[index].trail_node]
    assert node.order == index and node.shortest == trail_of(order), "a stop trails nothing"
    instrument = state.instruments[order.instrument]
    if instrument.last_price != ABSENT:
        distance = rank_of(order.side, best_price_of(state, index) - instrument.last_price)
        assert distance >= 0, "a trailing stop has missed a trade"
        assert distance < trail_of(order) or not is_trading(instrument), (
            "a trailing stop was missed"
        )


@compiled
def _check_account(state: State, number: int) -> int:
    """Return the number of orders."""
    account = state.accounts[number]
    orders, slices, notional = 0, 0, wide(0)
    older, index = NIL, account.oldest_order
    while index != NIL:
        order = state.orders[index]
        assert order.account == number and order.older == older, "an account's list is broken"
        assert older == NIL or state.orders[older].number < order.number, "a list is unsorted"
        orders += 1
        slices += hidden_slices(order)
        if account.tracked:
            notional = notional + open_notional(state, order, order.qty)
        older, index = index, order.newer
    assert account.newest_order == older, "an account's list ends early"
    assert account.orders == orders, "an account's count is wrong"
    assert account.hidden_slices == slices, "an account's count of hidden slices is wrong"
    assert orders == 0 or not account.closed, "a closed account has orders"
    kept = open_notional_of(state, number)
    assert not (kept > notional or notional > kept), "an account's open notional is wrong"
    return orders


@compiled
def _check_counts(state: State) -> None:
    may_requeue = expiring = all_or_none = slices = 0
    for account in range(state.venue.accounts):
        index = state.accounts[account].oldest_order
        while index != NIL:
            order = state.orders[index]
            may_requeue += int(QueueKind.STOP <= order.lane <= QueueKind.TRAILING_STOP)
            may_requeue += order.display_qty != 0
            slices += hidden_slices(order)
            expiring += order.expires != 0
            all_or_none += order.lane == QueueKind.ALL_OR_NONE
            index = order.newer
    for instrument_id in range(state.venue.instruments):
        all_or_none -= state.instruments[instrument_id].all_or_none
    assert may_requeue == state.venue.may_requeue, "the count of stops and icebergs is wrong"
    assert slices == state.venue.hidden_slices, "the count of hidden slices is wrong"
    assert expiring == state.venue.expiries, "an order that has ended would expire"
    assert all_or_none == 0, "the count of all-or-none orders is wrong"


@compiled
def _count_ids(state: State) -> int:
    count = 0
    for slots in (state.ids, state.old_ids):
        for position in range(len(slots)):
            count += slots[position].order != NIL
    return count
