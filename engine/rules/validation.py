"""The validation of a command: the order that it asks for, or the reason to reject it.

The order is a draft: a row that nothing refers to. So a rejection changes nothing.
"""

from twinbook.engine.compiler.intrinsics import choose, clear, copy, is_index, unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import DAY
from twinbook.engine.records import (
    ABSENT,
    MAX_PRICE,
    MAX_QTY,
    MAX_TOTAL_QTY,
    OFF_GRID,
    Command,
    CommandFlag,
    OrderType,
    Phase,
    Reason,
    Side,
    Stp,
    TimeInForce,
)
from twinbook.engine.rules import bands
from twinbook.engine.rules.all_or_none import first_to_take
from twinbook.engine.rules.matching import keeps_place
from twinbook.engine.rules.risk import check_limits
from twinbook.engine.rules.spreads.exposure import gross_price, largest_ratio
from twinbook.engine.rules.spreads.legs import legs_of
from twinbook.engine.rules.spreads.routes import NO_PROBE, best_route
from twinbook.engine.rules.timers import midnight_before
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import (
    best_within,
    cut_slice,
    hidden_slices,
    opposite,
    queue_kind_of,
    rank_of,
    total_of,
)
from twinbook.engine.state.rows import InstrumentRow, Order, QueueKind
from twinbook.engine.state.tables import State

UNUSUAL_FLAGS = CommandFlag.POST_ONLY.value | CommandFlag.REVERSED.value


@inline
def check_names(state: State, command: Command) -> Reason:
    """Check the two fields that become indices."""
    if not is_index(command.account, state.venue.accounts):
        return Reason.UNKNOWN_ACCOUNT
    if not is_index(command.instrument, state.venue.instruments):
        return Reason.UNKNOWN_SYMBOL
    return Reason.NONE


@inline
def draft_new(state: State, command: Command, order: Order, duplicate: int) -> Reason:
    """Fill in and check a new order; `duplicate` is the live order with the same id."""
    clear(order)
    order.number = state.venue.seq
    order.account = command.account
    order.instrument = command.instrument
    order.sender = state.batch.sender
    order.side = command.side
    order.tif = command.tif
    order.price = command.price
    order.qty = command.qty
    if not Side.BUY <= command.side <= Side.SELL:
        return Reason.INVALID_FIELD
    instrument = state.instruments[command.instrument]
    if is_simple(command) and 0 < order.price <= MAX_PRICE and 0 < order.qty <= MAX_QTY:
        order.lane = choose(
            order.tif == TimeInForce.IOC, QueueKind.NONE.value, QueueKind.SHOWN.value
        )
    else:
        reason = _draft_terms(state, command, order)
        if reason != Reason.NONE:
            return reason
    if duplicate != NIL:
        return Reason.ID_IN_USE
    is_full = instrument.orders >= instrument.max_orders
    if (
        unlikely(is_full or state.order_pool.live > state.venue.max_orders)
        and order.lane != QueueKind.NONE
    ):
        return Reason.BOOK_FULL
    return _check_admission(state, order, NIL, order.qty)


@inline
def check_cancel(state: State, command: Command, target: int) -> Reason:
    """Check a cancel of `target`."""
    if target == NIL:
        return Reason.UNKNOWN_ORDER
    named_symbol = not command.flags & CommandFlag.DEFAULT_SYMBOL
    if unlikely(command.instrument != state.orders[target].instrument) and named_symbol:
        return Reason.WRONG_SYMBOL
    return Reason.NONE


