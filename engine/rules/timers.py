"""Time in the rules: timers, the venue's local days, and an instrument's daily schedule."""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import DAY, MILLISECOND, MINUTE, SECOND
from twinbook.engine.records import NEVER, Phase
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State

FIRST_WEEKDAY = 3  # 1970 began on a Thursday


@inline
def after(state: State, milliseconds: int) -> int:
    """Return the time that long from now."""
    return state.venue.time + milliseconds * MILLISECOND


@inline
def wake_by(state: State, time: int) -> int:
    """Make sure that instruments' timers are looked at by `time`, and return it."""
    venue = state.venue
    venue.instruments_due = min(venue.instruments_due, time)
    venue.due = min(venue.due, time)
    return time


@compiled
def midnight_before(state: State, time: int) -> int:
    """Return when the local day that holds `time` began."""
    return time - (time + state.venue.utc_offset * MINUTE) % DAY


@compiled
def scheduled_phase(state: State, instrument: InstrumentRow) -> int:
    """Return the phase that the schedule gives for now; without one, continuous."""
    if instrument.days == 0:
        return Phase.CONTINUOUS.value
    now = state.venue.time
    if next_time(state, instrument, instrument.opening_auction, now) < next_time(
        state, instrument, instrument.close, now
    ):
        return Phase.CLOSED.value
    in_session = next_time(state, instrument, instrument.close, now) - instrument.close * SECOND
    trading = instrument.open * SECOND <= now - in_session < instrument.closing_auction * SECOND
    return Phase.CONTINUOUS.value if trading else Phase.AUCTION.value


@compiled
def next_change(state: State, instrument: InstrumentRow) -> int:
    """Return when the schedule next changes the phase."""
    soonest = NEVER
    for second in (
        instrument.opening_auction,
        instrument.open,
        instrument.closing_auction,
        instrument.close,
    ):
        soonest = min(soonest, next_time(state, instrument, second, state.venue.time))
    return soonest


@compiled
def next_time(state: State, instrument: InstrumentRow, second: int, since: int) -> int:
    """Return the first time later than `since` at which a session reaches one of its marks."""
    if instrument.days == 0:
        return NEVER
    midnight = midnight_before(state, since) - DAY  # yesterday's session may still be running
    while midnight + second * SECOND <= since or not _has_session(state, instrument, midnight):
        midnight += DAY
    return midnight + second * SECOND


@inline
def _has_session(state: State, instrument: InstrumentRow, midnight: int) -> bool:
    weekday = ((midnight + state.venue.utc_offset * MINUTE) // DAY + FIRST_WEEKDAY) % 7
    return instrument.days >> weekday & 1 == 1
