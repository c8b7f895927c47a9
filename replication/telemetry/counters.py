"""A node's counters and timings. No decision rests on them, so they may read a real clock.

The main loop does a few additions for each frame. Whatever must look at each event is left to
`count_events`, in another thread.
"""

import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine.records import Event, EventKind, Reason
from twinbook.engine.structs import Rows

BOUNDS_S = (
    *(float(f"{step}e{power}") for power in range(-4, 1) for step in (1, 1.5, 2, 3, 5, 7)),
    10.0,
)
"""The upper bounds of a histogram's buckets, but for the last, which has none."""

MAX_UNCOUNTED_FRAMES = 100_000
REJECTIONS = (EventKind.REJECTED, EventKind.CANCEL_REJECTED, EventKind.MODIFY_REJECTED)

# An event's kind and reason lie in one word, so that a single pass over the events gets both.
_KIND_AT, _REASON_AT = (Event.dtype.fields[name][1] for name in ("kind", "reason"))  # type: ignore[index]
_WORD = np.dtype(
    {"names": ["word"], "formats": ["<i4"], "offsets": [_KIND_AT], "itemsize": Event.dtype.itemsize}
)
_REASON_SHIFT = 8 * (_REASON_AT - _KIND_AT)


@dataclass
class Histogram:
    """Counts of durations, in the buckets of `BOUNDS_S`."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS_S) + 1))
    total_s: float = 0.0

    def observe(self, seconds: float, times: int = 1) -> None:
        """Count a duration."""
        self.counts[bisect_left(BOUNDS_S, seconds)] += times
        self.total_s += seconds * times

    def copy(self) -> "Histogram":
        """Return its present state."""
        return Histogram(self.counts.copy(), self.total_s)

    def since(self, earlier: "Histogram") -> "Histogram":
        """Return what has been observed after an earlier copy was made."""
        counts = [now - then for now, then in zip(self.counts, earlier.counts, strict=True)]
        return Histogram(counts, self.total_s - earlier.total_s)

    def quantile(self, share: float) -> float | None:
        """Estimate a quantile as Prometheus does, or return None if nothing was observed."""
        rank, lower = share * sum(self.counts), 0.0
        if not rank:
            return None
        for count, upper in zip(self.counts, BOUNDS_S, strict=False):
            if rank <= count:
                return lower + (upper - lower) * rank / count
            rank, lower = rank - count, upper
        return lower


class Counters:
    """A node's counters and latency histograms since it started, leaving out recovery."""

    clock = staticmethod(time.monotonic)

    def __init__(self) -> None:
        self.frames = 0
        self.commands = 0
        self.trades = 0
        self.rejects = Counter[str]()
        self.syncs = Histogram()
        self.latency = Histogram()  # of commands, from sequencing to release
        self.uncounted: deque[Rows] = deque(maxlen=MAX_UNCOUNTED_FRAMES)

    def note_frame(self, commands: int, events: Rows) -> None:
        """Count a frame that has been matched. Its events must not change afterwards."""
        self.frames += 1
        self.commands += commands
        self.uncounted.append(events)

    def timed(self, sync: Callable[[], None]) -> Callable[[], None]:
        """Return a sync that notes how long it takes."""

        def timed_sync() -> None:
            began = self.clock()
            sync()
            self.syncs.observe(self.clock() - began)

        return timed_sync

    def count_events(self) -> None:
        """Count the trades and rejections of the frames noted so far; one thread at a time."""
        frames = [self.uncounted.popleft() for _ in range(len(self.uncounted))]
        if not frames:
            return
        words = np.concatenate([events.view(_WORD)["word"] for events in frames])
        kinds = words.astype(np.uint8)  # the lowest byte
        self.trades += int(np.count_nonzero(kinds == EventKind.TRADE.value))
        is_rejection = np.logical_or.reduce([kinds == kind.value for kind in REJECTIONS])
        counts = np.bincount(words.compress(is_rejection) >> _REASON_SHIFT & 0xFF).tolist()
        found = {Reason(code).name.lower(): count for code, count in enumerate(counts) if count}
        self.rejects = self.rejects + Counter(found)  # a new one, as other threads read the old
