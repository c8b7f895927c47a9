"""Each fault that `twinbook doctor` knows, made on a venue that is not running."""

import os
import re
import shutil
import signal
import socket
import subprocess
import time
import uuid
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from tests.certificates import write_certificates
from tests.command_line import run
from tests.etcd import require_etcd
from tests.ops.pairs import keep_only_a
from twinbook.ops.doctor.checks import CHECKS, run_checks
from twinbook.ops.doctor.target import Reply, Target
from twinbook.ops.drill import etcd
from twinbook.ops.settings.template import FILE_WITNESS
from twinbook.replication.messages.admin import Status, Vitals

TLS = '[tls]\nca_file = "ca.pem"\ncert_file = "cert.pem"\nkey_file = "key.pem"'


def problems(scratch, check, target=None):
    findings = CHECKS[check](target or Target(scratch.config, []))
    return "\n".join(f"{it.level}: {it.text} -> {it.advice}" for it in findings if it.level != "ok")


def set_top(scratch, line):
    scratch.edit("durability =", f"{line}\ndurability =")


def test_a_new_venue_passes_and_is_left_as_it_was(scratch):
    before = sorted(scratch.folder.rglob("*"))
    report = run("doctor", "-c", scratch.config).stdout
    assert {line.split()[1] for line in report.splitlines()} >= CHECKS.keys()
    assert "0 to mend" in report and sorted(scratch.folder.rglob("*")) == before


def test_an_exposed_key_fails_and_the_advice_fixes_it(scratch):
    (scratch.folder / "secrets/peer.key").chmod(0o644)
    report = run("doctor", "-c", scratch.config, status=1).stdout
    subprocess.run(
        report.partition("(mode 644)")[2].splitlines()[1].strip(" ->"), shell=True, check=True
    )
    assert problems(scratch, "keys") == ""


def test_bad_settings_and_unknown_names_are_bad_input(scratch):
    assert (
        "the venue has a, b, gateway" in run("doctor", "c", "-c", scratch.config, status=2).stderr
    )
    scratch.config.write_text("durabilty = 1\n" + scratch.config.read_text())
    assert "durabilty: no such key" in run("doctor", "-c", scratch.config, status=2).stderr


def test_keys_that_are_missing_or_not_accepted(scratch):
    scratch.config.chmod(0o666)
    (scratch.folder / "secrets/operator.key").write_text("x" * 32)
    found = problems(scratch, "keys")
    assert "keys.json does not accept" in found and "any user can change" in found
    shutil.rmtree(scratch.folder / "secrets")
    assert "fail: cannot read the key" in problems(scratch, "keys")
    assert {check for check, _ in run_checks(Target(scratch.config, []))} == CHECKS.keys()


def test_risky_settings(scratch):
    scratch.set_durability("memory")
    keep_only_a(scratch)
    scratch.edit('data = "a"', 'data = "a"\ncore = 4096')
    found = problems(scratch, "settings")
    assert all(each in found for each in ("a has no standby", "lose power", "fail: a is pinned"))


def test_ports_that_are_taken_or_claimed_twice(scratch):
    with socket.create_server(("127.0.0.1", scratch.port + 1)):
        found = problems(scratch, "ports")
        assert f"stop process {os.getpid()}" in found and "`replication`" in found
        assert problems(scratch, "ports", Target(scratch.config, ["b"])) == ""
    scratch.edit(f":{scratch.port + 11}", f":{scratch.port + 3}")
    assert "is both a's `metrics` and gateway's `http`" in problems(scratch, "ports")


def test_certificates_for_another_host_or_near_their_end(scratch):
    write_certificates(scratch.folder, "elsewhere.test")
    scratch.edit("", TLS)
    assert "not valid for '127.0.0.1'" in problems(scratch, "tls")
    write_certificates(scratch.folder)
    assert problems(scratch, "tls") == ""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(scratch.folder / "ca.pem")
    for days, expected in [(3, "for 3 more days -> renew it"), (-1, "certificate has expired")]:
        issued = authority.issue_cert("127.0.0.1", not_after=datetime.now(UTC) + timedelta(days))
        issued.cert_chain_pems[0].write_to_path(scratch.folder / "cert.pem")
        issued.private_key_pem.write_to_path(scratch.folder / "key.pem")
        assert expected in problems(scratch, "tls")


