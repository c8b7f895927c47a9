"""The fields of the messages that answer orders."""

from twinbook.gateway.fix.orders import echo
from twinbook.gateway.fix.orders.instruments import Instruments
from twinbook.gateway.fix.orders.model import Order, Request, Status
from twinbook.gateway.fix.orders.order_cache import Found
from twinbook.gateway.fix.session.codec import field, prefix, then, timestamp
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.tags import Tag

NO_ID = "NONE"
NO_SYMBOL = "[N/A]"
STATUS_EXEC_ID = "0"  # as FIX prescribes
ONE_SECURITY, ALL_ORDERS = "1", "7"  # MassCancelRequestType and MassStatusReqType
OTHER = 99  # as OrdRejReason and CxlRejReason

_CL_ORD_ID, _THEN_CL_ORD_ID = prefix(Tag.CL_ORD_ID), then(Tag.CL_ORD_ID)
_ORDER_ID, _THEN_ORDER_ID = prefix(Tag.ORDER_ID), then(Tag.ORDER_ID)
_THEN_TRANSACT_TIME = then(Tag.TRANSACT_TIME)
_LEAVES_QTY = prefix(Tag.LEAVES_QTY)
_MASS_CANCEL_RESPONSE = prefix(Tag.MASS_CANCEL_RESPONSE)
_MASS_CANCEL_REJECT_REASON = prefix(Tag.MASS_CANCEL_REJECT_REASON)
_ORD_REJ_REASON = prefix(Tag.ORD_REJ_REASON)
_THEN_AVG_PX = then(Tag.AVG_PX)
_THEN_CUM_QTY = then(Tag.CUM_QTY)
_THEN_CXL_REJ_REASON = then(Tag.CXL_REJ_REASON)
_THEN_CXL_REJ_RESPONSE_TO = then(Tag.CXL_REJ_RESPONSE_TO)
_THEN_EXEC_ID = then(Tag.EXEC_ID)
_THEN_EXEC_TYPE = then(Tag.EXEC_TYPE)
_THEN_ORD_STATUS = then(Tag.ORD_STATUS)
_THEN_ORIG_CL_ORD_ID = then(Tag.ORIG_CL_ORD_ID)
_THEN_TEXT = then(Tag.TEXT)
_THEN_TOTAL_AFFECTED_ORDERS = then(Tag.TOTAL_AFFECTED_ORDERS)
_NO_TOTALS = f"{_LEAVES_QTY}0{_THEN_CUM_QTY}0{_THEN_AVG_PX}0"
_MASS_CANCEL_REJECTED = field(Tag.MASS_CANCEL_RESPONSE, 0)


class ExecType:
    """ExecType (150)."""

    NEW = "0"
    DONE_FOR_DAY = "3"
    CANCELLED = "4"
    REPLACED = "5"
    REJECTED = "8"
    EXPIRED = "C"
    RESTATED = "D"
    TRADE = "F"
    TRADE_CANCEL = "H"
    STATUS = "I"


_ORDER_REASONS = {  # OrdRejReason (103)
    reason: code
    for code, reasons in {
        1: "unknown_symbol invalid_legs legs_apart",
        2: "market_closed market_halted unavailable",
        3: "order_qty_limit order_notional_limit open_orders_limit open_notional_limit"
        " position_limit price_collar insufficient_funds",
        4: "expiry_passed",
        5: "unknown_order",
        6: "duplicate id_in_use",
        11: "unsupported conflicting_terms auction_only in_auction funded_leg",
        13: "qty_off_lot qty_not_positive qty_too_large qty_too_small notional_too_small",
        15: "unknown_account account_closed",
    }.items()
    for reason in reasons.split()
}
_CANCEL_REASONS = {"too_late": 0, "unknown_order": 1, "duplicate": 6}  # CxlRejReason (102)
# MassCancelRejectReason (532) is required. FIX 4.4 lists 99, "other", for this field of one
# character, which no engine that validates can accept. So 0, "not supported", stands for it.
_MASS_CANCEL_REASONS = dict.fromkeys(("unknown_symbol", "invalid_legs", "legs_apart"), 1)


