"""Reads the terms of an order from FIX fields, and packs them as the venue's commands.

Whatever the venue can judge, such as a price off the tick, is left for it to reject.
"""

import struct

from twinbook.engine.commands import canonical_id
from twinbook.engine.records import (
    ABSENT,
    LATEST_TIME,
    Action,
    Column,
    CommandFlag,
    OrderType,
    Side,
    TimeInForce,
)
from twinbook.gateway.fix.blotter import Order
from twinbook.gateway.fix.dictionary import Tag
from twinbook.gateway.fix.market import Listing, Scale
from twinbook.gateway.fix.session import DAY_NS
from twinbook.gateway.fix.wire import SOH, from_wire, nanoseconds_of

Fields = dict[str, str]

DAY, GOOD_TILL_CANCEL = "0", "1"
ALL_OR_NONE, POST_ONLY = "G", "6"

SIDES = {"1": Side.BUY, "2": Side.SELL, "5": Side.SELL, "6": Side.SELL}  # with two short sales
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
_WHEN_ALL_OR_NONE = {
    TimeInForce.GTC: TimeInForce.AON,
    TimeInForce.IOC: TimeInForce.FOK,
    TimeInForce.FOK: TimeInForce.FOK,
}

# To ignore one of these would be to trade in a way that the client has ruled out.
_UNSUPPORTED = {
    "110": "MinQty",
    "152": "CashOrderQty",
    "168": "EffectiveTime",
    "210": "MaxShow",
    "211": "PegOffsetValue",
    "388": "DiscretionInst",
    "389": "DiscretionOffsetValue",
    "516": "OrderPercent",
    "847": "TargetStrategy",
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

# `Command`, from its action to its stp, less the sender and request that the node fills in.
_COMMAND = struct.Struct("<bbb13xiiQqqqqqbbb5x")
_ID_TEXT = struct.Struct("<bxxb12x64s")
_NEW, _TEXT, _ID = Action.NEW.value, Action.TEXT.value, Column.ID.value
_NO_AMOUNTS = (ABSENT, ABSENT, ABSENT, 0, 0)


class Refusal(Exception):
    """A request goes no further than the gateway. The reason is a word, as the venue's are."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason = reason


def spell(fields: Fields, tags: tuple[str, ...] = _REPEATED) -> str:
    """Return some fields, where present, as they go in a message."""
    spelled = ""
    for tag in tags:
        if tag in fields:
            spelled = f"{spelled}{tag}={fields[tag]}\x01"
    return spelled


def fields_of(terms: str) -> Fields:
    """Undo `spell`."""
    return dict(field.split("=", 1) for field in terms.split(SOH)[:-1])


def restate(terms: str, changes: str) -> str:
    """Return an order's terms with some changed."""
    fields, changed = fields_of(terms), fields_of(changes)
    if Tag.EXPIRE_TIME in changed or Tag.EXPIRE_DATE in changed:
        fields.pop(Tag.EXPIRE_TIME, None)
        fields.pop(Tag.EXPIRE_DATE, None)
    return spell(fields | changed)


def new_order(fields: Fields, account: int, listing: Listing) -> bytes:
    """Return the command of a NewOrderSingle, and add to `fields` any TimeInForce implied."""
    side, order_type = SIDES.get(fields[Tag.SIDE]), _TYPES.get(fields[Tag.ORD_TYPE])
    if side is None:
        raise Refusal("unsupported", "Side must be 1, 2, 5 or 6")
    if order_type is None:
        raise Refusal("unsupported", "OrdType must be 1, 2, 3 or 4")
    if Tag.EXEC_INST in fields:
        tif, flags = _read_instructions(fields)
    else:
        tif, flags = _time_in_force(fields, DAY), 0
    amounts = _read_amounts(fields, listing)
    stp = int(fields[Tag.SELF_MATCH_PREVENTION]) if Tag.SELF_MATCH_PREVENTION in fields else 0
    text, number = _identify(fields[Tag.CL_ORD_ID])
    return text + _COMMAND.pack(
        _NEW, side, flags, account, listing.number, number, *amounts, order_type, tif, stp
    )


def cancel(fields: Fields, order: Order) -> bytes:
    """Return the command of an OrderCancelRequest."""
    _require_same(fields, order, (Tag.SYMBOL, Tag.SIDE))
    return _command_for(order, Action.CANCEL, 0, _NO_AMOUNTS)


def replace(fields: Fields, order: Order, listing: Listing) -> tuple[bytes, str]:
    """Return the command of an OrderCancelReplaceRequest, and the terms that it changes."""
    _require_same(fields, order, _FIXED)
    amounts = _read_amounts(fields, listing)
    terms = fields_of(order.terms)
    if Tag.STOP_PX in fields and Tag.STOP_PX not in terms:
        raise Refusal("conflicting_terms", "only a stop has a StopPx")
    return _command_for(order, Action.MODIFY, CommandFlag.TOTAL_QTY, amounts), spell(
        fields, _CHANGEABLE
    )


def mass_cancel(fields: Fields, account: int, listing: Listing | None) -> bytes:
    """Return the command of an OrderMassCancelRequest, for one instrument or for all."""
    side = SIDES.get(fields[Tag.SIDE]) if Tag.SIDE in fields else Side.NONE
    if side is None:
        raise Refusal("unsupported", "Side must be 1, 2, 5 or 6")
    flags, instrument = (0, listing.number) if listing else (CommandFlag.DEFAULT_SYMBOL, 0)
    head = (Action.MASS_CANCEL, side, flags, account, instrument, 0)
    return _COMMAND.pack(*head, *_NO_AMOUNTS, 0, 0, 0)


def _command_for(order: Order, action: Action, flags: int, amounts: tuple[int, ...]) -> bytes:
    text, number = _identify(order.id)
    head = (action, 0, flags, order.account, order.instrument, number)
    return text + _COMMAND.pack(*head, *amounts, 0, 0, 0)


def _identify(name: str) -> tuple[bytes, int]:
    """Return the text record and the number, one of which carries a ClOrdID to the venue."""
    if name.isdecimal() and isinstance(number := canonical_id(from_wire(name)), int):
        return b"", number
    return _ID_TEXT.pack(_TEXT, _ID, name.encode("latin-1")), 0


def _require_same(fields: Fields, order: Order, tags: tuple[str, ...]) -> None:
    terms = fields_of(order.terms)
    for tag in tags:
        if tag in fields and set(fields[tag].split(" ")) != set(terms.get(tag, "").split(" ")):
            reasons = {Tag.SYMBOL: "wrong_symbol", Tag.SIDE: "wrong_side"}
            raise Refusal(reasons.get(tag, "unsupported"), f"tag {tag} must be the order's")


def _time_in_force(fields: Fields, default: str) -> TimeInForce:
    tif = _TIMES_IN_FORCE.get(fields.setdefault(Tag.TIME_IN_FORCE, default))
    if tif is None:
        raise Refusal("unsupported", "TimeInForce must be 0, 1, 3, 4 or 6")
    return tif


def _read_instructions(fields: Fields) -> tuple[TimeInForce, int]:
    """Return the time in force and the flags of an order that has an ExecInst."""
    instructions = set(fields[Tag.EXEC_INST].split(" "))
    if not instructions <= {ALL_OR_NONE, POST_ONLY}:
        raise Refusal("unsupported", "ExecInst must be 6 or G")
    flags = CommandFlag.POST_ONLY if POST_ONLY in instructions else 0
    if ALL_OR_NONE not in instructions:
        return _time_in_force(fields, DAY), flags
    tif = _WHEN_ALL_OR_NONE.get(_time_in_force(fields, GOOD_TILL_CANCEL))
    if tif is None:
        raise Refusal("unsupported", "all or none needs TimeInForce 1, 3 or 4")
    return tif, flags


def _read_amounts(fields: Fields, listing: Listing) -> tuple[int, int, int, int, int]:
    """Return the price, quantity, stop price, display quantity and expiry of a command."""
    if not _UNSUPPORTED_TAGS.isdisjoint(fields):
        tag = min(_UNSUPPORTED_TAGS.intersection(fields))
        raise Refusal("unsupported", f"the venue has no {_UNSUPPORTED[tag]} ({tag})")
    if Tag.ORDER_QTY not in fields:
        raise Refusal("qty_not_positive", "OrderQty is missing")
    _, _, tick, lot = listing
    # A display quantity of zero would mean "not given", and show the whole order.
    display = (lot.count(fields[Tag.MAX_FLOOR]) or -1) if Tag.MAX_FLOOR in fields else 0
    price, stop_price = _count(tick, fields.get(Tag.PRICE)), _count(tick, fields.get(Tag.STOP_PX))
    return price, lot.count(fields[Tag.ORDER_QTY]), stop_price, display, _expiry(fields)


def _count(scale: Scale, value: str | None) -> int:
    return ABSENT if value is None else scale.count(value)


def _expiry(fields: Fields) -> int:
    if Tag.EXPIRE_TIME in fields:
        expires = nanoseconds_of(fields[Tag.EXPIRE_TIME])
    elif Tag.EXPIRE_DATE in fields:
        expires = nanoseconds_of(f"{fields[Tag.EXPIRE_DATE]}-00:00:00") + DAY_NS
    else:
        return 0
    return min(expires, LATEST_TIME) if expires > 0 else -1
