"""The operator's commands. A handler returns a reason if the command is refused."""

import struct
from contextlib import contextmanager
from fractions import Fraction
from types import SimpleNamespace

from tests.engine.reference.book import QUEUE_KINDS
from tests.engine.reference.calendar import local, next_midnight, zone_for
from tests.engine.reference.funds import REFUSED, text_field
from tests.engine.reference.instrument import MILLISECOND, Instrument, set_defaults
from twinbook.engine.model.batches import data_of
from twinbook.engine.model.calendars import CALENDAR_KEYS, CalendarList
from twinbook.engine.model.parameters import Scope
from twinbook.engine.model.schedule import Schedule
from twinbook.engine.records import (
    EVERYONE,
    UNKNOWN,
    Column,
    EventKind,
    Parameter,
    Phase,
    Reason,
    Side,
)


class Control:
    """The part of `Venue` that an operator changes."""

    def part(self, key):
        return self.own.get(key)

    def on_epoch(self, command):
        self.is_upgraded = command.rules_version > 1 or (self.is_upgraded and self.seq > 1)

    def on_list_instrument(self, command):
        tick = Fraction(command.tick_units, 10**command.tick_places)
        lot = Fraction(command.lot_units, 10**command.lot_places)
        instrument = Instrument(self, command.instrument, tick, lot, self.legs(command))
        negated = {leg: -ratio for leg, ratio in instrument.legs.items()}
        for each in self.listed():
            if each.legs and each.legs in (instrument.legs, negated):
                each.delist()
        self.instruments.append(instrument)
        if self.schedule:
            instrument.inherit_schedule()
        else:
            instrument.adopt_schedule(Phase.CONTINUOUS)
        instrument.apply_breaker()

    def on_open_account(self, _):
        self.accounts.append(SimpleNamespace(closed=False, listings=[]))
        set_defaults(self.accounts[-1], Scope.ACCOUNT)

    def on_tick(self, _):
        pass

    on_open_sender = on_tick

    def on_cancel_sender_orders(self, command):
        orders = [each for each in self.orders() if each.sender == command.number]
        orders.sort(key=lambda each: (each.account, -each.number))
        self.cancel_all(orders, Reason.DISCONNECTED)

    def on_delist(self, command):
        self.instruments[command.instrument].delist()

    def on_cancel_all(self, command):
        self.cancel_all(self.instruments[command.instrument].queued(*QUEUE_KINDS), Reason.OPERATOR)

    def on_close_account(self, command):
        account = self.accounts[command.account]
        if account.closed:
            return REFUSED
        account.closed = account.blocked = True
        return self.cancel_all(self.orders(command.account), Reason.ACCOUNT_CLOSED)

    def on_bust(self, command):
        texts = dict(map(text_field, command.records[1:-1]))
        if command.trade_id in self.busts or ("fee" in texts and not self.reverse(command, texts)):
            return REFUSED
        self.busts.add(command.trade_id)
        bought = command.qty if command.side == Side.BUY else -command.qty
        for account, change in ((command.account, -bought), (command.maker_account, bought)):
            if not self.instruments[command.instrument].legs:
                self.positions[account, command.instrument] += change
        id, _, maker_id, _ = struct.unpack_from("<QqQq", data_of(command.records, Column.ORDERS))
        fields = {name: getattr(command, name) for name in ("side", "price", "qty", "flags")}
        fields |= {"id": id, "maker_id": maker_id, "leaves": 0, "reason": Reason.OPERATOR}
        self.publish(EventKind.BUSTED, command.instrument, command.account, **fields | texts)
        self.cancel_unpaid(command.account)
        return self.cancel_unpaid(command.maker_account)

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
        schedule = command.days and tuple(getattr(command, name) for name in Schedule._fields)
        if command.instrument == UNKNOWN:
            self.schedule = schedule
            for each in self.instruments:
                if each.inherits_schedule or (schedule and not each.schedule):
                    each.inherit_schedule()
            return
        instrument = self.instruments[command.instrument]
        if self.schedule and not schedule and not instrument.is_combination:
            instrument.inherit_schedule()
        else:
            instrument.inherits_schedule = False
            instrument.set_schedule(schedule)

    def on_set_calendar(self, command):
        owner = self if command.instrument == UNKNOWN else self.instruments[command.instrument]
        given = CalendarList.of_command(command.records)
        reached = self.listed() if owner is self else [owner, *reversed(owner.spreads())]
        with self.following_calendars(reached):
            owner.own[CALENDAR_KEYS[command.part]] = given and given.setting

    @contextmanager
    def following_calendars(self, instruments):
        before = {
            each: (each.calendar(), each.scheduled_phase(), each.end_of_day())
            for each in instruments
        }
        yield
        for instrument, (calendar, phase, end_of_day) in before.items():
            if instrument.calendar() != calendar:
                shift = local(instrument.zone(), self.time) - local(calendar[0], self.time)
                is_over = end_of_day <= self.time + int(shift.total_seconds()) * 10**9
                instrument.follow_calendar(phase, is_over)

    def on_set(self, command):
        name = Parameter(command.parameter).name.lower()
        if name == "position":
            self.positions[command.account, command.instrument] = command.value
        elif command.account != UNKNOWN:
            return self.set_for_account(command.account, name, command.value)
        elif command.instrument != UNKNOWN:
            instrument = self.instruments[command.instrument]
            setattr(instrument, name, command.value)
            if name == "reference_price":
                instrument.last_price, instrument.prices_seen = None, []
                instrument.collar_reference = command.value
                if command.value is not None:
                    instrument.move_trailing_stops(command.value, may_trigger=False)
            if name in ("reference_price", "band_bp", "band_window_ms"):
                instrument.restart_bands()
            self.mark_dirty(instrument)
            for account in range(len(self.accounts)):
                self.cancel_unpaid(account)
        elif name == "utc_offset":
            with self.following_calendars(self.listed()):
                self.utc_offset, self.own["time_zone"] = command.value, None
        else:
            setattr(self, name, command.value)
            if name == "index_reference":
                self.breaker_level = 0
            if name == "index_value" and self.index_value and self.index_reference:
                self.check_breakers()
        return None

    def set_for_account(self, number, name, value):
        account = self.accounts[number]
        if account.closed:
            return REFUSED
        setattr(account, name, value)
        self.cancel_unpaid(number)
        for instrument in self.instruments if name == "stp" else []:
            self.mark_dirty(instrument)
        return self.cancel_all(self.orders(number) * account.blocked, Reason.ACCOUNT_BLOCKED)

    def check_breakers(self):
        fall = 10_000 * (1 - Fraction(self.index_value, self.index_reference))
        levels = [each for each in (1, 2, 3) if fall >= getattr(self, f"breaker_{each}_bp")]
        if levels and levels[-1] > self.breaker_level:
            self.breaker_level = levels[-1]
            until = self.time + self.breaker_halt_ms * MILLISECOND
            if self.breaker_level == 3:
                until = next_midnight(zone_for(self.part("time_zone"), self.utc_offset), self.time)
            self.halted_until = max(self.halted_until, until)
            for instrument in self.instruments:
                instrument.apply_breaker()
