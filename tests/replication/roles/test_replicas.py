"""Replicas in the simulator: following, changes of the pair, and the loss of a site."""

import pytest

from tests.simulator.chaos import FaultSchedule
from tests.simulator.cluster import NODES, Cluster
from twinbook.replication.messages.peer import Role
from twinbook.replication.transport.handshake import Refusal


def running(seed=0, replicas=1, **settings):
    cluster = Cluster(seed, replicas=replicas, **settings)
    cluster.expect(cluster.is_paired, "the pair should form")
    cluster.clock.run(0.5)
    return cluster


def role_of(cluster, name):
    return cluster.nodes[name].logic.role


def promote(cluster, name, force):
    """Return the refusal, if there is one."""
    node, asked = cluster.nodes[name], []
    node.soon(lambda: asked.append(node.logic.promote(force)))
    cluster.expect(lambda: asked and asked[0].done, "the promotion should end")
    return asked[0].refusal


def set_standby(cluster, name):
    """Ask the primary, if there is one. Return a list that gets the request, or its refusal."""
    node, asked = next(filter(cluster.primary_on, cluster.names), None), []

    def ask():
        try:
            asked.append(cluster.nodes[node].logic.set_standby(name))
        except Refusal as refusal:
            asked.append(str(refusal))

    if node:
        cluster.nodes[node].soon(ask)
    return asked


def lose_site(cluster, behind="r1"):
    """Trade on without a replica, and then cut the power of the pair."""
    cluster.isolate(behind, NODES)
    cluster.clock.run(0.5)
    for trader in cluster.traders:
        trader.kill()
    for name in NODES:
        cluster.cut_power(name)
    cluster.isolate("witness")


def force(cluster, name):
    cluster.checker.give_up_after(cluster.journaled(name).tip)
    assert promote(cluster, name, force=True) == ""


def come_back(cluster, *names):
    for name in (*names, "witness"):
        cluster.reconnect(name)
    cluster.start(*names)


def expect_level(cluster, primary):
    others = [name for name in cluster.names if name != primary]
    cluster.expect(
        lambda: all(
            role_of(cluster, name) is Role.REPLICA
            and cluster.journaled(name).tip == cluster.journaled(primary).tip
            for name in others
        ),
        "all others should follow as replicas",
    )


def test_a_replica_follows_through_a_failover_and_never_leads():
    cluster = running()
    cluster.nodes["a"].kill()
    cluster.expect(lambda: cluster.primary_on("b"), "b should lead")
    cluster.start("a")
    cluster.settle()
    for name in NODES:
        cluster.nodes[name].kill()
    cluster.clock.run(3)
    replica = cluster.nodes["r1"].logic
    assert (replica.role, replica.note) == (Role.REPLICA, "no primary is heard")
    assert replica.replica.lag_s > 2


def test_a_frozen_replica_holds_up_neither_trading_nor_pruning_and_starts_from_a_snapshot():
    cluster = running(segments_kept=2)
    replica, end = cluster.nodes["r1"], cluster.journaled("r1").tip.seq
    replica.kill()
    cluster.expect(lambda: min(cluster.drives["a"].snapshots.seqs() or [0]) > end + 300, "pruning")
    cluster.start("r1")
    cluster.settle()
    assert cluster.primary_on("a").epoch == 1
    assert cluster.drives["r1"].snapshots.seqs()[0] > end


def test_a_replica_that_makes_other_events_halts_by_itself():
    cluster = running()
    cluster.journaled("r1").machine.matcher.state.row("venue")["time"] = 2**62
    cluster.expect(lambda: role_of(cluster, "r1") is Role.HALTED, "r1 should halt")
    released = cluster.primary_on("a").released
    cluster.expect(lambda: cluster.primary_on("a").released > released + 20, "trading goes on")
    assert "a still leads" in promote(cluster, "r1", force=True)
    cluster.clock.run(0.3)
    assert cluster.is_paired() and "r1 is halted" in set_standby(cluster, "r1")[0]


def test_force_is_refused_while_the_primary_is_heard():
    cluster = running()
    assert "a still leads" in promote(cluster, "r1", force=True)
    cluster.settle()


