"""Replicas as real processes: what an operator and a client see of them."""

import signal
from contextlib import closing

import pytest

from tests.command_line import run_here
from tests.forking import ForkedVenue
from tests.ops.monitoring.scrapes import address_of, get
from tests.ops.pairs import connect, statuses
from twinbook.engine.errors import InputError
from twinbook.ops.console import make_poller
from twinbook.ops.settings.venue import load_venue

TIMEOUTS = "[failover]\ntimeout_ms = 1000\nstall_timeout_ms = 10_000\nstartup_wait_ms = 30_000\n"


def twinbook(scratch, line, status=0):
    return run_here(*line.split(), "-c", scratch.config, status=status)


def test_init_names_the_replicas_and_gives_each_its_own_ports(tmp_path):
    run_here("init", tmp_path / "one", "--replicas", 3, "--port", 9000)
    nodes = load_venue(tmp_path / "one").nodes
    assert [(each.name, each.replica, each.clients.port) for each in nodes[1:]] == [
        *[("b", False, 9005), ("r1", True, 9014), ("r2", True, 9020), ("r3", True, 9025)]
    ]
    run_here("init", tmp_path / "two", "--replicas", 2, "--partitions", 2)
    assert load_venue(tmp_path / "two").partitions[1].nodes[-1].name == "p2-r2"
    path = tmp_path / "one/venue.toml"
    path.write_text(path.read_text().replace("replica = true\n", "", 1))
    with pytest.raises(InputError, match="any others need `replica = true`"):
        load_venue(path)


def test_a_replica_is_added_watched_audited_and_promoted(tmp_path):
    with ForkedVenue(tmp_path, replicas=1) as scratch:
        text = scratch.config.read_text()
        table = text[text.index('[[nodes]]\nname = "r1"') : text.index("[[gateways]]")]
        scratch.edit(table, "")
        scratch.edit("", TIMEOUTS)
        scratch.start("a", "b")
        scratch.wait_until_paired()
        scratch.edit("", table)
        assert "r1" in twinbook(scratch, "admin set-standby r1", 1).stderr
        scratch.start("r1")
        with connect(scratch) as client:
            client.submit("kept", "buy", 1, 1)
            scratch.wait_until_level("r1")
            check_monitoring(scratch)
            check_audit(scratch)
            scratch.signal("r1", signal.SIGSTOP)
            assert client.submit("frozen", "buy", 1, 1)[-1].event == "accepted"
            scratch.signal("r1", signal.SIGCONT)
            scratch.wait_until_level("r1")
            assert "a still leads" in twinbook(scratch, "promote r1 --force --yes", 1).stderr

            scratch.kill("b", "a")
            assert "only by force" in twinbook(scratch, "promote r1", 1).stderr
            promoted = twinbook(scratch, "promote r1 --force --yes")
            assert f"r1 has the commands through {client.seq}" in promoted.stderr
            assert client.cancel("kept")[-1].event == "cancelled"
        twinbook(scratch, "status --check", 1)
        scratch.stop("r1")
        scratch.start("r1", "a", "b")
        for name in "ab":
            scratch.wait_for_status(name, lambda now: now.following, "to follow")
            assert "now the primary" not in scratch.log(name)
        twinbook(scratch, "admin set-standby b")
        assert scratch.wait_until_paired() == ("r1", "b")
        twinbook(scratch, "status --check")


def check_monitoring(scratch):
    assert [each["role"] for each in statuses(scratch)] == ["primary", "standby", "replica"]
    assert len({each.state_hash for each in scratch.wait_until_caught_up()}) == 1
    assert "r1: 0 commands and 0.0 s behind" in twinbook(scratch, "status --check").stdout
    lag = 'twinbook_node_replica_lag_seconds{node="r1",partition="main"} 0.0'
    scratch.wait(lambda: lag in get(address_of(scratch, "r1"), "/metrics").text, "the metric")
    assert "r1 is replica" in twinbook(scratch, "doctor", None).stdout
    with closing(make_poller(scratch.venue.settings)) as poller:

        def polled():
            poller.poll()
            pair = poller.samples["main"].pair
            return pair["state"] == "in sync" and pair["replicas"][0]["lag"] and pair

        assert [each["name"] for each in scratch.wait(polled, "the console")["nodes"]] == ["a", "b"]


def check_audit(scratch):
    seq, _ = scratch.venue.take_snapshot()
    scratch.wait_for_status("r1", lambda now: now.snapshot_seq == seq, "to write the snapshot")
    run_here("backup", scratch.folder / "r1", scratch.folder / "copy")
    run_here("snapshot", "verify", scratch.folder / "copy")
    assert "give the same events" in run_here("replay", scratch.folder / "r1", "--verify").stdout
    assert "kept" in run_here("replay", scratch.folder / "r1").stdout