@pytest.mark.parametrize(
    ("minimum", "expected"), [(2**60, "fail: a has"), (0, "could fill before")]
)
def test_too_little_free_space_or_too_low_a_threshold(scratch, minimum, expected):
    set_top(scratch, f"min_free_bytes = {minimum}")
    assert expected in problems(scratch, "disk")
    assert ("fail: gateway has" in problems(scratch, "disk")) == bool(minimum)


def test_a_node_that_has_stopped_for_disk_space_needs_more_than_it_stopped_at(scratch):
    set_top(scratch, f"min_free_bytes = {2**28}")
    target, status = Target(scratch.config, []), Status("b", "standby")
    target.replies = {"b": Reply(status, Vitals(status, short_of_room=True), 0.0)}
    assert re.search("fail: b has .* needs 320.0 MiB", problems(scratch, "disk", target))


def test_a_fence_command_that_cannot_run(scratch):
    scratch.edit("", '[failover]\nfence_command = ["true"]')
    assert problems(scratch, "settings") == ""
    scratch.edit('"true"', '"/no/such"')
    assert "fail: /no/such is not a program" in problems(scratch, "settings")
    scratch.edit('"/no/such"', '"./beside.sh"')
    (scratch.folder / "beside.sh").touch(0o700)
    assert problems(scratch, "settings") == ""


def test_data_of_another_venue(scratch):
    scratch.start("a", "b", "gateway")
    scratch.wait(lambda: "FIX is listening" in scratch.log("gateway"), "the gateway's stores")
    scratch.wait_until_paired()
    scratch.signal("gateway", signal.SIGTERM)
    scratch.wait_for_exit("gateway")
    assert problems(scratch, "data") == ""
    scratch.edit(str(scratch.venue.settings.id), str(uuid.uuid4()))
    found = problems(scratch, "data")
    for name in ("a", "b", "fix.sqlite", "web.sqlite"):
        assert f"/{name} belongs to" in found


def test_a_disk_that_is_slow_or_cannot_be_written(scratch, monkeypatch):
    monkeypatch.setattr("twinbook.ops.doctor.disks._file_system", lambda folder: "ext4")
    monkeypatch.setattr("twinbook.ops.doctor.disks.MAX_SYNCS", 3)
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: time.sleep(0.01))
    assert "each order waits for one" in problems(scratch, "sync")
    (scratch.folder / "a").touch()
    assert "fail: a cannot write" in problems(scratch, "sync")


def test_clocks_that_disagree(scratch):
    target = Target(scratch.config, [])
    status = Status("a", "primary")
    target.replies = {
        "a": Reply(status, Vitals(status), -2.0),
        "b": Reply(status, Vitals(status, time=10**9, venue_time=4 * 10**9), 0.0),
    }
    found = problems(scratch, "clocks", target)
    assert "a's clock is 2.0 s behind" in found and "3.0 s ahead of b's clock" in found


def test_a_witness_that_is_missing_or_partly_down(scratch):
    text = scratch.config.read_text()
    scratch.edit(f"[witness]\n{FILE_WITNESS}", "")
    assert "there is no witness" in problems(scratch, "witness")
    scratch.config.write_text(text)
    require_etcd()
    url, dead = f"http://{etcd.serve(scratch)}", f"http://127.0.0.1:{scratch.port + 17}"
    scratch.edit(f'["{url}"]', f'["{dead}", "{url}"]\ntimeout_ms = 60_000')
    found = problems(scratch, "witness")
    assert f"warn: cannot use etcd at {dead}" in found and "fail" not in found
    scratch.edit(f', "{url}"', "")
    assert "fail: main: cannot use etcd" in problems(scratch, "witness")
