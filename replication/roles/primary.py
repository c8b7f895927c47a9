"""The primary: it sequences frames, and keeps the two gates.

While it is *gated*, it matches a frame only once the standby holds it too (the input gate), and
releases events only once the standby has made the same ones (the output gate). It is gated whenever
the witness may list a standby, and stops being gated only after swapping that standby out.
"""

import logging
from collections.abc import Callable

from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.commands import begin_epoch
from twinbook.engine.records import RULES_VERSION
from twinbook.engine.structs import Rows
from twinbook.journal import frames
from twinbook.journal.disk import Bytes, DiskError
from twinbook.replication.config import Config
from twinbook.replication.failover import versions
from twinbook.replication.failover.clock import VenueClock
from twinbook.replication.failover.heartbeat import PeerMonitor
from twinbook.replication.failover.membership import Membership
from twinbook.replication.messages.peer import Diverged, Divergence, TakeSnapshot
from twinbook.replication.roles.gates import InFlightFrame, InputGate, OutputGate
from twinbook.replication.roles.journal_shipper import JournalShipper
from twinbook.replication.roles.replica_shipper import ReplicaShipper
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import Refusal
from twinbook.replication.transport.link import Link
from twinbook.replication.witness.record import Member

log = logging.getLogger("twinbook.replication")

FRAMES_IN_FLIGHT = 4
LOAD_IN_FLIGHT = 32_768  # in plain commands; it bounds how long a new order waits
NEAR_COMMANDS = 100_000  # a standby this close is gated on, which pauses trading while it closes up


