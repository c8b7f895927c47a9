"""The validation of a command: the order that it asks for, or the reason to reject it.

The order is a draft: a row that nothing refers to. So a rejection changes nothing.
"""

from twinbook.engine.compiler.intrinsics import choose, clear, copy, is_index, unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import (
    ABSENT,
    MAX_PRICE,
    MAX_QTY,
    MAX_QUOTE_HIGH,
    OFF_GRID,
    QUOTE_BASE,
    TERM_FLAGS,
    Action,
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
from twinbook.engine.rules.admission import check_admission, check_market, check_minimum, check_open
from twinbook.engine.rules.matching import keeps_place
from twinbook.engine.rules.quote_orders import amount_of, lots_for
from twinbook.engine.rules.risk import collar_rank, valuation_price, waits_without_price
from twinbook.engine.rules.shares import fits_reserve, free_slices
from twinbook.engine.rules.time.sessions import end_of_day
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import (
    cut_slice,
    hidden_slices,
    is_waiting,
    opposite,
    queue_kind_of,
    rank_of,
)
from twinbook.engine.state.rows import InstrumentRow, Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.trails import trail_of
from twinbook.engine.state.versions import is_upgraded, term_flags

UNUSUAL_FLAGS = CommandFlag.POST_ONLY.value | CommandFlag.REVERSED.value | TERM_FLAGS


@inline
def check_names(state: State, command: Command) -> Reason:
    """Check the two fields that become indices."""
    if not is_index(command.account, state.venue.accounts):
        return Reason.UNKNOWN_ACCOUNT
    if not is_index(command.instrument, state.venue.instruments):
        return Reason.UNKNOWN_SYMBOL
    return Reason.NONE


@inline
def names_delisted(state: State, command: Command) -> bool:
    """Tell whether a command is for a delisted instrument, which is closed and has no orders."""
    is_named = command.action == Action.NEW or not command.flags & CommandFlag.DEFAULT_SYMBOL
    is_known = is_index(command.instrument, state.venue.instruments)
    return is_named and is_known and state.instruments[command.instrument].delisted != 0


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
        and not fits_reserve(state, order)
    ):
        return Reason.BOOK_FULL
    return check_admission(state, order, NIL, order.qty)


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
    if not simple and _conflicts(state, command, order):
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
        if unlikely(instrument.has_minimum != 0):
            reason = check_minimum(state, wanted, target)
            if reason != Reason.NONE:
                return reason
        return check_open(instrument)
    if unlikely(waits_without_price(wanted)):
        wanted.stop_price = valuation_price(state, wanted)
    trades_now = order.lane < QueueKind.STOP and instrument.phase == Phase.CONTINUOUS
    if trades_now and bands.is_through(instrument, order.side, wanted.price):
        return Reason.PRICE_BAND
    return check_admission(state, wanted, target, wanted.qty - order.qty)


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
    if not _has_known_terms(state, command):
        return Reason.INVALID_FIELD
    order.type = command.type
    order.lane = queue_kind_of(command.type, command.tif)
    order.stp = command.stp
    order.post_only = command.flags & CommandFlag.POST_ONLY != 0
    order.reversed = command.flags & CommandFlag.REVERSED != 0
    instrument, flags = state.instruments[order.instrument], term_flags(state)
    if _terms_conflict(command, order, instrument, flags):
        return Reason.CONFLICTING_TERMS
    reason = _check_price(instrument, order.price) if _is_priced(order) else Reason.NONE
    if reason == Reason.NONE:
        is_by_quote = flags == CommandFlag.QUOTE_QTY
        reason = _draft_quote(state, command, order) if is_by_quote else _check_qty(order.qty)
    if reason == Reason.NONE and flags == CommandFlag.MIN_QTY:
        is_beyond = command.stop_price > order.qty
        reason = Reason.CONFLICTING_TERMS if is_beyond else _check_qty(command.stop_price)
    if reason != Reason.NONE:
        return reason
    if not _is_priced(order):
        order.price = ABSENT
    if _given(command.display_qty):
        order.display_qty = command.display_qty
    if order.tif == TimeInForce.GTD:
        order.expires = command.expires
    elif order.tif == TimeInForce.DAY and instrument.days == 0:
        order.expires = end_of_day(state, instrument)
    instrument.has_had_stp |= order.stp != Stp.NONE
    if is_waiting(order):
        _draft_waiting(state, command, order)
    reason = _check_options(state, order, 0)
    cut_slice(order)
    return reason


@inline
def _has_known_terms(state: State, command: Command) -> bool:
    is_new = is_upgraded(state)
    return (
        0 <= command.type <= (OrderType.TRAILING_STOP if is_new else OrderType.STOP_LIMIT)
        and 0 <= command.tif <= (TimeInForce.AT_CLOSE if is_new else TimeInForce.GTD)
        and 0 <= command.stp <= (Stp.DECREMENT if is_new else Stp.CANCEL_BOTH)
    )


@inline
def _is_priced(order: Order) -> bool:
    return order.type == OrderType.LIMIT or order.type == OrderType.STOP_LIMIT


