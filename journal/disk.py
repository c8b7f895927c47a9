"""The files under a journal, behind an interface that a simulated disk can also offer."""

import errno
import fcntl
import mmap
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Protocol

from twinbook.engine.errors import TwinbookError

Bytes = bytes | bytearray | memoryview

SET_ASIDE = "set-aside"
UNFINISHED = ".unfinished"

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY)
_ZEROS_BYTES = 2**20


class DiskError(TwinbookError):
    """A write or a sync failed. It is never retried: what the disk now holds is unknown."""


class SyncError(DiskError):
    """A sync failed, so writes that had succeeded may be lost."""


class File(Protocol):
    """A file of fixed size."""

    @property
    def view(self) -> memoryview:
        """Its bytes, which show each write at once."""

    def write(self, offset: int, data: Bytes) -> None:
        """Write all of `data`; it is not yet durable."""

    def sync(self) -> None:
        """Make earlier writes durable. Any thread may call this."""


class Disk(Protocol):
    """One folder of files."""

    def names(self) -> list[str]:
        """List the files, sorted."""

    def open(self, name: str, writable: bool = False) -> File | None:
        """Open a file if there is one. Opening it to write first makes it durable, name and all."""

    def create(self, name: str, size: int, start: Bytes) -> None:
        """Make or replace a file, whole or not at all, with zeros after `start`."""

    def remove(self, name: str) -> None:
        """Delete a file durably, if there is one. Whoever has it open can read on."""

    def beside(self, name: str) -> "Disk":
        """Return another folder of the same data folder."""

    def set_aside(self, name: str, label: str) -> None:
        """Move a file to where only people look."""

    def save_aside(self, name: str, label: str, data: Bytes) -> None:
        """Write a file where only people look."""


@contextmanager
def disk_errors(doing: str, path: Path, kind: type[DiskError] = DiskError) -> Iterator[None]:
    """Turn an OSError into a DiskError that says what failed and why."""
    try:
        yield
    except OSError as error:
        raise kind(f"cannot {doing} {path}: {error.strerror or error}") from error


def sync_file(descriptor: int, data_only: bool = False) -> None:
    """Make a file durable. On macOS `fsync` alone leaves it in the drive's cache."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    (os.fdatasync if data_only and hasattr(os, "fdatasync") else os.fsync)(descriptor)


def sync_folder(path: Path) -> None:
    """Make the names in a folder durable."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_file(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    """Make a folder and its parents, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


def write_durably(path: Path, data: Bytes, size: int = 0) -> None:
    """Make or replace a file, whole or not at all, with space reserved up to `size`."""
    unfinished = path.with_name(path.name + UNFINISHED)
    with disk_errors("write", path):
        make_folder(path.parent)
        try:
            # Where the file system cannot reserve space, glibc does, and reads the file for that.
            with unfinished.open("w+b") as file:
                file.write(data)
                file.flush()
                if size > len(data):
                    _reserve(file, size)
                sync_file(file.fileno())
        except OSError:
            unfinished.unlink(missing_ok=True)
            raise
        unfinished.replace(path)
        sync_folder(path.parent)


def aside_path(path: Path, label: str) -> Path:
    """Return a free path under the data folder's `set-aside`, for something in a subfolder."""
    folder = path.parent.parent / SET_ASIDE / label / path.parent.name
    target, copies = folder / path.name, 1
    while target.exists():
        copies += 1
        target = folder / f"{path.name}.{copies}"
    return target


def move_aside(path: Path, label: str) -> None:
    """Move a file or a folder under the data folder's `set-aside`."""
    with disk_errors("set aside", path):
        target = aside_path(path, label)
        make_folder(target.parent)
        path.rename(target)
        sync_folder(target.parent)
        sync_folder(path.parent)


class Folder:
    """A `Disk` in a folder of the real file system."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __str__(self) -> str:
        return str(self.path)

    def names(self) -> list[str]:
        """List the files, sorted."""
        return sorted(entry.name for entry in self.path.iterdir()) if self.path.is_dir() else []

    def open(self, name: str, writable: bool = False) -> File | None:
        """Map a file if there is one."""
        with disk_errors("open", self.path / name):
            try:
                return MappedFile(self.path / name, writable)
            except FileNotFoundError:
                return None

    def create(self, name: str, size: int, start: Bytes) -> None:
        """Make a file with all its space reserved, so that a full disk shows here and not later."""
        write_durably(self.path / name, start, size)

    def remove(self, name: str) -> None:
        """Delete a file, if there is one."""
        with disk_errors("remove", self.path / name):
            (self.path / name).unlink(missing_ok=True)
            sync_folder(self.path)

    def beside(self, name: str) -> Disk:
        """Return a folder with the same parent."""
        return Folder(self.path.parent / name)

    def set_aside(self, name: str, label: str) -> None:
        """Move a file under `set-aside`."""
        move_aside(self.path / name, label)

    def save_aside(self, name: str, label: str, data: Bytes) -> None:
        """Write a file under `set-aside`."""
        write_durably(aside_path(self.path / name, label), data)


class MappedFile:
    """A `File` that is read through a memory mapping and written with `pwrite`.

    `pwrite` is faster than writing to the mapping, and can report errors. The file closes when
    nothing refers to it or to its bytes.
    """

    def __init__(self, path: Path, writable: bool) -> None:
        self._path = path
        self._syncing = threading.Lock()
        self._sync_error = ""
        self._descriptor = os.open(path, os.O_RDWR if writable else os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        if writable:
            self.sync()
            sync_folder(path.parent)  # its maker may have died between naming it and this
            # After a failed sync, Linux keeps pages in its cache that never reached the disk.
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        size = os.fstat(self._descriptor).st_size
        mapping = mmap.mmap(self._descriptor, size, access=mmap.ACCESS_READ) if size else b""
        if writable and isinstance(mapping, mmap.mmap):
            mapping.madvise(mmap.MADV_RANDOM)  # reading ahead would stall to fetch mere zeros
        self.view = memoryview(mapping)

    def write(self, offset: int, data: Bytes) -> None:
        """Write all of `data`."""
        try:
            if (written := os.pwrite(self._descriptor, data, offset)) != len(data):
                raise OSError(f"only {written} of {len(data)} bytes were written")
        except OSError:
            with disk_errors("write", self._path):  # entering it costs as much as a small write
                raise

    def sync(self) -> None:
        """Make earlier writes durable.

        Linux reports lost writes to one sync only, and lets the next succeed. So syncs take turns,
        and once one has failed, all do.
        """
        with self._syncing:
            if self._sync_error:
                raise SyncError(self._sync_error)
            try:
                with disk_errors("sync", self._path, SyncError):
                    sync_file(self._descriptor, data_only=True)
            except SyncError as error:
                self._sync_error = str(error)
                raise


def _reserve(file: BinaryIO, size: int) -> None:
    """Extend a file with zeros that take up space, which those of `ftruncate` do not."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), 0, size)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    while (left := size - file.tell()) > 0:
        file.write(bytes(min(left, _ZEROS_BYTES)))
    file.flush()
