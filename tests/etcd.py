"""The real etcd, for tests that are skipped where it is not installed."""

import shutil
import subprocess

import pytest


def require_etcd():
    """Skip the test unless the server and its client are on the PATH."""
    for program, package in (("etcd", "etcd-server"), ("etcdctl", "etcd-client")):
        if not shutil.which(program):
            pytest.skip(f"{program} is not on the PATH; Debian has it in {package}")


def etcdctl(url, *arguments, **options):
    """Return the output of a command, which must succeed."""
    command = ["etcdctl", f"--endpoints={url}", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout
