"""What a valid Logon does to its session: the numbers, the version, and the answer."""

from twinbook.gateway.fix.session.codec import Message, field
from twinbook.gateway.fix.session.dictionary import Version
from twinbook.gateway.fix.session.header_checks import LogonRejected
from twinbook.gateway.fix.session.policy import ResetSchedule
from twinbook.gateway.fix.session.receipts import Receipts
from twinbook.gateway.fix.session.resets import Numbering, note_logon, numbering_of
from twinbook.gateway.fix.session.state import Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.versions import FIX_50_SP2


class WrongNumbers(Exception):
    """The refusal of a Logon whose numbers are not the session's. A Logout gives the cause."""


class WrongVersion(Exception):
    """The refusal of a Logon in another version. Its Logout is no part of the session."""


def take_up(session: Session, logon: Message, schedule: ResetSchedule | None) -> None:
    """Reset a session if that is asked for or due, and check that the Logon fits it."""
    numbering = Numbering.CONTINUES
    if schedule and not asks_for_reset(logon):
        numbering = numbering_of(logon, session, schedule)
    if numbering is Numbering.IS_OUTDATED:
        raise LogonRejected("its MsgSeqNum is from before the scheduled reset")
    has_begun = numbering is Numbering.BEGINS
    if has_begun or asks_for_reset(logon):
        session.reset()
    version = Version(logon.values[0])
    if version is not session.version:
        if (session.next_in, session.next_out) != (1, 1):
            raise WrongVersion(
                f"The session is in {session.begin_string}, which only a reset can change."
                " Log on with ResetSeqNumFlag"
            )
        session.choose(version)
    _check_numbers(session, logon, has_begun)
    if schedule is None:
        session.logon_ns, session.receipts = 0, None
        return
    note_logon(logon, session, schedule, has_begun)
    sent_through = session.next_out - 1
    session.receipts = session.receipts or Receipts(sent_through, sent_through)
    session.receipts.ask_again()
    if expected := next_expected(logon):
        session.receipts.note_read(expected - 1)


def answer_to(logon: Message, session: Session) -> str:
    """Return the fields of the answering Logon, before the client's own has been counted."""
    fields = field(Tag.ENCRYPT_METHOD, 0) + field(
        Tag.HEART_BT_INT, int(logon.fields[Tag.HEART_BT_INT])
    )
    if asks_for_reset(logon):
        fields += field(Tag.RESET_SEQ_NUM_FLAG, "Y")
    if is_told_next_expected(logon, session):
        is_in_turn = int(logon.fields[Tag.MSG_SEQ_NUM]) == session.next_in
        fields += field(Tag.NEXT_EXPECTED_MSG_SEQ_NUM, session.next_in + is_in_turn)
    if session.version is Version.FIX_50:
        fields += field(Tag.DEFAULT_APPL_VER_ID, FIX_50_SP2)
    return fields


def asks_for_reset(logon: Message) -> bool:
    """Tell whether a Logon has ResetSeqNumFlag."""
    return logon.fields.get(Tag.RESET_SEQ_NUM_FLAG) == "Y"


def next_expected(logon: Message) -> int:
    """Return the number that a Logon expects next, or 0. Beside a reset it means nothing."""
    return 0 if asks_for_reset(logon) else int(logon.fields.get(Tag.NEXT_EXPECTED_MSG_SEQ_NUM, 0))


def is_told_next_expected(logon: Message, session: Session) -> bool:
    """Tell whether the answer has NextExpectedMsgSeqNum, which then stands for a ResendRequest."""
    return Tag.NEXT_EXPECTED_MSG_SEQ_NUM in logon.fields and session.version is not Version.FIX_42


def too_low(session: Session, seq: int) -> str:
    """Return the Text of the Logout for a number that has been used."""
    return f"MsgSeqNum too low, expecting {session.next_in} but received {seq}"


def _check_numbers(session: Session, logon: Message, has_begun: bool) -> None:
    seq = int(logon.fields[Tag.MSG_SEQ_NUM])
    if seq < session.next_in:
        raise WrongNumbers(too_low(session, seq))
    if session.follows_loss and seq > session.next_in == 1 and not has_begun:
        # A resend would run orders again.
        raise WrongNumbers("The gateway has lost this session. Log on with ResetSeqNumFlag")
    if (expected := next_expected(logon)) > session.next_out:
        raise WrongNumbers(
            f"NextExpectedMsgSeqNum too high, expecting {session.next_out} at most"
            f" but received {expected}"
        )
