"""The events of the latest frames, kept for clients and for comparing digests.

The buffer has a fixed size. On a primary, a frame with more events than half of it goes to a
scratch file, which spares its readers a private replay. Elsewhere such a frame is not kept.
"""

import logging
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

from twinbook.engine.records import Event
from twinbook.journal.frames import Position
from twinbook.replication.storage.event_index import EventIndex, Indexer

log = logging.getLogger("twinbook.replication")

OVERHEAD_BYTES = 1024  # of the Python objects for one slice
KEY_BYTES = 128
MAX_SPILLED = 16  # frames
SPILLED_KEPT_S = 300.0
MAX_SPILLED_KEYS = 256  # a spilled slice that concerns more accounts is scanned
EVENT_BYTES = Event.dtype.itemsize

_NO_KEYS: dict[int, int] = {}


class Spilled(NamedTuple):
    """Where a slice's events lie in a scratch file. Its links follow them."""

    file: IO[bytes]
    offset: int
    link_bytes: int


class EventSlice(NamedTuple):
    """Some of a frame's events. They have no index unless the node was serving clients."""

    length: int
    readers: EventIndex | None
    data: bytes | Spilled

    def load(self) -> tuple[bytes, bytes]:
        """Return the events and the index's links."""
        if isinstance(self.data, bytes):
            return self.data, self.readers.links if self.readers else b""
        file, offset, link_bytes = self.data
        file.seek(offset)
        return file.read(self.length * EVENT_BYTES), file.read(link_bytes)


class FrameEvents:
    """What the frame that follows the command `after` has caused."""

    __slots__ = (
        "after",
        "digest",
        "end",
        "expires_at",
        "file",
        "keys",
        "size",
        "slices",
        "spilled_bytes",
    )
    end: Position
    digest: bytes

    def __init__(self, after: int) -> None:
        self.after = after
        self.slices: list[EventSlice] | None = []  # None once they are given up
        self.keys: dict[int, int] = _NO_KEYS  # those of all its indexes
        self.size = OVERHEAD_BYTES  # in memory
        self.file: IO[bytes] | None = None
        self.spilled_bytes = 0
        self.expires_at = 0.0  # of the file


class EventBuffer:
    """The latest frames' events, in order. The first entry only marks where the others begin."""

    def __init__(
        self,
        start: Position,
        digest: bytes,
        limit_bytes: int,
        open_scratch: Callable[[], IO[bytes]],
        scratch_limit: Callable[[], int],
    ) -> None:
        """`scratch_limit` gives the number of bytes that scratch files may still take."""
        self._limit_bytes = limit_bytes
        self._open_scratch = open_scratch
        self._scratch_limit = scratch_limit
        self._indexer = Indexer()
        self._frames: list[FrameEvents] = []
        self._seqs: list[int] = []
        self._bytes = 0
        self._open = FrameEvents(start.seq)
        self.start = start.seq  # all events after this command are here
        self.unrouted: deque[FrameEvents] | None = None  # set while the node serves clients
        self.spilled: deque[FrameEvents] = deque()
        self.unused_files: list[IO[bytes]] = []  # closing a large one is slow
        self.end_frame(start, digest)

    def add(self, events: bytes) -> None:
        """Keep the next slice of the frame that is being matched."""
        frame, index = self._open, None
        if not events:
            return
        if self.unrouted is not None:
            index = self._indexer.index(events)
            frame.size += KEY_BYTES * len(index.keys) + len(index.links)
            if frame.keys is _NO_KEYS:
                frame.keys = index.keys
            elif frame.slices and len(frame.slices) == 1:  # it has shared that slice's keys so far
                frame.keys = frame.keys | index.keys
            else:
                frame.keys.update(index.keys)
        if frame.slices is not None:
            frame.slices.append(EventSlice(len(events) // EVENT_BYTES, index, events))
            frame.size += len(events)
            if frame.file or 2 * frame.size > self._limit_bytes:
                self._move_out(frame, frame.slices)

    def end_frame(self, end: Position, digest: bytes) -> None:
        """Note that the frame is matched."""
        frame, self._open = self._open, FrameEvents(end.seq)
        frame.end, frame.digest = end, digest
        self._frames.append(frame)
        self._seqs.append(end.seq)
        if frame.slices is None:
            self.start, frame.size = end.seq, OVERHEAD_BYTES
        elif frame.file:
            self.spilled.append(frame)
        self._bytes += frame.size
        if self.unrouted is not None:
            self.unrouted.append(frame)

    def trim(self, through: int) -> None:
        """If over the limit, forget some of the oldest, but nothing after `through`."""
        if self._bytes <= self._limit_bytes:
            return
        count, last = 0, bisect_right(self._seqs, through) - 1
        while count < last and self._bytes > self._limit_bytes * 63 // 64:
            self._bytes -= self._frames[count].size
            count += 1
        del self._frames[:count], self._seqs[:count]
        self.start = max(self.start, self._seqs[0])
        while self.spilled and self.spilled[0].end.seq <= self.start:
            self.drop_oldest_spilled()

    def expire_spilled(self, now: float) -> None:
        """Give up the scratch files that are too old or too many."""
        for frame in self.spilled:
            frame.expires_at = frame.expires_at or now + SPILLED_KEPT_S
        while self.spilled and (
            len(self.spilled) > MAX_SPILLED or self.spilled[0].expires_at < now
        ):
            self.drop_oldest_spilled()

    def drop_oldest_spilled(self) -> None:
        """Give up a scratch file, and with it all events up to its frame's end."""
        frame = self.spilled.popleft()
        self.start = max(self.start, frame.end.seq)
        self._give_up(frame)

    def at(self, seq: int) -> FrameEvents | None:
        """Return the frame that ends at `seq`, if it is here."""
        index = bisect_left(self._seqs, seq)
        return self._frames[index] if index < len(self._seqs) and self._seqs[index] == seq else None

    def following(self, seq: int, count: int) -> list[FrameEvents]:
        """Return up to `count` frames, from that of the command after `seq`."""
        first = bisect_right(self._seqs, seq)
        return self._frames[first : first + count]

    def between(self, after: int, through: int) -> Iterator[FrameEvents]:
        """Yield the frames that end in a range."""
        first, end = (bisect_right(self._seqs, seq) for seq in (after, through))
        return (self._frames[index] for index in range(first, end))

    def _move_out(self, frame: FrameEvents, slices: list[EventSlice]) -> None:
        """Move the frame's slices that are in memory to its scratch file, or give them all up."""
        if self.unrouted is None or self._scratch_limit() <= 0:
            self._give_up(frame)
            return
        try:
            first = len(slices) - 1 if frame.file else 0
            file = frame.file = frame.file or self._open_scratch()
            for number in range(first, len(slices)):
                length, index, _ = slices[number]
                events, links = slices[number].load()
                file.write(events + links)
                place = Spilled(file, frame.spilled_bytes, len(links))
                keys = index.keys if index else _NO_KEYS
                is_kept = 0 < len(keys) <= MAX_SPILLED_KEYS
                slices[number] = EventSlice(
                    length, EventIndex(keys, b"") if is_kept else None, place
                )
                frame.size -= 0 if is_kept else KEY_BYTES * len(keys)
                frame.spilled_bytes += len(events) + len(links)
                frame.size -= len(events) + len(links)
            file.flush()
        except OSError as error:
            log.warning("cannot keep a long frame's events; their readers will replay: %s", error)
            self._give_up(frame)

    def _give_up(self, frame: FrameEvents) -> None:
        if frame.file:
            self.unused_files.append(frame.file)
        frame.slices = frame.file = None
