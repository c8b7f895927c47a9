"""The call auction, which uncrosses a book at one price.

That price is chosen by most volume, least imbalance, market pressure and the reference price.
Every tick is a candidate, but only the crossed levels need to be read. Pairing them off from the
best gives the most volume, which any price between the last bid and the last offer paired will
trade. The imbalance there is what is left unpaired, and is least between the best of that.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import MILLISECOND
from twinbook.engine.records import ABSENT, EVERYONE, NO_RANK, EventFlag, EventKind, Side
from twinbook.engine.rules import bands
from twinbook.engine.rules.cascade import forget_trades
from twinbook.engine.rules.fills import after_fill, record_trade, shown
from twinbook.engine.rules.timers import wake_by
from twinbook.engine.state.event_writer import report_bare
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, reduce
from twinbook.engine.state.rows import InstrumentRow, Order, QueueKind
from twinbook.engine.state.tables import State


@compiled
def indicate(state: State, instrument_id: int) -> tuple[int, int, int]:
    """Return the price (ABSENT if uncrossed), the volume, and the excess of buying over selling."""
    bid = book_side_at(state, instrument_id, QueueKind.SHOWN, Side.BUY).best
    ask = book_side_at(state, instrument_id, QueueKind.SHOWN, Side.SELL).best
    volume = bid_paired = ask_paired = lowest = highest = 0
    while bid != NIL and ask != NIL and -_rank(state, bid) >= _rank(state, ask):
        lowest, highest = _rank(state, ask), -_rank(state, bid)
        qty = min(state.levels[bid].qty - bid_paired, state.levels[ask].qty - ask_paired)
        volume, bid_paired, ask_paired = volume + qty, bid_paired + qty, ask_paired + qty
        if bid_paired == state.levels[bid].qty:
            bid, bid_paired = state.book.next_level(state, bid), 0
        if ask_paired == state.levels[ask].qty:
            ask, ask_paired = state.book.next_level(state, ask), 0
    if volume == 0:
        return ABSENT, 0, 0

    instrument = state.instruments[instrument_id]
    bid_price, ask_price = -_rank(state, bid), _rank(state, ask)
    if max(lowest, bid_price + 1) <= min(highest, ask_price - 1):
        price = _nearest(instrument, max(lowest, bid_price + 1), min(highest, ask_price - 1))
        return price, volume, 0
    buying = state.levels[bid].qty - bid_paired if bid_price >= lowest else 0
    selling = state.levels[ask].qty - ask_paired if ask_price <= highest else 0
    if buying == selling:
        lowest = max(lowest, 1 - _rank(state, state.book.next_level(state, bid)))
        highest = min(highest, _rank(state, state.book.next_level(state, ask)) - 1)
        price = _nearest(instrument, lowest, highest)
        return price, volume, buying if price <= bid_price else -selling
    if selling == 0 or 0 < buying < selling:
        return bid_price, volume, buying
    return ask_price, volume, -selling


@compiled
def publish_imbalance(state: State, instrument_id: int) -> None:
    """Say how the auction would end now, and set the time to say it again."""
    price, volume, excess = indicate(state, instrument_id)
    event = report_bare(state, EventKind.IMBALANCE, EVERYONE, instrument_id)
    event.price = price
    event.qty = volume
    event.leaves = abs(excess)
    if excess:
        event.side = Side.BUY if excess > 0 else Side.SELL
    instrument = state.instruments[instrument_id]
    interval = instrument.imbalance_ms * MILLISECOND
    instrument.imbalance_due = wake_by(state, (state.venue.time // interval + 1) * interval)


@compiled
def uncross(state: State, instrument_id: int) -> None:
    """Trade the crossed orders in price and time priority, and centre the bands on the price."""
    price, volume, _ = indicate(state, instrument_id)
    if volume == 0:
        return
    instrument = state.instruments[instrument_id]
    instrument.last_price = price
    forget_trades(instrument)
    bands.restart(state, instrument_id)
    bids = book_side_at(state, instrument_id, QueueKind.SHOWN, Side.BUY)
    asks = book_side_at(state, instrument_id, QueueKind.SHOWN, Side.SELL)
    while volume > 0:
        making = state.book.first_order(state, bids.best)
        taking = state.book.first_order(state, asks.best)
        if _makes(state.orders[taking], state.orders[making]):
            making, taking = taking, making
        maker, taker = state.orders[making], state.orders[taking]
        qty = min(shown(maker), shown(taker))
        volume -= qty
        reduce(state, maker, qty)
        reduce(state, taker, qty)
        record_trade(state, taker, maker, price, qty, EventFlag.AUCTION)
        after_fill(state, making)
        after_fill(state, taking)


@inline
def _makes(order: Order, other: Order) -> bool:
    """Tell whether an order is the maker of a pair: the only post-only one, or else the older."""
    if order.post_only != other.post_only:
        return order.post_only != 0
    return order.number < other.number


@inline
def _rank(state: State, level: int) -> int:
    return NO_RANK if level == NIL else state.levels[level].rank


@inline
def _nearest(instrument: InstrumentRow, lowest: int, highest: int) -> int:
    reference = bands.reference_of(instrument)
    return (lowest + highest) // 2 if reference == ABSENT else max(lowest, min(reference, highest))
