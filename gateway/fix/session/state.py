"""A FIX session: two sequences of numbers that outlive connections, and what was sent in them.

A report gets its number only when a connection can take it. Until then it waits in the store, so
it costs no memory, and it reaches even a client that comes back with a reset of the numbers.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from twinbook.engine.model.times import DAY, SECOND
from twinbook.gateway.fix.session.codec import (
    SOH,
    field,
    frame_message,
    prefix,
    then,
    timestamp,
    unframe_messages,
)
from twinbook.gateway.fix.session.dictionary import SESSION_LAYOUTS, MsgType, Version
from twinbook.gateway.fix.session.tags import Tag

RUN_MESSAGES = 256
DELAY_KEPT_S = 120.0  # after the last delay; by then all that was delayed has been read
NEVER_RESENT = frozenset(SESSION_LAYOUTS) - {MsgType.REJECT}

_MSG_TYPE, _THEN_MSG_SEQ_NUM = prefix(Tag.MSG_TYPE), then(Tag.MSG_SEQ_NUM)
_MSG_SEQ_NUM, _SENDING_TIME = prefix(Tag.MSG_SEQ_NUM), prefix(Tag.SENDING_TIME)
_THEN_POSS_DUP = then(Tag.POSS_DUP_FLAG) + "Y"
_ORIG_SENDING_TIME = prefix(Tag.ORIG_SENDING_TIME)

Unnumbered = tuple[str, str]  # a message's type, and its fields after the standard header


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
        self.version = Version.FIX_44
        self.next_in = 1
        self.next_out = 1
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

    @property
    def delay_ns(self) -> int:
        """How long this side may have kept the client's next message waiting."""
        is_recent = self._clock.now - self._delayed_at < DELAY_KEPT_S
        return round(self._delay_s * SECOND) if is_recent else 0

    def allow_delay(self, seconds: float) -> None:
        """Add to `delay_ns`."""
        self._delay_s, self._delayed_at = self.delay_ns / SECOND + seconds, self._clock.now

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
            self.send_now(message_type, fields, is_kept=False)

    def send_now(self, message_type: str, fields: str = "", is_kept: bool = True) -> None:
        """Number a message and give it to the connection."""
        assert self.output is not None
        clock = self._clock
        message = frame_message(
            f"{_MSG_TYPE}{message_type}{_THEN_MSG_SEQ_NUM}{self.next_out}"
            f"{self._before_time}{clock.stamp}{self._after_time}{fields}"
        )
        self.next_out += 1
        self.sent_at = clock.now
        self.output.append(message)
        if is_kept and message_type not in NEVER_RESENT:
            self._sent.append(message)
            if len(self._sent) == RUN_MESSAGES:
                self.store_messages()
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
        self.store_messages()
        unfilled = position = first
        while position <= last and (run := self._store.sent_from(self.number, position)):
            copies = []
            for message in unframe_messages(run[1]):
                kind, number, _, sent, _, fields = message.split(SOH, 5)
                seq = int(number.removeprefix(_MSG_SEQ_NUM))
                if position <= seq <= last:
                    if unfilled < seq:
                        copies.append(self._gap_fill(unfilled, seq))
                    copies.append(self._copy(kind, seq, sent.removeprefix(_SENDING_TIME), fields))
                    unfilled = seq + 1
            position = run[0] + 1
            yield b"".join(copies)
        if unfilled <= last:
            yield self._gap_fill(unfilled, last + 1)

    def reset(self) -> None:
        """Begin both sequences again. What waits is still owed."""
        self._sent.clear()
        self._store.forget_sent(self.number)
        self.next_out = 1
        self.expect(1)

    def save(self) -> SavedSession:
        """End a turn: write the messages to the store, and return what else is to be kept."""
        self.store_messages()
        return SavedSession(self.next_in, self.next_out, None)

    def restore(self, saved: SavedSession) -> None:
        """Go on from what `save` returned."""
        self.next_in, self.next_out, _ = saved

    def store_messages(self) -> None:
        """Write the sent and the waiting messages that have gathered to the store."""
        if self._sent:
            self._store.keep_sent(self.number, self.next_out - 1, b"".join(self._sent))
            self._sent = []
        if self._waiting:
            self._store.keep_waiting(self.number, self._waiting)
            self._waiting = []

    def _gap_fill(self, seq: int, following: int) -> bytes:
        fields = field(Tag.NEW_SEQ_NO, following) + field(Tag.GAP_FILL_FLAG, "Y")
        return self._copy(_MSG_TYPE + MsgType.SEQUENCE_RESET, seq, self._clock.stamp, fields)

    def _copy(self, kind: str, seq: int, first_sent: str, fields: str) -> bytes:
        return frame_message(
            f"{kind}{_THEN_MSG_SEQ_NUM}{seq}{_THEN_POSS_DUP}{self._before_time}{self._clock.stamp}"
            f"{self._after_time}{_ORIG_SENDING_TIME}{first_sent}\x01{fields}"
        )
