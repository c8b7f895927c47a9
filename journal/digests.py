"""Event digests: four bytes for each command, made from its live events, for a replay to check.

Recovery never needs them, so they are not synced, and any of them may be missing. Each entry
checks itself, so that damage to it counts as a gap and is not blamed on the matcher.
"""

import logging
import re
import struct
from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_digest

from twinbook.engine import records
from twinbook.engine.compiler.intrinsics import fold_multiply
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.structs import Rows
from twinbook.journal.disk import Bytes, Disk, DiskError, File
from twinbook.journal.segments import JournalError, written_end

log = logging.getLogger("twinbook.journal")

FOLDER = "digests"
FORMAT_VERSION = 1
MAGIC = b"TWBDGST\n"
HEADER = struct.Struct("<8s8sq16sq")  # checksum, magic, format version, venue, first command
CHECKSUM_BYTES = 8
ENTRY = np.dtype("<u4")

_NAME = re.compile(r"(\d{20})\.digests")
_EVENT_WORDS = records.Event.dtype.itemsize // 8
_TAIL_ENTRIES = 1024
_RECORDED = 1 << 23
_LEFT, _RIGHT, _CHAIN = 0x2D358DCCAA6C78A5, 0x4B33A62ED433D4A3, 0x1E3779B97F4A7C15


class DigestFile(NamedTuple):
    """One file of digests: an entry for each command in a range, zero where none was recorded."""

    first: int
    file: File

    @property
    def entries(self) -> Rows:
        count = (len(self.file.view) - HEADER.size) // ENTRY.itemsize
        return np.frombuffer(self.file.view, ENTRY, count, HEADER.size)

    def offset_of(self, seq: int) -> int:
        return HEADER.size + (seq - self.first) * ENTRY.itemsize


class Digester:
    """The maker of entries from a stream of events, which may be cut inside a command."""

    def __init__(self, after: int) -> None:
        self._first = self._chain = after + 1  # of the command that is not yet complete

    def digest(self, events: Bytes | Rows, completed: int) -> tuple[int, Rows]:
        """Take the next events. Return the first command that they complete, and the entries."""
        first, count = self._first, completed + 1 - self._first
        chains, entries = np.empty(count + 1, np.int64), np.empty(count, ENTRY)
        words = np.frombuffer(events, np.int64)
        words.flags.writeable = False  # one compiled form serves every kind of buffer
        self._first, self._chain = (
            completed + 1,
            _digest(words, first, self._chain, chains, entries),
        )
        return first, entries


class DigestWriter:
    """The writer of a node's digests. If a write fails, trading goes on without digests."""

    def __init__(self, journal: Disk, venue: bytes, tip: int, file_bytes: int) -> None:
        """Forget those beyond the journal's end, whose numbers will go to other commands."""
        self._disk = disk = journal.beside(FOLDER)
        self._venue = venue
        self._file_bytes = file_bytes
        self._current: DigestFile | None = None
        self._failed = False
        self._digester = Digester(tip)
        self._digester.digest(b"", tip)  # compile now, and not at the first order
        firsts = list_pages(disk)
        for first in firsts:
            if first > tip:
                disk.remove(page_name(first))
        if kept := [first for first in firsts if first <= tip]:
            self._current = _open_file(disk, venue, kept[-1], writable=True)
        if digest_file := self._current:
            start = digest_file.offset_of(tip + 1)
            if stale := written_end(digest_file.file.view, start) - start:
                digest_file.file.write(start, bytes(stale))
                digest_file.file.sync()

    def record(self, events: Bytes | Rows, completed: int) -> None:
        """Take the next events, with which the commands through `completed` have had all theirs."""
        first, entries = self._digester.digest(events, completed)
        if self._failed or not len(entries):
            return
        try:
            current = self._current
            if current is None or current.offset_of(completed + 1) > len(current.file.view):
                current = self._current = self._begin_file(first, len(entries))
            current.file.write(current.offset_of(first), entries.data.cast("B"))
        except DiskError as error:
            log.warning("no more digests are kept for `replay --verify` until a restart: %s", error)
            self._failed = True

    def _begin_file(self, first: int, count: int) -> DigestFile:
        size = max(self._file_bytes, HEADER.size + count * ENTRY.itemsize)
        self._disk.create(page_name(first), size, _header(self._venue, first))
        if digest_file := _open_file(self._disk, self._venue, first, writable=True):
            return digest_file
        raise DiskError(f"{self._disk}/{page_name(first)} has vanished")


