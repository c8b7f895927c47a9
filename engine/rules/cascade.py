"""What follows from a command by itself: all-or-none orders and spreads fill, and stops go off.

A command that reaches many instruments first does all of its own work, touching each one, and only
then settles them, so that an order about to be cancelled never trades.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, MAX_TOTAL_QTY, EventKind, OrderType, Phase, Side
from twinbook.engine.rules import bands
from twinbook.engine.rules.all_or_none_retry import next_fillable
from twinbook.engine.rules.fills import cancel
from twinbook.engine.rules.matching import execute
from twinbook.engine.rules.spreads.implied import match_resting
from twinbook.engine.rules.spreads.legs import is_trading
from twinbook.engine.state.event_writer import report_terms
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import best_within, lane_of, leave_book, touch
from twinbook.engine.state.rows import InstrumentRow, QueueKind
from twinbook.engine.state.tables import State


@compiled
def settle(state: State, instrument: int) -> None:
    """Run an instrument's book until nothing more is ready. Once more would change nothing."""
    market = state.instruments[instrument]
    bands.begin_if_priced(state, instrument)
    while is_trading(market):
        index = next_fillable(state, instrument) if market.all_or_none else NIL
        if index == NIL:
            index = _ready_stop(state, instrument)
        if index == NIL:
            break
        _release(state, index)
    if market.phase == Phase.LIMIT_STATE and bands.is_limit_lifted(state, instrument):
        bands.end_limit_state(state, instrument)
    forget_trades(market)
    market.unsettled = market.phase == Phase.LIMIT_STATE or market.linked != 0


@inline
def forget_trades(market: InstrumentRow) -> None:
    """Let only the last price count towards setting off stops, and towards legs' collars."""
    market.settled_price = bands.reference_of(market)
    market.highest_trade = market.last_price
    market.lowest_trade = MAX_TOTAL_QTY if market.last_price == ABSENT else market.last_price


@compiled
def cancel_among_many(state: State, index: int, reason: int) -> None:
    """Cancel an order, and leave what follows to `settle_touched`."""
    touch(state, state.orders[index].instrument)
    cancel(state, index, reason)


@compiled
def settle_touched(state: State) -> None:
    """Settle each touched instrument, the latest first, and then whatever other books imply."""
    venue = state.venue
    while venue.last_touched or (venue.last_crossed and match_resting(state)):
        instrument = venue.last_touched - 1
        venue.last_touched = state.instruments[instrument].touched_before
        state.instruments[instrument].touched = False
        settle(state, instrument)


@compiled
def settle_after_order(state: State, instrument: int) -> None:
    """Settle the instrument of a client's command, and any others that it can reach."""
    if state.instruments[instrument].linked:
        touch(state, instrument)
        settle_touched(state)
    else:
        settle(state, instrument)


@compiled
def _release(state: State, index: int) -> None:
    """Let a waiting order go to the market."""
    order = state.orders[index]
    leave_book(state, index)
    if order.lane == QueueKind.STOP:
        order.type = OrderType.MARKET if order.type == OrderType.STOP else OrderType.LIMIT
        order.lane = lane_of(order.type, order.tif)
        order.stop_price = 0
        report_terms(state, EventKind.TRIGGERED, order)
    execute(state, index)


@inline
def _ready_stop(state: State, instrument: int) -> int:
    """Return the next stop that a trade has reached: of two sides, the nearer, then the older."""
    market = state.instruments[instrument]
    buys = best_within(state, instrument, QueueKind.STOP, Side.BUY, market.highest_trade)
    sells = best_within(state, instrument, QueueKind.STOP, Side.SELL, -market.lowest_trade)
    buy = NIL if buys == NIL else state.book.first_order(state, buys)
    sell = NIL if sells == NIL else state.book.first_order(state, sells)
    if buy == NIL or sell == NIL:
        return max(buy, sell)
    buy_gap = abs(state.orders[buy].stop_price - market.last_price)
    sell_gap = abs(state.orders[sell].stop_price - market.last_price)
    if buy_gap == sell_gap:
        return buy if state.orders[buy].number < state.orders[sell].number else sell
    return buy if buy_gap < sell_gap else sell
