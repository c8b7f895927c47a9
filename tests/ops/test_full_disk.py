"""Nodes and a gateway on small file systems, which fill up."""

import asyncio
import os
import shutil
import signal
import subprocess
from contextlib import nullcontext, suppress

import psutil
import pytest
import requests

from tests.gateway.fix.peers import trader_of
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User
from tests.ops.monitoring.scrapes import address_of, get, sample
from tests.ops.pairs import LONG_TIMEOUTS, start_pair
from twinbook.engine.errors import TwinbookError
from twinbook.ops.drill.load import Load
from twinbook.ops.gateway import disk_guard
from twinbook.ops.harness.reconciliation import Fingerprints
from twinbook.ops.harness.workload import Workload
from twinbook.snapshot.data_folder import DataFolder

LARGE_DISK_BYTES = 2**30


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


def own_disk(scratch, name, size):
    """Give a node's or a gateway's data a file system, and return its folder."""
    (folder := scratch.folder / name).mkdir()
    if not mount(folder, size):
        pytest.skip("mounting a small file system needs root")
    scratch.cleanup.callback(subprocess.run, ["umount", "--lazy", folder], check=True)
    return folder


def test_orders_stop_before_either_disk_is_full_and_go_on_once_there_is_space(scratch):
    for name in "ab":
        own_disk(scratch, name, LARGE_DISK_BYTES)
    scratch.edit("[journal]", "[journal]\narchive = false")
    start_pair(scratch)
    client = scratch.venue.connect(["trader"], timeout_s=240)
    load = Load(client, Workload(10**12).batches(), 300_000)
    scratch.cleanup.callback(load.abandon)

    def run_out_of_space(name):
        folder = scratch.folder / name
        assert mount(folder, shutil.disk_usage(folder).used + 42 * 2**20, "remount")
        cause = f"free space on {name}'s disk"
        scratch.wait_for_status(
            "a", lambda a: cause in a.note and a.released_seq == a.journal_seq, "to halt"
        )
        assert shutil.disk_usage(folder).free > 2**24
        scratch.wait(lambda: sample(scratch, name, "node_disk_short"), "the metric")
        scratch.wait(lambda: not get(address_of(scratch, "a"), "/readyz").ok, "a not to be ready")
        assert get(address_of(scratch, name), "/livez").ok
        goal = client.last_request
        assert mount(folder, LARGE_DISK_BYTES, "remount")
        scratch.wait(lambda: load.answered > goal, "trading to resume")

    run_out_of_space("a")
    run_out_of_space("b")
    load.finish()
    assert scratch.wait_until_paired() == ("a", "b") and scratch.venue.primary().epoch == 1
    assert load.fingerprints.reconcile(
        Fingerprints.of_journal(DataFolder(scratch.folder / "b"))
    ).is_exact


def fill_between_two_checks(scratch, ballast, free_bytes):
    process = psutil.Process(scratch.processes[GATEWAY].pid)
    process.suspend()
    scratch.wait(lambda: process.status() == psutil.STATUS_STOPPED, "the gateway to stand still")
    with ballast.open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(ballast).free - free_bytes)
    process.resume()


@pytest.mark.parametrize("free_bytes", [2**22, 0], ids=["in time", "all at once"])
def test_a_gateway_pauses_while_its_own_disk_is_short_and_then_goes_on(tmp_path, free_bytes):
    with GatewayVenue(tmp_path) as scratch:
        folder = own_disk(scratch, GATEWAY, 2**27)
        scratch.edit("", LONG_TIMEOUTS)
        scratch.start_all()
        web = User(scratch).wait_for_health()
        first = web.post("by-web", price="9", once="first").json()

        def says_why():
            with suppress(requests.ConnectionError):
                answer = web.post("meanwhile", once="second")
                return answer.status_code == 503 and "waits for disk space" in answer.text

        with trader_of(scratch) as fix:
            fix.log_on()
            fix.order("by-fix", 2, 5, 11)
            fix.expect("11=by-fix|150=0")
            fill_between_two_checks(scratch, folder / "ballast", free_bytes)
            scratch.wait(says_why, "the gateway to pause")
            if free_bytes:  # a Logout must be stored before it is sent
                fix.expect("35=5")
            with suppress(ConnectionResetError):
                while fix.socket.recv(2**16):  # it hangs up, or this times out
                    pass
            numbered_on = fix.next_out
        assert get(web.address, "/livez").ok and not get(web.address, "/readyz").ok
        with scratch.venue.connect(["other"]) as other:
            other.submit(1, "buy", 11, 2)

        (folder / "ballast").unlink()
        web.wait_for_health()
        assert web.post("by-web", price="9", once="first").json() == first
        assert web.post("meanwhile", once="second").ok
        assert web.orders().keys() == {"by-web", "by-fix", "meanwhile"}
        with trader_of(scratch) as fix:
            fix.next_out = numbered_on
            fix.log_on()
            fix.expect("11=by-fix|150=F|14=2|151=3")


@pytest.mark.parametrize("is_short", [True, False])
def test_a_gateway_outlives_a_failed_write_only_if_its_disk_is_short(
    scratch, monkeypatch, is_short
):
    async def fail():
        monkeypatch.setattr(disk_guard, "free_bytes", lambda _: 0 if is_short else LARGE_DISK_BYTES)
        raise TwinbookError("a write failed")

    settings = scratch.venue.settings
    with nullcontext() if is_short else pytest.raises(TwinbookError, match="a write failed"):
        asyncio.run(disk_guard.DiskGuard(settings, settings.gateway()).serve(fail()))


def test_a_gateway_that_first_starts_on_a_full_disk_pauses_and_can_be_stopped(scratch):
    folder = own_disk(scratch, GATEWAY, 2**12)
    (folder / "ballast").write_bytes(bytes(2**12))
    scratch.start(GATEWAY)
    User(scratch, key="none").wait_for_health(503)
    scratch.signal(GATEWAY, signal.SIGTERM)
    assert scratch.wait_for_exit(GATEWAY) == 0 and "nearly full" in scratch.log(GATEWAY)
