"""The life of an order: it is accepted, trades what it can, and rests or ends."""

from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import EventFlag, EventKind, OrderType, Phase, Reason, TimeInForce
from twinbook.engine.rules import bands
from twinbook.engine.rules.all_or_none import may_take
from twinbook.engine.rules.fills import cancel
from twinbook.engine.rules.spreads.crossings import may_cross
from twinbook.engine.rules.sweep import can_fill, sweep
from twinbook.engine.state import expiries
from twinbook.engine.state.event_writer import report_cancelled, report_terms
from twinbook.engine.state.order_index import IdSlotRef
from twinbook.engine.state.resting_orders import (
    cut_slice,
    discard,
    is_waiting,
    join_book,
    leave_book,
    opposite,
    rank_of,
    reaches,
    register,
    resize_slices,
    retire,
    shrink,
)
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.trails import trail_of


@inline
def enter(state: State, index: int, free_slot: IdSlotRef) -> None:
    """Accept a valid order, given the slot for its id."""
    order = state.orders[index]
    queue_kind, passive = order.lane, _is_passive(state, order)
    report_terms(state, EventKind.ACCEPTED, order)
    if passive and queue_kind == QueueKind.NONE:
        cancel_unfilled(state, index)
        return
    register(state, index, free_slot)
    if passive:
        join_book(state, index)
    else:
        execute(state, index)


@inline
def cancel_unfilled(state: State, index: int) -> None:
    """End an order that has been accepted, but never made live."""
    report_cancelled(state, state.orders[index], Reason.UNFILLED)
    discard(state, index)


@compiled
def execute(state: State, index: int) -> None:
    """Trade a live order that is in no queue, and rest or cancel what remains."""
    order = state.orders[index]
    instrument = state.instruments[order.instrument]
    reason, stopped_by_band = Reason.NONE, False
    if not is_waiting(order) and instrument.phase != Phase.AUCTION:
        if not TimeInForce.FOK <= order.tif <= TimeInForce.AON or can_fill(state, order, order.qty):
            reason = sweep(state, order)
            stopped_by_band = reason == Reason.PRICE_BAND and not instrument.legs
        if reason == Reason.NONE and order.lane == QueueKind.NONE:
            reason = Reason.UNFILLED
        elif reason == Reason.NONE and bands.is_through(instrument, order.side, order.price):
            reason = Reason.PRICE_BAND
    if order.qty > 0 and reason == Reason.NONE:
        if instrument.linked and order.lane == QueueKind.SHOWN:
            may_cross(state, order)
        join_book(state, index)
        return
    if order.qty > 0:
        report_cancelled(state, order, reason)
    if stopped_by_band:
        bands.begin_limit_state(state, order.instrument, opposite(order.side))
    retire(state, index)


@inline
def modify(state: State, index: int, wanted: Order) -> None:
    """Give a live order the valid terms of `wanted`, which is not live."""
    order = state.orders[index]
    if wanted.qty == 0:
        cancel(state, index, Reason.TOTAL_REACHED)
        return
    if wanted.expires != order.expires:
        expiries.remove(state, index)
        order.expires = wanted.expires
        expiries.add(state, index)
    if wanted.display_qty != order.display_qty:
        resize_slices(state, order, wanted.display_qty)
    if keeps_place(order, wanted):
        shrink(state, order, order.qty - wanted.qty)
        report_terms(state, EventKind.MODIFIED, order).flags = EventFlag.KEPT_PLACE
        return
    leave_book(state, index)
    order.price = wanted.price
    order.stop_price = wanted.stop_price
    order.hidden = wanted.hidden
    order.qty = wanted.qty
    cut_slice(order)
    report_terms(state, EventKind.MODIFIED, order)
    if _is_passive(state, order):
        join_book(state, index)
    else:
        execute(state, index)


@inline
def keeps_place(order: Order, wanted: Order) -> bool:
    """Tell whether a modify leaves both prices and any trail alone, and adds no quantity."""
    same_prices = wanted.price == order.price and wanted.stop_price == order.stop_price
    return same_prices and trail_of(wanted) == trail_of(order) and wanted.qty <= order.qty


@inline
def _is_passive(state: State, order: Order) -> bool:
    """Tell quickly that this, like most, is a limit order in the bands with nothing to trade."""
    instrument_id, side = order.instrument, opposite(order.side)
    instrument, limit = state.instruments[instrument_id], rank_of(side, order.price)
    if order.type != OrderType.LIMIT or reaches(state, instrument_id, QueueKind.SHOWN, side, limit):
        return False
    return not unlikely(instrument.band_bp | instrument.all_or_none | instrument.linked != 0) or (
        (instrument.band_bp == 0 or bands.is_inside(instrument, order.price))
        and not may_take(state, instrument_id, side, limit, order.qty)
        and not (instrument.linked and may_cross(state, order))
    )
