"""Pre-trade limits of an account, each checked exactly and without reading its other orders."""

from twinbook.engine.compiler.int512 import join, split
from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, MAX_PRICE, Reason, Side
from twinbook.engine.rules.all_or_none import first_to_take
from twinbook.engine.rules.bands import reference_of, width
from twinbook.engine.rules.spreads.exposure import collar_of_legs, has_unpriced_leg, largest_ratio
from twinbook.engine.rules.spreads.legs import legs_of, side_on
from twinbook.engine.rules.spreads.routes import NO_PROBE, best_route
from twinbook.engine.state.amounts import exceeds_notional, exceeds_open_notional, exceeds_qty
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.positions import (
    add_open,
    open_lots,
    position_behind,
    position_of,
    remove_open,
)
from twinbook.engine.state.resting_orders import best_within, opposite, rank_of
from twinbook.engine.state.rows import Account, AccountPosition, Order, QueueKind
from twinbook.engine.state.tables import State


@inline
def check_limits(state: State, order: Order, replaced: int) -> Reason:
    """Check an order that is not yet live. A modify gives the live one that it would replace."""
    account, instrument = state.accounts[order.account], state.instruments[order.instrument]
    is_spread, may_rest = unlikely(instrument.legs != 0), order.lane != QueueKind.NONE
    if account.blocked:
        return Reason.ACCOUNT_CLOSED if account.closed else Reason.ACCOUNT_BLOCKED
    lots = order.qty * largest_ratio(state, instrument) if is_spread else order.qty
    if account.max_order_qty and exceeds_qty(instrument, 0, lots, account.max_order_qty):
        return Reason.ORDER_QTY_LIMIT
    is_unpriced = is_spread and has_unpriced_leg(state, order)
    if unlikely(waits_without_price(order)):
        is_unpriced = order.stop_price == 0
    if account.max_order_notional:
        price, limit = valuation_price(state, order), account.max_order_notional
        if is_unpriced or exceeds_notional(instrument, price, order.qty, limit):
            return Reason.ORDER_NOTIONAL_LIMIT
    side = opposite(order.side)
    if order.price != ABSENT and rank_of(side, order.price) > collar_rank(state, order):
        return Reason.PRICE_COLLAR
    if may_rest and replaced == NIL and 0 < account.max_open_orders <= account.orders:
        return Reason.OPEN_ORDERS_LIMIT
    limit = account.max_open_notional
    if may_rest and limit and (is_unpriced or exceeds_open_notional(state, order, replaced, limit)):
        return Reason.OPEN_NOTIONAL_LIMIT
    added = order.qty if replaced == NIL else order.qty - state.orders[replaced].qty
    if account.max_position and added > 0 and _exceeds_a_position(state, order, added):
        return Reason.POSITION_LIMIT
    return Reason.NONE


@inline
def waits_without_price(order: Order) -> bool:
    """Tell whether an order's `stop_price` is only its `valuation_price`, or 0 if it had none."""
    return order.price == ABSENT and QueueKind.STOP < order.lane < QueueKind.NONE


@inline
def collar_rank(state: State, order: Order) -> int:
    """Return the worst rank of the other side that the account's collar lets an order reach."""
    collar_bp = state.accounts[order.account].collar_bp
    if collar_bp and state.instruments[order.instrument].legs:
        return collar_of_legs(state, order, collar_bp)
    reference = reference_of(state.instruments[order.instrument])
    if _waits(state, order):
        reference = order.stop_price
    if collar_bp == 0 or reference == ABSENT:
        return MAX_PRICE
    return rank_of(opposite(order.side), reference) + width(reference, collar_bp)


@compiled
def update_checks(state: State, number: int) -> None:
    """Start or stop checking an account, and counting what it has open, as its limits need."""
    account = state.accounts[number]
    tracked = account.max_open_notional + account.max_position > 0
    account.checked = tracked or _has_simple_limit(account)
    if tracked != account.tracked:
        account.tracked = tracked
        index = account.oldest_order
        while index != NIL:
            order = state.orders[index]
            if tracked:
                add_open(state, order, order.qty)
            else:
                remove_open(state, order, order.qty)
            index = order.newer


@inline
def _has_simple_limit(account: Account) -> bool:
    per_order = account.max_order_qty + account.max_order_notional + account.collar_bp
    return per_order + account.max_open_orders + account.blocked > 0


@inline
def _waits(state: State, order: Order) -> bool:
    """Tell whether an order is a stop that the last trade has not reached."""
    last = state.instruments[order.instrument].last_price
    return order.lane == QueueKind.STOP and (
        last == ABSENT or rank_of(order.side, last) > rank_of(order.side, order.stop_price)
    )


@inline
def valuation_price(state: State, order: Order) -> int:
    """Return the largest in size of an order's own price and the best that it could take now."""
    if _waits(state, order):
        return order.stop_price if order.price == ABSENT else order.price
    instrument_id, side = order.instrument, opposite(order.side)
    own, limit = reference_of(state.instruments[instrument_id]), MAX_PRICE
    if order.price != ABSENT:
        own, limit = order.price, rank_of(side, order.price)
    price = 0 if own == ABSENT else abs(own)
    if state.instruments[instrument_id].legs:
        price = order.stop_price
    if state.instruments[instrument_id].linked:
        implied = best_route(state, instrument_id, side, order.qty, NO_PROBE).rank
        price = max(price, abs(implied)) if implied <= limit else price
    best = best_within(state, instrument_id, QueueKind.SHOWN, side, limit)
    if best != NIL:
        limit = state.levels[best].rank
        price = max(price, abs(limit))
    aon = first_to_take(state, instrument_id, side, limit, order.qty)
    return price if aon == NIL else max(price, abs(state.orders[aon].price))


@inline
def _exceeds_a_position(state: State, order: Order, added: int) -> bool:
    if unlikely(state.instruments[order.instrument].legs != 0):
        return _exceeds_on_a_leg(state, order, added)
    return _exceeds_position(state, position_behind(state, order), order.side, added)


@compiled
def _exceeds_on_a_leg(state: State, order: Order, added: int) -> bool:
    for index in legs_of(state.instruments[order.instrument]):
        leg = state.legs[index]
        side, lots = side_on(leg, order.side), added * abs(leg.ratio)
        if _exceeds_position(state, position_of(state, order.account, leg.instrument), side, lots):
            return True
    return False


@inline
def _exceeds_position(state: State, position: AccountPosition, side: int, added: int) -> bool:
    """Tell whether the account would be too long (or short) if all its buys (or sells) filled."""
    flip = Side.BUY - side  # all ones for a sell, which negates the position with no branch
    held = join(position.position_high ^ flip, position.position_low ^ flip) - flip
    high, low = split(held + open_lots(position, side) + added)
    limit = state.accounts[position.account].max_position
    return exceeds_qty(state.instruments[position.instrument], high, low, limit)
