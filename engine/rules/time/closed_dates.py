"""The hours of an instrument that has no schedule: all but its holidays and early closes."""

from twinbook.engine.compiler.jit import compiled
from twinbook.engine.model.times import DAY_SECONDS
from twinbook.engine.records import NEVER
from twinbook.engine.rules.time.local_time import (
    NO_DATE,
    NO_ENTRY,
    local_day,
    next_date,
    time_at,
    value_on,
    zone_of,
)
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State


@compiled
def is_closed_at(state: State, instrument: InstrumentRow, time: int) -> bool:
    """Tell whether a time lies in a holiday, or between an early close and midnight."""
    return time >= _closes_at(state, instrument, local_day(state, zone_of(instrument), time))


@compiled
def next_change(state: State, instrument: InstrumentRow, closes: bool, since: int) -> int:
    """Return when the instrument next closes, or else opens, later than `since`; or NEVER."""
    day = local_day(state, zone_of(instrument), since)
    while True:
        holiday = next_date(state, instrument.holiday_list, day)
        day = min(holiday, next_date(state, instrument.early_close_list, day))
        if day == NO_DATE:
            return NEVER
        time = _closes_at(state, instrument, day)
        if not closes:
            time = time_at(state, zone_of(instrument), (day + 1) * DAY_SECONDS)
        if time > since and not is_closed_at(state, instrument, time - 1 if closes else time):
            return time
        day += 1


@compiled
def _closes_at(state: State, instrument: InstrumentRow, day: int) -> int:
    is_holiday = value_on(state, instrument.holiday_list, day) != NO_ENTRY
    second = 0 if is_holiday else value_on(state, instrument.early_close_list, day)
    if second == NO_ENTRY:
        return NEVER
    return time_at(state, zone_of(instrument), day * DAY_SECONDS + second)
