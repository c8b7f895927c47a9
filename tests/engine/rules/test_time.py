"""Whatever falls due runs in order of its time, so no result depends on how time was stepped."""

import os
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from tests.engine.flow import Flow
from tests.engine.script import check
from tests.engine.spread_flow import SpreadFlow
from twinbook import Engine
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.times import DAY, time_of
from twinbook.engine.records import Event, EventFlag, EventKind
from twinbook.engine.structs import join_rows

SEEDS = range(int(os.environ.get("TWINBOOK_MODEL_SEEDS", "16")))
HOURS = {"opening_auction": "09:00", "open": "09:30", "closing_auction": "15:55", "close": "16:00"}


def timed_flow(seed):
    flow = (Flow, SpreadFlow)[seed % 2](seed)
    flow.controls += [flow.schedule, flow.phase, flow.calendar, flow.band]
    return flow


def run(matcher, rows, time):
    return join_rows([matcher.apply(rows, time)], Event)


def without_stepping(parts, kinds=(EventKind.IMBALANCE, EventKind.APPLIED)):
    """Leave out what tells how time was stepped: ticks, imbalances and sequence numbers."""
    events = join_rows(parts, Event)
    events["seq"] = 0
    return events[~np.isin(events["kind"], kinds)].tolist()


def step_both(coarse, fine, times, rows, end):
    """Give both matchers a tick for each of `times`, but let time pass in `fine` alone."""
    start, tick = coarse.time, commands.tick()
    stepped, leapt = [], []
    for time in times:
        stepped.append(run(fine, tick, time))
        leapt.append(run(coarse, tick, start))
    return [*leapt, run(coarse, rows, end)], [*stepped, run(fine, rows, end)]


def moments(flow, matcher):
    """Yield times before the flow's: just when something is due, and any others."""
    for _ in range(60):
        due, anytime = matcher.next_due or flow.time, flow.random.randint(matcher.time, flow.time)
        time = max(matcher.time, flow.random.choice([due, due, due, anytime]))
        if time >= flow.time:
            return
        yield time


