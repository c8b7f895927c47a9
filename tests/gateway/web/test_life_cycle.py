"""Busts, delistings and closed accounts, on every route and stream of a real gateway."""

import json
import subprocess
import sys

import pytest

from tests.command_line import run
from tests.conftest import ROOT
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.users import User, message, next_with, told
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import EventKind
from twinbook.gateway.feed.websocket.channels import CHANNELS
from twinbook.ops.host import processes


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    folder, accounts = tmp_path_factory.mktemp("life"), ("other", "leaver")
    with GatewayVenue(folder, accounts=accounts, partitions=2) as scratch:
        scratch.start_all()
        wait_for_both(scratch)
        yield scratch
        assert "Traceback" not in scratch.log(GATEWAY)


def wait_for_both(scratch):
    scratch.wait(lambda: scratch.log(GATEWAY).count("is current") >= 4, "both partitions")


def operating(scratch, partition):
    return scratch.venue.partition(partition).connect_as_operator()


def next_trade(operator):
    """Return the records of a trade between two orders with text ids."""
    while True:
        records = operator.receive(60)
        for index in (records["kind"] == EventKind.TRADE).nonzero()[0]:
            return records[index - 2 : index + 1]


def list_in(scratch, partition, *terms, **legs):
    with operating(scratch, partition) as operator:
        catalog, instrument = operator.catalog, Instrument.of(*terms, **legs)
        operator.process(commands.list_instrument(len(catalog.instruments), instrument, catalog))


def delist_in(scratch, partition, symbol):
    with operating(scratch, partition) as operator:
        operator.process(life_cycle.delist(operator.catalog, symbol))


def wait_for_listing(user, symbol, wanted):
    """Wait until a symbol has these ticks and partitions, and a book only if it has any."""

    def is_listed():
        views = user.get("/v1/instruments")["instruments"]
        found = [(each["tick"], each["partition"]) for each in views if each["symbol"] == symbol]
        return found == wanted and user.call("GET", f"/v1/book/{symbol}").ok == bool(wanted)

    user.scratch.wait(is_listed, f"the listing of {symbol}")


def next_event(stream, kind):
    while True:
        for event in message(stream).get("events", ()):
            if event["event"] == kind:
                return event


def test_a_bust_reaches_both_parties_and_the_trades_channel(scratch):
    taker, maker = User(scratch), User(scratch, "other")
    with (
        operating(scratch, "p2") as operator,
        taker.stream() as taking,
        maker.stream() as making,
        taker.market(("trades", "DEMO2")) as market,
    ):
        next_with(market, type="snapshot")
        maker.post("made", "sell", 7, 5, symbol="DEMO2")
        taker.post("taken", "buy", 7, 2, symbol="DEMO2")
        (trade,) = next_with(market, type="update")["trades"]
        next_event(making, "trade")
        operator.process(life_cycle.bust(operator.catalog, next_trade(operator)))
        names = ("id", "maker_id", "trade_id", "qty")
        for stream, ids in ((taking, ["taken", None]), (making, [None, "made"])):
            busted = next_event(stream, "busted")
            assert [busted[name] for name in names] == [*ids, trade["trade_id"], "2"]
        update = next_with(market, type="update")
        assert update["trades"] == [] and update["busted"][0] | {"time": trade["time"]} == trade
    assert taker.get("/v1/trades/DEMO2")["trades"] == []
    assert maker.orders()["made"]["leaves"] == "3"


