"""Why an order is refused. Each function yields its objections, of which the first counts."""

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


def check_price(market, price):
    signed = market.negative_prices or market.legs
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


def check_options(market, order, old_slices=0):
    if order.lane == "stop":
        yield from check_price(market, order.stop_price)
    if order.display_qty:
        yield from check_qty(order.display_qty)
        if order.qty > order.display_qty * market.max_slices:
            yield Reason.TOO_MANY_SLICES
        added = order.hidden_slices - old_slices
        total = added + sum(each.hidden_slices for each in market.venue.orders())
        if added > 0 and total > market.venue.max_hidden_slices:
            yield Reason.TOO_MANY_SLICES
    if order.tif == TimeInForce.GTD and (order.expires or 0) <= market.venue.time:
        yield Reason.EXPIRY_PASSED


def check_new(market, order, namesake):
    priced = order.type in (OrderType.LIMIT, OrderType.STOP_LIMIT)
    shows = priced and order.tif in (TimeInForce.GTC, TimeInForce.DAY, TimeInForce.GTD)
    if (
        (order.price and not priced)
        or (order.stop_price and order.lane != "stop")
        or (order.expires and order.tif != TimeInForce.GTD)
        or (order.display_qty and not shows)
        or (order.post_only and order.lane != "shown")
        or (market.legs and order.lane in ("aon", "stop"))
    ):
        yield Reason.CONFLICTING_TERMS
    if priced:
        yield from check_price(market, order.price)
    else:
        order.price = None
    yield from check_qty(order.qty)
    yield from check_options(market, order)
    if namesake:
        yield Reason.ID_IN_USE
    venue = market.venue
    full = len(market.orders) >= market.max_orders or len(venue.orders()) >= venue.max_orders
    if order.lane and full:
        yield Reason.BOOK_FULL
    yield from check_admission(market, order, None)


def check_open(market):
    if market.phase == Phase.CLOSED:
        yield Reason.MARKET_CLOSED
    if market.phase == Phase.HALTED:
        yield Reason.MARKET_HALTED


def check_spread(market, order):
    if any(order.qty * abs(ratio) > MAX_QTY for ratio in market.legs.values()):
        yield Reason.QTY_TOO_LARGE
    order.gross = 0
    for leg in market.legs:
        prices = leg.reference() or 0, leg.best(3 - market.side_on(leg, order.side)) or 0
        order.gross += abs(market.weight(leg)) * min(max(map(abs, prices)), MAX_LEG_PRICE)
    order.gross = max(order.gross, abs(order.price or 0))
    for each in (market, *market.legs):
        yield from check_open(each)
        if each.phase == Phase.AUCTION:
            yield Reason.IN_AUCTION


def check_admission(market, order, replaced):
    same_side = [each for each in market.orders if each.side == order.side and each is not replaced]
    if order.lane and order.qty + sum(each.qty for each in same_side) > MAX_TOTAL_QTY:
        yield Reason.TOTAL_OVERFLOW
    yield from check_spread(market, order) if market.legs else check_open(market)
    if market.phase == Phase.AUCTION and not order.lane:
        yield Reason.AUCTION_ONLY
    limited = market.phase == Phase.LIMIT_STATE and order.lane != "stop"
    if limited and (order.price is None or market.is_through(order)):
        yield Reason.PRICE_BAND
    if order.post_only and (
        market.makers(order, order.price) or market.reachable_route(order, order.price)
    ):
        yield Reason.WOULD_TAKE
    yield from check_risk(market, order, replaced)


def notional(venue, order):
    market = venue.markets[order.instrument]
    price = order.stop_price if order.price is None else order.price
    return (order.gross if market.legs else abs(price)) * market.tick * order.qty * market.lot


def worth(market, order):
    """The notional of an order as it arrives."""
    if market.waits(order):
        return notional(market.venue, order)
    makers = market.makers(order, order.price)
    best = makers[:1] + [each for each in makers if each.lane == "shown"][:1]
    own = market.reference() if order.price is None else order.price
    prices = [order.gross if market.legs else own or 0, *(each.price for each in best)]
    route = market.best_route(order)
    if route and (order.price is None or order.sign * (order.price - route.prices[market]) >= 0):
        prices.append(route.prices[market])
    return max(map(abs, prices)) * market.tick * order.qty * market.lot


def lots_on(venue, order):
    """What an order would buy, or if negative sell, of each outright."""
    market = venue.markets[order.instrument]
    return {leg: order.sign * order.qty * n for leg, n in (market.legs or {market: 1}).items()}


def check_risk(market, order, replaced):
    def exceeds(amount, limit):
        return limit and amount() > Fraction(limit, 10_000)

    venue = market.venue
    account = venue.accounts[order.account]
    others = [each for each in venue.orders(order.account) if each is not replaced]
    if account.blocked:
        yield Reason.ACCOUNT_BLOCKED
    if exceeds(
        lambda: max(map(abs, lots_on(venue, order).values())) * market.lot, account.max_order_qty
    ):
        yield Reason.ORDER_QTY_LIMIT
    unpriced = any(
        leg.reference() is None and leg.best(3 - market.side_on(leg, order.side)) is None
        for leg in market.legs
    )
    if exceeds(lambda: math.inf if unpriced else worth(market, order), account.max_order_notional):
        yield Reason.ORDER_NOTIONAL_LIMIT
    collar = market.collar(order)
    if None not in (collar, order.price) and order.sign * (order.price - collar) > 0:
        yield Reason.PRICE_COLLAR
    if order.lane and not replaced and 0 < account.max_open_orders <= len(others):
        yield Reason.OPEN_ORDERS_LIMIT
    if (
        order.lane
        and exceeds(
            lambda: sum(notional(venue, each) for each in [order, *others]),
            account.max_open_notional,
        )
        and notional(venue, order) > (notional(venue, replaced) if replaced else 0)
    ):
        yield Reason.OPEN_NOTIONAL_LIMIT
    if order.lane and account.max_open_notional and unpriced:
        yield Reason.OPEN_NOTIONAL_LIMIT
    worst = []
    for leg, lots in lots_on(venue, order).items():
        sign, position = lots // abs(lots), venue.positions.get((order.account, leg.number), 0)
        alike = (max(0, sign * lots_on(venue, each).get(leg, 0)) for each in [order, *others])
        worst.append(sign * position + sum(alike))
    grows = not replaced or order.qty > replaced.qty
    if grows and exceeds(lambda: max(worst) * market.lot, account.max_position):
        yield Reason.POSITION_LIMIT
