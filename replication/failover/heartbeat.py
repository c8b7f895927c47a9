"""Heartbeats: the sender of ours, and the failure detector that hears the peer's."""

import logging
from collections import deque

from twinbook.replication.config import Config
from twinbook.replication.messages.keys import Revocations
from twinbook.replication.messages.peer import Beacon
from twinbook.replication.telemetry.timeline import RepeatFilter
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment, Service
from twinbook.replication.transport.handshake import (
    Authority,
    ClientHandshake,
    Credential,
    Refusal,
    ServerHandshake,
    verifier_of,
)
from twinbook.replication.transport.link import Link

log = logging.getLogger("twinbook.replication")

STUCK_BYTES = 4096


def call_node(
    config: Config,
    env: Environment,
    name: str,
    service: Service,
    authority: Authority = Authority.NODE,
) -> ClientHandshake:
    """Dial any node of the partition."""
    key, *others = config.peer_keys()
    link, credential = env.dial(name, service), Credential(authority, config.name, key)
    link.is_to_peer = True
    return ClientHandshake(env, link, config.venue, [credential], *others)


def greet_node(config: Config, env: Environment, link: Link) -> ServerHandshake:
    """Answer a call that only another node of the partition may make."""

    def verifiers(authority: Authority, _: str) -> list[bytes]:
        is_node = authority in (Authority.PEER, Authority.NODE)
        return list(map(verifier_of, config.peer_keys())) if is_node else []

    def check_name() -> None:
        name = handshake.proved[0][0]
        if handshake.authority is Authority.NODE:
            if name not in config.nodes:
                raise Refusal(f"the venue.toml of {config.name} has no node {name[:64]!r}")
        elif not config.peer or name not in (config.peer, *unnamed):
            raise Refusal(f"the pair is {' and '.join(config.roster.members)}")

    unnamed = [""] * (config.roster[:2] == (0, 0))  # release 0.1.0 gives no name
    link.is_to_peer = True
    handshake = ServerHandshake(env, link, config.venue, verifiers)
    handshake.before_admitting = check_name
    return handshake


class HeartbeatSender:
    """The sender of beacons, on its own connection and apart from the rest of the node."""

    def __init__(self, config: Config, env: Environment) -> None:
        self._config = config
        self._env = env
        self._handshake: ClientHandshake | None = None
        self._peer = ""  # whom it has dialled
        self._dialled = 0.0
        self._repeats = RepeatFilter()
        self.revocations = deque[Revocations](maxlen=1)  # the peer's newest, until it is taken

    def step(self, beacon: Beacon | None) -> None:
        """Keep the connection up, and send the beacon if there is one."""
        config, peer = self._config, self._config.peer  # another thread may change the roster
        if self._handshake is None:
            if beacon is not None and peer:
                self._handshake = call_node(
                    config, self._env, peer, Service.HEARTBEAT, Authority.PEER
                )
                self._peer, self._dialled = peer, self._env.now
            return
        link = self._handshake.link
        try:
            admitted = self._handshake.step()
            while admitted and (message := link.receive()):
                if isinstance(message, Revocations):
                    self.revocations.append(message)
        except ProtocolError as error:
            if self._repeats.is_new(error):
                log.error("cannot send heartbeats to %s: %s", self._peer, error)
            admitted = False
            link.close()
        unanswered = not admitted and self._env.now - self._dialled > 4 * self._config.timeout_s
        if link.ended or unanswered or link.backlog > STUCK_BYTES or peer != self._peer:
            link.close()
            self._handshake = None
        elif admitted and beacon is not None:
            link.send(beacon)


class PeerMonitor:
    """The failure detector: the other node, as last heard."""

    def __init__(self, config: Config, env: Environment) -> None:
        self._config = config
        self._env = env
        self._links: list[Link] = []
        self._last: Beacon | None = None  # on the links that are open
        self._newest: Beacon | None = None
        self.heard_at = 0.0
        self.ever_heard = False  # a beacon has come since this node started

    @property
    def beacon(self) -> Beacon | None:
        """Its latest beacon, or None if it is silent, or has closed every connection."""
        recent = self._env.now - self.heard_at <= self._config.timeout_s
        return self._last if recent and not all(link.ended for link in self._links) else None

    @property
    def is_short_of_space(self) -> bool:
        """Whether it last said that its disk is nearly full."""
        return self._last is not None and self._last.short_of_room

    @property
    def silence(self) -> str:
        """Why it has no beacon now."""
        if all(link.ended for link in self._links):
            return "it has closed its connections"
        return f"it has been silent for {1000 * (self._env.now - self.heard_at):.0f} ms"

    def forget(self) -> None:
        """Hang up, as the peer is now another node."""
        for link in self._links:
            link.close()
        self._links, self._last, self._newest, self.ever_heard = [], None, None, False

    def hear(self, link: Link, beacon: Beacon | None = None) -> None:
        """Note a message from it."""
        self.heard_at = self._env.now
        if beacon:
            self._env.ask_for_review()
        if link not in self._links:
            self._links = [*(each for each in self._links if not each.ended), link]
            if len(self._links) == 1:
                self._last = None  # it may have restarted, and be in another role
        # A slow link may bring an old beacon even after the other link has closed.
        if beacon and beacon.supersedes(self._newest):
            self._last = self._newest = beacon
            self.ever_heard = True
