"""The failure detector."""

from types import SimpleNamespace

from twinbook.replication.failover.heartbeat import PeerMonitor


def test_a_beacon_that_comes_late_on_a_slow_link_is_ignored():
    env = SimpleNamespace(now=0, ask_for_review=lambda: None)
    monitor = PeerMonitor(SimpleNamespace(timeout_s=1), env)
    quick, slow = (SimpleNamespace(name=name, ended=False) for name in ("quick", "slow"))
    monitor.hear(quick, SimpleNamespace(run=b"first", count=9))
    quick.ended = True
    monitor.hear(slow, SimpleNamespace(run=b"first", count=3))
    assert monitor.beacon is None
    monitor.hear(slow, SimpleNamespace(run=b"second", count=1))
    assert monitor.beacon.run == b"second"
