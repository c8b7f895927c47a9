"""The parser of dates and times in their usual formats, to nanoseconds since 1970."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import NamedTuple

from twinbook.engine.model.times import time_of

_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_EPOCH_DIGITS = (10, 13, 16, 19)  # seconds, milliseconds, microseconds and nanoseconds

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_DATES = (
    r"(?P<year>\d{4})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<first>\d\d?)(?P<gap>[-/.])(?P<second>\d\d?)(?P=gap){_YEAR}",
    rf"{_DAY}[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
    rf"{_MONTH}[- ]{_DAY},?[- ]{_YEAR}",
)
# After a hyphen, as in FIX, a time needs its seconds: without them it could be an offset.
_BEFORE_TIME = r"(?:t|-(?=\d\d:\d\d:)|,? (?:at )?)"
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<seconds>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>[0-5]\d))?)?"
)
_PATTERNS = [
    re.compile(each, re.ASCII)
    for each in (*(f"{_WEEKDAY}{day}(?:{_BEFORE_TIME}{_TIME})?" for day in _DATES), _TIME)
]
_ADVICE = "write it like 2026-03-04 or 2026-03-04T16:30:00Z"


class Moment(NamedTuple):
    """A date, a time of day, or both. The time has a zone only if one was written."""

    day: date | None
    time: time | None
    nanoseconds: int  # after its second


def parse_moment(text: str, order: str | None = None) -> Moment:
    """Split a date or a time into its parts, or raise a ValueError that gives only the cause."""
    normalized = " ".join(text.lower().split())
    found = next(filter(None, (pattern.fullmatch(normalized) for pattern in _PATTERNS)), None)
    if found is None:
        raise ValueError(_ADVICE)
    parts = found.groupdict("")
    return Moment(
        _date(parts, order) if "year" in parts else None,
        _time_of_day(parts) if parts["hour"] else None,
        int(parts["fraction"].ljust(9, "0")),
    )


def parse_time(text: str, what: str, order: str | None = None, zone: tzinfo = UTC) -> int:
    """Parse a date or a time, in `zone` unless it has an offset. A date alone is that day's end.

    `order`, "dmy" or "mdy", says how to read `03/04/2026`, which is otherwise a ValueError.
    """
    normalized = " ".join(text.lower().split())
    try:
        if normalized.isascii() and normalized.isdigit() and len(normalized) in _EPOCH_DIGITS:
            time_ns: int = int(normalized) * 10 ** (_EPOCH_DIGITS[-1] - len(normalized))
        else:
            time_ns = _nanoseconds(parse_moment(text, order), zone)
        if not 0 < time_ns < 2**63:
            raise ValueError("it must lie between 1970 and 2262")
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{what} {text!r} cannot be read as a date: {error}") from None
    return time_ns


def _nanoseconds(moment: Moment, zone: tzinfo) -> int:
    if moment.day is None:
        raise ValueError(_ADVICE)
    if moment.time is None:
        instant = datetime.combine(moment.day + timedelta(days=1), time(), zone)
    else:
        instant = datetime.combine(moment.day, moment.time, moment.time.tzinfo or zone)
    return time_of(instant) + moment.nanoseconds


def _date(parts: dict[str, str], order: str | None) -> date:
    year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
    if "first" not in parts:
        return date(year, _month(parts["month"]), int(parts["day"]))
    first, second = int(parts["first"]), int(parts["second"])
    order = order or ("dmy" if parts["gap"] == "." else None)
    if order is None and len(parts["year"]) == 2:
        raise ValueError("the place of the year is ambiguous; give --date-order dmy or mdy")
    if order is None and first != second and max(first, second) <= len(_MONTHS):
        raise ValueError("day and month are ambiguous; give --date-order dmy or mdy")
    day_first = order == "dmy" if order else first > second
    return date(year, second, first) if day_first else date(year, first, second)


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTHS, 1):
        if name.startswith(text):
            return number
    raise ValueError(f"there is no month {text!r}")


def _time_of_day(parts: dict[str, str]) -> time:
    hour = int(parts["hour"])
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("with AM or PM the hour must be 1 to 12")
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    offset = timedelta(hours=int(parts["zone_hours"] or 0), minutes=int(parts["zone_minutes"] or 0))
    has_zone = parts["utc"] or parts["sign"]
    zone = timezone(-offset if parts["sign"] == "-" else offset) if has_zone else None
    return time(hour, int(parts["minute"]), int(parts["seconds"] or 0), tzinfo=zone)
