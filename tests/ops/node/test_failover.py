"""Changes of role, as an operator meets them."""

import json
import shlex
import signal
import sys

import psutil

from tests.command_line import run
from tests.ops.pairs import LONG_TIMEOUTS, connect, kinds, start_pair, statuses
from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.ops.settings.template import FILE_WITNESS


def test_with_no_witness_promote_fails_over_by_hand(scratch):
    scratch.edit(f"[witness]\n{FILE_WITNESS}", "")
    start_pair(scratch)
    with connect(scratch) as client:
        client.submit("rests", "sell", 10, 5)
        scratch.kill("a")
        standby = scratch.wait_for_status("b", lambda b: "twinbook promote b" in b.note, "to ask")
        assert (standby.role, standby.in_sync) == ("standby", True)
        assert [(node["name"], node["role"]) for node in statuses(scratch)] == [
            ("a", "down"),
            ("b", "standby"),
        ]
        assert "b is the primary of epoch 2" in run("promote", "b", "-c", scratch.config).stdout
        assert client.submit("takes", "buy", 10, 5)[1].maker_id == "rests"
    scratch.start("a")
    assert scratch.wait_until_paired() == ("b", "a")


def test_a_standby_that_is_behind_says_why_and_force_asks_first(scratch):
    start_pair(scratch, "[failover]\ntimeout_ms = 1000")
    scratch.kill("b")
    with connect(scratch) as client:
        client.submit(1, "sell", 10, 5)
    assert "TRADING ALONE" in scratch.log("a")
    scratch.kill("a")
    scratch.start("b")
    seq = scratch.wait_for_status("b", lambda b: "is behind" in b.note, "to refuse").seq
    promote = ("promote", "b", "-c", scratch.config)
    assert "a went on without it" in run(*promote, status=1).stderr
    assert (
        f"after command {seq} may be lost" in run(*promote, "--force", input="n\n", status=1).stderr
    )
    assert scratch.venue.status("b").role == "waiting"
    run(*promote, "--force", input="y\n")
    scratch.start("a")
    assert scratch.wait_until_paired() == ("b", "a")
    assert list((scratch.folder / "a" / "set-aside").glob("*-overruled/journal/*"))


def fence_with(script):
    command = json.dumps(["sh", "-c", script])
    return f"{LONG_TIMEOUTS}fence_command = {command}\nfence_timeout_ms = 600_000"


def test_the_fence_must_succeed_before_a_failover_and_is_not_run_for_a_switchover(scratch):
    calls, power = scratch.folder / "calls", scratch.folder / "powered-off"
    say = "echo $TWINBOOK_OLD_PRIMARY $TWINBOOK_NEW_PRIMARY"
    start_pair(
        scratch,
        fence_with(f"{say} >> {shlex.quote(str(calls))}; test -e {shlex.quote(str(power))}"),
    )
    scratch.venue.promote("b")
    assert scratch.wait_until_paired() == ("b", "a") and not calls.exists()
    scratch.kill("b")
    waiting = scratch.wait_for_status("a", lambda a: "fence command failed" in a.note, "to wait")
    assert waiting.role != "primary"
    power.touch()
    with connect(scratch) as client:
        assert kinds(client.submit(1, "buy", 1, 1)) == ["accepted"]
    assert set(calls.read_text().splitlines()) == {"b a"}


def test_a_fence_command_ends_with_its_node(scratch):
    start_pair(
        scratch,
        fence_with(f"exec {shlex.quote(sys.executable)} -c 'import signal; signal.pause()'"),
    )
    scratch.kill("a")
    (child,) = scratch.wait(psutil.Process(scratch.processes["b"].pid).children, "the fence")
    scratch.kill("b")

    def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_for(has_ended, "the fence to end")


def test_a_rolling_restart_of_a_pair_with_one_book_each(scratch):
    scratch.edit('data = "b"', 'data = "b"\nbook = "ladder"')
    start_pair(scratch, "[failover]\ntimeout_ms = 1000")
    with connect(scratch) as client:
        for number, name in enumerate("ba"):
            scratch.signal(name, signal.SIGTERM)
            assert scratch.wait_for_exit(name) == 0
            assert kinds(client.submit(number, "sell", 10 + number, 5)) == ["accepted"]
            scratch.start(name)
            scratch.wait_until_paired()
            run("promote", name, "-c", scratch.config)
            assert scratch.wait_until_paired()[0] == name
        assert kinds(client.submit(9, "buy", 11, 10)) == ["accepted", "trade", "trade"]
    assert len({node.state_hash for node in scratch.wait_until_caught_up()}) == 1
