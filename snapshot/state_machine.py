"""A matcher at a known point of a journal."""

from functools import cached_property

from xxhash import xxh3_128

from twinbook.engine.matcher import Matcher
from twinbook.engine.slicer import SLICE_EVENTS, Slicer
from twinbook.engine.structs import Rows
from twinbook.journal.frames import HEADER, Frame, Position
from twinbook.journal.segments import JournalError

FIRST_DIGEST = bytes(16)


class StateMachine:
    """A matcher, the history that it has applied, and a digest chained over all its events.

    The position and the digest move at the end of each frame.
    """

    def __init__(self, matcher: Matcher, venue: bytes, position: Position, digest: bytes) -> None:
        self.matcher = matcher
        self.venue = venue
        self.position = position
        self.digest = digest
        self.slice_events = SLICE_EVENTS  # it counts only until the first `begin`
        self.frame: Frame | None = None  # the one that is partly matched
        self._chain = xxh3_128()

    @cached_property
    def slicer(self) -> Slicer:
        """The runner of `begin` and `step`."""
        return Slicer(self.matcher, self.slice_events)

    def apply(self, frame: Frame) -> Rows:
        """Match the next frame at once, in memory that grows with its events, and return them."""
        self._chain = xxh3_128(self.digest)
        events = self.matcher.apply(frame.commands, frame.time)
        self._chain.update(events.data)
        self._end(frame, self.matcher.seq)
        return events

    def begin(self, frame: Frame) -> None:
        """Begin to match the next frame in slices."""
        self.slicer.begin(memoryview(frame.data)[HEADER.size :], frame.time)
        self.frame, self._chain = frame, xxh3_128(self.digest)

    def step(self) -> memoryview:
        """Match a slice of `frame`, and return its events. The next call overwrites them."""
        assert self.frame
        slicer = self.slicer
        events = slicer.step()
        self._chain.update(events)
        if slicer.is_done:
            self._end(self.frame, slicer.completed)
        return events

    def _end(self, frame: Frame, seq: int) -> None:
        if seq != frame.last_seq:
            raise JournalError(f"frame {frame.first_seq} does not hold the commands that it counts")
        self.frame, self.position, self.digest = None, frame.end, self._chain.digest()
