"""The layout of a node's data folder."""

from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.journal.disk import Folder
from twinbook.journal.segments import list_segments
from twinbook.snapshot.store import SnapshotStore


class DataFolder:
    """The journal and the snapshots in a node's data folder. The constructor opens no file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.journal = Folder(path / "journal")
        self.snapshots = SnapshotStore(path / "snapshots")

    @classmethod
    def existing(cls, path: Path) -> "DataFolder":
        """Return a folder that a user named, which must hold a journal."""
        folder = cls(path)
        if not list_segments(folder.journal):
            raise InputError(f"{path} is not a node's data folder: it has no journal/*.seg")
        return folder
