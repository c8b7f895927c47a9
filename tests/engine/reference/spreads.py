"""Matches across books, found by trying every route, and the prices of a spread's legs."""

import math
from collections import namedtuple
from dataclasses import replace
from fractions import Fraction
from functools import cache

from twinbook.engine.records import (
    MAX_LEG_PRICE,
    UNKNOWN,
    Allocation,
    EventFlag,
    EventKind,
    Phase,
    Reason,
    Stp,
    TimeInForce,
)

Route = namedtuple("Route", "spread side calendar shared prices")
"""An order on one side of a spread; a second calendar, if one stands in for the shared leg."""

TAKER_LEG, MAKER_LEG, IMPLIED = EventFlag.TAKER_LEG, EventFlag.MAKER_LEG, EventFlag.IMPLIED


class Spreads:
    """The part of `Instrument` that trades across books. `legs` maps outrights to ratios."""

    def spreads(self):
        return [each for each in self.venue.instruments if self in each.legs and not each.delisted]

    @cache  # noqa: B019
    def weight(self, leg):
        return int(self.legs[leg] * leg.tick / self.tick)

    def side_on(self, leg, side):
        return side if self.legs[leg] > 0 else 3 - side

    @cache  # noqa: B019
    def is_calendar(self):
        return sorted(self.legs.values()) == [-1, 1] and len({leg.tick for leg in self.legs}) == 1

    def is_trading(self):
        return self.phase in (Phase.CONTINUOUS, Phase.LIMIT_STATE)

    def price_range(self):
        lowest, highest = -MAX_LEG_PRICE if self.negative_prices else 1, MAX_LEG_PRICE
        bands = self.bands or (lowest, highest)
        return max(lowest, bands[0]), min(highest, bands[1])

    def allows(self, price):
        lowest, highest = (price, price) if self.legs else self.price_range()
        return self.is_trading() and self.is_inside(price) and lowest <= price <= highest

    def level(self, side):
        orders = [each for each in self.orders if each.side == side and each.queue_kind == "shown"]
        best = orders and (max if side == 1 else min)(each.price for each in orders)
        return [each for each in orders if each.price == best]

    def best(self, side, lots=1):
        level = self.level(side)
        return level[0].price if sum(each.qty for each in level) >= lots else None

    def best_route(self, taker):
        """The route with the best price for an order of this book, if it is within its limit."""
        asked = [(self, taker.side)] if self.legs else []
        asked += [
            (each, each.side_on(self, 3 - taker.side))
            for each in self.spreads()
            if abs(each.legs[self]) <= taker.qty and each.orders
        ]
        routes = [Route(spread, side, None, None, {}) for spread, side in asked]
        routes += [
            Route(spread, side, calendar, leg, {})
            for spread, side in asked
            for calendar in self.venue.instruments
            if calendar.orders
            for leg in spread.legs
            if leg is not self and leg in calendar.legs and calendar is not spread
            if spread.is_calendar() and calendar.is_calendar()
        ]
        routes = [each for each in routes if self.price_route(each)]
        return min(routes, key=lambda each: taker.sign * each.prices[self], default=None)

    def reachable_route(self, taker, limit):
        route = None if taker.tif == TimeInForce.AON or taker.by_quote else self.best_route(taker)
        within = route and (limit is None or taker.sign * (limit - route.prices[self]) >= 0)
        return route if within else None

    def price_route(self, route):
        spread, side, calendar, shared, prices = route
        for leg, ratio in spread.legs.items():
            met = 3 - spread.side_on(leg, side)
            if leg is shared:
                (outer,) = set(calendar.legs) - {leg}
                prices[calendar] = calendar.best(calendar.side_on(leg, met))
                prices[outer] = outer.best(met)
                if None not in prices.values():
                    prices[leg] = prices[outer] + calendar.legs[leg] * prices[calendar]
            elif leg is not self:
                prices[leg] = leg.best(met, abs(ratio))
        if None in prices.values() or (spread is not self and spread.best(side) is None):
            return False
        if spread is not self:
            others = sum(spread.weight(leg) * prices[leg] for leg in spread.legs if leg is not self)
            exact = Fraction(spread.best(side) - others, spread.weight(self))
            prices[self] = (
                math.floor(exact) if spread.side_on(self, side) == 1 else math.ceil(exact)
            )
            lowest, highest = self.price_range()
            buys = spread.side_on(self, side) == 1
            prices[self] = min(prices[self], highest) if buys else max(prices[self], lowest)
        prices[spread] = sum(spread.weight(leg) * prices[leg] for leg in spread.legs)
        return all(instrument.allows(price) for instrument, price in prices.items())

    def meetings(self, route, order, arriving):
        """Each leg trade: its outright, its taker, the orders that it meets, and the ratio."""
        spread, side, calendar, shared, _ = route
        for leg, ratio in spread.legs.items():
            met = 3 - spread.side_on(leg, side)
            if leg is self:
                yield leg, arriving, spread.level(side), abs(ratio)
            elif leg is shared:
                (outer,) = set(calendar.legs) - {leg}
                seconds = calendar.level(calendar.side_on(leg, met))
                yield leg, order, seconds, 1
                yield outer, seconds[0], outer.level(met), 1
            else:
                yield leg, order, leg.level(met), abs(ratio)

    def match(self, arriving, route):
        """Trade one route once, for an order that arrives or else for this spread's first."""
        venue, spread = self.venue, route.spread
        order = arriving if spread is self else spread.level(route.side)[0]
        meetings = list(self.meetings(route, order, arriving))
        venue.mark_dirty(spread)
        for leg, taker, makers, _ in meetings:
            venue.mark_dirty(leg)
            if leg is route.shared:
                venue.mark_dirty(route.calendar)
            venue.met.append((taker, makers[0], route.prices))
        for each in [order, *(makers[0] for leg, _, makers, _ in meetings if leg is route.shared)]:
            if venue.breaks_collar(each, route.prices):
                return self.end(each, Reason.PRICE_COLLAR)
        units = order.slice if order in spread.orders else order.qty
        for leg, taker, makers, ratio in meetings:
            if leg is self:
                units = min(units, taker.qty // ratio)
            elif makers[0].instrument == leg.number and leg.allocation == Allocation.PRO_RATA:
                units = min(units, sum(each.qty for each in makers) // ratio)
            else:
                units = min(units, max(1, makers[0].slice // ratio))
        for leg, taker, makers, ratio in meetings:
            reached = leg.reached(makers, units * ratio)
            for maker in reached:
                if venue.avoids(taker, maker):
                    return self.prevent(*((taker, maker) if venue.stp(taker) else (maker, taker)))
        spread.fill_by_legs(order, route.prices[spread], units)
        for leg, taker, makers, ratio in meetings:
            if leg is route.shared:
                route.calendar.fill_by_legs(makers[0], route.prices[route.calendar], units)
            leg.trade_leg(taker, makers, route.prices[leg], units, ratio)
            if taker not in (order, arriving):
                route.calendar.after_fill(taker)
        if order in spread.orders:
            spread.after_fill(order)
        return None

    def reached(self, makers, qty):
        if makers[0].instrument != self.number:
            return makers[:1]
        if self.allocation == Allocation.PRO_RATA:
            return makers
        return [each for n, each in enumerate(makers) if sum(m.slice for m in makers[:n]) < qty]

    def prevent(self, taker, maker):
        stp = self.venue.stp(taker)
        if stp != Stp.CANCEL_TAKER:
            self.end(maker, Reason.SELF_TRADE)
        return None if stp == Stp.CANCEL_MAKER else self.end(taker, Reason.SELF_TRADE)

    def end(self, order, reason):
        instrument = self.venue.instruments[order.instrument]
        return instrument.cancel(order, reason) if order in instrument.orders else reason

    def fill_by_legs(self, order, price, units):
        order.qty -= units
        order.filled += units
        order.slice -= units
        self.note_price(price)
        if order in self.orders:
            fields = {"side": 3 - order.side, "price": price, "qty": units, "leaves": 0}
            maker = {"maker_id": order.id, "maker_leaves": order.qty}
            flags = IMPLIED | EventFlag.TAKER_HIDDEN
            self.venue.publish(
                EventKind.TRADE,
                self.number,
                UNKNOWN,
                flags=flags,
                reason=Reason.IMPLIED,
                **fields,
                **maker,
            )
        else:
            order.cut_slice()
            flags = IMPLIED | EventFlag.MAKER_HIDDEN
            self.venue.report(
                EventKind.TRADE, order, price=price, qty=units, flags=flags, reason=Reason.IMPLIED
            )

    def part_of(self, order, units):
        """A spread order, which has just filled `units`, as an order on this leg."""
        spread = self.venue.instruments[order.instrument]
        terms = {"side": spread.side_on(self, order.side), "tif": TimeInForce.IOC}
        qty = (order.qty + units) * abs(spread.legs[self])
        return replace(order, instrument=self.number, qty=qty, display_qty=None, **terms)

    def trade_leg(self, taker, makers, price, units, ratio, flags=IMPLIED):
        qty = units * ratio
        if makers[0].instrument == self.number:
            part = self.part_of(taker, units)
            leaves = part.qty - qty
            while part.qty > leaves:
                level = self.level(3 - part.side)
                reached = level if self.allocation == Allocation.PRO_RATA else level[:1]
                self.trade_pro_rata(part, reached, part.qty - leaves, flags | TAKER_LEG)
            return
        is_leg, maker = taker.instrument != self.number, self.part_of(makers[0], units)
        taker = self.part_of(taker, units) if is_leg else taker
        taker.qty -= qty
        taker.cut_slice()
        maker.qty -= qty
        self.trade(taker, maker, price, qty, flags | MAKER_LEG | TAKER_LEG * is_leg)

    def anchors(self):
        anchors = {}
        for leg in self.legs:
            price, bid, ask = leg.reference(), leg.best(1), leg.best(2)
            if bid is not None and (price is None or price < bid):
                price = bid
            anchors[leg] = ask if ask is not None and (price is None or price > ask) else price
        return anchors

    def quoted_ranges(self):
        ranges = {}
        for leg in self.legs:
            lowest, highest = leg.price_range()
            bid, ask = (leg.best(side) for side in (1, 2))
            lowest = lowest if bid is None else max(lowest, min(bid, MAX_LEG_PRICE))
            ranges[leg] = lowest, highest if ask is None else min(highest, max(ask, -MAX_LEG_PRICE))
        return ranges

    def sums(self, ranges):
        """The least and the most that some legs can add to the price."""
        ends = [sorted(self.weight(leg) * end for end in ranges[leg]) for leg in ranges]
        return sum(low for low, _ in ends), sum(high for _, high in ends)

    def leg_prices(self, price, anchors, quoted):
        legs, banded = list(self.legs), {leg: leg.price_range() for leg in self.legs}
        start = max((n + 1 for n, leg in enumerate(legs) if anchors[leg] is None), default=0)
        turns = [(start + turn) % len(legs) for turn in range(len(legs))]
        found = (
            self.split(price, legs[turn:] + legs[:turn], anchors, ranges)
            for ranges in (quoted, banded)
            for turn in turns
        )
        return next(filter(None, found), None)

    def split(self, rest, legs, anchors, ranges):
        prices = {}
        for position, leg in enumerate(legs, 1):
            weight, later = self.weight(leg), {each: ranges[each] for each in legs[position:]}
            step = math.gcd(*map(self.weight, later)) or 1
            low, high = sorted(Fraction(rest - end, weight) for end in self.sums(later))
            low = max(math.ceil(low), ranges[leg][0])
            high = min(math.floor(high), ranges[leg][1])
            anchor = max(low, min(anchors[leg] or 0, high))
            near = range(max(low, anchor - step + 1), min(high, anchor + step - 1) + 1)
            fitting = [each for each in near if (rest - weight * each) % step == 0]
            if not fitting:
                return None
            prices[leg] = min(fitting, key=lambda each: (abs(each - anchor), -weight * each))
            rest -= weight * prices[leg]
        return prices