@inline
def draft_modify(state: State, command: Command, wanted: Order, target: int) -> Reason:
    """Fill in and check what a modify makes of `target`. No quantity is left if it is to end."""
    order = state.orders[target]
    instrument = state.instruments[order.instrument]
    if command.instrument != order.instrument and not _same_steps(
        state.instruments[command.instrument], instrument
    ):
        return Reason.WRONG_SYMBOL
    if command.side != Side.NONE and command.side != order.side:
        return Reason.WRONG_SIDE
    simple = is_simple(command) and command.tif == TimeInForce.GTC
    if not simple and _conflicts(command, order):
        return Reason.CONFLICTING_TERMS
    copy(wanted, order)
    if command.price != ABSENT:
        if order.price == ABSENT:
            return Reason.CONFLICTING_TERMS
        if order.reversed and command.flags & CommandFlag.DEFAULT_SYMBOL:
            return Reason.WRONG_SYMBOL  # the price could be meant either way round
        wanted.price = command.price
        reason = _check_price(instrument, wanted.price)
        if reason != Reason.NONE:
            return reason
    if command.qty != ABSENT:
        reason = _check_qty(command.qty)
        if reason != Reason.NONE:
            return reason
        wanted.qty = command.qty
        if command.flags & CommandFlag.TOTAL_QTY:
            wanted.qty = max(0, command.qty - order.filled)
        if wanted.qty == 0:
            return Reason.NONE
        if wanted.qty > MAX_QTY - order.filled:
            return Reason.QTY_TOO_LARGE
    if order.lane == QueueKind.STOP or order.display_qty or not simple:
        reason = _draft_changes(state, command, wanted, hidden_slices(order))
        if reason != Reason.NONE:
            return reason
    if keeps_place(order, wanted):
        return _check_open(instrument)
    trades_now = order.lane != QueueKind.STOP and instrument.phase == Phase.CONTINUOUS
    if trades_now and bands.is_through(instrument, order.side, wanted.price):
        return Reason.PRICE_BAND
    return _check_admission(state, wanted, target, wanted.qty - order.qty)


@inline
def _given(field: int) -> bool:
    return field & ~ABSENT != 0


@inline
def is_simple(command: Command) -> bool:
    """Tell whether a command is a GTC or IOC limit order with no further terms."""
    options = command.type | command.stp | command.tif >> 1 | command.flags & UNUSUAL_FLAGS
    return not _given(command.stop_price | command.display_qty | command.expires) and options == 0


@compiled
def _draft_terms(state: State, command: Command, order: Order) -> Reason:
    """Fill in and check the terms of any order."""
    if not (
        OrderType.LIMIT <= command.type <= OrderType.STOP_LIMIT
        and TimeInForce.GTC <= command.tif <= TimeInForce.GTD
        and Stp.NONE <= command.stp <= Stp.CANCEL_BOTH
    ):
        return Reason.INVALID_FIELD
    order.type = command.type
    order.lane = queue_kind_of(command.type, command.tif)
    order.stp = command.stp
    order.post_only = command.flags & CommandFlag.POST_ONLY != 0
    order.reversed = command.flags & CommandFlag.REVERSED != 0
    instrument = state.instruments[order.instrument]
    priced = order.type == OrderType.LIMIT or order.type == OrderType.STOP_LIMIT
    shows = priced and queue_kind_of(OrderType.LIMIT, order.tif) == QueueKind.SHOWN
    if (
        (_given(command.price) and not priced)
        or (_given(command.stop_price) and order.lane != QueueKind.STOP)
        or (_given(command.expires) and order.tif != TimeInForce.GTD)
        or (_given(command.display_qty) and not shows)
        or (order.post_only and order.lane != QueueKind.SHOWN)
        or (instrument.legs and QueueKind.ALL_OR_NONE <= order.lane <= QueueKind.STOP)
    ):
        return Reason.CONFLICTING_TERMS
    reason = _check_price(instrument, order.price) if priced else Reason.NONE
    if reason == Reason.NONE:
        reason = _check_qty(order.qty)
    if reason != Reason.NONE:
        return reason
    if not priced:
        order.price = ABSENT
    if order.lane == QueueKind.STOP:
        order.stop_price = command.stop_price
    if _given(command.display_qty):
        order.display_qty = command.display_qty
    if order.tif == TimeInForce.GTD:
        order.expires = command.expires
    elif order.tif == TimeInForce.DAY and instrument.days == 0:
        order.expires = midnight_before(state, state.venue.time) + DAY
    reason = _check_options(state, order, 0)
    cut_slice(order)
    return reason


@compiled
def _conflicts(command: Command, order: Order) -> bool:
    """Tell whether a modify gives a term that the order lacks, or another for one that is fixed."""
    return (
        (_given(command.stop_price) and order.lane != QueueKind.STOP)
        or (_given(command.display_qty) and order.display_qty == 0)
        or (_given(command.expires) and order.tif != TimeInForce.GTD)
        or (command.type != 0 and command.type != order.type)
        or (command.tif != 0 and command.tif != order.tif)
        or (command.stp != 0 and command.stp != order.stp)
        or (command.flags & CommandFlag.POST_ONLY != 0 and order.post_only == 0)
    )


