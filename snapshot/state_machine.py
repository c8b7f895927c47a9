"""A matcher at a known point of a journal."""

from xxhash import xxh3_128

from twinbook.engine.matcher import Matcher
from twinbook.engine.structs import Rows
from twinbook.journal.frames import Frame, Position
from twinbook.journal.segments import JournalError

FIRST_DIGEST = bytes(16)


class StateMachine:
    """A matcher, the history that it has applied, and a digest chained over all its events."""

    def __init__(self, matcher: Matcher, venue: bytes, position: Position, digest: bytes) -> None:
        self.matcher = matcher
        self.venue = venue
        self.position = position
        self.digest = digest

    def apply(self, frame: Frame) -> Rows:
        """Match the next frame. The next call overwrites the events returned."""
        events = self.matcher.apply(frame.commands, frame.time)
        if self.matcher.seq != frame.last_seq:
            raise JournalError(f"frame {frame.first_seq} does not hold the commands that it counts")
        chained = xxh3_128(self.digest)
        chained.update(events.data)
        self.digest = chained.digest()
        self.position = frame.end
        return events
