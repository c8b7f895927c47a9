"""The venue's time, when the nodes' clocks are wrong."""

import pytest

from tests.replication.scenarios import kill_both, quiet_pair, trade
from tests.simulator.processes import START_S

DAY_S = 86_400
YEAR_S = 365 * DAY_S


def lead_s(cluster):
    """Trade, and return how far the venue's time then is ahead of the true time."""
    trade(cluster)
    cluster.clock.run(0.2)
    trade(cluster)
    return round(
        cluster.journaled(cluster.primary).matcher.time / 1e9 - START_S - cluster.clock.now
    )


def note(cluster, name):
    return cluster.nodes[name].logic.clock.note


@pytest.mark.parametrize("hosts", ["a", "ab"])
@pytest.mark.parametrize(
    ("step_s", "words"), [(YEAR_S, "365.0 days ahead"), (-60, "60.0 s behind")]
)
def test_a_large_step_is_not_followed_until_it_is_undone(hosts, step_s, words):
    cluster = quiet_pair()
    cluster.clock.errors_s.update(dict.fromkeys(hosts, step_s))
    assert lead_s(cluster) == 0 and words in note(cluster, "a")
    cluster.clock.errors_s.clear()
    assert lead_s(cluster) == 0
    cluster.clock.run(1.5)
    assert not note(cluster, "a") and not note(cluster, "b")


def test_a_small_step_is_followed_but_not_many_of_them():
    cluster = quiet_pair()
    leads = []
    for _ in range(4):
        cluster.clock.errors_s["a"] += 2
        leads.append(lead_s(cluster))
    assert leads == [2, 4, 4, 4]


def test_an_operator_accepts_a_step_for_both_nodes():
    cluster = quiet_pair()
    cluster.clock.errors_s.update(a=DAY_S, b=DAY_S)
    assert lead_s(cluster) == 0
    cluster.checker.began_on_a_wrong_clock = True
    cluster.nodes["a"].logic.clock.accept()
    assert lead_s(cluster) == DAY_S and not note(cluster, "a") and not note(cluster, "b")


@pytest.mark.parametrize("restarts", [False, True])
def test_a_standby_whose_clock_is_ahead_is_noticed_and_leads_by_the_primarys_time(restarts):
    cluster = quiet_pair()
    cluster.clock.errors_s["b"] = DAY_S
    if restarts:
        cluster.nodes["b"].kill()
        cluster.start("b")
    cluster.clock.run(1.5)
    assert "a's clock is 24.0 hours behind b's" in note(cluster, "a")
    cluster.settle()
    cluster.nodes["a"].kill()
    assert lead_s(cluster) == 0 and "b's clock is 24.0 hours ahead" in note(cluster, "b")


@pytest.mark.parametrize("reboots", [False, True])
def test_a_restart_does_not_make_a_wrong_clock_pass_for_an_outage(reboots):
    cluster = quiet_pair()
    cluster.nodes["b"].kill()
    cluster.clock.errors_s["a"] = DAY_S
    assert lead_s(cluster) == 0
    cluster.nodes["a"].kill()
    cluster.boots["a"] += reboots
    cluster.start("a")
    assert -2 < lead_s(cluster) <= 0 and "24.0 hours ahead" in note(cluster, "a")


@pytest.mark.parametrize(
    ("step_s", "after_s", "expected_s"),
    [
        pytest.param(YEAR_S, YEAR_S, 0, id="still a year ahead"),
        pytest.param(DAY_S, DAY_S + 600, 0, id="still a day ahead, after a short outage"),
        pytest.param(YEAR_S, 600, 600, id="set right by the reboot"),
        pytest.param(60, DAY_S, DAY_S, id="an outage far longer than the step"),
    ],
)
def test_two_clocks_that_jumped_together_and_a_reboot_of_both(step_s, after_s, expected_s):
    cluster = quiet_pair()
    cluster.clock.errors_s.update(a=step_s, b=step_s)
    assert lead_s(cluster) == 0
    cluster.checker.began_on_a_wrong_clock = True
    kill_both(cluster)
    cluster.boots.update(a=1, b=1)
    cluster.clock.errors_s.update(a=after_s, b=after_s)
    cluster.start("a", "b")
    assert lead_s(cluster) == pytest.approx(expected_s, abs=1)
    assert bool(note(cluster, "a")) == (expected_s != after_s)
    cluster.clock.errors_s.update(a=max(600, expected_s), b=max(600, expected_s))
    cluster.clock.run(1.5)
    assert lead_s(cluster) == max(600, expected_s) and not note(cluster, "a")


@pytest.mark.parametrize(
    ("started", "errors_s", "expected_s"),
    [
        pytest.param("ab", (YEAR_S, YEAR_S), YEAR_S, id="an outage on which both clocks agree"),
        pytest.param("a", (30 * DAY_S, 0), 30 * DAY_S, id="an outage of a month, by one clock"),
        pytest.param("a", (YEAR_S, 0), 0, id="one clock alone is a year ahead"),
        pytest.param("ab", (DAY_S, 0), 0, id="the earlier of two clocks"),
        pytest.param("ab", (-YEAR_S, 60), 60, id="unless it is before the journal's end"),
    ],
)
def test_the_time_after_a_start(started, errors_s, expected_s):
    cluster = quiet_pair()
    cluster.checker.began_on_a_wrong_clock = True  # here the errors stand for time that has passed
    kill_both(cluster)
    cluster.clock.errors_s.update(zip("ab", errors_s, strict=True))
    cluster.start(*started)
    assert lead_s(cluster) == pytest.approx(expected_s, abs=1)


def test_a_clock_that_is_set_only_after_the_start_is_followed_from_then_on():
    cluster = quiet_pair()
    cluster.checker.began_on_a_wrong_clock = True
    kill_both(cluster)
    cluster.clock.errors_s["a"] = -START_S
    cluster.start("a")
    assert -2 < lead_s(cluster) <= 0 and "behind" in note(cluster, "a")
    cluster.clock.errors_s["a"] = 3600  # the length of the outage
    assert lead_s(cluster) == 3600 and not note(cluster, "a")
