"""A node's snapshots: for each, a folder with one LMDB store and that file's SHA-256.

LMDB has no checksums, and mapping a damaged store can kill the process. A store that never changes
can be checked whole before it is mapped, and damage to one cannot reach another.
"""

import errno
import hashlib
import re
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol, TypeVar

import lmdb

from twinbook.engine.matcher import Matcher
from twinbook.journal.disk import (
    UNFINISHED,
    DiskError,
    disk_errors,
    make_folder,
    move_aside,
    sync_folder,
    write_durably,
)
from twinbook.snapshot import encoding
from twinbook.snapshot.encoding import (
    EncodedSnapshot,
    Header,
    Item,
    Lookup,
    Snapshot,
    SnapshotDamage,
    SnapshotError,
)

DATA_FILE = "data.mdb"
CHECKSUM_FILE = "SHA256SUMS"
TRANSACTION_BYTES = 2**22  # LMDB holds a transaction's pages in memory until it commits

Result = TypeVar("Result")

_NAME = re.compile(r"\d{20}")
_NOT_THE_FILES_FAULT = (errno.EACCES, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_OPENING = threading.Lock()  # LMDB does not let a process open one store twice


class Snapshots(Protocol):
    """A store of snapshots by sequence number. A bad or missing one raises SnapshotDamage."""

    def seqs(self) -> list[int]:
        """List the snapshots' sequence numbers, oldest first."""

    def header(self, seq: int) -> Header:
        """Read where a snapshot was taken."""

    def check(self, seq: int) -> Header:
        """Check all of a snapshot, in little memory."""

    def load(self, seq: int, book: str) -> tuple[Header, Matcher]:
        """Make a matcher of a snapshot. One that no matcher could have made raises ImageError."""

    def write(self, snapshot: EncodedSnapshot) -> None:
        """Store a snapshot durably, whole or not at all."""

    def export(self, seq: int) -> bytes:
        """Return a snapshot as bytes for another node."""

    def item(self, seq: int, key: bytes) -> bytes:
        """Return one stored value, or nothing. Its reader must check it, as `encoding` does."""

    def install(self, seq: int, exported: bytes) -> None:
        """Store a snapshot that another node exported."""

    def remove(self, seq: int) -> None:
        """Delete a snapshot that is no longer needed."""

    def set_aside(self, seq: int, label: str) -> None:
        """Move a snapshot to where only people look."""


class SnapshotStore:
    """A `Snapshots` store in a folder of the real file system."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._being_read: int | None = None

    def __str__(self) -> str:
        return str(self.path)

    def folder(self, seq: int) -> Path:
        """Return where a snapshot is kept."""
        return self.path / f"{seq:020}"

    def seqs(self) -> list[int]:
        """List the snapshots' sequence numbers, oldest first."""
        entries = self.path.iterdir() if self.path.is_dir() else ()
        return sorted(int(entry.name) for entry in entries if _NAME.fullmatch(entry.name))

    def header(self, seq: int) -> Header:
        """Read where a snapshot was taken."""
        return self._open(seq, encoding.decode_header)

    def read(self, seq: int) -> Snapshot:
        """Read a snapshot."""
        return self._open(seq, encoding.decode)

    def check(self, seq: int) -> Header:
        """Check all of a snapshot, in little memory."""
        return self._open(seq, encoding.check)

    def load(self, seq: int, book: str) -> tuple[Header, Matcher]:
        """Make a matcher of a snapshot, with no second copy of its tables."""
        return self._open(seq, lambda get: encoding.load(get, book))

    def write(self, snapshot: EncodedSnapshot) -> None:
        """Store a snapshot, a few megabytes at a time."""
        try:
            self._publish(snapshot.seq, lambda folder: _fill_store(folder, snapshot.items))
        except lmdb.Error as error:
            raise DiskError(f"cannot write a snapshot in {self.path}: {error}") from error
        finally:
            snapshot.items.close()

    def export(self, seq: int) -> bytes:
        """Return a snapshot's LMDB file."""
        with disk_errors("read", self.folder(seq)):
            self.header(seq)
            return (self.folder(seq) / DATA_FILE).read_bytes()

    def item(self, seq: int, key: bytes) -> bytes:
        """Return one stored value. The file is checked when a reader begins, not for every item."""
        is_checked = seq == self._being_read and key != encoding.HEADER_KEY
        value = self._open(seq, lambda get: get(key), is_checked)
        self._being_read = seq
        return value or b""

    def install(self, seq: int, exported: bytes) -> None:
        """Store another node's LMDB file."""
        self._publish(seq, lambda folder: write_durably(folder / DATA_FILE, exported))

    def remove(self, seq: int) -> None:
        """Delete a snapshot, renaming it first so that no reader or restart finds half of it."""
        with disk_errors("remove", self.folder(seq)):
            scratch = self.folder(seq).rename(self._clear_scratch())
            sync_folder(self.path)
            shutil.rmtree(scratch)

    def set_aside(self, seq: int, label: str) -> None:
        """Move a snapshot under `set-aside`."""
        move_aside(self.folder(seq), label)

    def _clear_scratch(self) -> Path:
        scratch = self.path / UNFINISHED
        shutil.rmtree(scratch, ignore_errors=True)
        return scratch

    def _publish(self, seq: int, fill: Callable[[Path], None]) -> None:
        with disk_errors("write a snapshot in", self.path):
            scratch = self._clear_scratch()
            try:
                make_folder(scratch)
                fill(scratch)
                write_durably(scratch / CHECKSUM_FILE, _checksum_line(scratch))
                scratch.rename(self.folder(seq))
            finally:
                self._clear_scratch()
            sync_folder(self.path)

    def _open(self, seq: int, read: Callable[[Lookup], Result], is_checked: bool = False) -> Result:
        folder = self.folder(seq)
        try:
            if not is_checked and (folder / CHECKSUM_FILE).read_bytes() != _checksum_line(folder):
                raise SnapshotDamage("its checksum is wrong")
            with (
                _OPENING,
                lmdb.open(bytes(folder), readonly=True, lock=False) as store,
                store.begin() as transaction,
            ):
                taken_at = encoding.decode_header(transaction.get).position.seq
                if taken_at != seq:
                    raise SnapshotDamage(f"it was taken at command {taken_at}; was it renamed?")
                return read(transaction.get)
        except lmdb.MemoryError as error:
            raise SnapshotError(f"cannot read {folder}: not enough memory") from error
        except (OSError, lmdb.Error, SnapshotDamage) as error:
            if isinstance(error, OSError) and error.errno in _NOT_THE_FILES_FAULT:
                raise SnapshotError(f"cannot read {folder}: {error.strerror}") from error
            raise SnapshotDamage(f"the snapshot {folder} is damaged: {error}") from error
        except SnapshotError as error:
            raise SnapshotError(f"the snapshot {folder} cannot be used: {error}") from error


def _fill_store(folder: Path, items: Iterable[Item]) -> None:
    """Write a new store and sync it. No reader sees it before then, so no commit has to sync."""
    map_bytes = 2**20
    with lmdb.open(
        bytes(folder), map_size=map_bytes, lock=False, sync=False, lib_version=0
    ) as store:
        for group in _groups(items):
            map_bytes += sum(len(value) + 2**16 for _, value in group)
            store.set_mapsize(map_bytes)
            with store.begin(write=True) as transaction:
                for key, value in group:
                    transaction.put(key, value)
        store.sync(True)


def _groups(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Yield the items of each transaction."""
    group, size = [], 0
    for item in items:
        group.append(item)
        size += len(item[1])
        if size >= TRANSACTION_BYTES:
            yield group
            group, size = [], 0
    yield group


def _checksum_line(folder: Path) -> bytes:
    """Return what `sha256sum` prints for the store."""
    with (folder / DATA_FILE).open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {DATA_FILE}\n".encode()
