"""A pair on two small file systems, which its own journal fills."""

import shutil
import subprocess

import pytest

from tests.ops.monitoring.scrapes import address_of, get, sample
from tests.ops.pairs import start_pair
from twinbook.ops.drill.load import Load
from twinbook.ops.drill.verdict import Prints
from twinbook.ops.workload import Workload
from twinbook.snapshot.data_folder import DataFolder

ROOMY = 2**30


def mount(folder, size, *options):
    command = [
        "mount",
        "-t",
        "tmpfs",
        "-o",
        ",".join([*options, f"size={size}"]),
        "twinbook",
        folder,
    ]
    return subprocess.run(command, capture_output=True).returncode == 0


def test_orders_stop_before_either_disk_is_full_and_go_on_once_there_is_room(scratch):
    for name in "ab":
        (folder := scratch.folder / name).mkdir()
        if not mount(folder, ROOMY):
            pytest.skip("mounting a small file system needs root")
        scratch.cleanup.callback(subprocess.run, ["umount", "--lazy", folder], check=True)
    scratch.edit("[journal]", "[journal]\narchive = false")
    start_pair(scratch)
    client = scratch.venue.connect(["trader"], timeout_s=240)
    load = Load(client, Workload(10**12).batches(), 300_000)
    scratch.cleanup.callback(load.abandon)

    def run_out_of_room(name):
        folder = scratch.folder / name
        assert mount(folder, shutil.disk_usage(folder).used + 42 * 2**20, "remount")
        cause = f"room on {name}'s disk"
        scratch.wait_for_status(
            "a", lambda a: cause in a.note and a.released_seq == a.journal_seq, "to halt"
        )
        assert shutil.disk_usage(folder).free > 2**24
        scratch.wait(lambda: sample(scratch, name, "node_disk_short"), "the metric")
        scratch.wait(lambda: not get(address_of(scratch, "a"), "/readyz").ok, "a not to be ready")
        assert get(address_of(scratch, name), "/livez").ok
        goal = client.last_request
        assert mount(folder, ROOMY, "remount")
        scratch.wait(lambda: load.answered > goal, "trading to resume")

    run_out_of_room("a")
    run_out_of_room("b")
    load.finish()
    assert scratch.wait_until_paired() == ("a", "b") and scratch.venue.primary().epoch == 1
    assert load.prints.judge(Prints.of_journal(DataFolder(scratch.folder / "b"))).clean
