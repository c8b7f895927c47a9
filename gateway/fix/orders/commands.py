"""The conversion of an order's FIX fields into the venue's packed commands.

Whatever the venue can judge, such as a price off the tick, is left for it to reject.
"""

import struct

from twinbook.engine.model import times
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
    TimeInForce,
)
from twinbook.gateway.fix.orders.instruments import DecimalCodec, FixInstrument
from twinbook.gateway.fix.orders.order_cache import Order
from twinbook.gateway.fix.orders.reports import NO_SYMBOL
from twinbook.gateway.fix.session.codec import SOH, field, from_wire, nanoseconds_of, prefix, then
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.tags import Tag

Fields = dict[str, str]

DAY, GOOD_TILL_CANCEL = "0", "1"
ALL_OR_NONE, POST_ONLY = "G", "6"
WHOLE_SPREAD = field(Tag.MULTI_LEG_REPORTING_TYPE, 3)
ONE_LEG = field(Tag.MULTI_LEG_REPORTING_TYPE, 2)
TRIGGERED = field(Tag.WORKING_INDICATOR, "Y")
_ORD_TYPE, _THEN_NO_LEGS = prefix(Tag.ORD_TYPE), then(Tag.NO_LEGS)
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
    "3": TimeInForce.IOC,
    "4": TimeInForce.FOK,
    "6": TimeInForce.GTD,
}
_TIF_TERMS: dict[int, str] = {
    tif: field(Tag.TIME_IN_FORCE, code) for code, tif in _TIMES_IN_FORCE.items()
}
_TIF_TERMS[TimeInForce.AON] = _TIF_TERMS[TimeInForce.GTC] + field(Tag.EXEC_INST, ALL_OR_NONE)
_WHEN_ALL_OR_NONE = {
    TimeInForce.GTC: TimeInForce.AON,
    TimeInForce.IOC: TimeInForce.FOK,
    TimeInForce.FOK: TimeInForce.FOK,
}

# To ignore one of these would be to trade in a way that the client has ruled out.
_UNSUPPORTED = {
    Tag.MIN_QTY: "MinQty",
    Tag.CASH_ORDER_QTY: "CashOrderQty",
    Tag.EFFECTIVE_TIME: "EffectiveTime",
    Tag.MAX_SHOW: "MaxShow",
    Tag.PEG_OFFSET_VALUE: "PegOffsetValue",
    Tag.DISCRETION_INST: "DiscretionInst",
    Tag.DISCRETION_OFFSET_VALUE: "DiscretionOffsetValue",
    Tag.ORDER_PERCENT: "OrderPercent",
    Tag.LEG_PRICE: "LegPrice",
    Tag.LEG_QTY: "LegQty",
    Tag.TARGET_STRATEGY: "TargetStrategy",
}
_UNSUPPORTED_TAGS = frozenset(_UNSUPPORTED)
_FIXED = (Tag.SYMBOL, Tag.SIDE, Tag.ORD_TYPE, Tag.TIME_IN_FORCE, Tag.EXEC_INST)
_CHANGEABLE = (
    Tag.ORDER_QTY,
    Tag.PRICE,
    Tag.STOP_PX,
    Tag.MAX_FLOOR,
    Tag.EXPIRE_TIME,
    Tag.EXPIRE_DATE,
)
_REPEATED = _FIXED + _CHANGEABLE
_KEPT = (*_REPEATED, Tag.WORKING_INDICATOR, Tag.MULTI_LEG_REPORTING_TYPE, Tag.NO_LEGS)
# No other field makes any difference to a new order.
READ = _UNSUPPORTED_TAGS | {
    *_REPEATED,
    Tag.SELF_MATCH_PREVENTION,
    Tag.MULTI_LEG_RPT_TYPE_REQ,
    Tag.NO_LEGS,
}

