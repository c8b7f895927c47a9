"""The conversion of an order's FIX fields into the venue's packed commands.

Whatever the venue can judge, such as a price off the tick, is left for it to reject.
"""

import struct
from datetime import tzinfo

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.commands import canonical_id
from twinbook.engine.records import (
    ABSENT,
    BY_LEGS,
    LATEST_TIME,
    Action,
    Column,
    CommandFlag,
    OrderType,
    Side,
    Stp,
    TimeInForce,
)
from twinbook.gateway.fix.orders import order_terms, shared_field
from twinbook.gateway.fix.orders.instruments import DecimalCodec, FixInstrument
from twinbook.gateway.fix.orders.local_time import end_of_date
from twinbook.gateway.fix.orders.model import Order
from twinbook.gateway.fix.orders.order_terms import Fields, fields_of, format_fields
from twinbook.gateway.fix.orders.reports import NO_SYMBOL
from twinbook.gateway.fix.orders.shared_field import PEGGED, TRAILING_STOP_PEG
from twinbook.gateway.fix.orders.trader import order_id
from twinbook.gateway.fix.session.codec import field, from_wire, nanoseconds_of
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session.versions import RESTRICTIONS_50

DAY, GOOD_TILL_CANCEL = "0", "1"
ALL_OR_NONE, POST_ONLY = "G", "6"
_SPREAD_AND_LEGS = "1"  # MultiLegRptTypeReq

# 5 and 6 are short sales. B is a spread as its legs define it, and C is the opposite.
SIDES = dict.fromkeys("1B", Side.BUY) | dict.fromkeys("256C", Side.SELL)
_TYPES = {
    "1": OrderType.MARKET,
    "2": OrderType.LIMIT,
    "3": OrderType.STOP,
    "4": OrderType.STOP_LIMIT,
}
_TIMES_IN_FORCE = {
    DAY: TimeInForce.DAY,
    GOOD_TILL_CANCEL: TimeInForce.GTC,
    "2": TimeInForce.AT_OPEN,
    "3": TimeInForce.IOC,
    "4": TimeInForce.FOK,
    "6": TimeInForce.GTD,
    "7": TimeInForce.AT_CLOSE,
}
_AT_AUCTION = {
    TimeInForce.AT_OPEN: "an order at the open",
    TimeInForce.AT_CLOSE: "an order at the close",
}
_TIF_CODES: dict[int, str] = {tif: code for code, tif in _TIMES_IN_FORCE.items()}
_TIF_CODES[TimeInForce.AON] = GOOD_TILL_CANCEL
_WHEN_ALL_OR_NONE = {
    TimeInForce.GTC: TimeInForce.AON,
    TimeInForce.IOC: TimeInForce.FOK,
    TimeInForce.FOK: TimeInForce.FOK,
}

# To ignore one of these would be to trade in a way that the client has ruled out.
_UNSUPPORTED = {
    Tag.EFFECTIVE_TIME: "EffectiveTime",
    Tag.MAX_SHOW: "MaxShow",
    Tag.DISCRETION_INST: "DiscretionInst",
    Tag.DISCRETION_OFFSET_VALUE: "DiscretionOffsetValue",
    Tag.ORDER_PERCENT: "OrderPercent",
    Tag.LEG_PRICE: "LegPrice",
    Tag.LEG_QTY: "LegQty",
    Tag.TARGET_STRATEGY: "TargetStrategy",
    **RESTRICTIONS_50,
}
_UNSUPPORTED_TAGS = frozenset(_UNSUPPORTED)
# No other field makes any difference to a new order.
READ = _UNSUPPORTED_TAGS | {
    *order_terms.REPEATED,
    *shared_field.READ,
    Tag.SELF_MATCH_PREVENTION,
    Tag.MULTI_LEG_RPT_TYPE_REQ,
    Tag.NO_LEGS,
}

# `Command`, less the sender and request that the node fills in.
_COMMAND = struct.Struct("<bbb13xiiQqqqqqbbbxi")
_ID_TEXT = struct.Struct("<bxxb12x64s")
_TEXT, _ID = Action.TEXT.value, Column.ID.value
_TRAILING_STOP, _DECREMENT = OrderType.TRAILING_STOP, Stp.DECREMENT.value
_NO_TERMS = (ABSENT, ABSENT, ABSENT, 0, 0, 0, 0, 0, 0)


def of_kind(has_limit: bool, has_stop: bool, is_trailing: bool, tif: int) -> str:
    """Return the OrdType, TimeInForce and ExecInst of an order from another channel."""
    order_type = PEGGED if is_trailing else 1 + has_limit + 2 * has_stop
    fields = field(Tag.ORD_TYPE, order_type) + field(Tag.TIME_IN_FORCE, _TIF_CODES[tif])
    instructions = [ALL_OR_NONE] * (tif == TimeInForce.AON) + [TRAILING_STOP_PEG] * is_trailing
    return fields + field(Tag.EXEC_INST, " ".join(instructions)) if instructions else fields


