"""A frame: one batch of commands, numbered, stamped, checksummed and linked to the one before."""

import hashlib
import struct
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_digest

from twinbook.engine.model.batches import count_commands
from twinbook.engine.records import Command
from twinbook.engine.structs import Rows
from twinbook.journal.archive import Archive
from twinbook.journal.disk import Bytes

MAGIC = b"TWBF"
# checksum, magic, size in bytes, epoch, first sequence number, commands, time, previous hash
HEADER = struct.Struct("<8s4sIqqqq32s")
CHECKSUM_BYTES = 8

_BLANK_HEADER = bytes(HEADER.size)
_COMMAND_BYTES = Command.dtype.itemsize


class Position(NamedTuple):
    """A point between frames. The hash stands for the whole history up to it."""

    seq: int
    epoch: int
    hash: bytes

    @classmethod
    def origin(cls, venue: bytes) -> "Position":
        """Return the point before a venue's first frame."""
        return cls(0, 0, hashlib.sha256(b"twinbook " + venue).digest())


class Frame:
    """A view of one whole frame, in a buffer or in a mapped segment."""

    __slots__ = ("_end", "count", "data", "epoch", "first_seq", "last_seq", "previous_hash", "time")
    epoch: int
    first_seq: int
    last_seq: int
    count: int
    time: int
    previous_hash: bytes

    def __init__(self, data: Bytes) -> None:
        self.data = data
        _, _, _, self.epoch, self.first_seq, self.count, self.time, self.previous_hash = (
            HEADER.unpack_from(data)
        )
        self.last_seq = self.first_seq + self.count - 1
        self._end: Position | None = None

    @property
    def commands(self) -> Rows:
        """The records, in place."""
        return np.frombuffer(self.data, Command.dtype, offset=HEADER.size)

    @property
    def end(self) -> Position:
        """The position after this frame."""
        if self._end is None:
            self._end = Position(self.last_seq, self.epoch, hashlib.sha256(self.data).digest())
        return self._end

    def follows(self, position: Position) -> bool:
        """Tell whether this is a next frame of the history that ends at `position`."""
        return (
            self.first_seq == position.seq + 1
            and self.previous_hash == position.hash
            and self.epoch >= position.epoch
        )


def sequence(after: Position, epoch: int, time: int, batches: list[Rows]) -> Frame:
    """Make the frame that gives these commands the numbers after `after`."""
    parts: list[Bytes] = [batch.data for batch in batches]
    return make_frame(after, epoch, time, parts, sum(map(count_commands, batches)))


def make_frame(after: Position, epoch: int, time: int, parts: list[Bytes], count: int) -> Frame:
    """Like `sequence`, given the bytes of the records and the number of commands among them."""
    data = bytearray().join([_BLANK_HEADER, *parts])
    HEADER.pack_into(data, 0, b"", MAGIC, len(data), epoch, after.seq + 1, count, time, after.hash)
    data[:CHECKSUM_BYTES] = xxh3_64_digest(memoryview(data)[CHECKSUM_BYTES:])
    return Frame(data)


def frame_at(view: memoryview | Archive, offset: int) -> Frame | None:
    """Return the frame that starts at `offset`, if a whole one with a right checksum does."""
    if offset + HEADER.size > len(view):
        return None
    checksum, magic, size, _, _, count, _, _ = HEADER.unpack(view[offset : offset + HEADER.size])
    records, rest = divmod(size - HEADER.size, _COMMAND_BYTES)
    if magic != MAGIC or rest or not 0 < count <= records or offset + size > len(view):
        return None
    data = view[offset : offset + size]
    return Frame(data) if xxh3_64_digest(data[CHECKSUM_BYTES:]) == checksum else None
