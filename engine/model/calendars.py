"""Time zones, holidays and early closes, from what people write to the lists that are journaled.

The matcher reads no time zone database, so a zone is journaled as every change of its offset.
"""

import bisect
import datetime
import functools
import struct
import zoneinfo
from collections.abc import Mapping
from typing import Any, NamedTuple

from twinbook.engine.model.batches import (
    build_command,
    data_of,
    data_records,
    decode_text,
    join_commands,
)
from twinbook.engine.model.catalog import check_text
from twinbook.engine.model.schedule import seconds_of
from twinbook.engine.records import (
    MAX_CALENDAR_ENTRIES,
    TEXT_BYTES,
    Action,
    CalendarChange,
    CalendarPart,
    Column,
)
from twinbook.engine.structs import Rows

CALENDAR_KEYS = tuple(part.name.lower() for part in CalendarPart)
FIRST_DATE, END_DATE = datetime.date(1970, 1, 1), datetime.date(2100, 1, 1)
CALENDAR_DAYS = (END_DATE - FIRST_DATE).days
DAY_MINUTES = 24 * 60
NO_LIST = -1

_ENTRY = struct.Struct("<ii")


class CalendarList(NamedTuple):
    """One part of a calendar, with its entries as `CalendarPart` describes them."""

    part: CalendarPart
    entries: tuple[tuple[int, int], ...]
    name: str = ""  # of a time zone

    @classmethod
    def parse(cls, key: str, value: Any) -> "CalendarList":
        """Read a setting, or raise a ValueError that goes on from the setting's key."""
        part = CalendarPart[key.upper()]
        if part == CalendarPart.TIME_ZONE:
            name = value.key if isinstance(value, zoneinfo.ZoneInfo) else value
            if not isinstance(name, str):
                raise ValueError(f'must be a name such as "America/New_York", not {value!r}')
            return cls(part, _offsets_of(name), name)
        entries = _holidays(value) if part == CalendarPart.HOLIDAYS else _early_closes(value)
        if len(entries) > MAX_CALENDAR_ENTRIES:
            raise ValueError(f"may have {MAX_CALENDAR_ENTRIES} dates at most, not {len(entries)}")
        return cls(part, tuple(sorted(entries.items())))

    @classmethod
    def of_command(cls, records: Rows) -> "CalendarList | None":
        """Return the list that a `SET_CALENDAR` command gives, with its text records."""
        change = records[-1:].view("u1")[: CalendarChange.dtype.itemsize].view(CalendarChange.dtype)
        part, count = change[["part", "entries"]].item()
        if count < 0 or part not in list(CalendarPart):
            return None
        entries = tuple(_ENTRY.iter_unpack(data_of(records, Column.ENTRIES)))[:count]
        names = records[:-1][records[:-1]["column"] == Column.TIME_ZONE]
        return cls(CalendarPart(part), entries, decode_text(names[0]) if len(names) else "")

    @classmethod
    def of_row(cls, row: Any, key: str, tables: Mapping[str, Rows]) -> "CalendarList | None":
        """Return the own list of the venue's row or an instrument's, given an image's tables."""
        if row[key] == 0:
            return None
        found = tables["calendar_lists"][row[key] - 1]
        entries = tables["calendar_entries"][found["first"] : found["first"] + found["count"]]
        name = found.tobytes()[:TEXT_BYTES].rstrip(b"\0").decode(errors="replace")
        return cls(CalendarPart[key.upper()], tuple(entries.tolist()), name)

    @property
    def setting(self) -> str | list[str] | dict[str, str]:
        """The value that `parse` takes."""
        if self.part == CalendarPart.TIME_ZONE:
            return self.name
        start = datetime.datetime.combine(FIRST_DATE, datetime.time())
        moments = (start + datetime.timedelta(*entry) for entry in self.entries)
        times = {str(each.date()): str(each.time()) for each in moments}
        return list(times) if self.part == CalendarPart.HOLIDAYS else times

    def __str__(self) -> str:
        setting = self.setting
        if isinstance(setting, dict):
            setting = [f"{date} at {time}" for date, time in setting.items()]
        return setting if isinstance(setting, str) else ", ".join(setting) or "none"


def set_calendar(instrument: int, key: str, value: Any) -> Rows:
    """Replace a list of an instrument, or as UNKNOWN of the venue. None takes it away."""
    fields = {"instrument": instrument, "part": CalendarPart[key.upper()]}
    if value is None:
        return build_command(Action.SET_CALENDAR, CalendarChange, {}, entries=NO_LIST, **fields)
    _, entries, name = CalendarList.parse(key, value)
    texts = {Column.TIME_ZONE: name} if name else {}
    data = b"".join(_ENTRY.pack(*entry) for entry in entries)
    last = build_command(Action.SET_CALENDAR, CalendarChange, texts, entries=len(entries), **fields)
    return join_commands([data_records(Column.ENTRIES, data), last])


def _holidays(value: Any) -> dict[int, int]:
    if not isinstance(value, list | tuple | set | frozenset):
        raise ValueError(f'must be a list of dates, such as ["2026-12-25"], not {value!r}')
    return dict.fromkeys(map(_day_of, value), 0)


def _early_closes(value: Any) -> dict[int, int]:
    if not isinstance(value, Mapping):
        raise ValueError(
            f'must give each date a time, as {{ 2026-12-24 = "13:00" }}, not {value!r}'
        )
    return {_day_of(date): seconds_of(time) for date, time in value.items()}


def _day_of(given: Any) -> int:
    try:
        date = datetime.date.fromisoformat(str(given))
    except ValueError:
        raise ValueError(f'a date must be like "2026-12-25", not {given!r}') from None
    if not FIRST_DATE <= date < END_DATE:
        raise ValueError(f"a date must be from {FIRST_DATE} and before {END_DATE}, not {date}")
    return (date - FIRST_DATE).days


@functools.cache
def _offsets_of(name: str) -> tuple[tuple[int, int], ...]:
    """Find each change of a zone's offset, by the day and then by the minute."""
    try:
        zone = zoneinfo.ZoneInfo(check_text(name, "it"))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'must be a zone such as "America/New_York"; {name!r} is none') from None

    def offset_at(minute: int) -> int:
        offset = datetime.datetime.fromtimestamp(60 * minute, zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    changes = [(0, offset_at(0))]
    for end in range(0, CALENDAR_DAYS * DAY_MINUTES, DAY_MINUTES):
        if (offset := offset_at(end)) != changes[-1][1]:
            day = range(end - DAY_MINUTES, end)
            first = bisect.bisect(day, False, key=lambda minute: offset_at(minute) == offset)
            changes.append((day.start + first, offset))
    return tuple(changes)
