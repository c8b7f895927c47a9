"""The primary: it sequences frames, and keeps the two gates.

While it is *gated*, it matches a frame only once the standby holds it too (the input gate), and
releases events only once the standby has made the same ones (the output gate). It is gated whenever
the witness may list a standby, and stops being gated only after swapping that standby out.
"""

import logging
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from twinbook.engine.model.commands import begin_epoch
from twinbook.engine.structs import Rows
from twinbook.journal import frames
from twinbook.journal.disk import DiskError
from twinbook.replication.config import Config
from twinbook.replication.failover.heartbeat import PeerMonitor
from twinbook.replication.failover.membership import Membership
from twinbook.replication.messages.peer import Diverged, Divergence, TakeSnapshot
from twinbook.replication.roles.journal_shipper import JournalShipper
from twinbook.replication.storage.disk_space import DiskSpace
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.link import Link
from twinbook.replication.witness.record import Member

log = logging.getLogger("twinbook.replication")

FRAMES_IN_FLIGHT = 4
NEAR_COMMANDS = 100_000  # a standby this close is gated on, which pauses trading while it closes up


class InFlightFrame(NamedTuple):
    """A frame that is sequenced, and not yet released."""

    last_seq: int
    commands: int
    began: float  # by the meters' clock


class Primary:
    def __init__(
        self,
        config: Config,
        env: Environment,
        ledger: JournaledMatcher,
        room: DiskSpace,
        peer: PeerMonitor,
        membership: Membership,
        gated: bool,
        opening: Callable[[], Rows],
    ) -> None:
        """Apply all that the journal holds, then journal the epoch, and `opening` if it is new."""
        self._config = config
        self._env = env
        self._room = room
        self._peer = peer
        self.ledger = ledger
        self.membership = membership
        self.epoch = membership.record.epoch
        self.gated = gated
        self.released = 0
        self.feed: JournalShipper | None = None
        self.has_more_to_do = False
        self._in_flight: deque[InFlightFrame] = deque()
        self._standby_seen_at = self._gate_moved_at = env.now
        self.ordered_to_trade = False  # an operator wants that, even if it means going alone
        self.loss = ""  # why the standby that it waits for is lost
        self._halt = ""
        self._intact_after = 0
        self._pace: tuple[int, int] | None = None

        ledger.match_through(ledger.tip.seq)
        self.sequence([begin_epoch(self.epoch)] + ([] if ledger.tip.seq else [opening()]))
        self._opened_at = ledger.tip.seq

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
        """A second copy in memory stands in for the sync, so one node of two on its own syncs."""
        return self._config.sync_behind and (self.gated or not self._config.peer)

    @property
    def halted(self) -> bool:
        """Whether trading waits for a lost standby, or for room on a disk."""
        return bool(self._halt)

    @property
    def oldest_wait_s(self) -> float:
        """How long the oldest command that is not yet released has waited."""
        return self.ledger.meters.clock() - self._in_flight[0].began if self._in_flight else 0.0

    @property
    def note(self) -> str:
        """What an operator should know."""
        alone = "" if self.gated or not self._config.peer else "trading alone, with no standby"
        return "; ".join(filter(None, [self._halt, alone, self.membership.trouble]))

    @property
    def may_sequence(self) -> bool:
        """Whether another frame may start on its way. Batches grow while it may not."""
        handing_over = self.feed is not None and self.feed.wants_handover
        free = len(self._in_flight) < FRAMES_IN_FLIGHT
        return self.serving and free and not (handing_over or self._halt or self._outruns_standby())

    @property
    def has_drained(self) -> bool:
        """Whether the standby has asked to take over, and nothing is on its way any more."""
        return bool(self.feed and self.feed.wants_handover and self.gated and not self._in_flight)

    def sequence(self, batches: list[Rows]) -> int:
        """Journal commands as one frame, and return the number of the last."""
        began = self.ledger.meters.clock()
        frame = frames.sequence(self.ledger.tip, self.epoch, self._env.wall_time, batches)
        self.ledger.append(frame)
        self._in_flight.append(InFlightFrame(frame.last_seq, frame.count, began))
        self.ledger.keep_syncing(not self.trusts_memory)
        self._feed_standby()
        return frame.end.seq

    def take_snapshot(self) -> int:
        """Have both nodes take a snapshot at the journal's present end, and return that."""
        seq = self.ledger.tip.seq
        self.ledger.snapshot_at(seq)
        if self.feed and self.feed.member:
            self.feed.link.send(TakeSnapshot(seq))
        return seq

    def attach(self, link: Link) -> None:
        """Take a new connection from the standby."""
        self._drop_feed()
        self.feed = JournalShipper(
            self._config, self._env, self.ledger, self._peer, link, self.epoch
        )

    def step(self) -> None:
        """Move both gates as far as they go. Raises Divergence."""
        if feed := self.feed:
            feed.receive(self._intact_after)
        self.ledger.match_through(self._input_gate())
        self._compare_events()
        self._release(self._output_gate())
        self._feed_standby()
        if self._config.peer:
            self._watch_standby()
            self._watch_own_disk()
            self.membership.poll(self.released)
        self._announce_halt(self._why_halt())

    def close(self) -> None:
        """Stop leading."""
        self._drop_feed()
        self.membership.close()

    def _input_gate(self) -> int:
        held = self.ledger.tip.seq if self.trusts_memory else self.ledger.synced
        if not self.gated:
            return held
        standby = self._standby()
        return min(held, standby.held if standby else 0)

    def _output_gate(self) -> int:
        if not self.gated:
            return min(self.ledger.matched, self._input_gate())
        standby = self._standby()
        return standby.verified if standby else 0

    def _standby(self) -> JournalShipper | None:
        """Return the feed if its word counts: no other data may be listed in its place."""
        feed = self.feed
        counts = feed and feed.member and self.membership.may_promote in (None, feed.member)
        return feed if counts else None

    def _compare_events(self) -> None:
        if self.feed is None:
            return
        try:
            self.feed.verify()
        except Divergence as divergence:
            self.feed.link.send(Diverged(divergence.seq))
            self._drop_feed()
            if self.gated:
                raise
            log.critical(
                "%s; the standby was not yet in sync, and halts",
                divergence,
                extra=log_fields("diverged"),
            )

    def _release(self, seq: int) -> None:
        if seq > self.released or not self._in_flight:
            self._gate_moved_at = self._env.now
        self.released = max(self.released, seq)
        meters = self.ledger.meters
        while self._in_flight and self._in_flight[0].last_seq <= self.released:
            _, commands, began = self._in_flight.popleft()
            meters.latency.observe(meters.clock() - began, commands)
        self.ledger.recent.trim(self.released)

    def _feed_standby(self) -> None:
        feed = self.feed
        self.has_more_to_do = feed is not None and feed.send_frames()
        if feed and feed.damage:
            log.error("%s; the standby will start from a snapshot", feed.damage)
            self._intact_after = self.ledger.matched
        if feed and feed.link.ended:
            self._drop_feed()

    def _drop_feed(self) -> None:
        if self.feed:
            self.feed.close()
        self.feed = self._pace = None

    def _outruns_standby(self) -> bool:
        """Tell whether a standby that is busy catching up has been gaining too little on us."""
        feed = self.feed
        if self.gated or not feed or not feed.member:
            return False
        if self._pace is None or self._env.now - feed.confirmed_at > self._config.timeout_s:
            self._pace = (self.ledger.tip.seq, feed.held)
        tip_then, held_then = self._pace
        return self.ledger.tip.seq - tip_then > NEAR_COMMANDS + (feed.held - held_then) // 2

    def _watch_standby(self) -> None:
        """Go round: alone, gated on a returning standby, in sync, leaving a lost one, alone."""
        feed, membership = self.feed, self.membership
        if feed and feed.member:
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
        elif feed and feed.verified >= max(self.released, self._opened_at):
            self._list(feed)

    @property
    def _may_leave_standby(self) -> bool:
        return self._config.may_go_alone or self.ordered_to_trade

    def _why_standby_is_lost(self) -> str:
        now, config = self._env.now, self._config
        if now - self._standby_seen_at > config.timeout_s:
            return f"{config.peer} is {'silent' if self.feed else 'not connected'}"
        stalled = now - self._gate_moved_at > config.stall_timeout_s
        if stalled and self.ledger.synced > self.released:
            return f"{config.peer} is not keeping up"
        return ""

    def _listing_is_false(self) -> bool:
        """Tell whether the standby has come back with other data, or less, than may be listed."""
        feed, listed = self.feed, self.membership.may_promote
        if not (listed and feed and feed.member):
            return False
        return feed.member != listed or feed.held < self.released

    def _gate_on_returning_standby(self) -> None:
        feed = self.feed
        if feed and feed.verified and self.ledger.tip.seq - feed.verified < NEAR_COMMANDS:
            log.info("%s has nearly caught up; waiting for it from now on", self._config.peer)
            self.gated = True
            self._gate_moved_at = self._env.now

    def _list(self, feed: JournalShipper) -> None:
        if self.in_sync != feed.member:
            self.membership.set_standby(feed.member, self.released)

    def _carry_on_alone(self, loss: str) -> None:
        log.error(
            "TRADING ALONE after command %d, with one copy only: %s",
            self.released,
            loss,
            extra=log_fields("alone", epoch=self.epoch, seq=self.released),
        )
        self.gated, self.loss = False, ""
        self._drop_feed()
        if not self.membership.has_witness:
            # The epoch is then all that shows a restarted standby that it has been left behind.
            self.epoch += 1
            self.sequence([begin_epoch(self.epoch)])

    def _why_halt(self) -> str:
        if self.loss and (self.membership.trouble or not self._may_leave_standby):
            return f"trading is halted until the standby is back: {self.loss}"
        if self._room.is_short:
            return f"trading is halted until there is room on {self._config.name}'s disk"
        if self.gated and self._peer.is_short_of_room and self._standby():
            return f"trading is halted until there is room on {self._config.peer}'s disk"
        return ""

    def _announce_halt(self, halt: str) -> None:
        if halt and halt != self._halt:
            log.error("%s", halt, extra=log_fields("trading_halted", seq=self.ledger.tip.seq))
        elif self._halt and not halt:
            log.info("trading resumes", extra=log_fields("trading_resumed", seq=self.released))
        self._halt = halt

    def _watch_own_disk(self) -> None:
        can_fail_over = self.in_sync and self.membership.has_witness
        if can_fail_over and self.ledger.sync_wait_s > self._config.stall_timeout_s:
            raise DiskError(
                f"a sync of the journal has not ended in {self._config.stall_timeout_s:g} s;"
                " stopping so that the standby takes over"
            )
