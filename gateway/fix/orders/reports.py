"""The fields of the messages that answer orders."""

from twinbook.gateway.fix.orders.instruments import Instruments
from twinbook.gateway.fix.orders.order_cache import Found, Order, Request, Status
from twinbook.gateway.fix.session.codec import timestamp
from twinbook.gateway.fix.session.dictionary import MsgType

NO_ID = "NONE"
NO_SYMBOL = "[N/A]"
OTHER = 99  # in each of the three lists of reasons below


class ExecType:
    """ExecType (150)."""

    NEW = "0"
    CANCELLED = "4"
    REPLACED = "5"
    REJECTED = "8"
    EXPIRED = "C"
    RESTATED = "D"
    TRADE = "F"
    STATUS = "I"


_ORDER_REASONS = {  # OrdRejReason (103)
    reason: code
    for code, reasons in {
        1: "unknown_symbol invalid_legs legs_apart",
        2: "market_closed market_halted unavailable",
        3: "order_qty_limit order_notional_limit open_orders_limit open_notional_limit"
        " position_limit price_collar",
        4: "expiry_passed",
        5: "unknown_order",
        6: "duplicate id_in_use",
        11: "unsupported conflicting_terms auction_only in_auction",
        13: "qty_off_lot qty_not_positive qty_too_large",
        15: "unknown_account",
    }.items()
    for reason in reasons.split()
}
_CANCEL_REASONS = {"too_late": 0, "unknown_order": 1, "duplicate": 6}  # CxlRejReason (102)
_MASS_CANCEL_REASONS = {"unsupported": 0, "unknown_symbol": 1}  # MassCancelRejectReason (532)


def execution(
    order: Order, market: Instruments, exec_id: str, exec_type: str, time: int, more: str = ""
) -> str:
    """Return an ExecutionReport that shows an order as it now is."""
    listing = market[order.instrument]
    lots = listing.lot.format
    average = listing.tick.average(order.notional, order.filled) if order.filled else "0"
    return (
        f"37={order_id(order, market)}\x0111={order.name}\x0117={exec_id}\x01"
        f"150={exec_type}\x0139={order.status}\x01{order.terms}151={lots(order.leaves)}\x01"
        f"14={lots(order.filled)}\x016={average}\x0160={timestamp(time)}\x01{more}"
    )


def order_id(order: Order, market: Instruments) -> str:
    """Return an OrderID."""
    return f"{market.prefix}{order.number}" if order.number else NO_ID


def no_order(name: str, terms: str, exec_id: str, exec_type: str, time: int, more: str) -> str:
    """Return an ExecutionReport about an order that the venue never had."""
    return (
        f"37={NO_ID}\x0111={name}\x0117={exec_id}\x01150={exec_type}\x0139={Status.REJECTED}\x01"
        f"{terms}151=0\x0114=0\x016=0\x0160={timestamp(time)}\x01{more}"
    )


def rejection(text: str) -> str:
    """Return the fields that say why an order is rejected. A text begins with its reason."""
    return f"103={_code(_ORDER_REASONS, text)}\x0158={text}\x01"


def cancel_reject(request: Request, found: Found | None, text: str, time: int) -> str:
    """Return the OrderCancelReject of a cancel or a replace."""
    number, status = NO_ID, Status.REJECTED
    if found:
        number, status = order_id(found.order, found.blotter.market), found.order.status
    return (
        f"37={number}\x0111={request.name}\x0141={request.previous}\x0139={status}\x01"
        f"60={timestamp(time)}\x01434={1 if request.type == MsgType.CANCEL else 2}\x01"
        f"102={_code(_CANCEL_REASONS, text)}\x0158={text}\x01"
    )


def mass_cancelled(request: Request, scope: str, number: str, count: int, time: int) -> str:
    """Return the OrderMassCancelReport of a request that was carried out."""
    return (
        f"11={request.name}\x0137={number}\x01{request.terms}531={scope}\x01533={count}\x01"
        f"60={timestamp(time)}\x01"
    )


def mass_cancel_rejected(request: Request, text: str, time: int) -> str:
    """Return the OrderMassCancelReport of a request that was not."""
    code = _code(_MASS_CANCEL_REASONS, text)
    # FIX 4.4 lists 99 for a field of one character, which no engine that validates can accept.
    reason = "" if code == OTHER else f"532={code}\x01"
    return (
        f"11={request.name}\x0137={NO_ID}\x01{request.terms}531=0\x01{reason}"
        f"60={timestamp(time)}\x0158={text}\x01"
    )


def _code(codes: dict[str, int], text: str) -> int:
    return codes.get(text.partition(":")[0], OTHER)
