"""A node's counters and timings. No decision rests on them, so they may read a real clock."""

import time
from collections.abc import Callable

import numpy as np

from twinbook.engine.compiler.jit import entry
from twinbook.engine.compiler.memory import rows_in
from twinbook.engine.records import Event, EventKind, Reason
from twinbook.engine.structs import Rows
from twinbook.replication.telemetry.histogram import Histogram

REJECTIONS = (EventKind.REJECTED, EventKind.CANCEL_REJECTED, EventKind.MODIFY_REJECTED)


class Counters:
    """A node's counters and latency histograms since it started, leaving out recovery."""

    clock = staticmethod(time.monotonic)

    def __init__(self) -> None:
        self.frames = 0
        self.commands = 0
        self.syncs = Histogram()
        self.latency = Histogram()  # of commands, from sequencing to release
        self._events = np.zeros((64, 128), np.int64)  # by kind and reason
        self.count_events(b"")  # compile now, and not at the first order

    @property
    def trades(self) -> int:
        """The number of trades."""
        return int(self._events[EventKind.TRADE].sum())

    @property
    def rejects(self) -> dict[str, int]:
        """The number of rejections for each reason."""
        counts = self._events[list(REJECTIONS)].sum(axis=0)
        return {
            Reason(code).name.lower(): int(counts[code]) for code in np.flatnonzero(counts).tolist()
        }

    def timed(self, sync: Callable[[], None]) -> Callable[[], None]:
        """Return a sync that notes how long it takes."""

        def timed_sync() -> None:
            began = self.clock()
            sync()
            self.syncs.observe(self.clock() - began)

        return timed_sync

    def count_events(self, events: bytes) -> None:
        """Count the trades and rejections among some events."""
        _count(events, self._events)


@entry
def _count(data: bytes, counts: Rows) -> None:
    """Add each event to the count of its kind and reason."""
    events = rows_in(data, Event)
    for row in range(len(events)):
        counts[events[row].kind & 63, events[row].reason & 127] += 1
