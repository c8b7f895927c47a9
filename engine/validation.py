"""Why a command must be rejected, or `Reason.NONE`. Nothing here changes state."""

from twinbook.engine.jit import compiled, inline
from twinbook.engine.pool import NIL
from twinbook.engine.records import (
    ABSENT,
    MAX_PRICE,
    MAX_QTY,
    MAX_TOTAL_QTY,
    OFF_GRID,
    Command,
    CommandFlag,
    OrderType,
    Reason,
    Side,
    TimeInForce,
)
from twinbook.engine.resting import half_of
from twinbook.engine.state import Instrument, Order, State


@inline
def check_names(state: State, command: Command) -> Reason:
    """Check the two fields that become indices."""
    if not 0 <= command.account < state.venue.accounts:
        return Reason.UNKNOWN_ACCOUNT
    if not 0 <= command.instrument < state.venue.instruments:
        return Reason.UNKNOWN_SYMBOL
    return Reason.NONE


@inline
def check_new(state: State, command: Command, namesake: int) -> Reason:
    """Check a new order; `namesake` is the live order with the same id."""
    if not _is_well_formed(command):
        return Reason.INVALID_FIELD
    reason = _check_terms(command.price, command.qty)
    if reason != Reason.NONE:
        return reason
    if namesake != NIL:
        return Reason.ID_IN_USE
    if command.tif == TimeInForce.IOC:
        return Reason.NONE
    instrument = state.instruments[command.instrument]
    if (
        instrument.orders >= instrument.max_orders
        or state.order_pool.live >= state.venue.max_orders
    ):
        return Reason.BOOK_FULL
    return _check_total(state, command.instrument, command.side, command.qty)


@inline
def check_cancel(state: State, command: Command, target: int) -> Reason:
    """Check a cancel of `target`."""
    if target == NIL:
        return Reason.UNKNOWN_ORDER
    named_symbol = not command.flags & CommandFlag.DEFAULT_SYMBOL
    if named_symbol and command.instrument != state.orders[target].instrument:
        return Reason.WRONG_SYMBOL
    return Reason.NONE


@inline
def check_modify(state: State, command: Command, target: int) -> Reason:
    """Check a modify of `target`."""
    reason = check_cancel(state, command, target)
    if reason != Reason.NONE:
        return reason
    order = state.orders[target]
    if command.instrument != order.instrument and not _same_steps(
        state.instruments[command.instrument], state.instruments[order.instrument]
    ):
        return Reason.WRONG_SYMBOL
    if command.side != Side.NONE and command.side != order.side:
        return Reason.WRONG_SIDE
    price, qty = modified_terms(command, order)
    reason = _check_terms(price, qty)
    if reason != Reason.NONE:
        return reason
    return _check_total(state, order.instrument, order.side, qty - order.qty)


@inline
def modified_terms(command: Command, order: Order) -> tuple[int, int]:
    """Return the price and open quantity that a modify asks for."""
    price = order.price if command.price == ABSENT else command.price
    qty = order.qty if command.qty == ABSENT else command.qty
    return price, qty


@inline
def _is_well_formed(command: Command) -> bool:
    return (
        Side.BUY <= command.side <= Side.SELL
        and TimeInForce.GTC <= command.tif <= TimeInForce.IOC
        and command.type == OrderType.LIMIT
    )


@inline
def _check_terms(price: int, qty: int) -> Reason:
    if not 0 < price <= MAX_PRICE:
        return Reason.PRICE_OFF_TICK if price == OFF_GRID else Reason.PRICE_OUT_OF_RANGE
    if qty <= 0:
        return Reason.QTY_OFF_LOT if qty == OFF_GRID else Reason.QTY_NOT_POSITIVE
    return Reason.QTY_TOO_LARGE if qty > MAX_QTY else Reason.NONE


@inline
def _check_total(state: State, instrument: int, side: int, added: int) -> Reason:
    headroom = MAX_TOTAL_QTY - state.halves[half_of(instrument, side)].qty
    return Reason.TOTAL_OVERFLOW if added > headroom else Reason.NONE


@compiled
def _same_steps(first: Instrument, second: Instrument) -> bool:
    """Tell whether ticks and lots counted for one instrument mean the same for the other."""
    return (
        first.tick_units == second.tick_units
        and first.tick_places == second.tick_places
        and first.lot_units == second.lot_units
        and first.lot_places == second.lot_places
    )
