"""What an event says of an order or a trade, as FIX fields."""

from twinbook.engine.records import ABSENT, MAX_PRICE, MAX_QTY, EventKind, TimeInForce
from twinbook.gateway.fix.orders import commands, reports
from twinbook.gateway.fix.orders.event_tuples import EventTuple
from twinbook.gateway.fix.orders.instruments import Instruments
from twinbook.gateway.fix.session.codec import timestamp


def order(market: Instruments, event: EventTuple) -> str:
    """Return the terms of an order that is known only from an event."""
    if event.instrument < 0:
        return f"55={reports.NO_SYMBOL}\x0154={event.side:d}\x01"
    listing = market[event.instrument]
    fields = f"55={listing.symbol}\x0154={event.side:d}\x01{amounts(market, event, event.qty)}"
    if event.kind in (EventKind.ACCEPTED, EventKind.MODIFIED):
        fields += commands.of_kind(event.price != ABSENT, event.maker_order != ABSENT, event.tif)
        fields += triggers(market, event)
    return fields + commands.WHOLE_SPREAD if listing.is_spread else fields


def triggers(market: Instruments, event: EventTuple, known_expiry: int = 0) -> str:
    """Return the stop price and any new expiry in an event that gives an order terms."""
    stop_price, expires, fields = event.maker_order, event.maker_leaves, ""
    if stop_price != ABSENT:
        fields += f"99={market[event.instrument].tick.format(stop_price)}\x01"
    if event.tif == TimeInForce.GTD and expires != known_expiry:
        fields += f"126={timestamp(expires)}\x01"
    return fields


def amounts(market: Instruments, event: EventTuple, qty: int, sign: int = 1) -> str:
    """Return OrderQty and Price, where they can be spelled."""
    listing = market[event.instrument]
    fields = f"38={listing.lot.format(qty)}\x01" if abs(qty) <= MAX_QTY else ""
    if abs(event.price) <= MAX_PRICE:
        fields += f"44={listing.tick.format(sign * event.price)}\x01"
    return fields


def trade(market: Instruments, event: EventTuple, sign: int) -> str:
    """Return the fields that tell of one trade."""
    listing = market[event.instrument]
    return (
        f"32={listing.lot.format(event.qty)}\x0131={listing.tick.format(sign * event.price)}\x01"
        f"527={market.prefix}{event.trade_id}\x01"
    )
