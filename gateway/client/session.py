"""The client's logic, with no I/O: finds the primary, resends commands and resumes events."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import FIRST_CONTROL, VENUE, Action, Command, Event
from twinbook.engine.structs import Rows, join_rows
from twinbook.gateway.client.partial_frame import PartialFrame, last_request_in
from twinbook.gateway.client.place import Place
from twinbook.replication.messages.client import (
    FROM_NOW,
    MAX_RECORDS,
    NEVER,
    Commands,
    Events,
    Goodbye,
    Listed,
    Ready,
    Resume,
    Waiting,
    Welcome,
    records_in,
)
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.environment import Environment, Service
from twinbook.replication.transport.handshake import (
    Authority,
    ClientHandshake,
    Credential,
    Refusal,
    Refused,
    unexpected,
)

Entry = TypeVar("Entry")

WINDOW_COMMANDS = 50_000
MESSAGE_LIMIT = 2**28
ANSWER_TIMEOUT_S = 2.0
REDIAL_S = 0.02
REDIAL_AFTER_REFUSAL_S = 1.0


def check_commands(records: Rows) -> Rows:
    """Return an array of whole commands, contiguous, or raise an error."""
    if not isinstance(records, np.ndarray) or records.dtype != Command.dtype or records.ndim != 1:
        raise TypeError("commands must be a one-dimensional array of the command dtype")
    if len(records) and records["action"][-1] == Action.TEXT.value:
        raise ValueError("a text record must come just before its command")
    return np.ascontiguousarray(records)


def _beyond(known: list[Entry], listed: list[Entry]) -> list[Entry]:
    """The catalog runs ahead of a client's place, so the hash there does not vouch for it."""
    if known != listed[: len(known)]:
        raise Refusal(
            "the venue has lost the end of its history, and with it instruments or accounts whose"
            " numbers this client holds; connect afresh"
        )
    return listed[len(known) :]


class Batch(NamedTuple):
    first_request: int
    last_request: int
    records: Rows


class NodeConnection:
    """The standing connection to one node."""

    def __init__(self, node: str) -> None:
        self.node = node
        self.handshake: ClientHandshake | None = None
        self.dial_at = 0.0
        self.ready_epoch = 0  # 0 while it is not serving
        self.note = "not yet reached"
        self.failed = False  # the last attempt ended before it was admitted
        self.refusal: Refusal | None = None


