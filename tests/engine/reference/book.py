"""One instrument's orders and how they trade."""

from dataclasses import dataclass
from math import inf

from twinbook.engine.records import (
    MAX_LEG_PRICE,
    MAX_QTY,
    Allocation,
    EventFlag,
    EventKind,
    OrderType,
    Phase,
    Reason,
    Side,
    Stp,
    TimeInForce,
)

QUEUE_KINDS = ("shown", "aon", "stop", "trailing", "at_open", "at_close")
WAITING = QUEUE_KINDS[2:]
LEG_REASONS = {
    EventFlag.TAKER_LEG: Reason.TAKER_LEG,
    EventFlag.MAKER_LEG: Reason.MAKER_LEG,
    EventFlag.TAKER_LEG | EventFlag.MAKER_LEG: Reason.BOTH_LEGS,
}


@dataclass(eq=False)
class Order:
    """An order in the model."""

    account: int
    instrument: int
    id: object
    number: int
    sender: int
    side: int
    type: int
    tif: int
    stp: int
    post_only: bool
    qty: int
    price: int | None
    stop_price: int | None
    display_qty: int | None
    expires: int | None
    filled: int = 0
    slice: int = 0  # what one trade can take
    reversed: bool = False
    gross: int = 0  # of a spread order: the sizes of its legs' prices
    trail: int | None = None
    best: int | None = None  # the price that it trails
    value: int = 0  # the price at which risk limits count it, if it waits without one
    by_quote: bool = False
    budget: object = None  # of a funded buy order without a limit, while it trades

    @property
    def sign(self):
        return 1 if self.side == Side.BUY else -1

    @property
    def queue_kind(self):
        if self.type in (OrderType.STOP, OrderType.STOP_LIMIT):
            return "stop"
        if self.type == OrderType.TRAILING_STOP:
            return "trailing"
        if self.tif in (TimeInForce.AT_OPEN, TimeInForce.AT_CLOSE):
            return TimeInForce(self.tif).name.lower()
        if self.type == OrderType.MARKET or self.tif in (TimeInForce.IOC, TimeInForce.FOK):
            return None
        return "aon" if self.tif == TimeInForce.AON else "shown"

    @property
    def rank(self):
        return -inf if self.price is None else -self.sign * self.price

    @property
    def hidden_slices(self):
        return (self.qty - 1) // self.display_qty if self.display_qty else 0

    def cut_slice(self):
        self.slice = min(self.qty, self.display_qty or self.qty)


