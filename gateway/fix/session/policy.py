"""The operator's choices for all sessions: when their numbers reset, and which tags are allowed."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from twinbook.engine.model.times import SECOND


class ResetSchedule(NamedTuple):
    """The local time at which sequence numbers begin again, each day or on one day of the week.

    A time that a change of the clocks repeats counts the first time. One that a change skips is
    read by the clock from before the change.
    """

    at: time
    zone: tzinfo = UTC
    weekday: int | None = None  # Monday is 0

    def around(self, utc_ns: int) -> tuple[int, int]:
        """Return the last reset at or before a time, and the next, as nanoseconds since 1970."""
        day = datetime.fromtimestamp(utc_ns // SECOND, self.zone).date()
        period = timedelta(days=1 if self.weekday is None else 7)
        if self.weekday is not None:
            day -= timedelta(days=(day.weekday() - self.weekday) % 7)
        resets = [self._on(day + count * period) for count in range(-2, 3)]
        return (
            max(each for each in resets if each <= utc_ns),
            min(each for each in resets if each > utc_ns),
        )

    def _on(self, day: date) -> int:
        return int(datetime.combine(day, self.at, self.zone).timestamp()) * SECOND


class SessionPolicy(NamedTuple):
    """The settings of the session layer."""

    resets: ResetSchedule | None = None
    has_strict_tags: bool = False  # user-defined tags are rejected, not ignored


DEFAULT_POLICY = SessionPolicy()
