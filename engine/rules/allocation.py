"""The allocation of a fill among the orders of a level: by time, or pro rata."""

from twinbook.engine.compiler.int512 import narrow, wide
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Allocation, Reason, Stp
from twinbook.engine.rules.fills import fill, shown
from twinbook.engine.rules.funds.budget import affordable_lots
from twinbook.engine.rules.self_trade import prevent, stp_of
from twinbook.engine.state.rows import Order
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import STEPS_PER_COMMAND, spend

SMALL_FACTOR = 2**31  # the product of two numbers below it needs no wide arithmetic


@inline
def trade_with(state: State, taker: Order, index: int, max_qty: int) -> Reason:
    """Trade up to `max_qty` with one resting order. Return why the taker must end, if it must."""
    maker = state.orders[index]
    if maker.account == taker.account and stp_of(state, taker) != Stp.NONE:
        return prevent(state, taker, index)
    fill(state, taker, index, min(max_qty, shown(maker)), 0)
    return Reason.NONE


@compiled
def trade_pro_rata(state: State, taker: Order, level: int, max_qty: int) -> Reason:
    """Trade with a level pro rata. That reaches all its orders at once, the taker's own first."""
    met_own, reason = False, Reason.NONE
    following = state.book.first_order(state, level)
    for _ in range(state.levels[level].orders if stp_of(state, taker) else 0):
        index, following = following, state.book.next_order(state, following)
        if state.orders[index].account == taker.account:
            met_own, reason = True, prevent(state, taker, index)
        if reason != Reason.NONE and stp_of(state, taker) == Stp.DECREMENT:
            break
    if not met_own:
        _allocate(state, taker, level, max_qty, 0)
    return reason


@compiled
def trade_within_budget(state: State, taker: Order, level: int) -> Reason:
    """Trade with a level for no more than the taker's budget pays for."""
    first = state.book.first_order(state, level)
    lots = affordable_lots(state, taker, state.orders[first].price, taker.qty)
    if lots == 0:
        return Reason.INSUFFICIENT_FUNDS
    if state.instruments[taker.instrument].allocation == Allocation.PRO_RATA:
        return trade_pro_rata(state, taker, level, lots)
    return trade_with(state, taker, first, lots)


@compiled
def take_from(state: State, taker: Order, level: int, qty: int, flags: int) -> None:
    """Trade exactly `qty` with a level that has as much, and no order that the taker avoids."""
    leaves = taker.qty - qty
    while taker.qty > leaves:
        if state.instruments[taker.instrument].allocation == Allocation.PRO_RATA:
            _allocate(state, taker, level, taker.qty - leaves, flags)
        else:
            index = state.book.first_order(state, level)
            fill(state, taker, index, min(taker.qty - leaves, shown(state.orders[index])), flags)


@compiled
def _allocate(state: State, taker: Order, level: int, max_qty: int, flags: int) -> None:
    """Give each order its share rounded down, and what is left one lot each, oldest first."""
    count, total = state.levels[level].orders, 0
    following = index = state.book.first_order(state, level)
    for _ in range(count):
        total += shown(state.orders[index])
        index = state.book.next_order(state, index)
    left_over = qty = min(max_qty, total)
    # These fills need not end any order, so nobody has paid for them on entry.
    spend(state, taker.account, 3 * count + STEPS_PER_COMMAND * min(qty, count))
    index = following
    for _ in range(count):
        left_over -= _share(qty, shown(state.orders[index]), total)
        index = state.book.next_order(state, index)
    for position in range(count):
        index, following = following, state.book.next_order(state, following)
        share = _share(qty, shown(state.orders[index]), total) + (position < left_over)
        if share:
            fill(state, taker, index, share, flags)


@compiled
def _share(qty: int, size: int, total: int) -> int:
    if qty < SMALL_FACTOR and size < SMALL_FACTOR:
        return qty * size // total
    return narrow(wide(qty) * size // total)
