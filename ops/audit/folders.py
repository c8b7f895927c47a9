"""The journals and snapshots that a path refers to, with the name of each one's partition.

A path may be a node's data folder or a backup of one; its journal, its snapshots or one snapshot,
under any name; a history under its `set-aside`; or a folder of data folders, such as a venue's own
or a backup of a venue.
"""

import hashlib
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import lmdb

from twinbook.engine.errors import InputError
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import UNFINISHED, Disk, Folder
from twinbook.journal.segments import list_segments
from twinbook.ops.audit.journals import last_seq
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import SnapshotDamage, SnapshotError, decode_header
from twinbook.snapshot.set_aside import with_its_past
from twinbook.snapshot.store import CHECKSUM_FILE, DATA_FILE, SnapshotStore

if TYPE_CHECKING:
    from twinbook.ops.settings.venue import VenueSettings

log = logging.getLogger("twinbook.audit")

SETTINGS = "venue.toml"


class _LoneJournal(Folder):
    """A copy of a journal, to which the folders next to it do not belong."""

    def beside(self, name: str) -> Disk:
        return Folder(self.path / name)


class _LoneSnapshot(SnapshotStore):
    """One snapshot's folder, under any name, as a store of that snapshot alone."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        is_named = len(path.name) == 20 and path.name.isdecimal()
        self._seq = int(path.name) if is_named else _taken_at(path)

    def folder(self, seq: int) -> Path:
        return self.path

    def seqs(self) -> list[int]:
        return [self._seq]


def is_venue(path: Path) -> bool:
    """Tell whether a path is a venue's settings or their folder, and not a data folder."""
    if path.suffix == ".toml" and path.is_file():
        return True
    return (path / SETTINGS).is_file() and not (path / "journal").exists()


def data_folder(path: Path) -> DataFolder:
    """Return the one journal that a path means. Of a partition's nodes, it is the furthest's."""
    return _announced(path, _furthest(_one_partition(path, _journals(path))))


def snapshot_folder(path: Path) -> DataFolder:
    """Return the snapshots that a path means. Of a partition's nodes, the newest snapshot's."""
    copies = _one_partition(path, _find(path))
    return _announced(path, max(copies, key=lambda each: each.snapshots.seqs()[-1:]))


def journal_folders(path: Path) -> list[DataFolder]:
    """Return every journal that a path holds: of a venue, each node's."""
    return [folder for copies in _journals(path).values() for folder in copies]


def partition_folders(paths: Sequence[Path]) -> dict[str, DataFolder]:
    """Return data folders by their partitions' names. A venue's path stands for all of its own.

    A path that is itself one data folder or journal gives the name "".
    """
    if len(paths) == 1:
        return {name: _furthest(each) for name, each in _journals(paths[0]).items()}
    folders: dict[bytes, DataFolder] = {}
    for folder in map(data_folder, paths):
        other = folders.setdefault(_identity(folder), folder)
        if other is not folder:
            raise InputError(f"{other.path} and {folder.path} hold the same partition; name one")
    configured = _names_beside(paths)
    names = [configured.get(venue, each.path.resolve().name) for venue, each in folders.items()]
    if len(set(names)) < len(names):
        names = [str(each.path) for each in folders.values()]
    return dict(zip(names, folders.values(), strict=True))


def newest_folder(pair: "VenueSettings") -> DataFolder | None:
    """Return the data, on this host, of whichever of a partition's nodes has got furthest."""
    folders = (DataFolder(node.data) for node in pair.nodes)
    return max(filter(has_journal, folders), key=_journal_end, default=None)


def has_journal(folder: DataFolder) -> bool:
    """Tell whether a folder has a journal, and not only snapshots."""
    return bool(list_segments(folder.journal))


def require_unused(path: Path) -> None:
    """Refuse a folder to write to unless it is new or empty."""
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{path} exists already; name a new or empty folder")


def _find(path: Path) -> dict[str, list[DataFolder]]:
    """Return each partition's copies, of which there is at least one."""
    if not path.exists():
        raise InputError(f"there is no folder {path}")
    if is_venue(path):
        return _of_venue(path)
    if not path.is_dir():
        raise InputError(f"{path} is a file; name the folder of a journal, a snapshot or a venue")
    if folder := _recognise(path):
        return {"": [folder]}
    if partitions := _inside(path):
        return partitions
    raise InputError(
        f"{path} is not a node's data folder, a venue's, a journal or a snapshot:"
        f" it has no {SETTINGS}, no *.seg and no {DATA_FILE}"
    )


def _journals(path: Path) -> dict[str, list[DataFolder]]:
    partitions = {}
    for name, copies in _find(path).items():
        partitions[name] = list(filter(has_journal, copies))
        if not partitions[name]:
            raise InputError(
                f"{copies[0].path} has snapshots but no journal;"
                " `twinbook snapshot show` reads those"
            )
    return partitions


