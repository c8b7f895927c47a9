"""The gates, and the kinds of fault seen in other engines' replication."""

import numpy as np
import pytest

from tests.replication.scenarios import quiet_pair, set_aside, trade, unanswered
from tests.simulator.network import End
from tests.simulator.processes import Trader
from twinbook.engine.records import Event
from twinbook.journal.segments import list_segments
from twinbook.replication.access import connection_shares
from twinbook.replication.messages.peer import FrameCopy
from twinbook.replication.sequencer import event_replay, event_router
from twinbook.replication.storage.journaled_matcher import JournaledMatcher
from twinbook.replication.transport.environment import Worker


@pytest.mark.parametrize(("slow", "quick"), ["ba", "ab"])
def test_r1_nothing_is_matched_or_answered_before_both_have_synced(slow, quick):
    cluster = quiet_pair()
    before = cluster.journaled("a").matched
    cluster.nodes[slow].held_workers.add(Worker.SYNC)
    cluster.trade(5)
    cluster.clock.run(0.4)
    assert cluster.journaled(slow).tip.seq == cluster.journaled(quick).synced == before + 5
    assert (cluster.journaled("a").matched, unanswered(cluster)) == (before, 5)
    cluster.nodes[slow].release(Worker.SYNC)
    cluster.settle()


def test_memory_durability_answers_before_either_sync_unless_alone():
    cluster = quiet_pair(sync_behind=True, stall_timeout_s=5, segment_bytes=2**16)
    for node in cluster.nodes.values():
        node.held_workers.add(Worker.SYNC)
    trade(cluster)
    assert all(cluster.journaled(name).synced < cluster.primary_on("a").released for name in "ab")
    cluster.nodes["b"].kill()
    cluster.trade()
    cluster.clock.run(0.5)
    assert not cluster.primary_on("a").gated and unanswered(cluster)
    cluster.nodes["a"].release(Worker.SYNC)
    cluster.start("b")
    cluster.settle()


@pytest.mark.parametrize("pruned", [False, True])
def test_r2_a_standby_rejoins_under_load(pruned):
    cluster = quiet_pair()
    cluster.nodes["b"].kill()
    trade(cluster, 120)
    if pruned:
        cluster.clock.run(1.5)  # for the idle client's place to move on too
        cluster.prune("a")
        assert list_segments(cluster.drives["a"].journal)[0] > cluster.journaled("b").tip.seq
    for trader in cluster.traders:
        trader.eagerness = 1
    cluster.start("a", "b")
    cluster.expect(cluster.is_paired, "b should catch up")
    cluster.settle()
    assert ("replaced" in set_aside(cluster, "b")) == pruned


def test_r2_a_standby_confirms_nothing_beyond_a_missing_frame():
    cluster = quiet_pair()
    link, held = cluster.primary_on("a").shipper.link, cluster.journaled("b").tip.seq
    send, frames = link.send_encoded, []

    def lose_first_frame(kind, parts):
        frames.extend([parts] * (kind == FrameCopy.kind))
        if not frames or parts is not frames[0]:
            send(kind, parts)

    link.send_encoded = lose_first_frame
    cluster.trade()
    cluster.expect(lambda: frames, "a frame should be sent")
    cluster.trade()
    cluster.expect(lambda: "or missing" in cluster.nodes["b"].logic.note, "b should notice")
    assert cluster.journaled("b").tip.seq == cluster.primary_on("a").released == held
    cluster.settle()


def test_r3_a_paused_primary_acknowledges_nothing_when_it_wakes():
    cluster = quiet_pair()
    old, (first, second) = cluster.primary_on("a"), cluster.traders
    released = old.released
    cluster.isolate("bob", ["b"])  # he will know of no primary but a
    cluster.isolate("a", ["b", "witness"])
    cluster.nodes["a"].paused = True
    trade(cluster)
    assert cluster.primary_on("b")
    second.soon(lambda: second.trade(2))
    cluster.clock.run(0.1)
    cluster.nodes["a"].resume()
    cluster.clock.run(1.0)
    assert old.journaled.tip.seq > released == old.released
    assert second.session.answered == second.session.last_request - 2

    cluster.nodes["a"].kill()
    cluster.start("a")
    cluster.clock.run(1.0)
    assert not cluster.primary_on("a")
    cluster.reconnect("a")
    cluster.reconnect("bob")
    cluster.settle()
    assert cluster.primary == "b" and first.session.epoch == second.session.epoch == 2


