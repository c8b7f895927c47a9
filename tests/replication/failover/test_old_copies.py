"""What the pair does when the witness or a node's data is put back from an older copy."""

import pytest

from tests.replication.scenarios import (
    expect_fork,
    kill_both,
    promote,
    quiet_pair,
    set_aside,
    trade,
)
from twinbook.replication.storage import watermarks


def leave_b_behind(cluster, waits_s=0.0):
    """Have a trade alone and stop, and put back a record that still lists b."""
    cluster.clock.run(1.5)
    copy = cluster.witness.record
    if waits_s:
        trade(cluster)
        cluster.clock.run(waits_s)
    cluster.nodes["b"].kill()
    trade(cluster, 3)
    cluster.nodes["a"].kill()
    cluster.put_back_witness(copy)


def test_a_node_that_has_seen_a_later_record_waits_for_its_peer():
    cluster = quiet_pair()
    leave_b_behind(cluster, waits_s=1.5)
    cluster.start("b")
    assert "the witness holds an old record" in promote(cluster, "b")
    cluster.start("a")
    cluster.settle()
    assert cluster.primary == "a" and not cluster.checker.has_forked


def test_nodes_that_start_together_go_by_the_newest_record_that_either_has_seen():
    cluster = quiet_pair()
    leave_b_behind(cluster)
    cluster.start("b", "a")
    cluster.settle()
    assert cluster.primary == "a" and not cluster.checker.has_forked


def test_an_old_record_does_not_make_up_for_the_loss_of_the_only_full_copy():
    cluster = quiet_pair()
    leave_b_behind(cluster)
    cluster.drives["a"].journal.files.clear()
    cluster.drives["a"].snapshots.kept.clear()
    cluster.start("b", "a")
    cluster.clock.run(2.0)
    assert "b is behind" in promote(cluster, "b") and "has lost data" in promote(cluster, "a")


@pytest.mark.parametrize("chosen", ["a", "b"])
@pytest.mark.parametrize("loses_power", [False, True])
def test_a_node_never_gives_up_what_it_released_alone_until_an_operator_chooses(
    chosen, loses_power
):
    cluster = quiet_pair()
    leave_b_behind(cluster)
    if loses_power:
        cluster.cut_power("a")
        cluster.reconnect("a")
    cluster.start("b")
    cluster.expect(lambda: cluster.primary_on("b"), "b cannot know better")
    for _ in range(2):  # the halt outlasts restarts
        cluster.start("a", "b")
        expect_fork(cluster)
        assert not set_aside(cluster, "a") and not set_aside(cluster, "b")
        kill_both(cluster)
    cluster.start(chosen)
    assert "promote the right one with --force" in promote(cluster, chosen)
    assert not promote(cluster, chosen, force=True)
    cluster.start("a", "b")
    cluster.expect(cluster.is_paired, "the other should give way")
    assert cluster.primary == chosen and not set_aside(cluster, chosen)
    assert set_aside(cluster, "ab".replace(chosen, "")) == {"overruled"}


@pytest.mark.parametrize("restored", ["a", "b"])
def test_a_node_keeps_what_the_pair_released_from_a_peer_that_leads_from_an_old_copy(restored):
    cluster = quiet_pair()
    copy, record = cluster.drives[restored].copy(), cluster.witness.record
    trade(cluster)
    cluster.clock.run(0.1)  # for a heartbeat to tell the standby of the release
    kill_both(cluster)
    cluster.put_back_data(restored, copy)
    cluster.put_back_witness(record)
    cluster.start(restored)
    cluster.expect(lambda: cluster.primary_on(restored), "it cannot know better")
    cluster.start("a", "b")
    expect_fork(cluster)
    assert not set_aside(cluster, "a") and not set_aside(cluster, "b")


def test_copies_of_both_nodes_are_seen_to_be_short_a_second_after_the_last_trade():
    cluster = quiet_pair()
    copies = {name: drive.copy() for name, drive in cluster.drives.items()}
    trade(cluster)
    cluster.clock.run(1.2)
    for name, copy in copies.items():
        cluster.put_back_data(name, copy)
    cluster.start("a", "b")
    cluster.clock.run(2.0)
    assert all("were released" in promote(cluster, name) for name in "ab")


def test_a_copy_made_while_alone_that_the_primary_has_pruned_halts_both_until_a_choice():
    cluster = quiet_pair()
    cluster.nodes["b"].kill()
    trade(cluster)
    cluster.clock.run(0.3)
    copy = cluster.drives["a"].copy()
    cluster.start("b")
    cluster.settle()
    cluster.nodes["a"].kill()
    trade(cluster, 120)
    cluster.traders[1].trade(1)  # so that no client needs the old segments
    cluster.clock.run(1.0)
    cluster.prune("b")
    cluster.put_back_data("a", copy)
    cluster.start("a", "b")
    expect_fork(cluster)
    assert not promote(cluster, "b", force=True)
    cluster.settle()
    assert cluster.primary == "b"


def test_an_unreleased_tail_that_begins_a_segment_is_no_fork():
    cluster = quiet_pair()
    cluster.isolate("a", ["b", "witness"])
    for _ in range(2):
        cluster.trade()
        cluster.clock.run(0.02)
        cluster.journaled("a").journal.close_segment()
    cluster.nodes["a"].kill()
    cluster.expect(lambda: cluster.primary_on("b"), "b should promote")
    cluster.reconnect("a")
    cluster.start("a")
    cluster.settle()
    assert set_aside(cluster, "a") == {"unreleased"}


@pytest.mark.parametrize("name", [watermarks.FILE_NAME, watermarks.RISING_FILE_NAME])
@pytest.mark.parametrize("data", [b"", b"[]", b"\xff" * 32])
def test_unreadable_watermarks_stop_nothing(name, data):
    cluster = quiet_pair()
    kill_both(cluster)
    cluster.drives["a"].root.create(name, len(data), data)
    cluster.start("a", "b")
    cluster.settle()
