"""The FIX fields of an order or a trade, made from an event."""

from msgspec.structs import replace

from twinbook.engine.model.catalog import format_value
from twinbook.engine.model.funds import FundsRecord
from twinbook.engine.records import ABSENT, MAX_PRICE, MAX_QTY, EventKind, Side, TimeInForce
from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.orders import commands, echo, order_terms, reports
from twinbook.gateway.fix.orders.instruments import Instruments
from twinbook.gateway.fix.orders.model import Order, Status
from twinbook.gateway.fix.orders.order_terms import Fields
from twinbook.gateway.fix.session.codec import field, prefix, then, timestamp, to_wire
from twinbook.gateway.fix.session.tags import Tag

_SYMBOL, _THEN_SIDE = prefix(Tag.SYMBOL), then(Tag.SIDE)
_ORDER_QTY, _PRICE = prefix(Tag.ORDER_QTY), prefix(Tag.PRICE)
_STOP_PX, _EXPIRE_TIME = prefix(Tag.STOP_PX), prefix(Tag.EXPIRE_TIME)
_LAST_QTY, _THEN_LAST_PX = prefix(Tag.LAST_QTY), then(Tag.LAST_PX)
_AS_AN_AMOUNT = field(Tag.COMM_TYPE, 3)
_THEN_SECONDARY_EXEC_ID = then(Tag.SECONDARY_EXEC_ID)


def order(instruments: Instruments, event: EventTuple) -> str:
    """Return the terms of an order that is known only from an event."""
    fields = symbol_and_side(instruments, event)
    if event.instrument < 0:
        return fields
    fields += amounts(instruments, event, event.qty)
    if event.kind in (EventKind.ACCEPTED, EventKind.MODIFIED):
        has_limit, has_stop = event.price != ABSENT, event.stop_price != ABSENT
        fields += commands.of_kind(has_limit, has_stop, event.trail != 0, event.tif)
        fields += triggers(instruments, event, {})
    is_spread = instruments[event.instrument].is_spread
    return fields + order_terms.WHOLE_SPREAD if is_spread else fields


def leg(instruments: Instruments, trade: EventTuple, spread_order: Order) -> Order:
    """Return a spread order as the report of its trade on one leg shows it."""
    if spread_order.leaves or spread_order.status == Status.FILLED:
        qty = order_qty(instruments, spread_order)
    else:  # a bust can come after the order has been cancelled
        terms = order_terms.fields_of(spread_order.terms)
        qty = order_terms.format_fields(terms, (Tag.ORDER_QTY,))
    return replace(
        spread_order,
        terms=symbol_and_side(instruments, trade) + qty + order_terms.ONE_LEG,
        price_sign=1,
        echo=echo.only(spread_order.echo, echo.IN_LEG_REPORT),
    )


def symbol_and_side(instruments: Instruments, event: EventTuple) -> str:
    """Return an event's Symbol and Side."""
    symbol = instruments[event.instrument].symbol if event.instrument >= 0 else reports.NO_SYMBOL
    return f"{_SYMBOL}{symbol}{_THEN_SIDE}{event.side:d}\x01"


def triggers(instruments: Instruments, event: EventTuple, known: Fields) -> str:
    """Return the stop price, the trail and any new expiry in an event that gives an order terms."""
    stop_price, expires, fields = event.stop_price, event.expires, ""
    tick, zone = instruments[event.instrument].tick, instruments[event.instrument].zone
    if stop_price != ABSENT:
        fields += f"{_STOP_PX}{tick.format(stop_price)}\x01"
    if event.trail:
        # FIX adds the offset to the price, so a sell's is negative, unless its client gave no sign.
        is_below = event.side == Side.SELL and known.get(Tag.PEG_OFFSET_VALUE, "-")[0] == "-"
        offset = -event.trail if is_below else event.trail
        fields += field(Tag.PEG_OFFSET_VALUE, tick.format(offset))
    if event.tif == TimeInForce.GTD and expires != commands.expiry_of(known, zone):
        fields += f"{_EXPIRE_TIME}{timestamp(expires)}\x01"
    return fields


def order_qty(instruments: Instruments, order: Order) -> str:
    """Return the OrderQty that an order's CumQty and LeavesQty add up to."""
    qty = instruments[order.instrument].lot.format(order.cum_qty + order.leaves)
    return f"{_ORDER_QTY}{qty}\x01"


def amounts(instruments: Instruments, event: EventTuple, qty: int, price_sign: int = 1) -> str:
    """Return OrderQty and Price, where they are in range."""
    instrument = instruments[event.instrument]
    fields = f"{_ORDER_QTY}{instrument.lot.format(qty)}\x01" if abs(qty) <= MAX_QTY else ""
    if abs(event.price) <= MAX_PRICE:
        fields += f"{_PRICE}{instrument.tick.format(price_sign * event.price)}\x01"
    return fields


def commission(fee: FundsRecord) -> str:
    """Return the fields of a fill's fee. A rebate is negative."""
    amount = field(Tag.COMMISSION, format_value(fee.amount))
    return amount + _AS_AN_AMOUNT + field(Tag.COMM_CURRENCY, to_wire(fee.asset))


def trade(instruments: Instruments, event: EventTuple, price_sign: int) -> str:
    """Return the fields that tell of one trade."""
    instrument = instruments[event.instrument]
    return (
        f"{_LAST_QTY}{instrument.lot.format(event.qty)}"
        f"{_THEN_LAST_PX}{instrument.tick.format(price_sign * event.price)}"
        f"{_THEN_SECONDARY_EXEC_ID}{instruments.prefix}{event.trade_id}\x01"
    )
