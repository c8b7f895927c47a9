"""Metrics, health checks and logs of real processes."""

import json
import re
import shutil
import socket
import subprocess
import time
from contextlib import suppress

import pytest
import requests

from tests.conftest import ROOT
from tests.ops.monitoring.scrapes import address_of, cross, get, sample
from twinbook.ops.node.probes import NodeProbes
from twinbook.replication.messages.admin import Status, Vitals


def test_counts_follow_the_orders_of_their_own_partition(live):
    primary, standby = live.wait_until_paired("p2")

    def rejects(name, reason):
        return sample(live, name, "node_rejects_total", node=name, reason=reason)

    def trades_once_counted(reason, price, qty):
        """Events are counted in order, so a rejection marks how far that has come."""
        with live.venue.partition("p2").connect(["trader"], timeout_s=120) as client:
            client.submit(1, "buy", price, qty)
        live.wait(lambda: rejects(primary, reason) == rejects(standby, reason) == 1, reason)
        return [sample(live, name, "node_trades_total") for name in (primary, standby)]

    before = trades_once_counted("qty_not_positive", "1.00", 0)
    cross(live, "p2", "DEMO2", "10.00")
    assert trades_once_counted("price_off_tick", "1.001", 1) == [count + 1 for count in before]
    assert rejects("p1-a", "price_off_tick") == 0
    for name in (primary, standby):
        assert sample(live, name, "node_sync_seconds_count", partition="p2") > 0
        assert sample(live, name, "node_in_sync") == sample(live, name, "node_ready") == 1
    assert sample(live, primary, "node_command_seconds_count") >= 5
    assert sample(live, primary, "node_role", role="primary") == 1
    assert sample(live, primary, "node_role") == 1


def test_a_failover_shows_in_the_checks_the_metrics_and_the_log(live):
    epoch = live.venue.partition("p1").primary().epoch
    old = live.fail_over("p1")
    new = live.venue.settings.peer_of(old).name
    live.wait(lambda: sample(live, new, "node_alone"), "it to trade alone")
    live.wait(lambda: get(address_of(live, new), "/readyz").ok, "it to be ready")
    assert (sample(live, new, "node_epoch"), sample(live, new, "node_in_sync")) == (epoch + 1, 0)
    live.wait(
        lambda: not sample(live, "gateway", "gateway_node_up", node=old), "the gateway to see"
    )

    def readiness():
        with suppress(requests.ConnectionError):
            return get(address_of(live, old), "/readyz").json()

    live.start(old)
    live.wait(lambda: (readiness() or {}).get("status") == "ok", "it to be ready again")
    assert readiness()["role"] == "standby"
    live.wait_until_paired()
    lines = [json.loads(line) for line in live.log(new).splitlines()]
    assert {(line["process"], line["partition"]) for line in lines} == {(new, "p1")}
    story = [line for line in lines if line.get("epoch") == epoch + 1]
    told = ["epoch_granted", "promoted", "alone", "taking_orders", "in_sync"]
    assert [line["event"] for line in story] == told


def test_the_last_words_of_a_node_are_json_too(live):
    result = subprocess.run(live.processes["p2-a"].args, capture_output=True, text=True)
    line = json.loads(result.stderr)
    assert (result.returncode, line["event"]) == (1, "failed") and "is locked" in line["message"]


def test_idle_and_garbled_connections_do_not_keep_a_check_out(live):
    address = address_of(live, "p2-a")
    with socket.create_connection(address), socket.create_connection(address) as garbled:
        garbled.sendall(b"\xff\x00 nonsense\r\n\r\n")
        assert get(address, "/livez").ok
        assert get(address, "/nothing").status_code == 404
    assert "Traceback" not in live.log("p2-a")


def test_a_node_is_live_while_it_starts_and_not_once_its_loop_hangs(scratch, monkeypatch):
    probes = NodeProbes(scratch.venue.settings, "a")

    def answers():
        return [probes.answer(path).status for path in ("/livez", "/readyz", "/healthz")]

    assert answers() == [200, 503, 503]
    assert b'role="starting"} 1.0' in probes.answer("/metrics").body
    for vitals, readiness in [
        (Vitals(Status("a", "standby")), 503),
        (Vitals(Status("a", "standby", in_sync=True), short_of_room=True), 503),
        (Vitals(Status("a", "standby", in_sync=True, takeover_faults=["no fence"])), 503),
        (Vitals(Status("a", "primary", in_sync=True)), 503),
        (Vitals(Status("a", "standby", in_sync=True)), 200),
        (Vitals(Status("a", "primary", taking_orders=True)), 200),
    ]:
        probes.show(vitals)
        assert answers() == [200, readiness, readiness]
    later = time.monotonic() + 60
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert answers() == [503, 503, 503]


@pytest.fixture
def pages(live):
    """The metrics of a primary with a snapshot, the gateway, and a replica with a certificate."""
    live.venue.partition("p2").take_snapshot()
    primary, _ = live.wait_until_paired("p2")
    live.wait(lambda: sample(live, primary, "node_snapshot_age_seconds"), "the snapshot to show")
    with_tls = NodeProbes(live.venue.settings.partition_named("p2"), primary)
    with_tls.show(Vitals(Status(primary, "replica", pair=["x"]), certificate_expiry=2**31))
    served = [get(address_of(live, name), "/metrics").text for name in (primary, "gateway")]
    return [*served, with_tls.answer("/metrics").body.decode()]


def test_the_manual_lists_every_metric_and_the_alerts_use_no_other(pages):
    served = set(re.findall(r"^# TYPE (\w+) ", "".join(pages), re.MULTILINE))
    manual = (ROOT / "docs/monitoring.md").read_text()
    short = {re.sub("^twinbook_(node|gateway)_", "", name) for name in served}
    assert {name for name in short if not re.search(rf"`{name}[`{{]", manual)} == set()
    rules = (ROOT / "ops/prometheus/alerts.yml").read_text()
    assert {name.removesuffix("_bucket") for name in re.findall(r"twinbook_\w+", rules)} <= served


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_promtool_finds_no_fault_in_the_metrics(pages):
    for page in pages:
        subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)
