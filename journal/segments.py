"""A segment: a file of frames, then zeros, named after its first sequence number.

A closed one may have been replaced by its archive. While both exist, the segment counts.
"""

import re
import struct
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_digest

from twinbook.engine.errors import TwinbookError
from twinbook.journal import frames
from twinbook.journal.archive import Archive, ArchiveDamage
from twinbook.journal.disk import Disk, File
from twinbook.journal.frames import CHECKSUM_BYTES, Position, frame_at

FORMAT_VERSION = 1
MAGIC = b"TWBJRNL\n"
# checksum, magic, format version, venue, and the position before the first frame
HEADER = struct.Struct("<8s8sq16sqq32s40x")

_NAME = re.compile(r"(\d{20})\.seg(\.zst)?")
_FRAME_MAGIC = re.compile(re.escape(frames.MAGIC))
_SCAN_BYTES = 2**20


class SegmentOffset(NamedTuple):
    """Where in a journal a frame starts. In an archive, the offset is that in the segment."""

    segment: str
    offset: int
    seq: int


class JournalError(TwinbookError):
    """The journal cannot be used by this version or this venue."""


class JournalDamage(JournalError):
    """Part of the journal is wrong or missing, and it is not merely an unfinished last write."""

    place: SegmentOffset | None = None


class Segment(NamedTuple):
    """An open segment or its archive, with the venue and the starting position from its header."""

    name: str
    file: File
    view: memoryview | Archive
    venue: bytes
    start: Position

    @property
    def is_archived(self) -> bool:
        return isinstance(self.view, Archive)

    def has_frame_between(self, offset: int, end: int) -> bool:
        """Tell whether a good frame starts in a range. The segment must not be archived."""
        view = self.file.view
        starts = _FRAME_MAGIC.finditer(view, offset + CHECKSUM_BYTES, end)
        return any(frame_at(view, found.start() - CHECKSUM_BYTES) for found in starts)


def written_end(view: memoryview | Archive, offset: int) -> int:
    """Return the offset after the last byte that is not zero, and at least `offset`."""
    for end in range(len(view), offset, -_SCAN_BYTES):
        start = max(offset, end - _SCAN_BYTES)
        if np.frombuffer(part := view[start:end], np.uint8).max():
            return start + len(bytes(part).rstrip(b"\0"))  # a copy: a writer may be changing it
    return offset


def segment_name(after_seq: int) -> str:
    """Return the name of the segment whose first command follows `after_seq`."""
    return f"{after_seq + 1:020}.seg"


def archive_name(after_seq: int) -> str:
    """Return the name of that segment's archive."""
    return f"{segment_name(after_seq)}.zst"


def list_segments(disk: Disk) -> list[int]:
    """Return the sequence number that each segment follows, archived or not, in order."""
    return sorted({int(found[1]) - 1 for name in disk.names() if (found := _NAME.fullmatch(name))})


def segment_header(venue: bytes, start: Position) -> bytes:
    """Return the first bytes of a segment."""
    body = HEADER.pack(b"", MAGIC, FORMAT_VERSION, venue, *start)[CHECKSUM_BYTES:]
    return xxh3_64_digest(body) + body


def open_segment(disk: Disk, after_seq: int, writable: bool = False) -> Segment | None:
    """Open a segment, or else its archive, and check its header; None if there is neither."""
    name = segment_name(after_seq)
    file = disk.open(name, writable)
    if is_archived := file is None and not writable:
        name = archive_name(after_seq)
        file = disk.open(name)
    if file is None:
        return None
    try:
        view = Archive(file.view) if is_archived else file.view
        header = bytes(view[: HEADER.size]).ljust(HEADER.size, b"\0")
    except ArchiveDamage as error:
        raise damage_at(disk, name, 0, after_seq + 1, str(error)) from error
    checksum, magic, version, venue, *start = HEADER.unpack(header)
    if magic != MAGIC or checksum != xxh3_64_digest(header[CHECKSUM_BYTES:]):
        raise damage_at(disk, name, 0, after_seq + 1, "the segment's header is corrupt")
    if version != FORMAT_VERSION:
        raise JournalError(
            f"{disk}/{name} has journal format {version}, and this twinbook reads"
            f" format {FORMAT_VERSION}; upgrade it"
        )
    if start[0] != after_seq:
        what = f"it holds the commands from {start[0] + 1}; was it renamed?"
        raise damage_at(disk, name, 0, after_seq + 1, what)
    return Segment(name, file, view, venue, Position(*start))


def damage_at(disk: Disk, name: str, offset: int, seq: int, what: str) -> JournalDamage:
    """Describe damage, and where it is."""
    damage = JournalDamage(
        f"the journal is damaged at sequence number {seq} ({disk}/{name}, offset {offset}): {what}"
    )
    damage.place = SegmentOffset(name, offset, seq)
    return damage
