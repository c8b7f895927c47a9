"""Two nodes and etcd, each in a network namespace of its own, with one link after another cut.

Each pair of hosts has its own veth cable. The client is a fourth host, and reaches both nodes
throughout, so it would be the first to meet a second primary.
"""

import ctypes
import itertools
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.command_line import TWINBOOK
from tests.etcd import require_etcd
from tests.ops.pairs import connect
from twinbook.ops.drill.etcd import start_etcd
from twinbook.ops.drill.load import Load
from twinbook.ops.harness.reconciliation import Fingerprints
from twinbook.ops.harness.workload import Workload
from twinbook.ops.host import processes
from twinbook.snapshot.data_folder import DataFolder

CLONE_NEWNET = 0x40000000
# Addresses for documentation, which exist only inside these namespaces.
ADDRESSES = {"a": "192.0.2.1", "b": "192.0.2.2", "etcd": "192.0.2.3", "client": "192.0.2.4"}
HEARTBEAT_ADDRESSES = {"a": "198.51.100.1", "b": "198.51.100.2"}


class Hosts:
    def __init__(self, cleanup):
        self.names = {host: f"twinbook-{os.getpid()}-{host}" for host in ADDRESSES}
        for host, name in self.names.items():
            if subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode:
                pytest.skip("this host does not allow network namespaces")
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
            self.ip(host, "link set lo up")
        for one, two in itertools.combinations(ADDRESSES, 2):
            self._lay(one, two, "to", ADDRESSES)
        self._lay("a", "b", "beat", HEARTBEAT_ADDRESSES)

    def ip(self, host, command):
        subprocess.run(["ip", "-n", self.names[host], *command.split()], check=True)

    def prefix(self, host):
        return ["ip", "netns", "exec", self.names[host]]

    def set_cable(self, kind, one, two, works):
        """A cut cable drops packets silently: each end sends to a wrong hardware address."""
        addresses = HEARTBEAT_ADDRESSES if kind == "beat" else ADDRESSES
        for here, there in ((one, two), (two, one)):
            hardware = f"02:00:00:00:00:{1 if works else 2:02}"
            self.ip(here, f"neigh replace {addresses[there]} lladdr {hardware} dev {kind}-{there}")

    @contextmanager
    def inside(self, host):
        """Move this thread, and the threads that it starts, to a host."""
        setns = ctypes.CDLL(None).setns
        with Path("/proc/thread-self/ns/net").open() as home:
            with Path("/run/netns", self.names[host]).open() as away:
                assert setns(away.fileno(), CLONE_NEWNET) == 0
            try:
                yield
            finally:
                assert setns(home.fileno(), CLONE_NEWNET) == 0

    def _lay(self, one, two, kind, addresses):
        self.ip(one, f"link add {kind}-{two} type veth peer {kind}-{one} netns {self.names[two]}")
        for here, there in ((one, two), (two, one)):
            device = f"{kind}-{there}"
            self.ip(here, f"link set {device} address 02:00:00:00:00:01 up")
            self.ip(here, f"address add {addresses[here]} peer {addresses[there]} dev {device}")
        self.set_cable(kind, one, two, works=True)


def cuts(primary, standby):
    """Which cables to cut, and who must be trading afterwards; None if either may be."""
    replication, heartbeat = ("to", "a", "b"), ("beat", "a", "b")
    primarys_etcd, standbys_etcd = ("to", primary, "etcd"), ("to", standby, "etcd")
    return [
        # In this order: pairing shows that replication is back, but nothing shows it of heartbeats.
        ([replication], primary),
        ([heartbeat], primary),
        ([primarys_etcd], primary),
        ([standbys_etcd], primary),
        ([replication, heartbeat], None),
        ([standbys_etcd, replication, heartbeat], primary),
        ([primarys_etcd, replication, heartbeat], standby),
    ]


@pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("ip"), reason="network namespaces need root and `ip`"
)
def test_no_cut_link_gives_two_primaries(scratch):
    require_etcd()
    hosts = Hosts(scratch.cleanup)
    url = f"http://{ADDRESSES['etcd']}:2379"
    scratch.use_etcd(url)
    for name, first in (("a", scratch.port), ("b", scratch.port + 5)):
        for offset, addresses in enumerate([ADDRESSES, ADDRESSES, HEARTBEAT_ADDRESSES]):
            scratch.edit(f"127.0.0.1:{first + offset}", f"{addresses[name]}:{first + offset}")
    scratch.edit("durability =", "allow_plaintext = true\ndurability =")
    scratch.edit("", "[failover]\ntimeout_ms = 750\nstall_timeout_ms = 2500")
    etcd = start_etcd(scratch.folder, url, 2380, prefix=hosts.prefix("etcd"))
    scratch.cleanup.callback(processes.kill, etcd)
    for name in "ab":
        scratch.start(name, command=[*hosts.prefix(name), *TWINBOOK])

    with hosts.inside("client"):
        scratch.wait_until_paired()
        load = Load(connect(scratch), Workload(10**12).batches(), 2000)
        scratch.cleanup.callback(load.abandon)
        for number in range(len(cuts("a", "b"))):
            cables, expected = cuts(*scratch.wait_until_paired())[number]
            for cable in cables:
                hosts.set_cable(*cable, works=False)
            releasing = who_releases(scratch, load)
            assert len(releasing) == 1 and expected in (None, *releasing), (cables, releasing)
            for cable in cables:
                hosts.set_cable(*cable, works=True)
        primary, _ = scratch.wait_until_paired()
        load.finish()
        assert len({node.state_hash for node in scratch.wait_until_caught_up()}) == 1
    assert load.fingerprints.reconcile(
        Fingerprints.of_journal(DataFolder(scratch.folder / primary))
    ).is_exact


def who_releases(scratch, load):
    """Watch both nodes while 4,000 new commands, two seconds' worth, are sent and answered."""
    already_sent = load.client.last_request
    scratch.wait(lambda: load.answered > already_sent + 100, "trading to go on")
    before = {node.name: node.released_seq for node in scratch.venue.statuses()}
    goal, releasing = load.client.last_request + 4000, set()

    def watch():
        nodes = scratch.venue.statuses()
        releasing.update(node.name for node in nodes if node.released_seq > before[node.name])
        return load.answered > goal

    scratch.wait(watch, "more trading")
    return releasing