class Primary:
    """The role of the node that sequences, from its promotion until it steps down."""

    def __init__(
        self,
        config: Config,
        env: Environment,
        storage: NodeData,
        clock: VenueClock,
        peer: PeerMonitor,
        membership: Membership,
        gated: bool,
        opening: Callable[[], Rows],
    ) -> None:
        """Journal the epoch, and `opening` if the venue is new."""
        self._config = config
        self._env = env
        self._storage = storage
        self._disk_space = storage.disk_space
        self._marks = storage.watermarks
        self._peer = peer
        self.clock = clock
        self.journaled = journaled = storage.journaled
        self.membership = membership
        self.epoch = membership.record.epoch
        self.gated = gated
        self.input_gate = InputGate(journaled)
        self.output_gate = OutputGate(env, journaled, self._marks)
        self.shipper: JournalShipper | None = None
        self.replicas: dict[str, ReplicaShipper] = {}
        self.is_dismissing = False  # it swaps the standby out, so that another may take its place
        self._standby_seen_at = env.now
        self.operator_requested = False  # an operator wants that, even if it means going alone
        self.loss = ""  # why the standby that it waits for is lost
        self._halt = ""
        self._intact_after = 0
        self._pace: tuple[int, int] | None = None

        self._matching_since: float | None = None  # of a frame that takes several turns
        self._inherited = journaled.tip.seq  # it was free to match these as a standby
        is_new = not journaled.tip.seq
        # The nodes of a new venue start one after the other, which is no cause for alarm at first.
        is_first_start = is_new and self.epoch == 1 and config.peer
        self._standby_due_at = env.now + config.startup_wait_s if is_first_start else None
        self.rules_version = config.opening_rules if is_new else journaled.last_rules_version
        self._sequence_epoch(*([opening()] if is_new else []))
        self._opened_at = journaled.tip.seq
        if is_first_start and not gated:
            log.info("the venue is new, and has one copy only until %s joins", config.peer)

    @property
    def released(self) -> int:
        """The last command whose events clients may have."""
        return self.output_gate.released

    @property
    def serving(self) -> bool:
        """Whether everything inherited from earlier epochs has been released."""
        return self.released >= self._opened_at

    @property
    def in_sync(self) -> Member | None:
        """The standby that may promote."""
        return self.membership.record.standby

    @property
    def trusts_memory(self) -> bool:
        """Whether a second copy in memory stands in for the sync. A primary that is alone syncs."""
        return self._config.sync_behind and (self.gated or not self._config.wants_standby)

    @property
    def halted(self) -> bool:
        """Whether trading waits for a lost standby, or for disk space."""
        return bool(self._halt)

    @property
    def note(self) -> str:
        """What an operator should know."""
        is_alone = self._config.wants_standby and not self.gated
        alone = "trading alone, with no standby" * is_alone
        return "; ".join(filter(None, [self._halt, alone, self.membership.error]))

    @property
    def may_sequence(self) -> bool:
        """Whether another frame may start on its way. Batches grow while it may not."""
        gate, shipper = self.output_gate, self.shipper
        return (
            gate.released >= self._opened_at
            and len(gate.in_flight) < FRAMES_IN_FLIGHT
            and gate.load < LOAD_IN_FLIGHT
            and self.journaled.machine.frame is None  # commands are weighed against a whole state
            and not (self._halt or (shipper and shipper.wants_handover))
            and (self.gated or not self._outruns_standby())
        )

    @property
    def is_steady(self) -> bool:
        """Whether only frames are moving: it serves, with a listed standby if it has a peer."""
        if not self.serving or self._halt or self.loss:
            return False
        shipper = self.shipper
        is_paired = bool(
            self.gated and shipper and shipper.member and shipper.member == self.in_sync
        )
        return is_paired or not self._config.peer

    @property
    def has_drained(self) -> bool:
        """Whether the standby has asked to take over, and nothing is on its way any more."""
        return bool(
            self.shipper
            and self.shipper.wants_handover
            and self.gated
            and not self.output_gate.in_flight
        )

    def sequence(self, parts: list[Bytes], count: int, load: int) -> int:
        """Journal the records of `count` commands as one frame. Return the number of the last."""
        journaled = self.journaled
        began = journaled.counters.clock()
        frame = frames.make_frame(journaled.tip, self.epoch, self.clock.now(), parts, count)
        journaled.append(frame)
        self.output_gate.add(InFlightFrame(frame.last_seq, count, load, began))
        if not self.trusts_memory:
            journaled.keep_syncing(True)
        if self.shipper:
            self.shipper.send_newest(frame)
        return frame.last_seq

    def take_snapshot(self) -> int:
        """Have both nodes take a snapshot at the journal's present end, and return that."""
        seq = self.journaled.tip.seq
        self.journaled.snapshot_at(seq)
        if self.shipper and self.shipper.member:
            self.shipper.link.send(TakeSnapshot(seq))
        for replica in self.replicas.values():
            if replica.has_started:
                replica.link.send(TakeSnapshot(seq))
        return seq

    def upgrade(self, alone: bool) -> int:
        """Journal the newest rules unless they apply, and return the journal's end.

        Raises Refusal unless every node that may be sent that command is known to run it.
        """
        if self.rules_version < RULES_VERSION:
            if reason := self._why_no_upgrade(alone):
                raise Refusal(reason)
            self.rules_version = RULES_VERSION
            if self.shipper:
                self.shipper.rules_version = RULES_VERSION
            self._sequence_epoch()
            facts = {"rules_version": RULES_VERSION, "seq": self.journaled.tip.seq}
            log.warning(
                "version %(rules_version)d of the matching rules begins at command %(seq)d",
                facts,
                extra=log_fields("upgraded", **facts),
            )
            self._env.ask_for_review()
        return self.journaled.tip.seq

    def attach(self, link: Link) -> None:
        """Take a new connection from the standby."""
        self._drop_shipper()
        if self.is_dismissing:
            link.close()
            return
        self.shipper = JournalShipper(
            self._config,
            self._env,
            self.journaled,
            self._peer,
            link,
            self.epoch,
            self._marks.forced_epoch,
            self.rules_version,
        )

    def attach_replica(self, name: str, link: Link) -> None:
        """Take a new connection from a replica."""
        if old := self.replicas.get(name):
            old.close()
        self.replicas[name] = ReplicaShipper(self._config, self._env, self._storage, name, link)

    def dismiss_standby(self) -> bool:
        """Work towards a record that lists no standby. Return whether the witness now has one."""
        if not self.is_dismissing:
            self.is_dismissing = True
            self._drop_shipper()
        if self.membership.may_promote:
            self.membership.set_standby(None, self.released)
        return self.membership.may_promote is None

    def await_standby(self) -> None:
        """End a dismissal. A primary that is gated gives the next standby a timeout to come."""
        self.is_dismissing, self._standby_seen_at = False, self._env.now

    def advance(self) -> bool:
        """Move both gates. Return whether there is more to do at once, or raise Divergence."""
        journaled, gate = self.journaled, self.output_gate
        if self.shipper and self.shipper.link.has_message:
            self.shipper.receive(self._intact_after)
        standby = self._standby()
        held = (standby.held if standby else 0) if self.gated else None
        input_limit = self.input_gate.limit(self.trusts_memory, held)
        may_match = max(input_limit, self._inherited)
        more = journaled.matched < may_match and journaled.match_through(may_match)
        self._compare_events()
        verified = (standby.verified if standby else 0) if self.gated else None
        gate.release(gate.limit(input_limit, verified))
        if more or self._matching_since is not None:
            self._allow_for_matching(more)
        if journaled.synced < journaled.tip.seq and not self.trusts_memory:
            journaled.keep_syncing(True)
        return self._ship_frames() or more

    def review(self) -> None:
        """Watch the standby, the disk and the witness, and serve the replicas."""
        if self._config.peer and not self.is_dismissing:
            self._watch_standby()
            self._watch_own_disk()
        self.membership.poll(self.released)
        if self.replicas:
            self._serve_replicas()
        self._announce_halt(self._why_halt())
        if self._standby_due_at is not None:
            self._await_first_standby(self._standby_due_at)

    def close(self) -> None:
        """Stop leading."""
        self._drop_shipper()
        self.membership.close()
        for replica in self.replicas.values():
            replica.close()

    def _serve_replicas(self) -> None:
        """Until it serves, a new primary goes by what it knew to be released as a standby."""
        released = max(self.released, min(self._marks.released, self._inherited))
        for name, replica in list(self.replicas.items()):
            replica.step(self.epoch, self.rules_version, range(self._intact_after, released + 1))
            if replica.link.ended:
                self._intact_after = max(self._intact_after, replica.damaged_through)
                self.replicas.pop(name).close()

    def _why_no_upgrade(self, alone: bool) -> str:
        config, shipper, beacon = self._config, self.shipper, self._peer.beacon
        if any(each and 0 < each.known_rules < RULES_VERSION for each in (shipper, beacon)):
            return versions.runs_old_release(config.peer)
        if self._halt or not self.serving:
            return versions.is_not_trading(config.name)
        return "" if alone or self.is_steady else versions.is_absent(config.peer)

    def _sequence_epoch(self, *opening: Rows) -> None:
        batches = [begin_epoch(self.epoch, self.rules_version), *opening]
        count = sum(map(count_commands, batches))
        self.sequence([batch.data for batch in batches], count, count)

    def _allow_for_matching(self, goes_on: bool) -> None:
        """Give the standby as long again as this node takes over a long frame."""
        now = self._env.now
        since = now if self._matching_since is None else self._matching_since
        is_same_frame = goes_on and self.journaled.machine.frame is not None
        self.output_gate.moved_at = max(self.output_gate.moved_at, now + (now - since))
        self._matching_since = since if is_same_frame else None

    def _standby(self) -> JournalShipper | None:
        """Return the shipper if its acknowledgements count: no other data may be listed instead."""
        shipper = self.shipper
        counts = (
            shipper and shipper.member and self.membership.may_promote in (None, shipper.member)
        )
        return shipper if counts else None

    def _compare_events(self) -> None:
        if self.shipper is None:
            return
        try:
            self.shipper.verify()
        except Divergence as divergence:
            self.shipper.link.send(Diverged(divergence.seq))
            self._drop_shipper()
            if self.gated:
                raise
            log.critical(
                "%s; the standby was not yet in sync, and halts",
                divergence,
                extra=log_fields("diverged"),
            )

    def _ship_frames(self) -> bool:
        shipper = self.shipper
        more = shipper is not None and shipper.send_frames()
        if shipper is None or not (shipper.link.closing or shipper.link.hung_up):
            return more
        if shipper.damage:
            log.error("%s; the standby will start from a snapshot", shipper.damage)
            self._intact_after = self.journaled.matched
        if shipper.link.ended:
            self._drop_shipper()
        return more

    def _drop_shipper(self) -> None:
        if self.shipper:
            self.shipper.close()
        self.shipper = self._pace = None
        self._env.ask_for_review()

    def _outruns_standby(self) -> bool:
        """Tell whether a standby that is busy catching up has been gaining too little on us."""
        shipper = self.shipper
        if self.gated or not shipper or not shipper.member:
            return False
        if self._pace is None or self._env.now - shipper.confirmed_at > self._config.timeout_s:
            self._pace = (self.journaled.tip.seq, shipper.held)
        tip_then, held_then = self._pace
        return self.journaled.tip.seq - tip_then > NEAR_COMMANDS + (shipper.held - held_then) // 2

    def _watch_standby(self) -> None:
        """Move to the next state: alone, gated on a standby, in sync, leaving a lost one, alone."""
        shipper, membership = self.shipper, self.membership
        if shipper and shipper.member:
            self._standby_seen_at = max(self._standby_seen_at, self._peer.heard_at)
        if not self.gated:
            self._gate_on_returning_standby()
            return
        loss = self.loss = self._why_standby_is_lost()
        leaving = bool(loss) and self._may_leave_standby
        if leaving and membership.may_promote is None:
            self._carry_on_alone(loss)
        elif leaving or self._listing_is_false():
            membership.set_standby(None, self.released)
        elif shipper and shipper.verified >= max(self.released, self._opened_at):
            self._list(shipper)

    @property
    def _may_leave_standby(self) -> bool:
        return self._config.may_go_alone or self.operator_requested

    def _why_standby_is_lost(self) -> str:
        now, config = self._env.now, self._config
        if now - self._standby_seen_at > config.timeout_s:
            return f"{config.peer} is {'silent' if self.shipper else 'not connected'}"
        stalled = now - self.output_gate.moved_at > config.stall_timeout_s
        if stalled and self.journaled.synced > self.released:
            return f"{config.peer} is not keeping up"
        return ""

    def _listing_is_false(self) -> bool:
        """Tell whether the standby has come back with other data, or less, than may be listed."""
        shipper, listed = self.shipper, self.membership.may_promote
        if not (listed and shipper and shipper.member):
            return False
        return shipper.member != listed or shipper.held < self.released

    def _gate_on_returning_standby(self) -> None:
        shipper = self.shipper
        if (
            shipper
            and shipper.verified
            and self.journaled.tip.seq - shipper.verified < NEAR_COMMANDS
        ):
            log.info("%s has nearly caught up; waiting for it from now on", self._config.peer)
            self.gated = True
            self.output_gate.moved_at = self._env.now

    def _list(self, shipper: JournalShipper) -> None:
        if self.in_sync != shipper.member:
            self.membership.set_standby(shipper.member, self.released)

    def _carry_on_alone(self, loss: str) -> None:
        self._announce_alone(loss)
        self.gated, self.loss = False, ""
        self._drop_shipper()
        if not self.membership.has_witness:
            # The epoch is then all that shows a restarted standby that it has been left behind.
            self.epoch += 1
            self._sequence_epoch()

    def _await_first_standby(self, due_at: float) -> None:
        """Raise the alarm that was held back, if a new venue's standby has not come in time."""
        if self.in_sync or self._env.now > due_at:
            self._standby_due_at = None
            if not self.gated:
                self._announce_alone(f"{self._config.peer} has not joined the new venue")
            elif self._halt and self.loss:
                self._log_halt(self._halt)

    def _announce_alone(self, why: str) -> None:
        self._standby_due_at = None
        log.error(
            "TRADING ALONE after command %d, with one copy only: %s",
            self.released,
            why,
            extra=log_fields("alone", epoch=self.epoch, seq=self.released),
        )

    def _why_halt(self) -> str:
        if self.loss and (self.membership.error or not self._may_leave_standby):
            return f"trading is halted until the standby is back: {self.loss}"
        if self._disk_space.is_short:
            return f"trading is halted until there is free space on {self._config.name}'s disk"
        if self.gated and self._peer.is_short_of_space and self._standby():
            return f"trading is halted until there is free space on {self._config.peer}'s disk"
        return ""

    def _announce_halt(self, halt: str) -> None:
        if halt and halt != self._halt:
            self._log_halt(halt)
        elif self._halt and not halt:
            log.info("trading resumes", extra=log_fields("trading_resumed", seq=self.released))
        self._halt = halt

    def _log_halt(self, halt: str) -> None:
        if self.loss and self._standby_due_at is not None:
            log.info("the venue is new, and trades once %s has joined", self._config.peer)
        else:
            log.error("%s", halt, extra=log_fields("trading_halted", seq=self.journaled.tip.seq))

    def _watch_own_disk(self) -> None:
        can_fail_over = self.in_sync and self.membership.has_witness
        if can_fail_over and self.journaled.sync_wait_s > self._config.stall_timeout_s:
            raise DiskError(
                f"a sync of the journal has not ended in {self._config.stall_timeout_s:g} s;"
                " stopping so that the standby takes over"
            )
