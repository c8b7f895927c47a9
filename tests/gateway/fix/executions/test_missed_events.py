"""The reports of an acceptor that goes on from a later state, as the events before it are gone."""

from contextlib import closing

import pytest

from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.model import life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2


@pytest.fixture
def pair():
    return Pair("main", [Instrument.of("DEMO", 1)])


@pytest.fixture
def rig(tmp_path, pair):
    with closing(Rig(tmp_path, pair)) as rig:
        yield rig


def restart_after_gap(rig, pair):
    """Run what is in flight, and restart with only the state that it led to."""
    pair.take_in_flight()
    pair.up = False
    rig.crash()
    (link,), (cache,) = rig._links, rig.router.caches
    cache.sender, link._state = "fix", pair.matcher.clone()
    link._start, link._to_skip = (pair.matcher.seq, b""), 0
    pair.received, pair.up = len(pair.history), True


def test_each_request_that_ran_in_the_gap_is_answered_and_none_runs_again(rig, pair):
    client = rig.client()
    client.order("old", "DEMO", SELL, 5, 20)
    client.expect("11=old|150=0")
    pair.up = False
    client.order("rests", "DEMO", BUY, 2, 10)
    client.order("7", "DEMO", BUY, 1, 11, "59=3|")
    client.send("G", "11=new|41=old|55=DEMO|54=2|40=2|38=4|44=21|")
    client.send("q", "11=none|530=1|55=DEMO|54=1|")
    client.order("last", "DEMO", BUY, 2, 9)
    rig.turn()
    restart_after_gap(rig, pair)
    reports = client.expect(
        "35=9|11=new", "35=r|11=none|531=0",
        "11=old|150=D|38=4|44=21|151=4", "11=last|150=D|39=0|151=2",
        "11=rests|150=3|151=0", "11=7|150=3|151=0",
    )  # fmt: skip
    assert all(each[58].startswith("history_gone") for each in reports)
    assert pair.last_request == 6
    pair.order(1, "sell", 9, 2)
    client.expect("11=last|150=F|39=2")


def test_the_backlog_is_reported_before_the_gap(rig, pair):
    client, slices = rig.client(), 3000
    client.order("iceberg", "DEMO", SELL, slices + 2, 5, "111=1|")
    client.expect("150=0")
    pair.order(1, "buy", 5, slices)
    rig.turn()
    assert rig.router.caches[0].backlog.accounts
    pair.order(2, "buy", 5, 1)
    restart_after_gap(rig, pair)
    fills = (f"150=F|14={count}" for count in range(1, slices + 1))
    client.expect(*fills, f"150=D|14={slices + 1}|151=1|6=5")


def test_trailing_stops_and_orders_for_an_auction_are_found_as_they_are(rig, pair):
    client, copy = rig.client(), rig.client(role=KeyRole.DROP_COPY)
    for name, offset in (("same", "-2"), ("unsigned", "2"), ("moved", "-2")):
        client.send("D", f"11={name}|55=DEMO|54=2|38=1|40=P|18=a|211={offset}|")
    client.send("D", "11=close|55=DEMO|54=1|38=3|40=1|59=7|")
    for each in (client, copy):
        each.expect(*["150=0"] * 4)
    pair.order("moved", action=Action.MODIFY, account="trader", trail=5)
    pair.order("t", "buy", None, 4, account="trader", type="trailing_stop", trail=3)
    pair.order("o", "sell", 9, 4, account="trader", tif="at_open")
    pair.order("c", "sell", None, 4, account="trader", type="market", tif="at_close")
    restart_after_gap(rig, pair)
    moved = "11=moved|150=D|211=-5|99=|636=|151=1"
    client.expect(moved)
    copy.expect(
        "35=B",
        moved,
        "11=t|40=P|18=a|211=3|99=|38=4",
        "11=o|40=2|59=2|44=9",
        "11=c|40=1|59=7|44=|99=",
    )


def test_a_busted_fill_does_not_come_back_and_a_delisting_is_learnt(rig, pair):
    client = rig.client()
    client.order("a", "DEMO", SELL, 10, 5)
    client.expect("150=0")
    pair.order(1, "buy", 5, 4)
    pair.bust(1)
    client.expect("150=F", "150=H|38=6|14=0")
    pair.order(2, "buy", 5, 1)
    restart_after_gap(rig, pair)
    client.expect("150=D|38=6|14=1|151=5|6=5")
    pair.apply(life_cycle.delist(pair.catalog, "DEMO"))
    restart_after_gap(rig, pair)
    client.expect("11=a|150=3")
    client.order("b", "DEMO", SELL, 1, 5)
    client.expect("150=8|58=unknown_symbol")
