"""A spread's legs in FIX: the NoLegs group, and the combination's symbol that says the same."""

from decimal import Decimal

from twinbook.engine.records import MAX_RATIO
from twinbook.gateway.fix.orders.order_terms import Fields
from twinbook.gateway.fix.orders.reports import NO_SYMBOL
from twinbook.gateway.fix.session.codec import SOH, Message, prefix, then
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.tags import Tag

_SIGNS = {"1": "", "2": "-"}  # by LegSide, which is the leg's for a buyer of the spread
_LEG_SYMBOL = prefix(Tag.LEG_SYMBOL)
_THEN_LEG_RATIO_QTY, _THEN_LEG_SIDE = then(Tag.LEG_RATIO_QTY), then(Tag.LEG_SIDE)


def fold(message: Message) -> None:
    """Make one field of a message's legs, as reports repeat them, or raise RequestRejected."""
    fields, legs = message.fields, list[Fields]()
    count = int(fields.pop(Tag.NO_LEGS))
    for tag, value in zip(message.tags, message.values, strict=True):
        if tag == Tag.LEG_SYMBOL:
            legs.append({tag: value})
        elif tag in (Tag.LEG_RATIO_QTY, Tag.LEG_SIDE):
            if not legs or tag in legs[-1]:
                raise RequestRejected("invalid_legs", f"tag {tag} follows no LegSymbol of its own")
            legs[-1][tag] = value
    if len(legs) != count or count == 1:
        raise RequestRejected(
            "invalid_legs", "NoLegs must count all the legs, and be 0 or at least 2"
        )
    if legs:
        fields[Tag.NO_LEGS] = SOH.join([str(count), *map(_format_leg, legs)])
        fields.setdefault(Tag.SYMBOL, symbol_of(fields))


def symbol_of(fields: Fields) -> str:
    """Return what an order trades: the combination of its folded legs, or else its Symbol."""
    if Tag.NO_LEGS not in fields:
        return fields.get(Tag.SYMBOL, NO_SYMBOL)
    values = [field.partition("=")[2] for field in fields[Tag.NO_LEGS].split(SOH)[1:]]
    legs = zip(values[::3], values[1::3], values[2::3], strict=True)
    return "|".join(f"{symbol}:{_SIGNS[side]}{ratio}" for symbol, ratio, side in legs)


def _format_leg(leg: Fields) -> str:
    symbol, ratio = leg[Tag.LEG_SYMBOL], Decimal(leg.get(Tag.LEG_RATIO_QTY, 1))
    if "|" in symbol:
        raise RequestRejected("invalid_legs", "a leg cannot be a combination")
    if leg.get(Tag.LEG_SIDE) not in _SIGNS:
        raise RequestRejected("invalid_legs", "each leg needs a LegSide of 1 or 2")
    if not 1 <= ratio <= MAX_RATIO or ratio % 1:
        raise RequestRejected(
            "invalid_legs", f"LegRatioQty must be a whole number from 1 to {MAX_RATIO}"
        )
    return (
        f"{_LEG_SYMBOL}{symbol}{_THEN_LEG_RATIO_QTY}{int(ratio)}{_THEN_LEG_SIDE}{leg[Tag.LEG_SIDE]}"
    )
