"""The times of an order file's rows, from its `time` and `date` columns."""

import datetime
import re
from decimal import Decimal
from typing import NamedTuple

from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.dates import Moment, parse_moment
from twinbook.engine.model.times import DAY, MINUTE, SECOND, time_of
from twinbook.engine.records import LATEST_TIME

NO_TIME = 0
FIRST_DAY = datetime.date(1970, 1, 5)  # a Monday, for times of day in a file that gives no date
MAX_TIME_LENGTH = 64
MAX_FIRST_FAILURES = 100  # after so many, with no time read, the column holds something else

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:[eE]\+?\d\d?)?", re.ASCII)
_COMPACT = re.compile(
    r"((?:19[7-9]|20\d)\d[01]\d[0-3]\d)(?:[T;-]?(\d\d)(\d\d)(\d\d)\.?(\d{3,9})?)?"
)
_HHMMSS = re.compile(r"([012]\d)([0-5]\d)([0-5]\d(?:\.\d{1,9})?)", re.ASCII)
_HOUR = re.compile(r"(.*?\d:)(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(.*)", re.ASCII)
_LIKELY_SECONDS = range(1_009_843_200, 4_102_444_800)  # from 2002 to 2099
_UNITS = (SECOND, 10**6, 10**3, 1)
_HALF_DAY_HOURS = 12
_MILLISECOND_DIGITS = 13


class Hour(NamedTuple):
    """How the times of one hour are written: all but their minutes and seconds are the same.

    A date alone has no `fields`, and is all in `before`.
    """

    date: str  # the cell under `date`, if the time is under `time`
    before: str
    fields: int  # 1 for minutes, 2 for seconds too
    after: str
    start: int


