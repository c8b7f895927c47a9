"""The checker, which sees everything and asserts what the design promises."""

from collections import defaultdict

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import Event
from twinbook.engine.structs import join_rows
from twinbook.journal.frames import Position
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.replication.messages.peer import Role


class Checker:
    def __init__(self, venue, witness, sync_behind):
        self._witness = witness
        self._sync_behind = sync_behind
        self._frames = {}  # by hash: every frame ever written anywhere
        self._held = defaultdict(set)  # by host and whether durably: the hashes of frames
        self._digests = defaultdict(set)  # by host
        self._history = {Position.origin(venue).hash: None}  # what has been released, in order
        self._primaries = {}  # how far each had matched and released when last seen

    def frame_written(self, host, frame, durable):
        self._frames[frame.end.hash] = frame
        self._held[host, durable].add(frame.end.hash)

    def observe(self, node):
        """Check a node after each of its steps."""
        if node.replica.role is Role.DAMAGED:
            return
        journaled, primary = node.storage.journaled, node.replica.primary
        if primary is None:
            since = min(journaled.synced, journaled.matched) - 1
            matched_frames = journaled.event_buffer.between(since, journaled.matched)
            self._digests[node.host].update(
                matched_frame.digest for matched_frame in matched_frames
            )
            return
        matched, released = self._primaries.setdefault(primary, (journaled.tip.seq - 1, 0))
        self._primaries[primary] = (max(matched, journaled.matched), primary.released)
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

    def _listed_standby(self, primary):
        record = self._witness.record
        return record and record.epoch == primary.epoch and record.standby and record.standby.name

    def _extend_history(self, end):
        """Whatever any node releases must lie on the one line of all that was released before."""
        new = []
        while end not in self._history:
            new.append(self._frames[end])
            end = new[-1].previous_hash
        assert not new or end == next(reversed(self._history)), "two primaries released events"
        self._history.update((frame.end.hash, frame) for frame in reversed(new))
