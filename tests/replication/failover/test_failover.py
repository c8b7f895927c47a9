"""Who leads, after each kind of loss."""

import pytest

from tests.replication.scenarios import (
    expect_fork,
    kill_both,
    promote,
    quiet_pair,
    set_aside,
    trade,
    unanswered,
)
from tests.simulator.cluster import Cluster
from tests.simulator.processes import WitnessClient
from twinbook.engine.errors import TwinbookError
from twinbook.journal.segments import JournalDamage
from twinbook.replication.failover.membership import CHECKPOINT_S
from twinbook.replication.messages.peer import Role
from twinbook.replication.roles import primary
from twinbook.replication.transport.environment import Worker
from twinbook.replication.transport.handshake import Refusal
from twinbook.replication.witness.record import WitnessError


def damage(cluster, name):
    (file,) = cluster.drives[name].journal.files.values()
    file.view[300] ^= 1


def test_a_standby_whose_disk_hangs_is_left_and_a_primary_whose_disk_hangs_stops():
    cluster = quiet_pair()
    cluster.nodes["b"].held_workers.add(Worker.SYNC)
    trade(cluster)
    assert cluster.witness.record.standby is None
    cluster.nodes["b"].release(Worker.SYNC)
    cluster.settle()

    cluster.nodes["a"].held_workers.add(Worker.SYNC)
    trade(cluster)
    assert cluster.primary == "b" and "has not ended" in str(cluster.nodes["a"].stopped_by)


@pytest.mark.parametrize("has_witness", [True, False])
def test_a_halted_primary_resumes_when_the_standby_returns_or_an_operator_says(has_witness):
    cluster = quiet_pair(has_witness=has_witness, may_go_alone=False)
    for remedy in (lambda: cluster.start("b"), lambda: promote(cluster, "a")):
        cluster.nodes["b"].kill()
        cluster.trade()
        cluster.clock.run(1.5)
        assert unanswered(cluster) and "halted" in cluster.traders[0].session.trouble
        remedy()
        cluster.expect(lambda: not unanswered(cluster), "trading should resume")
    cluster.start("b")
    cluster.settle()


def test_with_no_witness_only_an_operator_fails_over():
    cluster = quiet_pair(has_witness=False)
    cluster.nodes["a"].kill()
    cluster.trade()
    cluster.clock.run(2.0)
    assert not cluster.primary_on("b") and "twinbook promote b" in cluster.nodes["b"].logic.note
    assert not promote(cluster, "b")
    trade(cluster)
    cluster.nodes["b"].kill()
    cluster.start("a")
    assert "may hold commands that a lacks" in promote(cluster, "a")
    cluster.start("b")
    cluster.settle()
    assert cluster.primary == "b"


def test_a_standby_that_is_behind_promotes_only_by_force_and_clients_are_told():
    cluster = quiet_pair()
    cluster.nodes["b"].kill()
    trade(cluster, 3)
    cluster.nodes["a"].kill()
    cluster.start("b")
    cluster.clock.run(2.0)
    assert not cluster.primary_on("b")
    assert "b is behind: a went on without it" in promote(cluster, "b")
    cluster.nodes["b"].observe = lambda node: None  # the checker would object
    cluster.nodes["b"].logic.promote(force=True)
    with pytest.raises(Refusal, match="promoted by force"):
        cluster.clock.run(2.0)
    assert cluster.primary_on("b").serving


@pytest.mark.parametrize("loss", ["wipe", "cut_power"])
def test_a_node_that_lost_what_it_confirmed_cannot_lead(loss):
    cluster = quiet_pair(sync_behind=loss == "cut_power")
    kill_both(cluster)
    getattr(cluster, loss)("a")
    cluster.reconnect("a")
    cluster.start("a")
    cluster.clock.run(2.0)
    assert "a has lost data that it had confirmed" in promote(cluster, "a")
    cluster.start("b")
    cluster.settle()
    assert cluster.primary == "b"


def test_a_primary_that_restarts_with_a_shorter_journal_gives_way():
    cluster = quiet_pair(snapshot_every=10**9, segment_bytes=2**16)
    (file,) = cluster.drives["a"].journal.files.values()
    earlier = bytes(file.view)
    trade(cluster, 3)
    kill_both(cluster)
    file.view[:] = earlier
    cluster.start("a", "b")
    cluster.settle()
    assert cluster.primary == "b"


def test_a_damaged_journal_is_repaired_from_the_peer_and_otherwise_left_alone():
    cluster = quiet_pair(segment_bytes=2**16)
    kill_both(cluster)
    damage(cluster, "a")
    cluster.start("a")
    cluster.expect(lambda: not cluster.nodes["a"].alive, "a should stop")
    assert isinstance(cluster.nodes["a"].stopped_by, JournalDamage)
    assert not set_aside(cluster, "a")
    cluster.start("a", "b")
    cluster.settle()
    assert (cluster.primary, set_aside(cluster, "a")) == ("b", {"damaged"})