@compiled
def _draft_changes(state: State, command: Command, wanted: Order, old_slices: int) -> Reason:
    """Fill in and check the rarer terms of a modify."""
    if _given(command.display_qty):
        wanted.display_qty = command.display_qty
    if _given(command.expires):
        wanted.expires = command.expires
    if wanted.lane == QueueKind.STOP and command.stop_price != ABSENT:
        wanted.stop_price = command.stop_price
    return _check_options(state, wanted, old_slices)


@compiled
def _check_options(state: State, order: Order, old_slices: int) -> Reason:
    instrument = state.instruments[order.instrument]
    reason = (
        _check_price(instrument, order.stop_price) if order.lane == QueueKind.STOP else Reason.NONE
    )
    if reason != Reason.NONE:
        return reason
    if order.display_qty:
        reason = _check_qty(order.display_qty)
        if reason != Reason.NONE:
            return reason
        slices, venue = hidden_slices(order), state.venue
        free_capacity = max(0, venue.max_hidden_slices - venue.hidden_slices)
        if slices >= instrument.max_slices or slices - old_slices > free_capacity:
            return Reason.TOO_MANY_SLICES
    if order.tif == TimeInForce.GTD and order.expires <= state.venue.time:
        return Reason.EXPIRY_PASSED
    return Reason.NONE


@inline
def _check_price(instrument: InstrumentRow, price: int) -> Reason:
    if 0 < price <= MAX_PRICE or (
        (instrument.negative_prices or instrument.legs) and -MAX_PRICE <= price <= 0
    ):
        return Reason.NONE
    return Reason.PRICE_OFF_TICK if price == OFF_GRID else Reason.PRICE_OUT_OF_RANGE


@inline
def _check_qty(qty: int) -> Reason:
    if qty <= 0:
        return Reason.QTY_OFF_LOT if qty == OFF_GRID else Reason.QTY_NOT_POSITIVE
    return Reason.QTY_TOO_LARGE if qty > MAX_QTY else Reason.NONE


@inline
def _check_admission(state: State, order: Order, replaced: int, added: int) -> Reason:
    """Check a well-formed order against its book, its instrument's phase and its account."""
    instrument = state.instruments[order.instrument]
    if (
        added > MAX_TOTAL_QTY - total_of(instrument, order.side).qty
        and order.lane != QueueKind.NONE
    ):
        return Reason.TOTAL_OVERFLOW
    if unlikely((instrument.phase != Phase.CONTINUOUS) | order.post_only | instrument.legs != 0):
        reason = _check_market(state, order)
        if reason != Reason.NONE:
            return reason
    if state.accounts[order.account].checked:
        return check_limits(state, order, replaced)
    return Reason.NONE


@inline
def _check_open(instrument: InstrumentRow) -> Reason:
    if instrument.phase == Phase.CLOSED:
        return Reason.MARKET_CLOSED
    return Reason.MARKET_HALTED if instrument.phase == Phase.HALTED else Reason.NONE


@compiled
def _check_market(state: State, order: Order) -> Reason:
    instrument_id, side = order.instrument, opposite(order.side)
    instrument = state.instruments[instrument_id]
    reason = _check_spread(state, order) if instrument.legs else _check_open(instrument)
    if reason != Reason.NONE or order.lane == QueueKind.STOP:
        return reason
    if instrument.phase == Phase.AUCTION and order.lane == QueueKind.NONE:
        return Reason.AUCTION_ONLY
    if instrument.phase == Phase.LIMIT_STATE and (
        order.price == ABSENT or bands.is_through(instrument, order.side, order.price)
    ):
        return Reason.PRICE_BAND
    limit = rank_of(side, order.price)
    if order.post_only and (
        best_within(state, instrument_id, QueueKind.SHOWN, side, limit) != NIL
        or first_to_take(state, instrument_id, side, limit, order.qty) != NIL
        or (
            instrument.linked
            and best_route(state, instrument_id, side, order.qty, NO_PROBE).rank <= limit
        )
    ):
        return Reason.WOULD_TAKE
    return Reason.NONE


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
    return reason


@inline
def _check_trading(instrument: InstrumentRow) -> Reason:
    return Reason.IN_AUCTION if instrument.phase == Phase.AUCTION else _check_open(instrument)


@compiled
def _same_steps(first: InstrumentRow, second: InstrumentRow) -> bool:
    """Tell whether ticks and lots counted for one instrument mean the same for the other."""
    return (
        first.tick_units == second.tick_units
        and first.tick_places == second.tick_places
        and first.lot_units == second.lot_units
        and first.lot_places == second.lot_places
    )
