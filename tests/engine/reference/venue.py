"""The model's venue, which turns command records into the outcomes that the engine must match."""

import math
import struct
from collections import namedtuple
from copy import copy
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

from tests.engine.reference import checks
from tests.engine.reference.book import WAITING, Order, width
from tests.engine.reference.control import Control
from tests.engine.reference.funds import Funds, text_field
from tests.engine.reference.instrument import Instrument, set_defaults
from twinbook.engine import records
from twinbook.engine.model.batches import decode_text
from twinbook.engine.model.parameters import Scope
from twinbook.engine.model.times import DAY
from twinbook.engine.records import (
    ABSENT,
    BY_LEGS,
    EVERYONE,
    MAX_QTY,
    MAX_RATIO,
    OFF_GRID,
    TERM_FLAGS,
    UNKNOWN,
    Action,
    Column,
    CommandFlag,
    EventFlag,
    EventKind,
    OrderType,
    Phase,
    Reason,
    TimeInForce,
)

FIELDS = "kind request account instrument id side price qty leaves shown reason flags maker_id"
FIELDS = [*FIELDS.split(), "maker_leaves"]
Outcome = namedtuple(
    "Outcome", [*FIELDS, "fee", "maker_fee", "funds", "reference"], defaults=[0] * 14
)

SETS_TERMS = (EventKind.ACCEPTED, EventKind.MODIFIED, EventKind.TRIGGERED)
FIXED_TERMS = ("type", "tif", "stp")
VIEWS = {
    Action.LIST_INSTRUMENT: records.Listing,
    Action.SET: records.Setting,
    Action.SET_PHASE: records.PhaseChange,
    Action.SET_SCHEDULE: records.Scheduling,
    Action.EPOCH: records.Epoch,
    Action.SET_CALENDAR: records.CalendarChange,
    Action.BUST: records.Bust,
    Action.ADD_ASSET: records.AssetListing,
    Action.FUND_INSTRUMENT: records.Funding,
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
    for position, values in enumerate(events[FIELDS].tolist()):
        if values[0] == EventKind.TEXT:
            texts.update([text_field(events[position])])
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
    command.legs, command.records = [], rows
    for text in rows[:-1]:
        if text["column"] == Column.LEGS:
            command.legs += filter(any, struct.iter_unpack("<ii", text.tobytes()[16:]))
        else:
            command.id = decode_text(text)
    return command


class Venue(Control, Funds):
    """The model's counterpart of `Matcher`."""

    def __init__(self):
        set_defaults(self, Scope.VENUE)
        self.instruments, self.accounts, self.positions, self.dirty = [], [], {}, []
        self.met, self.is_trying, self.is_upgraded = [], False, True
        self.own, self.schedule, self.busts = {}, None, set()
        self.assets, self.totals, self.movements = {}, {}, {}
        self.seq = self.time = self.breaker_level = self.halted_until = 0

    def apply(self, rows, time):
        """Run one well-formed command, with its text."""
        command = parse(rows)
        self.events, self.request, self.seq = [], 0, self.seq + 1
        self.pass_time(max(self.time, time))
        self.request = command.request
        by_legs = getattr(command, "instrument", 0) == BY_LEGS
        reason = self.serve_by_legs(command) if by_legs else self.serve(command)
        if reason and command.action in REJECTIONS:
            is_named = (
                command.action == Action.NEW or not command.flags & CommandFlag.DEFAULT_SYMBOL
            )
            if is_named and not by_legs and self.instruments[command.instrument].delisted:
                reason = Reason.UNKNOWN_SYMBOL
            echo = {name: getattr(command, name) for name in ("id", "side", "price", "qty")}
            instrument_id = UNKNOWN if by_legs else command.instrument
            head = REJECTIONS[command.action], self.request, command.account, instrument_id
            self.events.append(Outcome(*head, reason=reason, **echo))
        elif reason:
            self.events.append(
                Outcome(EventKind.REFUSED, self.request, UNKNOWN, UNKNOWN, reason=reason)
            )
        else:
            self.cascade()
        return self.events

    def serve(self, command):
        return getattr(self, "on_" + Action(command.action).name.lower())(command)

    def serve_by_legs(self, command):
        legs, ratios = self.legs(command), [abs(ratio) for _, ratio in command.legs]
        if (
            len(legs) < len(ratios)
            or math.gcd(*ratios) > 1
            or max(ratios) > MAX_RATIO
            or any(leg.delisted for leg in legs)
        ):
            return Reason.INVALID_LEGS
        if any(leg.quote for leg in legs):
            return Reason.FUNDED_LEG
        command, negated = copy(command), {leg: -ratio for leg, ratio in legs.items()}
        for instrument in self.listed():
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
        account, today = self.accounts[command.account], self.time // DAY
        listed, limit = sum(each.is_combination for each in self.instruments), self.max_combinations
        if self.is_upgraded:
            listed, limit = account.listings.count(today), 4 * (account.max_combinations or limit)
        if listed >= limit:
            return Reason.TOO_MANY_COMBINATIONS
        first, command.instrument = next(iter(legs)), len(self.instruments)
        tick = Fraction(math.gcd(*(int(100 * leg.tick * n) for leg, n in legs.items())), 100)
        instrument = Instrument(self, command.instrument, tick, first.lot, legs)
        instrument.schedule, instrument.is_combination = first.schedule, True
        instrument.schedule_due = instrument.next_change()
        self.instruments.append(instrument)
        if reason := self.serve(command):
            self.instruments.pop()
        elif self.is_upgraded:
            account.listings.append(today)
        return reason

    def listed(self):
        return [each for each in self.instruments if not each.delisted]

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

    def report(self, kind, order, **changes):
        head = kind, self.request, order.account, order.instrument, order.id, order.side
        shown = order.slice if order.queue_kind == "shown" else 0
        outcome = Outcome(*head, order.price, order.qty, order.qty, shown)
        if kind in SETS_TERMS:
            changes |= {"maker_leaves": order.expires or 0, "maker_id": order.trail or 0}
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

    def pass_time(self, now):
        while self.is_upgraded and (due := min(self.timers(), default=now)) < now:
            self.do_what_is_due(due, is_past=True)
        self.do_what_is_due(now, is_past=False)

    def timers(self):
        times = [each.expires for each in self.orders()]
        for each in self.instruments:
            times += [each.schedule_due, each.phase_due, each.average_due]
        return filter(None, times)

    def do_what_is_due(self, time, is_past):
        self.time = time
        due = [each for each in self.orders() if each.expires and each.expires <= self.time]
        self.cancel_all(sorted(due, key=lambda each: each.expires), Reason.EXPIRED)
        for instrument in self.instruments:
            instrument.run_timers(is_past)
        if self.dirty:
            self.cascade()

    def terms(self, command):
        return command.flags & TERM_FLAGS if self.is_upgraded else 0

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
        terms = self.terms(command)
        for reason in checks.check_new(
            instrument, order, self.find(command), terms, command.spare32
        ):
            return reason
        if order.tif == TimeInForce.DAY and not instrument.schedule:
            order.expires = instrument.end_of_day()
        order.cut_slice()
        self.report(EventKind.ACCEPTED, order)
        if terms == CommandFlag.MIN_QTY and not instrument.can_fill(order, command.stop_price):
            instrument.cancel(order, Reason.UNFILLED)
        else:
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
        was_market = command.type == OrderType.MARKET and order.queue_kind in (
            "at_open",
            "at_close",
        )
        fixed = FIXED_TERMS[was_market:]
        gives_trail = command.type == OrderType.TRAILING_STOP
        if (
            (command.stop_price and order.queue_kind != "stop" and not gives_trail)
            or self.terms(command)
            or (command.display_qty and not order.display_qty)
            or (command.expires and order.tif != TimeInForce.GTD)
            or (command.flags & CommandFlag.POST_ONLY and not order.post_only)
            or any(getattr(command, name) not in (0, getattr(order, name)) for name in fixed)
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
        if gives_trail and command.stop_price is not None:
            wanted.trail = command.stop_price
        yield from checks.check_options(instrument, wanted, order.hidden_slices)
        if keeps_place(order, wanted):
            yield from checks.check_minimum(instrument, wanted, order)
            yield from checks.check_open(instrument)
            return
        if order.price is None and order.queue_kind != "stop":
            wanted.value = checks.valuation(instrument, wanted)
        if (
            order.queue_kind not in WAITING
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


def keeps_place(order, wanted):
    same = all(
        getattr(order, name) == getattr(wanted, name) for name in ("price", "stop_price", "trail")
    )
    return same and wanted.qty <= order.qty
