"""A segment: a file of frames, then zeros, named after its first sequence number."""

import re
import struct
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_digest

from twinbook.engine.errors import TwinbookError
from twinbook.journal import frames
from twinbook.journal.disk import Disk, File
from twinbook.journal.frames import CHECKSUM_BYTES, Position, frame_at

FORMAT_VERSION = 1
MAGIC = b"TWBJRNL\n"
# checksum, magic, format version, venue, and the position before the first frame
HEADER = struct.Struct("<8s8sq16sqq32s40x")

_NAME = re.compile(r"(\d{20})\.seg")
_FRAME_MAGIC = re.compile(re.escape(frames.MAGIC))
_SCAN_BYTES = 2**20


class JournalError(TwinbookError):
    """The journal cannot be used by this version or this venue."""


class JournalDamage(JournalError):
    """Part of the journal is wrong or missing, and it is not merely an unfinished last write."""


class Segment(NamedTuple):
    name: str
    file: File
    venue: bytes
    start: Position

    def written_end(self, offset: int) -> int:
        """Return the offset after the last byte that is not zero, and at least `offset`."""
        data = np.frombuffer(self.file.view, np.uint8)
        for end in range(len(data), offset, -_SCAN_BYTES):
            start = max(offset, end - _SCAN_BYTES)
            if data[start:end].max():
                return start + int(np.flatnonzero(data[start:end])[-1]) + 1
        return offset

    def has_frame_between(self, offset: int, end: int) -> bool:
        """Tell whether a good frame starts anywhere in a range."""
        view = self.file.view
        starts = _FRAME_MAGIC.finditer(view, offset + CHECKSUM_BYTES, end)
        return any(frame_at(view, found.start() - CHECKSUM_BYTES) for found in starts)


def segment_name(after_seq: int) -> str:
    """Return the name of the segment whose first command follows `after_seq`."""
    return f"{after_seq + 1:020}.seg"


def list_segments(disk: Disk) -> list[int]:
    """Return the sequence number that each segment follows, in order."""
    return [int(found[1]) - 1 for name in disk.names() if (found := _NAME.fullmatch(name))]


def segment_header(venue: bytes, start: Position) -> bytes:
    """Return the first bytes of a segment."""
    body = HEADER.pack(b"", MAGIC, FORMAT_VERSION, venue, *start)[CHECKSUM_BYTES:]
    return xxh3_64_digest(body) + body


def open_segment(disk: Disk, after_seq: int, writable: bool = False) -> Segment | None:
    """Open a segment and check its header; None if there is no such file."""
    name = segment_name(after_seq)
    file = disk.open(name, writable)
    if file is None:
        return None
    header = bytes(file.view[: HEADER.size]).ljust(HEADER.size, b"\0")
    checksum, magic, version, venue, *start = HEADER.unpack(header)
    if magic != MAGIC or checksum != xxh3_64_digest(header[CHECKSUM_BYTES:]):
        raise JournalDamage(f"the header of {disk}/{name} is damaged")
    if version != FORMAT_VERSION:
        raise JournalError(
            f"{disk}/{name} has journal format {version}, and this twinbook reads"
            f" format {FORMAT_VERSION}; upgrade it"
        )
    if start[0] != after_seq:
        raise JournalDamage(
            f"{disk}/{name} holds the commands from {start[0] + 1}; was it renamed?"
        )
    return Segment(name, file, venue, Position(*start))
