"""The model's venue, which turns command records into the outcomes that the engine must match."""

import math
import struct
from collections import namedtuple
from copy import copy
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

from tests.engine.reference import checks
from tests.engine.reference.book import Order, width
from tests.engine.reference.instrument import DAY, MILLISECOND, SECOND, Instrument, set_defaults
from twinbook.engine import records
from twinbook.engine.model.batches import decode_text
from twinbook.engine.model.parameters import Scope
from twinbook.engine.records import (
    ABSENT,
    BY_LEGS,
    EVERYONE,
    MAX_QTY,
    MAX_RATIO,
    OFF_GRID,
    UNKNOWN,
    Action,
    Column,
    CommandFlag,
    EventFlag,
    EventKind,
    Parameter,
    Phase,
    Reason,
    TimeInForce,
)

FIELDS = "kind request account instrument id side price qty leaves shown reason flags maker_id"
Outcome = namedtuple("Outcome", FIELDS + " maker_leaves", defaults=[0] * 10)

SETS_TERMS = (EventKind.ACCEPTED, EventKind.MODIFIED, EventKind.TRIGGERED)
FIXED_TERMS = ("type", "tif", "stp")
VIEWS = {
    Action.LIST_INSTRUMENT: records.Listing,
    Action.SET: records.Setting,
    Action.SET_PHASE: records.PhaseChange,
    Action.SET_SCHEDULE: records.Scheduling,
    Action.OPEN_SENDER: records.Opening,
    Action.CANCEL_SENDER_ORDERS: records.Opening,
}
REJECTIONS = {
    Action.NEW: EventKind.REJECTED,
    Action.MODIFY: EventKind.MODIFY_REJECTED,
    Action.CANCEL: EventKind.CANCEL_REJECTED,
    Action.MASS_CANCEL: EventKind.CANCEL_REJECTED,
}


def outcomes(events):
    """Put the engine's events in the model's form."""
    found, texts = [], {}
    for position, values in enumerate(events[list(Outcome._fields)].tolist()):
        if values[0] == EventKind.TEXT:
            texts[Column(events[position]["column"]).name.lower()] = decode_text(events[position])
        elif values[0] != EventKind.APPLIED:
            found.append(Outcome(*map(given, values))._replace(**texts))
            texts = {}
    return found


def given(value):
    return None if value == ABSENT else value


def parse(rows):
    dtype = VIEWS.get(rows["action"][-1], records.Command).dtype
    values = rows[-1:].view("u1")[: dtype.itemsize].view(dtype)[0].tolist()
    command = SimpleNamespace(**dict(zip(dtype.names, map(given, values), strict=True)))
    command.legs = []
    for text in rows[:-1]:
        if text["column"] == Column.LEGS:
            command.legs += filter(any, struct.iter_unpack("<ii", text.tobytes()[16:]))
        else:
            command.id = decode_text(text)
    return command


