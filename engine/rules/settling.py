"""What follows from a command by itself: all-or-none orders and spreads fill, and stops go off.

A command that reaches many instruments first does all of its own work, touching each one, and only
then settles them, so that an order about to be cancelled never trades.
"""

from twinbook.engine.intrinsics import fold_multiply
from twinbook.engine.jit import compiled, inline
from twinbook.engine.pool import NIL
from twinbook.engine.records import (
    ABSENT,
    MAX_TOTAL_QTY,
    EventKind,
    OrderType,
    Phase,
    Side,
    Stp,
)
from twinbook.engine.reports import report_terms
from twinbook.engine.resting import best_within, half_at, lane_of, leave_book, opposite, touch
from twinbook.engine.rows import Half, Instrument, Lane, Order
from twinbook.engine.rules import bands
from twinbook.engine.rules.fills import cancel
from twinbook.engine.rules.matching import execute
from twinbook.engine.rules.self_trade import stp_of
from twinbook.engine.rules.spreads.implied import match_resting
from twinbook.engine.rules.spreads.legs import is_trading
from twinbook.engine.rules.sweep import can_fill
from twinbook.engine.state import State


@compiled
def settle(state: State, instrument: int) -> None:
    """Run an instrument's book until nothing more is ready. Once more would change nothing."""
    market = state.instruments[instrument]
    bands.begin_if_priced(state, instrument)
    while is_trading(market):
        index = _ready_all_or_none(state, instrument) if market.all_or_none else NIL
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
def forget_trades(market: Instrument) -> None:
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
    if order.lane == Lane.STOP:
        order.type = OrderType.MARKET if order.type == OrderType.STOP else OrderType.LIMIT
        order.lane = lane_of(order.type, order.tif)
        order.stop_price = 0
        report_terms(state, EventKind.TRIGGERED, order)
    execute(state, index)


@inline
def _ready_stop(state: State, instrument: int) -> int:
    """Return the next stop that a trade has reached: of two sides, the nearer, then the older."""
    market = state.instruments[instrument]
    buys = best_within(state, instrument, Lane.STOP, Side.BUY, market.highest_trade)
    sells = best_within(state, instrument, Lane.STOP, Side.SELL, -market.lowest_trade)
    buy = NIL if buys == NIL else state.book.first_order(state, buys)
    sell = NIL if sells == NIL else state.book.first_order(state, sells)
    if buy == NIL or sell == NIL:
        return max(buy, sell)
    buy_gap = abs(state.orders[buy].stop_price - market.last_price)
    sell_gap = abs(state.orders[sell].stop_price - market.last_price)
    if buy_gap == sell_gap:
        return buy if state.orders[buy].number < state.orders[sell].number else sell
    return buy if buy_gap < sell_gap else sell


@inline
def _ready_all_or_none(state: State, instrument: int) -> int:
    """Return the next all-or-none order that can fill: of two sides, the newer, as the taker."""
    buy = sell = NIL
    if _needs_search(half_at(state, instrument, Lane.ALL_OR_NONE, Side.BUY)):
        buy = _first_fillable(state, instrument, Side.BUY)
    if _needs_search(half_at(state, instrument, Lane.ALL_OR_NONE, Side.SELL)):
        sell = _first_fillable(state, instrument, Side.SELL)
    if buy == NIL or sell == NIL:
        return max(buy, sell)
    return buy if state.orders[buy].number > state.orders[sell].number else sell


@inline
def _needs_search(half: Half) -> bool:
    return half.shortfall == 0 and not half.searched


@compiled
def _first_fillable(state: State, instrument: int, side: int) -> int:
    """Return a side's first all-or-none order that can fill; if none, note how much they lack."""
    half, other = half_at(state, instrument, Lane.ALL_OR_NONE, side), opposite(side)
    half.shortfall = gathered = MAX_TOTAL_QTY  # `gathered` only falls as limits get worse
    index = half.best
    while index != NIL:
        level = state.levels[index]
        if level.smallest <= gathered or not _reaches(state, instrument, other, -level.rank):
            gathered = _gathered(state, instrument, other, -level.rank, half.largest)
        if gathered == 0:
            half.shortfall = min(half.shortfall, max(1, half.smallest))
            break
        if level.smallest > gathered:
            half.shortfall = min(half.shortfall, level.smallest - gathered)
        else:
            found = _first_fillable_at(state, half, index, gathered)
            if found != NIL:
                return found
        index = state.book.next_level(state, index)
    half.searched = True
    return NIL


@inline
def _first_fillable_at(state: State, half: Half, level: int, gathered: int) -> int:
    state.batch.searches += 1
    smallest = MAX_TOTAL_QTY
    index = state.book.first_order(state, level)
    while index != NIL:
        order = state.orders[index]
        if order.qty > gathered:
            half.shortfall = min(half.shortfall, order.qty - gathered)
        elif _is_first_of_its_kind(state, order):
            side, limit = opposite(order.side), -state.levels[level].rank
            lacking = order.qty - _gathered(state, order.instrument, side, limit, order.qty)
            half.shortfall = min(half.shortfall, max(0, lacking))
            if lacking <= 0 and can_fill(state, order):
                return index
        smallest = min(smallest, order.qty)
        index = state.book.next_order(state, index)
    state.levels[level].smallest = smallest
    half.stale = True
    return NIL


@inline
def _is_first_of_its_kind(state: State, order: Order) -> bool:
    """Note an order's terms. False if this search has tried the same, which must have failed."""
    stp = stp_of(state, order)
    owner = 0 if stp == Stp.NONE else order.account << 8 | stp
    mixed = fold_multiply(order.qty ^ (owner << 24) ^ state.hash_key.first, state.hash_key.third)
    failure = state.failures[mixed & (len(state.failures) - 1)]
    search = state.batch.searches
    if failure.search == search and failure.qty == order.qty and failure.owner == owner:
        return False
    failure.search, failure.qty, failure.owner = search, order.qty, owner
    return True


@inline
def _reaches(state: State, instrument: int, side: int, limit: int) -> bool:
    return (
        best_within(state, instrument, Lane.SHOWN, side, limit) != NIL
        or best_within(state, instrument, Lane.ALL_OR_NONE, side, limit) != NIL
    )


@inline
def _gathered(state: State, instrument: int, side: int, limit: int, largest: int) -> int:
    """Return no less than a side offers an order of up to `largest`, at `limit` or better."""
    total = 0
    for lane in (Lane.SHOWN.value, Lane.ALL_OR_NONE.value):
        level = half_at(state, instrument, lane, side).best
        while level != NIL and state.levels[level].rank <= limit:
            if lane == Lane.SHOWN or state.levels[level].smallest <= largest:
                total += state.levels[level].qty
            level = state.book.next_level(state, level)
    return total
