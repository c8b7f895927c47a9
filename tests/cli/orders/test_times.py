"""The `time` column: how it is read, and what `match` does with it."""

import json
import random
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from unittest import mock
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.cli.files import outcome, read
from tests.command_line import run
from twinbook.cli.orders import timed_slicer
from twinbook.cli.orders.rows import RowReader
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import command_bounds, join_commands
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.times import SECOND, time_of
from twinbook.engine.records import Action, EventKind, Reason

NEW_YORK = ZoneInfo("America/New_York")
VENUE = """\
time_zone = "America/New_York"
schedule = { opening_auction = "09:00", open = "09:30", close = "16:00" }
[[instruments]]
symbol = "ACME"
tick = "0.01"
"""


def at(text):
    return time_of(datetime.fromisoformat(text).replace(tzinfo=UTC))


def with_times(heading, cells):
    return f"id,side,price,qty,{heading}\n" + "".join(f"1,buy,1,1,{cell}\n" for cell in cells)


def times_of(heading, *cells):
    general, fast = (
        read(with_times(heading, cells), zone=NEW_YORK, compiled=each)["request"].tolist()
        for each in (False, True)
    )
    assert general == fast
    return general


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("time", "2026-03-04 09:30:00.25"),
        ("timestamp", "2026-03-04T14:30:00.250Z"),
        ("TransactTime", "20260304-09:30:00.250"),
        ("Time (UTC)", "2026-03-04 14:30:00.25"),
        ("created_at", "4 Mar 2026 3:30:00.25 PM +01:00"),
        ("time", "20260304093000250"),
        ("ts", "1772634600.25"),
        ("ts", "1772634600250"),
        ("ts", "1772634600250000"),
        ("ts", "1772634600250000000"),
        ("Date,Time", "2026-03-04,9:30:00.25"),
        ("date", "2026-03-04 09:30:00.25"),
        ("sending time,time", "1,2026-03-04 09:30:00.25"),
    ],
)
def test_one_time_is_read_however_it_is_written(heading, cell):
    assert times_of(heading, cell, cell) == [at("2026-03-04 14:30:00.25")] * 2


def test_the_first_number_or_the_heading_gives_the_unit_of_all():
    assert times_of("time", 0, 5, 2 * SECOND) == [0, 5, 2 * SECOND]
    assert times_of("time_ms", 5, 6.5) == [5_000_000, 6_500_000]
    assert times_of("timeNs", 2 * SECOND) == [2 * SECOND]


def test_times_of_day_begin_on_a_monday_and_pass_midnight():
    expected = [at("1970-01-06 04:59"), at("1970-01-06 05:01")]
    assert times_of("time", "23:59", "00:01") == expected


def test_an_hour_that_clocks_repeat_is_read_in_order():
    cells = [f"2026-11-01 {each}" for each in ("01:10", "01:50", "01:10", "01:50", "02:10")]
    assert [(b - a) // (60 * SECOND) for a, b in pairwise(times_of("time", *cells))] == [
        40, 20, 40, 20,
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("cell", "warning"),
    [
        ("", None),
        ("soon", "'soon' cannot be read"),
        ("03/04/2026 10:00", "--date-order"),
        ("34200.5", "time_s"),
        ("1.77263E+18", "rounded"),
        ("2300-01-01", "between 1970 and 2255"),
        ("9" * 5000, "too long"),
        ("2026-03-04 09:00", "runs backwards"),
    ],
)
def test_a_row_without_a_usable_time_has_the_time_before_it(cell, warning, caplog):
    assert times_of("time", "2026-03-04 09:30", cell) == [at("2026-03-04 14:30")] * 2
    assert warning in caplog.text if warning else not caplog.text


def test_a_column_with_no_times_is_given_up(caplog):
    assert set(times_of("time", *["morning"] * 100, "2026-03-04")) == {0}
    assert "it has no times" in caplog.text


def test_without_a_clock_times_and_waits_are_left_out(caplog):
    timed = "time,action,id,side,price,qty\n09:00,,1,buy,1,1\n10:00,wait\n11:00\n"
    assert read(timed).tobytes() == read("id,side,price,qty\n1,buy,1,1\n").tobytes()
    assert "only `match` follows" in caplog.text


@pytest.mark.parametrize(
    ("row", "fault"),
    [(",wait,", "needs a time"), ("Total,,", "cannot be read"), ("9:00,wait,1", "no id")],
)
def test_a_wrong_wait_is_refused(row, fault):
    assert fault in outcome(f"time,action,id\n{row}\n", zone=UTC)[1]


FORMS = [
    "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M", "%Y%m%d-%H:%M:%S", "%d.%m.%Y %I:%M:%S %p",
    "%H:%M:%S.%f", "%Y-%m-%d", "%Y-%m-%d %H:%M:%S+05:30", "%s", "%s.%f", "%s%f123",
]  # fmt: skip


