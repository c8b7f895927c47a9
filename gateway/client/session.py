"""The client's logic, with no I/O: finds the primary, resends commands and resumes events."""

import math
import re
from collections import deque
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from twinbook.engine.records import (
    FIRST_CONTROL,
    RULES_VERSION,
    UNKNOWN,
    VENUE,
    Action,
    Command,
    Event,
)
from twinbook.engine.structs import Rows
from twinbook.gateway.client.answers import last_request_in
from twinbook.gateway.client.checkpoint import SenderState
from twinbook.gateway.client.inquiries import Inquiries, Inquiry
from twinbook.gateway.client.listings import Listings
from twinbook.gateway.client.partial_frame import PartialFrame
from twinbook.gateway.client.place import Place
from twinbook.journal.disk import Bytes
from twinbook.replication.messages.client import (
    FROM_NOW,
    MAX_RECORDS,
    NEVER,
    Amended,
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
from twinbook.replication.messages.queries import Page, Query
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
from twinbook.replication.transport.link import Link

WINDOW_COMMANDS = 50_000
MAX_HELD_RECORDS = 2**16
MESSAGE_LIMIT = 2**28
ANSWER_TIMEOUT_S = 2.0
REDIAL_S = 0.02
REDIAL_AFTER_REFUSAL_S = 1.0

COMMAND_BYTES = Command.dtype.itemsize
_TEXT = Action.TEXT.value
_CONTROL_ACTION = re.compile(rb"[\x%02x-\x7f]" % FIRST_CONTROL)


def check_commands(records: Rows) -> Rows:
    """Return an array of whole commands, contiguous, or raise an error."""
    _check_type(records)
    if len(records) and records["action"][-1] == _TEXT:
        raise _stray_text()
    return np.ascontiguousarray(records)


def _check_type(records: Rows) -> None:
    if not isinstance(records, np.ndarray) or records.dtype != Command.dtype or records.ndim != 1:
        raise TypeError("commands must be a one-dimensional array of the command dtype")


def _stray_text() -> ValueError:
    return ValueError("a text record must come just before its command")


def _message_bounds(actions: bytes) -> list[int]:
    """Return where messages begin and the last ends, never between a text and its command."""
    bounds = [0]
    while (start := bounds[-1]) < len(actions):
        if not (size := len(actions[start : start + MAX_RECORDS].rstrip(bytes([_TEXT])))):
            raise _stray_text()
        bounds.append(start + size)
    return bounds


class NodeConnection:
    """The standing connection to one node."""

    def __init__(self, node: str) -> None:
        self.node = node
        self.handshake: ClientHandshake | None = None
        self.link = Link()  # the handshake's, or else one on which nothing comes
        self.due_at = 0.0  # when to dial, or to give up on the handshake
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
        takes_blank_names: bool = False,
        known_rules: int = RULES_VERSION,
    ) -> None:
        self._env = env
        self._credentials = list(credentials)
        self._added_credentials: list[Credential] = []  # for the next logon
        self._is_operator = any(each.authority is Authority.OPERATOR for each in credentials)
        self._whole_commands = whole_commands
        self._takes_blank_names = takes_blank_names
        self._known_rules = known_rules
        self._venue = venue
        self._name = name
        self._cancel_after_ms = cancel_after_ms
        self._token = int.from_bytes(env.random_bytes(8), "little", signed=True)
        self._connections = [NodeConnection(node) for node in nodes]
        self._active: NodeConnection | None = None
        self._unanswered: deque[tuple[int, Commands]] = deque()  # each after its last request
        self._partial: PartialFrame | None = None
        self._held: list[tuple[Rows, Events]] = []
        self._held_records = 0
        self.connected = False  # welcomed on the present connection
        self.epoch = 0
        self._listings = Listings()
        self._amended: Amended | None = None  # until the `Listed` that follows it
        self.catalog = self._listings.catalog
        self.unnamed_accounts: set[str] = set()  # it has their keys, but not yet their numbers
        self.sender = VENUE  # until the first welcome
        self._restored: SenderState | None = None
        self.sequenced = 0  # the sender's last request, as of the first welcome
        self.last_request = 0
        self.answered = 0
        self.through = after  # all events through this command are in `inbox`, or have been
        self.through_hash = after_hash  # empty unless `through` ends a frame
        self.inbox: deque[Rows] = deque()
        self.deliveries = 0  # messages that have brought events or pages, ever
        self.inquiries = Inquiries()
        self._answers_queries = False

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

    @property
    def frame_end(self) -> Place:
        """Where it would resume: the end of the last frame whose events have all come."""
        return self._partial.start if self._partial else Place(self.through, self.through_hash)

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
        _check_type(records)
        data = records.tobytes()
        actions = data[::COMMAND_BYTES]
        if not actions:
            return
        if actions[-1] == _TEXT:
            raise _stray_text()
        if not self._is_operator and _CONTROL_ACTION.search(actions):
            raise ValueError("only the operator may send control commands")
        if len(actions) <= MAX_RECORDS:
            self._submit_message(data, actions)
            return
        for start, end in pairwise(_message_bounds(actions)):
            part = memoryview(data)[start * COMMAND_BYTES : end * COMMAND_BYTES]
            self._submit_message(part, actions[start:end])

    def ask(self, query: Query) -> Inquiry:
        """Begin a query, which is asked again of each new primary until it is answered."""
        inquiry = self.inquiries.add(query)
        self._send_query()
        return inquiry

    def add_credential(self, credential: Credential) -> None:
        """Log on again with one more key. Later commands wait for that."""
        self._added_credentials.append(credential)
        if self.catalog.account_number(credential.name) == UNKNOWN:
            self.unnamed_accounts.add(credential.name)
        self._log_on_again()

    def state(self) -> SenderState:
        """Return what a later session needs to go on as this one, once `inbox` has been emptied."""
        place = Place(self.through, self.through_hash)
        return SenderState(self._token, self.sender, self.answered, place)

    def restore(self, state: SenderState) -> None:
        """Go on as an earlier session, before the first step. Submit its unanswered commands."""
        self._restored, self._token = state, state.token
        self.last_request = self.answered = state.answered
        self.through, self.through_hash = state.place

    def drop_grace_period(self) -> bool:
        """Log on again to have cancel-on-disconnect act at once. Return whether it needs to."""
        if not self.connected or self._cancel_after_ms <= 0:
            return False
        self._cancel_after_ms = 0
        for connection in self._connections:
            self._drop(connection, "logging on again", redial_s=0)
        return True

    def say_goodbye(self) -> None:
        """Tell the primary that this client will not be back. It then hangs up."""
        if self.connected:
            self._send(Goodbye())

    def step(self) -> None:
        """Deal with all that has arrived, which a link keeps to about a megabyte and a message."""
        now, has_changed = self._env.now, not self.connected
        for connection in self._connections:
            link = connection.link
            if link.has_message or link.hung_up or now >= connection.due_at:
                has_changed |= self._serve(connection)
        if has_changed:
            self._choose_primary()

    def _choose_primary(self) -> None:
        if self.is_unreachable:
            for connection in self._connections:
                if connection.refusal:
                    raise connection.refusal
        best = max(self._connections, key=lambda connection: connection.ready_epoch)
        if best.ready_epoch >= max(1, self.epoch + (self._active is not None)):
            self._resume_at(best)

    def _submit_message(self, data: Bytes, actions: bytes) -> None:
        message = Commands(self.last_request + 1, data)
        self.last_request += len(actions) - actions.count(_TEXT)
        self._unanswered.append((self.last_request, message))
        if self.connected and not self._added_credentials:
            self._send(message)

    def _log_on_again(self) -> None:
        """A key changes which events are sent, so a partly delivered command must end first."""
        if self._partial and self._partial.open_records:
            return
        self._credentials = self._credentials + self._added_credentials
        self._added_credentials = []
        for connection in self._connections:
            self._drop(connection, "logging on again", redial_s=0)

    def _serve(self, connection: NodeConnection) -> bool:
        """Dial, log on or read. Return whether anything but events came of it."""
        handshake, link, has_changed = connection.handshake, connection.link, False
        if handshake is None:
            self._dial(connection)
            return True
        try:
            if not (handshake.admitted or self._log_on(connection, handshake)):
                return True
            while message := link.receive():
                if type(message) is Events and self.connected and connection is self._active:
                    self._take_events(message)
                else:
                    self._handle(connection, message)
                    has_changed = True
        except ProtocolError as error:
            if isinstance(error, Refusal) and connection is self._active:
                raise
            self._drop(connection, str(error), REDIAL_AFTER_REFUSAL_S)
            connection.refusal = error if isinstance(error, Refusal) else None
            return True
        if link.hung_up and link is connection.link:
            self._drop(connection, link.cause)
            return True
        return has_changed

    def _dial(self, connection: NodeConnection) -> None:
        link = connection.link = self._env.dial(connection.node, Service.CLIENTS)
        connection.handshake = ClientHandshake(self._env, link, self._venue, self._credentials)
        connection.due_at = self._env.now + ANSWER_TIMEOUT_S

    def _log_on(self, connection: NodeConnection, handshake: ClientHandshake) -> bool:
        """Go on with the handshake, and return whether it is complete."""
        if handshake.step():
            connection.link.message_limit, connection.due_at = MESSAGE_LIMIT, math.inf
            connection.failed, connection.refusal = False, None
            return True
        if connection.link.ended:
            self._drop(connection, connection.link.cause)
        elif self._env.now >= connection.due_at:
            self._drop(connection, "it does not answer")
        return False

    def _drop(self, connection: NodeConnection, why: str, redial_s: float = REDIAL_S) -> None:
        if connection.handshake:
            connection.failed = not connection.handshake.admitted
            connection.handshake.link.close()
        connection.handshake, connection.ready_epoch, connection.note = None, 0, why
        connection.link, connection.due_at = Link(), self._env.now + redial_s
        if connection is self._active:
            self._active, self.connected, self._amended = None, False, None
            self._held, self._held_records = [], 0
            self.inquiries.restart()
            if self._partial:
                self._partial.rewind()

    def _resume_at(self, connection: NodeConnection) -> None:
        self.epoch = connection.ready_epoch
        if connection is self._active:
            return
        if self._active:
            self._drop(self._active, f"{connection.node} leads a later epoch")
        self._active = connection
        sender = self.sender or (self._restored.number if self._restored else VENUE)
        terms = (self._token, self._name, sender, *self.frame_end, self._cancel_after_ms)
        self._send(Resume(*terms, self._takes_blank_names, self._known_rules))

    def _handle(self, connection: NodeConnection, message: Message) -> None:
        is_active = connection is self._active
        if isinstance(message, Ready):
            connection.ready_epoch, connection.note = (
                message.epoch,
                f"it leads epoch {message.epoch}",
            )
        elif isinstance(message, Waiting):
            connection.ready_epoch, connection.note = 0, message.reason
        elif isinstance(message, Amended) and is_active:
            self._amended = message
        elif isinstance(message, Listed) and is_active:
            self._take_listed(message)
        elif isinstance(message, Welcome) and is_active and not self.connected:
            self._take_welcome(message)
        elif isinstance(message, Page) and is_active:
            self.deliveries += 1
            self.inquiries.take(message)
            self._send_query()
        elif isinstance(message, Refused):
            raise Refusal(message.reason)
        else:
            raise unexpected(message)

    def _take_listed(self, listed: Listed) -> None:
        amended, self._amended = self._amended, None
        if self.connected:
            self._listings.take_additions(listed, amended)
        else:
            self._listings.take_whole(listed, self._is_operator, amended)
        named = self.catalog.named_accounts()
        self.unnamed_accounts = {name for name in self.unnamed_accounts if name not in named}

    def _take_welcome(self, welcome: Welcome) -> None:
        if self.sender == VENUE:
            self.sender, self.through = welcome.sender, welcome.after
            self.sequenced = welcome.last_request
            if self._restored is None:
                self.last_request = self.answered = welcome.last_request
        self.connected, self._answers_queries = True, welcome.answers_queries
        self._send_query()
        if not self._added_credentials:
            for _, message in self._unanswered:
                self._send(message)

    def _take_events(self, message: Events) -> None:
        events = records_in(message.data, Event)
        has_events = len(events) > 0
        self.deliveries += has_events
        if self._partial or self._held or not message.through:
            self._hold_or_take_part(events, message)
            return
        self.through, self.through_hash = message.through, message.hash
        if has_events:
            self.inbox.append(events)
            self._note_answered(last_request_in(events, self.sender))

    def _hold_or_take_part(self, events: Rows, message: Events) -> None:
        """With whole commands, wait for a short frame's end, which has a hash."""
        self._held.append((events, message))
        self._held_records += len(events)
        is_long = self._partial or self._held_records > MAX_HELD_RECORDS
        if message.through or is_long or not self._whole_commands:
            held, self._held, self._held_records = self._held, [], 0
            for part in held:
                if self.connected:  # a part may make it log on again
                    self._take_part(*part)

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
        if request > self.answered:
            self.answered, unanswered = request, self._unanswered
            while unanswered and unanswered[0][0] <= request:
                unanswered.popleft()

    def _send_query(self) -> None:
        if self.connected and (query := self.inquiries.next_query(self._answers_queries)):
            self._send(query)

    def _send(self, message: Message) -> None:
        if self._active:
            self._active.link.send(message)
