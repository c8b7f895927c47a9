"""The events of the latest frames, kept for clients and for comparing digests."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from twinbook.engine.records import Event
from twinbook.engine.structs import Rows, join_rows
from twinbook.journal.frames import Position

OVERHEAD_BYTES = 1024  # of the Python objects for one frame


class FrameEvents(NamedTuple):
    """What one frame caused."""

    end: Position
    digest: bytes
    events: Rows


class EventBuffer:
    """The latest frames' events, in order. The first entry only marks where the others begin."""

    def __init__(self, start: Position, digest: bytes, limit_bytes: int) -> None:
        self._matched_frames = [FrameEvents(start, digest, Event.zeros(0))]
        self._seqs = [start.seq]
        self._limit_bytes = limit_bytes
        self._bytes = _size(self._matched_frames[0])

    @property
    def start(self) -> int:
        """All events after this command are here."""
        return self._seqs[0]

    def add(self, end: Position, digest: bytes, events: Rows) -> Rows:
        """Keep a copy of the next frame's events, and return it."""
        self._matched_frames.append(FrameEvents(end, digest, join_rows([events], Event)))
        self._seqs.append(end.seq)
        self._bytes += _size(self._matched_frames[-1])
        return self._matched_frames[-1].events

    def trim(self, through: int) -> None:
        """If over the limit, forget some of the oldest, but nothing after `through`."""
        if self._bytes <= self._limit_bytes:
            return
        count, last = 0, bisect_left(self._seqs, through + 1) - 1
        while count < last and self._bytes > self._limit_bytes * 15 // 16:
            self._bytes -= _size(self._matched_frames[count])
            count += 1
        del self._matched_frames[:count], self._seqs[:count]

    def at(self, seq: int) -> FrameEvents | None:
        """Return the events of the frame that ends at `seq`, if it is here."""
        index = bisect_left(self._seqs, seq)
        return self._matched_frames[index] if self._seqs[index : index + 1] == [seq] else None

    def between(self, after: int, through: int) -> Iterator[FrameEvents]:
        """Yield the events of the frames that end in a range, which lies after `start`."""
        first, end = (bisect_left(self._seqs, seq + 1) for seq in (after, through))
        return (self._matched_frames[index] for index in range(first, end))


def _size(matched_frame: FrameEvents) -> int:
    return matched_frame.events.nbytes + OVERHEAD_BYTES
