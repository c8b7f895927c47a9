"""The reasons to reject an order. Each function yields its objections, and the first counts."""

import math
from fractions import Fraction

from twinbook.engine.records import (
    MAX_LEG_PRICE,
    MAX_PRICE,
    MAX_QTY,
    MAX_TOTAL_QTY,
    OFF_GRID,
    OrderType,
    Phase,
    Reason,
    TimeInForce,
)


def check_price(instrument, price):
    signed = instrument.negative_prices or instrument.legs
    if price == OFF_GRID:
        yield Reason.PRICE_OFF_TICK
    if price is None or abs(price) > MAX_PRICE or (price <= 0 and not signed):
        yield Reason.PRICE_OUT_OF_RANGE


def check_qty(qty):
    if qty == OFF_GRID:
        yield Reason.QTY_OFF_LOT
    if qty <= 0:
        yield Reason.QTY_NOT_POSITIVE
    if qty > MAX_QTY:
        yield Reason.QTY_TOO_LARGE


def check_options(instrument, order, old_slices=0):
    if order.queue_kind == "stop":
        yield from check_price(instrument, order.stop_price)
    if order.display_qty:
        yield from check_qty(order.display_qty)
        if order.qty > order.display_qty * instrument.max_slices:
            yield Reason.TOO_MANY_SLICES
        added = order.hidden_slices - old_slices
        total = added + sum(each.hidden_slices for each in instrument.venue.orders())
        if added > 0 and total > instrument.venue.max_hidden_slices:
            yield Reason.TOO_MANY_SLICES
    if order.tif == TimeInForce.GTD and (order.expires or 0) <= instrument.venue.time:
        yield Reason.EXPIRY_PASSED


def check_new(instrument, order, duplicate):
    priced = order.type in (OrderType.LIMIT, OrderType.STOP_LIMIT)
    shows = priced and order.tif in (TimeInForce.GTC, TimeInForce.DAY, TimeInForce.GTD)
    if (
        (order.price and not priced)
        or (order.stop_price and order.queue_kind != "stop")
        or (order.expires and order.tif != TimeInForce.GTD)
        or (order.display_qty and not shows)
        or (order.post_only and order.queue_kind != "shown")
        or (instrument.legs and order.queue_kind in ("aon", "stop"))
    ):
        yield Reason.CONFLICTING_TERMS
    if priced:
        yield from check_price(instrument, order.price)
    else:
        order.price = None
    yield from check_qty(order.qty)
    yield from check_options(instrument, order)
    if duplicate:
        yield Reason.ID_IN_USE
    venue = instrument.venue
    full = (
        len(instrument.orders) >= instrument.max_orders or len(venue.orders()) >= venue.max_orders
    )
    if order.queue_kind and full:
        yield Reason.BOOK_FULL
    yield from check_admission(instrument, order, None)


def check_open(instrument):
    if instrument.phase == Phase.CLOSED:
        yield Reason.MARKET_CLOSED
    if instrument.phase == Phase.HALTED:
        yield Reason.MARKET_HALTED


def check_spread(instrument, order):
    if any(order.qty * abs(ratio) > MAX_QTY for ratio in instrument.legs.values()):
        yield Reason.QTY_TOO_LARGE
    order.gross = 0
    for leg in instrument.legs:
        prices = leg.reference() or 0, leg.best(3 - instrument.side_on(leg, order.side)) or 0
        order.gross += abs(instrument.weight(leg)) * min(max(map(abs, prices)), MAX_LEG_PRICE)
    order.gross = max(order.gross, abs(order.price or 0))
    for each in (instrument, *instrument.legs):
        yield from check_open(each)
        if each.phase == Phase.AUCTION:
            yield Reason.IN_AUCTION


