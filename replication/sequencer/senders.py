"""The senders as the sequencer sees them, which is a little ahead of the matcher."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from itertools import islice

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.records import TEXT_BYTES, Command
from twinbook.engine.structs import Rows
from twinbook.replication.messages.client import NEVER, Resume
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import Refusal, refuse
from twinbook.replication.transport.link import Link

# A new primary starts every grace period afresh, and gives clients at least this long to find it.
FAILOVER_GRACE_MS = 2000
MIN_LEAVING_LOAD = 128
LAPSES_PER_REVIEW = 16
ORDERS_PER_LOAD = 2  # that a cancel of a sender's orders looks at, for the cost of a plain command


@dataclass
class Sender:
    """One client's numbered stream of requests, which outlives its connections."""

    number: int
    account: int
    name: str
    token: int
    cancel_after_ms: int
    last_request: int = 0
    link: Link | None = None
    awaits_frame: bool = False  # its opening is among the commands not yet sequenced
    opened_at: int = 0  # it may be welcomed once this command is released
    closed_at: int = 0  # its number is free once this command is released
    away_since: float = 0.0

    def unsequenced(self, records: memoryview, first_request: int) -> memoryview:
        """Return what is new in a numbered batch, so that a request runs only once."""
        if first_request > self.last_request:
            return records
        requests = np.frombuffer(records, Command.dtype)["request"]
        return records[np.searchsorted(requests, self.last_request + 1) * Command.dtype.itemsize :]


