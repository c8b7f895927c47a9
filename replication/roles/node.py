"""One node of a venue: which role it has, and how it changes to another.

from        to         when
start       standby    recovery has succeeded
start       damaged    it has not, and there is a peer to repair the journal from
standby     primary    no primary is heard, and a campaign succeeds
primary     standby    the witness or the peer shows a later epoch, or it hands over
either      halted     the nodes' events differ, or the primary lacks what the other has released
damaged     standby    a primary is heard; all our data is set aside
halted      standby    a primary that an operator has chosen since is heard
halted      primary    an operator forces it
any         replica    it hears of a newer roster, which leaves it out
replica     standby    it hears of one that has it, as the primary has been asked to make
replica     primary    an operator forces it, which begins a generation

While a role is steady, a step only moves frames. All else is *reviewed* every few milliseconds, and
at once when something other than a frame arrives.
"""

import functools
import logging
from collections.abc import Callable

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.times import SECOND
from twinbook.engine.records import FIRST_RULES
from twinbook.engine.structs import Rows
from twinbook.journal.segments import JournalDamage
from twinbook.replication.config import Config, Roster
from twinbook.replication.failover import generations
from twinbook.replication.failover.clock import VenueClock
from twinbook.replication.failover.election import ElectionState, is_current_primary
from twinbook.replication.failover.gossip import Gossip
from twinbook.replication.failover.heartbeat import PeerMonitor
from twinbook.replication.failover.membership import Membership
from twinbook.replication.failover.peer_acceptor import PeerAcceptor
from twinbook.replication.failover.promotion import Fence, Promotion, PromotionRefused, campaign
from twinbook.replication.messages.peer import Beacon, Divergence, Fork, Handover, Role, Yielded
from twinbook.replication.roles.failover_log import FailoverLog
from twinbook.replication.roles.primary import NEAR_COMMANDS, Primary
from twinbook.replication.roles.recorder import Recorder
from twinbook.replication.roles.replica import Replica
from twinbook.replication.roles.standby import Standby
from twinbook.replication.roles.standby_change import StandbyChange
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.storage.node_data import NodeData
from twinbook.replication.telemetry.timeline import log_fields
from twinbook.replication.transport.environment import (
    Environment,
    Steps,
    Task,
    Worker,
    busy,
    on_worker,
)
from twinbook.replication.transport.handshake import Refusal
from twinbook.replication.witness.record import Witness, WitnessError, WitnessRecord

log = logging.getLogger("twinbook.replication")

PROMOTION_TIMEOUT_S = 20.0
REVIEW_S = 0.004
FORK_NOTE = (
    "halted: each node may have released commands that the other lacks, as when the witness or"
    " a node is put back from an old copy; compare them with `twinbook journal diff`, and promote"
    " the right one with --force"
)


