"""The primary's search for where a follower's frames begin: a shared point, or a snapshot."""

import logging
from contextlib import suppress
from typing import NamedTuple

from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Disk
from twinbook.journal.frames import Position
from twinbook.journal.segments import JournalDamage
from twinbook.replication.config import Config
from twinbook.replication.failover.versions import runs_old_release
from twinbook.replication.messages.peer import NOWHERE, Join, SnapshotPart, Start
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.transport.environment import Steps, Worker, on_worker
from twinbook.replication.transport.handshake import Refusal
from twinbook.replication.transport.link import Link
from twinbook.snapshot.encoding import SnapshotError
from twinbook.snapshot.replay import locate
from twinbook.snapshot.store import Snapshots

log = logging.getLogger("twinbook.replication")

PART_BYTES = 2**20


class CatchUp(NamedTuple):
    """Where a follower's frames begin."""

    cursor: Cursor
    snapshot: bytes  # that it needs first, if any
    lacks_released: bool  # our history lacks a command that it knows to have been released

    def announce(
        self, link: Link, epoch: int, forced_epoch: int, parting: Position = NOWHERE
    ) -> None:
        """Send all that comes before the frames."""
        position, size = self.cursor.position, len(self.snapshot)
        link.send(Start(position, epoch, size, self.lacks_released, forced_epoch, parting))
        for start in range(0, size, PART_BYTES):
            link.send(SnapshotPart(memoryview(self.snapshot)[start : start + PART_BYTES]))


def check_formats(config: Config, name: str, join: Join, rules_version: int) -> None:
    """Raise Refusal unless a follower can run the journal."""
    if join.formats not in config.formats.values():
        raise Refusal(f"it has {join.formats}; the primary has {config.formats[rules_version]}")
    if join.known_rules < rules_version:
        raise Refusal(
            f"the venue is on version {rules_version} of the matching rules, and"
            f" {runs_old_release(name)}"
        )


def find_catch_up(
    journaled: JournaledMatcher, join: Join, span: range, worker: Worker
) -> Steps[CatchUp | None]:
    """Find a start after one of the commands in `span`, or else make one for the next try."""
    disk, snapshots, end = journaled.journal.disk, journaled.snapshots, journaled.tip.seq

    def find() -> CatchUp | None:
        if start := _find_start(disk, snapshots, join.landmarks, span):
            return CatchUp(*start, join.released.seq > end or _differs_at(disk, join.released))
        return None

    found = yield from on_worker(worker, find)
    if found is None:
        journaled.journal.close_segment()
        journaled.snapshot_at(journaled.tip.seq)
    return found


def find_parting(disk: Disk, shared: int, end: Position) -> Position:
    """Return our last point that may be on a follower's history, given one that is and its end."""
    position = NOWHERE
    with suppress(JournalDamage):
        cursor, last = Cursor(disk, shared), None
        while (frame := cursor.next(check_link=False)) and frame.epoch <= end.epoch:
            if frame.last_seq > end.seq:
                break
            last = frame
        position = last.end if last else NOWHERE
    return position


def _differs_at(disk: Disk, position: Position) -> bool:
    """Tell whether the journal has another history there. Pruned or damaged, it cannot tell."""
    if not position.hash:
        return False
    try:
        cursor = Cursor(disk, position.seq)
        if cursor.seq < position.seq:
            cursor.expect()  # a frame of ours spans the position, unless it is damaged
            return True
    except JournalDamage:
        return False
    return 0 < cursor.seq == position.seq and cursor.position != position


def _find_start(
    disk: Disk, snapshots: Snapshots, landmarks: list[Position], span: range
) -> tuple[Cursor, bytes] | None:
    """Find the newest point that both histories share, or else a snapshot to start from."""
    try:
        for landmark in (each for each in landmarks if each.seq in span):
            cursor = Cursor(disk, landmark.seq)
            if cursor.position == landmark:
                return cursor, b""
            if cursor.seq < landmark.seq:
                cursor.expect()  # a frame of ours spans the landmark, unless it is damaged
    except JournalDamage as damage:
        log.error("%s; the other node will start from a snapshot", damage)
    for seq in reversed(snapshots.seqs()):
        with suppress(SnapshotError, JournalDamage):
            if seq in span and seq >= Cursor(disk).seq:
                return locate(disk, snapshots.header(seq)), snapshots.export(seq)
    return None
