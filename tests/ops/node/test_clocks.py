"""Real nodes whose clocks are wrong, and the operator's ways out."""

import shutil
import time
from datetime import UTC, datetime, timedelta

from tests.command_line import run
from tests.ops.pairs import connect, keep_only_a, kinds, start_pair
from twinbook.engine.model.times import DAY, SECOND
from twinbook.ops.drill.shifted_clock import COMMAND, shift_clock


def in_days(days):
    return {"tif": "gtd", "expires": datetime.now(UTC) + timedelta(days)}


def shift(scratch, days, names="ab"):
    for name in names:
        shift_clock(scratch.folder, name, days * DAY)


def wait_for_note(scratch, name, words):
    return scratch.wait_for_status(name, lambda now: words in now.note, f"to say {words!r}")


def test_a_step_expires_nothing_until_an_operator_accepts_it(scratch):
    start_pair(scratch, command=COMMAND)
    accept = ("admin", "accept-clock", "-c", scratch.config)
    assert "already" in run(*accept).stdout
    with connect(scratch) as client:
        client.submit("gtd", "buy", 5, 1, **in_days(30))
        shift(scratch, 365, "a")
        wait_for_note(scratch, "a", "365.0 days ahead of the venue's time")
        wait_for_note(scratch, "b", "b's clock is 365.0 days behind a's")
        (accepted,) = client.submit("gtc", "buy", 5, 1)
        assert abs(accepted.time - time.time_ns()) < 60 * SECOND
        assert "accept-clock" in scratch.log("a")
        assert "accept-clock" in run("doctor", "-c", scratch.config, status=None).stdout
        assert "will end at once" in run(*accept, input="n\n", status=1).stderr
        assert scratch.venue.status("a").resting_orders == 2
        run(*accept, "--yes")
        scratch.wait_for_status("a", lambda a: a.resting_orders == 1, "to expire the order")


def test_an_operator_is_told_how_to_accept_the_standbys_clock(scratch):
    start_pair(scratch, command=COMMAND)
    accept = ("admin", "accept-clock", "-c", scratch.config, "--yes")
    shift(scratch, 1, "b")
    wait_for_note(scratch, "b", "accept-clock")
    assert "set a's to agree with it" in run(*accept).stdout
    shift(scratch, 1, "a")
    wait_for_note(scratch, "a", "accept-clock")
    run(*accept)
    scratch.wait_for_status("b", lambda b: not b.note, "to believe its clock")


def test_a_long_outage_ends_by_itself(scratch):
    keep_only_a(scratch)
    scratch.start("a")
    with connect(scratch) as client:
        client.submit("gtd", "buy", 5, 1, **in_days(30))
    scratch.stop("a")
    shift(scratch, 45, "a")
    scratch.start("a", command=COMMAND)
    status = scratch.wait_for_status(
        "a", lambda a: a.taking_orders and not a.resting_orders, "to expire the order"
    )
    assert not status.note


def test_a_venue_that_is_a_year_ahead_is_repaired_with_its_orders_and_timers(scratch, tmp_path):
    shift(scratch, 365)
    start_pair(scratch, command=COMMAND)
    config, a, b = scratch.config, scratch.folder / "a", scratch.folder / "b"
    with connect(scratch) as client:
        client.submit("rests", "sell", 10, 5)
    assert "is locked" in run("repair-time", a, tmp_path / "new", status=1).stderr
    scratch.stop("b", "a")
    scratch.start("a")
    wait_for_note(scratch, "a", "365.0 days behind the venue's time")
    assert "repair-time" in run("doctor", "-c", config, status=None).stdout
    run("admin", "set", "--symbol", "DEMO", "auction_ms=1", "-c", config)
    run("admin", "phase", "halted", "--duration-ms", 2000, "-c", config)
    scratch.stop("a")

    assert "365.0 days ahead" in run("repair-time", a, tmp_path / "new").stdout
    shutil.move(a, tmp_path / "old")
    shutil.move(tmp_path / "new", a)
    shutil.rmtree(b)
    assert "is not ahead" in run("repair-time", a, tmp_path / "new", status=2).stderr
    scratch.start("a", "b")
    assert scratch.wait_until_paired() == ("a", "b")
    with connect(scratch) as client:
        scratch.wait(
            lambda: "accepted" in kinds(client.submit("probe", "buy", 1, 1, tif="ioc")),
            "the halt to end",
        )
        events = client.submit("takes", "buy", 10, 5, **in_days(30))
    assert events[1].maker_id == "rests" and abs(events[1].time - time.time_ns()) < 60 * SECOND
    assert len({each.state_hash for each in scratch.wait_until_caught_up()}) == 1
    assert not any(each.note for each in scratch.venue.statuses())
    run("replay", tmp_path / "old", "--verify")
    run("replay", a, "--verify")
