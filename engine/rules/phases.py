"""Moves instruments between phases: by command, by schedule, by breaker and as time passes."""

from twinbook.engine.compiler.int512 import wide
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.parameters import WHOLE_BP
from twinbook.engine.model.times import DAY, MINUTE
from twinbook.engine.records import NEVER, Phase, Reason, TimeInForce
from twinbook.engine.rules import auction, bands
from twinbook.engine.rules.cascade import cancel_among_many, settle_touched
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
from twinbook.engine.state.resting_orders import touch
from twinbook.engine.state.rows import HALVES, InstrumentRow
from twinbook.engine.state.tables import State

LAST_BREAKER = 3


@compiled
def enter_phase(state: State, instrument: int, phase: int, until: int, reason: int) -> None:
    """Begin a phase that lasts until a time, or NEVER. The caller then settles."""
    market = state.instruments[instrument]
    if phase == Phase.CONTINUOUS or (phase == Phase.CLOSED and market.phase == Phase.AUCTION):
        auction.uncross(state, instrument)
    if phase != Phase.HALTED or until == NEVER:
        market.interrupted = Phase.CONTINUOUS
    elif _is_held_by_operator(state, market):
        market.interrupted = market.phase
    bands.announce_phase(state, instrument, phase, until, reason)
    touch(state, instrument)
    if phase == Phase.CLOSED:
        _expire_day_orders(state, instrument)
    elif phase == Phase.AUCTION:
        auction.publish_imbalance(state, instrument)


@compiled
def pass_time(state: State) -> None:
    """Do all that is due. Orders expire first, so that none ever trades after its time."""
    venue = state.venue
    while expiries.soonest(state) <= venue.time:
        cancel_among_many(state, state.expiries[expiries.TOP].order, Reason.EXPIRED)
    if venue.instruments_due <= venue.time:
        venue.instruments_due = NEVER
        for instrument in range(venue.instruments):
            if first_timer(state.instruments[instrument]) <= venue.time:
                _run_timers(state, instrument)
            wake_by(state, first_timer(state.instruments[instrument]))
    expiries.update_due(state)
    settle_touched(state)


@inline
def first_timer(market: InstrumentRow) -> int:
    """Return when an instrument next has something to do."""
    of_phases = min(market.schedule_due, market.phase_due)
    return min(of_phases, min(market.average_due, market.imbalance_due))


@inline
def is_suspended(market: InstrumentRow) -> bool:
    """Tell whether an instrument is halted until an operator says otherwise."""
    return market.phase == Phase.HALTED and market.phase_due == NEVER


@compiled
def adopt_schedule(state: State, instrument: int) -> None:
    """Act on a schedule that is new or moved. Without one, DAY orders end at midnight."""
    market = state.instruments[instrument]
    if scheduled_phase(state, market) == Phase.CLOSED:
        _close(state, instrument)
    _follow_schedule(state, instrument)
    if market.days == 0 and market.orders:
        market.schedule_due = wake_by(state, _end_of_day(state, market))


@compiled
def follow_offset(state: State, instrument: int, old_offset: int) -> None:
    """Act on a change of the local time. The phase stays unless the scheduled one changes."""
    market, venue = state.instruments[instrument], state.venue
    offset, venue.utc_offset = venue.utc_offset, old_offset
    old_phase, old_end = scheduled_phase(state, market), _end_of_day(state, market)
    venue.utc_offset = offset
    if market.days == 0 or scheduled_phase(state, market) != old_phase:
        adopt_schedule(state, instrument)
    else:
        market.schedule_due = wake_by(state, next_change(state, market))
    if old_end <= venue.time + (offset - old_offset) * MINUTE:
        _expire_day_orders(state, instrument)


@inline
def _is_held_by_operator(state: State, market: InstrumentRow) -> bool:
    """Tell whether an instrument is closed or in an open-ended auction against its schedule."""
    held = market.phase == Phase.CLOSED or market.phase == Phase.AUCTION
    return held and market.phase_due == NEVER and market.phase != scheduled_phase(state, market)


@compiled
def _end_of_day(state: State, market: InstrumentRow) -> int:
    if market.days == 0:
        return midnight_before(state, state.venue.time) + DAY
    return next_time(state, market, market.close, state.venue.time)