class Node:
    """One node's role, and the elections and recoveries that change that role."""

    def __init__(
        self,
        config: Config,
        env: Environment,
        storage: NodeData,
        boot: str,
        opening: Callable[[], Rows],
        witness: Witness | None = None,
        fence: Fence | None = None,
        salvage: bool = False,
    ) -> None:
        """Recover. `opening` gives the commands that set up a new venue."""
        self.config = config
        self.storage = storage
        self._env = env
        self._opening = opening
        self._witness = witness if config.has_others else None
        self._fence = fence
        self.peer = PeerMonitor(config, env)
        self.gossip = Gossip(config, env)
        self.peer_acceptor = PeerAcceptor(config, env, self.peer, self.gossip)
        self._failover_log = FailoverLog(config, env, self.peer)
        self.clock = VenueClock(config, env, storage.root, boot)
        self._marks = storage.watermarks
        self._recorder = Recorder(config, storage, has_witness=self._witness is not None)
        self.primary: Primary | None = None
        self.standby: Standby | None = None
        self.replica: Replica | None = None
        self.in_sync = False  # as a standby
        self.has_followed = False
        self.peer_leads = False  # as of the last review
        self._damage: JournalDamage | None = None
        self._note = ""
        self._promotion: Promotion | None = None
        self._standby_change: StandbyChange | None = None
        self._campaign: Task | None = None
        self._campaign_at = self._no_primary_since = self._dial_at = self._beat_at = env.now
        self._run = env.random_bytes(8)
        self._beats = 0
        self.reviews = 0
        self._more = False
        self._review_at, self._reviewed_at = env.now, env.steady_time
        self._awaits_replicas_until = config.startup_wait_s
        self._has_read_witness = False
        self._steady: Primary | Standby | None = None
        try:
            storage.open(boot, salvage)
        except JournalDamage as damage:
            if config.is_member and not config.peer:
                raise
            self._damage, leader = damage, config.peer or "a node"
            self._set_note(
                f"{damage}; waiting for {leader} to lead, to repair it from there", "damaged"
            )
        if not config.is_member:
            self.replica = Replica(config, env, storage, self.gossip)
        elif not config.has_others:
            epoch = max(1, storage.journaled.tip.epoch)
            self._lead(WitnessRecord(1, epoch, storage.identity.member, None, 0), gated=False)
        self.beacon = self._make_beacon()

    @property
    def role(self) -> Role:
        """What this node now is."""
        if self._damage:
            return Role.DAMAGED
        if self.storage.identity.diverged_epoch or self._waits_for_a_choice:
            return Role.HALTED
        return Role.PRIMARY if self.primary else Role.REPLICA if self.replica else Role.STANDBY

    @property
    def _waits_for_a_choice(self) -> bool:
        is_forced = self._promotion and self._promotion.force
        return self._marks.is_forked and not (is_forced or self.replica)

    @property
    def _leader(self) -> Beacon | None:
        """The beacon of the node that it would follow: its peer's, or a replica's primary's."""
        heard = self.gossip.primary if self.replica else None
        return heard.beacon if heard else self.peer.beacon

    @property
    def note(self) -> str:
        """What an operator should know."""
        return self.primary.note if self.primary else self._note

    @property
    def rules_version(self) -> int:
        """The version of the matching rules whose formats this node writes."""
        if self.primary:
            return self.primary.rules_version
        return FIRST_RULES if self._damage else self.storage.journaled.rules_version

    def promote(self, force: bool) -> Promotion:
        """Begin to make this node a primary that trades. The result shows how that ends."""
        if self._promotion:
            self._end_promotion("another promotion was asked for")
        log.info(
            "an operator asks this node to lead", extra=log_fields("promotion_asked", force=force)
        )
        self._promotion = Promotion(force, self._env.now)
        self._campaign_at = self._env.now
        self._env.ask_for_review()
        return self._promotion

    def set_standby(self, name: str) -> StandbyChange:
        """Begin to put a replica in the standby's place, or raise Refusal."""
        if self._standby_change:
            raise Refusal(f"{self._standby_change.name} is being made the standby; wait for that")
        self._standby_change = StandbyChange(
            self.config, self._env, self.primary, self.gossip, name
        )
        self._env.ask_for_review()
        return self._standby_change

    def step(self) -> bool:
        """Deal with what has arrived, and return whether there is more to do at once.

        An error raised here stops the node.
        """
        env, steady = self._env, self._steady
        if steady is None or env.needs_review or env.now >= self._review_at:
            return self._review()
        try:
            return steady.advance() or env.needs_review
        except Divergence as divergence:
            self._halt(str(divergence))
            return self._review()

    def _review(self) -> bool:
        self.reviews += 1
        self._more = False
        self._review_at = self._env.now + REVIEW_S
        if self.config.nodes:
            self._notice_pause()
        self._reviewed_at = self._env.steady_time
        for name, link in self.peer_acceptor.step():
            if self.primary is None:
                link.close()
            else:
                self.primary.attach_replica(name, link) if name else self.primary.attach(link)
        if self.config.nodes or self.gossip.last_heard:
            self.gossip.step(self.beacon)
            self._adopt(self.gossip.newest_roster)
        self._recorder.note_role(self.primary)
        self._failover_log.watch_peer()
        peer = self.peer.beacon
        self.peer_leads = peer is not None and peer.role is Role.PRIMARY
        follows = bool(self.replica) or (self.peer_leads and not self.primary)
        self.clock.review(self._leader, follows)
        was_steady = self._steady_role()
        try:
            if peer:
                self._recorder.note_beacon(peer, bool(self.standby and self.standby.following))
            if self._damage:
                self._step_damaged(self._damage)
            elif self.role is Role.HALTED:
                self._step_halted()
            elif self.primary:
                self._step_primary(self.primary)
            elif self.replica:
                self._step_replica(self.replica)
            elif self.config.peer:
                self._step_standby()
            else:
                self._step_alone()
        except Divergence as divergence:
            self._halt(str(divergence))
        except Fork as fork:
            self._halt_on_fork(fork)
        self._recorder.note_role(self.primary)
        if not self._damage:
            self._keep_up(self.storage.journaled)
        if self._promotion:
            self._step_promotion(self._promotion)
        if self._standby_change:
            self._step_standby_change(self._standby_change)
        self._beat()
        # The durability flags are written at the start, so a role must be steady from there on.
        self._steady = was_steady if was_steady is self._steady_role() else None
        self._env.needs_review = False
        return self._more

    def _steady_role(self) -> Primary | Standby | None:
        if self._promotion or self._standby_change:
            return None
        if self.primary:
            return self.primary if self.primary.is_steady else None
        standby = self.standby
        return standby if standby and standby.following and self.in_sync else None

    def _keep_up(self, journaled: JournaledMatcher) -> None:
        follower = self.replica or self.standby
        if not (self.primary or (follower and follower.following)):
            self._more |= journaled.match_through(journaled.tip.seq)
            journaled.event_buffer.trim(journaled.matched)
        trusts_memory = self.primary.trusts_memory if self.primary else self.config.sync_behind
        journaled.keep_syncing(not trusts_memory)
        journaled.keep_up()

    def _step_primary(self, primary: Primary) -> None:
        if reason := self._why_deposed(primary):
            self._recorder.note_record(primary.membership.deposed_by)
            self._step_down(reason)
            self._adopt_from_witness()
            return
        primary.operator_requested = self._promotion is not None
        self._more = primary.advance()
        primary.review()
        self._failover_log.watch_primary(primary)
        if primary.shipper and primary.has_drained:
            primary.shipper.link.send(Yielded())
            self._step_down(f"handing over to {self.config.peer}")
            self._campaign_at = self._env.now + self.config.startup_wait_s

    def _why_deposed(self, primary: Primary) -> str:
        if record := primary.membership.deposed_by:
            return f"the witness says that {record.primary.name} leads epoch {record.epoch}"
        peer = self.peer.beacon
        if peer and peer.epoch > primary.epoch:
            return f"{self.config.peer} has reached epoch {peer.epoch}"
        if peer and peer.role is Role.PRIMARY and peer.epoch == primary.epoch:
            # Only without a witness. One that has traded alone holds events that the other lacks.
            ours = (not primary.gated, primary.journaled.tip.seq, self.config.first)
            if (peer.alone, peer.seq, not self.config.first) > ours:
                return f"{self.config.peer} leads epoch {peer.epoch} too"
        return ""

    def _step_down(self, reason: str) -> None:
        if self.primary:
            self.primary.close()
            self.primary = None
            self._no_primary_since = self._env.now
            self._set_note(f"no longer the primary: {reason}", "stepped_down")

    def _notice_pause(self) -> None:
        """A replica may have been promoted while this node stood still, so it starts as if anew."""
        config, pause_s = self.config, (self._env.steady_time - self._reviewed_at) / SECOND
        if pause_s > config.stall_timeout_s and config.is_member:
            self._step_down(f"it has stood still for {pause_s:,.1f} s")
            self.gossip.forget()
            self._awaits_replicas_until = self._env.now + config.startup_wait_s

    def _adopt(self, roster: Roster | None) -> None:
        """Go by a roster, if it is newer. Whatever role the node had ends."""
        if roster is None or roster <= self.config.roster:
            return
        self._step_down(f"the pair is now {' and '.join(roster.members)}")
        self._stop_following()
        if self._campaign:
            self._campaign.cancel()
        self._set_roster(roster)
        self.in_sync = self.has_followed = False
        self._campaign_at = self._env.now + self.config.startup_wait_s
        if self.config.is_member:
            self.replica = None
        elif self.replica is None:
            self.replica = Replica(self.config, self._env, self.storage, self.gossip)

    def _adopt_from_witness(self) -> None:
        self._adopt(generations.roster_in(self._marks.record, self.config, self.beacon.epoch))

    def _set_roster(self, roster: Roster) -> None:
        self.storage.set_roster(roster)
        self.peer_acceptor.forget_peer()
        pair = " and ".join(roster.members) + " alone" * (len(roster.members) == 1)
        log.warning("the pair is now %s", pair, extra=log_fields("pair_changed", pair=pair))

    def _step_standby_change(self, change: StandbyChange) -> None:
        if roster := change.step(self.primary):
            self._set_roster(roster)
        if change.done:
            self._standby_change = None

    def _step_replica(self, replica: Replica) -> None:
        self._more = replica.step()
        has_had_time = self._env.now > self.config.startup_wait_s
        if note := replica.fault or "no primary is heard" * (has_had_time and not self._leader):
            self._set_note(note, "cannot_follow")
        else:
            self._note = ""

    @property
    def _awaits_replicas(self) -> bool:
        """Whether a replica that has yet to report may have been promoted while we were down."""
        config, gossip = self.config, self.gossip
        if self._promotion or self._env.now > self._awaits_replicas_until:
            return False
        silent = {*config.nodes} - {*config.roster.members, *gossip.last_heard}
        return bool(silent if self.storage.journaled.tip.seq else silent - gossip.unreachable)

    def _step_alone(self) -> None:
        """Lead as the only node on the roster, which needs no leave from the witness."""
        config, me, promotion = self.config, self._make_beacon(), self._promotion
        may_be_new = not (me.seq or config.roster.generation or promotion)
        if self._witness and may_be_new and not self._has_read_witness:
            if not busy(self._campaign) and self._env.now >= self._campaign_at:
                self._campaign = self._env.start(self._read_witness(self._witness))
            return
        if self._awaits_replicas:
            return
        heard, record = self.gossip.heard, self._marks.record
        reason = generations.why_not_lead_alone(config, me, heard, record)
        if reason and not (promotion and promotion.force):
            self._set_note(f"not leading: {reason}", "not_leading")
            self._end_promotion(reason)
            return
        epoch = max(config.roster.first_epoch, self._latest_epoch() + 1)
        if config.roster.generation:
            self._marks.note_forced(config.roster.first_epoch)
        record = WitnessRecord(1, epoch, self.storage.identity.member, None, 0)
        self._recorder.note_promotion(record, is_forced=bool(reason))
        self._lead(record, gated=False)
        assert self.primary
        self.primary.membership.poll_soon()

    def _read_witness(self, witness: Witness) -> Steps[None]:
        """Only the witness can tell a node with an empty journal that the venue is not new."""
        try:
            self._recorder.note_record((yield from on_worker(Worker.WITNESS, witness.read)))
        except WitnessError as error:
            self._set_note(f"not leading: {error}", "not_leading")
            self._campaign_at = self._env.now + self.config.timeout_s
        else:
            self._has_read_witness = True

    def _latest_epoch(self) -> int:
        record, heard = self._marks.record, self.gossip.last_heard.values()
        others = [record.epoch if record else 0, *(each.beacon.epoch for each in heard)]
        return max(self.storage.journaled.tip.epoch, *others)

    def _step_standby(self) -> None:
        self._follow()
        peer, now = self.peer.beacon, self._env.now
        journaled, promotion = self.storage.journaled, self._promotion
        has_diverged = peer is not None and peer.role is Role.HALTED and not peer.forked_epoch
        if peer and has_diverged and peer.epoch >= journaled.tip.epoch and self.in_sync:
            raise Divergence(journaled.matched)
        yielded = promotion is not None and promotion.primary_yielded
        if peer and is_current_primary(peer, journaled.tip.epoch):
            if peer.formats not in self.config.formats.values():
                raise TwinbookError(
                    f"cannot pair with {self.config.peer}, which has {peer.formats};"
                    f" this node has {self.config.formats[self.rules_version]}"
                )
            self._no_primary_since = now
            self.in_sync = peer.in_sync_id == self.storage.identity.member.data_id
            if not (promotion and promotion.force and not self.in_sync and not yielded):
                return
        has_listened = self.peer.ever_heard or now > self.config.timeout_s
        is_due = has_listened and now >= self._campaign_at and not self._awaits_replicas
        if is_due and not busy(self._campaign):
            self._campaign = self._env.start(self._run_campaign())

    def _follow(self) -> None:
        standby, now = self.standby, self._env.now
        if self.storage.disk_space.is_short and not self.in_sync:
            # Catching up would fill the disk, and being in sync would halt the primary.
            self._stop_following()
            if self.peer.beacon and self.peer.beacon.role is Role.PRIMARY:
                self._set_note("waiting for disk space, to catch up", "cannot_follow")
            return
        if standby is None:
            peer = self.peer.beacon
            # With the heartbeat network down, only dialling can find a primary.
            if now >= self._dial_at and (peer is None or peer.role is Role.PRIMARY):
                self.standby = Standby(
                    self.config, self._env, self.storage, self.peer, self._witness is not None
                )
            return
        self._more = standby.advance()
        standby.review()
        if standby.following:
            if not self.has_followed:  # its primary has waited for them
                self._awaits_replicas_until = now
            self.has_followed, self._note = True, ""
        if standby.primary_yielded and self._promotion:
            self._promotion.primary_yielded = True
        if standby.link.ended:
            if standby.error:
                self._set_note(standby.error, "cannot_follow")
            self._stop_following()
            self._dial_at = now + (self.config.timeout_s if standby.error else self.config.beat_s)

    def _stop_following(self) -> None:
        if self.standby:
            self.standby.link.close()
            self.standby = None
        if self.replica:
            self.replica.close()

    def _run_campaign(self) -> Steps[None]:
        promotion = self._promotion
        force = promotion is not None and promotion.force
        state_with = functools.partial(self._election_state, self._marks.record)
        try:
            record = yield from campaign(self._witness, self._fence, state_with, force)
        except TwinbookError as error:
            self._note_not_leading(error)
            passing = isinstance(error, WitnessError)
            self._campaign_at = self._env.now + self.config.beat_s * (1 if passing else 4)
            if promotion and promotion is self._promotion:
                self._end_promotion(str(error))
            return
        self._recorder.note_promotion(record, force)
        peer = self.peer.beacon
        near = self.storage.journaled.tip.seq - NEAR_COMMANDS
        partner = peer is not None and peer.role is Role.STANDBY and peer.seq > near
        if force and self.config.nodes:  # so that no roster which it has missed overrules it
            self._set_roster(
                self.config.roster.revised(record.epoch, self.config.name, self.config.peer)
            )
        self._lead(record, gated=partner or not (self.config.may_go_alone or promotion))

    def _note_not_leading(self, error: TwinbookError) -> None:
        """A node with an empty journal is expected to wait for its peer, for a while."""
        is_refused = isinstance(error, PromotionRefused)
        record = self._marks.record
        has_traded = self.storage.journaled.tip.seq or (record and (record.standby or record.seq))
        is_new = is_refused and not has_traded
        has_peer = self.peer.beacon is not None
        is_expected = is_new and (has_peer or self._env.now <= self.config.startup_wait_s)
        note = f"not leading: {error}"
        if is_new and not is_expected:
            note += f"; {self.config.peer} has not come"
        self._set_note(note, "not_leading", logging.INFO if is_expected else logging.WARNING)

    def _election_state(
        self, seen_before: WitnessRecord | None, record: WitnessRecord | None
    ) -> ElectionState:
        now, config = self._env.now, self.config
        # A newer record that the peer showed while the witness was answering is no sign of age.
        is_race = record is not None and not (seen_before and seen_before.is_newer_than(record))
        newest_seen = seen_before if is_race else self._marks.record
        self._recorder.note_record(record)
        self._adopt_from_witness()
        if self.replica:
            raise PromotionRefused(f"{config.roster.members[0]} has taken the place of the pair")
        if record and not record.lists(self.storage.identity.member):
            self.in_sync = False
        return ElectionState(
            name=config.name,
            peer_name=config.peer,
            first=config.first,
            me=self._make_beacon(),
            peer=self.peer.beacon,
            has_witness=self._witness is not None,
            record=record,
            newest_seen=newest_seen,
            was_in_sync=self.in_sync,
            operator_requested=self._promotion is not None,
            peer_had_time_to_start=self.peer.ever_heard or now > config.startup_wait_s,
            peer_had_time_to_lead=now - self._no_primary_since > config.startup_wait_s,
        )

    def _lead(self, record: WitnessRecord, gated: bool) -> None:
        self._stop_following()
        self.in_sync, self._note = False, ""
        journaled = self.storage.journaled
        facts = {"epoch": record.epoch, "seq": journaled.tip.seq}
        is_first_start = not journaled.tip.seq and record.epoch == 1
        log.log(
            logging.INFO if is_first_start else logging.WARNING,
            "now the primary of epoch %(epoch)d, after command %(seq)d",
            facts,
            extra=log_fields("promoted", **facts),
        )
        if self.config.wants_standby and not (gated or is_first_start):
            log.error(
                "TRADING ALONE, with one copy only, until %s is in sync",
                self.config.peer or "a standby",
                extra=log_fields("alone", **facts),
            )
        self.clock.begin_leading(journaled.last_time)
        membership = Membership(self.config, self._env, self._witness, record)
        self.primary = Primary(
            self.config,
            self._env,
            self.storage,
            self.clock,
            self.peer,
            membership,
            gated,
            self._opening,
        )

    def _step_promotion(self, promotion: Promotion) -> None:
        primary = self.primary
        peer = self.peer.beacon
        if primary and peer and peer.role is Role.HALTED and peer.epoch >= primary.epoch:
            self._step_down(f"beginning an epoch, in which {self.config.peer} will start afresh")
            promotion.force = True
        elif primary and primary.serving and not primary.loss:
            self._end_promotion("")
        elif self._env.now > promotion.began_at + PROMOTION_TIMEOUT_S:
            self._end_promotion(f"it took too long: {self.note or 'the primary did not yield'}")
        elif primary is None:
            self._seek_promotion(promotion)

    def _seek_promotion(self, promotion: Promotion) -> None:
        is_overruled = self.role is Role.HALTED and promotion.force
        if self.replica and (is_overruled or self.role is Role.REPLICA):
            self._promote_replica(self.replica, promotion)
        elif is_overruled:
            self.storage.identity.set_diverged(0)
        elif self.role is not Role.STANDBY:
            self._end_promotion(self._note)
        elif is_current_primary(self.peer.beacon, self.storage.journaled.tip.epoch):
            if self.in_sync and not promotion.asked_primary:
                promotion.asked_primary = True
                self._env.start(self._ask_for_handover(promotion))
            elif not (self.in_sync or promotion.force or promotion.primary_yielded):
                self._end_promotion(f"{self.config.name} is not in sync with {self.config.peer}")

    def _promote_replica(self, replica: Replica, promotion: Promotion) -> None:
        """Begin a generation, once no primary is heard and all that it sent is journaled."""
        name, primary, follower = self.config.name, self.gossip.primary, replica.follower
        if primary and primary.at > promotion.began_at + self.config.timeout_s:
            self._end_promotion(
                f"{name} is a replica, and {primary.name} still leads; use `twinbook admin"
                f" set-standby {name}` first, or stop the pair"
            )
        elif primary or (follower and follower.following and follower.link.has_message):
            return
        elif not (promotion.force and self.storage.journaled.tip.seq):
            self._end_promotion(f"a replica leads only by force; {replica.describe_loss()}")
        else:
            loss = replica.describe_loss()
            log.critical("promoting a replica by force: %s", loss, extra=log_fields("forced"))
            self.storage.identity.set_diverged(0)
            self._adopt(generations.next_roster(self.config, self._latest_epoch()))

    def _ask_for_handover(self, promotion: Promotion) -> Steps[None]:
        try:
            if self._witness:  # the primary must not stop for a swap that cannot be made
                yield from on_worker(Worker.WITNESS, self._witness.try_write)
                record = yield from on_worker(Worker.WITNESS, self._witness.read)
                if not (record and record.lists(self.storage.identity.member)):
                    raise WitnessError("its witness does not list it; have both the same one?")
        except WitnessError as error:
            if promotion is self._promotion:
                self._end_promotion(str(error))
        if promotion is self._promotion:
            if self.standby and self.standby.following:
                self.standby.link.send(Handover())
            else:
                self._end_promotion(f"{self.config.name} is not connected to {self.config.peer}")

    def _end_promotion(self, refusal: str) -> None:
        if self._promotion:
            self._promotion.done, self._promotion.refusal = True, refusal
            self._promotion = None

    def _halt(self, reason: str) -> None:
        self.storage.identity.set_diverged(max(1, self._make_beacon().epoch))
        self._stop_all(reason, "diverged")

    def _halt_on_fork(self, fork: Fork) -> None:
        self._marks.note_fork(max(fork.epoch, self._make_beacon().epoch))
        self._stop_all(str(fork), "forked")

    def _stop_all(self, reason: str, event: str) -> None:
        self._step_down(reason)
        self._stop_following()
        if self._campaign:
            self._campaign.cancel()
        self.in_sync = False
        log.critical("HALTED: %s", reason, extra=log_fields(event))

    def _step_halted(self) -> None:
        identity = self.storage.identity
        if not identity.diverged_epoch:
            self._set_note(FORK_NOTE, "halted")
            return
        cure = "if that is the primary, move this node's data folder away and restart it"
        self._set_note(
            f"halted: the nodes' events differed in epoch {identity.diverged_epoch}; find the right"
            " node with `twinbook replay --verify`, and "
            + (cure if self.replica else "promote it with --force"),
            "halted",
        )
        superseded = is_current_primary(self._leader, identity.diverged_epoch + 1)
        if superseded and self.storage.journaled.idle:
            self.storage.start_over("diverged")
            identity.set_diverged(0)

    def _step_damaged(self, damage: JournalDamage) -> None:
        peer, record = self._leader, self._marks.record
        if peer and is_current_primary(peer, 0):
            if record and self.storage.identity.is_sole_copy and peer.forced_epoch <= record.epoch:
                raise JournalDamage(
                    f"{damage}; {self.config.peer or 'the primary'} leads without commands that"
                    " only this node released. Start with --salvage, or move the data folder away"
                    " to give them up"
                )
            self.storage.start_over("damaged")
            self._damage = None
        elif self._env.now > self.config.startup_wait_s * (3 if self.peer.beacon else 1):
            raise JournalDamage(f"{damage}; there is no primary to repair it from")

    def _set_note(self, note: str, name: str, level: int = logging.WARNING) -> None:
        if note != self._note:
            log.log(level, "%s", note, extra=log_fields(name))
        self._note = note

    def _beat(self) -> None:
        """Refresh the beacon, and send it on the replication link too, should the other be down."""
        beacon, now = self._make_beacon(), self._env.now
        is_urgent = beacon.is_urgent_after(self.beacon)
        self.beacon = beacon
        if is_urgent or now >= self._beat_at:
            self._beat_at = now + 2 * self.config.beat_s
            if self.primary and self.primary.shipper:
                self.primary.shipper.link.send(beacon)
            elif self.standby and self.standby.admitted:
                self.standby.link.send(beacon)

    def _make_beacon(self) -> Beacon:
        primary, marks = self.primary, self._marks
        seq, epoch, _ = (0, 0, b"") if self._damage else self.storage.journaled.tip
        self._beats += 1
        return Beacon(
            role=self.role,
            epoch=epoch,
            seq=seq,
            data_id=self.storage.identity.member.data_id,
            in_sync_id=primary.in_sync.data_id if primary and primary.in_sync else "",
            alone=primary is not None and not primary.gated,
            formats=self.config.formats[self.rules_version],
            run=self._run,
            count=self._beats,
            short_of_room=self.storage.disk_space.is_short,
            released=marks.released,
            record=marks.record.to_bytes() if marks.record else b"",
            forced_epoch=marks.forced_epoch,
            forked_epoch=marks.forked_epoch if marks.is_forked else 0,
            time=self.clock.now(),
            wall_time=self._env.wall_time,
            clock_is_set=self.clock.is_set,
            known_rules=self.config.known_rules,
        )
