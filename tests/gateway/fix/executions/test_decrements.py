"""The reports of self-trade prevention by decrement."""

from contextlib import closing

import pytest

from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
DECREMENT = "150=D|378=5|58=self_trade|41="


@pytest.fixture
def pair():
    return Pair("main", [Instrument.of("DEMO", 1)])


@pytest.fixture
def rig(tmp_path, pair):
    with closing(Rig(tmp_path, pair)) as rig:
        yield rig


def test_a_larger_maker_is_restated(rig, pair):
    fix = rig.client()
    pair.order(1, "buy", 10, 2)
    fix.order("maker", "DEMO", SELL, 10, 10)
    fix.order("taker", "DEMO", BUY, 3, 10, "2964=4|")
    fix.send("G", "11=more|41=maker|54=2|38=8|40=2|")
    fix.expect(
        "150=0",
        "150=F",
        "11=taker|150=0",
        f"11=maker|{DECREMENT}|39=1|38=7|14=2|151=5|6=10",
        "11=taker|150=4|58=self_trade|151=0",
        "11=more|150=5|38=8|151=6",
    )


def test_a_replace_has_one_answer_however_often_its_order_is_reduced(rig, pair):
    fix = rig.client()
    fix.order("a", "DEMO", SELL, 1, 10)
    fix.order("b", "DEMO", SELL, 2, 10)
    fix.order("taker", "DEMO", BUY, 9, 5, "2964=4|")
    fix.expect(*["150=0"] * 3)
    pair.order(1, "sell", 10, 4)
    fix.send("G", "11=up|41=taker|54=1|38=9|40=2|44=10|2964=4|")
    reports = fix.expect(
        "11=up|41=taker|150=5|38=9|151=9",
        "11=a|150=4",
        f"11=up|{DECREMENT}|38=8|14=0|151=8|44=10",
        "11=b|150=4",
        f"11=up|{DECREMENT}|38=6|14=0|151=6",
        "11=up|150=F|38=6|14=4|151=2",
    )
    assert len({each[17] for each in reports}) == len(reports)


def test_an_auction_restates_another_channels_order_to_the_drop_copy(rig, pair):
    fix, copy = rig.client(), rig.client(role=KeyRole.DROP_COPY)
    pair.apply(commands.set_phase(0, "auction"))
    pair.order("native", "sell", 10, 5, account="trader")
    fix.order("a", "DEMO", BUY, 2, 10, "2964=4|")
    fix.expect("150=0")
    pair.apply(commands.set_phase(0, "continuous"))
    fix.expect("11=a|150=4|58=self_trade")
    copy.expect("150=0", "150=0", f"11=native|{DECREMENT}|38=3|151=3", "11=a|150=4")