@pytest.mark.parametrize("has_witness", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_after_a_lost_site_the_old_nodes_set_aside_their_end_and_never_lead(seed, has_witness):
    cluster = running(seed, replicas=2, has_witness=has_witness, sync_behind=seed == 3)
    lose_site(cluster)
    end = cluster.journaled("r1").tip.seq
    refusal = promote(cluster, "r1", force=False)
    assert f"r1 has the commands through {end}" in refusal
    assert "r2 answers, and has the commands through" in refusal
    force(cluster, "r1")
    come_back(cluster, *NODES)
    expect_level(cluster, "r1")  # the checker fails if an old node releases anything
    cluster.expect(lambda: not cluster.primary_on("r1").membership.error, "the witness is back")
    cluster.clock.run(0.2)
    assert set_standby(cluster, "b")[0].name == "b"
    cluster.expect(lambda: cluster.pair == ("r1", "b") and cluster.is_paired(), "a new pair")
    cluster.nodes["r1"].kill()
    cluster.expect(lambda: cluster.nodes["b"].logic.peer.beacon is None, "b should notice")
    assert promote(cluster, "b", force=False) == ""


def test_a_frozen_pair_that_wakes_after_a_promotion_releases_nothing():
    cluster = running()
    for name in NODES:
        cluster.nodes[name].paused = True
    cluster.clock.run(1)
    for trader in cluster.traders:
        trader.may_be_refused = lambda: True
    force(cluster, "r1")
    for name in NODES:
        cluster.nodes[name].resume()
    expect_level(cluster, "r1")


def test_a_forced_old_standby_is_not_overruled_by_a_roster_that_it_missed():
    cluster = running()
    cluster.nodes["b"].kill()
    set_standby(cluster, "r1")
    cluster.expect(lambda: cluster.pair == ("a", "r1") and cluster.is_paired(), "a new pair")
    for process in (*cluster.traders, *cluster.nodes.values()):
        process.kill()
    cluster.start("b")
    cluster.checker.has_old_copies = True  # which allows two histories
    assert promote(cluster, "b", force=True) == ""
    cluster.start("a", "r1")
    cluster.expect(lambda: cluster.pair == ("b", "a") and cluster.is_paired(), "the old pair")
    cluster.expect(cluster.are_replicas_level, "r1 should follow")


def test_a_restarted_replica_counts_its_lag_from_its_last_command():
    cluster = running()
    cluster.nodes["r1"].kill()
    cluster.clock.run(2)
    cluster.isolate("r1")
    cluster.start("r1")
    cluster.clock.run(0.1)
    assert 2 < cluster.nodes["r1"].logic.replica.lag_s < 3


def test_a_wiped_node_that_begins_alone_asks_the_witness_before_it_starts_a_venue():
    cluster = running()
    set_standby(cluster, "r1")
    cluster.expect(lambda: cluster.pair == ("a", "r1") and cluster.is_paired(), "a new pair")
    for name in cluster.names:
        cluster.nodes[name].kill()
    cluster.wipe("a")
    cluster.first_pair = ("a",)
    cluster.start("a")
    cluster.expect(lambda: "has lost its journal" in cluster.nodes["a"].logic.note, "a refuses")
    cluster.start("r1")
    cluster.expect(lambda: cluster.primary_on("r1") and cluster.is_paired(), "r1 should lead")


def test_the_witness_alone_keeps_the_old_nodes_from_leading():
    cluster = running()
    lose_site(cluster)
    force(cluster, "r1")
    cluster.network.unblock(("r1", "witness"), ("witness", "r1"))
    cluster.expect(lambda: cluster.witness.record.primary.name == "r1", "r1 writes the witness")
    cluster.nodes["r1"].kill()
    come_back(cluster, *NODES)
    cluster.expect(lambda: {role_of(cluster, name) for name in NODES} == {Role.REPLICA}, "both")
    cluster.start("r1")
    expect_level(cluster, "r1")


def test_of_two_replicas_that_are_forced_apart_one_gives_way():
    cluster = running(replicas=2)
    lose_site(cluster)
    cluster.isolate("r1")
    cluster.checker.has_old_copies = True  # which allows two histories
    assert [promote(cluster, name, force=True) for name in ("r1", "r2")] == ["", ""]
    come_back(cluster, "r1", *NODES)
    expect_level(cluster, "r2")


def test_a_promoted_replica_that_loses_its_disk_does_not_begin_afresh():
    cluster = running(replicas=2)
    lose_site(cluster)
    force(cluster, "r1")
    cluster.expect(lambda: cluster.journaled("r2").tip == cluster.journaled("r1").tip, "level")
    cluster.wipe("r1")
    cluster.start("r1")
    cluster.expect(lambda: "promote r2" in cluster.nodes["r1"].logic.note, "r1 should say why")
    force(cluster, "r2")
    come_back(cluster, *NODES)
    expect_level(cluster, "r2")


def test_a_replica_keeps_what_a_pair_from_an_old_copy_lacks():
    cluster = running()
    copies = {name: cluster.drives[name].copy() for name in NODES}
    cluster.clock.run(1)
    for trader in cluster.traders:
        trader.kill()
    for name, copy in copies.items():
        cluster.put_back_data(name, copy)
    cluster.put_back_witness(None)
    for name in NODES:
        cluster.drives[name].root.remove("node.json")
    cluster.clock.run(0.2)
    tip = cluster.journaled("r1").tip
    cluster.start(*NODES)
    cluster.expect(lambda: "lacks commands" in cluster.nodes["r1"].logic.note, "r1 should notice")
    assert cluster.journaled("r1").tip == tip


@pytest.mark.parametrize("settings", [{}, {"may_go_alone": False}, {"has_witness": False}])
@pytest.mark.parametrize("is_lost", [True, False])
def test_a_replica_takes_the_place_of_the_standby_without_a_new_epoch(settings, is_lost):
    cluster = running(**settings)
    if is_lost:
        cluster.nodes["b"].kill()
        cluster.clock.run(0.5)
    set_standby(cluster, "r1")
    cluster.expect(lambda: cluster.pair == ("a", "r1") and cluster.is_paired(), "a new pair")
    cluster.settle()
    assert cluster.primary_on("a").epoch == 1 and role_of(cluster, "b") is Role.REPLICA


def test_the_pair_stays_as_it_is_without_its_witness():
    cluster = running()
    cluster.isolate("witness")
    (change,) = set_standby(cluster, "r1")
    cluster.expect(lambda: change.done, "the change should end")
    assert "lost or late" in change.refusal
    cluster.reconnect("witness")
    cluster.settle()
    assert cluster.pair == NODES


@pytest.mark.parametrize("seed", range(40))
def test_changes_of_the_standby_amid_faults_lose_nothing(seed):
    cluster = running(seed, replicas=1 + seed % 2, may_go_alone=seed % 5 > 0)
    faults, random = FaultSchedule(cluster), cluster.clock.random

    def change():
        set_standby(cluster, random.choice(cluster.names))
        fault = random.choice([faults.kill, faults.pause, faults.reset, faults.cut_off])
        victim = random.choice(cluster.names)
        cluster.clock.after(random.uniform(0, 0.01), lambda: fault(victim))

    for _ in range(8):
        cluster.clock.after(random.uniform(0, 3), change)
    cluster.clock.run(4)
    cluster.settle()