@pytest.mark.parametrize("seed", range(40))
def test_both_paths_agree_on_times(seed):
    rng, form = random.Random(seed), FORMS[seed % len(FORMS)]
    now, rows = datetime(2026, *rng.choice([(3, 8), (11, 1)])), []
    for _ in range(200):
        now += timedelta(seconds=rng.uniform(-20, 200))
        cell = now.strftime(form if rng.random() < 0.95 else rng.choice(FORMS))
        if rng.random() < 0.1:
            cut = rng.randrange(len(cell))
            cell = cell[:cut] + rng.choice(["", "7", ":", ".", "x", "0000"]) + cell[cut + 1 :]
        date = f"{now:%Y-%m-%d}" * (seed % 3 == 0 and rng.random() < 0.95)
        rows.append(
            {"id": "a", "side": "buy", "price": "1", "qty": "1", "time": cell, "date": date}
        )
    text = "".join(json.dumps(row) + "\n" for row in rows)
    if seed % 4:
        text = with_times("time,date", [f"{row['time']},{row['date']}" for row in rows])
    general, fast = (read(text, zone=NEW_YORK, compiled=each) for each in (False, True))
    assert general["request"].tolist() == fast["request"].tolist()


@pytest.mark.parametrize("form", FORMS)
def test_rows_that_each_have_their_own_time_take_the_fast_path(form):
    moments = (datetime(2026, 3, 4, 9) + timedelta(seconds=1.37 * n) for n in range(5000))
    text = with_times("time", [each.strftime(form) for each in moments])
    with mock.patch.object(
        RowReader, "command", autospec=True, side_effect=RowReader.command
    ) as spy:
        assert len(read(text, zone=NEW_YORK, compiled=True)) == 5000
    assert spy.call_count <= 3


def test_a_timed_batch_gives_the_events_of_one_call_for_each_command():
    rng, catalog = random.Random(1), Catalog([Instrument.of("ACME", 1)], ["trader"])
    hours = {"opening_auction": "09:00", "open": "09:30", "close": "16:00"}
    parts = [
        commands.list_instrument(0, catalog.instruments[0]),
        commands.open_account(0, "trader"),
        commands.configure(catalog, {"schedule": hours}),
    ]
    times = [at("2026-03-04 08:59")] * len(parts)
    for number in range(9000):  # enough to fill the buffer of events and to grow the tables
        times.append(times[-1] + rng.choice([0, 1, 10 * SECOND]))
        terms = {"side": rng.choice(["buy", "sell"]), "price": rng.randint(90, 110), "qty": 5}
        expires = times[-1] + rng.randint(0, 9000) * SECOND
        id = rng.choice([number, f"o{number}"])
        parts.append(
            commands.order_command(catalog, Action.NEW, id, tif="gtd", expires=expires, **terms)
        )
    one_by_one, records = Matcher(), join_commands(parts)
    expected = b"".join(
        one_by_one.apply(*each).tobytes() for each in zip(parts, times, strict=True)
    )
    slicer = timed_slicer.TimedSlicer(matcher := Matcher())
    stamps = np.repeat(times, list(map(len, parts)))
    half = command_bounds(records)[4000]
    slices = [
        events.copy()
        for part in (slice(half), slice(half, None))
        for events in slicer.run_timed(records[part], stamps[part])
    ]
    assert b"".join(each.tobytes() for each in slices) == expected
    assert matcher.state_hash() == one_by_one.state_hash()
    assert any((each["reason"] == Reason.EXPIRED).any() for each in slices)
    assert any((each["kind"] == EventKind.CLOSED).any() for each in slices[1:])


@pytest.mark.parametrize(("day", "options"), [("2026-03-04 ", []), ("", ["--date", "2026-03-04"])])
def test_match_runs_an_auction_an_expiry_and_a_close(tmp_path, day, options):
    (tmp_path / "venue.toml").write_text(VENUE)
    orders = f"""\
timestamp,id,side,price,qty,tif,expires
{day}09:10,1,sell,10.00,5,day,
{day}09:11,2,buy,10.02,3,,
{day}10:00,3,buy,10.00,1,,
{day}10:01,4,buy,9.00,1,gtd,2026-03-04 11:00
{day}17:00
"""
    ran = run("match", "-", "-c", tmp_path, *options, input=orders)
    rows = ran.cells("time event qty price")
    assert [row for row in rows if "trade" in row or "cancelled" in row] == [
        f"{at('2026-03-04 14:30')} trade 3 10.00",
        f"{at('2026-03-04 15:00')} trade 1 10.00",
        f"{at('2026-03-04 16:00')} cancelled 1 9.00",
        f"{at('2026-03-04 21:00')} cancelled 1 10.00",
    ]
    assert ran.stderr == ""


def test_match_says_why_a_file_without_times_meets_a_closed_market(tmp_path):
    (tmp_path / "venue.toml").write_text(VENUE)
    ran = run("match", "-", "-c", tmp_path, input="id,side,price,qty\n1,buy,1,1\n")
    assert "market_closed" in ran.stderr and "`time` column" in ran.stderr


@pytest.mark.parametrize(
    ("heading", "time", "expected"),
    [
        ("date,time_s", "34200.5", "14:30:00.5"),
        ("date,time_ms", "34200000", "14:30"),
        ("date,time", "093000", "14:30"),
        ("Date (UTC),Time", "15:00", "15:00"),
    ],
)
def test_the_date_and_its_zone_count_whatever_the_time_looks_like(heading, time, expected):
    days = ["2026-03-04", "2026-03-04", "2026-03-05"]
    times = times_of(heading, *(f"{day},{time}" for day in days))
    assert times == [at(f"{day}T{expected}") for day in days]