class Venue:
    """The model's counterpart of `Matcher`."""

    def __init__(self):
        set_defaults(self, Scope.VENUE)
        self.instruments, self.accounts, self.positions, self.dirty = [], [], {}, []
        self.met, self.combinations = [], 0
        self.seq = self.time = self.breaker_level = self.halted_until = 0

    def apply(self, rows, time):
        """Run one well-formed command, with its text."""
        command = parse(rows)
        self.events, self.request, self.seq, self.time = [], 0, self.seq + 1, max(self.time, time)
        self.pass_time()
        self.request = command.request
        by_legs = getattr(command, "instrument", 0) == BY_LEGS
        reason = self.serve_by_legs(command) if by_legs else self.serve(command)
        if reason:
            echo = {name: getattr(command, name) for name in ("id", "side", "price", "qty")}
            instrument_id = UNKNOWN if by_legs else command.instrument
            head = REJECTIONS[command.action], self.request, command.account, instrument_id
            self.events.append(Outcome(*head, reason=reason, **echo))
        else:
            self.cascade()
        return self.events

    def serve(self, command):
        return getattr(self, "on_" + Action(command.action).name.lower())(command)

    def serve_by_legs(self, command):
        legs, ratios = self.legs(command), [abs(ratio) for _, ratio in command.legs]
        if len(legs) < len(ratios) or math.gcd(*ratios) > 1 or max(ratios) > MAX_RATIO:
            return Reason.INVALID_LEGS
        command, negated = copy(command), {leg: -ratio for leg, ratio in legs.items()}
        for instrument in self.instruments:
            if instrument.legs == negated:
                command.flags |= CommandFlag.REVERSED
                command.side = command.side and 3 - command.side
                if command.price not in (None, OFF_GRID):
                    command.price = -command.price
            if instrument.legs in (legs, negated):
                command.instrument = instrument.number
                return self.serve(command)
        if command.action != Action.NEW:
            return Reason.UNKNOWN_SYMBOL
        if self.combinations >= self.max_combinations:
            return Reason.TOO_MANY_COMBINATIONS
        first, command.instrument = next(iter(legs)), len(self.instruments)
        tick = Fraction(math.gcd(*(int(100 * leg.tick * n) for leg, n in legs.items())), 100)
        instrument = Instrument(self, command.instrument, tick, first.lot, legs)
        instrument.schedule, instrument.is_combination = first.schedule, True
        instrument.schedule_due = instrument.next_change()
        self.instruments.append(instrument)
        if reason := self.serve(command):
            self.instruments.pop()
        self.combinations += not reason
        return reason

    def legs(self, command):
        return {self.instruments[number]: ratio for number, ratio in sorted(command.legs)}

    def stp(self, order):
        return order.stp or self.accounts[order.account].stp

    def avoids(self, taker, maker):
        rests = taker in self.instruments[taker.instrument].orders
        return taker.account == maker.account and (self.stp(taker) or (rests and maker.stp))

    def breaks_collar(self, order, prices):
        spread, collar = self.instruments[order.instrument], self.accounts[order.account].collar_bp
        return any(
            order.sign * ratio * (prices[leg] - reference) > abs(ratio) * width(reference, collar)
            for leg, ratio in spread.legs.items()
            if collar and (reference := leg.collar_reference) is not None
        )

    def level_of(self, order):
        queue = self.instruments[order.instrument].queue("shown", order.side)
        return [each for each in queue if each.price == order.price]

    def orders(self, account=None):
        orders = [each for instrument in self.instruments for each in instrument.orders]
        orders = [each for each in orders if account in (None, each.account)]
        return sorted(orders, key=lambda each: each.number)

    def midnight(self, time):
        offset = self.utc_offset * 60 * SECOND
        return (time + offset) // DAY * DAY - offset

    def report(self, kind, order, **changes):
        head = kind, self.request, order.account, order.instrument, order.id, order.side
        shown = order.slice if order.queue_kind == "shown" else 0
        outcome = Outcome(*head, order.price, order.qty, order.qty, shown)
        if kind in SETS_TERMS:
            changes["maker_leaves"] = order.expires or 0
        self.events.append(outcome._replace(**changes))

    def publish(self, kind, instrument_id, account=EVERYONE, **fields):
        blank = {"price": None, "qty": None, "leaves": None}
        self.events.append(Outcome(kind, self.request, account, instrument_id, **blank | fields))

    def mark_dirty(self, instrument):
        if instrument not in self.dirty:
            self.dirty.append(instrument)

    def cascade(self):
        while self.dirty or self.match_resting():
            self.dirty.pop().cascade()

    def match_resting(self):
        firsts = [m.level(side)[:1] for m in self.instruments if m.legs for side in (1, 2)]
        for (order,) in sorted(filter(None, firsts), key=lambda first: first[0].number):
            instrument = self.instruments[order.instrument]
            if route := instrument.reachable_route(order, order.price):
                instrument.match(order, route)
                return True
        return False

    def cancel_all(self, orders, reason):
        for order in orders:
            self.mark_dirty(self.instruments[order.instrument])
            self.instruments[order.instrument].cancel(order, reason)

    def pass_time(self):
        due = [each for each in self.orders() if each.expires and each.expires <= self.time]
        self.cancel_all(sorted(due, key=lambda each: each.expires), Reason.EXPIRED)
        for instrument in self.instruments:
            instrument.run_timers()
        if self.dirty:
            self.cascade()

    def find(self, command):
        return next((each for each in self.orders(command.account) if each.id == command.id), None)

    def on_new(self, command):
        instrument = self.instruments[command.instrument]
        names = "account instrument id sender side type tif stp qty price stop_price"
        order = Order(
            **{name: getattr(command, name) for name in names.split()},
            number=self.seq,
            post_only=bool(command.flags & CommandFlag.POST_ONLY),
            reversed=bool(command.flags & CommandFlag.REVERSED),
            display_qty=command.display_qty or None,
            expires=command.expires or None,
        )
        for reason in checks.check_new(instrument, order, self.find(command)):
            return reason
        if order.tif == TimeInForce.DAY and not instrument.schedule:
            order.expires = self.midnight(self.time) + DAY
        order.cut_slice()
        self.report(EventKind.ACCEPTED, order)
        instrument.execute(order)
        return self.mark_dirty(instrument)

    def check_target(self, command, order):
        if order is None:
            yield Reason.UNKNOWN_ORDER
        if command.instrument != order.instrument:
            named, own = self.instruments[command.instrument], self.instruments[order.instrument]
            misread = command.action == Action.MODIFY and (named.tick, named.lot) != (
                own.tick,
                own.lot,
            )
            if misread or not command.flags & CommandFlag.DEFAULT_SYMBOL:
                yield Reason.WRONG_SYMBOL

    def on_cancel(self, command):
        order = self.find(command)
        for reason in self.check_target(command, order):
            return reason
        return self.cancel_all([order], Reason.REQUESTED)

    def on_mass_cancel(self, command):
        instrument_id = (
            UNKNOWN if command.flags & CommandFlag.DEFAULT_SYMBOL else command.instrument
        )
        chosen = [
            each
            for each in self.orders(command.account)
            if command.side in (0, each.side) and instrument_id in (UNKNOWN, each.instrument)
        ]
        self.cancel_all(chosen, Reason.REQUESTED)
        self.publish(EventKind.MASS_CANCELLED, instrument_id, command.account, side=command.side)

    def check_modify(self, command, order, wanted):
        """Yield objections, filling in `wanted` on the way."""
        yield from self.check_target(command, order)
        instrument = self.instruments[order.instrument]
        if command.side not in (0, order.side):
            yield Reason.WRONG_SIDE
        if (
            (command.stop_price and order.queue_kind != "stop")
            or (command.display_qty and not order.display_qty)
            or (command.expires and order.tif != TimeInForce.GTD)
            or (command.flags & CommandFlag.POST_ONLY and not order.post_only)
            or any(getattr(command, name) not in (0, getattr(order, name)) for name in FIXED_TERMS)
        ):
            yield Reason.CONFLICTING_TERMS
        if command.price is not None:
            if order.price is None:
                yield Reason.CONFLICTING_TERMS
            if order.reversed and command.flags & CommandFlag.DEFAULT_SYMBOL:
                yield Reason.WRONG_SYMBOL
            yield from checks.check_price(instrument, command.price)
            wanted.price = command.price
        if command.qty is not None:
            yield from checks.check_qty(command.qty)
            wanted.qty = command.qty - order.filled * bool(command.flags & CommandFlag.TOTAL_QTY)
            if wanted.qty <= 0:
                return
            if wanted.qty + order.filled > MAX_QTY:
                yield Reason.QTY_TOO_LARGE
        wanted.display_qty = command.display_qty or order.display_qty
        wanted.expires = command.expires or order.expires
        if order.queue_kind == "stop" and command.stop_price is not None:
            wanted.stop_price = command.stop_price
        yield from checks.check_options(instrument, wanted, order.hidden_slices)
        if keeps_place(order, wanted):
            yield from checks.check_open(instrument)
            return
        if (
            order.queue_kind != "stop"
            and instrument.phase == Phase.CONTINUOUS
            and instrument.is_through(wanted)
        ):
            yield Reason.PRICE_BAND
        yield from checks.check_admission(instrument, wanted, order)

    def on_modify(self, command):
        order = self.find(command)
        wanted = order and replace(order)
        for reason in self.check_modify(command, order, wanted):
            return reason
        instrument = self.instruments[order.instrument]
        if wanted.qty <= 0:
            instrument.cancel(order, Reason.TOTAL_REACHED)
        elif keeps_place(order, wanted):
            vars(order).update(vars(wanted), slice=min(order.slice, wanted.qty))
            self.report(EventKind.MODIFIED, order, flags=EventFlag.KEPT_PLACE)
        else:
            instrument.orders.remove(order)
            wanted.cut_slice()
            self.report(EventKind.MODIFIED, wanted)
            instrument.execute(wanted)
        return self.mark_dirty(instrument)

    def on_list_instrument(self, command):
        tick = Fraction(command.tick_units, 10**command.tick_places)
        lot = Fraction(command.lot_units, 10**command.lot_places)
        self.instruments.append(Instrument(self, command.instrument, tick, lot, self.legs(command)))
        self.instruments[-1].apply_breaker()

    def on_open_account(self, _):
        self.accounts.append(SimpleNamespace())
        set_defaults(self.accounts[-1], Scope.ACCOUNT)

    def on_tick(self, _):
        pass

    on_open_sender = on_tick

    def on_cancel_sender_orders(self, command):
        orders = [each for each in self.orders() if each.sender == command.number]
        orders.sort(key=lambda each: (each.account, -each.number))
        self.cancel_all(orders, Reason.DISCONNECTED)

    def on_set_phase(self, command):
        until = self.time + command.duration_ms * MILLISECOND if command.duration_ms else None
        if command.instrument == EVERYONE:
            self.halted_until = 0
        for instrument in self.instruments:
            stays = command.phase == Phase.HALTED and instrument.is_suspended()
            if command.instrument == instrument.number or (
                command.instrument == EVERYONE and not stays
            ):
                instrument.enter(command.phase, until, Reason.OPERATOR)

    def on_set_schedule(self, command):
        instrument = self.instruments[command.instrument]
        led = [
            each
            for each in instrument.spreads()
            if each.is_combination and next(iter(each.legs)) is instrument
        ]
        for each in [instrument, *reversed(led)]:
            each.schedule = command if command.days else None
            each.adopt_schedule()

    def on_set(self, command):
        name = Parameter(command.parameter).name.lower()
        if name == "position":
            self.positions[command.account, command.instrument] = command.value
        elif command.account != UNKNOWN:
            setattr(self.accounts[command.account], name, command.value)
            for instrument in self.instruments if name == "stp" else []:
                self.mark_dirty(instrument)
            if self.accounts[command.account].blocked:
                self.cancel_all(self.orders(command.account), Reason.ACCOUNT_BLOCKED)
        elif command.instrument != UNKNOWN:
            instrument = self.instruments[command.instrument]
            setattr(instrument, name, command.value)
            if name == "reference_price":
                instrument.last_price, instrument.prices_seen = None, []
                instrument.collar_reference = command.value
            if name in ("reference_price", "band_bp", "band_window_ms"):
                instrument.restart_bands()
            self.mark_dirty(instrument)
        elif name == "utc_offset":
            self.move_clocks(command.value)
        else:
            setattr(self, name, command.value)
            if name == "index_reference":
                self.breaker_level = 0
            if name == "index_value" and self.index_value and self.index_reference:
                self.check_breakers()

    def move_clocks(self, offset):
        shift = (offset - self.utc_offset) * 60 * SECOND
        before = [(each, each.scheduled_phase(), each.end_of_day()) for each in self.instruments]
        self.utc_offset = offset
        for instrument, phase, end_of_day in before if shift else []:
            instrument.follow_offset(phase, end_of_day <= self.time + shift)

    def check_breakers(self):
        fall = 10_000 * (1 - Fraction(self.index_value, self.index_reference))
        levels = [each for each in (1, 2, 3) if fall >= getattr(self, f"breaker_{each}_bp")]
        if levels and levels[-1] > self.breaker_level:
            self.breaker_level = levels[-1]
            pause = self.time + self.breaker_halt_ms * MILLISECOND
            until = self.midnight(self.time) + DAY if self.breaker_level == 3 else pause
            self.halted_until = max(self.halted_until, until)
            for instrument in self.instruments:
                instrument.apply_breaker()


def keeps_place(order, wanted):
    same = (order.price, order.stop_price) == (wanted.price, wanted.stop_price)
    return same and wanted.qty <= order.qty
