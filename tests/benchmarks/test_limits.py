"""A test that the benchmark of limits and text ids runs, and compares its cases."""

import subprocess
import sys

from tests.command_line import run
from tests.conftest import ROOT


def benchmark(*arguments):
    command = [sys.executable, ROOT / "benchmarks/limits.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_it_reports_a_ratio_for_each_case(tmp_path):
    run("generate", tmp_path / "orders.csv", "-n", 2000)
    _, *rows = benchmark(tmp_path / "orders.csv", "--rounds", "1").stdout.splitlines()
    assert len(rows) == 5 and all(float(row.split()[-1]) > 0 for row in rows)


def test_it_refuses_a_file_of_which_a_limit_rejects_an_order(tmp_path):
    (tmp_path / "orders.csv").write_text("id,side,price,qty\n1,buy,1,2000000\n")
    assert "did not all give the same" in benchmark(tmp_path / "orders.csv").stderr
