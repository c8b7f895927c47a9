"""A node's answers to its operator."""

import functools
import logging
from collections.abc import Callable

from twinbook.engine.matcher import Matcher
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import RULES_VERSION
from twinbook.replication.access.keys import Keys, id_of_secret
from twinbook.replication.failover.outlook import Fitness
from twinbook.replication.failover.promotion import Promotion
from twinbook.replication.messages.admin import (
    AcceptClock,
    AskSnapshot,
    AskSnapshotItem,
    AskStatus,
    AskVitals,
    Done,
    Promote,
    Rejects,
    SetStandby,
    Status,
    Vitals,
)
from twinbook.replication.messages.keys import AskKeys, KnownKeys, Revocations
from twinbook.replication.messages.peer import Role
from twinbook.replication.roles.node import Node
from twinbook.replication.roles.standby_change import StandbyChange
from twinbook.replication.sequencer.admin_changes import AdminChanges, Change
from twinbook.replication.sequencer.snapshot_server import SnapshotServer
from twinbook.replication.telemetry.timeline import Timeline
from twinbook.replication.transport.codec import Message
from twinbook.replication.transport.environment import Environment, Steps, Worker, on_worker
from twinbook.replication.transport.handshake import Refusal, Refused, unexpected
from twinbook.replication.transport.link import Link
from twinbook.snapshot.capture import capture_summary
from twinbook.snapshot.child import explain

log = logging.getLogger("twinbook.replication")

MAX_UNREAD_BYTES = 2**16  # of answers, when a read-only key asks again


def check_read_only(request: Message, link: Link) -> None:
    """Raise Refusal unless a read-only key may make this request now."""
    if not isinstance(request, AskStatus | AskVitals):
        raise Refusal(
            f"a read-only key may ask for status and vitals, not {type(request).__name__}"
        )
    if isinstance(request, AskStatus) and request.in_full:
        raise Refusal("a read-only key may not ask for the state hash, which copies the state")
    if link.backlog > MAX_UNREAD_BYTES:
        raise Refusal("a read-only key must read its answers before it asks again")


