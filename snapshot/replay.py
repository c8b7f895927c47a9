"""A matcher at a known point of a journal, and how one is made from a snapshot."""

import logging
from collections.abc import Callable
from uuid import UUID

from xxhash import xxh3_128

from twinbook.engine.image import ImageError
from twinbook.engine.matcher import Matcher
from twinbook.engine.structs import Rows
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Frame, Position
from twinbook.journal.segments import JournalDamage, JournalError
from twinbook.snapshot.capture import capture
from twinbook.snapshot.encoding import Header, Snapshot, SnapshotDamage, SnapshotError
from twinbook.snapshot.store import Snapshots

log = logging.getLogger("twinbook.snapshot")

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

    def capture(self) -> Callable[[], Snapshot]:
        """Capture the state now, and return a call that makes its snapshot in any thread."""
        get_copy, book = capture(self.matcher), self.matcher.book
        venue, position, digest = self.venue, self.position, self.digest
        return lambda: Snapshot.of(get_copy().image(), venue, position, digest, book)


def restore(
    disk: Disk,
    snapshots: Snapshots,
    book: str,
    at_most: int | None = None,
    on_damage: Callable[[int], None] = lambda seq: None,
) -> tuple[StateMachine, Cursor]:
    """Load the newest good snapshot, if any is at or before `at_most`, and find its place.

    the snapshot                                what happens
    is damaged, or older than the journal       the one before it is tried, then the empty state
    is of another venue or another history      SnapshotError
    lies beyond the journal's end               JournalDamage
    """
    first = Cursor(disk)
    venue = first.segment.venue
    for seq in reversed(snapshots.seqs()):
        if seq < first.seq or (at_most is not None and seq > at_most):
            continue
        try:
            snapshot = snapshots.read(seq)
            cursor = locate(disk, snapshot.header)
            matcher = Matcher(book, snapshot.image)
        except (SnapshotDamage, ImageError) as damage:
            log.warning("passing over the snapshot at %d: %s", seq, damage)
            on_damage(seq)
        else:
            return StateMachine(
                matcher, venue, cursor.position, snapshot.header.event_digest
            ), cursor
    if first.position != Position.origin(venue):
        raise JournalDamage(
            f"the journal in {disk} starts at command {first.seq + 1},"
            " and no good snapshot holds the state that is needed to go on from there"
        )
    return StateMachine(Matcher(book), venue, first.position, FIRST_DIGEST), first


def locate(disk: Disk, header: Header) -> Cursor:
    """Return a cursor where a snapshot was taken, which proves that it belongs to this journal."""
    seq = header.position.seq
    cursor = Cursor(disk, seq)
    if header.venue != cursor.segment.venue:
        raise _foreign(seq, f"the venue {UUID(bytes=header.venue)}")
    if cursor.position == header.position:
        return cursor
    if cursor.seq < seq and cursor.next() is None:
        raise JournalDamage(
            f"the journal in {disk} ends at command {cursor.seq}, but there is a snapshot at {seq}:"
            " the end of the journal is missing, or the snapshot is from another history"
        )
    raise _foreign(seq, "other commands under the same numbers")


def _foreign(seq: int, source: str) -> SnapshotError:
    return SnapshotError(
        f"the snapshot at {seq} is from another history than the journal ({source});"
        " move it out of the snapshots folder"
    )