def width(price, basis_points):
    return max(1, abs(price) * basis_points // 10_000)


class Book:
    """The part of `Instrument` that queues and trades orders."""

    def queue(self, queue_kind, side):
        """The orders of one queue by priority. `orders` is by time, and sorting is stable."""
        orders = [
            each for each in self.orders if each.side == side and each.queue_kind == queue_kind
        ]
        if queue_kind == "stop":
            return sorted(orders, key=lambda each: each.sign * each.stop_price)
        return sorted(orders, key=lambda each: each.rank)

    def cancel(self, order, reason):
        self.venue.report(EventKind.CANCELLED, order, leaves=0, shown=0, reason=reason)
        if order in self.orders:
            self.orders.remove(order)

    def execute(self, order):
        reason = blocked = None
        order.best = self.reference()
        if order.queue_kind not in WAITING and self.phase != Phase.AUCTION:
            if order.tif not in (TimeInForce.FOK, TimeInForce.AON) or self.can_fill(order):
                filled = order.filled
                reason = self.sweep(order)
                blocked = reason == Reason.PRICE_BAND and not self.legs
                if order.filled > filled:
                    self.after_trading()
            if order.queue_kind is None:
                reason = reason or Reason.UNFILLED
            elif self.is_through(order):
                reason = reason or Reason.PRICE_BAND
        if order.qty and reason:
            self.cancel(order, reason)
        elif order.qty:
            self.orders.append(order)
        if blocked:
            self.begin_limit_state(3 - order.side)

    def waits(self, order):
        """Whether an order is a stop that the last trade has not reached."""
        last = self.last_price
        return order.queue_kind == "stop" and (
            last is None or order.sign * (order.stop_price - last) > 0
        )

    def collar(self, order):
        """The furthest price that the account's collar allows, if any."""
        basis_points = self.venue.accounts[order.account].collar_bp
        if basis_points and self.legs:
            return self.collar_of_legs(order, basis_points)
        reference = order.stop_price if self.waits(order) else self.reference()
        if basis_points and reference is not None:
            return reference + order.sign * width(reference, basis_points)
        return None

    def collar_of_legs(self, order, basis_points):
        references = {leg: leg.reference() for leg in self.legs}
        if any(each is None or abs(each) > MAX_LEG_PRICE for each in references.values()):
            return None
        return sum(
            self.weight(leg) * price
            + order.sign * abs(self.weight(leg)) * width(price, basis_points)
            for leg, price in references.items()
        )

    def limit(self, taker):
        return self.collar(taker) if taker.price is None else taker.price

    def makers(self, taker, limit):
        """What an order may meet now, in turn."""
        whole = [] if taker.by_quote else self.queue("aon", 3 - taker.side)
        whole = [each for each in whole if each.qty <= taker.qty and self.is_inside(each.price)]
        makers = self.queue("shown", 3 - taker.side) + whole
        makers = [
            each for each in makers if limit is None or taker.sign * (limit - each.price) >= 0
        ]
        return sorted(makers, key=lambda each: taker.sign * each.price)

    def sweep(self, taker, spare=0):
        """Trade until no more than `spare` is left."""
        stp, limit, anchors = self.venue.stp(taker), self.limit(taker), self.anchors()
        quoted, taker.budget = self.quoted_ranges(), self.venue.budget_of(taker)
        while taker.qty > spare:
            makers, route = self.makers(taker, limit), self.reachable_route(taker, limit)
            makers = [
                each
                for each in makers
                if each.queue_kind == "shown"
                or each.qty <= self.venue.affordable(taker, each.price)
            ]
            if route and (not makers or taker.sign * (route.prices[self] - makers[0].price) < 0):
                if reason := self.match(taker, route):
                    return reason
                continue
            if not makers:
                break
            first = makers[0]
            if not self.legs and not self.is_inside(first.price):
                return Reason.PRICE_BAND
            if self.legs:
                sums = self.sums({leg: leg.price_range() for leg in self.legs})
                ends = [each[taker.side == Side.BUY] for each in (sums, self.bands or sums)]
                if any(taker.sign * (first.price - end) > 0 for end in ends):
                    return Reason.PRICE_BAND
                inside = self.is_inside(first.price)
                self.prices = inside and self.leg_prices(first.price, anchors, quoted)
                if not self.prices:
                    self.cancel(first, Reason.PRICE_BAND)
                    continue
            if not (affordable := self.venue.affordable(taker, first.price)):
                return Reason.INSUFFICIENT_FUNDS
            reached = [first]
            if self.allocation == Allocation.PRO_RATA and first.queue_kind == "shown":
                reached = [
                    each
                    for each in makers
                    if (each.price, each.queue_kind) == (first.price, "shown")
                ]
            own = [each for each in reached if stp and each.account == taker.account]
            ends = False
            for each in own:
                if not (ends and stp == Stp.DECREMENT):
                    ends = self.keep_apart(taker, each)
            if ends:
                return Reason.SELF_TRADE
            if not own:
                self.trade_pro_rata(taker, reached, min(taker.qty, affordable))
        return None

    def keep_apart(self, taker, maker):
        """Prevent a self-trade, and return whether the taker must end."""
        stp, qty = self.venue.stp(taker), min(taker.qty, maker.qty)
        if stp != Stp.DECREMENT:
            if stp != Stp.CANCEL_TAKER:
                self.cancel(maker, Reason.SELF_TRADE)
            return stp != Stp.CANCEL_MAKER
        if self.venue.is_trying:
            return True
        taker_ends = taker.qty == qty
        if maker.qty == qty:
            self.cancel(maker, Reason.SELF_TRADE)
        else:
            self.decrement(maker, qty)
        if not taker_ends:
            self.decrement(taker, qty)
        return taker_ends

    def decrement(self, order, qty):
        order.qty -= qty
        order.slice = min(order.slice, order.qty)
        if order not in self.orders:
            order.cut_slice()
        changes = {"flags": EventFlag.KEPT_PLACE, "reason": Reason.SELF_TRADE}
        self.venue.report(EventKind.MODIFIED, order, **changes)

    def lots_for(self, order, amount):
        """The lots that an amount of money buys or sells."""
        lots, passes_own = 0, self.venue.stp(order) == Stp.CANCEL_MAKER
        for maker in self.queue("shown", 3 - order.side):
            if maker.price <= 0:
                break
            if not (passes_own and maker.account == order.account):
                cost = maker.price
                if self.quote and order.side == Side.BUY:
                    cost = self.venue.lot_cost(order, maker.price) / (self.tick * self.lot)
                taken = min(maker.qty, amount // cost)
                lots, amount = lots + taken, amount - taken * cost
                if taken < maker.qty:
                    break
        return min(lots, MAX_QTY)

    def trade_pro_rata(self, taker, makers, max_qty, flags=0):
        total = sum(each.slice for each in makers)
        qty = min(max_qty, total)
        shares = [qty * each.slice // total for each in makers]
        for position in range(qty - sum(shares)):
            shares[position] += 1
        for maker, share in zip(makers, shares, strict=True):
            if share:
                taker.qty -= share
                taker.cut_slice()
                maker.qty -= share
                maker.slice -= share
                self.trade(taker, maker, maker.price, share, flags)
                self.after_fill(maker)

    def can_fill(self, taker, minimum=None):
        minimum = minimum or taker.qty
        venue, linked = self.venue, self.legs or self.spreads()
        offered = sum(each.qty for each in self.makers(taker, self.limit(taker)))
        if offered < minimum and (not linked or taker.tif == TimeInForce.AON):
            return False
        things = [*venue.instruments, venue, taker, *venue.orders()]
        saved = [
            {
                key: value.copy() if type(value) in (list, dict) else value
                for key, value in vars(each).items()
            }
            for each in things
        ]
        venue.met, venue.is_trying, spare = [], True, taker.qty - minimum
        self.sweep(taker, spare)
        fills, met = taker.qty <= spare, venue.met
        for thing, fields in zip(things, saved, strict=True):
            vars(thing).update(fields)
        return fills and not any(
            venue.avoids(one, other)
            or any(venue.breaks_collar(each, prices) for each in (one, other))
            for first, second, prices in met
            for one in ([taker] if first is taker else venue.level_of(first))
            for other in venue.level_of(second)
        )

    def trade(self, taker, maker, price, qty, flags=0):
        for order in (taker, maker):
            order.filled += qty
            key, bought = (order.account, order.instrument), 0 if self.legs else order.sign * qty
            self.venue.positions[key] = self.venue.positions.get(key, 0) + bought
        if not (flags & EventFlag.TAKER_LEG and flags & EventFlag.MAKER_LEG):
            self.note_price(price)
        details = {"maker_id": maker.id, "maker_leaves": maker.qty, "flags": flags}
        details["reason"] = LEG_REASONS.get(flags & (EventFlag.TAKER_LEG | EventFlag.MAKER_LEG), 0)
        details |= self.venue.settle(taker, maker, price, qty)
        self.venue.report(EventKind.TRADE, taker, price=price, qty=qty, **details)
        for leg, ratio in self.legs.items():
            leg.trade_leg(taker, [maker], self.prices[leg], qty, abs(ratio), flags=0)

    def note_price(self, price):
        self.last_price = price
        self.prices_seen.append(price)
        self.count_trade(price)
        self.move_trailing_stops(price)

    def move_trailing_stops(self, price, may_trigger=True):
        for order in self.queue("trailing", Side.BUY) + self.queue("trailing", Side.SELL):
            seen = [price] if order.best is None else [price, order.best]
            order.best = min(seen) if order.side == Side.BUY else max(seen)
            if abs(price - order.best) >= order.trail and self.is_trading() and may_trigger:
                order.type, order.stop_price = OrderType.STOP, order.best + order.sign * order.trail
                order.trail = None
                self.orders.remove(order)
                self.orders.append(order)

    def after_fill(self, order):
        if order.slice == 0:
            self.orders.remove(order)
            if order.qty:
                order.cut_slice()
                self.orders.append(order)
                self.venue.report(EventKind.REFILLED, order)

    def cascade(self):
        self.first_bands()
        while self.is_trading():
            order = self.ready_all_or_none() or self.ready_stop()
            if order is None:
                break
            self.orders.remove(order)
            if order.queue_kind == "stop":
                order.type = OrderType.MARKET if order.price is None else OrderType.LIMIT
                order.stop_price = None
                self.venue.report(EventKind.TRIGGERED, order)
            self.execute(order)
        if self.phase == Phase.LIMIT_STATE and self.is_limit_lifted():
            self.announce(Phase.CONTINUOUS, None, Reason.PRICE_BAND)
        if self.is_combination and self.venue.is_upgraded:
            self.owner = next((each.account for each in self.queued("shown")), None)
        self.collar_reference = self.reference()
        self.prices_seen = [] if self.last_price is None else [self.last_price]

    def ready_all_or_none(self):
        firsts = [next(filter(self.can_fill, self.queue("aon", side)), None) for side in (1, 2)]
        return max(filter(None, firsts), key=lambda each: each.number, default=None)

    def ready_stop(self):
        reached = [
            stop
            for side in (1, 2)
            for stop in self.queue("stop", side)[:1]
            if any(stop.sign * (price - stop.stop_price) >= 0 for price in self.prices_seen)
        ]
        return min(
            reached,
            key=lambda each: (abs(each.stop_price - self.last_price), each.number),
            default=None,
        )
