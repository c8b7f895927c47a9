"""A run of docs/runbook.md from top to bottom, with each fault caused just before its section."""

import doctest
import json
import re
import shutil
import signal
import subprocess
from contextlib import ExitStack, suppress

import pytest

from tests.conftest import ROOT
from tests.etcd import etcdctl, fill
from tests.ops.pairs import LONG_TIMEOUTS
from tests.ops.runbook.hosts import Hosts
from tests.ops.test_full_disk import mount
from twinbook.engine.errors import Unavailable
from twinbook.engine.model.times import DAY
from twinbook.journal.segments import HEADER
from twinbook.ops.drill.shifted_clock import shift_clock
from twinbook.ops.harness.scratch_venue import wait_for
from twinbook.ops.host import processes
from twinbook.ops.node.wiring import make_witness
from twinbook.ops.settings.venue import load_venue
from twinbook.ops.venue import Venue

SECTION = re.compile(r"^## (.*)\n((?:(?!## ).*\n)*)", re.MULTILINE)
STEP = re.compile(
    r"^# Append to (?P<holder>\w+):(?P<path>.*)\n(?P<text>(?:(?!```).*\n)*)"
    r"|^(?P<host>\w+)[$#] (?P<command>(?:.*\\\n)*.*\n)(?P<shown>(?:(?!\w+[$#] |```).*\n)*)",
    re.MULTILINE,
)
# Small segments, and timeouts that a busy machine does not reach.
FOR_TESTS = f"[journal]\nsegment_bytes = 4_000_000\n{LONG_TIMEOUTS}"
SIZE = 2**29


def venue_of(hosts):
    return Venue(load_venue(hosts.root("a") / "etc/twinbook"))


def wait_for_nodes(hosts, holds):
    wait_for(lambda: holds(venue_of(hosts).statuses()), "the fault to show")


def lose_gateway_folder(hosts):
    unit = "twinbook-gateway@front"
    hosts.run("a", f"systemctl stop {unit}")
    shutil.rmtree(hosts.root("a") / "var/lib/twinbook/front")
    hosts.run("a", f"systemctl start {unit}")
    assert hosts.services.pop(unit).wait(60) == 1


def fill_disk(hosts):
    disk = hosts.root("b") / "var/lib/twinbook"
    assert mount(disk, shutil.disk_usage(disk).used + 2**23, "remount")
    wait_for_nodes(hosts, lambda nodes: any("free space on b" in each.note for each in nodes))


def fill_etcd(hosts):
    folder = hosts.root("a") / "etc/twinbook"
    files = [f"--cacert={folder}/ca.pem", f"--cert={folder}/host.pem", f"--key={folder}/host.key"]
    fill(url := f"https://{hosts.address('w')}:2379", *files)
    revision = json.loads(etcdctl(url, *files, "get", "x", "-w", "json"))["header"]["revision"]
    etcdctl(url, *files, "compact", str(revision))  # as etcd does by itself, an hour later
    wait_for_nodes(hosts, lambda nodes: all("space exceeded" in each.note for each in nodes))


def damage_journal(hosts):
    mount(hosts.root("b") / "var/lib/twinbook", SIZE, "remount")
    with min(hosts.root("b").glob("var/lib/twinbook/b/journal/*")).open("r+b") as segment:
        segment.seek(HEADER.size + 100)
        segment.write(b"bit rot")


def alter_events(hosts):
    (switch := hosts.root("b") / "etc/twinbook/b.alter-events").touch()
    with suppress(Unavailable):
        venue_of(hosts).connect(["trader"], timeout_s=2).close()
    wait_for_nodes(hosts, lambda nodes: {each.role for each in nodes} == {"halted"})
    switch.unlink()


def lead_from_an_old_witness(hosts):
    witness = make_witness(venue_of(hosts).settings)
    hosts.run("a", "systemctl stop twinbook-gateway@front")
    hosts.services["twinbook-node@a"].send_signal(signal.SIGSTOP)
    processes.kill(hosts.services.pop("twinbook-node@b"))
    copy = witness.read()
    hosts.services["twinbook-node@a"].send_signal(signal.SIGCONT)
    venue_of(hosts).connect(["trader"], timeout_s=120).close()
    hosts.run("a", "systemctl stop twinbook-node@a")
    witness.swap(witness.read(), copy)
    hosts.run("b", "systemctl start twinbook-node@b")
    wait_for_nodes(hosts, lambda nodes: any(each.taking_orders for each in nodes))
    hosts.run("a", "systemctl start twinbook-node@a twinbook-gateway@front")
    wait_for_nodes(hosts, lambda nodes: all("old copy" in each.note for each in nodes))


def shift_clocks(hosts, days):
    for name in "ab":
        shift_clock(hosts.root(name) / "etc/twinbook", name, days * DAY)
    wait_for_nodes(hosts, lambda nodes: all("steady clock" in each.note for each in nodes))


def put_back_first_keys(hosts):
    shutil.copy(hosts.root("admin") / "venue/keys.json", hosts.root("b") / "etc/twinbook")


def lose_site(hosts):
    hosts.run("c", "systemctl stop twinbook-node@c")
    with venue_of(hosts).connect(["trader"], timeout_s=120) as client:
        client.submit("lost", "sell", 98, 1)
    for unit in ("twinbook-gateway@front", "twinbook-node@b", "twinbook-node@a", "etcd"):
        processes.kill(hosts.services.pop(unit))
    hosts.run("c", "systemctl start twinbook-node@c")


FAULTS = {
    "A gateway that refuses its store": lose_gateway_folder,
    "A full disk": fill_disk,
    "A full etcd": fill_etcd,
    "A damaged journal": damage_journal,
    "A divergence": alter_events,
    "An old copy": lead_from_an_old_witness,
    "A wrong clock": lambda hosts: shift_clocks(hosts, 30),
    "A venue whose time is ahead": lambda hosts: shift_clocks(hosts, 0),
    "An older keys.json": put_back_first_keys,
    "Losing a site": lose_site,
}


@pytest.fixture
def hosts(tmp_path):
    for program in ("openssl", "curl", "fallocate"):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    with ExitStack() as cleanup:
        hosts = Hosts(tmp_path, cleanup)
        disk = hosts.root("b") / "var/lib/twinbook"
        if not mount(disk, SIZE):
            pytest.skip("mounting a small file system needs root")
        cleanup.callback(subprocess.run, ["umount", "--lazy", disk], check=True)
        yield hosts
    for log in sorted(tmp_path.glob("twinbook*.log")):
        print(f"--- {log.name}\n{log.read_text()[-4000:]}")


@pytest.mark.slow
def test_each_command_works_and_prints_what_the_page_shows(hosts):
    sections = dict(SECTION.findall((ROOT / "docs/runbook.md").read_text()))
    assert FAULTS.keys() < sections.keys()
    for title, body in sections.items():
        if title in FAULTS:
            FAULTS[title](hosts)
        steps = list(STEP.finditer(body))
        assert steps, title
        for step in steps:
            if step["path"]:
                extra = FOR_TESTS if step["path"].endswith("venue.toml") else ""
                hosts.append(step["holder"], step["path"], step["text"] + extra)
                continue
            output = hosts.run(step["host"], step["command"])
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            expected = step["shown"].rstrip() + "..."
            assert doctest.OutputChecker().check_output(expected, output, flags), step[0] + output