def new_order(
    fields: Fields, account: int, instrument: FixInstrument, catalog: Catalog, id_prefix: str = ""
) -> bytes:
    """Return the command of a new order. Add to `fields` any TimeInForce or ExecInst implied."""
    side, order_type = _side(fields, instrument), _order_type(fields)
    if fields.get(Tag.MULTI_LEG_RPT_TYPE_REQ, _SPREAD_AND_LEGS) != _SPREAD_AND_LEGS:
        raise RequestRejected("unsupported", "MultiLegRptTypeReq must be 1")
    if Tag.EXEC_INST in fields:
        tif, flags = _read_instructions(fields)
    else:
        tif, flags = _time_in_force(fields, DAY), 0
    if tif in _AT_AUCTION:
        shared_field.require_upgrade(catalog, _AT_AUCTION[tif])
    price, qty, stop_price, display, expires = _read_amounts(fields, instrument)
    quote_high = 0
    if order_type is _TRAILING_STOP or not shared_field.TAGS.isdisjoint(fields):
        shared = shared_field.pack(fields, side, order_type, instrument, catalog)
        stop_price, quote_high, flags = shared.value, shared.quote_high, flags | shared.flags
    options = (order_type, tif, _stp(fields, catalog), quote_high)
    rest = (price, qty, stop_price, display, expires, *options)
    id = order_id(id_prefix, fields[Tag.CL_ORD_ID])
    return _command((Action.NEW, side, flags, account), instrument, id, rest)


def cancel(fields: Fields, order: Order, instrument: FixInstrument) -> bytes:
    """Return the command of an OrderCancelRequest."""
    _require_same(fields, fields_of(order.terms), (Tag.SYMBOL, Tag.SIDE))
    return cancel_of(order, instrument)


def cancel_of(order: Order, instrument: FixInstrument) -> bytes:
    """Return the command that cancels an order."""
    return _command((Action.CANCEL, Side.NONE, 0, order.account), instrument, order.id, _NO_TERMS)


def replace(
    fields: Fields, order: Order, instrument: FixInstrument, catalog: Catalog
) -> tuple[bytes, str]:
    """Return the command of a cancel/replace request, and the terms that it changes."""
    terms = fields_of(order.terms)
    if is_trailing := Tag.PEG_OFFSET_VALUE in terms:
        fields.setdefault(Tag.EXEC_INST, terms[Tag.EXEC_INST])
        shared_field.mark_trailing_stop(fields)
    _require_same(fields, terms, order_terms.FIXED)
    shared_field.require_unchanged(fields, terms)
    price, qty, stop_price, display, expires = _read_amounts(fields, instrument)
    if Tag.STOP_PX in fields and Tag.STOP_PX not in terms:
        raise RequestRejected("conflicting_terms", "only a stop has a StopPx")
    # A stop that has been triggered has lost its stop price, which FIX still has a client repeat.
    if Tag.WORKING_INDICATOR in terms and stop_price == _count(instrument.tick, terms, Tag.STOP_PX):
        stop_price = ABSENT
    order_type = 0
    if Tag.PEG_OFFSET_VALUE in fields:
        if not is_trailing:
            raise RequestRejected("conflicting_terms", "only a trailing stop has a PegOffsetValue")
        if Tag.STOP_PX in fields:
            raise RequestRejected("conflicting_terms", "a replace gives a trail or a StopPx")
        trail = shared_field.trail_of(fields, SIDES[terms[Tag.SIDE]])
        order_type, stop_price = _TRAILING_STOP, instrument.listing.tick.count(trail)
    if qty > 0:
        qty += order.busted_qty  # which has left CumQty, but which the venue counts as filled
    head = (Action.MODIFY, Side.NONE, CommandFlag.TOTAL_QTY, order.account)
    rest = (price, qty, stop_price, display, expires, order_type, 0, _stp(fields, catalog), 0)
    return _command(head, instrument, order.id, rest), format_fields(fields, order_terms.CHANGEABLE)


def mass_cancel(fields: Fields, account: int, instrument: FixInstrument | None) -> bytes:
    """Return the command of an OrderMassCancelRequest, for one instrument or for all."""
    side = _side(fields, instrument) if Tag.SIDE in fields else Side.NONE
    if instrument:
        return _command((Action.MASS_CANCEL, side, 0, account), instrument, "0", _NO_TERMS)
    head = (Action.MASS_CANCEL, side, CommandFlag.DEFAULT_SYMBOL, account)
    return _COMMAND.pack(*head, 0, 0, *_NO_TERMS)


def _command(
    head: tuple[int, ...], instrument: FixInstrument, id: str, rest: tuple[int, ...]
) -> bytes:
    text, number = identify(id)
    instrument_id = BY_LEGS if instrument.leg_records else instrument.number
    return instrument.leg_records + text + _COMMAND.pack(*head, instrument_id, number, *rest)


