"""The failure detector."""

from types import SimpleNamespace

from twinbook.replication.failover.heartbeat import PeerMonitor
from twinbook.replication.messages.peer import Beacon, Role


def beacon(run, count):
    return Beacon(Role.PRIMARY, 1, 0, "", "", False, "", run, count)


def test_a_beacon_that_comes_late_on_a_slow_link_is_ignored():
    env = SimpleNamespace(now=0, ask_for_review=lambda: None)
    monitor = PeerMonitor(SimpleNamespace(timeout_s=1), env)
    quick, slow = (SimpleNamespace(name=name, ended=False) for name in ("quick", "slow"))
    monitor.hear(quick, beacon(b"first", 9))
    quick.ended = True
    monitor.hear(slow, beacon(b"first", 3))
    assert monitor.beacon is None
    monitor.hear(slow, beacon(b"second", 1))
    assert monitor.beacon.run == b"second"
