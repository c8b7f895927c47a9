"""An input file as a stream of decompressed blocks, whose errors name it."""

import itertools
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from twinbook.engine.errors import InputError

BLOCK_BYTES = 2**20
START_BYTES = 2**16  # enough for the first line of any text

Decompression = Callable[[Iterator[bytes]], Iterator[bytes]]


class Source:
    """A file that is read once, or standard input for `-`.

    `size` is None unless the file is a regular one; `position` counts the same bytes, as stored.
    """

    def __init__(self, path: str | os.PathLike[str], decompress: Decompression) -> None:
        self.path = None if os.fspath(path) == "-" else Path(path)
        self.name = "standard input" if self.path is None else str(path)
        self.size: int | None = None
        self.position = 0
        self._decompress = decompress
        self.start = b""
        blocks = self._unpacked()
        while len(self.start) < START_BYTES and (block := next(blocks, None)) is not None:
            self.start += block
        if not self.start:
            raise InputError(f"{self.name} is empty")
        self.blocks = itertools.chain([self.start], blocks)

    def error(self, place: str, cause: object) -> InputError:
        """Return the error for a fault at a place, such as "line 3"."""
        return InputError(f"{self.name}, {place}: {cause}")

    def refuse_as_output(self, out: str) -> None:
        """Raise an InputError if `out` is this file under any name."""
        if out != "-" and Path(out).is_file():
            own = os.fstat(0) if self.path is None else self.path.stat()
            if os.path.samestat(own, Path(out).stat()):
                raise InputError(f"{out} is an input; give another name for the order file")

    def _unpacked(self) -> Iterator[bytes]:
        try:
            yield from self._decompress(self._stored())
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        except ValueError as error:
            raise self.error(f"within its first {self.position:,} bytes", error) from None

    def _stored(self) -> Iterator[bytes]:
        with open(self.path or 0, "rb", closefd=self.path is not None) as file:
            if stat.S_ISREG((status := os.fstat(file.fileno())).st_mode):
                self.size = status.st_size
            while block := file.read(BLOCK_BYTES):
                self.position += len(block)
                yield block
