"""The sequencer, which puts the commands of all clients in one order, a frame at a time.

Accounts take turns, and a frame's size and load are bounded, so a long message is split. It drops
the requests that a client has sent before, and holds back a client that is over a limit. The
primary then numbers the frame, journals it and ships it to the standby.
"""

import heapq
import itertools
from collections import deque

import numpy as np

from twinbook.engine import weights
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import count_commands
from twinbook.engine.records import UNKNOWN, Command
from twinbook.engine.state.work import STEPS_PER_COMMAND
from twinbook.journal.disk import Bytes
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.messages.client import (
    MAX_RECORDS,
    NEVER,
    Commands,
    Goodbye,
    count_records,
)
from twinbook.replication.messages.queries import Query
from twinbook.replication.roles.primary import Primary
from twinbook.replication.sequencer.connection import ClientConnection, ClientSession
from twinbook.replication.sequencer.egress import Egress
from twinbook.replication.sequencer.query_server import QueryServer
from twinbook.replication.sequencer.senders import Senders
from twinbook.replication.sequencer.throttle import UNLIMITED, Throttle
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.fair_queue import FairQueue
from twinbook.replication.transport.handshake import unexpected

FRAME_RECORDS = MAX_RECORDS
FRAME_LOAD = 2 * MAX_RECORDS  # in plain commands; see `weights.py`
MESSAGES_PER_FRAME = 256
MIN_TURN_RECORDS = 256
MAX_HOLD_S = 0.1

_COMMAND_BYTES = Command.dtype.itemsize


def warm_up(book: str) -> None:
    """Compile or load the weighing of commands."""
    state, record = Matcher(book).state, memoryview(bytearray(_COMMAND_BYTES))
    weights.take(state, record, 1, 1, 1)
    weights.weigh_each(state, record, np.empty(1, np.int64))


class _Draft:
    """The commands of the frame that is being made."""

    __slots__ = ("commands", "is_full", "load", "parts", "records")

    def __init__(self) -> None:
        self.parts: list[Bytes] = []
        self.records = self.commands = self.load = 0
        self.is_full = False


