"""A FIX session: two sequences of numbers that outlive connections, and what was sent in them.

A report gets its number only when a connection can take it. Until then it waits in the store, so
it costs no memory, and it reaches even a client that comes back with a reset of the numbers.

The store has every message in FIX 4.4. It is translated each time that it is sent.
"""

import json
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

from twinbook.engine.model.times import DAY, SECOND
from twinbook.gateway.fix.session.codec import (
    FRAME_STARTS,
    SOH,
    Unnumbered,
    field,
    frame_message,
    prefix,
    then,
    timestamp,
    unframe_messages,
)
from twinbook.gateway.fix.session.dictionary import SESSION_LAYOUTS, MsgType, Version
from twinbook.gateway.fix.session.outbound import translator
from twinbook.gateway.fix.session.receipts import Receipts
from twinbook.gateway.fix.session.tags import Tag

__all__ = ["RUN_MESSAGES", "Clock", "MessageStore", "SavedSession", "Session", "Unnumbered"]

RUN_MESSAGES = 256
RESERVED_NUMBERS = 10_000
DELAY_KEPT_S = 120.0  # after the last delay; by then all that was delayed has been read
NEVER_RESENT = frozenset(SESSION_LAYOUTS) - {MsgType.REJECT}

_MSG_TYPE, _THEN_MSG_SEQ_NUM = prefix(Tag.MSG_TYPE), then(Tag.MSG_SEQ_NUM)
_MSG_SEQ_NUM, _SENDING_TIME = prefix(Tag.MSG_SEQ_NUM), prefix(Tag.SENDING_TIME)
_THEN_POSS_DUP = then(Tag.POSS_DUP_FLAG) + "Y"
_ORIG_SENDING_TIME = prefix(Tag.ORIG_SENDING_TIME)
_POSS_RESEND = field(Tag.POSS_RESEND, "Y")


class Clock:
    """The time, as the owner of the sessions last told it."""

    def __init__(self) -> None:
        self.set(0.0, 0)

    def set(self, now: float, utc_ns: int) -> None:
        """Give the seconds of a steady clock, for timers, and the nanoseconds since 1970."""
        self.now = now
        self.utc_ns = utc_ns
        self.day = utc_ns // DAY
        self.stamp = timestamp(utc_ns)


class MessageStore(Protocol):
    """The storage of sent and waiting messages, which is committed before any output leaves."""

    def keep_sent(self, session: int, last_seq: int, messages: bytes) -> None:
        """Add a run of messages, none numbered above `last_seq`."""

    def sent_from(self, session: int, seq: int) -> tuple[int, bytes] | None:
        """Return the first run whose `last_seq` is `seq` or more."""

    def forget_sent(self, session: int) -> None:
        """Drop every run."""

    def keep_waiting(self, session: int, messages: list[Unnumbered]) -> None:
        """Add to the end of the queue."""

    def keep_waiting_first(self, session: int, messages: list[Unnumbered]) -> None:
        """Add to the front of the queue."""

    def take_waiting(self, session: int) -> list[Unnumbered]:
        """Remove some from the front of the queue; none only if it is empty."""


class SavedSession(NamedTuple):
    """What the store keeps of a session beside its messages."""

    next_in: int
    next_out: int
    state: str | None  # the rest, which only `Session` reads; None from a store that had none


