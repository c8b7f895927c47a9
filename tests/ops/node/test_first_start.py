"""What the nodes of a new venue log."""

import re

import pytest

from tests.ops.pairs import HALTING, LONG_TIMEOUTS, connect

PATIENT = "startup_wait_ms = 100_000"


def alarms(scratch, *names):
    return re.findall(r"(?:WARNING|ERROR|CRITICAL) .*", "".join(map(scratch.log, names)))


@pytest.mark.parametrize(
    ("first", "second", "failover", "sign"),
    [
        ("a", "b", LONG_TIMEOUTS, "one copy only until b joins"),
        ("b", "a", LONG_TIMEOUTS, "waiting for a"),
        ("a", "b", HALTING.replace("= 3000", "= 1000"), "trades once b has joined"),
    ],
)
def test_a_healthy_start_raises_no_alarm_and_a_loss_does(scratch, first, second, failover, sign):
    scratch.edit("", failover + PATIENT)
    scratch.start(first)
    scratch.wait(lambda: sign in scratch.log(first), "the first node to wait")
    scratch.start(second)
    scratch.wait_until_paired()
    with connect(scratch) as client:
        client.submit(1, "buy", 10, 1)
    assert alarms(scratch, "a", "b") == []
    if first == "a":
        scratch.kill("b")
        expected = "ERROR a: trading is halted" if "halt" in failover else "ERROR a: TRADING ALONE"
        scratch.wait(lambda: expected in scratch.log("a"), "the alarm")


@pytest.mark.parametrize(
    ("name", "failover", "alarm"),
    [
        ("a", "", "ERROR a: TRADING ALONE .* b has not joined"),
        ("a", 'on_standby_loss = "halt"', "ERROR a: trading is halted"),
        ("b", "", "WARNING b: not leading: waiting for a"),
    ],
)
def test_a_peer_that_never_comes_raises_the_alarm(scratch, name, failover, alarm):
    scratch.edit("", f"[failover]\ntimeout_ms = 100\nstartup_wait_ms = 500\n{failover}")
    scratch.start(name)
    (line,) = scratch.wait(lambda: alarms(scratch, name), "the alarm")
    assert re.match(alarm, line)
