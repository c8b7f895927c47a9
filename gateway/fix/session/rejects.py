"""Why a message goes no further, and the fields of the two messages that reject another."""

import re
from enum import IntEnum

from twinbook.gateway.fix.session.codec import Message
from twinbook.gateway.fix.session.dictionary import REVERSE_ROUTES, Tag
from twinbook.gateway.fix.session.validation import Fault

_is_number = re.compile(r"-?[0-9]{1,9}").fullmatch


class RequestRejected(Exception):
    """A request goes no further than the gateway. The reason is a word, as the venue's are."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason = reason


class BusinessRejectReason(IntEnum):
    """BusinessRejectReason (380)."""

    UNSUPPORTED_MESSAGE_TYPE = 3
    NOT_AUTHORIZED = 6


def session_reject(message: Message, fault: Fault) -> str:
    """Return the fields of a Reject."""
    tag = f"371={fault.tag}\x01" if fault.tag and _is_number(fault.tag) else ""
    kind = f"372={message.type}\x01" if message.type else ""
    return f"{_answering(message)}58={fault}\x01{tag}{kind}373={fault.problem:d}\x01"


def business_reject(message: Message, problem: BusinessRejectReason, text: str) -> str:
    """Return the fields of a BusinessMessageReject."""
    name = message.fields.get(Tag.CL_ORD_ID)
    subject = f"379={name}\x01" if name else ""
    return f"{_answering(message)}58={text}\x01372={message.type}\x01{subject}380={problem:d}\x01"


def _answering(message: Message) -> str:
    """Route an answer back the way the message came, and refer to its number."""
    fields = message.fields
    routes = (
        f"{back}={fields[tag]}\x01" for tag, back in REVERSE_ROUTES.items() if fields.get(tag)
    )
    return f"{''.join(routes)}45={int(fields[Tag.MSG_SEQ_NUM])}\x01"
