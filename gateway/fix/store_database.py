"""The FIX store's SQLite connection, with a redo file that makes small commits cheap.

An order that comes by itself needs two commits, each of a few statements. SQLite would write a page
for every table that they touch. So such a commit only appends its statements to the redo file and
syncs that. They run in SQLite later, in a transaction that the next full commit ends.

SQLite holds a random seed, which every full commit changes if the file has records. A record counts
only if its checksum has that seed. So after a crash, the records that count are exactly the commits
that SQLite lacks, and they run again.
"""

import os
import secrets
import sqlite3
import struct
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from xxhash import xxh3_64_intdigest

from twinbook.journal.disk import DiskError, disk_errors, sync_file, write_durably

REDO_BYTES = 2**20
MAX_RECORD_BYTES = 2**14

Statement = tuple[str, Sequence[Any]]

_HEAD = struct.Struct("<IQ")  # a record's length and checksum
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[tuple[str, list[Any]]]).decode


class Database:
    """A connection on which reads see earlier writes, and nothing lasts until a commit."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        """Recover from any crash. The connection has the store at `path` locked."""
        self._connection = connection
        self._path = path.with_name(f"{path.name}-redo")
        self._deferred: dict[Hashable, Statement] = {}  # not yet run
        self._record: list[Statement] = []  # not yet committed
        self._needs_full_commit = False
        self._position = self._seed = 0
        self._recover()
        write_durably(self._path, bytes(REDO_BYTES))  # then no sync has to note a new block
        with disk_errors("open", self._path):
            self._file: int | None = os.open(self._path, os.O_WRONLY)

    @property
    def has_changes(self) -> bool:
        """Whether a commit has anything to do."""
        return bool(self._record) or self._needs_full_commit

    def execute(self, statement: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        """Run a statement now. Unless it is a SELECT, the next commit is a full one."""
        self._run_deferred()
        self._needs_full_commit |= not statement.startswith("SELECT")
        return self._connection.execute(statement, values)

    def execute_many(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        """Run a statement that writes, once for each row."""
        self._run_deferred()
        self._needs_full_commit = True
        self._connection.executemany(statement, rows)

    def defer(self, statement: str, values: Sequence[Any], row: int | None = None) -> None:
        """Write with a statement that cannot fail. For the same `row`, only the last need run."""
        entry = (statement, values)
        self._record.append(entry)
        self._deferred[len(self._deferred) if row is None else (statement, row)] = entry

    def prepare_commit(self, is_full: bool = False) -> Callable[[], None]:
        """Return what completes a commit. It only waits for the disk, so a thread may call it."""
        statements, self._record = self._record, []
        if not (is_full or self._needs_full_commit):
            body, start = _encode(statements), self._position
            end = start + _HEAD.size + len(body)
            if len(body) <= MAX_RECORD_BYTES and end <= REDO_BYTES:
                self._position = end
                head = _HEAD.pack(len(body), xxh3_64_intdigest(body, self._seed))
                return partial(self._append, head + body, start)
        self._run_deferred()
        if self._position:
            self._change_seed()
        self._needs_full_commit = False
        return self._connection.commit

    def close(self) -> None:
        """Drop what has not been committed. If all goes well, no redo file remains."""
        if self._file is not None:
            os.close(self._file)
            self._file = None
            with suppress(sqlite3.Error, DiskError, OSError):  # then the next start recovers
                self._connection.rollback()
                self._recover()
                self._path.unlink()
        self._connection.close()

    def _append(self, record: bytes, position: int) -> None:
        assert self._file is not None
        try:
            if os.pwrite(self._file, record, position) < len(record):
                raise DiskError(f"cannot write all of a record to {self._path}")
            sync_file(self._file, data_only=True)
        except OSError as error:
            raise DiskError(f"cannot write {self._path}: {error.strerror}") from None

    def _run_deferred(self) -> None:
        if self._deferred:
            deferred, self._deferred = self._deferred, {}
            for statement in deferred.values():
                self._connection.execute(*statement)

    def _recover(self) -> None:
        (self._seed,) = self._connection.execute("SELECT seed FROM redo").fetchone()
        with disk_errors("read", self._path):
            content = self._path.read_bytes() if self._path.exists() else b""
        for statement in _statements_in(content, self._seed):
            self._connection.execute(*statement)
        self._change_seed()
        self._connection.commit()

    def _change_seed(self) -> None:
        self._seed, self._position = secrets.randbits(63), 0
        self._connection.execute("UPDATE redo SET seed = ?", (self._seed,))


def _statements_in(content: bytes, seed: int) -> Iterator[Statement]:
    """Yield those of a redo file, up to the first record that is torn or out of date."""
    start = _HEAD.size
    while start <= len(content):
        length, checksum = _HEAD.unpack_from(content, start - _HEAD.size)
        body = content[start : start + length]
        if not length or xxh3_64_intdigest(body, seed) != checksum:
            return
        yield from _decode(body)
        start += length + _HEAD.size
