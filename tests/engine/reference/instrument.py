"""One instrument's bands, phases and timers."""

from tests.engine.reference.auction import Auction
from tests.engine.reference.book import QUEUE_KINDS, Book, width
from tests.engine.reference.calendar import Calendar
from tests.engine.reference.spreads import Spreads
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.records import ABSENT, MAX_PRICE, EventKind, Phase, Reason, Side, TimeInForce

MILLISECOND = 10**6


def set_defaults(thing, scope):
    for spec in specs_of(scope).values():
        setattr(thing, spec.field, None if spec.default == ABSENT else spec.default)


class Instrument(Book, Spreads, Auction, Calendar):
    """An instrument in the model: its settings, bands, phases and timers."""

    def __init__(self, venue, number, tick, lot, legs):
        self.legs, self.collar_reference, self.is_combination = legs, None, False
        self.venue, self.number, self.tick, self.lot = venue, number, tick, lot
        self.own, self.inherits_schedule, self.delisted, self.owner = {}, False, False, None
        set_defaults(self, Scope.INSTRUMENT)
        self.orders, self.prices_seen, self.recent_trades = [], [], []
        self.phase, self.base, self.quote = Phase.CONTINUOUS, None, None
        self.last_price = self.bands = self.limit_side = self.schedule = self.interrupted = None
        self.phase_due = self.average_due = self.imbalance_due = self.schedule_due = None

    def reference(self):
        return self.reference_price if self.last_price is None else self.last_price

    def is_inside(self, price):
        return not self.bands or self.bands[0] <= price <= self.bands[1]

    def is_through(self, order):
        if not self.bands:
            return False
        return (
            order.price > self.bands[1] if order.side == Side.BUY else order.price < self.bands[0]
        )

    def move_bands(self, centre):
        bands = None
        if centre is not None:
            reach = width(centre, self.band_bp)
            bands = max(centre - reach, -MAX_PRICE), min(centre + reach, MAX_PRICE)
        if bands != self.bands:
            for side, price in zip((Side.SELL, Side.BUY), bands or (None, None), strict=True):
                self.venue.publish(EventKind.BAND, self.number, side=side, price=price)
        self.bands = bands

    def restart_bands(self):
        self.recent_trades, self.average_due = [], None
        self.move_bands(self.reference() if self.band_bp else None)

    def period_start(self):
        return self.venue.time - self.venue.time % (self.band_window_ms * MILLISECOND // 10)

    def count_trade(self, price):
        if self.band_bp:
            self.recent_trades.append((self.venue.time, price))
            self.average_due = self.period_start() + self.band_window_ms * MILLISECOND // 10

    def follow_average(self):
        window = self.band_window_ms * MILLISECOND
        since = self.period_start() - window
        self.recent_trades = [(time, price) for time, price in self.recent_trades if time >= since]
        self.average_due = self.period_start() + window // 10 if self.recent_trades else None
        if prices := [price for _, price in self.recent_trades]:
            self.move_bands(sum(prices) // len(prices))

    def first_bands(self):
        if self.band_bp and not self.bands:
            self.move_bands(self.last_price)

    def after_trading(self):
        self.first_bands()
        if self.band_bp and self.phase == Phase.LIMIT_STATE:
            self.announce(Phase.CONTINUOUS, None, Reason.PRICE_BAND)

    def begin_limit_state(self, side):
        if self.phase == Phase.CONTINUOUS:
            self.announce(Phase.LIMIT_STATE, self.after(self.limit_state_ms), Reason.PRICE_BAND)
            self.limit_side = side

    def is_limit_lifted(self):
        return all(self.is_inside(each.price) for each in self.queue("shown", self.limit_side)[:1])

    def after(self, milliseconds):
        return self.venue.time + milliseconds * MILLISECOND

    def announce(self, phase, until, reason):
        if phase != self.phase:
            self.venue.publish(EventKind[Phase(phase).name], self.number, reason=reason)
        self.phase, self.phase_due, self.imbalance_due = phase, until, None

    def enter(self, phase, until, reason):
        if self.delisted:
            return
        opens = phase == Phase.CONTINUOUS and not self.is_trading()
        if opens:
            self.uncross("at_open", reason)
        if phase == Phase.CLOSED and self.phase not in (Phase.HALTED, Phase.CLOSED):
            self.uncross("at_close", reason)
        held = self.phase in (Phase.AUCTION, Phase.CLOSED) and not self.phase_due
        if phase != Phase.HALTED or until is None:
            self.interrupted = None
        elif held and self.phase != self.scheduled_phase():
            self.interrupted = self.phase
        self.announce(phase, until, reason)
        self.venue.mark_dirty(self)
        if opens:
            self.venue.cancel_all(self.queued("at_open"), Reason.EXPIRED)
        if opens and self.last_price is not None:
            self.move_trailing_stops(self.last_price)
        if phase == Phase.CLOSED:
            self.expire_at_close()
        if phase == Phase.AUCTION:
            self.publish_imbalance()

    def queued(self, *kinds):
        return [each for kind in kinds for side in (1, 2) for each in self.queue(kind, side)]

    def expire_day_orders(self):
        orders = [each for each in self.queued(*QUEUE_KINDS) if each.tif == TimeInForce.DAY]
        self.venue.cancel_all(orders, Reason.EXPIRED)

    def expire_at_close(self):
        self.expire_day_orders()
        self.venue.cancel_all(self.queued("at_open", "at_close"), Reason.EXPIRED)

    def delist(self):
        for spread in self.spreads():
            spread.delist()
        self.venue.cancel_all(self.queued(*QUEUE_KINDS), Reason.DELISTED)
        self.announce(Phase.CLOSED, None, Reason.OPERATOR)
        self.delisted, self.schedule_due, self.average_due = True, None, None
        self.venue.publish(EventKind.DELISTED, self.number)

    def is_suspended(self):
        return self.phase == Phase.HALTED and self.phase_due is None

    def close(self):
        if self.is_suspended():
            self.expire_at_close()
        else:
            self.enter(Phase.CLOSED, None, Reason.SCHEDULE)

    def set_schedule(self, schedule):
        led = [each for each in self.spreads() if each.is_combination and each.leader() is self]
        for each in [self, *reversed(led)]:
            old_phase, each.schedule = each.scheduled_phase(), schedule
            each.adopt_schedule(old_phase)

    def inherit_schedule(self):
        if not (self.is_combination or self.delisted):
            self.inherits_schedule = bool(self.venue.schedule)
            self.set_schedule(self.venue.schedule)

    def leader(self):
        return next(iter(self.legs))

    def adopt_schedule(self, old_phase):
        is_closed = self.scheduled_phase() == Phase.CLOSED
        if is_closed:
            self.close()
        self.follow_schedule(self.schedule)
        if not self.schedule and self.orders:
            self.schedule_due = min(filter(None, [self.schedule_due, self.end_of_day()]))
        if self.schedule or is_closed or old_phase != self.phase or not self.venue.is_upgraded:
            return
        if self.phase == Phase.AUCTION:
            self.phase_due = min(filter(None, [self.phase_due, self.after(self.auction_ms)]))
        elif self.phase == Phase.CLOSED and self.indicate("at_open")[1]:
            self.reopen(Reason.SCHEDULE)

    def follow_calendar(self, old_phase, day_is_over):
        phase = self.scheduled_phase()
        if not self.schedule and old_phase == Phase.CLOSED != phase:
            self.follow_schedule(True)
        elif phase == old_phase and (self.schedule or phase == Phase.CLOSED):
            self.schedule_due = self.next_change()
        else:
            self.adopt_schedule(old_phase)
        if day_is_over:
            self.expire_day_orders()

    def follow_schedule(self, is_change):
        self.schedule_due = self.next_change()
        reopening = self.phase == Phase.AUCTION and self.phase_due
        if is_change and self.phase != Phase.HALTED and not reopening:
            self.resume(Reason.SCHEDULE)
        if is_change:
            self.interrupted = None

    def resume(self, reason):
        phase = self.scheduled_phase()
        if phase != Phase.CLOSED and self.venue.halted_until > self.venue.time:
            self.enter(Phase.HALTED, self.venue.halted_until, Reason.BREAKER)
        elif (self.phase, phase) != (Phase.LIMIT_STATE, Phase.CONTINUOUS):
            self.enter(phase, None, reason)

    def apply_breaker(self):
        until = self.venue.halted_until
        longer = self.phase == Phase.HALTED and (self.phase_due or until) >= until
        if until > self.venue.time and self.phase != Phase.CLOSED and not longer:
            self.enter(Phase.HALTED, until, Reason.BREAKER)

    def run_timers(self, is_past):
        for timer, action in (
            ("average_due", self.follow_average),
            ("schedule_due", self.reach_schedule),
            ("phase_due", self.end_phase),
            ("imbalance_due", self.publish_imbalance),
        )[: 3 if is_past else 4]:
            due = getattr(self, timer)
            if due is not None and due <= self.venue.time:
                self.venue.mark_dirty(self)
                action()

    def reach_schedule(self):
        since, now = self.schedule_due, self.venue.time
        passed = [phase for time, phase in self.timetable(since) if since <= time <= now]
        if Phase.CLOSED in passed:
            self.close()
        elif not self.schedule:
            self.expire_day_orders()
        self.follow_schedule(self.schedule or Phase.CONTINUOUS in passed)

    def end_phase(self):
        if self.phase == Phase.LIMIT_STATE and self.is_limit_lifted():
            self.announce(Phase.CONTINUOUS, None, Reason.PRICE_BAND)
        elif self.phase == Phase.LIMIT_STATE:
            self.enter(Phase.HALTED, self.after(self.halt_ms), Reason.PRICE_BAND)
        elif self.phase != Phase.HALTED:
            self.resume(Reason.TIME_ELAPSED)
        else:
            self.reopen(Reason.TIME_ELAPSED)

    def reopen(self, reason):
        if (self.interrupted or self.scheduled_phase()) == Phase.CLOSED:
            self.enter(Phase.CLOSED, None, reason)
        elif self.venue.halted_until > self.venue.time:
            self.enter(Phase.HALTED, self.venue.halted_until, Reason.BREAKER)
        elif self.legs and not self.interrupted:
            self.resume(reason)
        else:
            until = None if self.interrupted else self.after(self.auction_ms)
            self.enter(Phase.AUCTION, until, reason)
