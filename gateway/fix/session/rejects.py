"""Reasons for rejection, and the fields of Reject and BusinessMessageReject."""

import re
from collections.abc import Mapping
from enum import IntEnum

from twinbook.gateway.fix.session.codec import Message, field
from twinbook.gateway.fix.session.dictionary import REVERSE_ROUTES
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.validation import Fault

_is_number = re.compile(r"-?[0-9]{1,9}").fullmatch


class RequestRejected(Exception):
    """The gateway's own rejection of a request. The reason is a word, as the venue's are."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason = reason


class BusinessRejectReason(IntEnum):
    """BusinessRejectReason (380)."""

    OTHER = 0
    UNKNOWN_ID = 1
    UNSUPPORTED_MESSAGE_TYPE = 3
    APPLICATION_NOT_AVAILABLE = 4
    NOT_AUTHORIZED = 6


def session_reject(message: Message, fault: Fault) -> str:
    """Return the fields of a Reject."""
    tag = field(Tag.REF_TAG_ID, fault.tag) if fault.tag and _is_number(fault.tag) else ""
    kind = field(Tag.REF_MSG_TYPE, message.type) if message.type else ""
    reason = field(Tag.SESSION_REJECT_REASON, fault.reason.value)
    return _answering(message) + field(Tag.TEXT, fault) + tag + kind + reason


def business_reject(message: Message, reason: BusinessRejectReason, text: str) -> str:
    """Return the fields of a BusinessMessageReject."""
    cl_ord_id = message.fields.get(Tag.CL_ORD_ID)
    subject = field(Tag.BUSINESS_REJECT_REF_ID, cl_ord_id) if cl_ord_id else ""
    kind = field(Tag.REF_MSG_TYPE, message.type)
    code = field(Tag.BUSINESS_REJECT_REASON, reason.value)
    return _answering(message) + field(Tag.TEXT, text) + kind + subject + code


def route_back(fields: Mapping[str, str]) -> str:
    """Return the header fields that send an answer back the way that a message came."""
    return "".join(
        field(back, fields[tag]) for tag, back in REVERSE_ROUTES.items() if fields.get(tag)
    )


def _answering(message: Message) -> str:
    """Route an answer back the way the message came, and refer to its number."""
    fields = message.fields
    return route_back(fields) + field(Tag.REF_SEQ_NUM, int(fields[Tag.MSG_SEQ_NUM]))
