"""Schedules and calendars, worked out with `datetime` and the time zone database itself."""

from datetime import datetime, time, timedelta, timezone
from functools import cache
from zoneinfo import ZoneInfo

from twinbook.engine.records import Phase

SECOND = 10**9
PHASES = (Phase.AUCTION, Phase.CONTINUOUS, Phase.AUCTION, Phase.CLOSED)


def zone_for(name, utc_offset):
    return ZoneInfo(name) if name else timezone(timedelta(minutes=utc_offset))


def local(zone, moment):
    return datetime.fromtimestamp(moment // SECOND, zone).replace(tzinfo=None)


def first_time(zone, wanted):
    """When the local clock first shows a time, or has jumped over it."""
    moment = int(wanted.replace(tzinfo=zone).timestamp()) * SECOND
    while local(zone, moment - SECOND) >= wanted:
        moment -= SECOND
    return moment


def next_midnight(zone, moment):
    return first_time(zone, datetime.combine(local(zone, moment).date(), time()) + timedelta(1))


@cache
def timetable(schedule, zone, holidays, early_closes, today):
    """Each scheduled change for some weeks either way, as its time and its phase."""
    days, *seconds = schedule
    changes = []
    for date in (today + timedelta(each) for each in range(-20, 21)):
        if not days & 2 ** date.weekday() or str(date) in holidays:
            continue
        start, opens, closing, close = (
            datetime.combine(date, time()) + timedelta(seconds=each) for each in seconds
        )
        for early in (datetime.fromisoformat(" ".join(each)) for each in early_closes):
            if start < early < close:
                opens = min(opens, early)
                closing, close = max(opens, early - (close - closing)), early
        marks = (first_time(zone, each) for each in (start, opens, closing, close))
        changes += zip(marks, PHASES, strict=True)
    return changes


@cache
def closed_dates(zone, holidays, early_closes):
    """The changes of an instrument that has no schedule."""
    changes = []
    for date, start in sorted((dict(early_closes) | dict.fromkeys(holidays, "00:00")).items()):
        closes = first_time(zone, datetime.fromisoformat(f"{date} {start}"))
        if changes and changes[-1][0] == closes:
            changes.pop()
        else:
            changes.append((closes, Phase.CLOSED))
        changes.append(
            (first_time(zone, datetime.fromisoformat(date) + timedelta(1)), Phase.CONTINUOUS)
        )
    return changes


class Calendar:
    """The part of `Instrument` that knows its hours. `own` has its own parts of the calendar."""

    def part(self, key):
        parent = next(iter(self.legs)) if self.is_combination else self.venue
        return parent.part(key) if self.own.get(key) is None else self.own[key]

    def zone(self):
        return zone_for(self.part("time_zone"), self.venue.utc_offset)

    def calendar(self):
        return self.zone(), self.part("holidays"), self.part("early_closes")

    def timetable(self, around):
        holidays, early_closes = self.part("holidays") or [], self.part("early_closes") or {}
        dates = tuple(holidays), tuple(early_closes.items())
        if not self.schedule:
            return closed_dates(self.zone(), *dates)
        return timetable(self.schedule, self.zone(), *dates, local(self.zone(), around).date())

    def scheduled_phase(self):
        past = [phase for at, phase in self.timetable(self.venue.time) if at <= self.venue.time]
        return past[-1] if past else Phase.CONTINUOUS

    def next_change(self, phases=tuple(Phase)):
        now = self.venue.time
        return next((at for at, phase in self.timetable(now) if at > now and phase in phases), None)

    def is_closing(self):
        """Whether the next close comes before any more continuous trading."""
        changes, now = self.timetable(self.venue.time), self.venue.time
        for first in range(0, len(changes) if self.schedule else 0, 4):
            _, opens, closing, close = (at for at, _ in changes[first : first + 4])
            if close > now:
                return closing <= max(now, opens)
        return False

    def end_of_day(self):
        if self.schedule:
            return self.next_change([Phase.CLOSED])
        return next_midnight(self.zone(), self.venue.time)