@pytest.mark.parametrize("longer", ["a", "b"])
def test_r4_a_returning_primary_sets_aside_the_tail_that_only_it_has(longer):
    cluster = quiet_pair()
    shared = cluster.journaled("a").tip.seq
    cluster.isolate("a", ["b", "witness"])
    cluster.trade(40 if longer == "a" else 1)
    cluster.expect(lambda: cluster.journaled("a").synced > shared, "a should journal it")
    orphan = cluster.journaled("a").tip
    cluster.isolate("alice")
    cluster.nodes["a"].kill()
    cluster.start("a")  # it replays its tail, and a snapshot then includes that
    cluster.nodes["a"].soon(lambda: cluster.journaled("a").snapshot_at(orphan.seq))
    cluster.expect(lambda: orphan.seq in cluster.drives["a"].snapshots.seqs(), "a snapshot")
    cluster.expect(lambda: cluster.primary_on("b"), "b should promote")
    cluster.traders[1].soon(lambda: cluster.traders[1].trade(5))
    cluster.clock.run(0.1)
    assert (orphan.seq > cluster.journaled("b").tip.seq) == (longer == "a")

    cluster.network.unblock(("a", "b"), ("b", "a"), ("a", "witness"), ("witness", "a"))
    cluster.expect(cluster.is_paired, "a should rejoin")
    assert set_aside(cluster, "a") == {"unreleased"}
    assert orphan.seq not in cluster.drives["a"].snapshots.seqs()
    cluster.reconnect("alice")
    cluster.settle()


def test_r5_a_standby_applies_its_backlog_before_it_serves(monkeypatch):
    cluster = quiet_pair(stall_timeout_s=5)
    slow, match_through = cluster.journaled("b"), JournaledMatcher.match_through
    logic = cluster.nodes["b"].logic

    def match_unless_following(journaled, seq):
        return (journaled is not slow or logic.standby is None) and match_through(journaled, seq)

    monkeypatch.setattr(JournaledMatcher, "match_through", match_unless_following)
    cluster.trade(40)
    cluster.clock.run(0.2)
    assert slow.synced == slow.matched + 40 == cluster.journaled("a").matched
    assert unanswered(cluster) == 40, "the output gate is shut"
    cluster.nodes["a"].kill()
    cluster.expect(lambda: cluster.primary_on("b"), "b should promote")
    cluster.expect(lambda: cluster.primary_on("b").serving, "b should serve")
    assert slow.matched > cluster.journaled("a").tip.seq
    trade(cluster)
    cluster.start("a")
    cluster.settle()


def test_r6_a_retry_at_the_new_primary_gets_the_original_events():
    cluster = quiet_pair()
    trader, before = cluster.traders[0], cluster.primary_on("a").released
    cluster.network.blocked.add(("a", "alice"))
    cluster.trade(30)
    cluster.expect(lambda: cluster.primary_on("a").released > before, "a should release it")
    (only_slice,) = cluster.journaled("a").event_buffer.at(before + 30).slices
    original = np.frombuffer(only_slice.load()[0], Event.dtype)
    seen = len(trader.seen)
    cluster.nodes["a"].kill()
    cluster.expect(lambda: not unanswered(cluster), "b should answer")
    assert original["trade_id"].any()
    for field in ("seq", "time", "request", "kind", "id", "order", "trade_id"):
        assert list(trader.seen[seen][field]) == list(original[field])
    cluster.reconnect("a")
    cluster.start("a")
    cluster.settle()


def test_a_client_far_behind_is_served_from_the_journal():
    cluster = quiet_pair()
    sleeper = cluster.traders[1]
    cluster.isolate("bob")
    trade(cluster, 100)
    cluster.nodes["a"].kill()
    trade(cluster)
    assert sleeper.session.through < cluster.journaled("b").event_buffer.start
    seen = len(sleeper.seen)
    cluster.reconnect("bob")
    cluster.start("a")
    cluster.expect(lambda: len(sleeper.seen) > seen, "bob should hear of his fills")
    cluster.clock.run(0.5)
    cluster.settle()


def test_clients_that_do_not_read_keep_no_other_from_its_old_events(monkeypatch):
    monkeypatch.setattr(event_router, "MAX_REPLAYS", 1)
    monkeypatch.setattr(event_router, "REPLAY_KEPT_S", 1000)
    monkeypatch.setattr(connection_shares, "MAX_WINDOW_BYTES", 1000)
    monkeypatch.setattr(event_replay, "SLICES_PER_READ", 10)
    cluster = quiet_pair()
    trade(cluster, 100)

    def ask_for_all():
        reader = Trader(cluster.network, 0, cluster.names)
        reader.session.through, reader.eagerness = 0, 0
        reader.session._name = ""
        return reader

    def is_stuck(end, flush=End.flush):
        is_slow = end.far and end.far.process is slow and slow.session.connected
        return is_slow or flush(end)

    slow = ask_for_all()
    monkeypatch.setattr(End, "flush", is_stuck)
    cluster.clock.run(1.0)
    quick = ask_for_all()
    cluster.expect(
        lambda: quick.session.through >= cluster.primary_on("a").released, "all should come"
    )
    assert slow.session.through < cluster.journaled("a").event_buffer.start
