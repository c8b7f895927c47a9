"""Gossip: in a partition with replicas, every node tells every other where it stands.

By these reports a replica finds the primary, and any node learns of a newer roster. Nothing that
the pair does waits for them, except its first election after a start or a long pause.
"""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from twinbook.replication.config import Config, Roster
from twinbook.replication.failover.heartbeat import STUCK_BYTES, call_node
from twinbook.replication.messages.keys import Revocations
from twinbook.replication.messages.peer import Beacon, Report, Role
from twinbook.replication.telemetry.timeline import RepeatFilter
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment, Service
from twinbook.replication.transport.handshake import ClientHandshake, Refusal, Refused, unexpected
from twinbook.replication.transport.link import Link

log = logging.getLogger("twinbook.replication")


class Heard(NamedTuple):
    """A node's latest report."""

    name: str
    roster: Roster
    beacon: Beacon
    at: float
    link: Link


@dataclass
class _Connection:
    """One connection for gossip, which either end may have made."""

    link: Link
    heard_at: float
    handshake: ClientHandshake | None = None  # if this end dialled
    due_at: float = 0.0
    told: tuple[Roster, Role] | None = None
    revoked_sent: int = 0


class Gossip:
    """The exchange of reports with the other nodes. Each node dials each other one."""

    def __init__(self, config: Config, env: Environment) -> None:
        self._config = config
        self._env = env
        self._dialled: dict[str, _Connection] = {}
        self._accepted: dict[str, _Connection] = {}
        self._repeats = RepeatFilter()
        self.last_heard: dict[str, Heard] = {}  # however long ago
        self.unreachable: set[str] = set()  # the nodes to which a connection has ever ended
        self.revoked: Callable[[], frozenset[str]] = frozenset
        self.revocations = deque[Revocations]()  # the others', until they are taken

    @property
    def heard(self) -> list[Heard]:
        """The reports of the nodes that are not silent, and have not closed the connection."""
        oldest = self._env.now - self._config.stall_timeout_s
        return [h for h in self.last_heard.values() if h.at >= oldest and not h.link.ended]

    @property
    def primary(self) -> Heard | None:
        """The report of the node that leads under our roster, if one is heard."""
        roster = self._config.roster
        leaders = (h for h in self.heard if h.beacon.role is Role.PRIMARY and h.roster == roster)
        return max(leaders, key=lambda each: each.beacon.epoch, default=None)

    @property
    def newest_roster(self) -> Roster:
        """The newest that any node has reported, or our own."""
        return max([self._config.roster, *(each.roster for each in self.last_heard.values())])

    def forget(self) -> None:
        """Hang up on all, so that whatever is heard next is new."""
        for connection in (*self._dialled.values(), *self._accepted.values()):
            connection.link.close()
        self.last_heard.clear()

    def accept(self, name: str, link: Link) -> None:
        """Take a connection that another node has made."""
        if old := self._accepted.get(name):
            old.link.close()
        self._accepted[name] = _Connection(link, self._env.now)

    def step(self, beacon: Beacon) -> None:
        """Keep the connections up, read the reports that have come, and send ours when due."""
        config, now = self._config, self._env.now
        for name in config.nodes:
            if name != config.name and name not in self._dialled:
                handshake = call_node(config, self._env, name, Service.HEARTBEAT)
                self._dialled[name] = _Connection(
                    handshake.link, now, handshake, now + config.timeout_s
                )
        for connections in (self._dialled, self._accepted):
            for name, connection in list(connections.items()):
                self._serve(name, connection, beacon)
                if connection.link.ended:
                    self.unreachable.add(name)
                    if now >= connection.due_at:
                        del connections[name]

    def _serve(self, name: str, connection: _Connection, beacon: Beacon) -> None:
        config, now, link = self._config, self._env.now, connection.link
        try:
            if not link.ended and (connection.handshake is None or connection.handshake.step()):
                self._read(name, connection)
                if now >= connection.due_at or connection.told != (config.roster, beacon.role):
                    self._tell(connection, beacon)
        except ProtocolError as error:
            if self._repeats.is_new(error):
                log.warning("cannot exchange reports with %s: %s", name, error)
            link.close()
        if now - connection.heard_at > config.stall_timeout_s or name not in config.nodes:
            link.close()

    def _read(self, name: str, connection: _Connection) -> None:
        while message := connection.link.receive():
            connection.heard_at = self._env.now
            if isinstance(message, Report):
                self._note(
                    Heard(name, message.roster, message.beacon, self._env.now, connection.link)
                )
            elif isinstance(message, Revocations):
                self.revocations.append(message)
            elif isinstance(message, Refused):
                raise Refusal(message.reason)
            else:
                raise unexpected(message)

    def _note(self, heard: Heard) -> None:
        last = self.last_heard.get(heard.name)
        if heard.beacon.supersedes(last.beacon if last else None):
            self.last_heard[heard.name] = heard

    def _tell(self, connection: _Connection, beacon: Beacon) -> None:
        roster, link = self._config.roster, connection.link
        connection.due_at, connection.told = (
            self._env.now + self._config.timeout_s,
            (roster, beacon.role),
        )
        if link.backlog > STUCK_BYTES:
            return
        link.send(Report(roster, beacon))
        if (
            connection.handshake is None
            and len(revoked := self.revoked()) > connection.revoked_sent
        ):
            connection.revoked_sent = len(revoked)
            link.send(Revocations.of(revoked))