def identify(id: str) -> tuple[bytes, int]:
    """Return the text record and the number, one of which carries an order's id to the venue."""
    if id.isdecimal() and isinstance(number := canonical_id(from_wire(id)), int):
        return b"", number
    return _ID_TEXT.pack(_TEXT, _ID, id.encode("latin-1")), 0


def _require_same(fields: Fields, terms: Fields, tags: tuple[str, ...]) -> None:
    for tag in tags:
        given = fields.get(tag)
        if given is None or (tag, given) == (Tag.SYMBOL, NO_SYMBOL):
            continue
        if set(given.split(" ")) != set(terms.get(tag, "").split(" ")):
            reasons = {Tag.SYMBOL: "wrong_symbol", Tag.SIDE: "wrong_side"}
            raise RequestRejected(reasons.get(tag, "unsupported"), f"tag {tag} must be the order's")


def _side(fields: Fields, instrument: FixInstrument | None) -> Side:
    side = SIDES.get(fields[Tag.SIDE])
    if side is None or (fields[Tag.SIDE] in "BC" and not (instrument and instrument.is_spread)):
        raise RequestRejected("unsupported", "Side must be 1, 2, 5 or 6, or for a spread B or C")
    return side


def _order_type(fields: Fields) -> OrderType:
    if shared_field.is_trailing_stop(fields):
        shared_field.mark_trailing_stop(fields)
        return _TRAILING_STOP
    order_type = _TYPES.get(fields[Tag.ORD_TYPE])
    if order_type is None:
        raise RequestRejected("unsupported", "OrdType must be 1, 2, 3 or 4, or P with ExecInst a")
    return order_type


def _stp(fields: Fields, catalog: Catalog) -> int:
    stp = int(fields.get(Tag.SELF_MATCH_PREVENTION, 0))
    if stp == _DECREMENT:
        shared_field.require_upgrade(catalog, "self-trade prevention by decrement")
    return stp


def _time_in_force(fields: Fields, default: str) -> TimeInForce:
    tif = _TIMES_IN_FORCE.get(fields.setdefault(Tag.TIME_IN_FORCE, default))
    if tif is None:
        raise RequestRejected("unsupported", "TimeInForce must be 0, 1, 2, 3, 4, 6 or 7")
    return tif


def _read_instructions(fields: Fields) -> tuple[TimeInForce, int]:
    """Return the time in force and the flags of an order that has an ExecInst."""
    instructions = set(fields[Tag.EXEC_INST].split(" "))
    if not instructions <= {ALL_OR_NONE, POST_ONLY, TRAILING_STOP_PEG}:
        raise RequestRejected("unsupported", "ExecInst must be 6, G or a")
    flags = CommandFlag.POST_ONLY if POST_ONLY in instructions else 0
    if ALL_OR_NONE not in instructions:
        return _time_in_force(fields, DAY), flags
    tif = _WHEN_ALL_OR_NONE.get(_time_in_force(fields, GOOD_TILL_CANCEL))
    if tif is None:
        raise RequestRejected("unsupported", "all or none needs TimeInForce 1, 3 or 4")
    return tif, flags


def _read_amounts(fields: Fields, instrument: FixInstrument) -> tuple[int, int, int, int, int]:
    """Return the price, quantity, stop price, display quantity and expiry of a command."""
    if not _UNSUPPORTED_TAGS.isdisjoint(fields):
        tag = min(_UNSUPPORTED_TAGS.intersection(fields))
        raise RequestRejected("unsupported", f"the venue has no {_UNSUPPORTED[tag]} ({tag})")
    if Tag.ORDER_QTY not in fields and Tag.CASH_ORDER_QTY not in fields:
        raise RequestRejected("qty_not_positive", "OrderQty is missing")
    tick, lot = instrument.tick, instrument.lot
    # A display quantity of zero would mean "not given", and show the whole order.
    display = (lot.count(fields[Tag.MAX_FLOOR]) or -1) if Tag.MAX_FLOOR in fields else 0
    price, stop_price = _count(tick, fields, Tag.PRICE), _count(tick, fields, Tag.STOP_PX)
    expires = expiry_of(fields, instrument.zone)
    return price, _count(lot, fields, Tag.ORDER_QTY), stop_price, display, expires


def _count(codec: DecimalCodec, fields: Fields, tag: str) -> int:
    return codec.count(fields[tag]) if tag in fields else ABSENT


def expiry_of(fields: Fields, zone: tzinfo) -> int:
    """Return when an order expires, as a command carries it."""
    if Tag.EXPIRE_TIME in fields:
        expires = nanoseconds_of(fields[Tag.EXPIRE_TIME])
    elif Tag.EXPIRE_DATE in fields:
        expires = end_of_date(fields[Tag.EXPIRE_DATE], zone)
    else:
        return 0
    return min(expires, LATEST_TIME) if expires > 0 else -1
