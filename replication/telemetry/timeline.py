"""The log lines that mark a change in the pair. `docs/monitoring.md` lists their events."""

import logging
from collections import deque
from dataclasses import dataclass

from twinbook.engine.model.times import SECOND

MOMENTS_KEPT = 200


def log_fields(name: str, **facts: str | int | float | bool) -> dict[str, object]:
    """Return the `extra` of a log line for the timeline: a fixed name, and its facts."""
    return {"event": name, "facts": facts}


@dataclass(frozen=True)
class Moment:
    number: int  # counts from 1 in each run of a node
    time: int  # nanoseconds since 1970
    level: str
    event: str
    text: str


class Timeline(logging.Handler):
    """The latest log lines that name an event, for the console and `status --watch`."""

    def __init__(self) -> None:
        super().__init__()
        self._moments: deque[Moment] = deque(maxlen=MOMENTS_KEPT)
        self.length = 0

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a line if it names an event."""
        if name := getattr(record, "event", ""):
            time, level = int(record.created * SECOND), record.levelname.lower()
            self._moments.append(Moment(self.length + 1, time, level, name, record.getMessage()))
            self.length += 1

    def after(self, number: int) -> list[Moment]:
        """Return the moments that follow one."""
        if number >= self.length:
            return []
        return [each for each in self._moments.copy() if each.number > number]


class RepeatFilter:
    """A filter that keeps the same error from being logged twice in a row."""

    def __init__(self) -> None:
        self._last = ""

    def is_new(self, error: Exception) -> bool:
        """Note an error, and tell whether it differs from the one before."""
        last, self._last = self._last, str(error)
        return last != self._last
