"""Changes of an instrument's phase: by command, by schedule, by breaker and by timer."""

from twinbook.engine.compiler.int512 import wide
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.parameters import WHOLE_BP
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import ABSENT, NEVER, Phase, Reason, Side, TimeInForce
from twinbook.engine.rules import bands
from twinbook.engine.rules.auctions.pricing import coming_kind, indicate, publish_imbalance
from twinbook.engine.rules.auctions.uncrossing import uncross
from twinbook.engine.rules.cascade import cancel_among_many, cancel_queue
from twinbook.engine.rules.fills import move_trailing_stops
from twinbook.engine.rules.spreads.legs import is_trading
from twinbook.engine.rules.time import sessions
from twinbook.engine.rules.time.local_time import next_midnight, offset_at, venue_zone, zone_of
from twinbook.engine.rules.time.sessions import (
    CLOSE,
    OPEN,
    end_of_day,
    next_change,
    next_time,
    scheduled_phase,
)
from twinbook.engine.rules.time.timers import after, wake_by
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import first_in, mark_dirty, next_in_side
from twinbook.engine.state.rows import InstrumentRow, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import is_upgraded

LAST_BREAKER = 3


@compiled
def enter_phase(state: State, instrument_id: int, phase: int, until: int, reason: int) -> None:
    """Begin a phase that lasts until a time, or NEVER. The caller then runs the cascade."""
    instrument = state.instruments[instrument_id]
    if instrument.delisted:
        return
    opens = phase == Phase.CONTINUOUS and not is_trading(instrument)
    if opens:
        uncross(state, instrument_id, QueueKind.AT_OPEN, reason)
    elif phase == Phase.CLOSED and (instrument.phase == Phase.AUCTION or is_trading(instrument)):
        uncross(state, instrument_id, QueueKind.AT_CLOSE, reason)
    if phase != Phase.HALTED or until == NEVER:
        instrument.interrupted = Phase.CONTINUOUS
    elif _is_held_by_operator(state, instrument):
        instrument.interrupted = instrument.phase
    bands.announce_phase(state, instrument_id, phase, until, reason)
    mark_dirty(state, instrument_id)
    if opens:
        cancel_queue(state, instrument_id, QueueKind.AT_OPEN, Reason.EXPIRED)
        if instrument.last_price != ABSENT:
            move_trailing_stops(state, instrument_id, instrument.last_price)
    elif phase == Phase.CLOSED:
        _expire_at_close(state, instrument_id)
    elif phase == Phase.AUCTION:
        publish_imbalance(state, instrument_id, coming_kind(state, instrument_id))


@inline
def is_suspended(instrument: InstrumentRow) -> bool:
    """Tell whether an instrument is halted until an operator says otherwise."""
    return instrument.phase == Phase.HALTED and instrument.phase_due == NEVER


@compiled
def adopt_schedule(state: State, instrument_id: int, old_phase: int) -> None:
    """Act on a schedule that is new or moved, given the phase that the old one gave for now.

    Without one, DAY orders end at midnight, and a book that it left crossed is given an auction.
    """
    instrument = state.instruments[instrument_id]
    is_closed = scheduled_phase(state, instrument) == Phase.CLOSED
    if is_closed:
        _close(state, instrument_id)
    _follow_schedule(state, instrument_id, instrument.days != 0)
    if instrument.days:
        return
    if instrument.orders:
        until = min(instrument.schedule_due, end_of_day(state, instrument))
        instrument.schedule_due = wake_by(state, until)
    if is_closed or old_phase != instrument.phase or not is_upgraded(state):
        return
    if old_phase == Phase.AUCTION:
        until = min(instrument.phase_due, after(state, instrument.auction_ms))
        instrument.phase_due = wake_by(state, until)
    elif old_phase == Phase.CLOSED and indicate(state, instrument_id, QueueKind.AT_OPEN)[1]:
        _reopen(state, instrument_id, Reason.SCHEDULE)


