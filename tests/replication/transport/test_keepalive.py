"""A silent host loses its connections, and a live one that does not read keeps them."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress

import pytest

from tests.command_line import TWINBOOK
from tests.gateway.fix.peers import trader_of
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User
from tests.ops.node.test_network_cuts import ADDRESSES, Hosts
from tests.ops.pairs import connect, keep_only_a
from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.replication.transport import keepalive


def fill_window(stream):
    stream.setblocking(False)
    with suppress(BlockingIOError):
        while stream.send(bytes(2**16)):
            pass


def test_a_live_reader_is_not_silent_between_two_probes_of_its_full_window(monkeypatch):
    monkeypatch.setattr(keepalive, "SILENT_HOST_S", 0.3)
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as writer,
    ):
        keepalive.tune(writer)
        fill_window(writer)

        def is_quiet_for_longer():
            wait_s = keepalive.next_check_s(writer)
            assert wait_s is not None
            return wait_s == keepalive.RECHECK_S

        wait_for(is_quiet_for_longer, "a long pause between probes")


def connections_to(hosts, host):
    """Return the venue's end of each connection to a host."""
    command = ["ss", "-Htn", "state", "established", "dst", ADDRESSES[host]]
    return subprocess.check_output([*hosts.prefix("a"), *command], text=True).splitlines()


@pytest.mark.slow
@pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("ip"), reason="network namespaces need root and `ip`"
)
def test_every_listener_gives_up_a_silent_host_long_before_a_stopped_reader(tmp_path):
    with GatewayVenue(tmp_path) as scratch:
        hosts, enter = Hosts(scratch.cleanup), scratch.cleanup.enter_context
        keep_only_a(scratch)
        scratch.edit("durability =", "allow_plaintext = true\ndurability =")
        for port in (scratch.port, scratch.port + 10, scratch.port + 11):
            scratch.edit(f"127.0.0.1:{port}", f"{ADDRESSES['a']}:{port}")
        scratch.start("a", GATEWAY, command=[*hosts.prefix("a"), *TWINBOOK])
        with hosts.inside("b"):
            scratch.wait_for_gateway()
            live = enter(connect(scratch))
            enter(connect(scratch, "other"))  # it will not read its events
        with hosts.inside("client"):
            enter(connect(scratch, cancel_on_disconnect_s=0)).submit("resting", "sell", 9, 1)
            enter(connect(scratch, "other"))  # it will be owed events
            enter(trader_of(scratch)).log_on()
            enter(User(scratch).wait_for_health().stream(ping_interval=None))
        scratch.cleanup.callback(hosts.set_cable, "to", "a", "client", works=True)
        wait_for(lambda: len(connections_to(hosts, "client")) == 4, "four connections")

        hosts.set_cable("to", "a", "client", works=False)
        cut_at = time.monotonic()
        with hosts.inside("b"), connect(scratch, "other") as sweeper:
            sweeper.submit("iceberg", "buy", 1, 20_000, display_qty=1)
            sweeper.submit("sweep", "sell", 1, 20_000)
        wait_for(lambda: not connections_to(hosts, "client"), "the silent host to be given up")
        assert time.monotonic() - cut_at < keepalive.STOPPED_READER_S - 6
        unsent = sorted(int(line.split()[1]) for line in connections_to(hosts, "b"))
        assert len(unsent) == 2 and unsent[-1] > 0, "the idle and the stopped reader are kept"
        assert live.submit("late", "buy", 9, 1)[-1].event == "accepted", "`resting` is cancelled"