# `Command`, from its action to its stp, less the sender and request that the node fills in.
_COMMAND = struct.Struct("<bbb13xiiQqqqqqbbb5x")
_ID_TEXT = struct.Struct("<bxxb12x64s")
_TEXT, _ID = Action.TEXT.value, Column.ID.value
_NO_TERMS = (ABSENT, ABSENT, ABSENT, 0, 0, 0, 0, 0)


def format_fields(fields: Fields, tags: tuple[str, ...]) -> str:
    """Return some fields, where present, as they go in a message."""
    text = ""
    for tag in tags:
        if tag in fields:
            text = f"{text}{tag}={fields[tag]}\x01"
    return text


def fields_of(terms: str) -> Fields:
    """Undo `format_fields`. The legs, which come last, stay one field."""
    before_legs, has_legs, legs = terms.partition(_THEN_NO_LEGS)
    fields = dict(each.split("=", 1) for each in before_legs.split(SOH) if each)
    return fields | {Tag.NO_LEGS: legs.removesuffix(SOH)} if has_legs else fields


def of_order(fields: Fields, instrument: FixInstrument) -> str:
    """Return the terms that the reports of a new order repeat."""
    terms = format_fields(fields, _REPEATED)
    return (
        terms + WHOLE_SPREAD + format_fields(fields, (Tag.NO_LEGS,))
        if instrument.is_spread
        else terms
    )


def of_kind(has_limit: bool, has_stop: bool, tif: int) -> str:
    """Return the OrdType and TimeInForce of an order that came through another channel."""
    return f"{_ORD_TYPE}{1 + has_limit + 2 * has_stop}\x01{_TIF_TERMS[tif]}"


def restate(terms: str, changes: str) -> str:
    """Return an order's terms with some changed."""
    fields, changed = fields_of(terms), fields_of(changes)
    if Tag.EXPIRE_TIME in changed or Tag.EXPIRE_DATE in changed:
        fields.pop(Tag.EXPIRE_TIME, None)
        fields.pop(Tag.EXPIRE_DATE, None)
    return format_fields(fields | changed, _KEPT)


def new_order(fields: Fields, account: int, instrument: FixInstrument) -> bytes:
    """Return the command of a new order, and add to `fields` any TimeInForce implied."""
    side, order_type = _side(fields, instrument), _TYPES.get(fields[Tag.ORD_TYPE])
    if order_type is None:
        raise RequestRejected("unsupported", "OrdType must be 1, 2, 3 or 4")
    if fields.get(Tag.MULTI_LEG_RPT_TYPE_REQ, _SPREAD_AND_LEGS) != _SPREAD_AND_LEGS:
        raise RequestRejected("unsupported", "MultiLegRptTypeReq must be 1")
    if Tag.EXEC_INST in fields:
        tif, flags = _read_instructions(fields)
    else:
        tif, flags = _time_in_force(fields, DAY), 0
    amounts, options = _read_amounts(fields, instrument), (order_type, tif, _stp(fields))
    head = (Action.NEW, side, flags, account)
    return _command(head, instrument, fields[Tag.CL_ORD_ID], amounts + options)


def cancel(fields: Fields, order: Order, instrument: FixInstrument) -> bytes:
    """Return the command of an OrderCancelRequest."""
    _require_same(fields, fields_of(order.terms), (Tag.SYMBOL, Tag.SIDE))
    return _command((Action.CANCEL, Side.NONE, 0, order.account), instrument, order.id, _NO_TERMS)


def replace(fields: Fields, order: Order, instrument: FixInstrument) -> tuple[bytes, str]:
    """Return the command of a cancel/replace request, and the terms that it changes."""
    terms = fields_of(order.terms)
    _require_same(fields, terms, _FIXED)
    price, qty, stop_price, display, expires = _read_amounts(fields, instrument)
    if Tag.STOP_PX in fields and Tag.STOP_PX not in terms:
        raise RequestRejected("conflicting_terms", "only a stop has a StopPx")
    # A stop that has been triggered has lost its stop price, which FIX still has a client repeat.
    if Tag.WORKING_INDICATOR in terms and stop_price == _count(instrument.tick, terms, Tag.STOP_PX):
        stop_price = ABSENT
    head = (Action.MODIFY, Side.NONE, CommandFlag.TOTAL_QTY, order.account)
    rest = (price, qty, stop_price, display, expires, 0, 0, _stp(fields))
    return _command(head, instrument, order.id, rest), format_fields(fields, _CHANGEABLE)