@compiled
def follow_calendar(state: State, instrument_id: int) -> None:
    """Act on any change of the local time or the dates. The phase follows the scheduled one."""
    instrument, now = state.instruments[instrument_id], state.venue.time
    old_calendar, old_offset = _calendar_of(instrument), offset_at(state, zone_of(instrument), now)
    old_phase, old_end = scheduled_phase(state, instrument), end_of_day(state, instrument)
    sessions.measure(state, instrument)
    if instrument.delisted or _calendar_of(instrument) == old_calendar:
        return
    phase = scheduled_phase(state, instrument)
    if instrument.days == 0 and old_phase == Phase.CLOSED and phase != old_phase:
        _follow_schedule(state, instrument_id, True)  # its holiday is one no longer
    elif phase != old_phase or (instrument.days == 0 and phase != Phase.CLOSED):
        adopt_schedule(state, instrument_id, old_phase)
    else:
        instrument.schedule_due = wake_by(state, next_change(state, instrument))
    if old_end <= now + (offset_at(state, zone_of(instrument), now) - old_offset) * SECOND:
        _expire_day_orders(state, instrument_id)


@inline
def _calendar_of(instrument: InstrumentRow) -> tuple[int, int, int, int]:
    utc_offset = 0 if instrument.zone_list else instrument.utc_offset
    return instrument.zone_list, utc_offset, instrument.holiday_list, instrument.early_close_list


@inline
def _is_held_by_operator(state: State, instrument: InstrumentRow) -> bool:
    """Tell whether an instrument is closed or in an open-ended auction against its schedule."""
    held = instrument.phase == Phase.CLOSED or instrument.phase == Phase.AUCTION
    return (
        held
        and instrument.phase_due == NEVER
        and instrument.phase != scheduled_phase(state, instrument)
    )


@compiled
def _follow_schedule(state: State, instrument_id: int, is_change: bool) -> None:
    """Set the timer. At a change, enter the scheduled phase, unless halted or reopening."""
    instrument = state.instruments[instrument_id]
    instrument.schedule_due = wake_by(state, next_change(state, instrument))
    reopening = instrument.phase == Phase.AUCTION and instrument.phase_due != NEVER
    if is_change:
        if instrument.phase != Phase.HALTED and not reopening:
            _resume(state, instrument_id, Reason.SCHEDULE)
        instrument.interrupted = Phase.CONTINUOUS  # an operator's phase would have ended here


@compiled
def check_breakers(state: State) -> None:
    """Halt the venue if the index has fallen to a level that has not tripped yet."""
    venue = state.venue
    level = 0
    for position, fall in enumerate((venue.breaker_1_bp, venue.breaker_2_bp, venue.breaker_3_bp)):
        threshold = wide(venue.index_reference) * (WHOLE_BP - fall)
        if venue.index_value and not wide(venue.index_value) * WHOLE_BP > threshold:
            level = position + 1
    if level <= venue.breaker_level:
        return
    venue.breaker_level = level
    until = after(state, venue.breaker_halt_ms)
    if level == LAST_BREAKER:
        until = next_midnight(state, venue_zone(state))
    venue.halted_until = max(venue.halted_until, until)
    for instrument_id in range(venue.instruments):
        apply_breaker(state, instrument_id)


@compiled
def apply_breaker(state: State, instrument_id: int) -> None:
    """Halt an instrument for as long as the venue is, unless it is closed or halted for longer."""
    instrument, until = state.instruments[instrument_id], state.venue.halted_until
    halted_longer = instrument.phase == Phase.HALTED and instrument.phase_due >= until
    if until > state.venue.time and instrument.phase != Phase.CLOSED and not halted_longer:
        enter_phase(state, instrument_id, Phase.HALTED, until, Reason.BREAKER)


