"""The witness for one host: a folder with a file for each revision of the record.

A swap makes the next revision's name with `link`, which only one caller can do. There is no lock,
so a node that freezes in the middle of a swap cannot block the other.
"""

import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path

from twinbook.journal.disk import make_folder, sync_file, sync_folder
from twinbook.replication.witness.record import WitnessError, WitnessRecord

KEPT_FILES = 8

_NAME = re.compile(r"([0-9]{12})\.json")


class FileWitness:
    """A witness in a folder, which keeps the last few revisions.

    A late swap may make an old name again, to no effect.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def read(self) -> WitnessRecord | None:
        """Return the record, if one has been written."""
        return self._newest()[1]

    def swap(self, expected: WitnessRecord | None, new: WitnessRecord) -> WitnessRecord | None:
        """Write `new` if the record is `expected`, and return the record that then stands."""
        number, current = self._newest()
        if current != expected:
            return current
        try:
            with suppress(FileExistsError):
                self._add(number + 1, new)
            for old in self._numbers()[:-KEPT_FILES]:
                self._file(old).unlink(missing_ok=True)
        except OSError as error:
            raise self._unwritable(error) from error
        return self.read()

    def try_write(self) -> None:
        """Write and sync a file with no name, in the folder or where that would be made."""
        folder = next(each for each in (self._path, *self._path.parents) if os.path.lexists(each))
        try:
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                file.write(b"trial")
                sync_file(file.fileno())
        except OSError as error:
            raise self._unwritable(error) from error

    def _unwritable(self, error: OSError) -> WitnessError:
        return WitnessError(
            f"cannot write the witness {self}: {error.strerror};"
            " it needs a folder that this user can write in, on a disk with free space"
        )

    def _newest(self) -> tuple[int, WitnessRecord | None]:
        try:
            if not (numbers := self._numbers()):
                return 0, None
            record = WitnessRecord.from_bytes(self._file(numbers[-1]).read_bytes())
            # A name shows before it is durable, and no one may act on a record that can be lost.
            sync_folder(self._path)
            return numbers[-1], record
        except OSError as error:
            raise WitnessError(f"cannot read the witness {self}: {error.strerror}") from error

    def _numbers(self) -> list[int]:
        with suppress(FileNotFoundError):
            names = [entry.name for entry in self._path.iterdir()]
            return sorted(int(found[1]) for name in names if (found := _NAME.fullmatch(name)))
        return []

    def _file(self, number: int) -> Path:
        return self._path / f"{number:012}.json"

    def _add(self, number: int, record: WitnessRecord) -> None:
        make_folder(self._path)
        with tempfile.NamedTemporaryFile(dir=self._path, suffix=".unfinished") as file:
            file.write(record.to_bytes())
            file.flush()
            os.fchmod(file.fileno(), 0o644)
            sync_file(file.fileno())
            os.link(file.name, self._file(number))
        sync_folder(self._path)