class DigestReader:
    """The reader that checks a replay's events against the digests, also while a node adds more."""

    def __init__(self, journal: Disk, venue: bytes) -> None:
        self._disk = journal.beside(FOLDER)
        self._venue = venue
        self._current: DigestFile | None = None
        self.compared = 0

    def first_difference(self, events: Rows, first: int, count: int) -> int | None:
        """Return the first of `count` commands from `first` whose recorded digest differs."""
        ours = digests_of(events, first, count)
        if (digest_file := self._current) and digest_file.first <= first:
            stored = digest_file.file.view[
                digest_file.offset_of(first) : digest_file.offset_of(first + count)
            ]
            if bytes(stored) == ours.tobytes():
                self.compared += count
                return None
        recorded = self._recorded(first, count)
        usable = _is_valid(recorded)
        differing = np.flatnonzero(usable & (ours != recorded))
        self.compared += int(np.count_nonzero(usable))
        return first + int(differing[0]) if len(differing) else None

    def _recorded(self, first: int, count: int) -> Rows:
        recorded = np.zeros(count, ENTRY)
        firsts = list_pages(self._disk)
        earliest = max(0, bisect_right(firsts, first) - 1)
        for start in firsts[earliest : bisect_right(firsts, first + count - 1)]:
            if digest_file := _open_file(self._disk, self._venue, start):
                part = digest_file.entries[max(0, first - start) : first + count - start]
                recorded[max(0, start - first) :][: len(part)] = part
                self._current = digest_file
        return recorded


def digests_of(events: Rows, first: int, count: int) -> Rows:
    """Return an entry for each of `count` commands from `first`, which caused these events."""
    return Digester(first - 1).digest(events, first + count - 1)[1]


def page_name(first: int) -> str:
    """Return the name of the file that starts at a command."""
    return f"{first:020}.digests"


def list_pages(disk: Disk) -> list[int]:
    """Return the first command of each file, in order."""
    return [int(found[1]) for name in disk.names() if (found := _NAME.fullmatch(name))]


def last_recorded(journal: Disk) -> int:
    """Return the last command of the newest unbroken pair of digests, or 0.

    A lone entry may be mere damage among the zeros.
    """
    disk = journal.beside(FOLDER)
    for first in list_pages(disk)[-1:]:
        if (file := disk.open(page_name(first))) and len(file.view) > HEADER.size:
            written = -(-(written_end(file.view, HEADER.size) - HEADER.size) // ENTRY.itemsize)
            start = max(0, written - _TAIL_ENTRIES)
            valid = _is_valid(DigestFile(first, file).entries[start:written].copy())
            pairs = np.flatnonzero(valid[1:] & valid[:-1])
            return first + start + int(pairs[-1]) + 1 if len(pairs) else 0
    return 0


def delete_through(journal: Disk, seq: int) -> None:
    """Delete the files that hold nothing after a command."""
    disk = journal.beside(FOLDER)
    firsts = list_pages(disk)
    for first in firsts[: max(0, bisect_right(firsts, seq + 1) - 1)]:
        disk.remove(page_name(first))


def _header(venue: bytes, first: int) -> bytes:
    checked = HEADER.pack(b"", MAGIC, FORMAT_VERSION, venue, first)[CHECKSUM_BYTES:]
    return xxh3_64_digest(checked) + checked


def _open_file(disk: Disk, venue: bytes, first: int, writable: bool = False) -> DigestFile | None:
    """A file whose header is damaged counts as missing."""
    file = disk.open(page_name(first), writable)
    if file is None or len(file.view) < HEADER.size:
        return None
    header = bytes(file.view[: HEADER.size])
    checksum, _, version, *_ = HEADER.unpack(header)
    if version > FORMAT_VERSION and checksum == xxh3_64_digest(header[CHECKSUM_BYTES:]):
        raise JournalError(
            f"{disk}/{page_name(first)} is from a newer twinbook; upgrade this one, or delete that"
        )
    return DigestFile(first, file) if header == _header(venue, first) else None


def _is_valid(entries: Rows) -> Rows:
    parity = (entries ^ entries >> 8 ^ entries >> 16 ^ entries >> 24) & 0xFF
    valid: Rows = (parity == 0) & (entries & _RECORDED != 0)
    return valid


@entry
def _digest(words: Rows, first: int, begun: int, chains: Rows, entries: Rows) -> int:
    """Fill in the entries, and return the chain of the command after them.

    No branch depends on how many events a command has, which the processor cannot predict.
    """
    for index in range(len(chains)):
        chains[index] = first + index
    chains[0] = begun
    for start in range(0, len(words), _EVENT_WORDS):
        command = np.uint64(words[np.uint64(start)] - first)  # an event begins with its `seq`
        if command < np.uint64(len(chains)):
            chains[command] = fold_multiply(chains[command] ^ _hash_event(words, start), _CHAIN)
    for index in range(len(entries)):
        value = chains[index] & _RECORDED - 1 | _RECORDED
        entries[index] = value | ((value ^ value >> 8 ^ value >> 16) & 0xFF) << 24
    return int(chains[-1])


@inline
def _hash_event(words: Rows, start: int) -> int:
    """The multiplications do not wait for each other, and each pair of words has its own keys."""
    total = 0
    for pair in range(_EVENT_WORDS // 2):
        at = np.uint64(start + 2 * pair)  # unsigned, to spare the test for a negative index
        left, right = words[at], words[at + np.uint64(1)]
        total += fold_multiply(left ^ _LEFT * (pair + 1), right ^ _RIGHT * (pair + 1))
    return total