def test_damage_in_the_primarys_old_frames_is_bypassed_with_a_snapshot():
    cluster = quiet_pair(segment_bytes=2**16, snapshot_every=10**9)
    damage(cluster, "a")
    cluster.wipe("b")
    cluster.start("b")
    cluster.expect(cluster.is_paired, "b should catch up")
    assert cluster.journaled("b").journal.start.seq > 0
    cluster.clock.run(1.5)  # for the idle clients to be told how far the venue has got
    cluster.nodes["a"].kill()
    cluster.start("a")
    cluster.settle()


def test_a_switchover_drains_and_sets_nothing_aside():
    cluster = quiet_pair()
    for trader in cluster.traders:
        trader.eagerness = 1
    for name in "baba":
        assert not promote(cluster, name)
        cluster.expect(cluster.is_paired, "the old primary should follow")
        assert cluster.primary == name
    cluster.settle()
    assert not set_aside(cluster, "a") and not set_aside(cluster, "b")


def test_with_the_witness_down_the_pair_trades_but_roles_stay():
    cluster = quiet_pair()
    cluster.isolate("witness")
    cluster.clock.run(1.5)
    trade(cluster)
    assert "lost" in promote(cluster, "b")
    cluster.nodes["b"].kill()
    cluster.trade()
    cluster.clock.run(1.0)
    assert unanswered(cluster) and cluster.primary_on("a").halted
    cluster.start("b")
    cluster.settle()


def refuse_writes(monkeypatch):
    def refuse(*_):
        raise WitnessError("it is full")

    for call in ("swap", "try_write"):
        monkeypatch.setattr(WitnessClient, call, refuse)


def test_only_a_good_write_clears_the_witnesss_fault(monkeypatch):
    cluster = quiet_pair()
    membership = cluster.primary_on("a").membership
    refuse_writes(monkeypatch)
    trade(cluster)
    cluster.clock.run(CHECKPOINT_S + 4)
    assert membership.error == "it is full"
    monkeypatch.undo()
    cluster.clock.run(2.0)
    assert not membership.error


def test_a_primary_does_not_yield_to_a_standby_that_cannot_write_the_witness(monkeypatch):
    cluster = quiet_pair()
    refuse_writes(monkeypatch)
    assert promote(cluster, "b") == "it is full"
    assert cluster.primary == "a"
    trade(cluster)


def test_a_witness_that_loses_its_record_gets_it_back():
    cluster = quiet_pair()
    cluster.witness.record = None
    cluster.expect(lambda: cluster.witness.record, "a should write it again")
    cluster.nodes["a"].kill()
    trade(cluster)
    cluster.start("a")
    cluster.settle()


def test_a_pause_of_the_whole_host_is_no_failover():
    cluster = quiet_pair()
    for node in cluster.nodes.values():
        node.paused = True
    cluster.clock.run(5.0)
    cluster.nodes["b"].resume()
    cluster.nodes["a"].resume()
    cluster.clock.run(1.0)
    assert (cluster.primary, cluster.witness.record.epoch) == ("a", 1)


def test_a_divergence_outlasts_restarts_until_an_operator_chooses():
    cluster = quiet_pair()
    cluster.journaled("b").machine.matcher.state.row("venue")["time"] = 2**62
    cluster.trade()
    cluster.clock.run(0.5)
    kill_both(cluster)
    cluster.start("a", "b")
    cluster.clock.run(2.0)
    assert [node.logic.role for node in cluster.nodes.values()] == [Role.HALTED] * 2
    assert unanswered(cluster) and "events differed" in promote(cluster, "a")
    assert not promote(cluster, "a", force=True)
    cluster.settle()
    assert set_aside(cluster, "b") == {"diverged"}


def test_nodes_with_other_rules_refuse_to_pair():
    cluster = quiet_pair()
    cluster.nodes["b"].kill()
    trade(cluster)
    cluster.settings["formats"] = dict.fromkeys((1, 2), "matching rules 99")
    cluster.start("b")
    with pytest.raises(TwinbookError, match=r"cannot pair with a.*has matching rules 99"):
        cluster.clock.run(1.0)
    assert cluster.witness.record.standby is None


def test_a_standby_keeps_its_journal_from_a_primary_that_began_the_venue_again():
    cluster = quiet_pair()
    for process in (cluster.nodes["b"], *cluster.traders):
        process.kill()
    cluster.wipe("a")
    cluster.witness.record = None
    cluster.start("a")
    cluster.nodes["a"].observe = lambda node: None  # the checker would object
    cluster.expect(lambda: cluster.primary_on("a"), "a cannot know better")
    cluster.start("b")
    expect_fork(cluster)
    assert not set_aside(cluster, "b")


