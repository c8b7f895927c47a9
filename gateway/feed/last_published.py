"""The file that holds how far ITCH has been published, which is beyond the last checkpoint.

After a crash it shows whether the venue has lost commands whose messages went out. It is written
after each frame and never synced, so it costs one system call.
"""

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Self

from twinbook.journal.disk import disk_errors
from twinbook.replication.messages.client import HASH_BYTES

_PLACE = struct.Struct(f"<q{HASH_BYTES}s")


class LastPublished:
    """The open file: a command's sequence number, the history's hash there, and a checksum."""

    def __init__(self, path: Path) -> None:
        with disk_errors("open", path):
            self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            data = os.pread(self._file, 2 * _PLACE.size, 0)
        place = data[: _PLACE.size]
        is_sound = len(place) == _PLACE.size and data == _checked(place)
        self.place: tuple[int, bytes] = _PLACE.unpack(place) if is_sound else (0, b"")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._file)

    def advance(self, seq: int, history_hash: bytes) -> None:
        """Move the place, unless it is further already."""
        if seq > self.place[0]:
            self._write(seq, history_hash)

    def clear(self) -> None:
        """Go back to the start, for a stream that begins anew."""
        self._write(0, b"")

    def _write(self, seq: int, history_hash: bytes) -> None:
        """A full disk must not stop the market data."""
        self.place = seq, history_hash
        with suppress(OSError):
            os.pwrite(self._file, _checked(_PLACE.pack(seq, history_hash)), 0)


def _checked(place: bytes) -> bytes:
    return place + zlib.crc32(place).to_bytes(4, "little")
