"""The answers that describe instruments: SecurityList and SecurityDefinition."""

import secrets
from collections.abc import Iterator, Sequence

from twinbook.engine.model.catalog import Instrument
from twinbook.gateway.fix.market.directory import Listing
from twinbook.gateway.fix.market.requests import Request
from twinbook.gateway.fix.session.codec import Message, field, to_wire
from twinbook.gateway.fix.session.dictionary import MsgType, Version
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Unnumbered
from twinbook.gateway.fix.session.tags import Tag

LIST_ENTRIES = 100  # in one SecurityList

_ALL, _BY_SYMBOL = "4", "0"  # SecurityListRequestType
_ALL_DEFINITIONS, _ONE_DEFINITION = {"3", "8"}, {"0", "1", "4"}  # SecurityRequestType
_RESULTS = {"unknown_symbol": 2, "unavailable": 4}  # SecurityRequestResult
_VALID, _INVALID = 0, 1
_ACCEPTED, _LISTED, _REJECTED, _NO_MATCH = 1, 4, 5, 6  # SecurityResponseType


def asks_for_all(request: Request, message: Message) -> bool:
    """Tell whether a request is for every instrument or for one, or raise RequestRejected."""
    if request.type == MsgType.SECURITY_LIST_REQUEST:
        kind = message.fields[Tag.SECURITY_LIST_REQUEST_TYPE]
        is_for_all, is_by_symbol = kind == _ALL, kind == _BY_SYMBOL
    else:
        kind = message.fields[Tag.SECURITY_REQUEST_TYPE]
        is_for_all = kind in _ALL_DEFINITIONS and not request.symbols
        is_by_symbol = kind in _ALL_DEFINITIONS | _ONE_DEFINITION
    if not (is_for_all or (is_by_symbol and request.symbols)):
        raise RequestRejected("unsupported", "ask for all securities, or for one by its Symbol")
    return is_for_all


def describe(request: Request, listings: Sequence[Listing]) -> Iterator[Unnumbered]:
    """Yield the messages that answer a request with some instruments."""
    if not listings:
        yield reject(request, RequestRejected("unknown_symbol", "no instrument is listed"))
    elif _takes_a_list(request):
        for start in range(0, len(listings), LIST_ENTRIES):
            yield _list_part(request, listings, start)
    else:
        is_listing = request.version is Version.FIX_42 and not request.symbols
        for each in listings:
            head = _definition_head(request, _LISTED if is_listing else _ACCEPTED, len(listings))
            yield MsgType.SECURITY_DEFINITION, head + _definition(each, request.version)


def reject(request: Request, error: RequestRejected) -> Unnumbered:
    """Return the answer that has no instruments, and says why."""
    if _takes_a_list(request):  # which has no Text
        result = field(Tag.SECURITY_REQUEST_RESULT, _RESULTS.get(error.reason, _INVALID))
        return MsgType.SECURITY_LIST, _head(request) + result
    head = _definition_head(
        request, _NO_MATCH if error.reason == "unknown_symbol" else _REJECTED, 0
    )
    return MsgType.SECURITY_DEFINITION, head + field(Tag.TEXT, error)


def _takes_a_list(request: Request) -> bool:
    return request.type == MsgType.SECURITY_LIST_REQUEST and request.version is not Version.FIX_42


def _head(request: Request) -> str:
    return request.head + field(Tag.SECURITY_RESPONSE_ID, secrets.token_hex(8))


def _list_part(request: Request, listings: Sequence[Listing], start: int) -> Unnumbered:
    part = listings[start : start + LIST_ENTRIES]
    fields = [
        _head(request),
        field(Tag.SECURITY_REQUEST_RESULT, _VALID),
        field(Tag.TOT_NO_RELATED_SYM, len(listings)),
        field(Tag.LAST_FRAGMENT, "N" if start + len(part) < len(listings) else "Y"),
        field(Tag.NO_RELATED_SYM, len(part)),
    ]
    for each in part:
        lot, rest = (
            field(Tag.ROUND_LOT, each.instrument.lot),
            _currency(each) + _legs(each.instrument),
        )
        terms = lot + rest if request.version is Version.FIX_50 else rest + lot
        fields += _identity(each.instrument, request.version), terms, _text(each)
    return MsgType.SECURITY_LIST, "".join(fields)


def _definition_head(request: Request, response_type: int, total: int) -> str:
    head = _head(request) + field(Tag.SECURITY_RESPONSE_TYPE, response_type)
    return head + field(Tag.TOT_NO_RELATED_SYM, total) * (request.version is Version.FIX_42)


def _definition(listing: Listing, version: Version) -> str:
    instrument = listing.instrument
    fields = _identity(instrument, version) + _currency(listing) + _text(listing)
    if version is Version.FIX_42:
        return fields + _underlyings(instrument)
    lot = field(Tag.ROUND_LOT, instrument.lot) if version is Version.FIX_44 else ""
    return fields + _legs(instrument) + lot


def _identity(instrument: Instrument, version: Version) -> str:
    fields = field(Tag.SYMBOL, to_wire(instrument.symbol))
    if instrument.legs and version is not Version.FIX_42:
        fields += field(Tag.SECURITY_TYPE, "MLEG")
    if version is Version.FIX_50:
        fields += field(Tag.MIN_PRICE_INCREMENT, instrument.tick)
    return fields


def _currency(listing: Listing) -> str:
    return field(Tag.CURRENCY, to_wire(listing.assets.quote)) if listing.assets else ""


def _text(listing: Listing) -> str:
    """Before FIX 5.0 there is no field for the tick."""
    instrument, assets = listing
    funding = to_wire(f" base={assets.base} quote={assets.quote}") if assets else ""
    return field(Tag.TEXT, f"tick={instrument.tick} lot={instrument.lot}{funding}")


def _legs(instrument: Instrument) -> str:
    return _leg_group(instrument, Tag.NO_LEGS, Tag.LEG_SYMBOL, Tag.LEG_RATIO_QTY, Tag.LEG_SIDE)


def _underlyings(instrument: Instrument) -> str:
    """FIX 4.2 gives a spread's legs as its related symbols."""
    return _leg_group(
        instrument, Tag.NO_RELATED_SYM, Tag.UNDERLYING_SYMBOL, Tag.RATIO_QTY, Tag.SIDE
    )


def _leg_group(instrument: Instrument, count: str, symbol: str, ratio: str, side: str) -> str:
    entries = [
        field(symbol, to_wire(leg.symbol))
        + field(ratio, abs(leg.ratio))
        + field(side, 1 if leg.ratio > 0 else 2)
        for leg in instrument.legs
    ]
    return field(count, len(entries)) + "".join(entries) if entries else ""
