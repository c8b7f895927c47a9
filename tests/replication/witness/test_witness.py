"""Both witnesses, for real."""

import errno
import json
import os
import shutil
import stat
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from tests.certificates import write_certificates
from tests.etcd import etcdctl, require_etcd
from tests.ops.test_full_disk import mount
from twinbook.ops.drill.etcd import start_etcd, wait_until_answering
from twinbook.ops.harness.scratch_venue import reserve_ports
from twinbook.ops.host import processes
from twinbook.ops.node.wiring import make_witness
from twinbook.replication.witness.etcd import EtcdWitness
from twinbook.replication.witness.file import FileWitness
from twinbook.replication.witness.record import Member, WitnessError, WitnessRecord

FIRST = WitnessRecord(1, 1, Member("a", "data-a"), None, 0)
SECOND = replace(FIRST, revision=2, standby=Member("b", "data-b"), seq=7)
SECURE = """timeout_ms = 30_000
ca_file = "ca.pem"
cert_file = "cert.pem"
key_file = "key.pem"
user = "root"
password_file = "password"
"""


@pytest.fixture(scope="module")
def etcd_urls(tmp_path_factory):
    """That of a server, and one where nothing listens."""
    require_etcd()
    with ExitStack() as cleanup:
        port = reserve_ports(cleanup)
        url = f"http://127.0.0.1:{port}"
        cleanup.callback(processes.kill, start_etcd(tmp_path_factory.mktemp("etcd"), url, port + 1))
        wait_until_answering(EtcdWitness([url], "ready", 1))
        yield url, f"http://127.0.0.1:{port + 2}"


@pytest.fixture(params=["file", "etcd"])
def connect(request, tmp_path):
    """Makes connections to one empty witness."""
    if request.param == "file":
        return lambda: FileWitness(tmp_path / "witness")
    url, key = request.getfixturevalue("etcd_urls")[0], str(uuid.uuid4())
    return lambda: EtcdWitness([url], key, 30)


def test_a_swap_needs_the_record_that_stands(connect):
    witness = connect()
    assert witness.read() is None
    assert witness.swap(FIRST, SECOND) is None
    assert witness.swap(None, FIRST) == FIRST
    assert witness.swap(None, SECOND) == FIRST
    assert witness.swap(replace(FIRST, epoch=9), SECOND) == FIRST
    assert witness.swap(FIRST, SECOND) == SECOND
    assert witness.swap(FIRST, replace(SECOND, epoch=2)) == SECOND
    assert connect().read() == SECOND


def test_a_trial_write_changes_nothing(connect):
    witness = connect()
    witness.try_write()
    assert witness.read() is None
    witness.swap(None, FIRST)
    witness.try_write()
    assert witness.swap(FIRST, SECOND) == SECOND


def test_a_trial_write_adds_nothing_to_etcds_history(etcd_urls):
    def revision():
        return json.loads(etcdctl(etcd_urls[0], "get", "key", "-w", "json"))["header"]["revision"]

    before = revision()
    EtcdWitness(etcd_urls[:1], "key", 30).try_write()
    assert revision() == before


@pytest.mark.parametrize(("option", "cause"), [("ro", "Read-only"), ("rw", "No space left")])
def test_a_trial_write_fails_on_a_disk_that_only_reads(tmp_path, option, cause):
    if not mount(tmp_path, 2**16):
        pytest.skip("mounting a small file system needs root")
    with ExitStack() as cleanup:
        cleanup.callback(subprocess.run, ["umount", "--lazy", tmp_path], check=True)
        witness = FileWitness(tmp_path / "witness")
        witness.swap(None, FIRST)
        assert mount(tmp_path, shutil.disk_usage(tmp_path).used, "remount", option)
        assert witness.read() == FIRST
        with pytest.raises(WitnessError, match=cause):
            witness.try_write()


def test_of_many_swaps_at_once_exactly_one_wins(connect):
    witnesses, record = [connect() for _ in range(6)], None
    with ThreadPoolExecutor(len(witnesses)) as pool:
        for revision in range(1, 16):
            bids = [replace(FIRST, revision=revision, epoch=n) for n in range(len(witnesses))]
            answers = list(pool.map(lambda w, bid, old=record: w.swap(old, bid), witnesses, bids))
            (record,) = set(answers)
            assert record in bids


def test_an_unreadable_record_is_an_error_and_not_an_empty_witness(tmp_path):
    FileWitness(tmp_path).swap(None, FIRST)
    next(tmp_path.iterdir()).write_text('{"epoch": 1')
    with pytest.raises(WitnessError, match="unreadable record"):
        FileWitness(tmp_path).read()


