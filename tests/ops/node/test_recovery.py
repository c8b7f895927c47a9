"""Whole nodes that stop in every way, and start again."""

import os
import shutil
import signal
import subprocess

import pytest

from tests.command_line import run
from tests.forking import ForkedVenue
from tests.ops import faulty
from tests.ops.pairs import connect, keep_only_a, kinds, start_pair
from twinbook import Unavailable
from twinbook.journal.cursor import Cursor
from twinbook.ops.harness.workload import Workload
from twinbook.snapshot.data_folder import DataFolder


@pytest.fixture
def solo(scratch):
    keep_only_a(scratch)
    return scratch


def enter(scratch, *ids):
    with connect(scratch) as client:
        for order_id in ids:
            assert kinds(client.submit(order_id, "sell", 100, 10)) == ["accepted"]


def resting(scratch):
    return scratch.wait_for_status("a", lambda a: a.role == "primary", "to lead").resting_orders


def refusal(scratch, name="a", **options):
    """Start a node that must stop by itself, and return its last words."""
    scratch.start(name, **options)
    assert scratch.wait_for_exit(name) == 1
    assert "Traceback" not in scratch.log(name)
    return scratch.log(name).splitlines()[-1]


def flip(path, offset):
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0xFF]), offset)


def segment(scratch, name="a"):
    return min((scratch.folder / name / "journal").glob("*.seg"))


def test_j2_j3_rounds_of_trading_and_kill_with_and_without_snapshots(solo):
    for round_number, snapshot in enumerate([False, True, None, False]):
        solo.start("a")
        with connect(solo) as client:
            if round_number == 0:
                client.submit("a", "sell", 100, 10)
            if snapshot is not None:
                client.submit("b", "buy", 100, 3)
        if snapshot:
            solo.venue.take_snapshot()
        solo.kill("a")
    events = run("replay", solo.folder / "a").rows
    assert [row["trade_id"] for row in events if row["event"] == "trade"] == ["1", "2", "3"]
    solo.start("a")
    with connect(solo) as client:
        assert [(event.event, event.qty) for event in client.cancel("a")] == [("cancelled", 1)]


def test_j1_a_torn_tail_is_cut_but_damage_before_good_frames_stops_the_node(solo):
    solo.start("a")
    enter(solo, 1, 2, 3)
    solo.kill("a")
    cursor = Cursor(DataFolder(solo.folder / "a").journal)
    last = list(cursor)[-1]
    with segment(solo).open("r+b") as file:
        os.pwrite(file.fileno(), bytes(last.data[:50]), cursor.offset)
    solo.start("a")
    enter(solo, 4)
    assert "torn tail" in solo.log("a")
    solo.kill("a")

    flip(segment(solo), cursor.offset + 10)
    before = segment(solo).read_bytes()
    assert f"damaged at sequence number {last.last_seq + 1}" in refusal(solo)
    assert segment(solo).read_bytes() == before

    identities = set()
    for _ in range(2):  # the second time there is nothing to give up
        solo.start("a", options=["--salvage"])
        assert resting(solo) == 3
        solo.kill("a")
        identities.add((solo.folder / "a" / "node.json").read_text())
    assert len(identities) == 1
    assert list((solo.folder / "a" / "set-aside").glob("*-salvage/journal/*"))


def test_s4_s5_bad_snapshots_are_passed_over_and_foreign_ones_refused(solo, tmp_path):
    solo.start("a")
    for order_id in (1, 2):
        enter(solo, order_id)
        solo.venue.take_snapshot()
    enter(solo, 3)
    snapshots = solo.folder / "a" / "snapshots"
    for _ in range(2):
        solo.kill("a")
        (max(snapshots.glob("0*")) / "data.mdb").write_bytes(b"")
        solo.start("a")
        assert resting(solo) == 3 and "passing over the snapshot" in solo.log("a")
    solo.kill("a")

    with ForkedVenue(tmp_path / "other") as other:
        keep_only_a(other)
        other.start("a")
        enter(other, 1)
        other.venue.take_snapshot()
    shutil.copytree(other.folder / "a" / "snapshots", snapshots, dirs_exist_ok=True)
    assert "from another history" in refusal(solo)
    shutil.rmtree(solo.folder / "a")
    shutil.copytree(other.folder / "a", solo.folder / "a")
    assert "belongs to the venue" in refusal(solo)