def check_admission(instrument, order, replaced):
    same_side = [
        each for each in instrument.orders if each.side == order.side and each is not replaced
    ]
    if order.queue_kind and order.qty + sum(each.qty for each in same_side) > MAX_TOTAL_QTY:
        yield Reason.TOTAL_OVERFLOW
    yield from check_spread(instrument, order) if instrument.legs else check_open(instrument)
    if instrument.phase == Phase.AUCTION and not order.queue_kind:
        yield Reason.AUCTION_ONLY
    limited = instrument.phase == Phase.LIMIT_STATE and order.queue_kind != "stop"
    if limited and (order.price is None or instrument.is_through(order)):
        yield Reason.PRICE_BAND
    if order.post_only and (
        instrument.makers(order, order.price) or instrument.reachable_route(order, order.price)
    ):
        yield Reason.WOULD_TAKE
    yield from check_risk(instrument, order, replaced)


def notional(venue, order):
    instrument = venue.instruments[order.instrument]
    price = order.stop_price if order.price is None else order.price
    return (
        (order.gross if instrument.legs else abs(price))
        * instrument.tick
        * order.qty
        * instrument.lot
    )


def worth(instrument, order):
    """The notional of an order as it arrives."""
    if instrument.waits(order):
        return notional(instrument.venue, order)
    makers = instrument.makers(order, order.price)
    best = makers[:1] + [each for each in makers if each.queue_kind == "shown"][:1]
    own = instrument.reference() if order.price is None else order.price
    prices = [order.gross if instrument.legs else own or 0, *(each.price for each in best)]
    route = instrument.best_route(order)
    if route and (
        order.price is None or order.sign * (order.price - route.prices[instrument]) >= 0
    ):
        prices.append(route.prices[instrument])
    return max(map(abs, prices)) * instrument.tick * order.qty * instrument.lot


def lots_on(venue, order):
    """What an order would buy, or if negative sell, of each outright."""
    instrument = venue.instruments[order.instrument]
    return {
        leg: order.sign * order.qty * n for leg, n in (instrument.legs or {instrument: 1}).items()
    }


def check_risk(instrument, order, replaced):
    def exceeds(amount, limit):
        return limit and amount() > Fraction(limit, 10_000)

    venue = instrument.venue
    account = venue.accounts[order.account]
    others = [each for each in venue.orders(order.account) if each is not replaced]
    if account.blocked:
        yield Reason.ACCOUNT_BLOCKED
    if exceeds(
        lambda: max(map(abs, lots_on(venue, order).values())) * instrument.lot,
        account.max_order_qty,
    ):
        yield Reason.ORDER_QTY_LIMIT
    unpriced = any(
        leg.reference() is None and leg.best(3 - instrument.side_on(leg, order.side)) is None
        for leg in instrument.legs
    )
    if exceeds(
        lambda: math.inf if unpriced else worth(instrument, order), account.max_order_notional
    ):
        yield Reason.ORDER_NOTIONAL_LIMIT
    collar = instrument.collar(order)
    if None not in (collar, order.price) and order.sign * (order.price - collar) > 0:
        yield Reason.PRICE_COLLAR
    if order.queue_kind and not replaced and 0 < account.max_open_orders <= len(others):
        yield Reason.OPEN_ORDERS_LIMIT
    if (
        order.queue_kind
        and exceeds(
            lambda: sum(notional(venue, each) for each in [order, *others]),
            account.max_open_notional,
        )
        and notional(venue, order) > (notional(venue, replaced) if replaced else 0)
    ):
        yield Reason.OPEN_NOTIONAL_LIMIT
    if order.queue_kind and account.max_open_notional and unpriced:
        yield Reason.OPEN_NOTIONAL_LIMIT
    worst = []
    for leg, lots in lots_on(venue, order).items():
        sign, position = lots // abs(lots), venue.positions.get((order.account, leg.number), 0)
        alike = (max(0, sign * lots_on(venue, each).get(leg, 0)) for each in [order, *others])
        worst.append(sign * position + sum(alike))
    grows = not replaced or order.qty > replaced.qty
    if grows and exceeds(lambda: max(worst) * instrument.lot, account.max_position):
        yield Reason.POSITION_LIMIT
