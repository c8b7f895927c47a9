"""A daily schedule, from the times of day that people write to those that the engine keeps."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from twinbook.engine.model.times import DAY_SECONDS

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
EVERY_DAY = 2 ** len(DAYS) - 1

TimeOfDay = datetime.time | str


class Schedule(NamedTuple):
    """A daily schedule, as the fields of a `Scheduling` command. The default is no schedule."""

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
        boundaries = [seconds_of(opening_auction or open)]
        for time in (open, closing_auction or close, close):
            boundaries.append(boundaries[-1] + (seconds_of(time) - boundaries[-1]) % DAY_SECONDS)
        if boundaries[0] == boundaries[-1]:  # round the clock, with a new day at that time
            boundaries[2] = boundaries[3] = boundaries[0] + DAY_SECONDS
        if boundaries[-1] - boundaries[0] > DAY_SECONDS:
            raise ValueError(
                "opening_auction, open, closing_auction and close must follow in that order"
            )
        return cls(sum(1 << DAYS.index(day) for day in set(days)), *boundaries)

    @classmethod
    def parse(cls, value: Any) -> "Schedule":
        """Make one from the arguments of `of` by name, or from None."""
        if value is None or isinstance(value, Schedule):
            return value or cls()
        if not isinstance(value, Mapping) or not {"open", "close"} <= set(value) <= {*cls._fields}:
            raise ValueError(
                "needs open and close, and may have opening_auction, closing_auction and days"
            )
        return cls.of(**value)

    @classmethod
    def of_row(cls, row: Any) -> "Schedule":
        """Return the one in the row of an instrument or of the venue."""
        return cls._make(int(row[name]) for name in cls._fields)

    @property
    def times(self) -> dict[str, datetime.time]:
        """The local times, by the names that `of` gives them."""
        return {
            name: (datetime.datetime.min + datetime.timedelta(seconds=getattr(self, name))).time()
            for name in self._fields
            if name != "days"
        }

    @property
    def weekdays(self) -> list[str]:
        """The days on which a session begins."""
        return [day for bit, day in enumerate(DAYS) if self.days >> bit & 1]

    def __str__(self) -> str:
        times = ", ".join(f"{name} {time}" for name, time in self.times.items())
        return f"{times} on {' '.join(self.weekdays)}" if self.days else "none"


def seconds_of(given: TimeOfDay) -> int:
    """Return how long after midnight a time of day is."""
    try:
        time = datetime.time.fromisoformat(str(given))
    except ValueError:
        time = None
    if time is None or time.tzinfo or time.microsecond:
        raise ValueError(f'a time of day must be like "09:30" or "09:30:15", not {given!r}')
    return 3600 * time.hour + 60 * time.minute + time.second
