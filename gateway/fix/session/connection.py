"""One connection's side of the FIX session protocol, with no I/O: bytes and time in, bytes out.

A message counts only in its turn, when it has the number that the session expects:

| its number | what happens |
|---|---|
| expected | It is acted on or rejected, and the number moves on |
| higher | It is deferred, and the gap is asked for once |
| lower | With PossDupFlag it is ignored; without, the session ends |

Four messages act whatever their number, since they are how two sides that disagree get on: Logon,
Logout, ResendRequest, and a SequenceReset that is no gap fill. After either side's Logout, this
side heeds only a ResendRequest, a Logout, and a Heartbeat that may be a receipt.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from enum import Enum, auto
from typing import Protocol

from twinbook.gateway.fix.session import logon as logons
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
    SESSION_LAYOUTS,
    MsgType,
    SessionRejectReason,
    Version,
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
from twinbook.gateway.fix.session.inbound import INBOUND, Inbound
from twinbook.gateway.fix.session.policy import DEFAULT_POLICY, SessionPolicy
from twinbook.gateway.fix.session.rejects import route_back, session_reject
from twinbook.gateway.fix.session.resets import ResetTimer
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.validation import Fault, check, template_like

log = logging.getLogger("twinbook.fix")

LOGON_TIMEOUT_S = 10.0
LOGOUT_TIMEOUT_S = 2.0
RECEIPT_TIMEOUT_S = 1.0  # less than a client waits for the answer to its Logout
TEST_AFTER_HEARTBEATS = 1.2
GIVE_UP_AFTER_HEARTBEATS = 2.4
MAX_RESENDS = 16
MAX_GARBLED = 100  # in a row
LEARN_EVERY = 31  # messages; so that making templates never becomes most of the work
MESSAGES_PER_STEP = 1000
RUNS_PER_STEP = 8

_OWN_TYPES = frozenset([*SESSION_LAYOUTS, MsgType.BUSINESS_REJECT])  # never passed on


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
    AWAITING_RECEIPT = auto()  # the client has sent its Logout, and may not have read everything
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
        self._inbound: Inbound | None = None
        self._reset_timer: ResetTimer | None = None
        self._owes_logout = True

    @property
    def is_held_up(self) -> bool:
        """Whether a message waits for the application to be ready."""
        return self._next is not None

    @property
    def due_at(self) -> float:
        """Until then, it needs a step only when something else changes."""
        if self.session is None or self.state is not State.ACTIVE:
            return self._deadline
        due_at = min(self._heard_at, self.session.sent_at) + (self._heartbeat_s or math.inf)
        if self._reset_timer and self.session.receipts:
            return min(due_at, self._reset_timer.due_at, self.session.receipts.due_at)
        return due_at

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

    def note_hang_up(self) -> None:
        """Note that the client has gone, ahead of a last step for what it had sent."""
        self._deadline = math.inf

    def log_out(self, text: str = "") -> None:
        """End the session from this side."""
        if self.session and self.state is State.ACTIVE:
            log.info("%s: logging out%s", self._peer, text and f": {text}")
            self._send_logout(self.session, text and field(Tag.TEXT, text))
            self.session.is_flowing = self.session.is_logged_on = False
            self.state, self._deadline = State.LOGGING_OUT, self._clock.now + LOGOUT_TIMEOUT_S

    def close(self, why: str) -> None:
        """Leave the session free for another connection. `output` is still to be written."""
        if self.state is not State.CLOSED:
            log.info("%s: closed: %s", self._peer, why)
        if self.session:
            self.session.hang_up()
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
            elif message.type not in _OWN_TYPES and not self._application.is_ready(message):
                self._next = message
                self.reader.show_again()
                return False
            elif message.is_checked and self._is_routine(self.session, message):
                self.session.expect(self.session.next_in + 1)
                inbound = self._inbound
                self._application.receive(
                    self.session, inbound.message(message) if inbound else message
                )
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
        if self._inbound:
            run = self._inbound.run(run)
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
            check_logon(logon, self._clock, self._policy.has_strict_tags)
            session = self._application.admit(logon)
            if session.output is not None:
                raise LogonRejected("the session is logged on already")
            self._answer_logon(session, logon)
        except (LogonRejected, logons.WrongVersion) as error:
            name = logon.fields.get(Tag.SENDER_COMP_ID, "")
            log.warning("%s: refused a logon as %.80a: %s", self._peer, name, error)
            self.state = State.CLOSED
            if isinstance(error, logons.WrongVersion):
                fields = route_back(logon.fields) + field(Tag.TEXT, error)
                self.output.append(session.refuse_version(Version(logon.values[0]), fields))

    def _answer_logon(self, session: Session, logon: Message) -> None:
        """Take a session up, or on a connection that is logged on, reset it."""
        schedule, refusal = self._policy.resets, None
        try:
            logons.take_up(session, logon, schedule)
        except logons.WrongNumbers as error:
            refusal = str(error)
        if self.session is None:
            self._peer += f" {session.theirs!a}"
        self.session, self.state, session.output = session, State.ACTIVE, self.output
        session.route = route_back(logon.fields)
        if refusal:
            self.terminate(refusal)
            return
        log.info("%s: logged on in %s", self._peer, session.begin_string)
        self._heartbeat_s = int(logon.fields[Tag.HEART_BT_INT])
        self._inbound = INBOUND.get(session.version)
        self._reset_timer = schedule and ResetTimer(schedule, session, logon, self._clock)
        self._gap = Gap(self._clock.now)
        self._resends.clear()
        session.send_now(MsgType.LOGON, session.route + logons.answer_to(logon, session))
        session.is_logged_on, session.is_congested = True, False
        session.logons += 1
        seq, newest = int(logon.fields[Tag.MSG_SEQ_NUM]), session.next_out - 1
        if seq > session.next_in and logons.is_told_next_expected(logon, session):
            self._gap.defer(seq, None, session.next_in, self._clock.now)
        else:
            self._count(session, seq)
        if 0 < logons.next_expected(logon) < newest:
            self._resends.append(session.resend(logons.next_expected(logon), newest))
        self._catch_up(session)

    def _answer_logout(self, session: Session, logout: Message) -> None:
        """A client that leaves reports without a receipt has a moment in which to give one."""
        session.route = route_back(logout.fields) or session.route
        session.is_flowing = session.is_logged_on = False
        session.store_messages()
        receipts = session.receipts
        if receipts is None or receipts.is_complete:
            self._finish(session)
        elif self.state is not State.AWAITING_RECEIPT:
            self.state, self._deadline = State.AWAITING_RECEIPT, self._clock.now + RECEIPT_TIMEOUT_S
            if self._owes_logout:
                receipts.is_urgent = True
                session.ask_for_receipt()

    def _finish(self, session: Session) -> None:
        if self._owes_logout:
            self._send_logout(session, "")
        self.close("logged out")

    def _send_logout(self, session: Session, fields: str) -> None:
        session.send_now(MsgType.LOGOUT, session.route + fields)
        self._owes_logout = False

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
        if message.values[0] != session.begin_string:
            self.log_out(f"BeginString must be {session.begin_string}")
            return
        message, fault = (message, None) if message.is_checked else self._check(message)
        if fault and not is_count(fields.get(Tag.MSG_SEQ_NUM, "")):
            self.terminate("MsgSeqNum is missing or is not a number")
            return
        seq = int(fields[Tag.MSG_SEQ_NUM])
        if self.state is not _ACTIVE and message.type != MsgType.LOGOUT:
            if not (fault or find_fatal_fault(message, session, self._clock)):
                self._receive_after_logout(session, message, seq)
            return
        if not fault and (fatal := find_fatal_fault(message, session, self._clock)):
            self._reject(session, message, seq, fatal)
            self.log_out()
        elif not fault and message.type in SESSION_LAYOUTS and self._act_at_once(session, message):
            pass
        elif seq > session.next_in:
            self._defer(session, seq, message)
        elif seq < session.next_in and fields.get(Tag.POSS_DUP_FLAG) != "Y":
            self.terminate(logons.too_low(session, seq))
        elif fault := fault or find_unmarked_copy(message):
            self._reject(session, message, seq, fault)
        elif seq == session.next_in:
            session.expect(seq + 1)
            self._act_in_turn(session, message)

    def _receive_after_logout(self, session: Session, message: Message, seq: int) -> None:
        """Any message but these is not counted, so it is asked for after the next Logon."""
        if message.type == MsgType.RESEND_REQUEST:
            self._act_at_once(session, message)
        elif message.type == MsgType.HEARTBEAT and session.receipts:
            self._count(session, seq)
            self._take_heartbeat(session, message)
            if self.state is State.AWAITING_RECEIPT and session.receipts.is_complete:
                self._finish(session)

    def _check(self, message: Message) -> tuple[Message, Fault | None]:
        """Now and then, teach the reader the shape of a message that it did not know."""
        is_strict = self._policy.has_strict_tags
        checked, fault = check(message, is_strict)
        if not fault and message.type not in _OWN_TYPES:
            self._unknown += 1
            if self._unknown % LEARN_EVERY == 0 and (template := template_like(message, is_strict)):
                self.reader.learn(template)
        return checked, fault

    def _act_at_once(self, session: Session, message: Message) -> bool:
        """Act on a message if its number does not matter, and return whether that is so."""
        fields = message.fields
        seq = int(fields[Tag.MSG_SEQ_NUM])
        if message.type == MsgType.LOGOUT:
            if seq == session.next_in:
                session.expect(seq + 1)
            self._answer_logout(session, message)
        elif message.type == MsgType.RESEND_REQUEST:
            self._begin_resend(session, message)
            self._count(session, seq)
        elif message.type == MsgType.SEQUENCE_RESET and fields.get(Tag.GAP_FILL_FLAG) != "Y":
            self._skip_ahead(session, message)
        elif message.type == MsgType.LOGON and logons.asks_for_reset(message):
            try:
                check_logon(message, self._clock, self._policy.has_strict_tags)
                self._answer_logon(session, message)
            except LogonRejected as error:
                self.terminate(str(error))
        else:
            return False
        return True

    def _act_in_turn(self, session: Session, message: Message) -> None:
        fields, inbound = message.fields, self._inbound
        if message.type not in _OWN_TYPES:
            self._application.receive(session, inbound.message(message) if inbound else message)
        elif message.type == MsgType.HEARTBEAT:
            self._take_heartbeat(session, message)
        elif message.type == MsgType.TEST_REQUEST:
            route = route_back(fields) or session.route
            session.send_now(
                MsgType.HEARTBEAT, route + field(Tag.TEST_REQ_ID, fields[Tag.TEST_REQ_ID])
            )
        elif message.type == MsgType.SEQUENCE_RESET:
            self._skip_ahead(session, message)
        elif message.type in (MsgType.REJECT, MsgType.BUSINESS_REJECT):
            seq, text = fields.get(Tag.REF_SEQ_NUM, "?"), fields.get(Tag.TEXT, "")
            log.warning("%s: the client rejected message %s: %.200a", self._peer, seq, text)
        elif message.type == MsgType.LOGON:
            self.terminate("The session is logged on already")

    def _take_heartbeat(self, session: Session, heartbeat: Message) -> None:
        if self._reset_timer and session.receipts:
            self._reset_timer.set_by(heartbeat)
            session.receipts.note_answer(
                heartbeat.fields.get(Tag.TEST_REQ_ID, ""), session.next_out
            )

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
            session.send_now(MsgType.RESEND_REQUEST, session.route + fields)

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
                    if session.receipts:
                        session.receipts.ask_again()
                else:
                    self.output.append(run)
            elif self.state is not _ACTIVE or self._holds_reports(session):
                session.is_flowing = False
                return False
            elif session.is_flowing or not session.send_some_waiting():
                session.is_flowing = True
                return False
        return True

    def _holds_reports(self, session: Session) -> bool:
        timer, receipts = self._reset_timer, session.receipts
        return bool(timer and receipts and (timer.holds_reports or receipts.is_far_behind))

    def _check_timers(self) -> None:
        session, timer = self.session, self._reset_timer
        if session is None or self.state is not _ACTIVE:
            if self._clock.now >= self._deadline:
                self._stop_waiting(session)
        elif timer and timer.has_expired:
            self.log_out("The sequence numbers are reset as scheduled")
        else:
            if timer and session.receipts:
                session.receipts.is_urgent = timer.is_near
                session.ask_for_receipt()
            self._check_heartbeats(session)

    def _stop_waiting(self, session: Session | None) -> None:
        """A client that is still there so long after its own Logout is reading to the end."""
        if session and session.receipts and self.state is State.AWAITING_RECEIPT:
            if not self._resends:
                session.receipts.note_read(session.next_out - 1)
            self._finish(session)
        else:
            self.close("no Logout came" if session else "no Logon came")

    def _check_heartbeats(self, session: Session) -> None:
        now, interval = self._clock.now, self._heartbeat_s
        if not interval or self._is_testing:
            if interval and now - self._heard_at >= GIVE_UP_AFTER_HEARTBEATS * interval:
                self.close("it did not answer a TestRequest")
        elif now - self._heard_at >= TEST_AFTER_HEARTBEATS * interval:
            self._is_testing = True
            session.send_now(MsgType.TEST_REQUEST, session.route + field(Tag.TEST_REQ_ID, "TEST"))
        elif now - session.sent_at >= interval:
            session.send_now(MsgType.HEARTBEAT, session.route)
