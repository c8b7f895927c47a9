"""The reasons to reject an order. Each function yields its objections, and the first counts."""

import math
from dataclasses import replace
from fractions import Fraction

from tests.engine.reference.book import WAITING
from twinbook.engine.records import (
    MAX_LEG_PRICE,
    MAX_PRICE,
    MAX_QTY,
    MAX_TOTAL_QTY,
    OFF_GRID,
    QUOTE_BASE,
    CommandFlag,
    OrderType,
    Phase,
    Reason,
    Stp,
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
    if qty is None or qty <= 0:
        yield Reason.QTY_NOT_POSITIVE
    if qty > MAX_QTY:
        yield Reason.QTY_TOO_LARGE


def exceeds_share(venue, order, name, uses, added):
    """Whether an order's account may not add so much to `uses`, each an account and an amount."""
    total, cap = added + sum(amount for _, amount in uses), getattr(venue, name)
    if not venue.is_upgraded:
        return total > cap
    own = added + sum(amount for account, amount in uses if account == order.account)
    share = getattr(venue.accounts[order.account], name) or cap
    return own > share or total > 16 * max(share, cap)


def is_full(venue, order, orders, cap):
    own = sum(each.account == order.account for each in orders)
    has_reserve = venue.is_upgraded and own < cap // 100 and len(orders) < cap + cap // 4
    return len(orders) >= cap and not has_reserve


def check_options(instrument, order, old_slices=0):
    if order.queue_kind == "stop":
        yield from check_price(instrument, order.stop_price)
    if order.queue_kind == "trailing" and not 0 < (order.trail or 0) <= MAX_PRICE:
        yield Reason.PRICE_OFF_TICK if order.trail == OFF_GRID else Reason.PRICE_OUT_OF_RANGE
    if order.display_qty:
        yield from check_qty(order.display_qty)
        if order.qty > order.display_qty * instrument.max_slices:
            yield Reason.TOO_MANY_SLICES
        added = order.hidden_slices - old_slices
        slices = [(each.account, each.hidden_slices) for each in instrument.venue.orders()]
        if added > 0 and exceeds_share(instrument.venue, order, "max_hidden_slices", slices, added):
            yield Reason.TOO_MANY_SLICES
    if order.tif == TimeInForce.GTD and (order.expires or 0) <= instrument.venue.time:
        yield Reason.EXPIRY_PASSED


def check_terms(instrument, order, terms):
    """`terms` has the flags that say what the command's stop price holds."""
    if not instrument.venue.is_upgraded and (
        order.type == OrderType.TRAILING_STOP
        or order.tif > TimeInForce.GTD
        or order.stp == Stp.DECREMENT
    ):
        yield Reason.INVALID_FIELD
    priced = order.type in (OrderType.LIMIT, OrderType.STOP_LIMIT)
    shows = priced and order.tif in (TimeInForce.GTC, TimeInForce.DAY, TimeInForce.GTD)
    is_stop = order.queue_kind in ("stop", "trailing")
    signed = instrument.negative_prices or instrument.legs
    if (
        terms not in (0, CommandFlag.MIN_QTY, CommandFlag.QUOTE_QTY)
        or (
            terms
            and (order.queue_kind in WAITING or order.tif in (TimeInForce.FOK, TimeInForce.AON))
        )
        or (terms == CommandFlag.MIN_QTY and order.post_only)
        or (terms == CommandFlag.QUOTE_QTY and (priced or order.qty or signed))
        or (order.price and not priced)
        or (order.stop_price and not is_stop and not terms)
        or (is_stop and order.tif in (TimeInForce.AT_OPEN, TimeInForce.AT_CLOSE))
        or (order.expires and order.tif != TimeInForce.GTD)
        or (order.display_qty and not shows)
        or (order.post_only and order.queue_kind != "shown")
        or (instrument.legs and order.queue_kind not in (None, "shown"))
    ):
        yield Reason.CONFLICTING_TERMS
    if priced:
        yield from check_price(instrument, order.price)
    else:
        order.price = None


def check_new(instrument, order, duplicate, terms, quote_high):
    """Yield objections, filling in what the order's terms mean on the way."""
    yield from check_terms(instrument, order, terms)
    shared, min_qty, amount = order.stop_price, None, None
    if order.queue_kind != "stop":
        order.stop_price = None
    if terms == CommandFlag.QUOTE_QTY:
        if shared is None or shared < 0 or not (amount := quote_high * QUOTE_BASE + shared):
            yield Reason.QTY_NOT_POSITIVE
        order.qty, order.by_quote = instrument.lots_for(order, amount), True
        if not order.qty:
            yield from check_market(instrument, order)
            yield Reason.UNFILLED
    yield from check_qty(order.qty)
    if terms == CommandFlag.MIN_QTY:
        if (min_qty := shared or 0) > order.qty:
            yield Reason.CONFLICTING_TERMS
        yield from check_qty(min_qty)
    if order.queue_kind == "trailing":
        order.trail, order.value = shared, valuation(instrument, order)
    elif order.queue_kind in ("at_open", "at_close") and order.price is None:
        if (collar := instrument.collar(order)) is None:
            order.value = valuation(instrument, order)
        else:
            order.type, order.price = (
                OrderType.LIMIT,
                max(collar, -MAX_PRICE if instrument.negative_prices else 1),
            )
    yield from check_options(instrument, order)
    if duplicate:
        yield Reason.ID_IN_USE
    venue = instrument.venue
    books = (instrument.orders, instrument.max_orders), (venue.orders(), venue.max_orders)
    if order.queue_kind and any(is_full(venue, order, *book) for book in books):
        yield Reason.BOOK_FULL
    yield from check_admission(instrument, order, None, min_qty, amount)


def check_open(instrument):
    if instrument.phase == Phase.CLOSED:
        yield Reason.MARKET_CLOSED
    if instrument.phase == Phase.HALTED:
        yield Reason.MARKET_HALTED


def gross(instrument, order):
    total = 0
    for leg in instrument.legs:
        prices = leg.reference() or 0, leg.best(3 - instrument.side_on(leg, order.side)) or 0
        total += abs(instrument.weight(leg)) * min(max(map(abs, prices)), MAX_LEG_PRICE)
    return max(total, abs(order.price or 0))


def check_spread(instrument, order):
    if any(order.qty * abs(ratio) > MAX_QTY for ratio in instrument.legs.values()):
        yield Reason.QTY_TOO_LARGE
    order.gross = gross(instrument, order)
    for each in (instrument, *instrument.legs):
        yield from check_open(each)
        if each.phase == Phase.AUCTION:
            yield Reason.IN_AUCTION
    venue = instrument.venue
    owned = [
        (each.owner, 1) for each in venue.instruments if each.orders and each.owner is not None
    ]
    claims = venue.is_upgraded and instrument.is_combination and not instrument.orders
    if claims and order.queue_kind and exceeds_share(venue, order, "max_combinations", owned, 1):
        yield Reason.TOO_MANY_COMBINATIONS


def check_market(instrument, order, min_qty=None):
    yield from check_spread(instrument, order) if instrument.legs else check_open(instrument)
    in_auction = instrument.phase == Phase.AUCTION
    if (
        order.queue_kind == "at_open"
        and instrument.schedule
        and (not in_auction or instrument.is_closing())
    ):
        yield Reason.EXPIRY_PASSED
    if in_auction and (not order.queue_kind or min_qty):
        yield Reason.AUCTION_ONLY
    limited = instrument.phase == Phase.LIMIT_STATE and order.queue_kind not in WAITING
    if limited and (order.price is None or instrument.is_through(order)):
        yield Reason.PRICE_BAND


def whole_worth(instrument, order):
    if instrument.legs:
        price = gross(instrument, order)
    elif order.price is None and not order.queue_kind:
        price = valuation(instrument, order)
    else:
        price = own_price(order)
    return abs(price) * (order.qty + order.filled)


def check_minimum(instrument, order, replaced, amount=None):
    if order.qty + order.filled < instrument.min_order_qty and not (
        replaced and order.qty >= replaced.qty
    ):
        yield Reason.QTY_TOO_SMALL
    steps = amount or whole_worth(instrument, order)
    is_small = steps * instrument.tick * instrument.lot < Fraction(
        instrument.min_order_notional, 10**8
    )
    shrinks = not replaced or steps < whole_worth(instrument, replaced)
    if is_small and shrinks and (steps or order.price is not None):
        yield Reason.NOTIONAL_TOO_SMALL


def check_admission(instrument, order, replaced, min_qty=None, amount=None):
    same_side = [
        each for each in instrument.orders if each.side == order.side and each is not replaced
    ]
    if order.queue_kind and order.qty + sum(each.qty for each in same_side) > MAX_TOTAL_QTY:
        yield Reason.TOTAL_OVERFLOW
    yield from check_market(instrument, order, min_qty)
    in_auction = instrument.phase == Phase.AUCTION and instrument.venue.is_upgraded
    may_stay = in_auction and replaced and order.rank >= replaced.rank
    if (
        order.post_only
        and not may_stay
        and (
            instrument.makers(order, order.price) or instrument.reachable_route(order, order.price)
        )
    ):
        yield Reason.WOULD_TAKE
    yield from check_minimum(instrument, order, replaced, amount)
    yield from check_risk(instrument, order, replaced)
    yield from instrument.venue.check_funds(order, replaced)


def own_price(order):
    if order.price is None:
        return order.stop_price if order.queue_kind == "stop" else order.value
    return order.price


def notional(venue, order):
    instrument = venue.instruments[order.instrument]
    price = own_price(order)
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
    return valuation(instrument, order) * instrument.tick * order.qty * instrument.lot


def valuation(instrument, order):
    order = replace(order, by_quote=False)
    makers = instrument.makers(order, order.price)
    best = makers[:1] + [each for each in makers if each.queue_kind == "shown"][:1]
    own = instrument.reference() if order.price is None else order.price
    prices = [order.gross if instrument.legs else own or 0, *(each.price for each in best)]
    route = instrument.best_route(order)
    if route and (
        order.price is None or order.sign * (order.price - route.prices[instrument]) >= 0
    ):
        prices.append(route.prices[instrument])
    return max(map(abs, prices))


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
        yield Reason.ACCOUNT_CLOSED if account.closed else Reason.ACCOUNT_BLOCKED
    if exceeds(
        lambda: max(map(abs, lots_on(venue, order).values())) * instrument.lot,
        account.max_order_qty,
    ):
        yield Reason.ORDER_QTY_LIMIT
    unpriced = any(
        leg.reference() is None and leg.best(3 - instrument.side_on(leg, order.side)) is None
        for leg in instrument.legs
    )
    if order.price is None and order.queue_kind in WAITING[1:]:
        unpriced = order.value == 0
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
