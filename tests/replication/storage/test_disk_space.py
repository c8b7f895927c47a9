"""A disk that is nearly full, on the simulator."""

import pytest

from tests.replication.scenarios import promote, quiet_pair, trade, unanswered
from tests.simulator.disk import AMPLE_BYTES, MIN_FREE_BYTES
from twinbook.journal.disk import DiskError
from twinbook.replication.storage.disk_space import DiskSpace


def fill(cluster, name):
    cluster.drives[name].free_bytes = 0
    cluster.expect(
        lambda: f"free space on {name}'s disk" in cluster.primary_on("a").note, "a should halt"
    )


@pytest.mark.parametrize("name", ["a", "b"])
def test_orders_wait_for_room_on_either_disk(name):
    cluster = quiet_pair()
    fill(cluster, name)
    end = cluster.journaled("a").tip.seq
    cluster.trade()
    cluster.clock.run(2.0)
    assert unanswered(cluster) and cluster.journaled("a").tip.seq == end
    assert f"free space on {name}'s disk" in cluster.traders[0].session.trouble
    assert cluster.is_paired() and cluster.primary == "a"
    cluster.drives[name].free_bytes = AMPLE_BYTES
    cluster.settle()


def test_a_standby_that_comes_back_full_does_not_halt_the_primary():
    cluster = quiet_pair()
    fill(cluster, "b")
    cluster.nodes["b"].kill()
    trade(cluster)
    end = cluster.journaled("b").tip.seq
    cluster.start("b")
    cluster.clock.run(2.0)
    trade(cluster)
    assert cluster.journaled("b").tip.seq == end
    assert "waiting for disk space" in cluster.nodes["b"].logic.note
    cluster.drives["b"].free_bytes = AMPLE_BYTES
    cluster.settle()


def test_a_full_primary_can_hand_over_and_be_stopped():
    cluster = quiet_pair()
    fill(cluster, "a")
    assert promote(cluster, "b") == ""
    cluster.nodes["a"].kill()
    trade(cluster)


def test_a_shortage_ends_well_above_where_it_began():
    disk_space, found = DiskSpace(), []
    for share in (1.0, 0.99, 1.0, 1.24, 1.25, 1.0):
        disk_space.note(int(share * MIN_FREE_BYTES), MIN_FREE_BYTES)
        found.append(disk_space.is_short)
    assert found == [False, True, True, True, False, False]


def test_a_snapshot_that_cannot_be_written_does_not_stop_trading(monkeypatch):
    def refuse(_):
        raise DiskError("No space left on device")

    cluster = quiet_pair()
    journaled = cluster.journaled("a")
    with monkeypatch.context() as patch:
        patch.setattr(journaled.snapshots, "write", refuse)
        trade(cluster)
        cluster.primary_on("a").take_snapshot()
        cluster.expect(
            lambda: "No space left" in journaled.snapshotter.error, "the snapshot should fail"
        )
    trade(cluster)
    seq = cluster.primary_on("a").take_snapshot()
    cluster.expect(lambda: journaled.snapshotter.seq == seq, "the next should be written")
    assert not journaled.snapshotter.error
    cluster.settle()
