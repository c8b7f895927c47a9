"""Backup of a data folder, also a live node's, as a folder that a node can start from.

Snapshots and digests are copied first and the journal last, so the journal reaches all of them.
`node.json` is left out: the copy holds less than the witness believes its node to hold.
"""

import logging
import shutil
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.journal import digests
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import UNFINISHED, Disk, disk_errors, make_folder, sync_folder
from twinbook.journal.segments import JournalDamage, Segment, segment_name, written_end
from twinbook.ops.audit.folders import require_unused
from twinbook.ops.audit.frame_reader import Progress
from twinbook.ops.audit.journals import Head, last_seq, verify_journal
from twinbook.replication.access import revocations
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import SnapshotDamage
from twinbook.snapshot.replay import locate

log = logging.getLogger("twinbook.backup")

ATTEMPTS = 5


def back_up(source: DataFolder, target: Path, progress: Progress) -> Head:
    """Make `target`, whole and checked or not at all, and return the head of its journal."""
    target = target.resolve()
    require_unused(target)
    if target.is_relative_to(source.path.resolve()):
        raise InputError(f"{target} is inside the folder that is to be copied")
    draft = target.with_name(target.name + UNFINISHED)
    if draft.exists():
        raise InputError(
            f"{draft} is another backup, running or cut short; delete it if it is dead"
        )
    with disk_errors("write", draft):
        make_folder(draft)
        try:
            head = _copy_with_retries(source, DataFolder(draft), progress)
            draft.replace(target)
            sync_folder(target.parent)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return head


def _copy_with_retries(source: DataFolder, copy: DataFolder, progress: Progress) -> Head:
    for _ in range(ATTEMPTS - 1):
        start = Cursor(source.journal).seq
        try:
            return _copy(source, copy, progress)
        except JournalDamage:
            if Cursor(source.journal).seq == start:
                raise
        log.info("the node deleted old segments during the copy; starting again")
        shutil.rmtree(copy.path)
    return _copy(source, copy, progress)


def _copy(source: DataFolder, copy: DataFolder, progress: Progress) -> Head:
    cursor = Cursor(source.journal)
    start = cursor.seq
    for seq in (seq for seq in source.snapshots.seqs() if seq >= start):
        try:
            copy.snapshots.install(seq, source.snapshots.export(seq))
        except SnapshotDamage as damage:
            log.warning("leaving out the snapshot at %d: %s", seq, damage)
    _copy_digests(source.journal.beside(digests.FOLDER), copy.journal.beside(digests.FOLDER))
    _copy_journal(cursor, copy.journal, last_seq(source.journal), progress)
    if revoked := revocations.read_revoked(source.path / revocations.FILE_NAME):
        revocations.write_revoked(copy.path / revocations.FILE_NAME, revoked)
    return _check(copy)


def _copy_digests(source: Disk, copy: Disk) -> None:
    for name in map(digests.page_name, digests.list_pages(source)):
        if file := source.open(name):
            end = written_end(file.view, 0)
            end += -end % digests.ENTRY.itemsize
            copy.create(name, end, file.view[:end])


def _copy_journal(cursor: Cursor, copy: Disk, last: int, progress: Progress) -> None:
    """Copy whole frames only, and of the newest segment none of the unused space."""
    while cursor.seq < last:
        segment, offset = cursor.segment, cursor.offset
        cursor.expect(check_link=False)
        if cursor.segment.start != segment.start:
            _copy_segment(segment, offset, copy, as_archive=segment.is_archived)
            progress(cursor.seq)
    _copy_segment(cursor.segment, cursor.offset, copy, as_archive=False)


def _copy_segment(segment: Segment, end: int, copy: Disk, as_archive: bool) -> None:
    data = segment.file.view if as_archive else segment.view[:end]
    copy.create(segment.name if as_archive else segment_name(segment.start.seq), len(data), data)


def _check(copy: DataFolder) -> Head:
    result = verify_journal(copy, [], lambda seq: None)
    if result.faults or result.head is None:
        raise JournalDamage(f"the copy is not sound, so the original is not: {result.faults[0]}")
    for seq in copy.snapshots.seqs():
        locate(copy.journal, copy.snapshots.check(seq))
    return result.head
