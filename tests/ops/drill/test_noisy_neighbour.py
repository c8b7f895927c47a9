"""Tests of the `noisy-neighbour` drill, with small floods and no limit on waiting."""

import json

import pytest

from tests.command_line import run, run_here
from tests.forking import ForkedVenue
from tests.ops.pairs import LONG_TIMEOUTS
from twinbook.engine.records import Side
from twinbook.ops.drill import floods, noisy_neighbour, scenarios
from twinbook.ops.harness.orders import Waits, orders

SMALL = ["drill", "noisy-neighbour", "--scale", 0.02, "--json"]
NO_LIMIT = ["--max-wait-ms", 10**9]


@pytest.fixture
def venues(monkeypatch):
    """The drill's venues, which a busy machine does not make fail over."""
    made = []

    def make(*arguments):
        made.append(ForkedVenue(*arguments))
        made[-1].edit("", LONG_TIMEOUTS)
        return made[-1]

    monkeypatch.setattr(scenarios, "ScratchVenue", make)
    return made


def test_every_flood_runs_and_nothing_is_lost(venues):
    report = json.loads(run_here(*SMALL, *NO_LIMIT).stdout)
    assert (report["lost"], report["repeated"], report["altered"]) == (0, 0, 0)
    events = {each["kind"]: each["events"] for each in report["floods"]}
    assert list(events) == list(floods.FLOODS)
    assert events["icebergs"] % 4001 == 0, "two acceptances, 2,000 trades and 1,999 refills"
    assert events["stop-cascade"] % 4006 == 0, "each of 1,000 stops is triggered, and trades"
    assert events["disconnects"] == 2 * 10 * 200
    assert all(each["other_orders"] for each in report["floods"])


def test_it_fails_on_a_long_wait_a_change_of_role_and_a_lost_event(venues, monkeypatch):
    def troubled(client, account, is_over, on_events):
        venues[0].venue.promote("b")
        on_events(client.process(orders(2, Side.BUY, 1))[1:])
        return Waits(2, 10**10)

    monkeypatch.setattr(floods, "FLOODS", {"plain-orders": None})
    monkeypatch.setattr(noisy_neighbour, "time_single_orders", troubled)
    report = json.loads(run_here(*SMALL, *NO_LIMIT, status=1).stdout)
    too_long, roles = report["problems"]
    assert too_long.startswith("plain-orders: another account waited up to 10000000000 ms")
    assert roles == "the nodes' roles changed during plain-orders"
    assert (report["lost"], report["repeated"], report["altered"]) == (1, 0, 0)


def test_its_options_do_not_mix_with_those_of_other_drills():
    assert "use --scale" in run(*SMALL, "--rate", 2000, status=2).stderr
    assert "for noisy-neighbour" in run("drill", "switchover", "--scale", 0.5, status=2).stderr