def test_a_symbol_is_delisted_and_listed_again_elsewhere(scratch):
    user = User(scratch)
    list_in(scratch, "p1", "MOVES", 1)
    wait_for_listing(user, "MOVES", [("1", "p1")])
    user.post("old", price=3, symbol="MOVES")
    with user.market(*((channel, "MOVES") for channel in CHANNELS)) as market, user.stream() as own:
        next_with(market, type="snapshot", channel="status")
        delist_in(scratch, "p1", "MOVES")
        assert next_event(own, "cancelled")["reason"] == "delisted"
        assert next_with(market, channel="status", reason="delisted")["phase"] == "closed"
        assert {next_with(market, type="delisted")["channel"] for _ in CHANNELS} == {*CHANNELS}
        wait_for_listing(user, "MOVES", [])
        assert user.post("late", symbol="MOVES").json()["error"] == "unknown_symbol"
        assert user.call("GET", "/v1/orders?symbol=MOVES").status_code == 404

        list_in(scratch, "p2", "MOVES", "0.5", 10)
        wait_for_listing(user, "MOVES", [("0.5", "p2")])
        market.send(json.dumps({"type": "subscribe", "channel": "l1", "symbol": "MOVES"}))
        assert next_with(market, type="snapshot")["bid"] is None
        assert user.post("new", price="2.5", qty=20, symbol="MOVES").json()["partition"] == "p2"
        assert next_with(market, type="update")["bid"] == ["2.5", "20", 1]

    assert user.post("trails", "sell", None, type="trailing_stop", trail=2).ok
    scratch.stop(GATEWAY)
    delist_in(scratch, "p2", "MOVES")
    list_in(scratch, "p2", "MOVES", "0.25")
    scratch.start_gateway()
    wait_for_both(scratch)
    wait_for_listing(user, "MOVES", [("0.25", "p2")])
    assert {id: order.get("trail") for id, order in user.orders().items()} == {"trails": "2.00"}
    assert user.get("/v1/book/MOVES")["bids"] == []
    assert told(user.post("new", price="2.25", symbol="MOVES")) == [("accepted", "new", "1")]


def test_a_named_spread_takes_the_place_of_a_combination(scratch):
    user, legs = User(scratch, "other"), "NEAR:1|FAR:-1"
    for symbol in ("NEAR", "FAR"):
        list_in(scratch, "p1", symbol, 1)
    wait_for_listing(user, "FAR", [("1", "p1")])
    user.post("far", price=10, symbol="FAR")
    user.post("unnamed", symbol=legs)
    wait_for_listing(user, legs, [("1", "p1")])
    with user.market(("l2", legs), ("l1", "NEAR")) as market:
        next_with(market, implied_bid=["11", "1"])
        list_in(scratch, "p1", "CAL", 1, legs=[("NEAR", 1), ("FAR", -1)])
        next_with(market, type="delisted", symbol=legs)
        assert "implied_bid" not in next_with(market, symbol="NEAR")
    wait_for_listing(user, legs, [])
    assert "trade as 'CAL'" in user.call("GET", f"/v1/book/{legs}").json()["message"]
    assert user.post("named", symbol=legs).json()["events"][0]["symbol"] == "CAL"
    assert "unnamed" not in user.orders()


def test_the_example_market_maker_follows_a_bust_and_stops_at_a_delisting(scratch):
    user = User(scratch, "other")
    list_in(scratch, "p2", "QUOTED", 1)
    wait_for_listing(user, "QUOTED", [("1", "p2")])
    script = [sys.executable, ROOT / "examples/market_maker.py", scratch.config, "--symbol=QUOTED"]
    maker = processes.spawn(script, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    scratch.cleanup.callback(processes.kill, maker)
    scratch.wait(lambda: user.get("/v1/book/QUOTED")["asks"], "a quote")
    trade = user.post("lift", price=102, qty=4, symbol="QUOTED").json()["events"][1]
    assert maker.stdout.readline() == b"sell 4 at 102; position -4\n"
    run("admin", "bust", trade["trade_id"], "--partition", "p2", "-c", scratch.config)
    assert maker.stdout.readline() == b"busted 4 at 102; position 0\n"
    run("admin", "delist", "QUOTED", "-c", scratch.config)
    assert maker.communicate(timeout=60)[1].startswith(b"cannot quote QUOTED")


def test_a_closed_account_is_forbidden(scratch):
    with operating(scratch, "p1") as operator:
        operator.process(life_cycle.close_account(operator.catalog, "leaver"))
    response = User(scratch, "leaver").post("late")
    assert (response.status_code, response.json()["error"]) == (403, "account_closed")
