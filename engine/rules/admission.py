"""The checks of a well-formed order against its book, its instrument's phase and its account."""

from twinbook.engine.compiler.int512 import join, unsigned
from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, MAX_QTY, MAX_TOTAL_QTY, CommandFlag, Phase, Reason
from twinbook.engine.rules import bands
from twinbook.engine.rules.all_or_none import first_to_take
from twinbook.engine.rules.funds.budget import check_funds
from twinbook.engine.rules.quote_orders import amount_of, is_by_quote
from twinbook.engine.rules.risk import check_limits, valuation_price
from twinbook.engine.rules.shares import may_rest_in
from twinbook.engine.rules.spreads.exposure import gross_price, largest_ratio
from twinbook.engine.rules.spreads.legs import legs_of
from twinbook.engine.rules.spreads.routes import NO_PROBE, best_route
from twinbook.engine.rules.time.sessions import is_closing
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import (
    best_within,
    is_funded,
    is_waiting,
    opposite,
    rank_of,
    total_of,
)
from twinbook.engine.state.rows import InstrumentRow, Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import is_upgraded, term_flags


@inline
def check_admission(state: State, order: Order, replaced: int, added: int) -> Reason:
    """Check an order that adds so many lots. A modify gives the live one that it would replace."""
    instrument = state.instruments[order.instrument]
    if (
        added > MAX_TOTAL_QTY - total_of(instrument, order.side).qty
        and order.lane != QueueKind.NONE
    ):
        return Reason.TOTAL_OVERFLOW
    is_rare = (instrument.phase != Phase.CONTINUOUS) | (order.lane == QueueKind.AT_OPEN)
    if unlikely(is_rare | order.post_only | instrument.legs | instrument.has_minimum != 0):
        reason = _check_rare(state, order, replaced)
        if reason != Reason.NONE:
            return reason
    if state.accounts[order.account].checked:
        reason = check_limits(state, order, replaced)
        if reason != Reason.NONE:
            return reason
    return check_funds(state, order, replaced) if is_funded(state, order) else Reason.NONE


@inline
def check_open(instrument: InstrumentRow) -> Reason:
    """Check that an instrument takes orders."""
    if instrument.phase == Phase.CLOSED:
        return Reason.MARKET_CLOSED
    return Reason.MARKET_HALTED if instrument.phase == Phase.HALTED else Reason.NONE


@compiled
def check_market(state: State, order: Order) -> Reason:
    """Check that an instrument's phase takes an order of this kind."""
    instrument = state.instruments[order.instrument]
    reason = _check_spread(state, order) if instrument.legs else check_open(instrument)
    if reason != Reason.NONE:
        return reason
    if order.lane == QueueKind.AT_OPEN and instrument.days:
        is_too_late = instrument.phase != Phase.AUCTION or is_closing(state, instrument)
        return Reason.EXPIRY_PASSED if is_too_late else Reason.NONE
    if is_waiting(order):
        return Reason.NONE
    if instrument.phase == Phase.AUCTION and (
        order.lane == QueueKind.NONE or term_flags(state) == CommandFlag.MIN_QTY
    ):
        return Reason.AUCTION_ONLY
    if instrument.phase == Phase.LIMIT_STATE and (
        order.price == ABSENT or bands.is_through(instrument, order.side, order.price)
    ):
        return Reason.PRICE_BAND
    return Reason.NONE


@compiled
def check_minimum(state: State, order: Order, replaced: int) -> Reason:
    """Check an order's whole size, fills included. A modify that takes nothing away passes."""
    instrument, is_new = state.instruments[order.instrument], replaced == NIL
    if order.qty + order.filled < instrument.min_order_qty and (
        is_new or order.qty < state.orders[replaced].qty
    ):
        return Reason.QTY_TOO_SMALL
    steps = _steps_of(state, order)
    if is_by_quote(state, order):
        steps = amount_of(state.commands[state.batch.position])
    is_small = join(instrument.min_steps_high, instrument.min_steps_low) > steps
    is_priced = order.price != ABSENT or steps > 0
    if is_small and is_priced and (is_new or _steps_of(state, state.orders[replaced]) > steps):
        return Reason.NOTIONAL_TOO_SMALL
    return Reason.NONE


@inline
def _steps_of(state: State, order: Order) -> int:
    """Return an order's whole notional, as a wide number of ticks times lots."""
    price = order.price
    if state.instruments[order.instrument].legs:
        price = gross_price(state, order)
    elif price == ABSENT:
        price = order.stop_price if is_waiting(order) else valuation_price(state, order)
    return unsigned(abs(price)) * unsigned(order.qty + order.filled)


@compiled
def _check_rare(state: State, order: Order, replaced: int) -> Reason:
    reason = check_market(state, order)
    if reason == Reason.NONE and order.post_only and _would_take(state, order, replaced):
        return Reason.WOULD_TAKE
    if reason == Reason.NONE and state.instruments[order.instrument].has_minimum:
        return check_minimum(state, order, replaced)
    return reason


@inline
def _would_take(state: State, order: Order, replaced: int) -> bool:
    """Tell whether an order meets any. In an auction, one that comes no nearer may stay crossed."""
    instrument_id, side = order.instrument, opposite(order.side)
    instrument, limit = state.instruments[instrument_id], rank_of(side, order.price)
    is_no_nearer = replaced != NIL and limit <= rank_of(side, state.orders[replaced].price)
    if is_no_nearer and instrument.phase == Phase.AUCTION and is_upgraded(state):
        return False
    return (
        best_within(state, instrument_id, QueueKind.SHOWN, side, limit) != NIL
        or first_to_take(state, instrument_id, side, limit, order.qty) != NIL
        or (
            instrument.linked != 0
            and best_route(state, instrument_id, side, order.qty, NO_PROBE).rank <= limit
        )
    )


@inline
def _check_spread(state: State, order: Order) -> Reason:
    """Check that a spread and all its legs trade now, and note the order's gross price."""
    spread = state.instruments[order.instrument]
    if order.qty > MAX_QTY // largest_ratio(state, spread):
        return Reason.QTY_TOO_LARGE
    order.stop_price = gross_price(state, order)
    reason = _check_trading(spread)
    for index in legs_of(spread):
        if reason == Reason.NONE:
            reason = _check_trading(state.instruments[state.legs[index].instrument])
    if reason == Reason.NONE and order.lane != QueueKind.NONE and not may_rest_in(state, order):
        return Reason.TOO_MANY_COMBINATIONS
    return reason


@inline
def _check_trading(instrument: InstrumentRow) -> Reason:
    return Reason.IN_AUCTION if instrument.phase == Phase.AUCTION else check_open(instrument)
