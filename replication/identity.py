"""`node.json`: the identity of a node's data, by which the witness lists it.

Whenever the data may hold less than the node has confirmed, it gets a new identity. It is then
listed nowhere, and can lead again only after catching up.
"""

import json
import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

from twinbook.journal.disk import Disk
from twinbook.journal.segments import JournalError
from twinbook.replication.config import Config
from twinbook.replication.witness import Member
from twinbook.replication.world import World

log = logging.getLogger("twinbook.replication")

FILE_NAME = "node.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Note:
    format_version: int
    venue: str
    node: str
    data_id: str
    unsynced_boot: str = ""  # the host's boot in which frames may be confirmed but not synced
    diverged_epoch: int = 0


class Identity:
    def __init__(self, disk: Disk, config: Config, world: World) -> None:
        self._disk = disk
        self._world = world
        new = Note(FORMAT_VERSION, config.venue.hex(), config.name, self._new_id())
        found = self._read()
        self._note = found if found and (found.venue, found.node) == (new.venue, new.node) else new

    @property
    def member(self) -> Member:
        """This node, as the witness would list it."""
        return Member(self._note.node, self._note.data_id)

    @property
    def diverged_epoch(self) -> int:
        """The epoch in which this node's events differed from its peer's, or 0."""
        return self._note.diverged_epoch

    def begin_run(self, boot: str, sync_behind: bool) -> None:
        """Notice a restart of the host that may have lost frames, and prepare for the next."""
        if self._note.unsynced_boot not in ("", boot):
            self.renew("the host restarted before the journal was synced")
        self._save(unsynced_boot=boot if sync_behind else "")

    def end_run(self) -> None:
        """Note that all of the journal is durable, and that no more will be written."""
        self._save(unsynced_boot="")

    def renew(self, why: str = "") -> None:
        """Disown whatever the data was listed as holding."""
        if why:
            log.warning("this node's data takes a new identity: %s", why)
        self._save(data_id=self._new_id())

    def set_diverged(self, epoch: int) -> None:
        """Remember a divergence across restarts; 0 forgets it."""
        self._save(diverged_epoch=epoch)

    def _new_id(self) -> str:
        return self._world.random_bytes(16).hex()

    def _save(self, **changes: Any) -> None:
        self._note = replace(self._note, **changes)
        data = json.dumps(asdict(self._note), indent=2).encode() + b"\n"
        self._disk.create(FILE_NAME, len(data), data)

    def _read(self) -> Note | None:
        file = self._disk.open(FILE_NAME)
        if file is None:
            return None
        try:
            fields = json.loads(bytes(file.view))
            if fields["format_version"] == FORMAT_VERSION:
                return Note(**fields)
        except (ValueError, KeyError, TypeError):
            log.warning(
                "%s/%s is unreadable, so the data takes a new identity", self._disk, FILE_NAME
            )
            return None
        raise JournalError(f"{self._disk}/{FILE_NAME} is from a newer twinbook; upgrade this one")
