"""The read-only tools beside real nodes, and venues restored from their backups."""

import json
import shutil
import subprocess

import pytest

from tests.command_line import TWINBOOK, run_here
from tests.forking import ForkedVenue
from twinbook.ops.host import processes

SMALL_FILES = """
[journal]
segment_bytes = 1048576

[snapshots]
every_commands = 20000
"""


@pytest.fixture
def pair(tmp_path):
    with ForkedVenue(tmp_path / "venue") as pair:
        pair.edit("", SMALL_FILES)
        pair.start("a", "b")
        pair.wait_until_paired()
        yield pair


def order_file(path, count, first=1):
    rows = (
        f"{id},{('buy', 'sell')[id % 2]},{10 + id % 7},{1 + id % 5}\n"
        for id in range(first, first + count)
    )
    path.write_text("id,side,price,qty\n" + "".join(rows))
    return path


def send(pair, count, first=1):
    orders = order_file(pair.folder / "orders.csv", count, first)
    return run_here("send", orders, "-c", pair.config).stdout


def report(*arguments):
    return json.loads(run_here(*arguments, "--json").stdout)


def test_the_tools_work_beside_trading_and_a_venue_restores_from_a_backup(pair, tmp_path):
    a, b, copy = pair.folder / "a", pair.folder / "b", tmp_path / "copy"
    orders = order_file(tmp_path / "orders.csv", 90_000)
    with (tmp_path / "followed.csv").open("wb") as followed:
        follower = processes.spawn([*TWINBOOK, "replay", b, "--follow"], stdout=followed)
    pair.cleanup.callback(processes.kill, follower)
    sending = [*TWINBOOK, "send", orders, "-c", pair.config, "--rate", "25000"]
    sender = processes.spawn(sending, stdout=subprocess.DEVNULL)
    pair.cleanup.callback(processes.kill, sender)

    pair.wait(lambda: any(a.glob("journal/*.zst")) and any(a.glob("snapshots/0*")), "archives")
    backup = report("backup", a, copy)
    while sender.poll() is None:
        run_here("journal", "verify", a, "--head", backup["head"])
        run_here("journal", "diff", a, b)
        run_here("snapshot", "verify", b)
        run_here("replay", a, "--verify")
    assert sender.returncode == 0
    last = pair.wait_until_caught_up()[0].seq
    for node in (a, b):
        assert f"{last} of {last} commands" in run_here("replay", node, "--verify").stdout
    events = run_here("replay", a).stdout
    pair.wait(lambda: (tmp_path / "followed.csv").read_text() == events, "--follow to catch up")

    pair.kill("a", "b")
    for folder in (a, b, pair.folder / "witness"):
        shutil.rmtree(folder)
    for node in (a, b):
        shutil.copytree(copy, node)
    pair.start("a", "b")
    pair.wait_until_paired()
    assert "accepted" in send(pair, 100, first=10**6)
    assert len({each.state_hash for each in pair.wait_until_caught_up()}) == 1
    for node in (a, b):
        run_here("journal", "verify", node, "--head", backup["head"])
        run_here("replay", node, "--verify")
    assert events.startswith(run_here("replay", a, "--until", backup["last_seq"]).stdout)


def test_a_restored_node_catches_up_from_archives_and_leads_alone_only_by_force(pair, tmp_path):
    a, b, copy = pair.folder / "a", pair.folder / "b", tmp_path / "copy"
    send(pair, 100)
    backup = report("backup", b, copy)
    pair.kill("b")
    shutil.rmtree(b)
    shutil.copytree(copy, b)
    send(pair, 50_000, first=1000)
    pair.wait(lambda: len(list(a.glob("journal/*.seg"))) == 1, "all else to be archived")
    pair.start("b")
    pair.wait_until_paired()
    pair.wait_until_caught_up()
    assert run_here("replay", b).stdout == run_here("replay", a).stdout

    pair.kill("a", "b")
    shutil.rmtree(a)
    shutil.copytree(copy, a)
    pair.start("a")
    pair.wait_for_status("a", lambda status: "lost data" in status.note, "to refuse to lead")
    run_here("promote", "a", "-c", pair.config, "--force", "--yes")
    assert "accepted" in send(pair, 10, first=10**6)
    run_here("journal", "verify", a, "--head", backup["head"])


def test_a_shortened_journal_restarts_verifies_and_brings_back_a_standby(pair):
    a, b = pair.folder / "a", pair.folder / "b"
    pair.kill("a", "b")
    pair.edit("[journal]", "[journal]\nkeep_segments = 1\narchive = false")
    pair.edit("[snapshots]", "[snapshots]\nkeep = 1")
    pair.start("a", "b")
    primary, standby = pair.wait_until_paired()
    pair.kill(standby)
    send(pair, 50_000)
    run_here("snapshot", "take", "-c", pair.config)
    assert report("journal", "verify", pair.folder / primary)["first_seq"] > 1
    assert not any(pair.folder.glob("*/journal/*.zst"))
    pair.kill(primary)
    pair.start("a", "b")
    pair.wait_until_paired()
    send(pair, 100, first=10**6)
    assert len({each.state_hash for each in pair.wait_until_caught_up()}) == 1
    for node in (a, b):
        run_here("replay", node, "--verify")
