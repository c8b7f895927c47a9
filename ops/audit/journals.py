"""Verification of a journal's hash chain, and comparison of two journals."""

import re
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from twinbook.engine.errors import InputError
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Frame, Position
from twinbook.journal.segments import JournalDamage, list_segments
from twinbook.ops.audit.frame_reader import Progress, error_at_end, known_matched, read_ahead
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import SnapshotDamage


class Head(NamedTuple):
    """A frame's last command and its hash, which covers all before it. An auditor keeps one."""

    seq: int
    hash: bytes

    @classmethod
    def parse(cls, text: str) -> "Head":
        """Read what `str` gives."""
        if found := re.fullmatch(r"([0-9]{1,18}):([0-9a-fA-F]{64})", text.strip()):
            return cls(int(found[1]), bytes.fromhex(found[2]))
        raise InputError(
            f"a head is SEQ:HASH with 64 hex digits, as verify prints it; not {text!r}"
        )

    def __str__(self) -> str:
        return f"{self.seq}:{self.hash.hex()}"


@dataclass
class Verification:
    """The result of `verify_journal`. `head` ends the part that is undamaged from the start on."""

    first_seq: int
    segments: int
    venue: UUID | None = None
    frames: int = 0
    head: Head | None = None
    faults: list[JournalDamage] = field(default_factory=list)


def verify_journal(folder: DataFolder, kept: list[Head], progress: Progress) -> Verification:
    """Check every checksum and link. After damage, go on at the next segment."""
    disk, matched = folder.journal, known_matched(folder)
    starts = list_segments(disk)
    result = Verification(starts[0] + 1, len(starts))
    unseen = set(kept)
    start: int | None = starts[0]
    while start is not None:
        try:
            cursor = Cursor(disk, start)
            _verify_from(cursor, result, unseen, progress)
            if error := error_at_end(cursor, matched):
                result.faults.append(cursor.damage(error))
            break
        except JournalDamage as damage:
            result.faults.append(damage)
            reached = max(start + 1, damage.place.seq if damage.place else 0)
            start = next((each for each in starts if each >= reached), None)
    if starts[0] and not _has_snapshot_from(folder, starts[0]):
        result.faults.append(
            JournalDamage(
                f"the journal starts at command {starts[0] + 1}, and no good snapshot stands in for"
                " the commands before: segments or snapshots are missing"
            )
        )
    result.faults += [JournalDamage(_why_unseen(head, result)) for head in sorted(unseen)]
    return result


def _has_snapshot_from(folder: DataFolder, start: int) -> bool:
    """Tell whether a good snapshot covers the journal's start, as in one shortened on purpose."""
    for seq in reversed(folder.snapshots.seqs()):
        with suppress(SnapshotDamage):
            if seq >= start and folder.snapshots.header(seq):
                return True
    return False


def _verify_from(
    cursor: Cursor, result: Verification, unseen: set[Head], progress: Progress
) -> None:
    def passed(position: Position) -> None:
        if not result.faults:
            result.head = Head(position.seq, position.hash)
            unseen.discard(result.head)

    result.venue = result.venue or UUID(bytes=cursor.segment.venue)
    if cursor.seq == 0 and cursor.position != Position.origin(cursor.segment.venue):
        raise cursor.damage("the first segment does not start at this venue's origin")
    passed(cursor.position)
    for run in read_ahead(cursor):
        result.frames += len(run)
        for frame in run if unseen else run[-1:]:
            passed(frame.end)
        progress(run[-1].last_seq)


def _why_unseen(kept: Head, result: Verification) -> str:
    start = f"the head kept at command {kept.seq}"
    if kept.seq < result.first_seq - 1:
        return f"{start} cannot be checked: this journal starts at {result.first_seq}"
    if result.head is None or kept.seq > result.head.seq:
        return f"{start} lies beyond the journal's sound part"
    return f"{start} is not in this journal: its history has been changed, or is another one"


class Comparison(NamedTuple):
    """The result of `compare_journals`: the last shared command, and each one's next frame."""

    shared: int
    frames: tuple[Frame | None, Frame | None]
    ends: tuple[int, int]

    @property
    def diverges(self) -> bool:
        return all(self.frames)


def compare_journals(first: Disk, second: Disk, progress: Progress) -> Comparison:
    """Find the first frame that differs, or the end of the shorter journal."""
    start = max(Cursor(first).seq, Cursor(second).seq)
    ours, theirs = Cursor(first, start), Cursor(second, start)
    if ours.segment.venue != theirs.segment.venue:
        venues = " and ".join(str(UUID(bytes=each.segment.venue)) for each in (ours, theirs))
        raise JournalDamage(f"the journals are of different venues, {venues}")
    if ours.position != theirs.position:
        if (end := min(map(last_seq, (first, second)))) < start:
            raise InputError(f"one journal ends at {end} and the other starts at {start + 1}")
        raise JournalDamage(f"the journals differ before command {start + 1}, where one starts")
    while True:
        shared, one, other = ours.seq, ours.next(), theirs.next()
        if not (one and other and one.end == other.end):
            return Comparison(shared, (one, other), (last_seq(first), last_seq(second)))
        progress(shared)


def last_seq(disk: Disk) -> int:
    """Return the journal's last command, reading only the newest segment."""
    cursor = Cursor(disk, list_segments(disk)[-1])
    deque(iter(lambda: cursor.next(check_link=False), None), maxlen=0)
    return cursor.seq