class Clock:
    """The parser of one file's times. A time that it cannot read is a warning, never an error.

    `unit` and `hour` tell the fast path how to read times like the last one.
    """

    def __init__(
        self,
        warnings: vocabulary.Warnings,
        date_order: str | None,
        zone: datetime.tzinfo | None,
        day: datetime.date | None = None,
    ) -> None:
        """Without a `zone`, times are not followed. `day` is that of the first time of day."""
        self._warnings = warnings
        self._date_order = date_order
        self._day = day
        self._heading = ""
        self._failures = 0
        self._has_read = False
        self._last_hour = 0
        self._last_time = NO_TIME
        self.has_given_day = day is not None
        self.zone = zone
        self.unit = 0  # the nanoseconds that a bare number counts, once that is known
        self.hour: Hour | None = None

    @property
    def is_followed(self) -> bool:
        """Whether rows get the times that they give."""
        return self.zone is not None and (self._has_read or self._failures < MAX_FIRST_FAILURES)

    def use_heading(self, heading: str, is_utc: bool) -> None:
        """Take the unit that the heading of the times may name, as `time_ms` does, and any zone."""
        if heading == self._heading or not heading:
            return
        self._heading, suffix = heading, vocabulary.time_suffix(heading)
        if self.zone is None:
            self._warnings.warn(
                f"ignoring the column {heading[:64]!r}: only `match` follows a file's times"
            )
            return
        self.unit = vocabulary.TIME_UNITS.get(suffix, self.unit)
        self.zone = datetime.UTC if is_utc else self.zone

    def read(self, time: str, date: str) -> int:
        """Return the time of a row with these two cells, or NO_TIME."""
        if not (time or date) or not self.is_followed:
            return NO_TIME
        try:
            return self.require(time, date)
        except ValueError as error:
            self._failures += 1
            if self._failures == 1:
                self._warnings.warn(f"{error}; such a row runs at the time of the row before it")
            if not self.is_followed:
                self._warnings.warn(f"ignoring the column {self._heading[:64]!r}: it has no times")
            return NO_TIME

    def require(self, time: str, date: str) -> int:
        """Return the time of a row with these two cells, or raise ValueError."""
        text, date = (time, date) if time else (date, "")
        self.hour = None
        try:
            if max(len(text), len(date)) > MAX_TIME_LENGTH:
                raise ValueError("it is too long")
            if not self.unit and (compact := _COMPACT.fullmatch(text)):
                return self._read_text(_spelled_out(compact), date)
            if (date or self.has_given_day) and (of_day := self._time_of_day(text)):
                nanoseconds = self._read_text(of_day, date)
                self.hour = None  # the file does not write it as text
                return nanoseconds
            return (
                self._read_number(text) if _NUMBER.fullmatch(text) else self._read_text(text, date)
            )
        except (ValueError, OverflowError) as error:
            shown = f"{date} {text}".strip()[:MAX_TIME_LENGTH]
            raise ValueError(f"the time {shown!r} cannot be read: {error}") from None

    def _time_of_day(self, text: str) -> str:
        """Spell out a number beside a date that is HHMMSS, or less than a day in a known unit."""
        if not self.unit:
            return ":".join(found.groups()) if (found := _HHMMSS.fullmatch(text)) else ""
        if (
            not _NUMBER.fullmatch(text)
            or (time := Decimal(text.replace(",", ".")) * self.unit) >= DAY
        ):
            return ""
        seconds, nanoseconds = divmod(int(time), SECOND)
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{nanoseconds:09}"

    def _read_number(self, text: str) -> int:
        number = Decimal(text.replace(",", "."))
        if "+" in text and len(number.as_tuple().digits) < _MILLISECOND_DIGITS:
            raise ValueError("a spreadsheet may have rounded it")
        top, bottom = number.as_integer_ratio()
        unit = self.unit or _likely_unit(top // bottom)
        if not unit and bottom != 1:
            raise ValueError(
                "its unit is unknown; name the column time_s, time_ms or time_us, "
                "or if it counts a spreadsheet's days, format it as a date"
            )
        time = self._checked(top * (unit or 1) // bottom)
        if not unit and not time:
            return NO_TIME  # zero is the same in any unit
        if not unit:
            self._warnings.warn(
                f"reading the time {text} as nanoseconds since 1970; "
                "for another unit, name the column time_s, time_ms or time_us"
            )
        self.unit = unit or 1
        return time

    def _read_text(self, text: str, date: str) -> int:
        moment = parse_moment(text, self._date_order)
        time_of_day = moment.time or datetime.time()
        day = moment.day or self._day_of(time_of_day, date)
        local = datetime.datetime.combine(day, time_of_day, time_of_day.tzinfo or self.zone)
        local = local if local.tzinfo else local.replace(tzinfo=datetime.UTC)
        time = time_of(local) + moment.nanoseconds
        if time < self._last_time - MINUTE:  # clocks that are put back show an hour twice
            time = max(time, time_of(local.replace(fold=1)) + moment.nanoseconds)
        self._last_time = self._checked(time)
        self._day, self._last_hour = day, local.hour
        self.hour = _hour_of(text, date, moment, local)
        return time

    def _day_of(self, time: datetime.time, date: str) -> datetime.date:
        """Return the date of a time of day, which is the next one once midnight has passed."""
        if date:
            if day := parse_moment(date, self._date_order).day:
                return day
            raise ValueError("it has no date")
        if self._day is None:
            self._warnings.warn(
                f"its times have no date, so they begin on Monday {FIRST_DAY}; --date gives another"
            )
            return FIRST_DAY
        return self._day + datetime.timedelta(self._last_hour - time.hour > _HALF_DAY_HOURS)

    def _checked(self, time: int) -> int:
        if not 0 <= time <= LATEST_TIME:
            raise ValueError("it must lie between 1970 and 2255")
        self._has_read = True
        return time


def _spelled_out(compact: re.Match[str]) -> str:
    day, hour, minute, second, fraction = compact.groups("0")
    return f"{day} {hour}:{minute}:{second}.{fraction}" if compact[2] else day


def _likely_unit(number: int) -> int:
    """Return the unit in which a number since 1970 is a time of this century, or 0."""
    return next((unit for unit in _UNITS if number * unit // SECOND in _LIKELY_SECONDS), 0)


def _hour_of(text: str, date: str, moment: Moment, local: datetime.datetime) -> Hour | None:
    """Describe a time's hour, unless clocks change in it."""
    first, last = local.replace(minute=0, second=0), local.replace(minute=59, second=59)
    offsets = {each.replace(fold=fold).utcoffset() for each in (first, last) for fold in (0, 1)}
    start = time_of(first)
    if len(offsets) > 1 or "\n" in text + date or not 0 <= start <= LATEST_TIME - 60 * MINUTE:
        return None
    if moment.time is None:
        return Hour(date, text, 0, "", start)
    found = _HOUR.fullmatch(text)
    return found and Hour(date, found[1], 2 if found[3] else 1, found[5], start)
