"""Market data requests: what each asks for, and the message that rejects it."""

from typing import NamedTuple

from twinbook.gateway.feed.books import BUY, SELL
from twinbook.gateway.fix.session.codec import Message, field
from twinbook.gateway.fix.session.dictionary import MsgType, Version
from twinbook.gateway.fix.session.rejects import (
    BusinessRejectReason,
    RequestRejected,
    route_back,
)
from twinbook.gateway.fix.session.state import Unnumbered
from twinbook.gateway.fix.session.tags import Tag

MAX_DEPTH = 1000
WHOLE_BOOK = 0
SNAPSHOT, SUBSCRIBE, UNSUBSCRIBE = "012"  # SubscriptionRequestType
BID, OFFER, TRADE = "012"  # MDEntryType
ENTRY_TYPES = {BUY: BID, SELL: OFFER}
NO_SYMBOL = "[N/A]"

ID_TAGS = {
    MsgType.MARKET_DATA_REQUEST: Tag.MD_REQ_ID,
    MsgType.SECURITY_STATUS_REQUEST: Tag.SECURITY_STATUS_REQ_ID,
    MsgType.SECURITY_LIST_REQUEST: Tag.SECURITY_REQ_ID,
    MsgType.SECURITY_DEFINITION_REQUEST: Tag.SECURITY_REQ_ID,
}

_FULL_REFRESH, _INCREMENTS = "01"  # MDUpdateType
_MD_REQ_REJ_REASONS = {
    "unknown_symbol": 0,
    "delisted": 0,
    "duplicate": 1,
    "too_many": 2,
    "too_slow": 2,
    "unsupported_depth": 5,
    "unsupported_update_type": 6,
    "unsupported_aggregation": 7,
    "unsupported_entry_type": 8,
}
_BUSINESS_REJECT_REASONS = {
    "unknown_request": BusinessRejectReason.UNKNOWN_ID,
    "unavailable": BusinessRejectReason.APPLICATION_NOT_AVAILABLE,
    "history_changed": BusinessRejectReason.APPLICATION_NOT_AVAILABLE,
}
_UNKNOWN_OR_INVALID = 20  # SecurityTradingStatus


class BookTerms(NamedTuple):
    """The part of each book that a MarketDataRequest asks for, and the form of its updates."""

    sides: tuple[int, ...] = ()
    depth: int = WHOLE_BOOK
    has_trades: bool = False
    is_incremental: bool = True


class Request(NamedTuple):
    """The fields of a request that its answers need. It may outlast its message by days."""

    type: str
    id: str
    seq: int
    version: Version
    route: str  # the header fields that lead back through a hub
    action: str  # SubscriptionRequestType
    symbols: tuple[str, ...]

    @classmethod
    def of(cls, message: Message, version: Version) -> "Request":
        """Read a request of any of the four types."""
        fields = message.fields
        return cls(
            message.type,
            fields[ID_TAGS[message.type]],
            int(fields[Tag.MSG_SEQ_NUM]),
            version,
            route_back(fields),
            fields.get(Tag.SUBSCRIPTION_REQUEST_TYPE, SNAPSHOT),
            tuple(each for each in _values(message, Tag.SYMBOL) if each != NO_SYMBOL),
        )

    @property
    def head(self) -> str:
        """The fields that each answer begins with."""
        return self.route + field(ID_TAGS[self.type], self.id)

    def reject(self, error: RequestRejected) -> Unnumbered:
        """Return the message that refuses the request, or ends its subscription."""
        text = field(Tag.TEXT, error)
        if self.type == MsgType.MARKET_DATA_REQUEST:
            code = _MD_REQ_REJ_REASONS.get(error.reason)
            reason = "" if code is None else field(Tag.MD_REQ_REJ_REASON, code)
            return MsgType.MARKET_DATA_REJECT, self.head + reason + text
        if self.type == MsgType.SECURITY_STATUS_REQUEST and error.reason == "unknown_symbol":
            symbol = field(Tag.SYMBOL, self.symbols[0] if self.symbols else NO_SYMBOL)
            status = field(Tag.SECURITY_TRADING_STATUS, _UNKNOWN_OR_INVALID)
            text = "" if self.version is Version.FIX_42 else text
            return MsgType.SECURITY_STATUS, self.head + symbol + status + text
        code = _BUSINESS_REJECT_REASONS.get(error.reason, BusinessRejectReason.OTHER).value
        return MsgType.BUSINESS_REJECT, (
            f"{self.route}{field(Tag.REF_SEQ_NUM, self.seq)}{text}"
            f"{field(Tag.REF_MSG_TYPE, self.type)}{field(Tag.BUSINESS_REJECT_REF_ID, self.id)}"
            f"{field(Tag.BUSINESS_REJECT_REASON, code)}"
        )


def book_terms(message: Message) -> BookTerms:
    """Read the terms of a MarketDataRequest, or raise RequestRejected."""
    fields, entry_types = message.fields, set(_values(message, Tag.MD_ENTRY_TYPE))
    depth = int(fields.get(Tag.MARKET_DEPTH, -1))
    update_type = fields.get(Tag.MD_UPDATE_TYPE, _INCREMENTS)
    if not 0 <= depth <= MAX_DEPTH:
        raise RequestRejected("unsupported_depth", f"MarketDepth must be 0 to {MAX_DEPTH}")
    if update_type not in (_FULL_REFRESH, _INCREMENTS):
        raise RequestRejected("unsupported_update_type", "MDUpdateType must be 0 or 1")
    if fields.get(Tag.AGGREGATED_BOOK) == "N":
        raise RequestRejected("unsupported_aggregation", "books come by price level")
    if not entry_types or entry_types - {BID, OFFER, TRADE}:
        raise RequestRejected("unsupported_entry_type", "MDEntryType must be 0, 1 or 2")
    sides = tuple(side for side, each in ENTRY_TYPES.items() if each in entry_types)
    is_incremental = (
        update_type == _INCREMENTS and fields[Tag.SUBSCRIPTION_REQUEST_TYPE] == SUBSCRIBE
    )
    if depth == WHOLE_BOOK and not is_incremental:
        depth = MAX_DEPTH
    return BookTerms(sides, depth, TRADE in entry_types, is_incremental)


def _values(message: Message, tag: str) -> list[str]:
    """Return the different values of a tag that repeats in a group, in their order."""
    pairs = zip(message.tags, message.values, strict=True)
    return list(dict.fromkeys(value for each, value in pairs if each == tag))
