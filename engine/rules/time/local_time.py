"""Local time, by a journaled time zone or else by a fixed offset.

A local second counts from the local midnight that began 1970, and a local day likewise.
"""

from typing import NamedTuple

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import DAY_SECONDS, SECOND
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State

NO_ENTRY = -1
NO_DATE = 2**31


class Zone(NamedTuple):
    """A row of `calendar_lists`, and the offset in minutes that applies if that is NIL."""

    offsets: int
    utc_offset: int


@inline
def zone_of(instrument: InstrumentRow) -> Zone:
    """Return the zone of an instrument's schedule and of its midnight."""
    return Zone(instrument.zone_list, instrument.utc_offset)


@inline
def venue_zone(state: State) -> Zone:
    """Return the venue's own zone."""
    return Zone(state.venue.time_zone, state.venue.utc_offset)


@compiled
def offset_at(state: State, zone: Zone, time: int) -> int:
    """Return by how many seconds local time is ahead at a time."""
    if zone.offsets == NIL:
        return 60 * zone.utc_offset
    return state.calendar_entries[_last_up_to(state, zone.offsets, time // SECOND // 60)].value


@inline
def local_day(state: State, zone: Zone, time: int) -> int:
    """Return the local day that holds a time."""
    return (time // SECOND + offset_at(state, zone, time)) // DAY_SECONDS


@compiled
def time_at(state: State, zone: Zone, second: int) -> int:
    """Return the first time at which the local clock shows a second, or has jumped over it."""
    if zone.offsets == NIL:
        return (second - 60 * zone.utc_offset) * SECOND
    entries, offsets = state.calendar_entries, state.calendar_lists[zone.offsets]
    index = _last_up_to(state, zone.offsets, (second - DAY_SECONDS) // 60)
    moment = second - entries[index].value
    while index + 1 < offsets.first + offsets.count and 60 * entries[index + 1].key <= moment:
        index += 1
        moment = max(60 * entries[index].key, second - entries[index].value)
    return moment * SECOND


@compiled
def next_midnight(state: State, zone: Zone) -> int:
    """Return when the next local day begins."""
    day = local_day(state, zone, state.venue.time) + 1
    while time_at(state, zone, day * DAY_SECONDS) <= state.venue.time:  # the clock went back
        day += 1
    return time_at(state, zone, day * DAY_SECONDS)


@compiled
def next_date(state: State, dates: int, day: int) -> int:
    """Return the first local day from `day` on that a list of dates has, or NO_DATE."""
    found = state.calendar_lists[dates]
    for index in range(_last_up_to(state, dates, day), found.first + found.count):
        if state.calendar_entries[index].key >= day:
            return state.calendar_entries[index].key
    return NO_DATE


@compiled
def value_on(state: State, dates: int, day: int) -> int:
    """Return what a list of dates has for a local day, or NO_ENTRY."""
    if state.calendar_lists[dates].count == 0:
        return NO_ENTRY
    entry = state.calendar_entries[_last_up_to(state, dates, day)]
    return entry.value if entry.key == day else NO_ENTRY


@compiled
def _last_up_to(state: State, number: int, key: int) -> int:
    """Return a list's last entry that has no larger key, or else its first."""
    low = state.calendar_lists[number].first
    high = low + state.calendar_lists[number].count
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if state.calendar_entries[middle].key <= key else (low, middle)
    return low