class AdminHandler:
    """The handler of the operator's requests: status, vitals, snapshots and promotion."""

    def __init__(self, env: Environment, node: Node, count_connections: Callable[[], int]) -> None:
        self._env = env
        self._node = node
        self._count_connections = count_connections
        self._snapshot_server = SnapshotServer(env)
        self.timeline = Timeline()
        self.changes: AdminChanges | None = None  # while this node serves
        self.version = ""
        self.keys = Keys()
        self.fitness: Callable[[], Fitness] = Fitness
        self._pending: list[tuple[Promotion | StandbyChange, Link]] = []
        self._awaiting_status: list[Link] = []  # all share the full status that is being made
        self.review: Callable[[Matcher], list[str]] = lambda matcher: []
        """Says where the node's settings disagree with a copy of its state that has no orders."""

    def handle(self, message: Message, link: Link) -> None:
        """Answer a request, now or later."""
        primary = self._node.primary
        if isinstance(message, AskStatus):
            start = functools.partial(self._env.start, self._send_status(link, message.in_full))
            if message.in_full and self._node.role is not Role.DAMAGED:
                self._node.storage.journaled.between_frames(start)
            else:
                start()
        elif isinstance(message, AskVitals):
            vitals = self.vitals()
            vitals.story = self.timeline.after(message.story_after)
            link.send(vitals)
        elif isinstance(message, AskKeys):
            link.send(self._known_keys(message.revoked_count))
        elif isinstance(message, Promote):
            self._pending.append((self._node.promote(message.force), link))
        elif isinstance(message, SetStandby):
            self._pending.append((self._node.set_standby(message.name), link))
        elif isinstance(message, Change):
            if self.changes is None:
                raise Refusal(f"{self._node.config.name} is not a primary that trades")
            self.changes.handle(message, link)
        elif not isinstance(message, AskSnapshot | AskSnapshotItem | AcceptClock):
            raise unexpected(message)
        elif primary is None:
            raise Refusal(f"{self._node.config.name} is not the primary")
        elif isinstance(message, AcceptClock):
            primary.clock.accept()
            link.send(Done(primary.journaled.tip.seq))
        elif isinstance(message, AskSnapshotItem):
            self._snapshot_server.handle(message, link, primary)
        else:
            link.send(Done(primary.take_snapshot()))

    def step(self) -> None:
        """Report the promotions and the changes that have ended."""
        if self.changes:
            self.changes.step()
        for request, link in [each for each in self._pending if each[0].done]:
            self._pending.remove((request, link))
            link.send(Refused(request.refusal) if request.refusal else Done(self.status().seq))

    def status(self) -> Status:
        """Describe the node, but for what takes a pass over its state."""
        node, primary = self._node, self._node.primary
        name, note, pair = node.config.name, node.note, list(node.config.roster.members)
        if node.role is Role.DAMAGED:
            return Status(
                name,
                node.role,
                note=note,
                version=self.version,
                known_rules=RULES_VERSION,
                pair=pair,
            )
        journaled, fitness = node.storage.journaled, self.fitness()
        remarks = [each for each in (*fitness.faults, *fitness.warnings) if each not in note]
        unattached = node.role is Role.STANDBY and not node.has_followed
        return Status(
            name=name,
            role="waiting" if unattached else node.role,
            epoch=journaled.tip.epoch,
            seq=journaled.matched,
            in_sync=primary.in_sync is not None if primary else node.in_sync,
            alone=primary is not None and not primary.gated,
            journal_seq=journaled.tip.seq,
            synced_seq=journaled.synced,
            released_seq=primary.released if primary else 0,
            snapshot_seq=journaled.snapshotter.seq,
            resting_orders=journaled.matcher.resting_orders,
            note="; ".join(
                filter(None, [note, node.clock.note, journaled.snapshotter.error, *remarks])
            ),
            taking_orders=primary is not None and primary.serving and not primary.halted,
            version=self.version,
            can_take_over=fitness.can_take_over,
            takeover_faults=fitness.faults,
            rules_version=journaled.rules_version if journaled.matched else 0,
            known_rules=RULES_VERSION,
            pair=pair,
            following=bool(node.replica and node.replica.following),
            lag_commands=node.replica.lag_commands if node.replica else 0,
            lag_s=round(node.replica.lag_s, 3) if node.replica else 0.0,
        )

    def vitals(self) -> Vitals:
        """Describe the node for monitoring, without its timeline. It takes some microseconds."""
        node, primary = self._node, self._node.primary
        counters, disk_space = node.storage.counters, node.storage.disk_space
        shipper, has_journal = (
            primary.shipper if primary else None,
            node.role is not Role.DAMAGED,
        )
        fitness = self.fitness()
        return Vitals(
            status=self.status(),
            time=self._env.wall_time,
            venue_time=node.storage.journaled.matcher.time if has_journal else 0,
            hears_peer=node.peer.beacon is not None,
            witness_down=fitness.witness_down or bool(primary and primary.membership.error),
            standby_held_seq=shipper.held if shipper else 0,
            standby_verified_seq=shipper.verified if shipper else 0,
            oldest_wait_s=primary.output_gate.oldest_wait_s if primary else 0.0,
            free_bytes=disk_space.free_bytes,
            min_free_bytes=disk_space.min_free_bytes,
            short_of_room=disk_space.is_short,
            connections=self._count_connections(),
            frames=counters.frames,
            commands=counters.commands,
            trades=counters.trades,
            rejects=[Rejects(*each) for each in counters.rejects.items()],
            syncs=counters.syncs.copy(),
            latency=counters.latency.copy(),
            clock_error_s=node.clock.error / SECOND,
            clock_skew_s=node.clock.skew / SECOND,
            certificate_expiry=fitness.first_expiry,
        )

    def _known_keys(self, revoked_count: int) -> KnownKeys:
        revoked = frozenset() if revoked_count == len(self.keys.revoked) else self.keys.revoked
        peer_key_ids = list(map(id_of_secret, self._node.config.peer_keys()))
        return KnownKeys(Revocations.of(revoked), peer_key_ids)

    def _send_status(self, link: Link, in_full: bool) -> Steps[None]:
        if not in_full or self._node.role is Role.DAMAGED:
            link.send(self.status())
            return
        self._awaiting_status.append(link)
        if len(self._awaiting_status) > 1:
            return
        status = self.status()
        try:
            summarize = capture_summary(self._node.storage.journaled.matcher)
            found = yield from on_worker(Worker.AUDIT, lambda: self._audit(*summarize()))
            status.state_hash, status.disagreements = found
        except Exception as error:  # a status changes nothing, so no failure of one stops the node
            problem = f"no state hash: {explain(error)}"
            log.error("%s", problem)
            status.note = "; ".join(filter(None, [status.note, problem]))
        links, self._awaiting_status = self._awaiting_status, []
        for each in links:
            each.send(status)

    def _audit(self, state_hash: str, market: Matcher) -> tuple[str, list[str]]:
        return state_hash, self.review(market)
