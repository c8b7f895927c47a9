"""The translation of the application's FIX 4.4 answers to orders into a session's version.

Reports repeat fields of an order, which may have come in another version: a drop copy has a version
of its own, and a session may change its version. So each version also leaves out the values that
it lacks. Market data is written for its version, and passes unchanged.
"""

import re
from collections.abc import Callable, Container, Iterable

from twinbook.gateway.fix.session.codec import SOH, Unnumbered, field, then
from twinbook.gateway.fix.session.dictionary import CHOICES, HEADER, MsgType, Version, words
from twinbook.gateway.fix.session.inbound import AT_THE_CLOSE, DAY
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.versions import (
    CAPACITIES_42,
    DICTIONARIES,
    ON_CLOSE_42,
    PARTY_ROLES_42,
    SECURITY_TYPES_42,
    TAGS_42,
    tags_in,
)

Translate = Callable[[str, str], Unnumbered]
Fields = dict[str, str]
Values = dict[str, frozenset[str]]

TRAILING_STOP_PEG = "a"  # ExecInst
_TRADE, _TRADE_CANCEL, _STATUS = "F", "H", "I"  # ExecType
_NEW, _PARTLY_FILLED, _FILLED, _REPLACED, _REJECTED = "0", "1", "2", "5", "8"  # it and OrdStatus
_EXEC_TRANS_TYPES = {_TRADE_CANCEL: "1", _STATUS: "3"}  # any other report is new, which is 0
_AGGRESSORS = {"1": "N", "2": "Y"}  # by LastLiquidityInd
_NOT_CANCELLED = "0"  # MassCancelResponse
_UNDISCLOSED = "7"  # Side

_ANSWERS = frozenset([MsgType.EXECUTION_REPORT, MsgType.CANCEL_REJECT, MsgType.MASS_CANCEL_REPORT])

# The values that a version has, of those fields whose values differ between the versions.
_VALUES_44: Values = {
    Tag.SIDE: CHOICES[Tag.SIDE],
    Tag.ORD_TYPE: CHOICES[Tag.ORD_TYPE],
    Tag.SECURITY_TYPE: CHOICES[Tag.SECURITY_TYPE],
    Tag.SECURITY_ID_SOURCE: frozenset("123456789ABCDEFGHIJ"),
    Tag.SETTL_TYPE: frozenset("0123456789"),
    Tag.POSITION_EFFECT: frozenset("CFOR"),
    Tag.PUT_OR_CALL: frozenset("01"),
    Tag.ORDER_CAPACITY: frozenset("AGIPRW"),
    Tag.ORDER_RESTRICTIONS: frozenset("123456789A"),
    Tag.CUST_ORDER_CAPACITY: frozenset("1234"),
    Tag.ACCOUNT_TYPE: frozenset("1234678"),
    Tag.ACCT_ID_SOURCE: tags_in(range(1, 6), [99]),
    Tag.PARTY_ID_SOURCE: frozenset("123456789ABCDEFGHI"),
    Tag.PARTY_ROLE: tags_in(range(1, 23), range(24, 39)),
    Tag.PARTY_SUB_ID_TYPE: tags_in(range(1, 27)),
}
_VALUES_42: Values = {
    Tag.SIDE: frozenset("123456789"),
    Tag.ORD_TYPE: frozenset("123456789ABCDEFGHIP"),
    Tag.TIME_IN_FORCE: frozenset("0123456"),
    Tag.EXEC_INST: frozenset("0123456789ABCDEFGILMNOPRSTUVW"),
    Tag.SECURITY_TYPE: SECURITY_TYPES_42
    | words("? BA CB CD CMO CORP CP CPP CS FOR FUT IET MF MIO MPO MPP MPT NONE OPT PS TD USTB WAR"),
    Tag.SECURITY_ID_SOURCE: frozenset("123456789"),
    Tag.SETTL_TYPE: _VALUES_44[Tag.SETTL_TYPE],
    Tag.POSITION_EFFECT: frozenset("CO"),
    Tag.PUT_OR_CALL: _VALUES_44[Tag.PUT_OR_CALL],
    Tag.COMM_TYPE: frozenset("123"),
    Tag.ORD_REJ_REASON: tags_in(range(9)),
    Tag.CXL_REJ_REASON: tags_in(range(4)),
    Tag.EXEC_RESTATEMENT_REASON: tags_in(range(6)),
    Tag.BUSINESS_REJECT_REASON: tags_in(range(6)),
    Tag.SESSION_REJECT_REASON: tags_in(range(12)),
}
_VALUES_50: Values = {
    Tag.SYMBOL_SFX: words("CD WI"),
    Tag.SECURITY_TYPE: DICTIONARIES[Version.FIX_50.value].choices[Tag.SECURITY_TYPE],
}
# What stands for a value that a version lacks. A field with no such value is left out.
_OTHERWISE = {
    Tag.SIDE: _UNDISCLOSED,
    Tag.ORD_REJ_REASON: "0",  # this reason and the next two are "broker option"
    Tag.CXL_REJ_REASON: "2",
    Tag.EXEC_RESTATEMENT_REASON: "4",
    Tag.BUSINESS_REJECT_REASON: "0",
}
_MULTIPLE_VALUES = (Tag.EXEC_INST, Tag.ORDER_RESTRICTIONS)

