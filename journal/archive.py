"""The archive of a closed segment: a zstd file, from which `zstd -d` gives back the segment.

The segment is cut into pieces that are compressed separately and listed in front, in a frame that
zstd skips, so that a reader needs only the piece that it is in.
"""

import struct
from itertools import accumulate

import zstandard
from xxhash import xxh3_64_digest

from twinbook.engine.errors import TwinbookError

PIECE_BYTES = 2**18
LEVEL = -1  # a third quicker than 1, for archives about a sixth larger

_SKIPPABLE = 0x184D2A50
# zstd's magic, bytes to skip, checksum of the rest of them, size of the segment; then the pieces'
_INDEX = struct.Struct("<II8sQ")
_SKIPPED_FROM, _CHECKED_FROM = 8, 16


class ArchiveDamage(TwinbookError):
    """Part of an archive cannot be decompressed."""


def compress(segment: memoryview) -> bytes:
    """Return a segment's archive. Nearly all of the work is done without the GIL."""
    compress_piece = zstandard.ZstdCompressor(level=LEVEL, write_checksum=True).compress
    starts = range(0, len(segment), PIECE_BYTES)
    pieces = [compress_piece(segment[start : start + PIECE_BYTES]) for start in starts]
    checked = struct.pack(f"<Q{len(pieces)}I", len(segment), *map(len, pieces))
    skipped = xxh3_64_digest(checked) + checked
    return b"".join([struct.pack("<II", _SKIPPABLE, len(skipped)), skipped, *pieces])


class Archive:
    """An archived segment's bytes, sliced like a memoryview and decompressed on demand."""

    def __init__(self, stored: memoryview) -> None:
        head = bytes(stored[: _INDEX.size]).ljust(_INDEX.size, b"\0")
        magic, skipped, checksum, size = _INDEX.unpack(head)
        count = -(-size // PIECE_BYTES)
        end = _INDEX.size + 4 * count
        is_whole = magic == _SKIPPABLE and _SKIPPED_FROM + skipped == end <= len(stored)
        if not is_whole or checksum != xxh3_64_digest(stored[_CHECKED_FROM:end]):
            raise ArchiveDamage("the archive's index is corrupt")
        sizes = struct.unpack_from(f"<{count}I", stored, _INDEX.size)
        self._stored = stored
        self._size: int = size
        self._starts = list(accumulate(sizes, initial=end))
        self._decompress = zstandard.ZstdDecompressor().decompress
        self._latest = (-1, memoryview(b""))

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice) -> memoryview:
        start, stop, _ = span.indices(self._size)
        numbers = range(start // PIECE_BYTES, -(-stop // PIECE_BYTES))
        parts = [
            self._piece(number)[max(0, start - number * PIECE_BYTES) : stop - number * PIECE_BYTES]
            for number in numbers
        ]
        return parts[0] if len(parts) == 1 else memoryview(b"".join(parts))

    def _piece(self, number: int) -> memoryview:
        if number != self._latest[0]:
            stored = self._stored[self._starts[number] : self._starts[number + 1]]
            expected = min(PIECE_BYTES, self._size - number * PIECE_BYTES)
            try:
                if zstandard.frame_content_size(stored) != expected:
                    raise zstandard.ZstdError("wrong size")
                self._latest = (number, memoryview(self._decompress(stored)))
            except zstandard.ZstdError as error:
                offset = self._starts[number]
                raise ArchiveDamage(f"the archive is corrupt or cut from byte {offset}") from error
        return self._latest[1]