def test_a_witness_put_back_from_an_old_copy_does_not_list_a_stale_standby_for_long():
    cluster = quiet_pair()
    old = cluster.witness.record
    cluster.nodes["b"].kill()
    trade(cluster, 3)
    cluster.witness.record = old
    cluster.expect(lambda: cluster.witness.record.standby is None, "a should write it again")
    cluster.start("b")
    cluster.settle()
    assert not promote(cluster, "b")
    cluster.settle()

    kill_both(cluster)
    cluster.witness.record = old
    cluster.start("a")
    cluster.clock.run(2.0)
    assert not cluster.primary_on("a"), "the record lists a, but is from an earlier epoch"
    cluster.start("b")
    cluster.settle()


def test_there_is_no_switchover_to_a_node_whose_witness_does_not_list_it():
    cluster = quiet_pair()
    cluster.isolate("a", ["witness"])
    cluster.witness.record = None
    assert "does not list it" in promote(cluster, "b") and cluster.primary == "a"


def test_data_put_back_from_an_old_copy_cannot_lead():
    cluster = quiet_pair(snapshot_every=10**9, segment_bytes=2**16)
    (file,) = cluster.drives["a"].journal.files.values()
    earlier = bytes(file.view)
    trade(cluster, 3)
    cluster.clock.run(CHECKPOINT_S + 2)
    kill_both(cluster)
    file.view[:] = earlier
    cluster.start("a")
    assert "were released" in promote(cluster, "a")
    cluster.start("b")
    cluster.settle()


def test_with_no_witness_neither_of_two_nodes_that_traded_alone_gives_way():
    cluster = quiet_pair(has_witness=False)
    for process in (cluster.nodes["b"], *cluster.traders):
        process.kill()
    for name in "aab":
        kill_both(cluster)
        cluster.start(name)
        cluster.nodes[name].observe = lambda node: None  # the checker would object
        assert not promote(cluster, name, force=True)
    cluster.start("a")
    cluster.nodes["a"].observe = lambda node: None
    expect_fork(cluster)
    assert not set_aside(cluster, "a") and not set_aside(cluster, "b")
    assert not promote(cluster, "b", force=True)
    cluster.expect(cluster.is_paired, "a should give way")
    assert set_aside(cluster, "a") == {"overruled"}


def test_a_promotion_that_fails_leaves_the_primary_set_to_halt():
    cluster = quiet_pair(may_go_alone=False)
    cluster.isolate("witness")
    cluster.nodes["b"].kill()
    cluster.clock.run(0.5)
    promotion = cluster.nodes["a"].logic.promote(force=False)
    cluster.expect(lambda: promotion.refusal, "it should time out", seconds=30)
    cluster.reconnect("witness")
    cluster.trade()
    cluster.clock.run(2.0)
    assert unanswered(cluster) and cluster.primary_on("a").halted


def test_damage_in_the_primarys_journal_is_not_blamed_on_the_standby():
    cluster = quiet_pair(segment_bytes=2**16, snapshot_every=10**9)
    (file,) = cluster.drives["a"].journal.files.values()
    file.view[len(bytes(file.view).rstrip(b"\0")) // 2] ^= 1
    cluster.nodes["b"].kill()
    cluster.start("b")
    cluster.expect(lambda: cluster.nodes["b"].logic.has_followed, "b should rejoin")
    trade(cluster)
    cluster.settle()


def test_a_standby_that_diverges_while_catching_up_halts_alone_until_a_promotion(monkeypatch):
    monkeypatch.setattr(primary, "NEAR_COMMANDS", 0)
    cluster = quiet_pair()
    cluster.nodes["b"].kill()
    trade(cluster)
    cluster.start("b")
    cluster.journaled("b").machine.matcher.state.row("venue")["time"] = 2**62
    cluster.expect(lambda: cluster.nodes["b"].logic.role is Role.HALTED, "b should halt")
    monkeypatch.undo()
    trade(cluster)
    assert not promote(cluster, "a")
    cluster.settle()


def test_under_memory_durability_a_primary_that_is_alone_survives_a_power_loss():
    cluster = quiet_pair(sync_behind=True)
    cluster.nodes["b"].kill()
    trade(cluster, 3)
    cluster.cut_power("a")
    cluster.reconnect("a")
    cluster.start("a", "b")
    cluster.settle()


def test_with_no_witness_an_order_to_lead_a_new_venue_outranks_the_first_start():
    cluster = Cluster(has_witness=False)
    cluster.clock.calm = True
    a, b = cluster.nodes.values()
    cluster.expect(lambda: b.logic and b.logic.peer.beacon, "b should hear a")
    cluster.network.blocked.add(("a", "b"))
    cluster.expect(lambda: cluster.primary_on("a"), "a should lead")
    b.soon(lambda: b.logic.promote(force=False))
    cluster.expect(lambda: cluster.primary_on("b"), "b should lead too")
    cluster.network.unblock(("a", "b"))
    cluster.settle()
    assert cluster.primary == "b" and a.alive