def mass_cancel(fields: Fields, account: int, instrument: FixInstrument | None) -> bytes:
    """Return the command of an OrderMassCancelRequest, for one instrument or for all."""
    side = _side(fields, instrument) if Tag.SIDE in fields else Side.NONE
    if instrument:
        return _command((Action.MASS_CANCEL, side, 0, account), instrument, "0", _NO_TERMS)
    head = (Action.MASS_CANCEL, side, CommandFlag.DEFAULT_SYMBOL, account)
    return _COMMAND.pack(*head, 0, 0, *_NO_TERMS)


def _command(
    head: tuple[int, ...], instrument: FixInstrument, cl_ord_id: str, rest: tuple[int, ...]
) -> bytes:
    text, number = identify(cl_ord_id)
    instrument_id = BY_LEGS if instrument.leg_records else instrument.number
    return instrument.leg_records + text + _COMMAND.pack(*head, instrument_id, number, *rest)


def identify(cl_ord_id: str) -> tuple[bytes, int]:
    """Return the text record and the number, one of which carries a ClOrdID to the venue."""
    if cl_ord_id.isdecimal() and isinstance(number := canonical_id(from_wire(cl_ord_id)), int):
        return b"", number
    return _ID_TEXT.pack(_TEXT, _ID, cl_ord_id.encode("latin-1")), 0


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


def _stp(fields: Fields) -> int:
    return int(fields.get(Tag.SELF_MATCH_PREVENTION, 0))


def _time_in_force(fields: Fields, default: str) -> TimeInForce:
    tif = _TIMES_IN_FORCE.get(fields.setdefault(Tag.TIME_IN_FORCE, default))
    if tif is None:
        raise RequestRejected("unsupported", "TimeInForce must be 0, 1, 3, 4 or 6")
    return tif


def _read_instructions(fields: Fields) -> tuple[TimeInForce, int]:
    """Return the time in force and the flags of an order that has an ExecInst."""
    instructions = set(fields[Tag.EXEC_INST].split(" "))
    if not instructions <= {ALL_OR_NONE, POST_ONLY}:
        raise RequestRejected("unsupported", "ExecInst must be 6 or G")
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
    if Tag.ORDER_QTY not in fields:
        raise RequestRejected("qty_not_positive", "OrderQty is missing")
    tick, lot = instrument.tick, instrument.lot
    # A display quantity of zero would mean "not given", and show the whole order.
    display = (lot.count(fields[Tag.MAX_FLOOR]) or -1) if Tag.MAX_FLOOR in fields else 0
    price, stop_price = _count(tick, fields, Tag.PRICE), _count(tick, fields, Tag.STOP_PX)
    return price, lot.count(fields[Tag.ORDER_QTY]), stop_price, display, expiry_of(fields)


def _count(codec: DecimalCodec, fields: Fields, tag: str) -> int:
    return codec.count(fields[tag]) if tag in fields else ABSENT


def expiry_of(fields: Fields) -> int:
    """Return when an order expires, as a command carries it."""
    if Tag.EXPIRE_TIME in fields:
        expires = nanoseconds_of(fields[Tag.EXPIRE_TIME])
    elif Tag.EXPIRE_DATE in fields:
        expires = nanoseconds_of(f"{fields[Tag.EXPIRE_DATE]}-00:00:00") + times.DAY
    else:
        return 0
    return min(expires, LATEST_TIME) if expires > 0 else -1