class Session:
    """A client's session with one pair. `step` raises Refusal if the venue refuses it."""

    def __init__(
        self,
        env: Environment,
        nodes: Sequence[str],
        credentials: Sequence[Credential],
        *,
        venue: bytes | None = None,
        name: str = "",
        after: int = FROM_NOW,
        after_hash: bytes = b"",
        cancel_after_ms: int = NEVER,
        whole_commands: bool = True,
    ) -> None:
        self._env = env
        self._credentials = list(credentials)
        self._added_credentials: list[Credential] = []  # for the next logon
        self._whole_commands = whole_commands
        self._venue = venue
        self._name = name
        self._cancel_after_ms = cancel_after_ms
        self._token = int.from_bytes(env.random_bytes(8), "little", signed=True)
        self._connections = [NodeConnection(node) for node in nodes]
        self._active: NodeConnection | None = None
        self._unanswered: deque[Batch] = deque()
        self._partial: PartialFrame | None = None
        self.connected = False  # welcomed on the present connection
        self.epoch = 0
        self.catalog = Catalog()
        self.sender = VENUE  # until the first welcome
        self.last_request = 0
        self.answered = 0
        self.through = after  # all events through this command are in `inbox`, or have been
        self.through_hash = after_hash  # empty unless `through` ends a frame
        self.inbox: deque[Rows] = deque()
        self.deliveries = 0  # messages that have brought events, ever

    @property
    def trouble(self) -> str:
        """What each node last said, for when nothing is happening."""
        return "; ".join(
            f"{connection.node}: {connection.note}" for connection in self._connections
        )

    @property
    def serving(self) -> bool:
        """Whether it is connected to a primary that has not halted."""
        return self.connected and self._active is not None and self._active.ready_epoch > 0

    @property
    def is_unreachable(self) -> bool:
        """Whether the last attempt on each node has failed."""
        return all(connection.failed for connection in self._connections)

    @property
    def pairs(self) -> "list[Session]":
        """The session of each partition."""
        return [self]

    @property
    def unanswered(self) -> int:
        """How many commands await their events."""
        return self.last_request - self.answered

    @property
    def first_unanswered(self) -> int:
        """The oldest request with no answer, or else the next."""
        return self.answered + 1

    def places(self) -> list[Place]:
        """Return how far each partition's events have been taken from `inbox`."""
        if self.inbox:
            return [Place(int(self.inbox[0]["seq"][0]) - 1)]
        return [Place(self.through, self.through_hash)]

    def owing(self, first: int, last: int) -> "list[Session]":
        """Return the partitions that have yet to answer any of a range of requests."""
        return [self] if self.answered < last else []

    def too_full_for(self, records: Rows) -> "list[Session]":
        """Return the partitions that must answer more before they are sent these commands."""
        return [self] if self.last_request - self.answered >= WINDOW_COMMANDS else []

    def submit(self, records: Rows) -> None:
        """Number a copy of some commands, and keep it until they are answered."""
        for part in self._checked_parts(records):
            first = self.last_request + 1
            self.last_request += count_commands(part)
            self._unanswered.append(Batch(first, self.last_request, join_rows([part], Command)))
            if self.connected and not self._added_credentials:
                self._send(Commands(first, self._unanswered[-1].records.data))

    def add_credential(self, credential: Credential) -> None:
        """Log on again with one more key. Later commands wait for that."""
        self._added_credentials.append(credential)
        self._log_on_again()

    def say_goodbye(self) -> None:
        """Tell the primary that this client will not be back. It then hangs up."""
        if self.connected:
            self._send(Goodbye())

    def step(self) -> None:
        """Deal with all that has arrived."""
        for connection in self._connections:
            self._serve(connection)
        if self.is_unreachable:
            for connection in self._connections:
                if connection.refusal:
                    raise connection.refusal
        best = max(self._connections, key=lambda connection: connection.ready_epoch)
        if best.ready_epoch >= max(1, self.epoch + (self._active is not None)):
            self._resume_at(best)

    def _log_on_again(self) -> None:
        """A key changes which events are sent, so a partly delivered command must end first."""
        if self._partial and self._partial.open_records:
            return
        self._credentials = self._credentials + self._added_credentials
        self._added_credentials = []
        for connection in self._connections:
            self._drop(connection, "logging on again")

    def _checked_parts(self, records: Rows) -> list[Rows]:
        """Split commands into messages, never between a text and its command."""
        records = check_commands(records)
        is_operator = any(each.authority is Authority.OPERATOR for each in self._credentials)
        actions = records["action"]
        if len(records) and not is_operator and actions.max() >= FIRST_CONTROL:
            raise ValueError("only the operator may send control commands")
        parts = []
        while len(records):
            end = min(len(records), MAX_RECORDS)
            while end and actions[end - 1] == Action.TEXT.value:
                end -= 1
            if not end:
                raise ValueError("a text record must come just before its command")
            parts.append(records[:end])
            records, actions = records[end:], actions[end:]
        return parts

    def _serve(self, connection: NodeConnection) -> None:
        now, handshake = self._env.now, connection.handshake
        if handshake is None:
            if now >= connection.dial_at:
                link = self._env.dial(connection.node, Service.CLIENTS)
                connection.handshake = ClientHandshake(
                    self._env, link, self._venue, self._credentials
                )
                connection.dial_at = now
            return
        try:
            if handshake.step():
                handshake.link.message_limit = MESSAGE_LIMIT
                connection.failed, connection.refusal = False, None
                while message := handshake.link.receive():
                    self._handle(connection, message)
        except ProtocolError as error:
            if isinstance(error, Refusal) and connection is self._active:
                raise
            self._drop(connection, str(error))
            connection.refusal = error if isinstance(error, Refusal) else None
            connection.dial_at = now + REDIAL_AFTER_REFUSAL_S
            return
        if handshake.link.ended and handshake is connection.handshake:
            self._drop(connection, handshake.link.cause)
        elif not handshake.admitted and now - connection.dial_at > ANSWER_TIMEOUT_S:
            self._drop(connection, "it does not answer")

    def _drop(self, connection: NodeConnection, why: str) -> None:
        if connection.handshake:
            connection.failed = not connection.handshake.admitted
            connection.handshake.link.close()
        connection.handshake, connection.ready_epoch, connection.note = None, 0, why
        connection.dial_at = self._env.now + REDIAL_S
        if connection is self._active:
            self._active, self.connected = None, False
            if self._partial:
                self._partial.rewind()

    def _resume_at(self, connection: NodeConnection) -> None:
        self.epoch = connection.ready_epoch
        if connection is self._active:
            return
        if self._active:
            self._drop(self._active, f"{connection.node} leads a later epoch")
        self._active = connection
        place = self._partial.start if self._partial else Place(self.through, self.through_hash)
        self._send(Resume(self._token, self._name, self.sender, *place, self._cancel_after_ms))

    def _handle(self, connection: NodeConnection, message: Message) -> None:
        is_active = connection is self._active
        if isinstance(message, Events) and is_active and self.connected:
            self._take_events(message)
        elif isinstance(message, Ready):
            connection.ready_epoch, connection.note = (
                message.epoch,
                f"it leads epoch {message.epoch}",
            )
        elif isinstance(message, Waiting):
            connection.ready_epoch, connection.note = 0, message.reason
        elif isinstance(message, Listed) and is_active:
            self._take_listed(message)
        elif isinstance(message, Welcome) and is_active and not self.connected:
            self._take_welcome(message)
        elif isinstance(message, Refused):
            raise Refusal(message.reason)
        else:
            raise unexpected(message)

    def _take_listed(self, listed: Listed) -> None:
        catalog, instruments, accounts = self.catalog, listed.instruments, listed.accounts
        if not self.connected:  # it is the whole catalog
            instruments = _beyond(catalog.instruments, instruments)
            accounts = _beyond(catalog.accounts, accounts)
        for instrument in instruments:
            catalog.add_instrument(instrument)
        for account in accounts:
            catalog.add_account(account)

    def _take_welcome(self, welcome: Welcome) -> None:
        if self.sender == VENUE:
            self.sender, self.through = welcome.sender, welcome.after
            self.last_request = self.answered = welcome.last_request
        self.connected = True
        if not self._added_credentials:
            for batch in self._unanswered:
                self._send(Commands(batch.first_request, batch.records.data))

    def _take_events(self, message: Events) -> None:
        events = records_in(message.data, Event)
        self.deliveries += len(events) > 0
        if self._partial or not message.through:
            self._take_part(events, message)
            return
        self.through, self.through_hash = message.through, message.hash
        if len(events):
            self.inbox.append(events)
            self._note_answered(last_request_in(events, self.sender))

    def _take_part(self, events: Rows, message: Events) -> None:
        partial = self._partial or PartialFrame(
            Place(self.through, self.through_hash), self.sender, self._whole_commands
        )
        end = Place(message.through, message.hash) if message.through else None
        self.inbox += partial.take(events, end, bool(self._added_credentials))
        self.through = partial.through
        self.through_hash = partial.start.hash if partial.start.seq == partial.through else b""
        self._partial = None if partial.is_over else partial
        self._note_answered(partial.answered)
        if self._added_credentials:
            self._log_on_again()

    def _note_answered(self, request: int) -> None:
        """Every command causes an event that carries its sender and its request."""
        self.answered = max(self.answered, request)
        while self._unanswered and self._unanswered[0].last_request <= self.answered:
            self._unanswered.popleft()

    def _send(self, message: Message) -> None:
        if self._active and self._active.handshake:
            self._active.handshake.link.send(message)