@inline
def _terms_conflict(command: Command, order: Order, instrument: InstrumentRow, flags: int) -> bool:
    """Tell whether a new order has a term that does not go with another, or with its instrument."""
    is_stop = order.type >= OrderType.STOP
    shows = _is_priced(order) and queue_kind_of(OrderType.LIMIT, order.tif) == QueueKind.SHOWN
    is_whole = TimeInForce.FOK <= order.tif <= TimeInForce.AON
    if flags == CommandFlag.MIN_QTY:
        conflicts = order.post_only != 0
    elif flags == CommandFlag.QUOTE_QTY:
        may_cost_nothing = instrument.legs != 0 or instrument.negative_prices != 0
        conflicts = _is_priced(order) or _given(command.qty) or may_cost_nothing
    else:
        conflicts = flags != 0 or (_given(command.stop_price) and not is_stop)
    return (
        conflicts
        or (flags != 0 and (is_whole or is_waiting(order)))
        or (_given(command.price) and not _is_priced(order))
        or (_given(command.expires) and order.tif != TimeInForce.GTD)
        or (_given(command.display_qty) and not shows)
        or (order.post_only != 0 and order.lane != QueueKind.SHOWN)
        or (is_stop and order.tif >= TimeInForce.AT_OPEN)
        or (instrument.legs != 0 and QueueKind.SHOWN < order.lane < QueueKind.NONE)
    )


@compiled
def _draft_quote(state: State, command: Command, order: Order) -> Reason:
    """Give an order by amount of money its quantity."""
    if not (0 <= command.stop_price < QUOTE_BASE and 0 <= command.spare32 < MAX_QUOTE_HIGH):
        is_negative = command.stop_price < 0 or command.spare32 < 0
        return Reason.QTY_NOT_POSITIVE if is_negative else Reason.QTY_TOO_LARGE
    if command.stop_price == 0 and command.spare32 == 0:
        return Reason.QTY_NOT_POSITIVE
    order.price, order.qty = ABSENT, lots_for(state, order, amount_of(command))
    if order.qty:
        return Reason.NONE
    reason = check_market(state, order)
    return Reason.UNFILLED if reason == Reason.NONE else reason


@compiled
def _draft_waiting(state: State, command: Command, order: Order) -> None:
    """Give a waiting order its trigger, or the collar as its limit, or else a price for risk."""
    if order.lane == QueueKind.STOP:
        order.stop_price = command.stop_price
    elif order.lane == QueueKind.TRAILING_STOP:
        order.hidden, order.stop_price = command.stop_price, valuation_price(state, order)
    elif order.price == ABSENT and collar_rank(state, order) == MAX_PRICE:
        order.stop_price = valuation_price(state, order)
    elif order.price == ABSENT:
        lowest = -MAX_PRICE if state.instruments[order.instrument].negative_prices else 1
        collar = rank_of(opposite(order.side), collar_rank(state, order))
        order.type, order.price = OrderType.LIMIT, max(lowest, min(collar, MAX_PRICE))


@compiled
def _conflicts(state: State, command: Command, order: Order) -> bool:
    """Tell whether a modify gives a term that the order lacks, or another for one that is fixed."""
    is_trail = command.type == OrderType.TRAILING_STOP
    # A collar may have made a limit order of such a market order.
    is_at_auction = command.type == OrderType.MARKET and order.tif >= TimeInForce.AT_OPEN
    return (
        (_given(command.stop_price) and order.lane != QueueKind.STOP and not is_trail)
        or (_given(command.display_qty) and order.display_qty == 0)
        or (_given(command.expires) and order.tif != TimeInForce.GTD)
        or (command.type != 0 and command.type != order.type and not is_at_auction)
        or (command.tif != 0 and command.tif != order.tif)
        or (command.stp != 0 and command.stp != order.stp)
        or (command.flags & CommandFlag.POST_ONLY != 0 and order.post_only == 0)
        or term_flags(state) != 0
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
    elif command.type == OrderType.TRAILING_STOP and command.stop_price != ABSENT:
        wanted.hidden = command.stop_price
    return _check_options(state, wanted, old_slices)


@compiled
def _check_options(state: State, order: Order, old_slices: int) -> Reason:
    instrument = state.instruments[order.instrument]
    reason = (
        _check_price(instrument, order.stop_price) if order.lane == QueueKind.STOP else Reason.NONE
    )
    if reason != Reason.NONE:
        return reason
    if order.lane == QueueKind.TRAILING_STOP and not 0 < trail_of(order) <= MAX_PRICE:
        return Reason.PRICE_OFF_TICK if trail_of(order) == OFF_GRID else Reason.PRICE_OUT_OF_RANGE
    if order.display_qty:
        reason = _check_qty(order.display_qty)
        if reason != Reason.NONE:
            return reason
        slices, free_capacity = hidden_slices(order), free_slices(state, order.account)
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


@compiled
def _same_steps(first: InstrumentRow, second: InstrumentRow) -> bool:
    """Tell whether ticks and lots counted for one instrument mean the same for the other."""
    return (
        first.tick_units == second.tick_units
        and first.tick_places == second.tick_places
        and first.lot_units == second.lot_units
        and first.lot_places == second.lot_places
    )
