"""The fees of a funded instrument, on fills and on their busts."""

from contextlib import closing

import pytest

from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.model import commands, fund_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action
from twinbook.gateway.fix.executions.dispatch import MAX_EVENTS_AT_ONCE
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
FUNDED = {"base": "BTC", "quote": "USD", "maker_fee_percent": "-0.01", "taker_fee_percent": "0.05"}


@pytest.fixture
def rig(tmp_path):
    pair = Pair("main", [Instrument.of("BTC-USD", 1), Instrument.of("PLAIN", 1)])
    pair.apply(commands.configure(pair.catalog, FUNDED, symbol="BTC-USD"))
    for account, asset in (("trader", "BTC"), ("other", "USD")):
        pair.apply(
            fund_commands.movement(pair.catalog, Action.DEPOSIT, account, asset, 10**6, asset)
        )
    with closing(Rig(tmp_path, pair)) as rig:
        yield rig


def test_each_party_sees_its_own_fee(rig):
    maker, taker, copy = rig.client(), rig.client("other"), rig.client(role=KeyRole.DROP_COPY)
    maker.order("poor", "BTC-USD", BUY, 1, 1)
    maker.order("rests", "BTC-USD", SELL, 5, 100)
    maker.order("plain", "PLAIN", SELL, 1, 100)
    taker.order("takes", "BTC-USD", BUY, 2, 100)
    taker.order("plain", "PLAIN", BUY, 1, 100)
    rig.run_until_idle()
    rig.pairs[0].bust(1)
    taker.expect("150=0|12=", "150=F|12=0.1|13=3|479=USD", "150=0", "150=F|12=", "150=H|12=0.1")
    for client in (maker, copy):
        rejected = "150=8|103=3|58=insufficient_funds"
        client.expect(rejected, "150=0", "150=0", "12=-0.02|479=USD", "12=", "150=H|12=-0.02")


def test_fees_and_ids_survive_the_backlog(rig):
    taker, copy, pair = rig.client("other"), rig.client(role=KeyRole.DROP_COPY), rig.pairs[0]
    count = 2 * MAX_EVENTS_AT_ONCE
    pair.order("iceberg", "sell", 100, count, account="trader", display_qty=2)
    pair.order("second", "sell", 100, count, account="trader", display_qty=2)
    taker.order("sweeps", "BTC-USD", BUY, 2 * count, 100)
    rig.turn()
    rig.turn()
    assert rig.router.caches[0].backlog.accounts
    rig.crash()
    taker.expect("150=0", *["150=F|12=0.1"] * count)
    copy.expect("150=0", "150=0", *["11=iceberg|12=-0.02", "11=second|12=-0.02"] * (count // 2))
