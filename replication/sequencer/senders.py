"""The senders as the sequencer sees them, which is a little ahead of the matcher."""

import math
from dataclasses import dataclass

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.records import TEXT_BYTES, Command
from twinbook.engine.structs import Rows
from twinbook.replication.messages.client import NEVER, Resume
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import Refusal
from twinbook.replication.transport.link import Link

# A new primary starts every grace period afresh, and gives clients at least this long to find it.
FAILOVER_GRACE_MS = 2000
MIN_LEAVING_LOAD = 128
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

    def unsequenced(self, records: memoryview, first_request: int) -> memoryview:
        """Return what is new in a numbered batch, so that a request runs only once."""
        if first_request > self.last_request:
            return records
        requests = np.frombuffer(records, Command.dtype)["request"]
        return records[np.searchsorted(requests, self.last_request + 1) * Command.dtype.itemsize :]


class Senders:
    """All senders, for as long as one node leads. Every change to them is also a command."""

    def __init__(self, env: Environment, matcher: Matcher) -> None:
        """Take over from the journal, all of which the matcher has applied."""
        self._env = env
        self._matcher = matcher
        self.has_commands = False
        self._pending: list[Rows] = []
        # Cancelling a sender's orders searches the book, so those who leave take turns.
        self._leaving: dict[int, tuple[Sender, bool]] = {}  # and whether it is for good
        self._has_waited = False
        self._next_deadline = math.inf
        self._opening: list[Sender] = []
        self._by_key: dict[tuple[int, str | int], Sender] = {}
        self._free: list[int] = []
        self._count = len(matcher.senders)
        self._cancel_at: dict[int, tuple[float, Sender]] = {}
        for number, row in list(enumerate(matcher.senders))[1:]:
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
            self._by_key[_key(sender)] = sender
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
            raise Refusal("the venue does not know this client; was a node promoted by force?")
        if resume.sender and sender and sender.token != resume.token:
            raise Refusal(f"another client has taken over the sender {resume.name!r}")
        if sender and sender.number in self._leaving:
            self._let_go(*self._leaving.pop(sender.number))
        if sender is None:
            wanted.number = self._take_number()
            sender = self._by_key[_key(wanted)] = wanted
            self._open(sender)
        elif (sender.token, sender.cancel_after_ms) != (wanted.token, wanted.cancel_after_ms):
            sender.token, sender.cancel_after_ms = wanted.token, wanted.cancel_after_ms
            self._open(sender)
        if sender.link:
            sender.link.close()
        sender.link = link
        self._cancel_at.pop(sender.number, None)
        return sender

    def disconnect(self, sender: Sender, min_grace_ms: int = 0) -> None:
        """Note that a sender's client is away, and may be back."""
        sender.link = None
        if sender.cancel_after_ms != NEVER:
            deadline = self._env.now + max(sender.cancel_after_ms, min_grace_ms) / 1000
            self._cancel_at[sender.number] = (deadline, sender)
            self._next_deadline = min(self._next_deadline, deadline)

    def dismiss(self, sender: Sender) -> None:
        """Note that a sender's client has gone for good. Only a named sender outlives it."""
        if sender.link:
            sender.link.close()
        sender.link = None
        if not sender.name:
            del self._by_key[_key(sender)]
        if sender.cancel_after_ms == NEVER:
            self._let_go(sender, True)
        else:
            self._leaving[sender.number], self.has_commands = (sender, True), True

    def expire(self) -> None:
        """Have the orders cancelled of those that have been away for too long."""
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
            sender, is_for_good = next(iter(self._leaving.values()))
            own_load = self._load_of_cancel(sender)
            self._has_waited = own_load > max_load and is_shared and not self._has_waited
            if self._has_waited:
                break
            del self._leaving[sender.number]
            load += own_load
            self._let_go(sender, is_for_good)
        pending, self._pending, self.has_commands = self._pending, [], bool(self._leaving)
        return pending, load

    def sequenced(self, seq: int) -> None:
        """Note the end of the frame that holds the commands last taken."""
        for sender in self._opening:
            sender.awaits_frame, sender.opened_at = False, seq
        self._opening.clear()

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

    def _let_go(self, sender: Sender, is_for_good: bool) -> None:
        if sender.cancel_after_ms != NEVER:
            self._pending.append(commands.cancel_sender_orders(sender.number))
            sender.cancel_after_ms = NEVER  # or each later primary would do it again
            self._open(sender)
        if is_for_good and not sender.name:
            self._pending.append(commands.close_sender(sender.number))
            self._free.append(sender.number)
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
