"""Faults that would stop a failover show before one is needed."""

import json
import socket
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from cryptography.x509 import OID_CLIENT_AUTH, OID_SERVER_AUTH

from tests.certificates import issue
from tests.command_line import run
from tests.etcd import QUOTA_BYTES, fill, free_space, require_etcd
from tests.ops.doctor.test_doctor import TLS, problems
from tests.ops.monitoring.scrapes import address_of, get, sample
from tests.ops.pairs import LONG_TIMEOUTS, connect, kinds, start_pair
from tests.replication.scenarios import quiet_pair
from twinbook.ops.drill.etcd import start_etcd, wait_until_answering
from twinbook.ops.host import processes
from twinbook.ops.node.takeover import HUNG_S, INTERVAL_S, TakeoverCheck
from twinbook.ops.node.wiring import make_witness
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import Refusal


def outlook(scratch):
    return json.loads(run("status", "-c", scratch.config, "--json").stdout)["failover"][0]


def wait_until_fit(scratch):
    scratch.wait_for_status("b", lambda status: status.can_take_over, "to be able to take over")


@pytest.mark.slow
def test_a_full_etcd_shows_everywhere_while_idle_and_a_failover_waits_for_space(scratch):
    require_etcd()
    url, quota = f"http://127.0.0.1:{scratch.port + 15}", f"--quota-backend-bytes={QUOTA_BYTES}"
    etcd = start_etcd(scratch.folder, url, scratch.port + 16, [quota])
    scratch.cleanup.callback(processes.kill, etcd)
    scratch.use_etcd(url, "timeout_ms = 30_000")
    wait_until_answering(make_witness(scratch.venue.settings))
    start_pair(scratch)
    wait_until_fit(scratch)
    assert outlook(scratch)["would_work"]

    fill(url)
    for name in "ab":
        scratch.wait(lambda name=name: sample(scratch, name, "node_witness_down"), "the fault")
        assert "alarm disarm" in scratch.venue.status(name).note
    assert sample(scratch, "b", "node_can_take_over") == 0
    primary, standby = (get(address_of(scratch, name), "/readyz") for name in "ab")
    assert primary.ok and primary.json()["witness_down"]
    assert standby.status_code == 503 and "space exceeded" in standby.json()["message"]
    assert "on b, cannot use etcd" in outlook(scratch)["reason"]
    found = problems(scratch, "witness")
    assert "fail: main: cannot use etcd" in found and "NOSPACE -> run `etcdctl compact" in found
    assert "fail: main: a failover would NOT work" in problems(scratch, "failover")
    with pytest.raises(Refusal, match="space exceeded"):
        scratch.venue.promote("b")
    with connect(scratch) as client:
        assert kinds(client.submit(1, "buy", "1.00", 1)) == ["accepted"]

    scratch.kill("a")
    scratch.wait_for_status("b", lambda status: "not leading" in status.note, "to be refused")
    free_space(url)
    scratch.wait_for_status("b", lambda it: it.taking_orders and it.resting_orders, "to lead")
    scratch.wait(lambda: not sample(scratch, "b", "node_witness_down"), "the fault to clear")


def test_a_standby_with_another_witness_says_so(scratch):
    scratch.edit("", LONG_TIMEOUTS)
    other = scratch.node_configs["b"] = scratch.folder / "b.toml"
    other.write_text(scratch.config.read_text().replace('path = "witness"', 'path = "other"'))
    start_pair(scratch, "")
    scratch.wait_for_status("b", lambda status: status.takeover_faults, "to notice")
    assert "its witness does not list it" in outlook(scratch)["reason"]


@pytest.mark.parametrize("lacking", ["etcd", "node"])
def test_a_certificate_without_client_auth_is_named(scratch, lacking):
    require_etcd()
    folder, url = scratch.folder, f"https://127.0.0.1:{scratch.port + 15}"
    authority, soon = trustme.CA(), datetime.now(UTC) + timedelta(3)
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name in ("etcd", "node"):
        purposes = [OID_SERVER_AUTH] + [OID_CLIENT_AUTH] * (name != lacking)
        issue(authority, folder, name, *purposes, not_after=soon)
    files = {"cert": "etcd.pem", "key": "etcd.key", "trusted-ca": "ca.pem"}
    options = [f"--{kind}-file={folder / name}" for kind, name in files.items()]
    etcd = start_etcd(folder, url, scratch.port + 16, [*options, "--client-cert-auth"])
    scratch.cleanup.callback(processes.kill, etcd)
    scratch.use_etcd(url, 'ca_file = "ca.pem"', 'cert_file = "node.pem"', 'key_file = "node.key"')
    scratch.start("a")
    scratch.wait(lambda: "serving client" in scratch.log("etcd"), "etcd")
    cause = {"etcd": "etcd's own certificate", "node": "node.pem"}[lacking] + " lacks clientAuth"
    scratch.wait_for_status("a", lambda status: cause in status.note, "to name the cause")
    found = problems(scratch, "witness")
    assert cause in found.partition("fail: main")[2] and "node.pem expires on" in found


class Standby:
    """A simulated standby in sync, whose trials use real files and sockets."""

    def __init__(self, scratch):
        cluster = quiet_pair()
        settings, self.env = scratch.venue.settings, Environment()
        self.logic, self.witness = cluster.nodes["b"].logic, make_witness(settings)
        self.witness.swap(None, cluster.witness.record)
        self.port = scratch.cleanup.enter_context(socket.create_server(settings.node("b").clients))
        self.check = TakeoverCheck(settings, self.env, self.logic, self.witness)

    def begin_trial(self):
        self.env.now += INTERVAL_S
        self.check.step()
        (job,) = self.env.take_actions()
        return job

    def faults(self):
        job = self.begin_trial()
        job.task.resume(job.run(), None)
        fitness = self.check.fitness()
        assert fitness.can_take_over != bool(fitness.faults)
        return "; ".join(fitness.faults)


def test_the_fence_the_disk_and_the_client_port_are_tried(scratch):
    scratch.edit("", '[failover]\nfence_command = ["./fence"]')
    (fence := scratch.folder / "fence").touch(0o600)
    standby = Standby(scratch)
    assert "fence is missing or not executable" in standby.faults()
    fence.chmod(0o700)
    assert standby.faults() == ""
    standby.logic.storage.disk_space.note(0, 1)
    assert standby.faults() == "its disk is nearly full"
    standby.port.close()
    assert "its client port" in standby.faults()


def test_a_trial_that_hangs_is_a_fault(scratch):
    standby = Standby(scratch)
    assert standby.faults() == ""
    standby.begin_trial()
    standby.env.now += HUNG_S + 1
    fitness = standby.check.fitness()
    assert fitness.witness_down and not fitness.can_take_over


@pytest.mark.parametrize(("days", "is_fault"), [(3, False), (-1, True)])
def test_the_certificate_in_use_warns_before_its_end_and_fails_after(scratch, days, is_fault):
    authority, end = trustme.CA(), datetime.now(UTC) + timedelta(days)
    authority.cert_pem.write_to_path(scratch.folder / "ca.pem")
    issue(authority, scratch.folder, "cert", not_after=end)
    scratch.edit("", TLS)
    standby = Standby(scratch)
    issue(authority, scratch.folder, "cert")  # which the node has not loaded
    assert ("cert.pem expired on" in standby.faults()) == is_fault
    fitness = standby.check.fitness()
    assert (len(fitness.warnings), fitness.first_expiry) == (not is_fault, int(end.timestamp()))
