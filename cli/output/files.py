"""Output files, compressed as their names say and never left partial, and whole stream writes."""

import functools
import gzip
import lzma
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import zstandard

from twinbook.engine.errors import InputError

COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0),
    ".xz": functools.partial(lzma.LZMAFile, mode="wb", preset=1),
    ".zst": lambda file: zstandard.ZstdCompressor(write_checksum=True).stream_writer(
        file, closefd=False
    ),
}


@contextmanager
def create(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file, compressed as its suffix says, that takes its name only once it is complete."""
    if os.fspath(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    compress = COMPRESSORS.get(Path(path).suffix.lower(), nullcontext)
    in_place = Path(path).exists() and not Path(path).is_file()  # a device or a pipe
    target = Path(path) if in_place else Path(os.path.realpath(path))
    temporary = target if in_place else target.with_name(f".{target.name}.{os.getpid()}")
    try:
        file = temporary.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file, compress(file) as stream:
            yield stream
        if not in_place:
            temporary.replace(target)
    finally:
        if not in_place:
            temporary.unlink(missing_ok=True)


def write_all(stream: IO[bytes], data: bytes | memoryview) -> None:
    """Write all of `data`, of which an unbuffered stream may take only some at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) :]
