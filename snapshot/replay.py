"""The restoring of a state machine from a snapshot and its journal."""

import logging
from collections.abc import Callable
from uuid import UUID

from twinbook.engine.image import ImageError
from twinbook.engine.matcher import Matcher
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Position
from twinbook.journal.segments import JournalDamage
from twinbook.snapshot.encoding import Header, SnapshotDamage, SnapshotError
from twinbook.snapshot.state_machine import FIRST_DIGEST, StateMachine
from twinbook.snapshot.store import Snapshots

log = logging.getLogger("twinbook.snapshot")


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
            header, matcher = snapshots.load(seq, book)
            cursor = locate(disk, header)
        except (SnapshotDamage, ImageError) as damage:
            log.warning("passing over the snapshot at %d: %s", seq, damage)
            on_damage(seq)
        else:
            return StateMachine(matcher, venue, cursor.position, header.event_digest), cursor
    if first.position != Position.origin(venue):
        raise JournalDamage(
            f"the journal in {disk} starts at command {first.seq + 1},"
            " and no good snapshot holds the state that is needed to go on from there"
        )
    return StateMachine(Matcher.for_journal(book), venue, first.position, FIRST_DIGEST), first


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