# FIX 4.2 has these too, but not in an ExecutionReport or an OrderCancelReject.
_REPORT_TAGS_42 = TAGS_42 - {
    Tag.NET_MONEY, Tag.NO_MISC_FEES, Tag.MISC_FEE_AMT, Tag.MISC_FEE_CURR, Tag.MISC_FEE_TYPE,
}  # fmt: skip
_REJECT_TAGS_42 = TAGS_42 - {Tag.TRADE_DATE}
_SPREAD_SIDES = {"B": "1", "C": "2"}
_PARTY_TAGS_42 = {role: tag for tag, role in PARTY_ROLES_42.items()}
_FIELD = re.compile(f"([^=]*)=([^{SOH}]*){SOH}")
_PARTY = re.compile(
    f"{then(Tag.PARTY_ID)}([^{SOH}]*)(?:{then(Tag.PARTY_ID_SOURCE)}[^{SOH}]*)?"
    f"{then(Tag.PARTY_ROLE)}([^{SOH}]*)"
)


def translator(version: Version, mixes_versions: bool) -> Translate | None:
    """Return what translates a session's messages, or None if they need nothing."""
    if version is Version.FIX_44:
        return _to_44 if mixes_versions else None
    return _to_42 if version is Version.FIX_42 else _to_50


def _pattern_of(tags: Iterable[str]) -> re.Pattern[str]:
    """Return a pattern for the tag and the value of some fields, each after a separator."""
    return re.compile(f"{SOH}({'|'.join(tags)})=([^{SOH}]*)")