class Senders:
    """All senders, for as long as one node leads. Every change to them is also a command."""

    def __init__(self, env: Environment, matcher: Matcher, lapse_s: float) -> None:
        """Take over from the journal, all of which the matcher has applied.

        An unnamed sender lapses after `lapse_s` with no connection, counted from now on.
        """
        self._lapse_s = lapse_s
        self._env = env
        self._matcher = matcher
        self.has_commands = False
        self._pending: list[Rows] = []
        # Cancelling a sender's orders searches the book, so those who leave take turns.
        self._leaving = OrderedDict[int, tuple[Sender, bool]]()  # and whether to close it
        self._has_waited = False
        self._next_deadline = math.inf
        self._opening: list[Sender] = []
        self._closing: list[Sender] = []
        self._by_key: dict[tuple[int, str | int], Sender] = {}
        self._by_number: dict[int, Sender] = {}
        self._lapse_at = OrderedDict[int, float]()  # of the unnamed that are away, soonest first
        self._free: list[int] = []
        self._count = len(matcher.senders)
        self._cancel_at: dict[int, tuple[float, Sender]] = {}
        rows = list(enumerate(matcher.senders))[1:]
        for number, row in sorted(rows, key=lambda each: each[1]["opened_seq"]):
            if row["opened_seq"] == 0:
                self._free.append(number)
                continue
            sender = Sender(
                number=number,
                account=int(row["account"]),
                name=matcher.text(row["name"]),
                token=int(row["token"]),
                cancel_after_ms=int(row["cancel_after_ms"]),
                last_request=int(row["last_request"]),
            )
            if earlier := self._by_key.get(_key(sender)):  # the last primary had yet to close it
                self.drop(earlier)
            self._by_key[_key(sender)] = self._by_number[number] = sender
            self.disconnect(sender, FAILOVER_GRACE_MS)

    def connect(self, account: int, resume: Resume, link: Link) -> Sender:
        """Give a client its sender. A new client takes a named one over from whoever has it."""
        if resume.name and not (
            resume.name.isprintable() and len(resume.name.encode()) <= TEXT_BYTES
        ):
            raise Refusal(f"a sender's name must be printable text of at most {TEXT_BYTES} bytes")
        wanted = Sender(0, account, resume.name, resume.token, max(NEVER, resume.cancel_after_ms))
        sender = self._by_key.get(_key(wanted))
        if resume.sender and (sender is None or sender.number != resume.sender):
            raise Refusal(
                "the venue does not know this client: its sender has lapsed or was dropped, or a"
                " node was promoted by force. Its unanswered commands may or may not have run"
            )
        if resume.sender and sender and sender.token != resume.token:
            raise Refusal(f"another client has taken over the sender {resume.name!r}")
        if sender and sender.number in self._leaving:
            self._let_go(*self._leaving.pop(sender.number))
        if sender is None:
            wanted.number = self._take_number()
            sender = self._by_key[_key(wanted)] = self._by_number[wanted.number] = wanted
            self._open(sender)
        elif (sender.token, sender.cancel_after_ms) != (wanted.token, wanted.cancel_after_ms):
            sender.token, sender.cancel_after_ms = wanted.token, wanted.cancel_after_ms
            self._open(sender)
        if sender.link:
            sender.link.close()
        sender.link = link
        self._stop_timers(sender)
        return sender

    def disconnect(self, sender: Sender, min_grace_ms: int = 0) -> None:
        """Note that a sender's client is away, and may be back."""
        sender.link, sender.away_since = None, self._env.now
        if not sender.name:
            self._lapse_at[sender.number] = self._env.now + self._lapse_s
        if sender.cancel_after_ms != NEVER:
            deadline = self._env.now + max(sender.cancel_after_ms, min_grace_ms) / 1000
            self._cancel_at[sender.number] = (deadline, sender)
            self._next_deadline = min(self._next_deadline, deadline)

    def dismiss(self, sender: Sender) -> None:
        """Note that a sender's client has gone for good. Only a named sender outlives it."""
        if sender.link:
            sender.link.close()
        sender.link, sender.away_since = None, self._env.now
        if not sender.name:
            self._forget(sender)
        if sender.cancel_after_ms == NEVER:
            self._let_go(sender, not sender.name)
        else:
            self._leaving[sender.number], self.has_commands = (sender, not sender.name), True

    def drop(self, sender: Sender) -> None:
        """Close a sender, named or not. Its orders are cancelled only if it asked for that."""
        if sender.link:
            refuse(sender.link, Refusal("the operator has dropped this client's sender"))
        sender.link = None
        self._forget(sender)
        self._leaving[sender.number], self.has_commands = (sender, True), True

    def numbered(self, number: int) -> Sender | None:
        """Return the sender that has a number, if any has."""
        return self._by_number.get(number)

    def following(self, number: int, count: int) -> list[Sender]:
        """Return the next senders after a number, in order."""
        found = map(self._by_number.get, range(max(0, number) + 1, self._count))
        return list(islice(filter(None, found), count))

    def expire(self) -> None:
        """Cancel the orders, or close the senders, of clients that have been away for too long."""
        for _ in range(LAPSES_PER_REVIEW):
            number, deadline = next(iter(self._lapse_at.items()), (0, math.inf))
            if deadline > self._env.now:
                break
            self.drop(self._by_number[number])
        if self._env.now < self._next_deadline:
            return
        for deadline, sender in list(self._cancel_at.values()):
            if deadline <= self._env.now:
                del self._cancel_at[sender.number]
                self._leaving[sender.number], self.has_commands = (sender, False), True
        self._next_deadline = min((each for each, _ in self._cancel_at.values()), default=math.inf)

    def take_commands(self, max_load: int, is_shared: bool) -> tuple[list[Rows], int]:
        """Return the commands that must end the next frame, and their load.

        A cancel that is heavier than `max_load` waits for one frame that has clients' commands.
        """
        load = len(self._pending)
        while self._leaving and load < max_load:
            sender, closes = next(iter(self._leaving.values()))
            own_load = 1 if sender.cancel_after_ms == NEVER else self._load_of_cancel(sender)
            self._has_waited = own_load > max_load and is_shared and not self._has_waited
            if self._has_waited:
                break
            del self._leaving[sender.number]
            load += own_load
            self._let_go(sender, closes)
        pending, self._pending, self.has_commands = self._pending, [], bool(self._leaving)
        return pending, load

    def sequenced(self, seq: int) -> None:
        """Note the end of the frame that holds the commands last taken."""
        for sender in self._opening:
            sender.awaits_frame, sender.opened_at = False, seq
        self._opening.clear()
        while self._closing:
            self._closing.pop().closed_at = seq

    def _stop_timers(self, sender: Sender) -> None:
        self._cancel_at.pop(sender.number, None)
        self._lapse_at.pop(sender.number, None)

    def _forget(self, sender: Sender) -> None:
        """Leave nothing that could find a sender, or act on the next holder of its number."""
        del self._by_key[_key(sender)], self._by_number[sender.number]
        self._stop_timers(sender)

    def _take_number(self) -> int:
        if self._free:
            return self._free.pop()
        self._count += 1
        return self._count - 1

    def _open(self, sender: Sender) -> None:
        terms = (sender.account, sender.name, sender.token, sender.cancel_after_ms)
        self._pending.append(commands.open_sender(sender.number, *terms))
        sender.awaits_frame = self.has_commands = True
        self._opening.append(sender)

    def _let_go(self, sender: Sender, closes: bool) -> None:
        if sender.cancel_after_ms != NEVER:
            self._pending.append(commands.cancel_sender_orders(sender.number))
            sender.cancel_after_ms = NEVER  # or each later primary would do it again
            self._open(sender)
        if closes:
            self._pending.append(commands.close_sender(sender.number))
            self._free.append(sender.number)
            self._closing.append(sender)
            self.has_commands = True

    def _load_of_cancel(self, sender: Sender) -> int:
        """The matcher looks at every account, and at each order newer than the sender."""
        matcher = self._matcher
        is_known = sender.number < len(matcher.senders)
        age = matcher.seq - int(matcher.senders[sender.number]["opened_seq"]) if is_known else 0
        looked_at = len(matcher.catalog.accounts) + min(age, matcher.resting_orders)
        return MIN_LEAVING_LOAD + looked_at // ORDERS_PER_LOAD


def _key(sender: Sender) -> tuple[int, str | int]:
    return sender.account, sender.name or sender.token