@compiled
def _follow_schedule(state: State, instrument: int) -> None:
    """Enter the phase that the schedule gives for now, unless a halt or a reopening runs on."""
    market = state.instruments[instrument]
    market.schedule_due = wake_by(state, next_change(state, market))
    reopening = market.phase == Phase.AUCTION and market.phase_due != NEVER
    if market.days:
        if market.phase != Phase.HALTED and not reopening:
            _resume(state, instrument, Reason.SCHEDULE)
        market.interrupted = Phase.CONTINUOUS  # an operator's phase would have ended here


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
    for instrument in range(venue.instruments):
        obey_breaker(state, instrument)


@compiled
def obey_breaker(state: State, instrument: int) -> None:
    """Halt an instrument for as long as the venue is, unless it is closed or halted for longer."""
    market, until = state.instruments[instrument], state.venue.halted_until
    halted_longer = market.phase == Phase.HALTED and market.phase_due >= until
    if until > state.venue.time and market.phase != Phase.CLOSED and not halted_longer:
        enter_phase(state, instrument, Phase.HALTED, until, Reason.BREAKER)


@compiled
def _run_timers(state: State, instrument: int) -> None:
    market, now = state.instruments[instrument], state.venue.time
    touch(state, instrument)
    if market.average_due <= now:
        bands.follow_average(state, instrument)
    if market.schedule_due <= now:
        # However late this runs, a close that has passed takes place, once.
        if market.days == 0:
            _expire_day_orders(state, instrument)
        elif next_time(state, market, market.close, market.schedule_due - 1) <= now:
            _close(state, instrument)
        _follow_schedule(state, instrument)
    if market.phase_due <= now:
        _end_timed_phase(state, instrument)
    if market.imbalance_due <= now:
        auction.publish_imbalance(state, instrument)


@inline
def _close(state: State, instrument: int) -> None:
    """End the day. Only an operator lifts a halt that an operator left open."""
    if is_suspended(state.instruments[instrument]):
        _expire_day_orders(state, instrument)
    else:
        enter_phase(state, instrument, Phase.CLOSED, NEVER, Reason.SCHEDULE)


@inline
def _end_timed_phase(state: State, instrument: int) -> None:
    """A limit state leads to a halt, a halt to an auction, and that back to the schedule."""
    market = state.instruments[instrument]
    if market.phase == Phase.LIMIT_STATE:
        if not bands.is_limit_lifted(state, instrument):
            until = after(state, market.halt_ms)
            enter_phase(state, instrument, Phase.HALTED, until, Reason.PRICE_BAND)
        else:
            bands.end_limit_state(state, instrument)
    elif market.phase == Phase.HALTED:
        _end_halt(state, instrument)
    else:
        _resume(state, instrument, Reason.TIME_ELAPSED)


@inline
def _end_halt(state: State, instrument: int) -> None:
    """Go back to the operator's phase, or else reopen by auction, as far as the breakers allow."""
    market, venue = state.instruments[instrument], state.venue
    by_operator = market.interrupted != Phase.CONTINUOUS
    phase = market.interrupted if by_operator else scheduled_phase(state, market)
    if phase == Phase.CLOSED:
        enter_phase(state, instrument, Phase.CLOSED, NEVER, Reason.TIME_ELAPSED)
    elif venue.halted_until > venue.time:
        enter_phase(state, instrument, Phase.HALTED, venue.halted_until, Reason.BREAKER)
    elif market.legs and not by_operator:
        _resume(state, instrument, Reason.TIME_ELAPSED)  # a spread holds no auction
    else:
        until = NEVER if by_operator else after(state, market.auction_ms)
        enter_phase(state, instrument, Phase.AUCTION, until, Reason.TIME_ELAPSED)


@compiled
def _resume(state: State, instrument: int, reason: int) -> None:
    """Enter the scheduled phase, as far as the breakers allow."""
    market, venue = state.instruments[instrument], state.venue
    phase = scheduled_phase(state, market)
    if phase != Phase.CLOSED and venue.halted_until > venue.time:
        enter_phase(state, instrument, Phase.HALTED, venue.halted_until, Reason.BREAKER)
    elif phase != Phase.CONTINUOUS or market.phase != Phase.LIMIT_STATE:
        enter_phase(state, instrument, phase, NEVER, reason)


@compiled
def _expire_day_orders(state: State, instrument: int) -> None:
    for half in range(HALVES * instrument, HALVES * (instrument + 1)):
        level = state.halves[half].best
        while level != NIL:
            following = state.book.first_order(state, level)
            level = state.book.next_level(state, level)
            while following != NIL:
                index, following = following, state.book.next_order(state, following)
                if state.orders[index].tif == TimeInForce.DAY:
                    cancel_among_many(state, index, Reason.EXPIRED)