class Sequencer:
    """The sequencer of one primary. It ends when the node stops being the primary."""

    def __init__(
        self, env: Environment, primary: Primary, senders: Senders, limits: RateLimits
    ) -> None:
        self.primary = primary
        self.senders = senders
        self.queries = QueryServer(env, primary)
        self._env = env
        self._state = primary.journaled.matcher.state
        self._charges = primary.journaled.charges = deque[tuple[int, int]]()
        self._throttle = Throttle(limits)
        # A client that has just begun to send goes before those that have more than a turn's worth.
        self._fresh = FairQueue[ClientConnection]()
        self._backlogged = FairQueue[ClientConnection]()
        self._backlog_goes_first = False
        self._heavy = FairQueue[ClientConnection]()  # whose next command needs a frame of its own
        self._heavy_goes_next = False
        self._held: list[tuple[float, int, ClientConnection]] = []  # a heap, by when to try again
        self._tie_breaker = itertools.count()
        self._wants_tick = False

    def offer(self, connection: ClientConnection, session: ClientSession) -> None:
        """Note that a client may have sent something."""
        link = connection.link
        if session.is_queued or session.egress.unchecked_hash or not link.has_message:
            return
        if link.next_kind == Query.kind:  # it needs no frame, so it is answered in a halt too
            try:
                self._admit(connection, session)
            except ProtocolError as error:
                connection.refuse(error)
        if link.has_message:
            session.is_queued = True
            self._fresh.add(connection.share, connection)

    def remove(self, connection: ClientConnection) -> None:
        """Forget a client whose connection has ended."""
        if connection.session:
            self.queries.remove(connection.session.egress)
        if connection.resumed and connection.resumed.sender.link is connection.link:
            self.senders.disconnect(connection.resumed.sender)

    def close(self) -> None:
        """Stop, as the node is no longer the primary."""
        self.primary.journaled.charges = None

    def review(self, behind: set[Egress]) -> None:
        """Do the work that goes by time, given the clients that are behind with their events."""
        now, throttle, journaled = self._env.now, self._throttle, self.primary.journaled
        lag = throttle.has_debts and any(
            each.entitlements.is_operator or throttle.owes(each.share.account) for each in behind
        )
        throttle.advance(now, lag)
        while self._held and self._held[0][0] <= now:
            connection = heapq.heappop(self._held)[2]
            self._backlogged.add(connection.share, connection)
        self.senders.expire()
        self.queries.review()
        # Timed work is due, and no command is on its way to carry the time.
        due = journaled.matcher.next_due if journaled.matched == journaled.tip.seq else None
        self._wants_tick = due is not None and due <= self.primary.clock.now()

    def step(self) -> bool:
        """Make one frame of what has arrived. Return whether another could follow at once."""
        while self._charges:
            account, steps = self._charges.popleft()
            names = self.primary.journaled.catalog.accounts
            if 0 <= account < len(names):
                self._throttle.charge_heavy(names[account], steps // STEPS_PER_COMMAND)
        senders = self.senders
        if not ((self._has_work or self._wants_tick) and self.primary.may_sequence):
            return False
        draft = _Draft()
        self._fill_in_order(draft)
        if senders.has_commands or (self._wants_tick and not draft.parts):
            self._add_own_commands(draft)
        self._wants_tick = False
        if draft.parts:
            senders.sequenced(self.primary.sequence(draft.parts, draft.commands, draft.load))
        return self._has_work or not self.primary.gated

    @property
    def _has_work(self) -> bool:
        queued = self._fresh.groups or self._backlogged.groups or self._heavy.groups
        return bool(queued) or self.senders.has_commands

    def _fill_in_order(self, draft: _Draft) -> None:
        """Fill a frame so that no queue is passed over twice in a row."""
        backlogged, heavy = self._backlogged, self._heavy
        if heavy.groups and self._heavy_goes_next:
            self._heavy_goes_next = False
            self._fill(draft, heavy, turns=1)
            if draft.is_full:
                return
        had_backlog, went_first = bool(backlogged.groups), self._backlog_goes_first
        if went_first:
            self._fill(draft, backlogged, turns=1)
        self._fill(draft, self._fresh)
        self._backlog_goes_first = had_backlog and draft.is_full and not went_first
        self._fill(draft, backlogged)
        self._heavy_goes_next = bool(heavy.groups)

    def _add_own_commands(self, draft: _Draft) -> None:
        batches, load = self.senders.take_commands(FRAME_LOAD, is_shared=bool(draft.parts))
        for batch in batches if batches or draft.parts else [commands.tick()]:
            draft.parts.append(batch.data)
            draft.commands += count_commands(batch)
        draft.load += load

    def _fill(
        self, draft: _Draft, queue: FairQueue[ClientConnection], turns: int = MESSAGES_PER_FRAME
    ) -> None:
        if not queue.groups:
            return
        waiting = max(1, len(self._fresh.groups) + len(self._backlogged.groups))
        turn_records = max(MIN_TURN_RECORDS, FRAME_RECORDS // waiting)
        for _ in range(turns):
            if draft.is_full or not queue.groups:
                return
            connection = queue.pop()
            session, link = connection.session, connection.link
            if session is None:  # it has ended since it was queued
                continue
            try:
                if not (link.closing or self._take_turn(draft, connection, session, turn_records)):
                    continue
            except ProtocolError as error:
                connection.refuse(error)
            if not link.closing and (session.unsequenced or link.has_message):
                self._backlogged.add(connection.share, connection)
            else:
                session.is_queued = False
                if link.hung_up:
                    link.wake_logic()

    def _take_turn(
        self, draft: _Draft, connection: ClientConnection, session: ClientSession, max_records: int
    ) -> bool:
        """Add some of a client's commands to the frame. Return False if it now waits elsewhere."""
        throttle, max_weight = self._throttle, UNLIMITED
        is_exempt = session.entitlements.is_operator
        if (throttle.has_limits or throttle.has_debts) and not is_exempt:
            max_weight, due = throttle.allowance(session.accounts, session.trades, self._env.now)
            if not max_weight:
                self._hold(connection, session, due)
                return False
        data = session.unsequenced = session.unsequenced or self._admit(connection, session)
        if not data:
            return True
        max_records = min(max_records, FRAME_RECORDS - draft.records)
        records, count, weight, load = weights.take(
            self._state, data, max_records, max_weight, FRAME_LOAD - draft.load
        )
        if load > FRAME_LOAD and draft.parts:  # the others need not wait for it
            self._heavy.add(connection.share, connection)
            return False
        size = records * _COMMAND_BYTES
        draft.parts.append(data[:size])
        session.unsequenced = data[size:] or None
        session.sender.last_request += count
        draft.records += records
        draft.commands += count
        draft.load += load
        draft.is_full = draft.records >= FRAME_RECORDS or draft.load >= FRAME_LOAD
        if (throttle.has_limits or weight > count) and not is_exempt:
            self._charge(session, data[:size], count, weight)
        return True

    def _hold(self, connection: ClientConnection, session: ClientSession, due: float) -> None:
        """Try again later, but soon enough to let go of a connection that has ended meanwhile."""
        if connection.link.hung_up and session.sender.cancel_after_ms != NEVER:
            connection.link.close()  # the cancelling of its orders must not wait for its backlog
        else:
            due = min(due, self._env.now + MAX_HOLD_S)
            heapq.heappush(self._held, (due, next(self._tie_breaker), connection))

    def _admit(self, connection: ClientConnection, session: ClientSession) -> memoryview | None:
        """Return the commands in a client's next message that are yet to be sequenced."""
        message, sender = connection.link.receive(), session.sender
        if isinstance(message, Commands):
            data, first = memoryview(message.data), message.first_request
            count_records(data, Command)
            if not 0 < first <= sender.last_request + 1:
                raise ProtocolError(
                    f"request {first} does not follow request {sender.last_request}"
                )
            session.entitlements.admit(data, first)
            return sender.unsequenced(data, first)
        if isinstance(message, Goodbye):
            self.senders.dismiss(sender)
        elif isinstance(message, Query):
            self.queries.ask(session.egress, message)
        elif message:
            raise unexpected(message)
        return None

    def _charge(self, session: ClientSession, data: memoryview, count: int, weight: int) -> None:
        throttle, now, first = self._throttle, self._env.now, session.accounts[0]
        if len(session.accounts) == 1:
            throttle.charge(first, session.trades, count, weight, now)
            return
        each = np.empty(len(data) // _COMMAND_BYTES, np.int64)
        weights.weigh_each(self._state, data, each)
        accounts = np.frombuffer(data, Command.dtype)["account"][each > 0]
        numbers, places, counts = np.unique(accounts, return_inverse=True, return_counts=True)
        totals, names = np.bincount(places, each[each > 0]), self.primary.journaled.catalog.accounts
        for number, own, total in zip(numbers, counts.tolist(), totals.tolist(), strict=True):
            name = first if number == UNKNOWN else names[number]
            throttle.charge(name, session.trades, own, int(total), now)
