"""Real nodes, after the witness or their data is put back from a backup."""

import re
import shutil
import signal

import pytest

from tests.command_line import run
from tests.ops.pairs import connect, keep_only_a, kinds, start_pair

SHORT_WAITS = "[failover]\ntimeout_ms = 1000\nstartup_wait_ms = 1500"
REFUSALS = "were released|is behind"


def back_up(scratch, *names):
    for name in names:
        shutil.copytree(scratch.folder / name, scratch.folder / f"{name}.copy")


def put_back(scratch, *names):
    for name in names:
        shutil.rmtree(scratch.folder / name)
        shutil.copytree(scratch.folder / f"{name}.copy", scratch.folder / name)


def fill_an_order_without_b(scratch, end_b):
    start_pair(scratch, SHORT_WAITS)
    with connect(scratch) as client:
        client.submit("rests", "sell", 10, 5)
        end_b()
        assert "trade" in kinds(client.submit("takes", "buy", 10, 5))
    scratch.stop("a")
    put_back(scratch, "witness")
    scratch.start("b")


def assert_it_stays_filled(scratch):
    assert scratch.wait_until_paired() == ("a", "b")
    with connect(scratch) as client:
        assert kinds(client.submit("again", "buy", 10, 5)) == ["accepted"]


def test_a_standby_that_was_stopped_knows_an_old_witness_and_waits_for_the_primary(scratch):
    def stop_b():
        scratch.signal("a", signal.SIGSTOP)  # so that the copy is whole
        back_up(scratch, "witness")
        scratch.signal("a", signal.SIGCONT)
        scratch.stop("b")

    fill_an_order_without_b(scratch, stop_b)
    scratch.wait_for_status("b", lambda b: "holds an old record" in b.note, "to notice")
    assert "promote b --force" in run("promote", "b", "-c", scratch.config, status=1).stderr
    scratch.start("a")
    assert_it_stays_filled(scratch)


def test_a_stale_standby_that_cannot_know_leads_until_the_primary_returns_and_both_halt(scratch):
    def kill_b():
        scratch.signal("a", signal.SIGSTOP)
        scratch.kill("b")
        back_up(scratch, "witness")
        scratch.signal("a", signal.SIGCONT)

    fill_an_order_without_b(scratch, kill_b)
    scratch.wait_for_status("b", lambda b: b.taking_orders, "to lead")
    scratch.start("a")
    for name in "ab":
        status = scratch.wait_for_status(name, lambda now: "old copy" in now.note, "to halt")
        assert status.role == "halted" and not (scratch.folder / name / "set-aside").exists()
    assert (
        "They differ"
        in run("journal", "diff", *(scratch.folder / n for n in "ab"), status=1).stdout
    )
    run("promote", "a", "-c", scratch.config, "--force", "--yes")
    assert_it_stays_filled(scratch)


def test_a_node_keeps_what_it_released_while_its_peer_was_out_of_the_settings(scratch):
    start_pair(scratch, SHORT_WAITS)
    with connect(scratch) as client:
        client.submit("rests", "sell", 10, 5)
    scratch.signal("a", signal.SIGSTOP)  # so that the witness goes on listing b
    scratch.kill("b")
    scratch.kill("a")
    both = scratch.config.read_text()
    keep_only_a(scratch)
    scratch.start("a")
    with connect(scratch) as client:
        assert "trade" in kinds(client.submit("takes", "buy", 10, 5))
    scratch.stop("a")
    scratch.edit(scratch.config.read_text(), both)
    scratch.start("b")
    scratch.wait_for_status("b", lambda b: b.taking_orders, "to lead")
    scratch.start("a")
    for name in "ab":
        scratch.wait_for_status(name, lambda now: now.role == "halted", "to halt")
    run("promote", "a", "-c", scratch.config, "--force", "--yes")
    assert_it_stays_filled(scratch)


@pytest.mark.parametrize("names", ["a", "ab"])
def test_data_from_just_before_a_planned_stop_is_seen_to_be_short(scratch, names):
    start_pair(scratch, SHORT_WAITS)
    with connect(scratch) as client:
        back_up(scratch, *names)
        client.submit("rests", "sell", 10, 5)
    for name in "ab":
        scratch.signal(name, signal.SIGTERM)
    assert [scratch.wait_for_exit(name) for name in "ab"] == [0, 0]
    put_back(scratch, *names)
    scratch.start(*names)
    for name in names:
        scratch.wait_for_status(name, lambda now: re.search(REFUSALS, now.note), "to refuse")
