"""The checker, which sees everything and asserts what the design promises."""

from collections import defaultdict

import numpy as np

from tests.simulator.processes import START_S
from twinbook.engine.matcher import Matcher
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import Event
from twinbook.engine.structs import join_rows
from twinbook.journal.frames import Position
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.replication.messages.peer import Role

MAX_LEAD_S = 11  # a step within the limit, at each of two nodes


class Checker:
    """Once an old copy is put back, a node may lead with no means of knowing that it is behind.

    The history may then fork, but no node may give up what it knew to be released.
    """

    def __init__(self, venue, clock, witness, sync_behind):
        self._clock = clock
        self._witness = witness
        self._sync_behind = sync_behind
        self._frames = {}  # by hash: every frame ever written anywhere
        self._held = defaultdict(set)  # by host and whether durably: the hashes of frames
        self._digests = defaultdict(set)  # by host
        self._history = {Position.origin(venue).hash: None}  # what has been released, in order
        self._given_up = set()  # the hashes of released frames, by force
        self._primaries = {}  # how far each had matched and released when last seen
        self._known = {}  # by host: the hash of the last frame that it knew to be released
        self._released_alone = {}  # the same, of those that outlast a power loss
        self._unset_clocks = set()  # of nodes that have yet to hear or choose the venue's time
        self._was_ever_wrong = set()  # hosts, by their clocks
        self.began_on_a_wrong_clock = False
        self.has_old_copies = self.has_forked = False

    def frame_written(self, host, frame, durable):
        self._frames[frame.end.hash] = frame
        self._held[host, durable].add(frame.end.hash)

    def data_lost(self, host):
        self._known[host] = self._released_alone[host] = None

    def power_lost(self, host):
        self._known[host] = self._released_alone.get(host)

    def observe(self, node):
        """Check a node after each of its steps."""
        if node.logic.role is Role.DAMAGED:
            self.data_lost(node.host)
            return
        journaled, primary = node.storage.journaled, node.logic.primary
        self._check_time(node)
        if node.logic.replica and node.logic.replica.following:
            # A frame's hash covers all the frames before it.
            is_released = (
                journaled.tip.hash in self._history or journaled.tip.hash in self._given_up
            )
            assert is_released, f"the replica {node.host} holds a frame that was not released"
            return
        if primary is None:
            standby, beacon = node.logic.standby, node.logic.peer.beacon
            is_told = standby and standby.following and beacon and node.logic.peer_leads
            if is_told and (frame := journaled.event_buffer.at(beacon.released)):
                self._known[node.host] = frame.end.hash
            since = min(journaled.synced, journaled.matched) - 1
            matched_frames = journaled.event_buffer.between(since, journaled.matched)
            self._digests[node.host].update(
                matched_frame.digest for matched_frame in matched_frames
            )
            return
        matched, released = self._primaries.setdefault(primary, (journaled.tip.seq - 1, 0))
        self._primaries[primary] = (max(matched, journaled.matched), primary.released)
        if journaled.matched == journaled.tip.seq:
            assert primary.rules_version == journaled.rules_version, "it announces other rules"
        standby = self._listed_standby(primary)
        if journaled.matched > matched and standby:
            for host in (node.host, standby):
                held = self._held[host, not self._sync_behind]
                assert journaled.machine.position.hash in held, (
                    f"input gate: {host} lacks the frame"
                )
        if primary.released > released and (
            matched_frame := journaled.event_buffer.at(primary.released)
        ):
            same = not standby or matched_frame.digest in self._digests[standby]
            assert same, "output gate: the standby has not made these events"
            self._extend_history(matched_frame.end.hash)
            self._known[node.host] = matched_frame.end.hash
            if not primary.gated:
                self._released_alone[node.host] = matched_frame.end.hash

    def give_up_after(self, tip):
        """Note that an operator has given up all that was released after a point."""
        while next(reversed(self._history)) != tip.hash:
            self._given_up.add(self._history.popitem()[0])

    def check_nothing_known_is_lost(self, tip):
        """The history that ends at `tip` has all that either node knew to be released."""
        history, end = set(), tip.hash
        while end in self._frames:
            history.add(end)
            end = self._frames[end].previous_hash
        for host, known in self._known.items():
            assert known is None or known in history, f"{host} gave up what it knew was released"

    def check_trader(self, trader, complete):
        """It saw just what the released history gives it, and that ran each command once."""
        session, matcher = trader.session, Matcher()
        entitlements, expected, journaled = None, [], []
        for frame in filter(None, self._history.values()):
            events = matcher.apply(frame.commands, frame.time)
            if (
                trader.first_seq is not None
                and trader.first_seq < frame.last_seq <= session.through
            ):
                opened_seq = int(matcher.senders[session.sender]["opened_seq"])
                entitlements = entitlements or Entitlements(
                    {trader.account: Access.TRADE}, False, session.sender, opened_seq
                )
                expected.append(entitlements.select(events, 0))
                journaled.append(frame.commands[frame.commands["sender"] == session.sender])
        assert matcher.seq >= session.through, "a client saw events that were never released"
        ran, sent = join_commands(journaled), join_commands(trader.sent)
        assert list(ran["request"]) == list(range(1, len(ran) + 1)), "a request ran twice or never"
        ran["sender"] = ran["request"] = 0
        assert np.array_equal(ran, sent if complete else sent[: len(ran)]), "a command was changed"
        seen, expected = join_rows(trader.seen, Event), join_rows(expected, Event)
        assert seen.tobytes() == expected.tobytes(), "events were lost, repeated or changed"

    def check_converged(self, nodes):
        tips = {journaled.tip for journaled in nodes}
        states = {
            (each.machine.digest, each.machine.matcher.image().state_hash()) for each in nodes
        }
        assert len(tips) == len(states) == 1, "the nodes differ"
        assert tips.pop().hash == next(reversed(self._history)), "the journal is not the history"

    def _check_time(self, node):
        """A primary journals no wrong time, unless it began with no right clock to go by."""
        clock, errors, is_primary = node.logic.clock, self._clock.errors_s, node.logic.primary
        self._was_ever_wrong.update(host for host, error in errors.items() if error)
        if is_primary and node in self._unset_clocks and node.host in self._was_ever_wrong:
            had_help = node.logic.peer.beacon and node.config.peer not in self._was_ever_wrong
            self.began_on_a_wrong_clock |= not (had_help and node.storage.journaled.matcher.time)
        (self._unset_clocks.discard if clock.is_set else self._unset_clocks.add)(node)
        if is_primary and not self.began_on_a_wrong_clock:
            lead_s = self._frames[node.storage.journaled.tip.hash].time / 1e9 - START_S
            assert lead_s - self._clock.now < MAX_LEAD_S, "a wrong time was journaled"

    def _listed_standby(self, primary):
        record = primary.membership.record if self.has_old_copies else self._witness.record
        return record and record.epoch == primary.epoch and record.standby and record.standby.name

    def _extend_history(self, end):
        """Whatever any node releases must lie on the one line of all that was released before."""
        new = []
        while end not in self._history:
            new.append(self._frames[end])
            end = new[-1].previous_hash
        if new and end != next(reversed(self._history)):
            assert self.has_old_copies, "two primaries released events"
            self.has_forked = True
        self._history.update((frame.end.hash, frame) for frame in reversed(new))
