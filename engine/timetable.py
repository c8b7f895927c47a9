"""A daily schedule, from the times of day that people write to those that the engine keeps."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

DAY_SECONDS = 86_400
DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

TimeOfDay = datetime.time | str


class Schedule(NamedTuple):
    """The fields of a `Scheduling` command. The default is no schedule."""

    days: int = 0
    opening_auction: int = 0
    open: int = 0
    closing_auction: int = 0
    close: int = 0

    @classmethod
    def of(
        cls,
        open: TimeOfDay,
        close: TimeOfDay,
        opening_auction: TimeOfDay | None = None,
        closing_auction: TimeOfDay | None = None,
        days: Sequence[str] = DAYS,
    ) -> "Schedule":
        """Make one from local times. A session may run past midnight; `days` are when it begins."""
        if not isinstance(days, list | tuple) or not days or any(day not in DAYS for day in days):
            raise ValueError(f"days must be a list of some of {', '.join(DAYS)}, not {days!r}")
        marks = [_seconds(opening_auction or open)]
        for time in (open, closing_auction or close, close):
            marks.append(marks[-1] + (_seconds(time) - marks[-1]) % DAY_SECONDS)
        if marks[0] == marks[-1]:  # round the clock, with a new day at that time
            marks[2] = marks[3] = marks[0] + DAY_SECONDS
        if marks[-1] - marks[0] > DAY_SECONDS:
            raise ValueError(
                "opening_auction, open, closing_auction and close must follow in that order"
            )
        return cls(sum(1 << DAYS.index(day) for day in set(days)), *marks)

    @classmethod
    def read(cls, value: Any) -> "Schedule":
        """Make one from the arguments of `of` by name, or from None."""
        if value is None or isinstance(value, Schedule):
            return value or cls()
        if not isinstance(value, Mapping) or not {"open", "close"} <= set(value) <= {*cls._fields}:
            raise ValueError(
                "needs open and close, and may have opening_auction, closing_auction and days"
            )
        return cls.of(**value)

    def __str__(self) -> str:
        if not self.days:
            return "none"
        times = (
            f"{name} {(datetime.datetime.min + datetime.timedelta(seconds=seconds)).time()}"
            for name, seconds in zip(self._fields[1:], self[1:], strict=True)
        )
        days = (day for bit, day in enumerate(DAYS) if self.days >> bit & 1)
        return f"{', '.join(times)} on {' '.join(days)}"


def _seconds(given: TimeOfDay) -> int:
    try:
        time = datetime.time.fromisoformat(str(given))
    except ValueError:
        time = None
    if time is None or time.tzinfo or time.microsecond:
        raise ValueError(f'a time of day must be like "09:30" or "09:30:15", not {given!r}')
    return 3600 * time.hour + 60 * time.minute + time.second
