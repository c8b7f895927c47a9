"""The FIX fields of an order or a trade, made from an event."""

from twinbook.engine.records import ABSENT, MAX_PRICE, MAX_QTY, EventKind, TimeInForce
from twinbook.gateway.fix.orders import commands, reports
from twinbook.gateway.fix.orders.event_tuples import EventTuple
from twinbook.gateway.fix.orders.instruments import Instruments
from twinbook.gateway.fix.session.codec import prefix, then, timestamp
from twinbook.gateway.fix.session.tags import Tag

_SYMBOL, _THEN_SIDE = prefix(Tag.SYMBOL), then(Tag.SIDE)
_ORDER_QTY, _PRICE = prefix(Tag.ORDER_QTY), prefix(Tag.PRICE)
_STOP_PX, _EXPIRE_TIME = prefix(Tag.STOP_PX), prefix(Tag.EXPIRE_TIME)
_LAST_QTY, _THEN_LAST_PX = prefix(Tag.LAST_QTY), then(Tag.LAST_PX)
_THEN_SECONDARY_EXEC_ID = then(Tag.SECONDARY_EXEC_ID)


def order(instruments: Instruments, event: EventTuple) -> str:
    """Return the terms of an order that is known only from an event."""
    if event.instrument < 0:
        return f"{_SYMBOL}{reports.NO_SYMBOL}{_THEN_SIDE}{event.side:d}\x01"
    instrument = instruments[event.instrument]
    fields = (
        f"{_SYMBOL}{instrument.symbol}{_THEN_SIDE}{event.side:d}\x01"
        f"{amounts(instruments, event, event.qty)}"
    )
    if event.kind in (EventKind.ACCEPTED, EventKind.MODIFIED):
        fields += commands.of_kind(event.price != ABSENT, event.stop_price != ABSENT, event.tif)
        fields += triggers(instruments, event)
    return fields + commands.WHOLE_SPREAD if instrument.is_spread else fields


def triggers(instruments: Instruments, event: EventTuple, known_expiry: int = 0) -> str:
    """Return the stop price and any new expiry in an event that gives an order terms."""
    stop_price, expires, fields = event.stop_price, event.expires, ""
    if stop_price != ABSENT:
        fields += f"{_STOP_PX}{instruments[event.instrument].tick.format(stop_price)}\x01"
    if event.tif == TimeInForce.GTD and expires != known_expiry:
        fields += f"{_EXPIRE_TIME}{timestamp(expires)}\x01"
    return fields


def amounts(instruments: Instruments, event: EventTuple, qty: int, price_sign: int = 1) -> str:
    """Return OrderQty and Price, where they are in range."""
    instrument = instruments[event.instrument]
    fields = f"{_ORDER_QTY}{instrument.lot.format(qty)}\x01" if abs(qty) <= MAX_QTY else ""
    if abs(event.price) <= MAX_PRICE:
        fields += f"{_PRICE}{instrument.tick.format(price_sign * event.price)}\x01"
    return fields


def trade(instruments: Instruments, event: EventTuple, price_sign: int) -> str:
    """Return the fields that tell of one trade."""
    instrument = instruments[event.instrument]
    return (
        f"{_LAST_QTY}{instrument.lot.format(event.qty)}"
        f"{_THEN_LAST_PX}{instrument.tick.format(price_sign * event.price)}"
        f"{_THEN_SECONDARY_EXEC_ID}{instruments.prefix}{event.trade_id}\x01"
    )
