"""Small runs of the pair's benchmarks, which check their own totals. None asserts a speed."""

import json
import subprocess
import sys

import pytest

from tests.conftest import ROOT


def run_benchmark(name, *options):
    command = [sys.executable, ROOT / "benchmarks" / name, *map(str, options)]
    return subprocess.check_output(command, text=True)


@pytest.mark.slow
def test_each_row_is_measured_beside_its_yardstick():
    *table, _, last = run_benchmark("pair.py", "--runs", 1, "--scale", 0.01).splitlines()
    rows = json.loads(last)
    assert len(rows) == len(table) - 2 == 9
    assert all(row["ours"] > 0 and row["yardstick"] > 0 for row in rows.values())


def test_a_large_book_is_snapshotted_and_cancelled():
    figures = json.loads(run_benchmark("large_book.py", "--orders", 150_000))
    assert figures["resting_orders"] == figures["mass_cancel"]["cancelled"] == 150_000
    assert figures["snapshot"]["peak_mib"].keys() == {"a", "b"}