def execution(
    order: Order, instruments: Instruments, exec_id: str, exec_type: str, time: int, more: str = ""
) -> str:
    """Return an ExecutionReport that shows an order as it now is."""
    instrument = instruments[order.instrument]
    lots = instrument.lot.format
    average = instrument.tick.average(order.notional, order.cum_qty) if order.cum_qty else "0"
    partition = instruments.prefix if order.number else ""  # `order_id`, inlined for speed
    return (
        f"{order.echo}{_ORDER_ID}{partition}{order.number or NO_ID}"
        f"{_THEN_CL_ORD_ID}{order.cl_ord_id}"
        f"{_THEN_EXEC_ID}{exec_id}{_THEN_EXEC_TYPE}{exec_type}{_THEN_ORD_STATUS}{order.status}\x01"
        f"{order.terms}{_LEAVES_QTY}{lots(order.leaves)}{_THEN_CUM_QTY}{lots(order.cum_qty)}"
        f"{_THEN_AVG_PX}{average}{_THEN_TRANSACT_TIME}{timestamp(time)}\x01{more}"
    )


def order_id(order: Order, instruments: Instruments) -> str:
    """Return an OrderID."""
    return f"{instruments.prefix}{order.number}" if order.number else NO_ID


def no_order(cl_ord_id: str, terms: str, exec_id: str, exec_type: str, time: int, more: str) -> str:
    """Return an ExecutionReport about an order that the venue never had."""
    return (
        f"{_ORDER_ID}{NO_ID}{cl_ord_id and _THEN_CL_ORD_ID}{cl_ord_id}{_THEN_EXEC_ID}{exec_id}"
        f"{_THEN_EXEC_TYPE}{exec_type}{_THEN_ORD_STATUS}{Status.REJECTED}\x01"
        f"{terms}{_NO_TOTALS}{_THEN_TRANSACT_TIME}{timestamp(time)}\x01{more}"
    )


def news(headline: str, text: str) -> str:
    """Return a News of one line."""
    return field(Tag.HEADLINE, headline) + field(Tag.NO_LINES_OF_TEXT, 1) + field(Tag.TEXT, text)


def rejection(text: str) -> str:
    """Return the fields that say why an order is rejected. A text begins with its reason."""
    return f"{_ORD_REJ_REASON}{_code(_ORDER_REASONS, text)}{_THEN_TEXT}{text}\x01"


def echo_too_long() -> RequestRejected:
    """Return the rejection of a request that would make every one of its answers very long."""
    detail = f"the fields that answers repeat may take {echo.MAX_BYTES} bytes at most"
    return RequestRejected("invalid_field", detail)


def cancel_reject(
    request: Request, found: Found | None, text: str, time: int, account: str = ""
) -> str:
    """Return the OrderCancelReject of a cancel or a replace. Without an order, give `account`."""
    number, status, echoed = NO_ID, Status.REJECTED, request.echo
    account_field = field(Tag.ACCOUNT, account)
    if found:
        order, instruments = found.order, found.cache.instruments
        number, status = order_id(order, instruments), order.status
        echoed = echo.merge(order.echo, echoed)
        account_field = instruments.account_field(order.account)
    return (
        f"{echo.only(echoed, echo.IN_CANCEL_REJECT)}{account_field}"
        f"{_ORDER_ID}{number}{_THEN_CL_ORD_ID}{request.cl_ord_id}"
        f"{_THEN_ORIG_CL_ORD_ID}{request.orig_cl_ord_id}{_THEN_ORD_STATUS}{status}"
        f"{_THEN_TRANSACT_TIME}{timestamp(time)}"
        f"{_THEN_CXL_REJ_RESPONSE_TO}{'1' if request.type == MsgType.CANCEL else '2'}"
        f"{_THEN_CXL_REJ_REASON}{_code(_CANCEL_REASONS, text)}{_THEN_TEXT}{text}\x01"
    )


def mass_cancelled(request: Request, scope: str, number: str, count: int, time: int) -> str:
    """Return the OrderMassCancelReport of a request that was carried out."""
    return (
        f"{request.echo}{_CL_ORD_ID}{request.cl_ord_id}{_THEN_ORDER_ID}{number}\x01{request.terms}"
        f"{_MASS_CANCEL_RESPONSE}{scope}{_THEN_TOTAL_AFFECTED_ORDERS}{count}"
        f"{_THEN_TRANSACT_TIME}{timestamp(time)}\x01"
    )


def mass_cancel_rejected(request: Request, text: str, time: int) -> str:
    """Return the OrderMassCancelReport of a request that was not."""
    code = _code(_MASS_CANCEL_REASONS, text, other=0)
    return (
        f"{request.echo}{_CL_ORD_ID}{request.cl_ord_id}{_THEN_ORDER_ID}{NO_ID}\x01{request.terms}"
        f"{_MASS_CANCEL_REJECTED}{_MASS_CANCEL_REJECT_REASON}{code}"
        f"{_THEN_TRANSACT_TIME}{timestamp(time)}{_THEN_TEXT}{text}\x01"
    )


def _code(codes: dict[str, int], text: str, other: int = OTHER) -> int:
    return codes.get(text.partition(":")[0], other)
