"""An auction's price: by most volume, least imbalance, market pressure and the reference price.

Every tick is a candidate, but only the crossed levels need to be read. Pairing them off from the
best gives the most volume, which any price between the last bid and the last offer paired will
trade. The imbalance there is what is left unpaired, and is least between the best of that.
Market orders stand at a price beyond all others, which therefore leaves that end of a range open.
"""

from typing import NamedTuple

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import MILLISECOND
from twinbook.engine.records import ABSENT, EVERYONE, MAX_PRICE, NO_RANK, EventKind, Side
from twinbook.engine.rules import bands
from twinbook.engine.rules.time.sessions import is_closing
from twinbook.engine.rules.time.timers import wake_by
from twinbook.engine.state.event_writer import report_bare
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at
from twinbook.engine.state.rows import InstrumentRow, QueueKind
from twinbook.engine.state.tables import State

END_RANK = NO_RANK + 1  # of a side that has no more levels, so that it closes no open end


class _Cursor(NamedTuple):
    """The next level of one side in each of the two kinds of queue, or NIL."""

    shown: int
    waiting: int


@compiled
def coming_kind(state: State, instrument_id: int) -> int:
    """Return the kind of queue that an auction will take. Only a schedule foresees a close."""
    is_last = is_closing(state, state.instruments[instrument_id])
    return QueueKind.AT_CLOSE.value if is_last else QueueKind.AT_OPEN.value


@compiled
def indicate(state: State, instrument_id: int, queue_kind: int) -> tuple[int, int, int]:
    """Return the price (ABSENT if uncrossed), the volume, and the excess of buying over selling."""
    bids = bid = _first(state, instrument_id, queue_kind, Side.BUY)
    asks = ask = _first(state, instrument_id, queue_kind, Side.SELL)
    volume = bid_paired = ask_paired = lowest = highest = 0
    while -_rank(state, bid) >= _rank(state, ask):
        lowest, highest = _rank(state, ask), -_rank(state, bid)
        qty = min(_qty(state, bid) - bid_paired, _qty(state, ask) - ask_paired)
        volume, bid_paired, ask_paired = volume + qty, bid_paired + qty, ask_paired + qty
        if bid_paired == _qty(state, bid):
            bid, bid_paired = _next(state, bid), 0
        if ask_paired == _qty(state, ask):
            ask, ask_paired = _next(state, ask), 0
    if volume == 0:
        return ABSENT, 0, 0

    instrument = state.instruments[instrument_id]
    bid_price, ask_price = -_rank(state, bid), _rank(state, ask)
    buying = _qty(state, bid) - bid_paired if bid_price >= lowest else 0
    selling = _qty(state, ask) - ask_paired if ask_price <= highest else 0
    if max(lowest, bid_price + 1) <= min(highest, ask_price - 1):
        price = _nearest(instrument, max(lowest, bid_price + 1), min(highest, ask_price - 1))
    elif buying == selling or bid_price > MAX_PRICE or ask_price < -MAX_PRICE:
        beyond_bids = 1 - _rank(state, _next(state, bid)) if buying else lowest
        short_of_asks = _rank(state, _next(state, ask)) - 1 if selling else highest
        price = _nearest(instrument, max(lowest, beyond_bids), min(highest, short_of_asks))
    else:
        price = bid_price if selling == 0 or 0 < buying < selling else ask_price
    if price == ABSENT:
        return ABSENT, 0, 0
    floor = -MAX_PRICE if instrument.negative_prices else min(1, highest)
    price = min(max(price, floor) if lowest < -MAX_PRICE else price, MAX_PRICE)
    return price, volume, _qty_within(state, bids, -price) - _qty_within(state, asks, price)


@compiled
def publish_imbalance(state: State, instrument_id: int, queue_kind: int) -> None:
    """Say how the auction would end now, and set the time to say it again."""
    price, volume, excess = indicate(state, instrument_id, queue_kind)
    event = report_bare(state, EventKind.IMBALANCE, EVERYONE, instrument_id)
    event.price = price
    event.qty = volume
    event.leaves = abs(excess)
    if excess:
        event.side = Side.BUY if excess > 0 else Side.SELL
    instrument = state.instruments[instrument_id]
    interval = instrument.imbalance_ms * MILLISECOND
    instrument.imbalance_due = wake_by(state, (state.venue.time // interval + 1) * interval)


@inline
def _cursor(shown: int, waiting: int) -> _Cursor:
    """A call widens its integers, which gives every cursor one compiled type."""
    return _Cursor(shown, waiting)


@inline
def _first(state: State, instrument_id: int, queue_kind: int, side: int) -> _Cursor:
    shown = book_side_at(state, instrument_id, QueueKind.SHOWN, side).best
    return _cursor(shown, book_side_at(state, instrument_id, queue_kind, side).best)


@inline
def _level_rank(state: State, level: int) -> int:
    return END_RANK if level == NIL else state.levels[level].rank


@inline
def _rank(state: State, cursor: _Cursor) -> int:
    return min(_level_rank(state, cursor.shown), _level_rank(state, cursor.waiting))


@inline
def _is_best(state: State, cursor: _Cursor, level: int) -> bool:
    return level != NIL and state.levels[level].rank == _rank(state, cursor)


@compiled
def _qty(state: State, cursor: _Cursor) -> int:
    total = 0
    for level in cursor:
        total += state.levels[level].qty if _is_best(state, cursor, level) else 0
    return total


@compiled
def _next(state: State, cursor: _Cursor) -> _Cursor:
    shown, waiting = cursor
    return _cursor(
        state.book.next_level(state, shown) if _is_best(state, cursor, shown) else shown,
        state.book.next_level(state, waiting) if _is_best(state, cursor, waiting) else waiting,
    )


@compiled
def _qty_within(state: State, cursor: _Cursor, limit: int) -> int:
    total = 0
    while _rank(state, cursor) <= limit:
        total, cursor = total + _qty(state, cursor), _next(state, cursor)
    return total


@compiled
def _nearest(instrument: InstrumentRow, lowest: int, highest: int) -> int:
    """Return a range's price nearest the reference; or else its middle, its one end or ABSENT."""
    reference = bands.reference_of(instrument)
    if reference != ABSENT:
        return max(lowest, min(reference, highest))
    if lowest < -MAX_PRICE:
        return ABSENT if highest > MAX_PRICE else highest
    return lowest if highest > MAX_PRICE else (lowest + highest) // 2