@pytest.mark.parametrize(
    ("fault", "cause"), [("fail-sync", "cannot sync"), ("short-write", "bytes were written")]
)
def test_j5_a_failed_write_or_sync_is_fatal_and_never_acknowledged(solo, fault, cause):
    solo.start("a", command=faulty.COMMAND)
    enter(solo, 1, 2)
    with connect(solo) as client:
        (solo.folder / f"a.{fault}").touch()
        client.timeout_s = 1
        with pytest.raises(Unavailable):
            client.submit(3, "sell", 100, 10)
        assert solo.wait_for_exit("a") == 1 and cause in solo.log("a").splitlines()[-1]
        solo.start("a")
        assert [(event.event, event.id) for event in client.events(120)] == [("accepted", 3)]
    assert resting(solo) == 3


def test_a_full_disk_stops_the_node_and_loses_nothing(solo):
    solo.edit("durability =", "min_free_bytes = 0\ndurability =")
    data = solo.folder / "a"
    data.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o"]
    if subprocess.run([*mount, "size=7m", "twinbook", data], capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    solo.cleanup.callback(subprocess.run, ["umount", "--lazy", data], check=True)
    solo.start("a")
    with connect(solo) as client:
        for batch in Workload(45_000).batches():
            client.process(batch)
        client.send(Workload(20_000).commands())
        seen = []
        while solo.processes["a"].poll() is None:
            seen += client.events(0.05)
        assert solo.wait_for_exit("a") == 1 and "No space left on device" in solo.log("a")
        subprocess.run([*mount, "remount,size=64m", "twinbook", data], check=True)
        solo.start("a")
        client.wait()
        seen += client.events()
    assert sorted({event.request for event in seen}) == list(range(45_001, 65_001))


def test_a_folder_or_a_port_in_use_is_refused_and_signals_stop_cleanly(solo):
    for number in (signal.SIGTERM, signal.SIGINT):
        solo.start("a")
        enter(solo, int(number))
        second = run("node", "a", "-c", solo.config, status=1)
        assert f"another node (process {solo.processes['a'].pid}) is using it" in second.stderr
        if number == signal.SIGINT:
            elsewhere = solo.config.with_name("elsewhere.toml")
            elsewhere.write_text(solo.config.read_text().replace('data = "a"', 'data = "c"'))
            assert "Address already in use" in run("node", "a", "-c", elsewhere, status=1).stderr
        assert resting(solo) == (1 if number == signal.SIGTERM else 2)
        solo.signal("a", number)
        assert solo.wait_for_exit("a") == 0 and solo.log("a").endswith("a has stopped\n")


def test_a_damaged_journal_is_set_aside_and_repaired_from_the_peer(scratch):
    start_pair(scratch)
    enter(scratch, 1, 2, 3)
    scratch.kill("b", "a")
    flip(segment(scratch), 700)
    scratch.start("a", "b")
    assert scratch.wait_until_paired() == ("b", "a")
    first, second = scratch.wait_until_caught_up()
    assert first.state_hash == second.state_hash and first.resting_orders == 3
    assert list((scratch.folder / "a" / "set-aside").glob("*-damaged/journal/*.seg"))
    assert run("replay", scratch.folder / "a").stdout == run("replay", scratch.folder / "b").stdout


@pytest.mark.parametrize("durability", ["disk", "memory"])
def test_a_late_standby_starts_from_a_snapshot_where_the_journal_is_gone(scratch, durability):
    scratch.set_durability(durability)
    scratch.edit(
        "[journal]", "[snapshots]\nevery_commands = 40_000\nkeep = 1\n[journal]\nkeep_segments = 1"
    )
    scratch.start("a")
    with connect(scratch) as client:
        for batch in Workload(200_000).batches():
            client.process(batch)
        scratch.wait(lambda: "deleted the journal" in scratch.log("a"), "retention")
        scratch.start("b")
        scratch.wait_until_paired()
        assert Cursor(DataFolder(scratch.folder / "b").journal).seq > 0
        assert len({node.state_hash for node in scratch.wait_until_caught_up()}) == 1
        scratch.kill("a")
        assert kinds(client.submit("after", "buy", "0.01", 1)) == ["accepted"]
