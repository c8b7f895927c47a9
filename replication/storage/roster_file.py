"""`pair.json`: the roster as this node last knew it. It exists once the pair has been changed."""

import json

from twinbook.journal.disk import Disk
from twinbook.journal.segments import JournalError
from twinbook.replication.config import Roster

FILE_NAME = "pair.json"
FORMAT_VERSION = 1


def read_roster(disk: Disk) -> Roster | None:
    """Return a folder's roster, if it has one. Raise JournalError if that cannot be read."""
    if (stored := disk.open(FILE_NAME)) is None:
        return None
    try:
        fields = json.loads(bytes(stored.view))
        if fields["format_version"] != FORMAT_VERSION:
            raise JournalError(f"{disk}/{FILE_NAME} is from a newer twinbook; upgrade this one")
        members = tuple(map(str, fields["members"]))
        return Roster(int(fields["generation"]), int(fields["revision"]), members)
    except (ValueError, KeyError, TypeError):
        raise JournalError(
            f"{disk}/{FILE_NAME} is unreadable; copy it from another node of the partition"
        ) from None


def write_roster(disk: Disk, roster: Roster) -> None:
    """Store a roster durably."""
    fields = {"format_version": FORMAT_VERSION, **roster._asdict()}
    data = json.dumps(fields, indent=2).encode() + b"\n"
    disk.create(FILE_NAME, len(data), data)
