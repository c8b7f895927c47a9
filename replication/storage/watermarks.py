"""A node's watermarks: the furthest that it has ever seen the venue get.

A witness or a peer that has been put back from an older copy falls below them, and so is noticed.
`watermarks.json` is synced whenever it changes. The two numbers that rise with trading go to
`watermarks.bin` unsynced: a power loss may lower them, which makes them say less but nothing false.
"""

import json
import logging
import struct
from dataclasses import replace

from xxhash import xxh3_64_digest

from twinbook.journal.disk import Disk, File
from twinbook.replication.witness.record import WitnessError, WitnessRecord

log = logging.getLogger("twinbook.replication")

FILE_NAME, RISING_FILE_NAME = "watermarks.json", "watermarks.bin"
FORMAT_VERSION = 1

_RISING = struct.Struct("<qqq")  # the last command released; the record's epoch and revision
_RISING_BYTES = _RISING.size + 8  # with a checksum


class Watermarks:
    """What one node knows to have been released, recorded at the witness, and forced."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._rising: File | None = None
        self.released = 0  # clients may have the events of this node's history through here
        self.record: WitnessRecord | None = None  # the newest that it has seen
        self.forced_epoch = 0  # the last that an operator began by force
        self.forked_epoch = 0  # the last in which the two nodes' histories were found to differ

    @property
    def is_forked(self) -> bool:
        """Whether the nodes' histories differ, and no operator has chosen one since."""
        return self.forked_epoch >= max(1, self.forced_epoch)

    def open(self, is_kept: bool) -> None:
        """Read the files if `is_kept`, and otherwise begin them afresh."""
        if is_kept:
            self._read()
        self._begin_rising_file()
        self._save()

    def raise_released(self, seq: int) -> None:
        """Note a release, before any client hears of it."""
        if seq > self.released:
            self.released = seq
            self._write_rising()

    def lower_released(self, seq: int) -> None:
        """Forget what was released after a command, as that history has been given up."""
        if seq < self.released:
            self.released = seq
            self._begin_rising_file()
            self._save()

    def sync(self) -> None:
        """Make all of them durable."""
        self._save()

    def note_record(self, record: WitnessRecord | None) -> None:
        """Remember a record of the witness, if it is newer than any before."""
        known = self.record
        if record is None or not record.is_newer_than(known):
            return
        self.record = record
        if known and replace(record, revision=known.revision, seq=known.seq) == known:
            self._write_rising()  # the primary's note of its progress is not worth a sync
        else:
            self._save()

    def note_forced(self, epoch: int) -> None:
        """Remember that an operator gave up every other history from before an epoch."""
        if epoch > self.forced_epoch:
            self.forced_epoch = epoch
            self._save()

    def note_fork(self, epoch: int) -> None:
        """Remember that only an operator, by forcing a later epoch, can choose a history."""
        if epoch > self.forked_epoch:
            self.forked_epoch = epoch
            self._save()

    def _read(self) -> None:
        if stored := self._disk.open(FILE_NAME):
            try:
                fields = json.loads(bytes(stored.view))
                numbers = [int(fields[name]) for name in ("released", "forced", "forked")]
                record = fields["record"] and WitnessRecord.from_bytes(fields["record"].encode())
            except (ValueError, KeyError, TypeError, AttributeError, WitnessError):
                log.warning("%s/%s is unreadable, and is begun afresh", self._disk, FILE_NAME)
            else:
                self.released, self.forced_epoch, self.forked_epoch = numbers
                self.record = record or None
        data = bytes(rising.view) if (rising := self._disk.open(RISING_FILE_NAME)) else b""
        if len(data) == _RISING_BYTES and data == _with_checksum(data[: _RISING.size]):
            released, epoch, revision = _RISING.unpack_from(data)
            self.released = max(self.released, released)
            if self.record and self.record.epoch == epoch and self.record.revision < revision:
                self.record = replace(self.record, revision=revision)

    def _save(self) -> None:
        fields = {
            "format_version": FORMAT_VERSION,
            "released": self.released,
            "forced": self.forced_epoch,
            "forked": self.forked_epoch,
            "record": self.record and self.record.to_bytes().decode(),
        }
        data = json.dumps(fields, indent=2).encode() + b"\n"
        self._disk.create(FILE_NAME, len(data), data)

    def _begin_rising_file(self) -> None:
        self._disk.create(RISING_FILE_NAME, _RISING_BYTES, self._pack_rising())
        self._rising = self._disk.open(RISING_FILE_NAME, writable=True)

    def _write_rising(self) -> None:
        if self._rising:
            self._rising.write(0, self._pack_rising())

    def _pack_rising(self) -> bytes:
        epoch, revision = (self.record.epoch, self.record.revision) if self.record else (0, 0)
        return _with_checksum(_RISING.pack(self.released, epoch, revision))


def _with_checksum(data: bytes) -> bytes:
    return data + xxh3_64_digest(data)
