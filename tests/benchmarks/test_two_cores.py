"""A test that the benchmark of two engines runs, and checks their events."""

import json
import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs two cores")
def test_it_reports_a_ratio_for_each_round():
    script = ROOT / "benchmarks" / "partitions.py"
    command = [sys.executable, script, "--commands", "5000", "--rounds", "2"]
    figures = json.loads(subprocess.check_output(command))
    assert figures["commands"] == 5000 and len(figures["ratios"]) == 2 and figures["ratio"] > 0
