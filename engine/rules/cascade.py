"""The cascade that follows a command: all-or-none orders and spreads fill, and stops trigger.

A command that reaches many instruments first does all of its own work, marking each one dirty, and
only then runs their cascades, so that an order about to be cancelled never trades.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, MAX_TOTAL_QTY, EventKind, OrderType, Phase, Side
from twinbook.engine.rules import bands, shares
from twinbook.engine.rules.all_or_none_retry import next_fillable
from twinbook.engine.rules.fills import cancel
from twinbook.engine.rules.matching import execute
from twinbook.engine.rules.spreads.implied import match_resting
from twinbook.engine.rules.spreads.legs import is_trading
from twinbook.engine.state.event_writer import report_terms
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import (
    best_within,
    first_in,
    leave_book,
    mark_dirty,
    queue_kind_of,
)
from twinbook.engine.state.rows import InstrumentRow, QueueKind
from twinbook.engine.state.tables import State


@compiled
def cascade(state: State, instrument_id: int) -> None:
    """Run an instrument's book until nothing more is ready. Once more would change nothing."""
    instrument = state.instruments[instrument_id]
    bands.begin_if_priced(state, instrument_id)
    while is_trading(instrument):
        index = next_fillable(state, instrument_id) if instrument.all_or_none else NIL
        if index == NIL:
            index = _ready_stop(state, instrument_id)
        if index == NIL:
            break
        _release(state, index)
    if instrument.phase == Phase.LIMIT_STATE and bands.is_limit_lifted(state, instrument_id):
        bands.end_limit_state(state, instrument_id)
    forget_trades(instrument)
    if instrument.legs:
        shares.update_owner(state, instrument_id)
    instrument.needs_cascade = instrument.phase == Phase.LIMIT_STATE or instrument.linked != 0


@inline
def forget_trades(instrument: InstrumentRow) -> None:
    """Let only the last price count towards setting off stops, and towards legs' collars."""
    instrument.collar_reference = bands.reference_of(instrument)
    instrument.highest_trade = instrument.last_price
    instrument.lowest_trade = (
        MAX_TOTAL_QTY if instrument.last_price == ABSENT else instrument.last_price
    )


@compiled
def cancel_among_many(state: State, index: int, reason: int) -> None:
    """Cancel an order, and leave what follows to `cascade_dirty`."""
    mark_dirty(state, state.orders[index].instrument)
    cancel(state, index, reason)


@compiled
def cancel_queue(state: State, instrument_id: int, queue_kind: int, reason: int) -> None:
    """Cancel all orders in one kind of queue, bids first, as `cancel_among_many` does."""
    for side in (Side.BUY.value, Side.SELL.value):
        while first_in(state, instrument_id, queue_kind, side) != NIL:
            cancel_among_many(state, first_in(state, instrument_id, queue_kind, side), reason)


@compiled
def cascade_dirty(state: State) -> None:
    """Run the cascade of each dirty instrument, the latest first, and then any implied matches."""
    venue = state.venue
    while venue.last_dirty or (venue.last_crossed and match_resting(state)):
        instrument_id = venue.last_dirty - 1
        venue.last_dirty = state.instruments[instrument_id].dirty_before
        state.instruments[instrument_id].dirty = False
        cascade(state, instrument_id)


@compiled
def cascade_after_order(state: State, instrument_id: int) -> None:
    """Run the cascade of a client's command, in its instrument and any others that it can reach."""
    if state.instruments[instrument_id].linked:
        mark_dirty(state, instrument_id)
        cascade_dirty(state)
    else:
        cascade(state, instrument_id)


@compiled
def _release(state: State, index: int) -> None:
    """Execute a waiting stop or all-or-none order."""
    order = state.orders[index]
    leave_book(state, index)
    if order.lane == QueueKind.STOP:
        order.type = OrderType.MARKET if order.type == OrderType.STOP else OrderType.LIMIT
        order.lane = queue_kind_of(order.type, order.tif)
        order.stop_price = 0
        report_terms(state, EventKind.TRIGGERED, order)
    execute(state, index)


@inline
def _ready_stop(state: State, instrument_id: int) -> int:
    """Return the next stop that a trade has reached: of two sides, the nearer, then the older."""
    instrument = state.instruments[instrument_id]
    buys = best_within(state, instrument_id, QueueKind.STOP, Side.BUY, instrument.highest_trade)
    sells = best_within(state, instrument_id, QueueKind.STOP, Side.SELL, -instrument.lowest_trade)
    buy = NIL if buys == NIL else state.book.first_order(state, buys)
    sell = NIL if sells == NIL else state.book.first_order(state, sells)
    if buy == NIL or sell == NIL:
        return max(buy, sell)
    buy_gap = abs(state.orders[buy].stop_price - instrument.last_price)
    sell_gap = abs(state.orders[sell].stop_price - instrument.last_price)
    if buy_gap == sell_gap:
        return buy if state.orders[buy].number < state.orders[sell].number else sell
    return buy if buy_gap < sell_gap else sell