def _one_partition(path: Path, partitions: dict[str, list[DataFolder]]) -> list[DataFolder]:
    copies, *others = partitions.values()
    if others:
        choices = " or ".join(str(each[0].path) for each in partitions.values())
        raise InputError(f"{path} holds {len(partitions)} partitions; name one, such as {choices}")
    return copies


def _announced(path: Path, folder: DataFolder) -> DataFolder:
    if folder.path != path:
        log.info("reading %s", folder.path)
    return folder


def _recognise(path: Path) -> DataFolder | None:
    """Return a data folder or a part of one. A part that is still in its place has the rest."""
    folder, place = DataFolder(path), path.resolve()
    if _holds_data(folder):
        return with_its_past(path) or folder
    if list_segments(Folder(path)):
        if place.name == "journal":
            folder.journal, folder.snapshots = Folder(place), DataFolder(place.parent).snapshots
        else:
            folder.journal = _LoneJournal(path)
        return folder
    if (path / DATA_FILE).exists() or (path / CHECKSUM_FILE).exists():
        folder.snapshots, place = _LoneSnapshot(path), place.parent
    elif SnapshotStore(path).seqs() or place.name == "snapshots":
        folder.snapshots = SnapshotStore(path)
    else:
        return None
    if place.name == "snapshots":
        folder.journal = DataFolder(place.parent).journal
    return folder


def _holds_data(folder: DataFolder) -> bool:
    return has_journal(folder) or bool(folder.snapshots.seqs())


def _inside(path: Path) -> dict[str, list[DataFolder]]:
    """Return the data folders in a folder. A partition takes the name of the first that has it."""
    copies: dict[bytes, list[DataFolder]] = {}
    for folder in map(DataFolder, sorted(path.iterdir())):
        with suppress(PermissionError):
            if not folder.path.name.endswith(UNFINISHED) and _holds_data(folder):
                copies.setdefault(_identity(folder), []).append(folder)
    return {each[0].path.name: each for each in copies.values()}


def _of_venue(path: Path) -> dict[str, list[DataFolder]]:
    from twinbook.ops.settings.venue import load_venue

    partitions = {}
    for pair in load_venue(path).partitions:
        copies = list(filter(_holds_data, (DataFolder(node.data) for node in pair.nodes)))
        if not copies and path.is_dir():  # a copy of a venue, whose settings name the old places
            inside = _inside(path).values()
            copies = next((each for each in inside if _identity(each[0]) == pair.id.bytes), [])
        if not copies:
            locations = " or ".join(str(node.data) for node in pair.nodes)
            raise InputError(
                f"{pair.title} has no journal in {locations}; start a node, or name the data"
                " folders that are wanted"
            )
        partitions[pair.partition] = copies
    return partitions


def _identity(folder: DataFolder) -> bytes:
    if has_journal(folder):
        return Cursor(folder.journal).segment.venue
    return folder.snapshots.header(folder.snapshots.seqs()[-1]).venue


def _furthest(copies: list[DataFolder]) -> DataFolder:
    """A single copy is not read here, so that what comes before any damage can still be used."""
    return copies[0] if len(copies) == 1 else max(copies, key=_journal_end)


def _journal_end(folder: DataFolder) -> tuple[int, int]:
    end = Cursor(folder.journal, last_seq(folder.journal)).position
    return end.epoch, end.seq


def _taken_at(path: Path) -> int:
    """Read a snapshot's command from its header. LMDB may only map a store that is undamaged."""
    for name in (DATA_FILE, CHECKSUM_FILE):
        if not (path / name).is_file():
            raise InputError(f"{path} is not a whole snapshot: it has no {name}")
    with (path / DATA_FILE).open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    if not (path / CHECKSUM_FILE).read_bytes().startswith(checksum.encode()):
        raise SnapshotDamage(f"the snapshot {path} is damaged: its checksum is wrong")
    try:
        with lmdb.open(bytes(path), readonly=True, lock=False) as store, store.begin() as reader:
            return decode_header(reader.get).position.seq
    except (lmdb.Error, SnapshotError) as error:
        raise InputError(f"{path} is not a snapshot that twinbook can read: {error}") from None


def _names_beside(paths: Sequence[Path]) -> dict[bytes, str]:
    """Return the partitions' names by identity, from any `venue.toml` next to the folders."""
    from twinbook.ops.settings.venue import load_venue

    names: dict[bytes, str] = {}
    for parent in {path.resolve().parent for path in paths}:
        with suppress(InputError):
            names |= {each.id.bytes: each.partition for each in load_venue(parent).partitions}
    return names
