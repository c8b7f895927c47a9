"""One instrument's bands, phases and timers."""

import datetime

from tests.engine.reference.book import Book, width
from tests.engine.reference.spreads import Spreads
from twinbook.engine.model.parameters import Scope, specs_of
from twinbook.engine.records import ABSENT, MAX_PRICE, EventKind, Phase, Reason, Side, TimeInForce

MILLISECOND, SECOND, DAY = 10**6, 10**9, 86_400 * 10**9


def set_defaults(thing, scope):
    for spec in specs_of(scope).values():
        setattr(thing, spec.field, None if spec.default == ABSENT else spec.default)


class Instrument(Book, Spreads):
    """An instrument in the model: its settings, bands, phases and timers."""

    def __init__(self, venue, number, tick, lot, legs):
        self.legs, self.collar_reference, self.is_combination = legs, None, False
        self.venue, self.number, self.tick, self.lot = venue, number, tick, lot
        set_defaults(self, Scope.INSTRUMENT)
        self.orders, self.prices_seen, self.recent_trades = [], [], []
        self.phase = Phase.CONTINUOUS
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
        if phase == Phase.CONTINUOUS or (self.phase, phase) == (Phase.AUCTION, Phase.CLOSED):
            self.uncross()
        held = self.phase in (Phase.AUCTION, Phase.CLOSED) and not self.phase_due
        if phase != Phase.HALTED or until is None:
            self.interrupted = None
        elif held and self.phase != self.scheduled_phase():
            self.interrupted = self.phase
        self.announce(phase, until, reason)
        self.venue.mark_dirty(self)
        if phase == Phase.CLOSED:
            self.expire_day_orders()
        if phase == Phase.AUCTION:
            self.publish_imbalance()

    def publish_imbalance(self):
        price, volume, excess = self.indicate()
        side = Side.BUY if excess > 0 else Side.SELL if excess < 0 else Side.NONE
        fields = {"price": price, "qty": volume, "leaves": abs(excess), "side": side}
        self.venue.publish(EventKind.IMBALANCE, self.number, **fields)
        interval = self.imbalance_ms * MILLISECOND
        self.imbalance_due = self.venue.time - self.venue.time % interval + interval

    def expire_day_orders(self):
        for queue_kind in ("shown", "stop"):
            for order in self.queue(queue_kind, Side.BUY) + self.queue(queue_kind, Side.SELL):
                if order.tif == TimeInForce.DAY:
                    self.venue.cancel_all([order], Reason.EXPIRED)

    def timetable(self, around):
        """Each scheduled change for a week and more either way, as its time and its phase."""
        schedule, changes = self.schedule, []
        for day in range(-9, 10) if schedule else []:
            midnight = self.venue.midnight(around) + day * DAY
            local_days = (midnight + self.venue.utc_offset * 60 * SECOND) // DAY
            date = datetime.date(1970, 1, 1) + datetime.timedelta(days=local_days)
            if schedule.days & 2 ** date.weekday():
                changes += [
                    (midnight + schedule.opening_auction * SECOND, Phase.AUCTION),
                    (midnight + schedule.open * SECOND, Phase.CONTINUOUS),
                    (midnight + schedule.closing_auction * SECOND, Phase.AUCTION),
                    (midnight + schedule.close * SECOND, Phase.CLOSED),
                ]
        return changes

    def scheduled_phase(self):
        past = [phase for time, phase in self.timetable(self.venue.time) if time <= self.venue.time]
        return past[-1] if past else Phase.CONTINUOUS

    def next_change(self, phases=tuple(Phase)):
        now = self.venue.time
        times = (time for time, phase in self.timetable(now) if time > now and phase in phases)
        return next(times, None)

    def end_of_day(self):
        return self.next_change([Phase.CLOSED]) or self.venue.midnight(self.venue.time) + DAY

    def is_suspended(self):
        return self.phase == Phase.HALTED and self.phase_due is None

    def close(self):
        if self.is_suspended():
            self.expire_day_orders()
        else:
            self.enter(Phase.CLOSED, None, Reason.SCHEDULE)

    def adopt_schedule(self):
        if self.scheduled_phase() == Phase.CLOSED:
            self.close()
        self.follow_schedule()
        if not self.schedule and self.orders:
            self.schedule_due = self.end_of_day()

    def follow_offset(self, old_phase, day_is_over):
        if self.schedule and self.scheduled_phase() == old_phase:
            self.schedule_due = self.next_change()
        else:
            self.adopt_schedule()
        if day_is_over:
            self.expire_day_orders()

    def follow_schedule(self):
        self.schedule_due = self.next_change()
        reopening = self.phase == Phase.AUCTION and self.phase_due
        if self.schedule and self.phase != Phase.HALTED and not reopening:
            self.resume(Reason.SCHEDULE)
        if self.schedule:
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

    def run_timers(self):
        for timer, action in (
            ("average_due", self.follow_average),
            ("schedule_due", self.reach_schedule),
            ("phase_due", self.end_phase),
            ("imbalance_due", self.publish_imbalance),
        ):
            due = getattr(self, timer)
            if due is not None and due <= self.venue.time:
                self.venue.mark_dirty(self)
                action()

    def reach_schedule(self):
        since, now = self.schedule_due, self.venue.time
        passed = [phase for time, phase in self.timetable(since) if since <= time <= now]
        if not self.schedule:
            self.expire_day_orders()
        elif Phase.CLOSED in passed:
            self.close()
        self.follow_schedule()

    def end_phase(self):
        if self.phase == Phase.LIMIT_STATE and self.is_limit_lifted():
            self.announce(Phase.CONTINUOUS, None, Reason.PRICE_BAND)
        elif self.phase == Phase.LIMIT_STATE:
            self.enter(Phase.HALTED, self.after(self.halt_ms), Reason.PRICE_BAND)
        elif self.phase != Phase.HALTED:
            self.resume(Reason.TIME_ELAPSED)
        elif (self.interrupted or self.scheduled_phase()) == Phase.CLOSED:
            self.enter(Phase.CLOSED, None, Reason.TIME_ELAPSED)
        elif self.venue.halted_until > self.venue.time:
            self.enter(Phase.HALTED, self.venue.halted_until, Reason.BREAKER)
        elif self.legs and not self.interrupted:
            self.resume(Reason.TIME_ELAPSED)
        else:
            until = None if self.interrupted else self.after(self.auction_ms)
            self.enter(Phase.AUCTION, until, Reason.TIME_ELAPSED)
