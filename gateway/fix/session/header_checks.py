"""The session protocol's checks of a Logon, and of any message's CompIDs and times."""

from twinbook.engine.model.times import SECOND
from twinbook.gateway.fix.session.codec import Message, Run, nanoseconds_of
from twinbook.gateway.fix.session.dictionary import MsgType, SessionRejectReason
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.validation import Fault, check
from twinbook.gateway.fix.session.versions import DICTIONARIES

MAX_HEARTBEAT_S = 3600
MAX_CLOCK_ERROR_NS = 120 * SECOND

_WHOLE_SECONDS = len("YYYYMMDD-HH:MM:SS")


class LogonRejected(Exception):
    """The refusal of a Logon. The cause is logged, and the client is told nothing."""


def check_logon(logon: Message, clock: Clock, is_strict: bool) -> None:
    """Raise LogonRejected for a Logon that no session could accept."""
    fields = logon.fields
    if logon.type != MsgType.LOGON or logon.values[0] not in DICTIONARIES:
        raise LogonRejected(f"the first message must be a Logon of {' or '.join(DICTIONARIES)}")
    if fault := check(logon, is_strict)[1]:
        raise LogonRejected(f"{fault} (tag {fault.tag!a:.12})")
    if not _is_timely(fields[Tag.SENDING_TIME], clock):
        raise LogonRejected("its SendingTime is too far from this host's clock")
    if fields[Tag.ENCRYPT_METHOD] != "0":
        raise LogonRejected("EncryptMethod must be 0")
    if int(fields[Tag.HEART_BT_INT]) > MAX_HEARTBEAT_S:
        raise LogonRejected(f"HeartBtInt must be at most {MAX_HEARTBEAT_S}")
    if fields.get(Tag.RESET_SEQ_NUM_FLAG) == "Y" and int(fields[Tag.MSG_SEQ_NUM]) != 1:
        raise LogonRejected("a Logon that resets the numbers must have MsgSeqNum 1")


def password_of(logon: Message) -> str | None:
    """Return a Logon's Password, or else its RawData, which is all that FIX 4.2 has for one."""
    return logon.fields.get(Tag.PASSWORD) or logon.fields.get(Tag.RAW_DATA)


def find_fatal_fault(message: Message, session: Session, clock: Clock) -> Fault | None:
    """Return a fault that ends the session."""
    fields = message.fields
    if fields[Tag.SENDER_COMP_ID] != session.theirs or fields[Tag.TARGET_COMP_ID] != session.ours:
        return Fault(SessionRejectReason.WRONG_COMP_ID)
    first_sent = fields.get(Tag.ORIG_SENDING_TIME)
    if not _is_timely(fields[Tag.SENDING_TIME], clock, session.delay_ns) or (
        first_sent and nanoseconds_of(first_sent) > nanoseconds_of(fields[Tag.SENDING_TIME])
    ):
        return Fault(SessionRejectReason.SENDING_TIME_INACCURATE)
    return None


def find_unmarked_copy(message: Message) -> Fault | None:
    """Return the fault of a possible duplicate that does not say when it was first sent."""
    fields = message.fields
    is_copy = fields.get(Tag.POSS_DUP_FLAG) == "Y" and message.type != MsgType.SEQUENCE_RESET
    if is_copy and Tag.ORIG_SENDING_TIME not in fields:
        return Fault(SessionRejectReason.REQUIRED_TAG_MISSING, Tag.ORIG_SENDING_TIME)
    return None


def is_routine(run: Run, session: Session, clock: Clock) -> bool:
    """Tell whether every message of a run comes in its turn, is no copy, and has no fatal fault."""
    columns, first, delay_ns = run.columns, session.next_in, session.delay_ns
    return (
        Tag.POSS_DUP_FLAG not in columns
        and Tag.ORIG_SENDING_TIME not in columns
        and list(map(int, columns[Tag.MSG_SEQ_NUM])) == list(range(first, first + len(run.rows)))
        and set(columns[Tag.SENDER_COMP_ID]) == {session.theirs}
        and set(columns[Tag.TARGET_COMP_ID]) == {session.ours}
        and all(_is_timely(stamp, clock, delay_ns) for stamp in set(columns[Tag.SENDING_TIME]))
    )


def _is_timely(sending_time: str, clock: Clock, delay_ns: int = 0) -> bool:
    sent = nanoseconds_of(sending_time[:_WHOLE_SECONDS])
    return -MAX_CLOCK_ERROR_NS <= clock.utc_ns - sent <= MAX_CLOCK_ERROR_NS + delay_ns
