"""An instrument's sessions: its daily schedule, laid over its calendar."""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import DAY_SECONDS
from twinbook.engine.records import NEVER, Phase
from twinbook.engine.rules.spreads.legs import is_combination
from twinbook.engine.rules.time import closed_dates
from twinbook.engine.rules.time.local_time import (
    NO_ENTRY,
    local_day,
    next_midnight,
    time_at,
    value_on,
    zone_of,
)
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State

FIRST_WEEKDAY = 3  # 1970 began on a Thursday
OPENING_AUCTION, OPEN, CLOSING_AUCTION, CLOSE = range(4)  # the marks of a session


@compiled
def measure(state: State, instrument: InstrumentRow) -> None:
    """Work out the calendar that applies to an instrument, after that of its first leg."""
    venue = state.venue
    zone, holidays, early_closes = venue.time_zone, venue.holidays, venue.early_closes
    if is_combination(instrument):
        leg = state.instruments[state.legs[instrument.first_leg].instrument]
        zone, holidays, early_closes = leg.zone_list, leg.holiday_list, leg.early_close_list
    instrument.utc_offset = venue.utc_offset
    instrument.zone_list = instrument.time_zone if instrument.time_zone else zone
    instrument.holiday_list = instrument.holidays if instrument.holidays else holidays
    own_closes = instrument.early_closes
    instrument.early_close_list = own_closes if own_closes else early_closes


@compiled
def scheduled_phase(state: State, instrument: InstrumentRow) -> int:
    """Return the phase that the schedule and the calendar give for now."""
    now = state.venue.time
    if instrument.days == 0:
        is_closed = closed_dates.is_closed_at(state, instrument, now)
        return Phase.CLOSED.value if is_closed else Phase.CONTINUOUS.value
    day = _next_session(state, instrument, CLOSE, now)
    if now < _time_of(state, instrument, day, OPENING_AUCTION):
        return Phase.CLOSED.value
    opens = _time_of(state, instrument, day, OPEN)
    is_trading = opens <= now < _time_of(state, instrument, day, CLOSING_AUCTION)
    return Phase.CONTINUOUS.value if is_trading else Phase.AUCTION.value


@compiled
def is_closing(state: State, instrument: InstrumentRow) -> bool:
    """Tell whether the schedule has no more continuous trading before the close."""
    if instrument.days == 0:
        return False
    now = state.venue.time
    day = _next_session(state, instrument, CLOSE, now)
    trading_ends = _time_of(state, instrument, day, CLOSING_AUCTION)
    return trading_ends <= max(now, _time_of(state, instrument, day, OPEN))


@compiled
def next_change(state: State, instrument: InstrumentRow) -> int:
    """Return when the schedule next changes the phase."""
    soonest = NEVER
    for mark in range(CLOSE + 1):
        soonest = min(soonest, next_time(state, instrument, mark, state.venue.time))
    return soonest


@compiled
def next_time(state: State, instrument: InstrumentRow, mark: int, since: int) -> int:
    """Return the first time later than `since` at which a session reaches one of its marks."""
    if instrument.days == 0:
        return closed_dates.next_change(state, instrument, mark >= CLOSING_AUCTION, since)
    return _time_of(state, instrument, _next_session(state, instrument, mark, since), mark)


@compiled
def end_of_day(state: State, instrument: InstrumentRow) -> int:
    """Return when an instrument's DAY orders next end: at the close, or else at midnight."""
    if instrument.days == 0:
        return next_midnight(state, zone_of(instrument))
    return next_time(state, instrument, CLOSE, state.venue.time)


@compiled
def _next_session(state: State, instrument: InstrumentRow, mark: int, since: int) -> int:
    """Return the day on which the first session begins that reaches a mark later than `since`."""
    day = local_day(state, zone_of(instrument), since) - 1  # yesterday's may still be running
    while not _has_session(state, instrument, day) or (
        _time_of(state, instrument, day, mark) <= since
    ):
        day += 1
    return day


@inline
def _has_session(state: State, instrument: InstrumentRow, day: int) -> bool:
    is_weekday = instrument.days >> (day + FIRST_WEEKDAY) % 7 & 1 == 1
    return is_weekday and value_on(state, instrument.holiday_list, day) == NO_ENTRY


@compiled
def _time_of(state: State, instrument: InstrumentRow, day: int, mark: int) -> int:
    """Return when a day's session reaches a mark. An early close moves the closing auction too."""
    start, opens = instrument.opening_auction, instrument.open
    closing, close = instrument.closing_auction, instrument.close
    for later in range(2):  # a session may close on the day after it begins
        second = value_on(state, instrument.early_close_list, day + later)
        early = later * DAY_SECONDS + second
        if second != NO_ENTRY and start < early < close:
            opens = min(opens, early)
            closing, close = max(opens, closing - (close - early)), early
    second = (start, opens, closing, close)[mark]
    return time_at(state, zone_of(instrument), day * DAY_SECONDS + second)
