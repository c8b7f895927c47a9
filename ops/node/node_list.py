"""The partition's nodes and their addresses, which a running node reads again from `venue.toml`.

So a replica can be added, moved or removed without a restart of the pair.
"""

import logging
from contextlib import suppress
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.ops.settings.reader import settings_file
from twinbook.ops.settings.venue import NodeSettings, VenueSettings, load_partition
from twinbook.replication.config import Config
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.environment import (
    Environment,
    Service,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)

log = logging.getLogger("twinbook.node")

INTERVAL_S = 0.25


def gossiping_nodes(settings: VenueSettings) -> tuple[str, ...]:
    """Return a partition's nodes, the replicas first; or none, if it has no replicas."""
    replicas = [each.name for each in settings.nodes if each.replica]
    return (*replicas, *settings.first_pair) if replicas else ()


class NodeList:
    """A step of the main loop that keeps `Config.nodes` and the addresses as the file has them."""

    def __init__(
        self, path: Path, settings: VenueSettings, config: Config, env: Environment
    ) -> None:
        self._path = settings_file(path)
        self._venue = settings.id
        self._config = config
        self._env = env
        self._nodes = {each.name: each for each in settings.nodes}
        self.heartbeats = {each.name: each.heartbeat for each in settings.nodes}
        self._modified = 0  # so that an edit during the start is noticed too
        self._due_at = 0.0
        self._task: Task | None = None

    def address(self, name: str, service: Service) -> Address:
        """Return where another node listens."""
        node = self._nodes[name]
        return node.heartbeat if service is Service.HEARTBEAT else node.replication

    def step(self) -> None:
        """Read the file again, in the background, if it has changed."""
        if self._env.now >= self._due_at and not busy(self._task):
            self._due_at = self._env.now + INTERVAL_S
            with suppress(OSError):
                if (modified := self._path.stat().st_mtime_ns) != self._modified:
                    self._modified, self._task = modified, self._env.start(self._read())

    def _read(self) -> Steps[None]:
        name = self._config.name
        try:
            settings = yield from on_worker(Worker.TRIAL, lambda: load_partition(self._path, name))
        except InputError as error:
            log.warning("going on with the nodes as last read: %s", error)
            return
        if settings.id == self._venue:
            self._take(settings.nodes, gossiping_nodes(settings))

    def _take(self, nodes: list[NodeSettings], gossiping: tuple[str, ...]) -> None:
        """The addresses of the pair's own nodes change only with a restart."""
        for each in nodes:
            if each.name not in self._config.roster.members or each.name not in self._nodes:
                self._nodes[each.name], self.heartbeats[each.name] = each, each.heartbeat
        if gossiping != self._config.nodes and (gossiping or self._config.is_member):
            log.info("the partition's nodes are now %s", ", ".join(each.name for each in nodes))
            self._config.nodes = gossiping
