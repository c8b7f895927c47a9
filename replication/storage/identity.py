"""`node.json`: the identity of a node's data, by which the witness lists it.

Whenever the data may hold less than the node has confirmed, it gets a new identity. It is then
listed nowhere, and can lead again only after catching up.
"""

import json
import logging
from dataclasses import asdict, dataclass, replace
from typing import Any
from uuid import UUID

from twinbook.journal.disk import Disk
from twinbook.journal.segments import JournalError
from twinbook.replication.config import Config
from twinbook.replication.transport.environment import Environment
from twinbook.replication.witness.record import Member

log = logging.getLogger("twinbook.replication")

FILE_NAME = "node.json"
FORMAT_VERSION = 1


class NewerNodeFile(JournalError):
    """The error for a `node.json` that a later release wrote."""


@dataclass(frozen=True)
class NodeFile:
    format_version: int
    venue: str
    node: str
    data_id: str
    unsynced_boot: str = ""  # the host's boot in which frames may be confirmed but not synced
    sole_copy: bool = False  # it has released events that its peer may lack
    diverged_epoch: int = 0


class Identity:
    """The identity of a node's data, and the flags that a restart must know of."""

    def __init__(self, disk: Disk, config: Config, env: Environment) -> None:
        self._disk = disk
        self._env = env
        self._boot = ""
        venue = UUID(bytes=config.venue)
        new = NodeFile(FORMAT_VERSION, str(venue), config.name, self._new_id())
        found = read_node_file(disk, venue)
        self._file = found if found and found.node == new.node else new
        self.is_new = self._file is new  # the folder had no `node.json` of this node

    @property
    def member(self) -> Member:
        """This node, as the witness would list it."""
        return Member(self._file.node, self._file.data_id)

    @property
    def diverged_epoch(self) -> int:
        """The epoch in which this node's events differed from its peer's, or 0."""
        return self._file.diverged_epoch

    @property
    def is_sole_copy(self) -> bool:
        """Whether it has traded alone, and its peer has not caught up since."""
        return self._file.sole_copy

    def begin_run(self, boot: str) -> None:
        """Notice a restart of the host that may have lost frames. `boot` names this boot."""
        self._boot = boot
        if self._file.unsynced_boot not in ("", boot):
            self.renew("the host restarted before the journal was synced")
        self._save()

    def set_unsynced(self, unsynced: bool) -> None:
        """Say whether anything may now be confirmed or released before it is synced."""
        if (boot := self._boot if unsynced else "") != self._file.unsynced_boot:
            self._save(unsynced_boot=boot)

    def set_sole_copy(self, sole_copy: bool) -> None:
        """Say whether it releases events that its peer may lack."""
        if sole_copy != self._file.sole_copy:
            self._save(sole_copy=sole_copy)

    def renew(self, why: str = "") -> None:
        """Give the data a new identity, so that no listing at the witness applies to it."""
        if why:
            log.warning("this node's data takes a new identity: %s", why)
        self._save(data_id=self._new_id())

    def set_diverged(self, epoch: int) -> None:
        """Remember a divergence across restarts; 0 forgets it."""
        self._save(diverged_epoch=epoch)

    def _new_id(self) -> str:
        return self._env.random_bytes(16).hex()

    def _save(self, **changes: Any) -> None:
        self._file = replace(self._file, **changes)
        data = json.dumps(asdict(self._file), indent=2).encode() + b"\n"
        self._disk.create(FILE_NAME, len(data), data)


def read_node_file(disk: Disk, venue: UUID) -> NodeFile | None:
    """Return a folder's `node.json`, if it is readable. Raise JournalError if it is not ours."""
    stored = disk.open(FILE_NAME)
    if stored is None:
        return None
    try:
        fields = json.loads(bytes(stored.view))
        if fields["format_version"] != FORMAT_VERSION:
            raise NewerNodeFile(f"{disk}/{FILE_NAME} is from a newer twinbook; upgrade this one")
        file = NodeFile(**fields)
    except (ValueError, KeyError, TypeError):
        log.warning("%s/%s is unreadable, so the data takes a new identity", disk, FILE_NAME)
        return None
    if file.venue != str(venue):
        raise JournalError(f"{disk} belongs to the venue {file.venue}, not to {venue}")
    return file
