"""Pre-trade limits of an account, each checked exactly and in constant time."""

from twinbook.engine.holdings import (
    PLACES,
    add_open,
    exact_qty,
    holding_of,
    notional,
    open_notional,
)
from twinbook.engine.jit import compiled, inline
from twinbook.engine.parameters import AMOUNT_PLACES
from twinbook.engine.pool import NIL
from twinbook.engine.records import ABSENT, MAX_PRICE, Reason, Side
from twinbook.engine.resting import half_at, opposite, rank_of
from twinbook.engine.rows import Account, Lane, Order
from twinbook.engine.rules.bands import reference_of, width
from twinbook.engine.state import State
from twinbook.engine.wide import join, load, wide

QTY_SCALE = 10 ** (PLACES - AMOUNT_PLACES)  # from a limit to an exact quantity
PRICE_SCALE = 10**PLACES  # and on to an exact notional


@compiled
def check_limits(state: State, order: Order, replaced: int) -> Reason:
    """Check an order that is not yet live. A modify gives the live one that it would replace."""
    account, market = state.accounts[order.account], state.instruments[order.instrument]
    if account.blocked:
        return Reason.ACCOUNT_BLOCKED
    if _exceeds(exact_qty(market, wide(order.qty)), account.max_order_qty, 1):
        return Reason.ORDER_QTY_LIMIT
    value = notional(market, _valuation_price(state, order), order.qty)
    if _exceeds(value, account.max_order_notional, PRICE_SCALE):
        return Reason.ORDER_NOTIONAL_LIMIT
    side = opposite(order.side)
    if order.price != ABSENT and rank_of(side, order.price) > collar_rank(state, order):
        return Reason.PRICE_COLLAR
    may_rest = order.lane != Lane.NONE
    if may_rest and replaced == NIL and 0 < account.max_open_orders <= account.orders:
        return Reason.OPEN_ORDERS_LIMIT
    added = order.qty
    if replaced != NIL:
        old = state.orders[replaced]
        added -= old.qty
        value = value - open_notional(state, old, old.qty)
    total = load(state.open_notionals[order.account]) + value
    if may_rest and value > 0 and _exceeds(total, account.max_open_notional, PRICE_SCALE):
        return Reason.OPEN_NOTIONAL_LIMIT
    if account.max_position and added > 0:
        worst = exact_qty(market, _worst_position(state, order) + added)
        if _exceeds(worst, account.max_position, 1):
            return Reason.POSITION_LIMIT
    return Reason.NONE


@compiled
def collar_rank(state: State, order: Order) -> int:
    """Return the worst rank of the other side that the account's collar lets an order reach."""
    collar_bp = state.accounts[order.account].collar_bp
    reference = reference_of(state.instruments[order.instrument])
    if order.lane == Lane.STOP:
        reference = order.stop_price
    if collar_bp == 0 or reference == ABSENT:
        return MAX_PRICE
    return rank_of(opposite(order.side), reference) + width(reference, collar_bp)


@compiled
def review(state: State, number: int) -> None:
    """Start or stop checking an account, and counting what it has open, as its limits need."""
    account = state.accounts[number]
    tracked = account.max_open_notional + account.max_position > 0
    account.checked = tracked or _has_simple_limit(account)
    if tracked != account.tracked:
        account.tracked = tracked
        index = account.oldest_order
        while index != NIL:
            order = state.orders[index]
            add_open(state, order, order.qty if tracked else -order.qty)
            index = order.newer


@inline
def _has_simple_limit(account: Account) -> bool:
    per_order = account.max_order_qty + account.max_order_notional + account.collar_bp
    return per_order + account.max_open_orders + account.blocked > 0


@inline
def _exceeds(amount: int, limit: int, scale: int) -> bool:
    return limit != 0 and amount > wide(limit) * QTY_SCALE * scale


@inline
def _valuation_price(state: State, order: Order) -> int:
    """Return the limit, or the stop price, or the larger of the reference and the best to take."""
    if order.price != ABSENT:
        return order.price
    if order.lane == Lane.STOP:
        return order.stop_price
    reference = reference_of(state.instruments[order.instrument])
    best = half_at(state, order.instrument, Lane.SHOWN, opposite(order.side)).best
    return max(
        0 if reference == ABSENT else abs(reference),
        0 if best == NIL else abs(state.levels[best].rank),
    )


@inline
def _worst_position(state: State, order: Order) -> int:
    """Return how long (or short) the account would be if all its buys (or sells) filled."""
    holding = holding_of(state, order.account, order.instrument)
    position = join(holding.position_high, holding.position_low)
    if order.side == Side.BUY:
        return position + holding.open_buys
    return wide(holding.open_sells) - position
