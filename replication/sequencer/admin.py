"""A node's answers to its operator."""

from collections.abc import Callable

from twinbook.engine.matcher import Matcher
from twinbook.journal.disk import DiskError
from twinbook.replication.failover.promotion import Promotion
from twinbook.replication.messages.admin import (
    AskSnapshot,
    AskStatus,
    AskVitals,
    Done,
    Promote,
    Rejects,
    Status,
    Vitals,
)
from twinbook.replication.messages.peer import Role
from twinbook.replication.roles.replica import Replica
from twinbook.replication.telemetry.timeline import Timeline
from twinbook.replication.transport.codec import Message
from twinbook.replication.transport.environment import Environment, Steps, Worker, on_worker
from twinbook.replication.transport.handshake import Refusal, Refused, unexpected
from twinbook.replication.transport.link import Link
from twinbook.snapshot.capture import freeze


class AdminHandler:
    def __init__(
        self, env: Environment, replica: Replica, count_connections: Callable[[], int]
    ) -> None:
        self._env = env
        self._replica = replica
        self._count_connections = count_connections
        self.story = Timeline()
        self.version = ""
        self._promotions: list[tuple[Promotion, Link]] = []
        self.review: Callable[[Matcher], list[str]] = lambda matcher: []
        """Says where the node's settings disagree with a copy of its state."""

    def handle(self, message: Message, link: Link) -> None:
        """Answer a request, now or later."""
        leader = self._replica.leader
        if isinstance(message, AskStatus):
            self._env.start(self._send_status(link, message.in_full))
        elif isinstance(message, AskVitals):
            vitals = self.vitals()
            vitals.story = self.story.after(message.story_after)
            link.send(vitals)
        elif isinstance(message, Promote):
            self._promotions.append((self._replica.promote(message.force), link))
        elif not isinstance(message, AskSnapshot):
            raise unexpected(message)
        elif leader is None:
            raise Refusal(f"{self._replica.config.name} is not the primary")
        else:
            link.send(Done(leader.take_snapshot()))

    def step(self) -> None:
        """Report the promotions that have ended."""
        for promotion, link in [each for each in self._promotions if each[0].done]:
            self._promotions.remove((promotion, link))
            link.send(Refused(promotion.refusal) if promotion.refusal else Done(self.status().seq))

    def status(self) -> Status:
        """Describe the node, but for what takes a copy of its state."""
        replica, leader = self._replica, self._replica.leader
        name, note = replica.config.name, replica.note
        if replica.role is Role.DAMAGED:
            return Status(name, replica.role, note=note, version=self.version)
        ledger = replica.storage.ledger
        unattached = replica.role is Role.STANDBY and not replica.has_followed
        return Status(
            name=name,
            role="waiting" if unattached else replica.role,
            epoch=ledger.tip.epoch,
            seq=ledger.matched,
            in_sync=leader.in_sync is not None if leader else replica.in_sync,
            alone=leader is not None and not leader.gated,
            journal_seq=ledger.tip.seq,
            synced_seq=ledger.synced,
            released_seq=leader.released if leader else 0,
            snapshot_seq=ledger.snapshot_seq,
            resting_orders=ledger.matcher.resting_orders,
            note="; ".join(filter(None, [note, ledger.trouble])),
            taking_orders=leader is not None and leader.serving and not leader.halted,
            version=self.version,
        )

    def vitals(self) -> Vitals:
        """Describe the node for monitoring, without its story. It takes some microseconds."""
        replica, leader = self._replica, self._replica.leader
        meters, room = replica.storage.meters, replica.storage.room
        feed, has_ledger = leader.feed if leader else None, replica.role is not Role.DAMAGED
        return Vitals(
            status=self.status(),
            time=self._env.wall_time,
            venue_time=replica.storage.ledger.matcher.time if has_ledger else 0,
            hears_peer=replica.peer.beacon is not None,
            witness_down=leader is not None and bool(leader.membership.trouble),
            standby_held_seq=feed.held if feed else 0,
            standby_verified_seq=feed.verified if feed else 0,
            oldest_wait_s=leader.oldest_wait_s if leader else 0.0,
            free_bytes=room.free_bytes,
            min_free_bytes=room.min_free_bytes,
            short_of_room=room.is_short,
            connections=self._count_connections(),
            frames=meters.frames,
            commands=meters.commands,
            trades=meters.trades,
            rejects=[Rejects(*each) for each in meters.rejects.items()],
            syncs=meters.syncs.copy(),
            latency=meters.latency.copy(),
        )

    def _send_status(self, link: Link, in_full: bool) -> Steps[None]:
        status = self.status()
        if in_full and self._replica.role is not Role.DAMAGED:
            frozen = freeze(self._replica.storage.ledger.matcher)
            try:
                found = yield from on_worker(Worker.AUDIT, lambda: self._audit(frozen()))
                status.state_hash, status.disagreements = found
            except DiskError as error:
                status.note = f"no state hash: {error}"
        link.send(status)

    def _audit(self, twin: Matcher) -> tuple[str, list[str]]:
        return twin.image().state_hash(), self.review(twin)
