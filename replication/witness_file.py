"""The witness for one host: a folder with a file for each revision of the record.

A swap makes the next revision's name with `link`, which only one caller can do. There is no lock,
so a node that freezes in the middle of a swap cannot block the other.
"""

import os
import tempfile
from pathlib import Path

from twinbook.journal.disk import make_folder, sync_folder
from twinbook.replication.witness import Record, WitnessError


class FileWitness:
    """Old revisions stay: a name that could be made again would let a late swap succeed."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def read(self) -> Record | None:
        """Return the record, if one has been written."""
        try:
            names = [entry.name for entry in self._path.iterdir() if entry.suffix == ".json"]
            return Record.from_bytes((self._path / max(names)).read_bytes()) if names else None
        except FileNotFoundError:
            return None
        except OSError as error:
            raise WitnessError(f"cannot read the witness {self}: {error.strerror}") from error

    def swap(self, expected: Record | None, new: Record) -> Record | None:
        """Write `new` if the record is `expected`, and return the record that then stands."""
        if (current := self.read()) != expected:
            return current
        try:
            self._add(expected.revision + 1 if expected else 1, new)
        except FileExistsError:
            return self.read()
        except OSError as error:
            raise WitnessError(f"cannot write the witness {self}: {error.strerror}") from error
        return new

    def _add(self, revision: int, record: Record) -> None:
        make_folder(self._path)
        with tempfile.NamedTemporaryFile(dir=self._path, suffix=".unfinished") as file:
            file.write(record.to_bytes())
            file.flush()
            os.fchmod(file.fileno(), 0o644)
            os.fsync(file.fileno())
            os.link(file.name, self._path / f"{revision:012}.json")
        sync_folder(self._path)
