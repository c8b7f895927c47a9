"""Tests that every drill passes, and that a drill can fail."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from tests.command_line import TWINBOOK, run, run_here
from tests.etcd import require_etcd
from tests.forking import ForkedVenue
from tests.ops.pairs import connect, start_pair
from twinbook.ops.drill import funded, scenarios
from twinbook.ops.drill.load import Load
from twinbook.ops.drill.scenarios import SCENARIOS
from twinbook.ops.harness.reconciliation import FINGERPRINT, compare
from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.ops.harness.workload import Workload
from twinbook.ops.settings.venue import load_venue

COVERED_BY_OTHERS = {"kill-primary", "freeze-primary", "switchover"}  # by repeated-failover
DRILLS = [
    *([name] for name in SCENARIOS if name not in {*COVERED_BY_OTHERS, "noisy-neighbour"}),
    ["cut-off-primary", "--witness", "etcd"],
    ["kill-primary", "--durability", "memory", "--book", "ladder"],
]


@pytest.mark.parametrize("arguments", DRILLS, ids=" ".join)
def test_a_drill_loses_nothing(arguments, monkeypatch, tmp_path):
    if "etcd" in arguments:
        require_etcd()
    monkeypatch.setattr(scenarios, "ScratchVenue", ForkedVenue)
    kept = ["--keep", tmp_path] * ("ladder" in arguments)
    report = json.loads(run_here("drill", *arguments, *kept, "--rate", 5000, "--json").stdout)
    if kept:
        assert [node.book for node in load_venue(tmp_path).nodes] == ["ladder", "ladder"]
    assert (report["lost"], report["repeated"], report["altered"]) == (0, 0, 0)
    assert report["events"] >= report["commands"] > 1000 and report["pauses_ms"]
    assert (report["set_aside"] > 0) == (arguments[0] == "lose-site")
    others = [each["partition"] for each in report["other_partitions"] if each["answered"]]
    assert others == ["p2"] * ("partition" in arguments[0])


def test_the_funded_drill_fails_if_the_client_misses_a_fill(monkeypatch):
    take = funded.FundedClient._take

    def take_all_but_the_first(client, events):
        take(client, events)
        if not hasattr(client, "missed") and len(client._fills[-1]):
            client.missed = client._fills.pop()

    monkeypatch.setattr(scenarios, "ScratchVenue", ForkedVenue)
    monkeypatch.setattr(funded.FundedClient, "_take", take_all_but_the_first)
    assert "venue-fees has" in run_here("drill", "funded-failover", "--rate", 1000, status=1).stderr


def test_a_drill_without_etcd_says_where_to_get_it(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "etcd-server" in run("drill", "kill-primary", "--witness", "etcd", status=2).stderr


def test_the_scenarios_are_listed():
    assert len(run("drill", "--list").stdout.splitlines()) >= 10
    assert "kill-primary" in run("drill", "nonsense", status=2).stderr


@pytest.mark.parametrize(
    ("seen", "lost_repeated_altered"),
    [
        ("1a 2b 2c 3d", (0, 0, 0)),
        ("1a 2b 3d", (1, 0, 0)),
        ("1a 2b 2c 3d 4e", (1, 0, 0)),
        ("1a 2b 2c 2c 3d", (0, 1, 0)),
        ("1a 2b 2x 3d", (0, 0, 1)),
        ("1a 2c 2b 3d", (0, 0, 2)),
    ],
)
def test_each_kind_of_fault_is_counted(seen, lost_repeated_altered):
    def fingerprints(text):
        return np.array([(int(word[0]), ord(word[1])) for word in text.split()], FINGERPRINT)

    assert compare(fingerprints(seen), fingerprints("1a 2b 2c 3d")) == lost_repeated_altered


def test_a_drill_fails_if_its_client_misses_an_event():
    program = """
from twinbook.cli.main import main
from twinbook.gateway.client.blocking import Client
receive, calls = Client.receive, []
def lossy_receive(client, timeout_s):
    events = receive(client, timeout_s)
    calls.extend(events[:1])
    return events[1:] if len(calls) == 20 else events
Client.receive = lossy_receive
main()
"""
    command = [sys.executable, "-c", program, "drill", "switchover", "--rate", "5000"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1 and "lost 1, repeated 0, altered 0\nFAILED" in result.stdout


@pytest.mark.parametrize("number", [None, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_demo_fails_over_and_leaves_nothing_behind(tmp_path, number):
    command = [*TWINBOOK, "demo"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}, **options) as demo:
        output = ""
        while "a client sends" not in output:
            output += next(demo.stdout)
        nodes = psutil.Process(demo.pid).children()
        if number:
            demo.send_signal(number)
        output += demo.stdout.read()

    def have_ended():
        return not any(
            node.is_running() and node.status() != psutil.STATUS_ZOMBIE for node in nodes
        )

    assert len(nodes) == 2 and wait_for(have_ended, "the nodes to end")
    assert "Traceback" not in output
    assert number == signal.SIGKILL or not list(tmp_path.iterdir())
    if number is None:
        assert demo.returncode == 0 and "b leads epoch" in output and "lost 0," in output


def test_a_live_switchover_asks_first_and_sends_no_orders(scratch):
    start_pair(scratch)
    drill = ("drill", "switchover", "-c", scratch.config, "--json")
    run(*drill, input="no\n", status=1)
    run("drill", "kill-primary", "-c", scratch.config, "--yes", status=2)
    assert "do not go with -c" in run(*drill, "--rounds", 2, "--yes", status=2).stderr
    assert scratch.venue.primary().name == "a"
    assert json.loads(run(*drill, input="y\n").stdout)["passed"]
    assert scratch.venue.primary().name == "b"
    assert run("replay", scratch.folder / "b").rows == []

    load = Load(connect(scratch), Workload(10**12).batches(), 5000)
    scratch.cleanup.callback(load.abandon)
    report = json.loads(run(*drill, "--yes").stdout)
    assert report["passed"] and report["events"] > 0 and load.finish() > 0
