"""The data folders that command-line paths refer to, with the name of each one's partition."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from twinbook.engine.errors import InputError
from twinbook.journal.cursor import Cursor
from twinbook.journal.segments import list_segments
from twinbook.ops.audit.journals import last_seq
from twinbook.snapshot.data_folder import DataFolder

if TYPE_CHECKING:
    from twinbook.ops.settings.venue import VenueSettings

SETTINGS = "venue.toml"


def is_venue(path: Path) -> bool:
    """Tell whether a path is a venue's settings or their folder, and not a data folder."""
    if path.suffix == ".toml" and path.is_file():
        return True
    return (path / SETTINGS).is_file() and not (path / "journal").exists()


def data_folder(path: Path) -> DataFolder:
    """Return the data folder that a user named, or say what to name instead."""
    if not path.exists():
        raise InputError(f"there is no folder {path}")
    if is_venue(path):
        from twinbook.ops.settings.venue import load_venue

        locations = " or ".join(str(node.data) for node in load_venue(path).nodes)
        raise InputError(f"{path} is a venue, not a node's data folder; try {locations}")
    return DataFolder.existing(path)


def require_unused(path: Path) -> None:
    """Refuse a folder to write to unless it is new or empty."""
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{path} exists already; name a new or empty folder")


def newest_folder(pair: "VenueSettings") -> DataFolder | None:
    """Return the data, on this host, of whichever of a partition's nodes has got furthest."""

    def end_position(folder: DataFolder) -> tuple[int, int]:
        end = Cursor(folder.journal, last_seq(folder.journal)).position
        return end.epoch, end.seq

    folders = (DataFolder(node.data) for node in pair.nodes)
    return max(
        (each for each in folders if list_segments(each.journal)), key=end_position, default=None
    )


def partition_folders(paths: Sequence[Path]) -> dict[str, DataFolder]:
    """Return data folders by their partitions' names. A venue's path stands for all of its own."""
    if len(paths) == 1:
        return _of_venue(paths[0]) if is_venue(paths[0]) else {"": data_folder(paths[0])}
    folders: dict[bytes, DataFolder] = {}
    for folder in map(data_folder, paths):
        other = folders.setdefault(Cursor(folder.journal).segment.venue, folder)
        if other is not folder:
            raise InputError(f"{other.path} and {folder.path} hold the same partition; name one")
    configured = _names_beside(paths)
    names = [configured.get(venue, each.path.resolve().name) for venue, each in folders.items()]
    if len(set(names)) < len(names):
        names = [str(each.path) for each in folders.values()]
    return dict(zip(names, folders.values(), strict=True))


def _of_venue(path: Path) -> dict[str, DataFolder]:
    from twinbook.ops.settings.venue import load_venue

    folders = {}
    for pair in load_venue(path).partitions:
        if (folder := newest_folder(pair)) is None:
            locations = " or ".join(str(node.data) for node in pair.nodes)
            raise InputError(
                f"{pair.title} has no journal in {locations}; start a node, or name the data"
                " folders that are wanted"
            )
        folders[pair.partition] = folder
    return folders


def _names_beside(paths: Sequence[Path]) -> dict[bytes, str]:
    """Return the partitions' names by identity, from any `venue.toml` next to the folders."""
    from twinbook.ops.settings.venue import load_venue

    names: dict[bytes, str] = {}
    for parent in {path.resolve().parent for path in paths}:
        with suppress(InputError):
            names |= {each.id.bytes: each.partition for each in load_venue(parent).partitions}
    return names