def test_a_record_is_not_reported_until_its_name_is_durable(tmp_path, monkeypatch):
    def fail_for_folders(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    witness = FileWitness(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail_for_folders)
        for call in (lambda: witness.swap(None, FIRST),) * 2 + (witness.read,):
            with pytest.raises(WitnessError, match="Input/output"):
                call()
    assert witness.read() == FIRST


def test_a_login_does_no_harm_before_etcd_asks_for_one(etcd_urls):
    witness = EtcdWitness(etcd_urls[:1], "open", 30, login=("root", "secret"))
    assert witness.swap(None, FIRST) == witness.read() == FIRST


def test_an_endpoint_without_the_gateway_is_explained(etcd_urls):
    with pytest.raises(WitnessError, match="enable-grpc-gateway"):
        EtcdWitness([f"{etcd_urls[0]}/elsewhere"], "key", 30).read()


def test_a_token_does_not_outlive_the_cluster_that_gave_it(tmp_path):
    require_etcd()
    with ExitStack() as ports:
        port = reserve_ports(ports)
        url = f"http://127.0.0.1:{port}"
        witness = EtcdWitness([url], "key", 1, login=("root", "secret"))
        for name, logins in (("old", 20), ("new", 0)):
            (tmp_path / name).mkdir()
            with ExitStack() as cleanup:
                etcd = start_etcd(tmp_path / name, url, port + 1, ["--bcrypt-cost=4"])
                cleanup.callback(processes.kill, etcd)
                wait_until_answering(EtcdWitness([url], "ready", 1))
                etcdctl(url, "user", "add", "root:secret")
                etcdctl(url, "auth", "enable")
                for _ in range(logins):  # each lengthens etcd's log, whose length a token holds
                    EtcdWitness([url], "key", 30, login=("root", "secret")).read()
                with suppress(WitnessError):
                    witness.read()
                assert witness.read() is None


def test_etcd_is_reached_at_whichever_endpoint_answers(etcd_urls):
    live, dead = etcd_urls
    assert EtcdWitness([dead, live], "several", 30).swap(None, FIRST) == FIRST
    with pytest.raises(WitnessError, match=f"{dead}.*refused"):
        EtcdWitness([dead], "several", 30).read()


def test_etcd_with_tls_a_client_certificate_and_a_password(scratch, monkeypatch):
    require_etcd()
    folder, url = scratch.folder, f"https://127.0.0.1:{scratch.port + 15}"
    ca, cert, key = write_certificates(folder)
    options = [f"--cert-file={cert}", f"--key-file={key}", f"--trusted-ca-file={ca}"]
    options += ["--client-cert-auth", "--bcrypt-cost=4"]
    scratch.cleanup.callback(processes.kill, start_etcd(folder, url, scratch.port + 16, options))
    wait_until_answering(EtcdWitness([url], "ready", 5, ca_file=ca, certificate=(cert, key)))

    reach = [url, f"--cacert={ca}", f"--cert={cert}", f"--key={key}"]
    etcdctl(*reach, "user", "add", "root:secret")
    etcdctl(*reach, "auth", "enable")
    (folder / "password").write_text("secret\n")
    scratch.use_etcd(url, SECURE)
    witness = make_witness(scratch.venue.settings)
    assert witness.swap(None, FIRST) == FIRST
    etcdctl(
        *reach,
        "--user=root:secret",
        "user",
        "passwd",
        "root",
        "--interactive=false",
        input="secret",
    )
    assert witness.swap(FIRST, SECOND) == SECOND, "an outdated token is replaced"

    right = {"ca_file": ca, "certificate": (cert, key), "login": ("root", "secret")}
    for wrong in (
        {"login": None},
        {"ca_file": write_certificates(folder / "stranger")[0]},
        {"certificate": None},
    ):
        with pytest.raises(WitnessError):
            EtcdWitness([url], "key", 30, **right | wrong).read()
    with pytest.raises(WitnessError, match=r"\d: etcdserver: authentication failed[^{}]*$"):
        EtcdWitness([url], "key", 30, **right | {"login": ("root", "guess")}).read()
    assert EtcdWitness([url], "key", 30, **right).read() is None

    for command in (
        "user add reader:secret",
        "role add readers",
        "role grant-permission readers read key",
        "user grant-role reader readers",
    ):
        etcdctl(*reach, "--user=root:secret", *command.split())
    reader = EtcdWitness([url], "key", 30, **right | {"login": ("reader", "secret")})
    assert reader.read() is None
    with pytest.raises(WitnessError, match=r"permission denied.*`readwrite`"):
        reader.try_write()

    monkeypatch.setattr("twinbook.replication.witness.etcd.RECONNECT_S", 0)
    own = [shutil.copy(each, folder / "stranger") for each in (cert, key)]
    witness = EtcdWitness([url], "key", 30, **right | {"certificate": tuple(map(Path, own))})
    witness.try_write()
    write_certificates(folder / "stranger")
    witness.read()  # the open connection hides the bad certificate
    with pytest.raises(WitnessError):
        witness.try_write()
