"""Turns among accounts, and what a throttled client may keep waiting, on the simulator."""

import numpy as np
import pytest

from tests.engine.venues import batch
from tests.replication.scenarios import quiet_pair
from twinbook.engine.records import Side, TimeInForce
from twinbook.replication.sequencer import sequencer, throttle


def iceberg(trader, id, slices):
    return batch(
        account=trader.account, id=id, side=Side.SELL, price=1000, qty=slices, display_qty=1
    )


@pytest.mark.parametrize("slices", [20, 40])
def test_a_heavy_command_gets_its_frame_beside_a_backlog(monkeypatch, slices):
    for name, value in {"FRAME_RECORDS": 16, "FRAME_LOAD": 32, "MIN_TURN_RECORDS": 4}.items():
        monkeypatch.setattr(sequencer, name, value)
    cluster = quiet_pair(segment_bytes=2**20, snapshot_every=10**9, recent_event_bytes=2**26)
    alice, bob = (trader.session for trader in cluster.traders)
    flood = batch(account=1, id=np.arange(3000), side=Side.BUY, price=1, qty=1, tif=TimeInForce.IOC)
    cluster.traders[1].soon(lambda: bob.submit(flood))
    cluster.expect(lambda: 0 < bob.unanswered < len(flood), "the flood should begin")
    for id, size in ((100, 1), (101, slices)):
        alice.submit(iceberg(cluster.traders[0], id, size))
    cluster.traders[0].soon()
    cluster.expect(lambda: not alice.unanswered, "both should be answered")
    assert bob.unanswered > 2500


def test_cancel_on_disconnect_does_not_wait_for_a_debt(monkeypatch):
    monkeypatch.setattr(throttle, "FAST_FACTOR", 0.01)
    cluster = quiet_pair()
    trader, matcher = cluster.traders[0], cluster.journaled("a").matcher
    senders = cluster.nodes["a"].ingress._service.sequencer.senders
    (sender,) = (each for (account, _), each in senders._by_key.items() if account == 0)
    sender.cancel_after_ms = 0
    trader.soon(lambda: trader.session.submit(iceberg(trader, 100, 90_000)))
    cluster.expect(lambda: not trader.session.unanswered, "the iceberg should rest")
    trader.soon(lambda: trader.session.submit(iceberg(trader, 101, 1)))
    cluster.clock.run(0.5)
    assert trader.session.unanswered == 1
    trader.kill()
    accounts = matcher.state.arrays["accounts"]
    cluster.expect(lambda: not accounts["orders"][0], "its orders should be cancelled", 1)
