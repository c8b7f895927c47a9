"""The router of released events, which visits only the clients that a frame concerns."""

from collections import OrderedDict, defaultdict, deque

import numpy as np

from twinbook.engine.records import EVERYONE, UNKNOWN
from twinbook.replication.access.keys import OPERATOR
from twinbook.replication.messages.client import MAX_RECORDS
from twinbook.replication.roles.primary import Primary
from twinbook.replication.sequencer.egress import Egress, Outcome
from twinbook.replication.storage.event_buffer import EVENT_BYTES, FrameEvents
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.fair_queue import FairQueue
from twinbook.replication.transport.handshake import refuse

COST_PER_TURN = 2**14  # in events scanned; see `Egress.cost`
PUBLIC_COST_PER_TURN = 2**11
PROGRESS_S = 1.0  # how often an idle client's place moves, while they are few
PROGRESS_PER_SECOND = 200
MAX_KEYS = 16  # a client of more accounts looks at every frame
MAX_REPLAYS = 4
REPLAY_BYTES = 2**28  # each replay copies the state, so a large one has one at a time
REPLAY_KEPT_S = 5.0  # for a client that has stopped reading

_ANY = UNKNOWN  # the key of the clients that look at every frame


class EventRouter:
    """The egresses of one primary's clients. One that is current waits under its keys."""

    def __init__(self, env: Environment, primary: Primary) -> None:
        """Begin once the primary serves."""
        self._env = env
        self._gate = primary.output_gate
        self._journaled = journaled = primary.journaled
        self._unrouted = journaled.event_buffer.unrouted = deque[FrameEvents]()
        assert journaled.matched == primary.released and not journaled.machine.frame
        self.released = journaled.machine.position  # as far as clients are sent events
        self._listings = journaled.listings
        # A message, a slice, and the text records of one event.
        self._scratch = np.empty(8 * MAX_RECORDS * EVENT_BYTES, np.uint8).data
        self._keys: OrderedDict[Egress, list[int]] = OrderedDict()
        self._current: defaultdict[int, dict[Egress, None]] = defaultdict(dict)
        self._due = FairQueue[Egress]()
        self._public_due: OrderedDict[Egress, None] = OrderedDict()  # for what concerns everyone
        self._too_old: dict[Egress, None] = {}
        self._replaying: list[Egress] = []
        self.behind: set[Egress] = set()  # those that wait for their client or for a replay
        self._progress_at = env.now

    def add(self, egress: Egress) -> None:
        """Begin to send a client its events."""
        sees_much = egress.entitlements.sees_all or len(egress.keys) > MAX_KEYS
        self._keys[egress] = [_ANY, EVERYONE] if sees_much else sorted(egress.keys)
        self._due.add(egress.share, egress)

    def remove(self, egress: Egress) -> None:
        """Forget a client."""
        for key in self._keys.pop(egress):
            self._current[key].pop(egress, None)
            if not self._current[key]:
                del self._current[key]
        self._too_old.pop(egress, None)
        self.behind.discard(egress)
        egress.give_up_replay()

    def resume(self, egress: Egress) -> None:
        """Go on with an egress that was blocked."""
        self._due.add(egress.share, egress)

    def close(self) -> None:
        """Stop, as the node is no longer the primary."""
        self._journaled.event_buffer.unrouted = None
        for egress in self._replaying:
            egress.give_up_replay()

    def catch_up(self) -> None:
        """Find the readers of the frames that have been released."""
        unrouted = self._unrouted
        while unrouted and unrouted[0].end.seq <= self._gate.released:
            self._route(unrouted.popleft())

    def step(self) -> bool:
        """Send some of what is released. Return whether more could go at once."""
        self.catch_up()
        due, cost, public_cost = self._due, 0, 0
        while due.groups and cost < COST_PER_TURN:
            self._serve(egress := due.pop())
            cost += egress.cost
        while self._public_due and public_cost < PUBLIC_COST_PER_TURN:
            self._serve(egress := self._public_due.popitem(False)[0])
            public_cost += egress.cost
        return bool(due.groups or self._public_due)

    def review(self) -> None:
        """Do the work that goes by time: idle clients' places, the catalog, and replays."""
        now = self._env.now
        self._progress_at = max(self._progress_at, now - 0.05)
        while self._keys and self._progress_at < now:
            self._progress_at += max(1 / PROGRESS_PER_SECOND, PROGRESS_S / len(self._keys))
            egress = next(iter(self._keys))
            self._keys.move_to_end(egress)
            if egress.outcome is Outcome.CURRENT and now - egress.sent_at >= PROGRESS_S / 2:
                egress.tell_progress(self.released)
        if self._listings != self._journaled.listings:
            self._listings = self._journaled.listings
            self._wake(EVERYONE)
        if self._replaying or self._too_old:
            self._share_replays()

    def _route(self, frame: FrameEvents) -> None:
        current = self._current
        for key in frame.keys:
            if key in current:
                self._wake(key)
        if _ANY in current:
            self._wake(_ANY)
        self.released = frame.end

    def _wake(self, key: int) -> None:
        """Queue the egresses under a key. One that was current has missed nothing since."""
        for egress in self._current.pop(key, ()):
            if egress.outcome is Outcome.CURRENT:
                egress.through, egress.outcome = self.released.seq, Outcome.MORE
            if key == EVERYONE:
                self._public_due[egress] = None
            else:
                self._due.add(egress.share, egress)

    def _serve(self, egress: Egress) -> None:
        if egress.outcome is Outcome.CURRENT or egress.link.closing or egress not in self._keys:
            return
        try:
            outcome = egress.outcome = egress.step(self.released, self._scratch)
        except ProtocolError as error:
            refuse(egress.link, error)
            return
        except OSError:  # a scratch file cannot be read, so the client must come again and replay
            self._journaled.event_buffer.drop_oldest_spilled()
            egress.link.close()
            return
        if outcome is Outcome.CURRENT:
            for key in self._keys[egress]:
                self._current[key][egress] = None
            self.behind.discard(egress)
        elif outcome is Outcome.MORE:
            self._due.add(egress.share, egress)
        else:
            self.behind.add(egress)
            if outcome is Outcome.TOO_OLD:
                self._too_old[egress] = None

    def _share_replays(self) -> None:
        """Give out replays: an account has one at most, and the operator has some of its own."""
        self._replaying = [each for each in self._replaying if each.is_replaying]
        state_bytes = sum(rows.nbytes for rows in self._journaled.matcher.memory().values())
        capacity = max(1, min(MAX_REPLAYS, REPLAY_BYTES // state_bytes))
        for egress in list(self._replaying):
            if egress.unread_s > (PROGRESS_S if self._too_old else REPLAY_KEPT_S):
                egress.give_up_replay()
                self._replaying.remove(egress)
        for egress in list(self._too_old):
            is_operator = egress.share.account == OPERATOR
            alike = [
                e.share for e in self._replaying if (e.share.account == OPERATOR) == is_operator
            ]
            if len(alike) < capacity and (is_operator or egress.share not in alike):
                del self._too_old[egress]
                self._replaying.append(egress)
                egress.begin_replay()
                self.resume(egress)
