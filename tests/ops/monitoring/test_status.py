"""`status --watch`, `status --wait` and `doctor`, beside a live venue."""

import json
import os
import pty
import re
import signal
import threading
from contextlib import contextmanager, suppress
from subprocess import PIPE

import twinbook
from tests.command_line import TWINBOOK, run, run_here
from twinbook.ops.host import processes


@contextmanager
def watching(venue, *options, stdout=PIPE):
    """Ctrl-C must end it quietly."""
    command = [*TWINBOOK, "status", "--watch", "-c", venue.config, *options]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "40"}
    with processes.spawn(command, stdout=stdout, stderr=PIPE, env=environment) as watcher:
        try:
            yield watcher
            watcher.send_signal(signal.SIGINT)
            assert (watcher.communicate()[1], watcher.returncode) == (b"", 0)
        finally:
            processes.kill(watcher)


def test_a_terminal_and_a_pipe_both_show_a_switchover(live):
    old, new = live.wait_until_paired("p1")
    epoch = live.venue.status(old).epoch
    screen, terminal = pty.openpty()
    shown = bytearray()

    def read_screen():
        with os.fdopen(screen, "rb", 0) as file, suppress(OSError):  # how Linux ends it
            while more := file.read(2**16):
                shown.extend(more)

    def shows(pattern):
        return re.search(
            pattern, re.sub(r"\x1b\[[\d;?]*\w", "", bytes(shown).decode(errors="replace"))
        )

    with watching(live, stdout=terminal), watching(live) as piped:
        os.close(terminal)
        threading.Thread(target=read_screen, daemon=True).start()
        lines = map(bytes.decode, piped.stdout)
        assert any("p1: in sync" in line and f"{old} is primary" in line for line in lines)
        live.venue.promote(new)
        live.wait(lambda: shows(rf"{new} +primary +{epoch + 1} "), "the table to change")
        live.wait(lambda: shows(f"{new}: taking orders in epoch {epoch + 1}"), "the story")
        live.wait(lambda: shows(r"p2 +in sync +\d+ commands/s"), "the other partition")
        live.wait(lambda: shows("rules version 2"), "the version of the rules")
        assert any(f"{new}: now the primary of epoch {epoch + 1}" in line for line in lines)


def test_watching_as_json_gives_a_line_for_each_look(live):
    with watching(live, "--json") as watcher:
        states = ([pair["state"] for pair in json.loads(line)["pairs"]] for line in watcher.stdout)
        assert ["in sync", "in sync"] in states


def test_waiting_and_checking_fail_until_every_partition_is_in_sync(live):
    _, standby = live.wait_until_paired("p2")
    live.kill(standby)
    assert (
        "not trading and in sync" in run("status", "-c", live.config, "--wait", 0, status=1).stderr
    )
    checked = run("status", "-c", live.config, "--check", status=1).stderr
    assert "not trading and in sync: p2" in checked
    assert f"of p2 would NOT work now: {standby} does not answer at its client port" in checked
    run_here("status", "-c", live.config)
    live.start(standby)
    nodes = json.loads(run("status", "-c", live.config, "--wait", 120, "--check", "--json").stdout)[
        "nodes"
    ]
    assert {(node["in_sync"], node["version"]) for node in nodes} == {(True, twinbook.__version__)}


def test_doctor_finds_a_live_venue_in_order(live):
    live.wait(lambda: sum(each.can_take_over for each in live.venue.statuses()) == 2, "the trials")
    findings = json.loads(run("doctor", "-c", live.config, "--json").stdout)["findings"]
    texts = [each["text"] for each in findings if each["level"] == "ok"]
    for name, process in live.processes.items():
        assert f"{name} is running, as process {process.pid}" in texts
    assert sum("and in sync" in text for text in texts) == 4
    assert sum("clock agrees" in text for text in texts) == 4
    assert sum("may promote" in text for text in texts) == 2
    assert sum("a failover would work now" in text for text in texts) == 2
