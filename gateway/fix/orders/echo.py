"""A request's echo: the fields that its client needs back to route an answer and to book it.

The venue reads none of them. An echo is kept as the text of a message, with the header's fields
first and already turned round, so an answer only has to begin with it.
"""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from operator import itemgetter

from twinbook.gateway.fix.session.codec import SOH, Message, field
from twinbook.gateway.fix.session.dictionary import GROUPS, REVERSE_ROUTES
from twinbook.gateway.fix.session.tags import Tag

MAX_BYTES = 2048

ROUTES = frozenset(REVERSE_ROUTES)
_INSTRUMENT = frozenset((
    Tag.SYMBOL_SFX, Tag.SECURITY_ID, Tag.SECURITY_ID_SOURCE, Tag.NO_SECURITY_ALT_ID, Tag.PRODUCT,
    Tag.CFI_CODE, Tag.SECURITY_TYPE, Tag.SECURITY_SUB_TYPE, Tag.MATURITY_MONTH_YEAR,
    Tag.MATURITY_DATE, Tag.PUT_OR_CALL, Tag.STRIKE_PRICE, Tag.STRIKE_CURRENCY, Tag.OPT_ATTRIBUTE,
    Tag.CONTRACT_MULTIPLIER, Tag.COUPON_RATE, Tag.SECURITY_EXCHANGE, Tag.ISSUER, Tag.SECURITY_DESC,
))  # fmt: skip
_REFERENCES = frozenset((
    Tag.SECONDARY_CL_ORD_ID, Tag.CL_ORD_LINK_ID, Tag.ACCT_ID_SOURCE, Tag.ACCOUNT_TYPE,
    Tag.TRADE_ORIGINATION_DATE,
))  # fmt: skip
_BOOKING = frozenset((
    Tag.NO_PARTY_IDS, Tag.CURRENCY, Tag.HANDL_INST, Tag.POSITION_EFFECT, Tag.ORDER_CAPACITY,
    Tag.ORDER_RESTRICTIONS, Tag.CUST_ORDER_CAPACITY, Tag.COMPLIANCE_ID, Tag.SOLICITED_FLAG,
    Tag.SETTL_TYPE, Tag.SETTL_DATE, Tag.SETTL_CURRENCY, Tag.CASH_MARGIN, Tag.CLEARING_FEE_INDICATOR,
    Tag.DAY_BOOKING_INST, Tag.BOOKING_UNIT, Tag.BOOKING_TYPE,
))  # fmt: skip
_ECHOED = ROUTES | _INSTRUMENT | _REFERENCES | _BOOKING

# An ExecutionReport has the whole echo. FIX gives the other answers room for only these parts.
IN_CANCEL_REJECT = ROUTES | _REFERENCES
IN_MASS_CANCEL_REPORT = ROUTES | _INSTRUMENT | {Tag.SECONDARY_CL_ORD_ID}
IN_LEG_REPORT = _ECHOED - _INSTRUMENT  # whose instrument is not the order's

# For each tag within an echoed group, the tag of that group's count.
_GROUP_OF = {
    member: count
    for count in _ECHOED & GROUPS.keys()
    for outer in GROUPS[count]
    for member in (outer, *GROUPS.get(outer, ()))
}

Reader = Callable[[Sequence[str]], str]


def of(message: Message) -> str:
    """Return the echo of a valid message."""
    read = reader(message.tags)
    return read(message.values) if read else ""


@lru_cache(maxsize=256)
def reader(tags: tuple[str, ...]) -> Reader | None:
    """Return a function from the values of messages with these tags to their echo, if any."""
    positions, last = [], ""
    for position, tag in enumerate(tags):
        if _GROUP_OF.get(tag) != last:
            last = tag
        if last in _ECHOED:
            positions.append(position)
    if not positions:
        return None
    pattern = "".join(field(REVERSE_ROUTES.get(tags[at], tags[at]), "%s") for at in positions)
    select = itemgetter(*positions)
    return lambda values: pattern % select(values)


def merge(earlier: str, later: str) -> str:
    """Return an order's echo with the fields of a later request in place of its own."""
    if not (earlier and later) or later == earlier:
        return later or earlier
    fields = _split(earlier) | _split(later)
    merged = "".join(fields[tag] for tag in sorted(fields, key=lambda tag: tag not in ROUTES))
    return merged if len(merged) <= MAX_BYTES else later


def only(echo: str, tags: Collection[str]) -> str:
    """Return a part of an echo."""
    return echo and "".join(text for tag, text in _split(echo).items() if tag in tags)


def _split(echo: str) -> dict[str, str]:
    """Return the text of each field by its tag. A group is one field."""
    fields: dict[str, str] = {}
    for text in echo.split(SOH)[:-1]:
        tag = text.partition("=")[0]
        tag = _GROUP_OF.get(tag, tag)
        fields[tag] = f"{fields.get(tag, '')}{text}{SOH}"
    return fields
