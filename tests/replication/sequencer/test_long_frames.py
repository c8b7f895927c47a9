"""Frames with more events than the buffer holds, on the simulator, whose checker sees them all."""

import errno

import pytest

from tests.engine.venues import batch
from tests.replication.scenarios import quiet_pair, trade, unanswered
from twinbook.engine.records import Side
from twinbook.replication.sequencer import event_replay
from twinbook.replication.sequencer.egress import Egress

SMALL = {"slice_events": 8, "slices_per_turn": 1, "recent_event_bytes": 8000}


def submit(trader, **columns):
    trader.sent.append(batch(account=trader.account, **columns))
    trader.soon(lambda: trader.session.submit(trader.sent[-1]))


def sweep(cluster, slices=300):
    """Have bob rest an iceberg, and alice take it."""
    alice, bob = cluster.traders
    submit(bob, id=100, side=Side.SELL, price=1000, qty=slices, display_qty=1)
    cluster.expect(cluster.is_level, "the iceberg should rest")
    submit(alice, id=100, side=Side.BUY, price=1000, qty=10 * slices)


@pytest.fixture
def replays(monkeypatch):
    begun, begin = [], Egress.begin_replay
    monkeypatch.setattr(Egress, "begin_replay", lambda egress: (begun.append(1), begin(egress)))
    monkeypatch.setattr(event_replay, "SLICES_PER_READ", 5)
    return begun


def test_a_long_frame_is_read_from_a_scratch_file(replays):
    cluster = quiet_pair(**SMALL)
    sweep(cluster)
    cluster.settle()
    (frame,) = cluster.journaled("a").event_buffer.spilled
    file = frame.file
    assert frame.spilled_bytes > 600 * 128 and not replays
    trade(cluster, 20)
    assert file.closed
    cluster.settle()


def test_with_no_scratch_file_a_long_frame_is_replayed(replays):
    def refuse():
        raise OSError(errno.ENOSPC, "no space")

    cluster = quiet_pair(**SMALL, open_scratch=refuse)
    sweep(cluster)
    cluster.expect(lambda: unanswered(cluster), "it should be sent")
    trade(cluster, 3)
    cluster.clock.run(1.5)
    cluster.settle()
    assert len(replays) >= 2


@pytest.mark.parametrize("victim", "ab")
def test_a_crash_between_two_slices_loses_nothing(victim, replays):
    cluster = quiet_pair(**SMALL)
    sweep(cluster)
    cluster.expect(lambda: cluster.journaled(victim).machine.frame, "it should be half way")
    cluster.nodes[victim].kill()
    cluster.expect(lambda: not unanswered(cluster), "the other should answer")
    cluster.start(victim)
    cluster.settle()


def test_a_frame_that_takes_longer_than_the_stall_timeout_changes_no_role():
    cluster = quiet_pair(**SMALL | {"slice_events": 2})
    sweep(cluster, 8000)
    began, record = cluster.clock.now, cluster.witness.record
    cluster.expect(lambda: unanswered(cluster), "it should be sent")
    cluster.expect(lambda: not unanswered(cluster), "it should be answered", 60)
    assert cluster.clock.now - began > cluster.settings["stall_timeout_s"]
    assert cluster.witness.record.epoch == record.epoch and cluster.is_paired()
    assert cluster.witness.record.revision <= record.revision + 1  # its note of what it released
    cluster.settle()
