"""The check that an order is paid for, and the budget of a buy order that has no limit."""

from twinbook.engine.compiler.int512 import exceeds, join_unsigned, narrow, split
from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, Reason, Side, TimeInForce
from twinbook.engine.state.balances import available_in, find_balance
from twinbook.engine.state.holds import cost_of, held_asset, hold_for
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import first_in, is_funded, is_waiting
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State


@compiled
def check_funds(state: State, order: Order, replaced: int) -> Reason:
    """Check that an order is paid for. A modify gives the live one that it would replace."""
    available = _available_for(state, order)
    if unlikely(has_no_limit(order)):
        return Reason.NONE if replaced != NIL else _check_first_lot(state, order, available)
    if replaced != NIL:
        old = state.orders[replaced]
        high, low = split(available + hold_for(state, old, old.qty))
        available = join_unsigned(high, low)
    is_short = exceeds(hold_for(state, order, order.qty), available)
    return Reason.INSUFFICIENT_FUNDS if is_short else Reason.NONE


@inline
def has_no_limit(order: Order) -> bool:
    """Tell whether an order buys at any price, so that its cost is not known beforehand."""
    return order.price == ABSENT and order.side == Side.BUY


@inline
def begin_budget(state: State, taker: Order) -> bool:
    """Tell whether an order that is about to trade has a budget, and if so set that."""
    if not (is_funded(state, taker) and has_no_limit(taker)):
        return False
    state.budget.high, state.budget.low = split(_available_for(state, taker))
    return True


@compiled
def affordable_lots(state: State, taker: Order, price: int, wanted: int) -> int:
    """Return how many of some lots at a price the budget pays for."""
    budget = join_unsigned(state.budget.high, state.budget.low)
    if exceeds(cost_of(state, taker, price, wanted), budget):
        return narrow(budget // cost_of(state, taker, price, 1))
    return wanted


@compiled
def spend_budget(state: State, taker: Order, price: int, qty: int) -> None:
    """Count affordable lots against the budget, at what a limit order would hold for them."""
    budget = join_unsigned(state.budget.high, state.budget.low)
    state.budget.high, state.budget.low = split(budget - cost_of(state, taker, price, qty))


@inline
def _available_for(state: State, order: Order) -> int:
    asset = held_asset(state.instruments[order.instrument], order)
    return available_in(state.balances[find_balance(state, order.account, asset)])


@compiled
def _check_first_lot(state: State, order: Order, available: int) -> Reason:
    """Check that one lot is paid for: at a stop's price, or else at the best offer."""
    if order.tif >= TimeInForce.AT_OPEN:  # an auction's price cannot wait for a budget
        return Reason.CONFLICTING_TERMS
    price = order.stop_price
    if not is_waiting(order):
        best = first_in(state, order.instrument, QueueKind.SHOWN, Side.SELL)
        price = 0 if best == NIL else state.orders[best].price
    is_short = exceeds(cost_of(state, order, max(1, price), 1), available)
    return Reason.INSUFFICIENT_FUNDS if is_short else Reason.NONE
