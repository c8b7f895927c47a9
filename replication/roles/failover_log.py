"""The log lines for the two ends of a failover: losing the peer, and trading again."""

import logging

from twinbook.replication.config import Config
from twinbook.replication.failover.heartbeat import PeerMonitor
from twinbook.replication.messages.peer import Role
from twinbook.replication.roles.primary import Primary
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import Environment

log = logging.getLogger("twinbook.replication")


class FailoverLog:
    """An observer of the peer and the primary, which logs when either changes."""

    def __init__(self, config: Config, env: Environment, peer: PeerMonitor) -> None:
        self._config = config
        self._name = config.peer  # as of its last beacon
        self._env = env
        self._peer = peer
        self._peer_role: Role | None = None
        self._primary_heard_at: float | None = None
        self._announced_epoch = 0

    def watch_peer(self) -> None:
        """Tell when the other node is lost, and when it is heard again."""
        beacon = self._peer.beacon
        name = self._name = self._config.peer if beacon else self._name
        role = beacon.role if beacon else None
        if role is Role.PRIMARY:
            self._primary_heard_at = self._peer.heard_at
        if role and not self._peer_role:
            told = log_fields("peer_heard", peer=name, role=role)
            log.info("%s is heard; its role is %s", name, role, extra=told)
        elif self._peer_role and not role:
            what = "the primary" if self._peer_role is Role.PRIMARY else "the standby"
            told = log_fields("peer_lost", peer=name, role=self._peer_role)
            log.warning("lost %s %s: %s", what, name, self._peer.silence, extra=told)
        self._peer_role = role

    def watch_primary(self, primary: Primary) -> None:
        """Tell when a new primary first takes orders, and how long the venue had none."""
        if primary.epoch == self._announced_epoch or not primary.serving or primary.halted:
            return
        text, facts = f"taking orders in epoch {primary.epoch}", {"epoch": primary.epoch}
        if self._primary_heard_at is not None:
            facts["gap_ms"] = round(1000 * (self._env.now - self._primary_heard_at))
            text += f", {facts['gap_ms']} ms after {self._name} was last heard as the primary"
        log.info("%s", text, extra=log_fields("taking_orders", **facts))
        self._announced_epoch, self._primary_heard_at = primary.epoch, None
