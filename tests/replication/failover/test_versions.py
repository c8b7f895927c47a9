"""The upgrade of the rules against failovers, and against a node that knows only the first."""

import pytest

from tests.replication.scenarios import kill_both, quiet_pair, set_aside, trade
from twinbook.engine.errors import TwinbookError
from twinbook.replication.config import FORMATS
from twinbook.replication.failover import versions
from twinbook.replication.messages.admin import Status
from twinbook.replication.transport.handshake import Refusal


def start_old(cluster, name):
    """Start a node that announces what release 0.1.0 does."""
    cluster.settings["formats"] = {1: FORMATS[1]}
    cluster.start(name)
    del cluster.settings["formats"]


def versions_of(cluster):
    return [cluster.journaled(name).rules_version for name in "ab"]


def test_the_first_formats_are_those_of_the_first_release():
    assert FORMATS[1] == "matching rules 1, journal format 1, snapshot format 1"


def test_a_pair_stays_on_the_first_rules_through_failovers_and_restarts():
    cluster = quiet_pair(opening_rules=1)
    cluster.nodes["a"].kill()
    trade(cluster, batches=30)  # past a snapshot
    kill_both(cluster)
    cluster.settings["opening_rules"] = 2
    cluster.start("a", "b")
    cluster.settle()
    assert versions_of(cluster) == [1, 1]


def test_an_old_standby_bars_the_upgrade_until_it_is_gone_and_is_then_refused():
    cluster = quiet_pair(opening_rules=1)
    cluster.nodes["b"].kill()
    start_old(cluster, "b")
    cluster.clock.run(0.3)
    cluster.settle()
    primary = cluster.primary_on("a")
    with pytest.raises(Refusal, match=r"b runs release 0\.1\.0"):
        primary.upgrade(alone=True)
    cluster.nodes["b"].kill()
    trade(cluster)
    with pytest.raises(Refusal, match="b is not in sync"):
        primary.upgrade(alone=False)
    assert primary.upgrade(alone=True) == primary.upgrade(alone=False)
    trade(cluster)
    start_old(cluster, "b")
    with pytest.raises(TwinbookError, match="cannot pair with a, which has matching rules 2"):
        cluster.clock.run(1.0)
    assert versions_of(cluster) == [2, 1] and cluster.witness.record.standby is None


def test_an_old_standby_that_connects_just_before_the_upgrade_is_not_sent_it():
    cluster = quiet_pair(opening_rules=1)
    cluster.nodes["b"].kill()
    trade(cluster)
    start_old(cluster, "b")
    primary = cluster.primary_on("a")
    cluster.expect(lambda: primary.shipper, "b should connect")
    primary._peer._last = None  # as when only the replication port is open
    end = cluster.journaled("b").tip
    primary.upgrade(alone=True)
    with pytest.raises(TwinbookError, match="cannot pair with a"):
        cluster.clock.run(1.0)
    assert cluster.journaled("b").tip == end


@pytest.mark.parametrize("reaches_standby", [True, False])
def test_a_failover_during_the_upgrade_leaves_both_nodes_on_one_version(reaches_standby):
    cluster = quiet_pair(opening_rules=1)
    if not reaches_standby:
        cluster.isolate("a")
    seq = cluster.primary_on("a").upgrade(alone=False)
    holder = cluster.journaled("b" if reaches_standby else "a")
    cluster.expect(lambda: holder.synced >= seq, "the upgrade should be journaled")
    cluster.nodes["a"].kill()
    cluster.reconnect("a")
    trade(cluster)
    cluster.start("a")
    cluster.settle()
    assert versions_of(cluster) == [1 + reaches_standby] * 2
    assert set_aside(cluster, "a") == (set() if reaches_standby else {"unreleased"})
    cluster.primary_on("b").upgrade(alone=False)
    trade(cluster)
    cluster.settle()
    assert versions_of(cluster) == [2, 2]


def node(name, role, rules=1, known=2, in_sync=True):
    facts = {"rules_version": rules, "known_rules": known, "in_sync": in_sync}
    return Status(name, role, taking_orders=role == "primary", **facts)


@pytest.mark.parametrize(
    ("pair", "expected"),
    [
        ([node("a", "primary", in_sync=False)], "is due"),
        ([node("a", "primary"), node("b", "standby")], "is due"),
        ([node("a", "primary", known=1), node("b", "standby")], "a runs release 0.1.0"),
        ([node("a", "primary"), node("b", "standby", known=1)], "b runs release 0.1.0"),
        ([node("a", "primary", in_sync=False), Status("b", "down")], "b is not in sync"),
        ([Status("a", "down"), node("b", "waiting")], "no primary answers"),
    ],
)
def test_the_advice_says_whether_the_upgrade_is_due(pair, expected):
    assert expected in versions.advice(pair)
    assert versions.is_due(pair) == (expected == "is due")
