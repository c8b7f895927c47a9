"""The effects of a trade or a cancel on the orders concerned."""

from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import EventKind, OrderType, Side
from twinbook.engine.rules import bands
from twinbook.engine.rules.funds.settlement import settle
from twinbook.engine.rules.spreads.leg_orders import trade_legs
from twinbook.engine.rules.spreads.legs import is_trading
from twinbook.engine.state import trails
from twinbook.engine.state.event_writer import report_cancelled, report_order, report_trade
from twinbook.engine.state.order_index import IdSlotRef, slot_of
from twinbook.engine.state.positions import add_fill
from twinbook.engine.state.resting_orders import (
    cut_slice,
    is_funded,
    join_book,
    leave_book,
    reduce,
    retire,
    retire_at,
)
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State


@inline
def shown(order: Order) -> int:
    """Return how much of a resting order one trade can take."""
    return order.qty - order.hidden


@compiled
def fill(state: State, taker: Order, index: int, qty: int, flags: int) -> None:
    """Trade an order that is in no queue with a resting one, at the resting one's price."""
    maker = state.orders[index]
    taker.qty -= qty
    cut_slice(taker)
    reduce(state, maker, qty)
    record_trade(state, taker, maker, maker.price, qty, flags)
    after_fill(state, index)


@inline
def record_trade(
    state: State, taker: Order, maker: Order, price: int, qty: int, flags: int
) -> None:
    """Count and report a trade that both orders' open quantities already reflect."""
    taker.filled += qty
    maker.filled += qty
    note_price(state, taker.instrument, price)
    if is_funded(state, taker):
        settle(state, taker, maker, price, qty)
    report_trade(state, taker, maker, price, qty, flags)
    if state.instruments[taker.instrument].legs:
        trade_legs(state, taker, maker, qty)
    else:
        add_fill(state, taker, qty)
        add_fill(state, maker, qty)


@inline
def note_price(state: State, instrument_id: int, price: int) -> None:
    """Make a trade's price the last one, which sets off stops and moves the bands."""
    instrument = state.instruments[instrument_id]
    instrument.last_price = price
    instrument.highest_trade = max(instrument.highest_trade, price)
    instrument.lowest_trade = min(instrument.lowest_trade, price)
    instrument.needs_cascade = True
    if instrument.band_bp:
        bands.count_trade(state, instrument_id, price)
    if unlikely(instrument.trailing_stops != 0):
        move_trailing_stops(state, instrument_id, price)


@compiled
def move_trailing_stops(state: State, instrument_id: int, price: int) -> None:
    """Let stops trail a price. While orders trade, each that it reaches becomes a plain stop.

    The cascade then triggers those, in turn with the other stops.
    """
    may_trigger = is_trading(state.instruments[instrument_id])
    for side in (Side.BUY.value, Side.SELL.value):
        while trails.follow(state, instrument_id, side, price) and may_trigger:
            index, stop_price = trails.first_reached(state, instrument_id, side, price)
            leave_book(state, index)
            order = state.orders[index]
            order.type, order.lane, order.hidden = OrderType.STOP, QueueKind.STOP, 0
            order.stop_price = stop_price
            join_book(state, index)


@inline
def after_fill(state: State, index: int) -> None:
    """End a resting order that is used up, or refill an iceberg whose slice is."""
    order = state.orders[index]
    if order.qty == 0:
        leave_book(state, index)
        retire(state, index)
    elif shown(order) == 0:
        _refill(state, index)


@inline
def cancel_at(state: State, slot_ref: IdSlotRef, reason: int) -> None:
    """End a resting order, given its slot in the index of ids."""
    report_cancelled(state, state.orders[slot_ref.order], reason)
    leave_book(state, slot_ref.order)
    retire_at(state, slot_ref)


@compiled
def cancel(state: State, index: int, reason: int) -> None:
    """End a resting order."""
    cancel_at(state, slot_of(state, index), reason)


@compiled
def _refill(state: State, index: int) -> None:
    order = state.orders[index]
    cut_slice(order)
    state.book.dequeue(state, order.level, index)
    state.book.enqueue(state, order.level, index)
    report_order(state, EventKind.REFILLED, order)