class Session:
    """One FIX session's sequence numbers and outgoing messages.

    A session adds itself to `changed` whenever it has something to save or to write.
    """

    def __init__(
        self,
        number: int,
        ours: str,
        theirs: str,
        store: MessageStore,
        clock: Clock,
        changed: set["Session"],
    ) -> None:
        self.number = number
        self.ours = ours
        self.theirs = theirs
        self.next_in = 1
        self.next_out = 1
        self.logon_ns = 0  # the client's time at its last Logon; 0 if resets were not scheduled
        self.receipts: Receipts | None = None  # only where resets are scheduled
        self.route = ""  # the header fields that lead back to where its Logon came from
        self.follows_loss = False  # its client may remember messages that the store has lost
        self.output: list[bytes] | None = None  # of the connection that is logged on
        self.is_flowing = False  # nothing waits, and the connection can take output
        self.is_logged_on = False  # and neither side has sent a Logout
        self.is_congested = False  # its client is not reading what has been sent
        self.logons = 0  # since the process began
        self.sent_at = 0.0
        self._delay_s = self._delayed_at = 0.0
        self._before_time = then(Tag.SENDER_COMP_ID) + ours + then(Tag.SENDING_TIME)
        self._after_time = SOH + field(Tag.TARGET_COMP_ID, theirs)
        self._store = store
        self._clock = clock
        self._changed = changed
        self._sent: list[bytes] = []
        self._waiting: list[Unnumbered] = []
        self._reserved = 0  # transient messages may take numbers below this without a commit
        self._mixes_versions = False
        self._speak(Version.FIX_44)

    @property
    def delay_ns(self) -> int:
        """How long this side may have kept the client's next message waiting."""
        is_recent = self._clock.now - self._delayed_at < DELAY_KEPT_S
        return round(self._delay_s * SECOND) if is_recent else 0

    def allow_delay(self, seconds: float) -> None:
        """Add to `delay_ns`."""
        self._delay_s, self._delayed_at = self.delay_ns / SECOND + seconds, self._clock.now

    def mix_versions(self) -> None:
        """Prepare for reports of orders that came in other versions, as a drop copy must."""
        self._mixes_versions = True
        self._speak(self.version)

    def choose(self, version: Version) -> None:
        """Change the version, when the numbers have just begun."""
        self._mixes_versions |= self.version is not Version.FIX_44
        self._speak(version)

    def expect(self, seq: int) -> None:
        """Move the incoming number."""
        self.next_in = seq
        self._changed.add(self)

    def send(self, message_type: str, fields: str) -> None:
        """Send an application message, now or when the client can take it."""
        if self.is_flowing:
            self.send_now(message_type, fields)
        else:
            self._waiting.append((message_type, fields))
            self._changed.add(self)

    def send_transient(self, message_type: str, fields: str) -> None:
        """Send a message that is never resent, ahead of any that wait, if the client is there."""
        if self.is_logged_on:
            if self.next_out >= self._reserved:
                self._reserved = self.next_out + RESERVED_NUMBERS
            self.send_now(message_type, fields, is_kept=False)

    def send_now(self, message_type: str, fields: str = "", is_kept: bool = True) -> None:
        """Number a message and give it to the connection."""
        assert self.output is not None
        clock = self._clock
        header = (
            f"{_THEN_MSG_SEQ_NUM}{self.next_out}{self._before_time}{clock.stamp}{self._after_time}"
        )
        message = frame_message(f"{_MSG_TYPE}{message_type}{header}{fields}")
        self.next_out += 1
        self.sent_at = clock.now
        self.output.append(
            self._frame(message_type, header, fields) if self._translate else message
        )
        if is_kept and message_type not in NEVER_RESENT:
            self._sent.append(message)
            if len(self._sent) == RUN_MESSAGES:
                self.store_messages()
        self._changed.add(self)

    def refuse_version(self, version: Version, fields: str) -> bytes:
        """Return a Logout for a client of another version. It takes none of the numbers."""
        header = f"{_THEN_MSG_SEQ_NUM}1{self._before_time}{self._clock.stamp}{self._after_time}"
        return frame_message(f"{_MSG_TYPE}{MsgType.LOGOUT}{header}{fields}", FRAME_STARTS[version])

    def ask_for_receipt(self) -> None:
        """Send a TestRequest, if one is due for the reports sent so far."""
        self.store_messages()
        receipts, now = self.receipts, self._clock.now
        if receipts and now >= receipts.due_at:
            name = field(Tag.TEST_REQ_ID, receipts.ask(self.next_out, now))
            self.send_now(MsgType.TEST_REQUEST, self.route + name)

    def hang_up(self) -> None:
        """Note that the connection has ended."""
        self.output, self._reserved = None, 0
        self.is_flowing = self.is_logged_on = False
        self._changed.add(self)

    def send_some_waiting(self) -> bool:
        """Send the oldest of the messages that wait, and return whether there were any."""
        self.store_messages()
        messages = self._store.take_waiting(self.number)
        for message_type, fields in messages:
            self.send_now(message_type, fields)
        return bool(messages)

    def resend(self, first: int, last: int) -> Iterator[bytes]:
        """Yield a range again, a run at a time. Gap fills stand for all that was not kept."""
        unfilled = first
        for run in self._runs(first, last):
            copies = []
            for seq, first_sent, (message_type, fields) in run:
                if unfilled < seq:
                    copies.append(self._gap_fill(unfilled, seq))
                copies.append(self._copy(message_type, seq, first_sent, fields))
                unfilled = seq + 1
            yield b"".join(copies)
        if unfilled <= last:
            yield self._gap_fill(unfilled, last + 1)

    def reset(self) -> None:
        """Begin both sequences again. What waits is still owed, and so is what has no receipt."""
        if self.receipts:
            runs = self._runs(self.receipts.read_through + 1, self.next_out - 1)
            unread = [
                (kind, fields if SOH + _POSS_RESEND in SOH + fields else _POSS_RESEND + fields)
                for run in runs
                for _, _, (kind, fields) in run
                if kind != MsgType.REJECT
            ]
            self._store.keep_waiting_first(self.number, unread)
            self.receipts = Receipts(0, 0)
        self._sent.clear()
        self._store.forget_sent(self.number)
        self.next_out, self._reserved, self.is_flowing = 1, 0, False
        self.expect(1)

    def save(self) -> SavedSession:
        """End a turn: write the messages to the store, and return what else is to be kept."""
        self.store_messages()
        receipts = self.receipts
        if receipts and self.is_logged_on:
            self.ask_for_receipt()
        read_through = receipts.read_through if receipts else None
        state = _encode(self.begin_string, self._mixes_versions, self.logon_ns, read_through)
        return SavedSession(self.next_in, max(self.next_out, self._reserved), state)

    def restore(self, saved: SavedSession) -> None:
        """Go on from what `save` returned."""
        self.next_in, self.next_out, state = saved
        if state is not None:
            version, mixes_versions, self.logon_ns, read_through = json.loads(state)
            self._mixes_versions |= mixes_versions
            self._speak(Version(version))
            if read_through is not None:
                self.receipts = Receipts(read_through, self.next_out - 1)

    def store_messages(self) -> None:
        """Write the sent and the waiting messages that have gathered to the store."""
        if self._sent:
            self._store.keep_sent(self.number, self.next_out - 1, b"".join(self._sent))
            if self.receipts:
                self.receipts.note_sent(len(self._sent), self.next_out - 1)
                self.is_flowing &= not self.receipts.is_far_behind
            self._sent = []
        if self._waiting:
            self._store.keep_waiting(self.number, self._waiting)
            self._waiting = []

    def _speak(self, version: Version) -> None:
        self.version, self.begin_string = version, version.value
        self._translate = translator(version, self._mixes_versions)
        self._frame_start = FRAME_STARTS[version]

    def _runs(self, first: int, last: int) -> Iterator[list[tuple[int, str, Unnumbered]]]:
        """Yield the kept messages of a range, each with its number and its SendingTime."""
        self.store_messages()
        while first <= last and (run := self._store.sent_from(self.number, first)):
            found = []
            for message in unframe_messages(run[1]):
                kind, number, _, sent, _, fields = message.split(SOH, 5)
                seq = int(number.removeprefix(_MSG_SEQ_NUM))
                if first <= seq <= last:
                    unnumbered = kind.removeprefix(_MSG_TYPE), fields
                    found.append((seq, sent.removeprefix(_SENDING_TIME), unnumbered))
            first = run[0] + 1
            yield found

    def _gap_fill(self, seq: int, following: int) -> bytes:
        fields = self.route + field(Tag.NEW_SEQ_NO, following) + field(Tag.GAP_FILL_FLAG, "Y")
        return self._copy(MsgType.SEQUENCE_RESET, seq, self._clock.stamp, fields)

    def _copy(self, message_type: str, seq: int, first_sent: str, fields: str) -> bytes:
        header = (
            f"{_THEN_MSG_SEQ_NUM}{seq}{_THEN_POSS_DUP}{self._before_time}{self._clock.stamp}"
            f"{self._after_time}{_ORIG_SENDING_TIME}{first_sent}{SOH}"
        )
        return self._frame(message_type, header, fields)

    def _frame(self, message_type: str, header: str, fields: str) -> bytes:
        if self._translate:
            message_type, fields = self._translate(message_type, fields)
        return frame_message(f"{_MSG_TYPE}{message_type}{header}{fields}", self._frame_start)


@lru_cache(maxsize=1024, typed=True)
def _encode(*state: object) -> str:
    """Most turns leave a session's state as it was."""
    return json.dumps(state)
