"""The standby's end of the replication link: it journals, matches and confirms."""

from twinbook.replication.config import Config
from twinbook.replication.failover.heartbeat import PeerMonitor, call_node
from twinbook.replication.messages.peer import (
    Beacon,
    Confirm,
    Diverged,
    Divergence,
    FrameCopy,
    Yielded,
)
from twinbook.replication.roles.follower import Follower
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.transport.codec import Message
from twinbook.replication.transport.environment import Environment, Service
from twinbook.replication.transport.handshake import Authority


class Standby(Follower):
    """The role of the pair's other node, for the life of one connection to the primary."""

    def __init__(
        self,
        config: Config,
        env: Environment,
        storage: NodeData,
        peer: PeerMonitor,
        has_witness: bool,
    ) -> None:
        handshake = call_node(config, env, config.peer, Service.REPLICATION, Authority.PEER)
        super().__init__(config, env, storage, config.peer, handshake, trusts_force=has_witness)
        self._peer = peer
        self.primary_yielded = False
        self._confirmed = (-1, -1)

    def review(self) -> None:
        """Hang up on a primary that has gone silent."""
        config = self._config
        self.hang_up_if_silent(config.stall_timeout_s if self.admitted else 4 * config.timeout_s)

    def _handle(self, message: Message) -> None:
        self._peer.hear(self.link, message if isinstance(message, Beacon) else None)
        if isinstance(message, FrameCopy) and self.following:
            self._append(memoryview(message.data))
        elif isinstance(message, Yielded):
            self.primary_yielded = True
            self._env.ask_for_review()
        elif isinstance(message, Diverged):
            raise Divergence(message.seq)
        elif not isinstance(message, Beacon):
            super()._handle(message)

    def _match(self) -> bool:
        """Match, and confirm what is safe. Return whether there is more to match."""
        journaled, syncs_behind = self._storage.journaled, self._config.sync_behind
        if not syncs_behind:
            journaled.keep_syncing(True)
        more = journaled.matched < journaled.tip.seq and journaled.match_through(journaled.tip.seq)
        held = journaled.tip.seq if syncs_behind else journaled.synced
        matched = min(held, journaled.matched)
        if (held, matched) != self._confirmed and (frame := journaled.event_buffer.at(matched)):
            self._confirmed = (held, matched)
            claim = Confirm.header.pack(held, matched, frame.digest)
            self.link.send_encoded(Confirm.kind, [claim, self._data_id])
            journaled.event_buffer.trim(matched)
        return more
