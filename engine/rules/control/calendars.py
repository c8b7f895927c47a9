"""The control commands that set schedules, time zones, holidays and early closes."""

from twinbook.engine.compiler.intrinsics import (
    clear,
    copy,
    same_bytes,
    store_word,
    text_of,
    view_as,
    view_at,
)
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.calendars import CALENDAR_DAYS, DAY_MINUTES, NO_LIST
from twinbook.engine.model.schedule import EVERY_DAY
from twinbook.engine.model.times import DAY_SECONDS
from twinbook.engine.records import (
    MAX_CALENDAR_ENTRIES,
    TEXT_BYTES,
    UNKNOWN,
    CalendarChange,
    CalendarPart,
    Column,
    Scheduling,
    Text,
)
from twinbook.engine.rules.control.life_cycle import is_listed
from twinbook.engine.rules.spreads.legs import is_combination
from twinbook.engine.rules.time import phases, sessions
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import CalendarEntry, InstrumentRow, VenueRow
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import NO_TEXT, find_text, first_record
from twinbook.engine.state.versions import is_upgraded

ENTRY_BYTES = CalendarEntry.dtype.itemsize
# A row has a word for each `CalendarPart`, in its order.
VENUE_LISTS_AT, OWN_LISTS_AT = (row.offset_of("time_zone") for row in (VenueRow, InstrumentRow))


@compiled
def set_schedule(state: State, schedule: Scheduling) -> bool:
    """Give the venue or an instrument a daily schedule at once. One without follows the venue's."""
    start, is_the_venues = schedule.opening_auction, schedule.instrument == UNKNOWN
    if not (
        (is_upgraded(state) if is_the_venues else is_listed(state, schedule.instrument))
        and 0 <= schedule.days <= EVERY_DAY
        and 0 <= start < DAY_SECONDS
        and start <= schedule.open <= schedule.closing_auction <= schedule.close
        and (schedule.days == 0 or start < schedule.close)
        and schedule.close <= start + DAY_SECONDS
    ):
        return False
    if is_the_venues:
        copy_schedule(state.venue, schedule)
        for instrument_id in range(state.venue.instruments):
            instrument = state.instruments[instrument_id]
            if instrument.inherits_schedule or (instrument.days == 0 and schedule.days):
                inherit_schedule(state, instrument_id)
    elif schedule.days == 0 and _may_inherit(state, schedule.instrument) and state.venue.days:
        inherit_schedule(state, schedule.instrument)
    else:
        state.instruments[schedule.instrument].inherits_schedule = False
        _adopt(state, schedule.instrument, schedule)
    return True


@compiled
def inherit_schedule(state: State, instrument_id: int) -> None:
    """Give an instrument the venue's schedule, unless it is a combination or is delisted."""
    if _may_inherit(state, instrument_id):
        state.instruments[instrument_id].inherits_schedule = state.venue.days != 0
        _adopt(state, instrument_id, state.venue)


@inline
def copy_schedule(
    target: InstrumentRow | VenueRow, source: InstrumentRow | VenueRow | Scheduling
) -> None:
    """Copy the fields of a schedule."""
    target.days, target.opening_auction = source.days, source.opening_auction
    target.open, target.closing_auction = source.open, source.closing_auction
    target.close = source.close


@compiled
def set_calendar(state: State, change: CalendarChange) -> bool:
    """Replace one list of the venue, or of an instrument and the combinations that it leads."""
    if not (
        (change.instrument == UNKNOWN or is_listed(state, change.instrument))
        and CalendarPart.TIME_ZONE <= change.part <= CalendarPart.EARLY_CLOSES
        and NO_LIST <= change.entries <= MAX_CALENDAR_ENTRIES
        and (change.entries == NO_LIST or _draft_list(state, change))
    ):
        return False
    number = NIL if change.entries == NO_LIST else _keep_draft(state)
    if change.instrument == UNKNOWN:
        store_word(state.venue, VENUE_LISTS_AT + 8 * change.part, number)
        follow_calendars(state)
        return True
    store_word(state.instruments[change.instrument], OWN_LISTS_AT + 8 * change.part, number)
    phases.follow_calendar(state, change.instrument)
    following = state.instruments[change.instrument].last_led
    while following:
        phases.follow_calendar(state, following - 1)
        following = state.instruments[following - 1].led_before
    return True


@compiled
def follow_calendars(state: State) -> None:
    """Act on each instrument whose calendar has changed."""
    for instrument_id in range(state.venue.instruments):
        phases.follow_calendar(state, instrument_id)


@inline
def _may_inherit(state: State, instrument_id: int) -> bool:
    return is_listed(state, instrument_id) and not is_combination(state.instruments[instrument_id])


@compiled
def _adopt(state: State, instrument_id: int, schedule: VenueRow | Scheduling) -> None:
    """Change the schedule of an instrument, and so of the combinations that it leads."""
    number, following = instrument_id, state.instruments[instrument_id].last_led
    while True:
        instrument = state.instruments[number]
        if number == instrument_id or (is_combination(instrument) and not instrument.delisted):
            old_phase = sessions.scheduled_phase(state, instrument)
            copy_schedule(instrument, schedule)
            sessions.measure(state, instrument)
            phases.adopt_schedule(state, number, old_phase)
        if not following:
            return
        number, following = following - 1, state.instruments[following - 1].led_before


@compiled
def _draft_list(state: State, change: CalendarChange) -> bool:
    """Put the command's list behind the last one. Return whether it is valid."""
    draft, name = (
        state.calendar_lists[state.venue.calendar_lists + 1],
        find_text(state, Column.TIME_ZONE),
    )
    clear(draft)
    if name != NO_TEXT:
        copy(draft, text_of(state.commands[name]))
    draft.first = state.venue.calendar_entries
    for position in range(first_record(state, state.batch.position), state.batch.position):
        record = state.commands[position]
        for offset in range(0, TEXT_BYTES if record.column == Column.ENTRIES else 0, ENTRY_BYTES):
            if draft.count < change.entries:
                entry = view_at(text_of(record), offset, CalendarEntry)
                copy(state.calendar_entries[draft.first + draft.count], entry)
                draft.count += 1
    is_zone, previous = change.part == CalendarPart.TIME_ZONE, -1
    for index in range(draft.first, draft.first + draft.count):
        key, value = state.calendar_entries[index].key, state.calendar_entries[index].value
        if not (
            previous < key < CALENDAR_DAYS * (DAY_MINUTES if is_zone else 1)
            and (1 - DAY_SECONDS if is_zone else 0) <= value < DAY_SECONDS
        ):
            return False
        previous = key
    return draft.count == change.entries and (draft.count > 0 or not is_zone)


@compiled
def _keep_draft(state: State) -> int:
    """Return the row of an equal list, so that instruments share it; or else keep the draft."""
    venue, entries = state.venue, state.calendar_entries
    draft = state.calendar_lists[venue.calendar_lists + 1]
    for number in range(1, venue.calendar_lists + 1):
        kept = state.calendar_lists[number]
        same = kept.count == draft.count and same_bytes(view_as(kept, Text), view_as(draft, Text))
        for offset in range(draft.count if same else 0):
            same = same and same_bytes(entries[kept.first + offset], entries[draft.first + offset])
        if same:
            return number
    venue.calendar_lists += 1
    venue.calendar_entries += draft.count
    return venue.calendar_lists
