"""The record of how far a file has been sent to a venue, from which `--resume` goes on.

A record is a folder of two files that are overwritten in turn, each with a checksum. So a process
that is killed in the middle of a write leaves the other one whole, and a write needs no rename.
"""

import fcntl
import json
import logging
import os
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import xxhash

from twinbook.gateway.client.checkpoint import Checkpoint, SenderState
from twinbook.gateway.client.place import Place

log = logging.getLogger("twinbook.send")

MAX_RECORDS = 1000
MAX_BYTES = 2**28

_HEADER = struct.Struct("<QQQ")  # the checksum, which is seeded with the generation; that; the size


class Progress(NamedTuple):
    """The contents of a record."""

    digest: str  # of the file's bytes
    options: str  # those that decide how the file is read
    account: str = ""  # that owns the senders
    cancels: bool = False  # whether they have cancel-on-disconnect
    is_finished: bool = False
    checkpoint: Checkpoint | None = None  # nothing is sent until there is one


class Record:
    """An open record, which is locked. It raises BlockingIOError if another process has it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(exist_ok=True)
        with ExitStack() as cleanup:
            self._files = []
            for name in "01":
                self._files.append(os.open(folder / name, os.O_RDWR | os.O_CREAT, 0o600))
                cleanup.callback(os.close, self._files[-1])
            fcntl.flock(self._files[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._generation, data = max(map(_read, self._files))
            self.progress = _decode(data) if data else None
            self._cleanup = cleanup.pop_all()
        self._has_failed = False

    @classmethod
    def of(cls, file: Path, venue: bytes) -> Self:
        """Open the record of a file and a venue, which may be empty."""
        folder = _records_folder()
        record = cls(folder / xxhash.xxh3_128_hexdigest(venue + os.fsencode(file.resolve())))
        with suppress(OSError):
            _prune(folder)
        return record

    def save(self, progress: Progress, durably: bool = False) -> None:
        """Store the progress. If the disk fails, warn and go on: an old record repeats no order."""
        says_unsent = not (self.progress and self.progress.checkpoint)
        self.progress, data, generation = progress, _encode(progress), self._generation + 1
        file = self._files[generation % 2]
        data = (
            _HEADER.pack(xxhash.xxh3_64_intdigest(data, generation), generation, len(data)) + data
        )
        try:
            written = 0
            while written < len(data):
                written += os.pwrite(file, data[written:], written)
            self._generation = generation
            if durably:
                os.ftruncate(file, written)
                os.fsync(file)
                os.ftruncate(self._files[1 - generation % 2], 0)  # it may be an earlier sending's
        except OSError as error:
            if says_unsent:  # the one kind of old record that the venue cannot check
                self._erase()
            if not self._has_failed:
                message = "cannot write %s (%s), so --resume may print events again, or refuse"
                log.warning(message, self.folder, error.strerror)
            self._has_failed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _erase(self) -> None:
        for file in self._files:
            with suppress(OSError):
                os.ftruncate(file, 0)


def _records_folder() -> Path:
    """Return the first folder for records that is this user's own, and can be written."""
    failure: OSError = FileNotFoundError()
    for folder in _candidates():
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if folder.lstat().st_uid == os.geteuid() and os.access(folder, os.W_OK):
                return folder
            failure = PermissionError(f"{folder} is read-only, or another user's")
        except OSError as error:
            failure = error
    raise failure


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("TWINBOOK_STATE"):
        yield Path(chosen) / "sends"
        return
    with suppress(RuntimeError):  # there is no home folder
        state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
        yield Path(state) / "twinbook/sends"
    yield Path(tempfile.gettempdir()) / f"twinbook-sends-{os.geteuid()}"


def _prune(folder: Path) -> None:
    """If there are too many records, delete a tenth: the oldest, and finished ones first."""
    if len(paths := list(folder.iterdir())) <= MAX_RECORDS:
        return
    ranked = []
    for path in paths:
        with suppress(OSError), Record(path) as record:
            progress = record.progress
            is_needed = bool(progress and not progress.is_finished)
            ranked.append((is_needed, max(each.stat().st_mtime for each in path.iterdir()), path))
    for *_, path in sorted(ranked)[: len(paths) - MAX_RECORDS * 9 // 10]:
        with suppress(OSError), Record(path):
            shutil.rmtree(path)


def _read(file: int) -> tuple[int, bytes]:
    """Return a file's generation and contents, or nothing unless they are whole."""
    checksum, generation, size = _HEADER.unpack(os.pread(file, _HEADER.size, 0).ljust(_HEADER.size))
    data = os.pread(file, size, _HEADER.size) if size <= MAX_BYTES else b""
    is_whole = xxhash.xxh3_64_intdigest(data, generation) == checksum
    return (generation, data) if is_whole else (0, b"")


def _encode(progress: Progress) -> bytes:
    """Return a line of JSON, and then the arrays of requests whose lengths it gives."""
    terms = progress[:-1]
    if progress.checkpoint is None:
        return json.dumps([terms, None, None]).encode()
    senders, *counts, answered_early = progress.checkpoint
    states = {
        name: [token, number, answered, place.seq, place.hash.hex(), len(pending)]
        for name, (token, number, answered, place, pending) in senders.items()
    }
    arrays = [*(each.pending for each in senders.values()), answered_early]
    line = json.dumps([terms, counts, states]).encode()
    return b"".join([line, b"\n", *(each.data for each in arrays)])


def _decode(data: bytes) -> Progress:
    line, _, arrays = data.partition(b"\n")
    terms, counts, states = json.loads(line)
    if states is None:
        return Progress(*terms)
    rest, senders = np.frombuffer(arrays, np.int64), {}
    for name, (token, number, answered, seq, hash, length) in states.items():
        place = Place(seq, bytes.fromhex(hash))
        senders[name], rest = (
            SenderState(token, number, answered, place, rest[:length]),
            rest[length:],
        )
    checkpoint = Checkpoint(senders, *counts)._replace(answered_early=rest)
    return Progress(*terms)._replace(checkpoint=checkpoint)