@pytest.mark.parametrize("seed", SEEDS)
def test_coarse_and_fine_steps_give_the_same_events_and_state(seed):
    flow, coarse, fine = timed_flow(seed), Matcher("pin"), Matcher("ladder")
    step_both(coarse, fine, [], flow.opening(), flow.time)
    for _ in range(150):
        rows = flow.batch(8)
        leapt, stepped = step_both(coarse, fine, moments(flow, fine), rows, flow.time)
        assert without_stepping(leapt) == without_stepping(stepped)
        assert coarse.state_hash() == fine.state_hash()


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_months_without_a_command_leave_the_same_orders_however_they_pass(seed):
    flow, coarse, fine = timed_flow(seed + seed // 2 % 2), Matcher("pin"), Matcher("ladder")
    step_both(coarse, fine, [], flow.opening(), flow.time)
    phases = range(EventKind.CONTINUOUS, EventKind.APPLIED + 1)
    for step in range(60):
        rows, start = flow.batch(8), coarse.time
        if step % 20 == 19:
            flow.time += flow.random.randrange(40, 200) * DAY
        rows["expires"] += (rows["expires"] > start) * (rows["action"] == 0) * 80 * DAY
        restored = Matcher("pin", coarse.image())
        times = range(start, flow.time, 10 * DAY)[1:]
        leapt, stepped = step_both(coarse, fine, times, rows, flow.time)
        assert without_stepping(leapt, phases) == without_stepping(stepped, phases)
        assert coarse.state_hash() == fine.state_hash()
        again, _ = step_both(restored, restored.clone(), times, rows, flow.time)
        assert join_rows(again, Event).tobytes() == join_rows(leapt, Event).tobytes()


@pytest.mark.parametrize("seed", SEEDS)
def test_orders_that_rest_crossed_trade_only_in_an_auction_that_was_announced(seed):
    flow, matcher, parts = timed_flow(seed), Matcher(), []
    parts.append(run(matcher, flow.opening(), flow.time))
    for _ in range(150):
        parts.append(run(matcher, flow.batch(8), flow.time))
        matcher.check_invariants()  # among them, that no book trades while it is crossed
    phases, events = {}, join_rows(parts, Event)
    for kind, number, flags in events[["kind", "instrument", "flags"]].tolist():
        if EventKind.CONTINUOUS <= kind <= EventKind.LIMIT_STATE:
            phases[number] = kind
        elif kind == EventKind.TRADE and flags & EventFlag.AUCTION:
            assert phases[number] == EventKind.AUCTION
        elif kind == EventKind.TRADE:
            assert phases.get(number) in (None, EventKind.CONTINUOUS, EventKind.LIMIT_STATE)
    assert all(earlier <= later for earlier, later in pairwise(events["time"].tolist()))


def at(*fields):
    return time_of(datetime(*fields, tzinfo=UTC))


def phases_until(engine, end):
    events = (each for each in engine.advance(end) if each.event != "imbalance")
    return [
        (each.event, f"{datetime.fromtimestamp(each.time // 10**9, UTC):%d %H:%M}")
        for each in events
    ]


def test_a_new_york_venue_opens_at_its_own_half_past_nine_after_the_clocks_change():
    engine = Engine({"ACME": 1})
    engine.advance(at(2026, 3, 7))
    engine.configure(time_zone="America/New_York", schedule={"open": "09:30", "close": "16:00"})
    assert phases_until(engine, at(2026, 3, 8, 13, 31)) == [
        ("continuous", "07 14:30"),
        ("closed", "07 21:00"),
        ("continuous", "08 13:30"),
    ]
    assert engine.submit(1, "buy", 1, 1)[0].event == "accepted"


@pytest.mark.parametrize(
    ("start", "hours", "expected"),
    [
        (at(2026, 3, 8), {"open": "02:30", "close": "04:00"}, ["08 07:00", "08 08:00"]),
        (at(2026, 11, 1), {"open": "01:30", "close": "04:00"}, ["01 05:30", "01 09:00"]),
    ],
)
def test_a_local_time_that_is_skipped_or_repeated_comes_once(start, hours, expected):
    engine = Engine({"ACME": 1})
    engine.advance(start)
    engine.configure(symbol="ACME", time_zone="America/New_York", schedule=hours)
    assert [time for _, time in phases_until(engine, start + DAY)] == expected


def test_a_holiday_that_is_far_off_leaves_halts_and_auctions_alone_at_midnight():
    check("""
        set holidays=2030-12-25
        at 23:50
        phase halted duration_ms=3600000 -> halted operator
        at 24:49
        at 24:51                -> auction time_elapsed; imbalance 0; continuous time_elapsed
        phase closed            -> closed operator
        at 100:00
    """)


def test_a_crossed_book_that_loses_its_schedule_while_closed_gets_its_auction():
    check("""
        schedule open=00:00 closing_auction=15:00 close=16:00
        at 15:00                -> auction schedule; imbalance 0
        buy a 1@102
        sell b 1@100
        phase halted duration_ms=7200000 -> halted operator
        at 18:00                -> closed schedule
        schedule                -> auction schedule; imbalance 1@101
        at 18:01                -> trade b a 1@101; continuous time_elapsed
    """)


def test_weeks_of_holidays_do_not_make_a_gap_skip_the_next_open():
    engine = Engine({"ACME": 1, "OTHER": 1})
    engine.advance(at(2030, 1, 7, 15, 56))
    holidays = [date(2030, 1, 8) + timedelta(each) for each in range(52)]
    engine.configure(schedule=HOURS)
    engine.configure(symbol="ACME", holidays=holidays)
    engine.submit("a", "buy", 102, 1, tif="gtd", expires=at(2030, 6, 1))
    engine.submit("b", "sell", 100, 1)
    engine.set_phase("halted", duration_ms=3_600_000)
    assert [each.event for each in engine.advance(at(2030, 7, 1)) if each.id] == ["trade"]


def test_the_first_step_from_1970_skips_the_idle_sessions():
    engine = Engine({"ACME": 1})
    engine.configure(schedule=HOURS)
    assert phases_until(engine, at(2026, 3, 9, 10)) == [("continuous", "09 10:00")]


def test_centuries_with_a_resting_order_cost_a_month_of_sessions():
    engine = Engine({"ACME": 1})
    engine.submit(1, "buy", 1, 1)
    engine.configure(schedule=HOURS)
    assert 100 < len(engine.advance(at(2250, 1, 1))) < 250


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time_zone": "Mars/Olympus"}, "time_zone: must be a zone such as"),
        ({"time_zone": "../../etc/passwd"}, "time_zone: must be a zone such as"),
        ({"time_zone": 5}, "time_zone: must be a name"),
        ({"time_zone": "UTC", "utc_offset": "+01:00"}, "takes the place of utc_offset"),
        ({"holidays": "2026-12-25"}, "holidays: must be a list of dates"),
        ({"holidays": ["25/12/2026"]}, "a date must be like"),
        ({"holidays": ["2100-01-01"]}, "before 2100"),
        (
            {"holidays": [f"{2000 + n // 9}-01-0{1 + n % 9}" for n in range(513)]},
            "512 dates at most",
        ),
        ({"early_closes": ["2026-12-24"]}, "must give each date a time"),
        ({"early_closes": {"2026-12-24": "1 pm"}}, "a time of day must be like"),
    ],
)
def test_a_calendar_that_cannot_be_read_is_named_and_changes_nothing(settings, message):
    engine = Engine({"ACME": 1})
    before = engine.state_hash()
    with pytest.raises(ValueError, match=message):
        engine.configure(max_orders=5, **settings)
    assert engine.state_hash() == before
