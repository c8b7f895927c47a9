"""A small run of the connections benchmark, which checks its own streams."""

import json
import subprocess
import sys

from tests.conftest import ROOT


def test_a_small_run():
    options = ["--connections", "200", "--trading", "5", "--seconds", "0.5"]
    command = [sys.executable, ROOT / "benchmarks" / "connections.py", *options]
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    assert figures["streams_right"] == 200
    assert figures["crowded"]["orders_per_second"] > 0
