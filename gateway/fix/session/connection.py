"""One connection's side of the FIX session protocol, with no I/O: bytes and time in, bytes out.

A message counts only in its turn, when it has the number that the session expects:

| its number | what happens |
|---|---|
| expected | It is acted on or rejected, and the number moves on |
| higher | It is deferred, and the gap is asked for once |
| lower | With PossDupFlag it is ignored; without, the session ends |

Four messages act whatever their number, since they are how two sides that disagree get on: Logon,
Logout, ResendRequest, and a SequenceReset that is no gap fill. After its own Logout, this side
heeds only a ResendRequest and the answering Logout.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from enum import Enum, auto
from typing import Protocol

from twinbook.gateway.fix.session.codec import (
    MAX_BODY_BYTES,
    Garbled,
    Message,
    Oversized,
    Reader,
    Run,
    field,
)
from twinbook.gateway.fix.session.dictionary import (
    BEGIN_STRING,
    SESSION_LAYOUTS,
    MsgType,
    SessionRejectReason,
    is_count,
)
from twinbook.gateway.fix.session.gaps import Gap
from twinbook.gateway.fix.session.header_checks import (
    LogonRejected,
    check_logon,
    find_fatal_fault,
    find_unmarked_copy,
    is_routine,
)
from twinbook.gateway.fix.session.policy import DEFAULT_POLICY, SessionPolicy
from twinbook.gateway.fix.session.rejects import session_reject
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.validation import Fault, find_fault, template_like

log = logging.getLogger("twinbook.fix")

LOGON_TIMEOUT_S = 10.0
LOGOUT_TIMEOUT_S = 2.0
TEST_AFTER_HEARTBEATS = 1.2
GIVE_UP_AFTER_HEARTBEATS = 2.4
MAX_RESENDS = 16
MAX_GARBLED = 100  # in a row
LEARN_EVERY = 31  # messages; so that making templates never becomes most of the work
MESSAGES_PER_STEP = 1000
RUNS_PER_STEP = 8


class Application(Protocol):
    """The interface of the application behind one connection."""

    def admit(self, logon: Message) -> Session:
        """Return the session that a Logon may take up, or raise LogonRejected."""

    def is_ready(self, message: Message) -> bool:
        """Tell whether it can take a message now. If not, the message waits."""

    def receive(self, session: Session, message: Message) -> None:
        """Act on an application message, which is valid and comes in its turn."""

    def receive_run(self, session: Session, run: Run) -> int:
        """Act on the first of several such messages, and return on how many. It may be none."""


class State(Enum):
    AWAITING_LOGON = auto()
    ACTIVE = auto()
    LOGGING_OUT = auto()
    CLOSED = auto()


_ACTIVE, _CLOSED = State.ACTIVE, State.CLOSED  # quicker, for use on every message


class Connection:
    """The session protocol's state machine for one connection.

    The owner feeds `reader`, calls `step`, commits the message store, and then writes `output`.
    """

    def __init__(
        self,
        application: Application,
        clock: Clock,
        peer: str,
        policy: SessionPolicy = DEFAULT_POLICY,
    ) -> None:
        self.reader = Reader()
        self.output: list[bytes] = []
        self.state = State.AWAITING_LOGON
        self.session: Session | None = None
        self._application = application
        self._clock = clock
        self._peer = peer
        self._policy = policy
        self._deadline = clock.now + LOGON_TIMEOUT_S
        self._heartbeat_s = 0
        self._heard_at = clock.now
        self._is_testing = False
        self._garbled = 0
        self._unknown = 0  # valid messages that fitted no template
        self._next: Message | None = None  # read, and waiting for the application
        self._gap = Gap(clock.now)
        self._resends: deque[Iterator[bytes]] = deque()

    @property
    def is_held_up(self) -> bool:
        """Whether a message waits for the application to be ready."""
        return self._next is not None

    @property
    def due_at(self) -> float:
        """Until then, it needs a step only when something else changes."""
        if self.session is None or self.state is not State.ACTIVE:
            return self._deadline
        return min(self._heard_at, self.session.sent_at) + (self._heartbeat_s or math.inf)

    def step(self, can_write: bool = True) -> bool:
        """Do a bounded share of what is due, and return whether more could be done at once.

        While the client cannot take output, nothing is taken from it either.
        """
        if self.session:
            self.session.is_congested = not can_write
        if not can_write:
            self._heard_at = self._clock.now
            if self.session:
                self.session.is_flowing = False
            return False
        more = self._read_some()
        if self.session:
            more |= self._catch_up(self.session)
        self._check_timers()
        return more and self.state is not State.CLOSED

    def log_out(self, text: str = "") -> None:
        """End the session from this side."""
        if self.session and self.state is State.ACTIVE:
            log.info("%s: logging out%s", self._peer, text and f": {text}")
            self.session.send_now(MsgType.LOGOUT, text and field(Tag.TEXT, text))
            self.session.is_flowing = self.session.is_logged_on = False
            self.state, self._deadline = State.LOGGING_OUT, self._clock.now + LOGOUT_TIMEOUT_S

    def close(self, why: str) -> None:
        """Leave the session free for another connection. `output` is still to be written."""
        if self.state is not State.CLOSED:
            log.info("%s: closed: %s", self._peer, why)
        if self.session:
            self.session.output = None
            self.session.is_flowing = self.session.is_logged_on = False
        self.state, self.session, self._next = State.CLOSED, None, None

    def terminate(self, text: str) -> None:
        """End the session from this side, and wait for no answer."""
        self.log_out(text)
        self.close(text)

    def _read_some(self) -> bool:
        left = MESSAGES_PER_STEP
        while left > 0:
            passed = self._pass_run()
            left -= passed or 1
            if passed:
                continue
            try:
                message = self._take_message()
            except Garbled as error:
                self._skip(error)
                continue
            except Oversized:
                self.terminate(f"A message is longer than {MAX_BODY_BYTES} bytes")
                return False
            if message is None:
                return False
            self._heard_at, self._is_testing, self._garbled = self._clock.now, False, 0
            if self.session is None:
                self._log_on(message)
            elif message.type not in SESSION_LAYOUTS and not self._application.is_ready(message):
                self._next = message
                self.reader.show_again()
                return False
            elif message.is_checked and self._is_routine(self.session, message):
                self.session.expect(self.session.next_in + 1)
                self._application.receive(self.session, message)
            else:
                self._receive(self.session, message)
            if message.type == MsgType.RESEND_REQUEST:
                break  # its answer may be a step's whole share
        return True

    def _pass_run(self) -> int:
        """Offer the application many routine messages at once, and return how many it took."""
        session = self.session
        if session is None or self.state is not _ACTIVE or self._next:
            return 0
        if self._gap.early and max(self._gap.early) >= session.next_in:
            return 0
        run = self.reader.peek_run()
        if run is None or not is_routine(run, session, self._clock):
            return 0
        if count := self._application.receive_run(session, run):
            self.reader.skip(count)
            session.expect(session.next_in + count)
            self._heard_at, self._is_testing, self._garbled = self._clock.now, False, 0
        return count

    def _take_message(self) -> Message | None:
        if self._next:
            message, self._next = self._next, None
            return message
        while self._gap.early and self.session and self.session.next_in in self._gap.early:
            if early := self._gap.early.pop(self.session.next_in):
                return early
            self.session.expect(self.session.next_in + 1)
        return None if self.state is _CLOSED else self.reader.read()

    def _skip(self, error: Garbled) -> None:
        self._garbled += 1
        if self.session is None or self._garbled > MAX_GARBLED:
            self.terminate(f"A message is garbled: {error}")
        elif self._garbled == 1:
            log.debug("%s: ignored a garbled message: %s", self._peer, error)

    def _log_on(self, logon: Message) -> None:
        try:
            check_logon(logon, self._clock)
            session = self._application.admit(logon)
            if session.output is not None:
                raise LogonRejected("the session is logged on already")
        except LogonRejected as error:
            name = logon.fields.get(Tag.SENDER_COMP_ID, "")
            log.warning("%s: refused a logon as %.80a: %s", self._peer, name, error)
            self.state = State.CLOSED
            return
        self.session, self.state, session.output = session, State.ACTIVE, self.output
        self._peer += f" {session.theirs!a}"
        self._answer_logon(session, logon)

    def _answer_logon(self, session: Session, logon: Message) -> None:
        seq, resets = int(logon.fields[Tag.MSG_SEQ_NUM]), ""
        if logon.fields.get(Tag.RESET_SEQ_NUM_FLAG) == "Y":
            session.reset()
            self._resends.clear()
            self._gap, resets = Gap(self._clock.now), field(Tag.RESET_SEQ_NUM_FLAG, "Y")
        if seq < session.next_in:
            self.terminate(_too_low(session, seq))
            return
        if session.follows_loss and seq > session.next_in == 1:  # a resend would run orders again
            self.terminate("The gateway has lost this session. Log on with ResetSeqNumFlag")
            return
        log.info("%s: logged on", self._peer)
        self._heartbeat_s = int(logon.fields[Tag.HEART_BT_INT])
        fields = field(Tag.ENCRYPT_METHOD, 0) + field(Tag.HEART_BT_INT, self._heartbeat_s)
        session.send_now(MsgType.LOGON, fields + resets)
        session.is_logged_on, session.is_congested = True, False
        session.logons += 1
        self._count(session, seq)
        self._catch_up(session)

    def _is_routine(self, session: Session, message: Message) -> bool:
        """Tell quickly that `_receive` would only pass on a message that fits a template."""
        fields = message.fields
        return (
            int(fields[Tag.MSG_SEQ_NUM]) == session.next_in
            and self.state is _ACTIVE
            and Tag.POSS_DUP_FLAG not in fields
            and find_fatal_fault(message, session, self._clock) is None
        )

    def _receive(self, session: Session, message: Message) -> None:
        fields = message.fields
        if fields[Tag.BEGIN_STRING] != BEGIN_STRING:
            self.log_out(f"BeginString must be {BEGIN_STRING}")
            return
        fault = None if message.is_checked else self._check(message)
        if fault and not is_count(fields.get(Tag.MSG_SEQ_NUM, "")):
            self.terminate("MsgSeqNum is missing or is not a number")
            return
        seq = int(fields[Tag.MSG_SEQ_NUM])
        if self.state is State.LOGGING_OUT and message.type != MsgType.LOGOUT:
            is_request = message.type == MsgType.RESEND_REQUEST and not fault
            if is_request and not find_fatal_fault(message, session, self._clock):
                self._act_at_once(session, message)
            return  # any other is not counted, so it is asked for after the next Logon
        if not fault and (fatal := find_fatal_fault(message, session, self._clock)):
            self._reject(session, message, seq, fatal)
            self.log_out()
        elif not fault and message.type in SESSION_LAYOUTS and self._act_at_once(session, message):
            pass
        elif seq > session.next_in:
            self._defer(session, seq, message)
        elif seq < session.next_in and fields.get(Tag.POSS_DUP_FLAG) != "Y":
            self.terminate(_too_low(session, seq))
        elif fault := fault or find_unmarked_copy(message):
            self._reject(session, message, seq, fault)
        elif seq == session.next_in:
            session.expect(seq + 1)
            self._act_in_turn(session, message)

    def _check(self, message: Message) -> Fault | None:
        """Now and then, teach the reader the shape of a message that it did not know."""
        fault = find_fault(message)
        if not fault and message.type not in SESSION_LAYOUTS:
            self._unknown += 1
            if self._unknown % LEARN_EVERY == 0 and (template := template_like(message)):
                self.reader.learn(template)
        return fault

    def _act_at_once(self, session: Session, message: Message) -> bool:
        """Act on a message if its number does not matter, and return whether that is so."""
        fields = message.fields
        seq = int(fields[Tag.MSG_SEQ_NUM])
        if message.type == MsgType.LOGOUT:
            if seq == session.next_in:
                session.expect(seq + 1)
            self.log_out()
            self.close("logged out")
        elif message.type == MsgType.RESEND_REQUEST:
            self._begin_resend(session, message)
            self._count(session, seq)
        elif message.type == MsgType.SEQUENCE_RESET and fields.get(Tag.GAP_FILL_FLAG) != "Y":
            self._skip_ahead(session, message)
        elif message.type == MsgType.LOGON and fields.get(Tag.RESET_SEQ_NUM_FLAG) == "Y":
            try:
                check_logon(message, self._clock)
                self._answer_logon(session, message)
            except LogonRejected as error:
                self.terminate(str(error))
        else:
            return False
        return True

    def _act_in_turn(self, session: Session, message: Message) -> None:
        fields = message.fields
        if message.type not in SESSION_LAYOUTS:
            self._application.receive(session, message)
        elif message.type == MsgType.TEST_REQUEST:
            session.send_now(MsgType.HEARTBEAT, field(Tag.TEST_REQ_ID, fields[Tag.TEST_REQ_ID]))
        elif message.type == MsgType.SEQUENCE_RESET:
            self._skip_ahead(session, message)
        elif message.type == MsgType.REJECT:
            seq, text = fields[Tag.REF_SEQ_NUM], fields.get(Tag.TEXT, "")
            log.warning("%s: the client rejected message %s: %.200a", self._peer, seq, text)
        elif message.type == MsgType.LOGON:
            self.terminate("The session is logged on already")

    def _reject(self, session: Session, message: Message, seq: int, fault: Fault) -> None:
        if seq == session.next_in:
            session.expect(seq + 1)
        session.send_now(MsgType.REJECT, session_reject(message, fault))

    def _count(self, session: Session, seq: int) -> None:
        """Count a message that has been acted on, perhaps before its turn."""
        if seq == session.next_in:
            session.expect(seq + 1)
        elif seq > session.next_in and self.state is State.ACTIVE:
            self._defer(session, seq, None)

    def _defer(self, session: Session, seq: int, message: Message | None) -> None:
        if self._gap.defer(seq, message, session.next_in, self._clock.now):
            fields = field(Tag.BEGIN_SEQ_NO, session.next_in) + field(Tag.END_SEQ_NO, 0)
            session.send_now(MsgType.RESEND_REQUEST, fields)

    def _skip_ahead(self, session: Session, message: Message) -> None:
        seq = int(message.fields[Tag.NEW_SEQ_NO])
        if seq >= session.next_in:
            session.expect(seq)
        else:
            fault = Fault(SessionRejectReason.VALUE_OUT_OF_RANGE)
            session.send_now(MsgType.REJECT, session_reject(message, fault))

    def _begin_resend(self, session: Session, request: Message) -> None:
        first, last = int(request.fields[Tag.BEGIN_SEQ_NO]), int(request.fields[Tag.END_SEQ_NO])
        if first == 0 or 0 < last < first:
            fault = Fault(SessionRejectReason.VALUE_OUT_OF_RANGE, Tag.BEGIN_SEQ_NO)
            session.send_now(MsgType.REJECT, session_reject(request, fault))
        elif len(self._resends) == MAX_RESENDS:
            self.terminate("Too many ResendRequests are unanswered")
        else:
            newest = session.next_out - 1
            self._resends.append(session.resend(first, min(last or newest, newest)))
            session.is_flowing = False
            if len(self._resends) == 1:
                self._catch_up(session)

    def _catch_up(self, session: Session) -> bool:
        """Send some of what is owed, resends first. Return whether there may be more."""
        for _ in range(RUNS_PER_STEP):
            if self._resends:
                if (run := next(self._resends[0], None)) is None:
                    self._resends.popleft()
                else:
                    self.output.append(run)
            elif self.state is not _ACTIVE:
                return False
            elif session.is_flowing or not session.send_some_waiting():
                session.is_flowing = True
                return False
        return True

    def _check_timers(self) -> None:
        now, session, interval = self._clock.now, self.session, self._heartbeat_s
        if session is None or self.state is not State.ACTIVE:
            if now >= self._deadline:
                self.close("no Logout came" if session else "no Logon came")
        elif not interval or self._is_testing:
            if interval and now - self._heard_at >= GIVE_UP_AFTER_HEARTBEATS * interval:
                self.close("it did not answer a TestRequest")
        elif now - self._heard_at >= TEST_AFTER_HEARTBEATS * interval:
            self._is_testing = True
            session.send_now(MsgType.TEST_REQUEST, field(Tag.TEST_REQ_ID, "TEST"))
        elif now - session.sent_at >= interval:
            session.send_now(MsgType.HEARTBEAT)


def _too_low(session: Session, seq: int) -> str:
    return f"MsgSeqNum too low, expecting {session.next_in} but received {seq}"
