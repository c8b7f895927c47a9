"""What a node counts, and the story that it tells."""

import logging

import pytest

from tests.replication.scenarios import quiet_pair, trade
from twinbook.engine.records import Event, EventKind, Reason
from twinbook.replication.telemetry.counters import Counters
from twinbook.replication.telemetry.histogram import Histogram
from twinbook.replication.transport.link import Link


def events(*rows):
    made = Event.zeros(len(rows))
    made[["kind", "reason"]] = list(rows)
    return made.tobytes()


def test_only_rejections_count_by_reason():
    counters = Counters()
    counters.count_events(events((EventKind.TRADE, 0), (EventKind.CANCELLED, Reason.UNFILLED)))
    counters.count_events(events((EventKind.REJECTED, Reason.ID_IN_USE)))
    late = [
        (EventKind.CANCEL_REJECTED, Reason.UNKNOWN_ORDER),
        (EventKind.MODIFY_REJECTED, Reason.UNKNOWN_ORDER),
    ]
    counters.count_events(events(*late, (EventKind.REJECTED, Reason.ID_IN_USE)))
    assert counters.trades == 1
    assert counters.rejects == {"id_in_use": 2, "unknown_order": 2}


def test_quantiles_come_from_what_was_observed_since_a_copy():
    histogram = Histogram()
    histogram.observe(5.0, 1000)
    earlier = histogram.copy()
    assert histogram.since(earlier).quantile(0.5) is None
    histogram.observe(0.003, 98)  # a bound belongs to the bucket below it
    histogram.observe(3600, 2)
    recent = histogram.since(earlier)
    assert recent.quantile(0.49) == pytest.approx(0.0025)
    assert recent.quantile(0.99) == 10
    assert recent.total_s == pytest.approx(7200.294)


def test_the_primary_times_each_command_once():
    cluster = quiet_pair()
    trade(cluster, 5)
    cluster.settle()
    counters = cluster.journaled("a").counters
    assert sum(counters.latency.counts) == counters.commands == cluster.journaled("a").tip.seq
    assert sum(cluster.journaled("b").counters.latency.counts) == 0


def test_a_failover_is_told_from_the_loss_to_the_return(caplog):
    cluster = quiet_pair()
    caplog.clear()
    with caplog.at_level(logging.INFO, "twinbook"):
        cluster.nodes["a"].kill()
        trade(cluster)
        cluster.start("a")
        cluster.settle()
    story = [each for each in caplog.records if hasattr(each, "event")]
    names = [each.event for each in story]
    assert names[:5] == ["peer_lost", "epoch_granted", "promoted", "alone", "taking_orders"]
    names = [name for name in names if name != "peer_heard"]  # by whichever link is quicker
    assert names[-3:] == ["standby_joined", "following", "in_sync"]
    assert story[0].getMessage() == "lost the primary a: it has closed its connections"
    assert story[4].facts.keys() == {"epoch", "gap_ms"}


def test_a_beacon_does_not_outlive_the_connections_of_its_sender():
    cluster = quiet_pair()
    peer = cluster.nodes["b"].logic.peer
    cluster.nodes["a"].kill()
    trade(cluster)
    peer.hear(Link())
    assert peer.beacon is None and peer.ever_heard
