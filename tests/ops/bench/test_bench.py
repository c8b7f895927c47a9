"""Tests that the benchmarks' other modes run and check their events. None asserts a speed."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.command_line import run
from twinbook.ops.bench import large_state
from twinbook.ops.bench.histogram import Histogram


@given(st.lists(st.integers(0, 10**13), min_size=1), st.sampled_from([0, 50, 99, 99.9, 100]))
def test_a_percentile_is_never_low_and_at_most_a_thousandth_high(times, percent):
    histogram = Histogram()
    for part in np.array_split(times, 2):
        histogram.record(part)
    exact = np.percentile(times, percent, method="inverted_cdf")
    assert exact <= histogram.percentile(percent) <= exact * 1.001


def test_a_large_state_is_snapshotted_as_it_was_while_orders_flow(monkeypatch):
    monkeypatch.setattr(large_state, "IDLE_INSTRUMENTS", 100)
    figures = large_state.measure("pin", 20_000)
    assert figures["growth_stall_ms"] > 0 and figures["snapshot_stall_ms"] > 0


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        (["--rate", 1000], {"commands": 12, "offered_per_second": 1000}),
        (["--one-by-one"], {"commands": 12}),
        (["--restart", 300], {"commands_after_snapshot": 12, "resting_orders": 312}),
    ],
    ids=["rate", "one by one", "restart"],
)
def test_each_mode_of_bench_venue_runs_the_whole_file(tmp_path, mode, expected):
    path = tmp_path / "orders.csv"
    path.write_text("id,side,price,qty\n" + "".join(f"id-{n},buy,100,1\n" for n in range(12)))
    figures = json.loads(run("bench", "venue", path, *mode, "--json").stdout)
    assert expected.items() <= figures.items()