class _ValueFilter:
    """A rewriter of messages, which leaves them only the values that one version has."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self._pattern = _pattern_of(values)

    def apply(self, text: str) -> str:
        """Return the text of a message, less or with stand-ins for the values that it lacks."""
        return self._pattern.sub(self._rewrite, SOH + text)[1:]

    def apply_to(self, fields: Fields) -> None:
        """Do the same in place, to a message that has no groups."""
        for tag in fields.keys() & self._values:
            if fields[tag] not in self._values[tag]:
                fields[tag] = self._nearest(tag, fields[tag])
                if not fields[tag]:
                    del fields[tag]

    def _rewrite(self, found: re.Match[str]) -> str:
        tag, value = found.groups()
        if value in self._values[tag]:
            return found[0]
        value = self._nearest(tag, value)
        return value and then(tag) + value

    def _nearest(self, tag: str, value: str) -> str:
        parts = value.split(" ") if tag in _MULTIPLE_VALUES else []
        return " ".join(each for each in parts if each in self._values[tag]) or _OTHERWISE.get(
            tag, ""
        )


_FILTER_42, _FILTER_44, _FILTER_50 = map(_ValueFilter, (_VALUES_42, _VALUES_44, _VALUES_50))


_READ_FOR_50 = _pattern_of(
    [
        Tag.ORDER_ID, Tag.MASS_CANCEL_RESPONSE, Tag.MASS_CANCEL_REJECT_REASON,
        Tag.SECONDARY_EXEC_ID, Tag.LAST_LIQUIDITY_IND, Tag.MAX_FLOOR, Tag.EXEC_INST, *_VALUES_50,
    ]
)  # fmt: skip


def _to_44(message_type: str, text: str) -> Unnumbered:
    return message_type, _FILTER_44.apply(text) if message_type in _ANSWERS else text


def _to_50(message_type: str, text: str) -> Unnumbered:
    """FIX 5.0 has every field of these messages, so its own are only added."""
    if message_type not in _ANSWERS:
        return message_type, text
    fields, added = dict(_READ_FOR_50.findall(SOH + text)), Fields()
    if message_type == MsgType.MASS_CANCEL_REPORT:
        added[Tag.MASS_ACTION_REPORT_ID] = fields[Tag.ORDER_ID]
        is_rejected = fields[Tag.MASS_CANCEL_RESPONSE] == _NOT_CANCELLED
        if is_rejected and Tag.MASS_CANCEL_REJECT_REASON not in fields:
            added[Tag.MASS_CANCEL_REJECT_REASON] = "99"
    if Tag.SECONDARY_EXEC_ID in fields:
        added[Tag.TRD_MATCH_ID] = fields[Tag.SECONDARY_EXEC_ID]
    if aggressor := _AGGRESSORS.get(fields.get(Tag.LAST_LIQUIDITY_IND, "")):
        added[Tag.AGGRESSOR_INDICATOR] = aggressor
    if Tag.MAX_FLOOR in fields:
        added[Tag.DISPLAY_QTY] = fields[Tag.MAX_FLOOR]
    if TRAILING_STOP_PEG in fields.get(Tag.EXEC_INST, ""):
        added[Tag.PEG_PRICE_TYPE] = "8"
    if not fields.keys().isdisjoint(_VALUES_50):
        text = _FILTER_50.apply(text)
    return message_type, text + "".join([field(tag, value) for tag, value in added.items()])


def _to_42(message_type: str, text: str) -> Unnumbered:
    if message_type == MsgType.EXECUTION_REPORT:
        fields, allowed = _execution_report_42(text), _REPORT_TAGS_42
    elif message_type in (MsgType.CANCEL_REJECT, MsgType.REJECT, MsgType.BUSINESS_REJECT):
        fields, allowed = _fields_of(text), _REJECT_TAGS_42
    elif message_type == MsgType.MASS_CANCEL_REPORT:
        return _mass_cancel_report_42(_fields_of(text))
    else:
        return message_type, text
    _FILTER_42.apply_to(fields)
    return message_type, _text_of(fields, allowed)


def _execution_report_42(text: str) -> Fields:
    """FIX 4.2 tells a bust and a status by ExecTransType, and a fill by the order's status."""
    fields = _fields_of(text)
    exec_type, status = fields[Tag.EXEC_TYPE], fields[Tag.ORD_STATUS]
    fields[Tag.EXEC_TRANS_TYPE] = _EXEC_TRANS_TYPES.get(exec_type, "0")
    if exec_type in (_TRADE, _TRADE_CANCEL):
        fields[Tag.EXEC_TYPE] = _FILLED if status == _FILLED else _PARTLY_FILLED
    elif exec_type == _STATUS:
        fields[Tag.EXEC_TYPE] = status
    else:
        fields[Tag.LAST_QTY] = fields[Tag.LAST_PX] = "0"
    if (exec_type, status) == (_REPLACED, _NEW):
        fields[Tag.ORD_STATUS] = _REPLACED
    if fields.get(Tag.SIDE) in _SPREAD_SIDES:
        fields[Tag.SIDE] = _SPREAD_SIDES[fields[Tag.SIDE]]
    if fields.get(Tag.TIME_IN_FORCE) == AT_THE_CLOSE and fields.get(Tag.ORD_TYPE) in ON_CLOSE_42:
        fields[Tag.ORD_TYPE], fields[Tag.TIME_IN_FORCE] = ON_CLOSE_42[fields[Tag.ORD_TYPE]], DAY
    if fields.get(Tag.ORDER_CAPACITY) in CAPACITIES_42:
        fields[Tag.RULE80_A] = fields[Tag.ORDER_CAPACITY]
    if Tag.MATURITY_DATE in fields and Tag.MATURITY_MONTH_YEAR in fields:
        fields[Tag.MATURITY_DAY] = fields[Tag.MATURITY_DATE][-2:].removeprefix("0")
    if Tag.NO_PARTY_IDS in fields:
        for party, role in _PARTY.findall(text):
            if role in _PARTY_TAGS_42:
                fields.setdefault(_PARTY_TAGS_42[role], party)
    return fields


def _mass_cancel_report_42(fields: Fields) -> Unnumbered:
    """FIX 4.2 has no such report. A failure is an OrderCancelReject, and a success is News."""
    answer = {tag: value for tag, value in fields.items() if tag in HEADER}
    cl_ord_id = fields[Tag.CL_ORD_ID]
    if fields[Tag.MASS_CANCEL_RESPONSE] != _NOT_CANCELLED:
        answer |= {
            Tag.HEADLINE: f"mass_cancelled {cl_ord_id}",
            Tag.NO_LINES_OF_TEXT: "1",
            Tag.TEXT: f"orders: {fields.get(Tag.TOTAL_AFFECTED_ORDERS, 'unknown')}",
        }
        return MsgType.NEWS, _text_of(answer, TAGS_42)
    answer |= {
        Tag.ORDER_ID: fields[Tag.ORDER_ID],
        Tag.CL_ORD_ID: cl_ord_id,
        Tag.ORIG_CL_ORD_ID: cl_ord_id,
        Tag.ORD_STATUS: _REJECTED,
        Tag.CXL_REJ_RESPONSE_TO: "1",
        Tag.CXL_REJ_REASON: _OTHERWISE[Tag.CXL_REJ_REASON],
    }
    answer |= {tag: fields[tag] for tag in (Tag.TRANSACT_TIME, Tag.TEXT) if tag in fields}
    return MsgType.CANCEL_REJECT, _text_of(answer, TAGS_42)


def _fields_of(text: str) -> Fields:
    """Of a tag that a group repeats, only the last value is kept."""
    return dict(_FIELD.findall(text))


def _text_of(fields: Fields, allowed: Container[str]) -> str:
    return "".join([f"{tag}={value}{SOH}" for tag, value in fields.items() if tag in allowed])