@compiled
def run_timers(state: State, instrument_id: int) -> None:
    """Make the changes to an instrument that are due."""
    instrument, now = state.instruments[instrument_id], state.venue.time
    mark_dirty(state, instrument_id)
    if instrument.average_due <= now:
        bands.follow_average(state, instrument_id)
    if instrument.schedule_due <= now:
        # However late this runs, a close that has passed takes place, once.
        since = instrument.schedule_due - 1
        if next_time(state, instrument, CLOSE, since) <= now:
            _close(state, instrument_id)
        elif instrument.days == 0:
            _expire_day_orders(state, instrument_id)
        is_change = instrument.days != 0 or next_time(state, instrument, OPEN, since) <= now
        _follow_schedule(state, instrument_id, is_change)
    if instrument.phase_due <= now:
        _end_timed_phase(state, instrument_id)


@inline
def _close(state: State, instrument_id: int) -> None:
    """End the day. Only an operator lifts a halt that an operator left open."""
    if is_suspended(state.instruments[instrument_id]):
        _expire_at_close(state, instrument_id)
    else:
        enter_phase(state, instrument_id, Phase.CLOSED, NEVER, Reason.SCHEDULE)


@inline
def _end_timed_phase(state: State, instrument_id: int) -> None:
    """A limit state leads to a halt, a halt to an auction, and that back to the schedule."""
    instrument = state.instruments[instrument_id]
    if instrument.phase == Phase.LIMIT_STATE:
        if not bands.is_limit_lifted(state, instrument_id):
            until = after(state, instrument.halt_ms)
            enter_phase(state, instrument_id, Phase.HALTED, until, Reason.PRICE_BAND)
        else:
            bands.end_limit_state(state, instrument_id)
    elif instrument.phase == Phase.HALTED:
        _reopen(state, instrument_id, Reason.TIME_ELAPSED)
    else:
        _resume(state, instrument_id, Reason.TIME_ELAPSED)


@compiled
def _reopen(state: State, instrument_id: int, reason: int) -> None:
    """Go back to the operator's phase, or else reopen by auction, as far as the breakers allow."""
    instrument, venue = state.instruments[instrument_id], state.venue
    by_operator = instrument.interrupted != Phase.CONTINUOUS
    phase = instrument.interrupted if by_operator else scheduled_phase(state, instrument)
    if phase == Phase.CLOSED:
        enter_phase(state, instrument_id, Phase.CLOSED, NEVER, reason)
    elif venue.halted_until > venue.time:
        enter_phase(state, instrument_id, Phase.HALTED, venue.halted_until, Reason.BREAKER)
    elif instrument.legs and not by_operator:
        _resume(state, instrument_id, reason)  # a spread holds no auction
    else:
        until = NEVER if by_operator else after(state, instrument.auction_ms)
        enter_phase(state, instrument_id, Phase.AUCTION, until, reason)


@compiled
def _resume(state: State, instrument_id: int, reason: int) -> None:
    """Enter the scheduled phase, as far as the breakers allow."""
    instrument, venue = state.instruments[instrument_id], state.venue
    phase = scheduled_phase(state, instrument)
    if phase != Phase.CLOSED and venue.halted_until > venue.time:
        enter_phase(state, instrument_id, Phase.HALTED, venue.halted_until, Reason.BREAKER)
    elif phase != Phase.CONTINUOUS or instrument.phase != Phase.LIMIT_STATE:
        enter_phase(state, instrument_id, phase, NEVER, reason)


@compiled
def _expire_at_close(state: State, instrument_id: int) -> None:
    _expire_day_orders(state, instrument_id)
    cancel_queue(state, instrument_id, QueueKind.AT_OPEN, Reason.EXPIRED)
    cancel_queue(state, instrument_id, QueueKind.AT_CLOSE, Reason.EXPIRED)


@compiled
def _expire_day_orders(state: State, instrument_id: int) -> None:
    for queue_kind in range(QueueKind.AT_OPEN.value):
        for side in (Side.BUY.value, Side.SELL.value):
            following = first_in(state, instrument_id, queue_kind, side)
            while following != NIL:
                index, following = following, next_in_side(state, following)
                if state.orders[index].tif == TimeInForce.DAY:
                    cancel_among_many(state, index, Reason.EXPIRED)
