"""The archiving and deletion of closed segments, which runs in the background beside the writer."""

import logging
from itertools import pairwise

from twinbook.journal import archive
from twinbook.journal.disk import Disk, DiskError
from twinbook.journal.segments import (
    HEADER,
    JournalError,
    archive_name,
    list_segments,
    open_segment,
    segment_name,
)
from twinbook.journal.writer import REARRANGING

log = logging.getLogger("twinbook.journal")


def archive_oldest(disk: Disk) -> bool:
    """Replace one closed segment with its archive. Return whether there may be another to do.

    Failing loses nothing, so it is no reason to stop a node.
    """
    names = set(disk.names())
    for start, end in pairwise(list_segments(disk)):
        if segment_name(start) in names:
            try:
                return _archive(disk, start, end)
            except (DiskError, JournalError) as error:
                log.warning("%s stays uncompressed for now: %s", segment_name(start), error)
    return False


def delete_through(disk: Disk, seq: int) -> None:
    """Delete the segments that hold nothing after a command, oldest first so as to leave no gap."""
    for start, end in pairwise(list_segments(disk)):
        if end <= seq:
            with REARRANGING:
                disk.remove(archive_name(start))
                disk.remove(segment_name(start))
            log.info("deleted the journal's commands %d to %d", start + 1, end)


def _archive(disk: Disk, start: int, end: int) -> bool:
    closing = _header(disk, end)
    file = disk.open(segment_name(start))
    if file is None or closing is None:
        return False
    stored = archive.compress(file.view)
    with REARRANGING:
        # The next header holds the hash of all before it: if it stands, no cut reached our segment.
        if _header(disk, end) != closing or segment_name(start) not in disk.names():
            return False
        disk.create(archive_name(start), len(stored), stored)
        if not _holds(disk, archive_name(start), file.view):
            raise DiskError("its archive does not read back as it was written")
        disk.remove(segment_name(start))
    return True


def _header(disk: Disk, start: int) -> bytes | None:
    segment = open_segment(disk, start)
    return segment and bytes(segment.view[: HEADER.size])


def _holds(disk: Disk, name: str, original: memoryview) -> bool:
    file = disk.open(name)
    starts = range(0, len(original), archive.PIECE_BYTES)
    spans = (slice(start, start + archive.PIECE_BYTES) for start in starts)
    try:
        copy = archive.Archive(file.view if file else memoryview(b""))
        return all(bytes(copy[span]) == bytes(original[span]) for span in spans)
    except archive.ArchiveDamage:
        return False
