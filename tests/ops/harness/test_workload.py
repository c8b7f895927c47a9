"""Tests that the synthetic flow has the shape that the model describes."""

import numpy as np
import pytest

from twinbook.engine.records import Action, Side, TimeInForce
from twinbook.ops.harness.workload import START_PRICE, SWINGS, FlowScenario, Mix, Workload

COUNT = 200_000


def of_action(commands, action):
    return commands[commands["action"] == action.value]


def ages_at_cancel(commands):
    """In arrivals of new orders."""
    arrivals = np.cumsum(commands["action"] == Action.NEW.value)
    born, ages = {}, []
    for action, order, now in zip(
        commands["action"], commands["id"].tolist(), arrivals, strict=True
    ):
        if action == Action.NEW.value:
            assert born.setdefault(order, now) == now
        elif action == Action.CANCEL.value:
            ages.append(now - born.pop(order))
        else:
            assert order in born
    return np.array(ages)


@pytest.mark.parametrize("count", [1, 2, 7, 70_000])
def test_a_seed_gives_one_flow_of_the_exact_length(count):
    commands = Workload(count, seed=1).commands()
    assert len(commands) == count
    assert commands.tobytes() == Workload(count, seed=1).commands().tobytes()
    assert commands.tobytes() != Workload(count, seed=2).commands().tobytes()


def test_the_papers_mix():
    commands = Workload(COUNT, FlowScenario.STATIC).commands()
    orders = of_action(commands, Action.NEW)
    quotes = orders[orders["tif"] == TimeInForce.GTC.value]
    assert len(quotes) / len(orders) == pytest.approx(0.85, abs=0.01)
    assert len(of_action(commands, Action.CANCEL)) / len(quotes) == pytest.approx(0.95, abs=0.01)
    assert (orders["qty"].min(), orders["qty"].max()) == (1, 100)
    depths = np.bincount(
        (quotes["price"] - START_PRICE) * np.where(quotes["side"] == Side.BUY, -1, 1)
    )
    assert np.log2(depths[1] / depths[2]) == pytest.approx(2.23, abs=0.06)
    assert np.median(ages_at_cancel(commands)) == 4
    assert orders["id"].tolist() == list(range(1, len(orders) + 1))


def test_the_aged_mix_cancels_at_every_age_and_scatters_its_ids():
    commands = Workload(COUNT, mix=Mix.AGED).commands()
    by_decade, _ = np.histogram(ages_at_cancel(commands), 10 ** np.arange(6))
    assert by_decade.min() > 0.1 * by_decade.sum()
    assert len(np.unique(commands["id"] >> 56)) == 256


@pytest.mark.parametrize("scenario", list(FlowScenario)[1:])
def test_a_scenario_swings_as_far_as_it_says(scenario):
    flows = (Workload(400, scenario, seed=seed).commands() for seed in range(200))
    ends = [of_action(commands, Action.NEW)["price"][-1] for commands in flows]
    assert np.log(ends).std() == pytest.approx(SWINGS[scenario], rel=0.15)


def test_symbols_follow_zipfs_law():
    counts = np.bincount(
        of_action(Workload(COUNT, symbols=50).commands(), Action.NEW)["instrument"]
    )
    slope, _ = np.polyfit(np.log(np.arange(1, 51)), np.log(counts), 1)
    assert slope == pytest.approx(-1.2, abs=0.05)
