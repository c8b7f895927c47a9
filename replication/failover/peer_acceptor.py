"""The connections that other nodes make to this one."""

import logging
from collections.abc import Callable

from twinbook.replication.config import Config
from twinbook.replication.failover.gossip import Gossip
from twinbook.replication.failover.heartbeat import PeerMonitor, greet_node
from twinbook.replication.messages.keys import Revocations
from twinbook.replication.messages.peer import Beacon
from twinbook.replication.telemetry.timeline import RepeatFilter
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.connection_table import ConnectionTable
from twinbook.replication.transport.environment import Environment, Service
from twinbook.replication.transport.handshake import Authority, ServerHandshake, refuse, unexpected
from twinbook.replication.transport.link import Link

log = logging.getLogger("twinbook.replication")

MAX_HANDSHAKES = 64


class PeerAcceptor:
    """The acceptor of other nodes' connections, which also reads the peer's heartbeats.

    It answers those with the keys that this node knows to be revoked, whenever there are more.
    """

    def __init__(self, config: Config, env: Environment, peer: PeerMonitor, gossip: Gossip) -> None:
        self._config = config
        self._env = env
        self._peer = peer
        self._gossip = gossip
        self._handshakes = ConnectionTable[tuple[ServerHandshake, Service]](MAX_HANDSHAKES)
        self._heartbeats: Link | None = None
        self._repeats = RepeatFilter()
        self.revoked: Callable[[], frozenset[str]] = frozenset
        self._revoked_sent = 0  # how many ids went out on the present link

    def accept(self, link: Link, service: Service) -> None:
        """Take a new connection."""
        link.wake_logic = self._env.ask_for_review
        if displaced := self._handshakes.add((greet_node(self._config, self._env, link), service)):
            displaced[0].link.close()

    def forget_peer(self) -> None:
        """Hang up on the peer, which is now another node."""
        if self._heartbeats:
            self._heartbeats.close()
        self._peer.forget()

    def step(self) -> list[tuple[str, Link]]:
        """Return the replication links just admitted, each after its replica's name, or ""."""
        admitted = []
        for handshake, service in self._handshakes:
            link = handshake.link
            try:
                if not handshake.step():
                    if not link.ended:
                        continue
                    link.close()
                elif service is Service.REPLICATION:
                    link.forget_logic()
                    admitted.append((_outsider(handshake), link))
                elif name := _outsider(handshake):
                    link.forget_logic()
                    self._gossip.accept(name, link)
                else:
                    self._replace_heartbeats(link)
            except ProtocolError as error:
                self._turn_away(link, error)
            self._handshakes.discard((handshake, service))
        if self._heartbeats:
            self._listen(self._heartbeats)
        return admitted

    def _replace_heartbeats(self, link: Link) -> None:
        # The old link would otherwise end before the new one is heard, which looks like a death.
        if self._heartbeats:
            if not self._heartbeats.ended:
                self._peer.hear(link)
            self._heartbeats.close()
        self._heartbeats, self._revoked_sent = link, 0

    def _listen(self, link: Link) -> None:
        try:
            while message := link.receive():
                if not isinstance(message, Beacon):
                    raise unexpected(message)
                self._peer.hear(link, message)
                if message.takes_revocations:
                    self._send_revocations(link)
        except ProtocolError as error:
            self._turn_away(link, error)

    def _send_revocations(self, link: Link) -> None:
        revoked = self.revoked()
        if len(revoked) > self._revoked_sent and not link.backlog:
            self._revoked_sent = len(revoked)
            link.send(Revocations.of(revoked))

    def _turn_away(self, link: Link, error: ProtocolError) -> None:
        if self._repeats.is_new(error):
            log.warning("turned away a caller on a port for the peer: %s", error)
        refuse(link, error)


def _outsider(handshake: ServerHandshake) -> str:
    """Return the caller's name, unless it calls as the peer."""
    return handshake.proved[0][0] if handshake.authority is Authority.NODE else ""
