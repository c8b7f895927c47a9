"""When a scheduled reset takes place for one client.

Each side resets by its own clock, and neither tells the other. So the schedule is read by the
client's clock, which its SendingTime shows, and the numbers begin again only at its next Logon.
It then makes no difference whether the client, or the gateway, was there at the time.
"""

from enum import Enum, auto

from twinbook.engine.model.times import SECOND
from twinbook.gateway.fix.session.codec import Message, nanoseconds_of
from twinbook.gateway.fix.session.policy import ResetSchedule
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag

LEEWAY_S = 10  # by which a client's schedule may differ from the venue's
HOLD_BEFORE_S = 3  # its day may end a second early, and its SendingTime may lack the fraction
LOG_OUT_AFTER_S = 2  # until then it may end the session itself, and lose no order in flight
RECHECK_S = 60.0  # since the time of day can be set


class Numbering(Enum):
    """What the schedule makes of a Logon that does not itself ask for a reset."""

    CONTINUES = auto()
    BEGINS = auto()
    IS_OUTDATED = auto()  # the reset has just passed, and the client has yet to make its own


def numbering_of(logon: Message, session: Session, schedule: ResetSchedule) -> Numbering:
    """Decide whether a Logon is the first after a scheduled reset."""
    seq, sent_ns = int(logon.fields[Tag.MSG_SEQ_NUM]), _sent_ns(logon)
    last, following = schedule.around(sent_ns)
    has_just_passed = sent_ns - last <= LEEWAY_S * SECOND
    is_near = has_just_passed or following - sent_ns <= LEEWAY_S * SECOND
    if seq == 1 < session.next_in and (is_near or session.logon_ns <= last):
        return Numbering.BEGINS
    if not 0 < session.logon_ns < last:
        return Numbering.CONTINUES
    is_outdated = has_just_passed and seq >= session.next_in > 1
    return Numbering.IS_OUTDATED if is_outdated else Numbering.BEGINS


def note_logon(logon: Message, session: Session, schedule: ResetSchedule, has_begun: bool) -> None:
    """Note a Logon's time. One that began the numbers a little early counts as at the reset."""
    sent_ns = _sent_ns(logon)
    _, following = schedule.around(sent_ns)
    is_early = has_begun and following - sent_ns <= LEEWAY_S * SECOND
    session.logon_ns = max(session.logon_ns, following if is_early else sent_ns)


class ResetTimer:
    """The time from now to a connection's next reset, by its client's clock."""

    def __init__(
        self, schedule: ResetSchedule, session: Session, logon: Message, clock: Clock
    ) -> None:
        _, self._next_ns = schedule.around(session.logon_ns)
        self._clock = clock
        self.set_by(logon)

    def set_by(self, message: Message) -> None:
        """Learn how far ahead the client's clock is, from a message that has just come."""
        self._lead_ns = _sent_ns(message) - self._clock.utc_ns

    @property
    def is_near(self) -> bool:
        """Whether the client may reset at any moment."""
        return self._left_s <= LEEWAY_S + HOLD_BEFORE_S

    @property
    def holds_reports(self) -> bool:
        """Whether reports should wait for the next Logon."""
        return self._left_s <= HOLD_BEFORE_S

    @property
    def has_expired(self) -> bool:
        """Whether to log the client out."""
        return self._left_s <= -LOG_OUT_AFTER_S

    @property
    def due_at(self) -> float:
        """When, on the steady clock, the next of those three becomes true."""
        left_s = self._left_s
        marks = (LEEWAY_S + HOLD_BEFORE_S, HOLD_BEFORE_S, -LOG_OUT_AFTER_S)
        wait_s = min((left_s - mark for mark in marks if left_s > mark), default=0.0)
        return self._clock.now + min(wait_s, RECHECK_S)

    @property
    def _left_s(self) -> float:
        return (self._next_ns - self._clock.utc_ns - self._lead_ns) / SECOND


def _sent_ns(message: Message) -> int:
    return nanoseconds_of(message.fields[Tag.SENDING_TIME])
