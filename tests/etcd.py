"""The real etcd, for tests that are skipped where it is not installed."""

import json
import shutil
import subprocess

import pytest

QUOTA_BYTES = 2**20


def require_etcd():
    """Skip the test unless the server and its client are on the PATH."""
    for program, package in (("etcd", "etcd-server"), ("etcdctl", "etcd-client")):
        if not shutil.which(program):
            pytest.skip(f"{program} is not on the PATH; Debian has it in {package}")


def fill(*reach):
    """Write one key again and again, until an etcd with a quota of QUOTA_BYTES refuses."""
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        for _ in range(100):
            etcdctl(*reach, "put", "filler", input="x" * (QUOTA_BYTES // 4))
    assert "database space exceeded" in refusal.value.stderr


def free_space(url):
    """Drop the history that `fill` made, and let etcd write again."""
    revision = json.loads(etcdctl(url, "del", "filler", "-w", "json"))["header"]["revision"]
    for command in (f"compact --physical {revision}", "defrag", "alarm disarm"):
        etcdctl(url, *command.split())


def etcdctl(url, *arguments, **options):
    """Return the output of a command, which must succeed."""
    command = ["etcdctl", f"--endpoints={url}", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout
