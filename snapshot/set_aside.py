"""A history that a node has given up, as a journal of its own that the audit tools can read.

It is the node's journal up to the point where the two histories part, and then the frames that were
set aside.
"""

from pathlib import Path

from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import SET_ASIDE, Bytes, DiskError, File, Folder
from twinbook.journal.segments import archive_name, list_segments, segment_name
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.store import SnapshotStore


def with_its_past(path: Path) -> DataFolder | None:
    """Return the history that ends in `set-aside/LABEL`, if its data folder still has the rest."""
    place = path.resolve()
    tail, owner = DataFolder(place), DataFolder(place.parent.parent)
    has_both = place.parent.name == SET_ASIDE and list_segments(owner.journal)
    if not (has_both and list_segments(tail.journal)):
        return None
    parting = Cursor(tail.journal).position
    cursor = Cursor(owner.journal, parting.seq)
    if cursor.position != parting:
        return None
    whole = DataFolder(path)
    whole.journal = _JoinedJournal(tail.journal.path, owner.journal, cursor)
    whole.snapshots = _EarlierSnapshots(owner.snapshots.path, parting.seq)
    return whole


class _CutSegment:
    """The start of a segment, as a file that cannot be written."""

    def __init__(self, data: Bytes) -> None:
        self.view = memoryview(data)

    def write(self, offset: int, data: Bytes) -> None:
        raise DiskError("a history that was set aside cannot be changed")

    def sync(self) -> None:
        """Do nothing, as nothing is written."""


class _JoinedJournal(Folder):
    """The segments that were set aside, after those of another journal up to a cursor."""

    def __init__(self, path: Path, earlier: Folder, end: Cursor) -> None:
        super().__init__(path)
        self._earlier = earlier
        self._end = end
        self._last_start = end.segment.start.seq

    def names(self) -> list[str]:
        starts = [each for each in list_segments(self._earlier) if each < self._end.seq]
        return [*map(segment_name, starts), *super().names()]

    def open(self, name: str, writable: bool = False) -> File | None:
        end, cut_name = self._end, segment_name(self._last_start)
        if name >= segment_name(end.seq):
            return super().open(name)
        if name in (cut_name, archive_name(self._last_start)):
            return _CutSegment(end.segment.view[: end.offset]) if name == cut_name else None
        return self._earlier.open(name)


class _EarlierSnapshots(SnapshotStore):
    """The snapshots of a store up to a command."""

    def __init__(self, path: Path, last: int) -> None:
        super().__init__(path)
        self._last = last

    def seqs(self) -> list[int]:
        return [seq for seq in super().seqs() if seq <= self._last]
