"""The three terms that travel in a command's `stop_price`: a trail, MinQty and CashOrderQty."""

from decimal import Decimal

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.shared_field import SharedField, pack_shared_field
from twinbook.engine.records import OrderType, Side
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.order_terms import Fields, fields_of
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.tags import Tag

STOP, PEGGED = "3", "P"  # OrdType
TRAILING_STOP_PEG = "a"  # ExecInst
AT_AUCTION = ("2", "7")  # TimeInForce

_NAMES = {
    Tag.PEG_OFFSET_VALUE: "PegOffsetValue",
    Tag.MIN_QTY: "MinQty",
    Tag.CASH_ORDER_QTY: "CashOrderQty",
    Tag.STOP_PX: "StopPx",
}
# The name of each field that describes a peg, and the value that a trailing stop has.
_PEG = {
    Tag.PEG_PRICE_TYPE: ("PegPriceType", "8"),
    Tag.PEG_MOVE_TYPE: ("PegMoveType", "0"),
    Tag.PEG_OFFSET_TYPE: ("PegOffsetType", "0"),
    Tag.PEG_SCOPE: ("PegScope", "1"),
}
TAGS = frozenset((Tag.PEG_OFFSET_VALUE, Tag.MIN_QTY, Tag.CASH_ORDER_QTY, Tag.PEG_PRICE_TYPE))
"""An order with one of these, or with the ExecInst of a trailing stop, needs this module."""
READ = TAGS | _PEG.keys()

_CONFLICTS = {
    Tag.PEG_OFFSET_VALUE: "a trailing stop cannot have a Price or a MaxFloor, be post-only,"
    " wait for the open or the close, or be on a spread",
    Tag.MIN_QTY: "MinQty cannot exceed OrderQty, or go with a stop, post-only, all or none,"
    " or TimeInForce 2, 4 or 7",
    Tag.CASH_ORDER_QTY: "CashOrderQty is for a market order, but not with all or none or"
    " TimeInForce 2, 4 or 7, nor where prices can be negative, as on a spread",
    Tag.TIME_IN_FORCE: "an order at the open or the close is a limit order with a Price or a"
    " market order without, and cannot have a MaxFloor or an expiry, be post-only,"
    " or be on a spread",
}


def require_upgrade(catalog: Catalog, feature: str) -> None:
    """Raise RequestRejected, naming a feature, if the venue is still under the first rules."""
    try:
        catalog.require_upgrade(feature)
    except InputError as error:
        raise RequestRejected("unsupported", str(error)) from None


def is_trailing_stop(fields: Fields) -> bool:
    """Tell whether a message describes a trailing stop, in any of the usual ways."""
    return (
        TRAILING_STOP_PEG in fields.get(Tag.EXEC_INST, "").split(" ")
        or Tag.PEG_PRICE_TYPE in fields
        or (Tag.PEG_OFFSET_VALUE in fields and fields[Tag.ORD_TYPE] == STOP)
    )


def mark_trailing_stop(fields: Fields) -> None:
    """Check a trailing stop's peg, and add to `fields` the ExecInst by which FIX 4.4 knows one."""
    for tag, (name, value) in _PEG.items():
        if fields.get(tag, value) != value:
            raise RequestRejected("unsupported", f"{name} ({tag}) must be {value}")
    if fields[Tag.ORD_TYPE] not in (PEGGED, STOP):
        raise RequestRejected("unsupported", "the OrdType of a trailing stop must be P or 3")
    instructions = fields.setdefault(Tag.EXEC_INST, TRAILING_STOP_PEG)
    if TRAILING_STOP_PEG not in instructions.split(" "):
        fields[Tag.EXEC_INST] = f"{instructions} {TRAILING_STOP_PEG}"


def pack(
    fields: Fields, side: Side, order_type: int, instrument: FixInstrument, catalog: Catalog
) -> SharedField:
    """Return the command's fields for an order that is a trailing stop or has one of `TAGS`."""
    is_trailing = order_type == OrderType.TRAILING_STOP
    if is_trailing != (Tag.PEG_OFFSET_VALUE in fields):
        text = "a trailing stop needs a PegOffsetValue, and no other order can have one"
        raise RequestRejected("conflicting_terms", text)
    tag, *others = (each for each in _NAMES if each in fields)
    require_upgrade(catalog, "a trailing stop" if is_trailing else _NAMES[tag])
    if others:
        text = f"an order cannot have both {_NAMES[tag]} and {_NAMES[others[0]]}"
        raise RequestRejected("conflicting_terms", text)
    if tag == Tag.CASH_ORDER_QTY and Tag.ORDER_QTY in fields:
        raise RequestRejected("conflicting_terms", "CashOrderQty takes the place of OrderQty")
    trail = trail_of(fields, side) if is_trailing else None
    amounts = (trail, fields.get(Tag.MIN_QTY), fields.get(Tag.CASH_ORDER_QTY))
    return pack_shared_field(catalog, instrument.listing, order_type, *amounts)


def trail_of(fields: Fields, side: Side) -> Decimal:
    """Return a trailing stop's distance. FIX makes a sell's offset negative, but few clients do."""
    offset = Decimal(fields[Tag.PEG_OFFSET_VALUE])
    if offset < 0 and side == Side.BUY:
        text = "a buy's stop is above the market, so its PegOffsetValue cannot be negative"
        raise RequestRejected("conflicting_terms", text)
    return offset.copy_abs()


def require_unchanged(fields: Fields, terms: Fields) -> None:
    """Raise RequestRejected unless a replace leaves out MinQty and CashOrderQty or repeats them."""
    for tag in (Tag.MIN_QTY, Tag.CASH_ORDER_QTY):
        if tag in fields and (tag not in terms or Decimal(fields[tag]) != Decimal(terms[tag])):
            raise RequestRejected("unsupported", f"a replace cannot change {_NAMES[tag]}")


def explain(reason: str, terms: str) -> str:
    """Return the venue's reason for rejecting a new order, with the rule that the order broke."""
    if reason == "unfilled":
        return f"{reason}: the book offers no whole lot for the CashOrderQty"
    if reason != "conflicting_terms":
        return reason
    fields = fields_of(terms)
    if fields.get(Tag.TIME_IN_FORCE) not in AT_AUCTION:
        fields.pop(Tag.TIME_IN_FORCE, None)
    return next((f"{reason}: {rule}" for tag, rule in _CONFLICTS.items() if tag in fields), reason)
