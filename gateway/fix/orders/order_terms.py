"""An order's terms: the fields that all its reports repeat, kept as the text of a message."""

from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.session.codec import SOH, field, then
from twinbook.gateway.fix.session.tags import Tag

Fields = dict[str, str]

WHOLE_SPREAD = field(Tag.MULTI_LEG_REPORTING_TYPE, 3)
ONE_LEG = field(Tag.MULTI_LEG_REPORTING_TYPE, 2)
TRIGGERED = field(Tag.WORKING_INDICATOR, "Y")

FIXED = (Tag.SYMBOL, Tag.SIDE, Tag.ORD_TYPE, Tag.TIME_IN_FORCE, Tag.EXEC_INST)
CHANGEABLE = (
    Tag.ORDER_QTY,
    Tag.PRICE,
    Tag.STOP_PX,
    Tag.PEG_OFFSET_VALUE,
    Tag.MAX_FLOOR,
    Tag.EXPIRE_TIME,
    Tag.EXPIRE_DATE,
)
ON_ARRIVAL = (Tag.MIN_QTY, Tag.CASH_ORDER_QTY)  # these count only as the order arrives
REPEATED = FIXED + CHANGEABLE + ON_ARRIVAL

_KEPT = (*REPEATED, Tag.WORKING_INDICATOR, Tag.MULTI_LEG_REPORTING_TYPE, Tag.NO_LEGS)
_THEN_NO_LEGS = then(Tag.NO_LEGS)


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
    terms = format_fields(fields, REPEATED)
    return (
        terms + WHOLE_SPREAD + format_fields(fields, (Tag.NO_LEGS,))
        if instrument.is_spread
        else terms
    )


def restate(terms: str, changes: str) -> str:
    """Return an order's terms with some changed."""
    fields, changed = fields_of(terms), fields_of(changes)
    if Tag.EXPIRE_TIME in changed or Tag.EXPIRE_DATE in changed:
        fields.pop(Tag.EXPIRE_TIME, None)
        fields.pop(Tag.EXPIRE_DATE, None)
    return format_fields(fields | changed, _KEPT)
