"""Changes of an instrument's phase: by command, by schedule, by breaker and as time passes."""

from twinbook.engine.compiler.int512 import wide
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.parameters import WHOLE_BP
from twinbook.engine.model.times import DAY, MINUTE
from twinbook.engine.records import NEVER, Phase, Reason, TimeInForce
from twinbook.engine.rules import auction, bands
from twinbook.engine.rules.cascade import cancel_among_many, cascade_dirty
from twinbook.engine.rules.timers import (
    after,
    midnight_before,
    next_change,
    next_time,
    scheduled_phase,
    wake_by,
)
from twinbook.engine.state import expiries
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import mark_dirty
from twinbook.engine.state.rows import BOOK_SIDES, InstrumentRow
from twinbook.engine.state.tables import State

LAST_BREAKER = 3


@compiled
def enter_phase(state: State, instrument_id: int, phase: int, until: int, reason: int) -> None:
    """Begin a phase that lasts until a time, or NEVER. The caller then runs the cascade."""
    instrument = state.instruments[instrument_id]
    if phase == Phase.CONTINUOUS or (phase == Phase.CLOSED and instrument.phase == Phase.AUCTION):
        auction.uncross(state, instrument_id)
    if phase != Phase.HALTED or until == NEVER:
        instrument.interrupted = Phase.CONTINUOUS
    elif _is_held_by_operator(state, instrument):
        instrument.interrupted = instrument.phase
    bands.announce_phase(state, instrument_id, phase, until, reason)
    mark_dirty(state, instrument_id)
    if phase == Phase.CLOSED:
        _expire_day_orders(state, instrument_id)
    elif phase == Phase.AUCTION:
        auction.publish_imbalance(state, instrument_id)


@compiled
def pass_time(state: State) -> None:
    """Do all that is due. Orders expire first, so that none ever trades after its time."""
    venue = state.venue
    while expiries.soonest(state) <= venue.time:
        cancel_among_many(state, state.expiries[expiries.TOP].order, Reason.EXPIRED)
    if venue.instruments_due <= venue.time:
        venue.instruments_due = NEVER
        for instrument_id in range(venue.instruments):
            if first_timer(state.instruments[instrument_id]) <= venue.time:
                _run_timers(state, instrument_id)
            wake_by(state, first_timer(state.instruments[instrument_id]))
    expiries.update_due(state)
    cascade_dirty(state)


@inline
def first_timer(instrument: InstrumentRow) -> int:
    """Return when an instrument next has something to do."""
    of_phases = min(instrument.schedule_due, instrument.phase_due)
    return min(of_phases, min(instrument.average_due, instrument.imbalance_due))


@inline
def is_suspended(instrument: InstrumentRow) -> bool:
    """Tell whether an instrument is halted until an operator says otherwise."""
    return instrument.phase == Phase.HALTED and instrument.phase_due == NEVER


@compiled
def adopt_schedule(state: State, instrument_id: int) -> None:
    """Act on a schedule that is new or moved. Without one, DAY orders end at midnight."""
    instrument = state.instruments[instrument_id]
    if scheduled_phase(state, instrument) == Phase.CLOSED:
        _close(state, instrument_id)
    _follow_schedule(state, instrument_id)
    if instrument.days == 0 and instrument.orders:
        instrument.schedule_due = wake_by(state, _end_of_day(state, instrument))


@compiled
def follow_offset(state: State, instrument_id: int, old_offset: int) -> None:
    """Act on a change of the local time. The phase stays unless the scheduled one changes."""
    instrument, venue = state.instruments[instrument_id], state.venue
    offset, venue.utc_offset = venue.utc_offset, old_offset
    old_phase, old_end = scheduled_phase(state, instrument), _end_of_day(state, instrument)
    venue.utc_offset = offset
    if instrument.days == 0 or scheduled_phase(state, instrument) != old_phase:
        adopt_schedule(state, instrument_id)
    else:
        instrument.schedule_due = wake_by(state, next_change(state, instrument))
    if old_end <= venue.time + (offset - old_offset) * MINUTE:
        _expire_day_orders(state, instrument_id)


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
def _end_of_day(state: State, instrument: InstrumentRow) -> int:
    if instrument.days == 0:
        return midnight_before(state, state.venue.time) + DAY
    return next_time(state, instrument, instrument.close, state.venue.time)


@compiled
def _follow_schedule(state: State, instrument_id: int) -> None:
    """Enter the phase that the schedule gives for now, unless a halt or a reopening runs on."""
    instrument = state.instruments[instrument_id]
    instrument.schedule_due = wake_by(state, next_change(state, instrument))
    reopening = instrument.phase == Phase.AUCTION and instrument.phase_due != NEVER
    if instrument.days:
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
        until = midnight_before(state, venue.time) + DAY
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
def _run_timers(state: State, instrument_id: int) -> None:
    instrument, now = state.instruments[instrument_id], state.venue.time
    mark_dirty(state, instrument_id)
    if instrument.average_due <= now:
        bands.follow_average(state, instrument_id)
    if instrument.schedule_due <= now:
        # However late this runs, a close that has passed takes place, once.
        if instrument.days == 0:
            _expire_day_orders(state, instrument_id)
        elif next_time(state, instrument, instrument.close, instrument.schedule_due - 1) <= now:
            _close(state, instrument_id)
        _follow_schedule(state, instrument_id)
    if instrument.phase_due <= now:
        _end_timed_phase(state, instrument_id)
    if instrument.imbalance_due <= now:
        auction.publish_imbalance(state, instrument_id)


@inline
def _close(state: State, instrument_id: int) -> None:
    """End the day. Only an operator lifts a halt that an operator left open."""
    if is_suspended(state.instruments[instrument_id]):
        _expire_day_orders(state, instrument_id)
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
        _end_halt(state, instrument_id)
    else:
        _resume(state, instrument_id, Reason.TIME_ELAPSED)


@inline
def _end_halt(state: State, instrument_id: int) -> None:
    """Go back to the operator's phase, or else reopen by auction, as far as the breakers allow."""
    instrument, venue = state.instruments[instrument_id], state.venue
    by_operator = instrument.interrupted != Phase.CONTINUOUS
    phase = instrument.interrupted if by_operator else scheduled_phase(state, instrument)
    if phase == Phase.CLOSED:
        enter_phase(state, instrument_id, Phase.CLOSED, NEVER, Reason.TIME_ELAPSED)
    elif venue.halted_until > venue.time:
        enter_phase(state, instrument_id, Phase.HALTED, venue.halted_until, Reason.BREAKER)
    elif instrument.legs and not by_operator:
        _resume(state, instrument_id, Reason.TIME_ELAPSED)  # a spread holds no auction
    else:
        until = NEVER if by_operator else after(state, instrument.auction_ms)
        enter_phase(state, instrument_id, Phase.AUCTION, until, Reason.TIME_ELAPSED)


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
def _expire_day_orders(state: State, instrument_id: int) -> None:
    for side_index in range(BOOK_SIDES * instrument_id, BOOK_SIDES * (instrument_id + 1)):
        level = state.halves[side_index].best
        while level != NIL:
            following = state.book.first_order(state, level)
            level = state.book.next_level(state, level)
            while following != NIL:
                index, following = following, state.book.next_order(state, following)
                if state.orders[index].tif == TimeInForce.DAY:
                    cancel_among_many(state, index, Reason.EXPIRED)
