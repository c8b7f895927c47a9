"""Ended orders, fills and positions, from real gateways."""

import random
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal

import pytest

import twinbook
from tests.command_line import run
from tests.gateway.gateways import GATEWAY, GatewayVenue
from tests.gateway.web.replayed import Replayed, summary_of
from tests.gateway.web.users import User, flood
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument


def listed(user, what, **params):
    """Return a whole list of the history, a page at a time."""
    pages = [user.get(f"/v1/history/{what}", **params)]
    while pages[-1]["next"]:
        pages.append(user.get(f"/v1/history/{what}", **params | {"after": pages[-1]["next"]}))
    return [each for page in pages for each in page[what]]


def ids(user, what, **params):
    return [each["id"] for each in listed(user, what, **params)]


def positions(user):
    return {each["symbol"]: each["position"] for each in user.get("/v1/positions")["positions"]}


def test_a_filled_order_is_in_the_history_at_once_with_its_fills(trader, other):
    other.post("low", "sell", "10", "1")
    other.post("high", "sell", "10.01", "5")
    events = trader.post("f/1 é", "buy", "11", "3").json()["events"]
    order = trader.get(path := "/v1/history/orders/f%2F1%20%C3%A9")
    assert order.items() >= {
        "id": "f/1 é", "status": "filled", "type": "limit", "qty": "3", "filled": "3",
        "average_price": "10.0066666667", "time": events[0]["time"], "complete": True,
    }.items()  # fmt: skip
    assert [(each["trade_id"], each["price"], each["liquidity"]) for each in order["fills"]] == [
        (each["trade_id"], each["price"], "taker") for each in events[1:]
    ]
    gone = trader.call("GET", path.replace("/history", ""))
    assert gone.status_code == 404 and path in gone.json()["message"]
    assert other.call("GET", path).status_code == 404
    assert trader.call("GET", f"{path}%00").status_code == 400
    assert "has a live one" in other.call("GET", "/v1/history/orders/high").json()["message"]
    assert listed(other, "fills", id="high")[0]["liquidity"] == "maker"


def test_a_reused_id_gives_the_last_order_and_only_its_own_fills(trader, other):
    first = trader.post("twice", price="5", qty="2").json()["seq"]
    other.post("taker", "sell", "5")
    trader.call("PATCH", "/v1/orders/twice", {"price": "4", "qty": "7"})
    trader.call("DELETE", "/v1/orders/twice")
    trader.post("twice", tif="ioc")
    last, earlier = (trader.get("/v1/history/orders/twice", order=each) for each in (None, first))
    assert (last["status"], last["reason"], last["fills"]) == ("cancelled", "unfilled", [])
    assert (earlier["price"], earlier["qty"], earlier["filled"]) == ("4.00", "8", "1")
    assert [each["price"] for each in earlier["fills"]] == ["5.00"]
    assert len(listed(trader, "orders", id="twice")) == 2


def test_filters_and_both_directions(trader, other):
    start = trader.post("s0", tif="ioc").json()
    other.post("rests", "sell", "3", symbol="MAR")
    trader.post("s1", "buy", "3", symbol="MAR")
    trader.post("s2", "sell", "9", symbol="MAR", tif="ioc")
    end = trader.post("s3", tif="ioc").json()["events"][0]["time"]
    since = {"from": start["events"][0]["time"], "limit": 1}
    for params, expected in [
        ({}, "s0 s1 s2 s3"),
        ({"sort": "newest"}, "s3 s2 s1 s0"),
        ({"after": start["seq"]}, "s1 s2 s3"),
        ({"to": end}, "s0 s1 s2"),
        ({"symbol": "MAR"}, "s1 s2"),
        ({"side": "sell"}, "s2"),
        ({"status": "filled"}, "s1"),
        ({"from": "2200-01-01T00:00:00Z"}, ""),
    ]:
        assert ids(trader, "orders", **since | params) == expected.split()
    for params, status, cause in [
        ({"symbol": "NONE"}, 404, "no instrument"),
        ({"after": "1.2.3"}, 400, "after"),
        ({"start": "1"}, 400, "from, to"),
        ({"account": "other"}, 403, "alone"),
    ]:
        response = trader.call("GET", "/v1/history/fills", params=params)
        assert response.status_code == status and cause in response.json()["message"]


@pytest.mark.parametrize("sort", ["oldest", "newest"])
def test_a_place_from_a_quicker_gateway_is_waited_for_or_refused(trader, sort):
    def page(ahead):
        return trader.call("GET", "/v1/history/orders", params={"after": seq + ahead, "sort": sort})

    seq = trader.post("first", tif="ioc").json()["seq"]
    with ThreadPoolExecutor() as pool:
        waiting, refused = pool.submit(page, 2), pool.submit(page, 10**6)
        for _ in range(2):
            trader.post("later", tif="ioc")
        assert waiting.result().json()["seq"] >= seq + 2
        assert refused.result().status_code == 400 and "only at" in refused.result().text


def trade_at_random(scratch, users, chance, count):
    """Trade over HTTP and natively, with ids that are used again."""
    with scratch.venue.connect(["other"]) as native:
        for _ in range(count):
            id, side = chance.choice(["a", "b", "c", "1", "2"]), chance.choice(["buy", "sell"])
            symbol, user = chance.choice(["DEMO1", "DEMO2"]), chance.choice(users)
            price, qty = str(chance.randint(9, 11)), str(chance.randint(1, 5))
            match chance.randrange(5):
                case 0:
                    user.call("DELETE", f"/v1/orders/{id}", params={"symbol": symbol})
                case 1:
                    user.call("PATCH", f"/v1/orders/{id}", {"symbol": symbol, "price": price})
                case 2:
                    native.submit(id, side, price, qty, symbol=symbol)
                case _:
                    user.post(id, side, price, qty, symbol=symbol)


def check_against_replay(scratch, users):
    for symbol in ("DEMO1", "DEMO2"):  # an answer shows that the gateway has come this far
        users["trader"].wait_for_health().post("none", qty="0", symbol=symbol)
    for name, user in users.items():
        orders, fills = listed(user, "orders", limit=7), listed(user, "fills", limit=7)
        assert listed(user, "fills", limit=5, sort="newest") == fills[::-1]
        assert [each["time"] for each in fills] == sorted(each["time"] for each in fills)
        held = user.get("/v1/positions")
        for pair in scratch.venue.settings.partitions:
            replayed, journal = Replayed(), twinbook.open_journal(pair.nodes[0].data)
            replayed.take(events := list(journal.events()))
            own = {"partition": pair.partition}
            assert [
                summary_of(each) for each in orders if own.items() <= each.items()
            ] == replayed.orders[name]
            assert [each for each in fills if own.items() <= each.items()] == [
                each | own for each in replayed.fills[name]
            ]
            assert [
                (each["symbol"], Decimal(each["position"]), "delisted" in each)
                for each in held["positions"]
                if own.items() <= each.items()
            ] == [
                (each.symbol, each.position, each.delisted)
                for each in journal.engine_at(events[-1].seq).positions(account=name)
            ]
        assert held["complete"] and len(fills) > 10 and len(orders) > 10


def test_history_and_positions_equal_a_replay_through_a_bust_a_delisting_and_crashes(tmp_path):
    def saved_seq():
        with closing(sqlite3.connect(tmp_path / GATEWAY / "history-p1.sqlite")) as database:
            return database.execute("SELECT seq FROM head").fetchone()[0]

    with GatewayVenue(tmp_path, partitions=2) as scratch:
        scratch.set_gateway("web = { recent_events = 1000 }")
        scratch.start_all()
        users, chance = (
            {name: User(scratch, name) for name in ("trader", "other")},
            random.Random(1),
        )
        trader = users["trader"].wait_for_health()
        trade_at_random(scratch, [*users.values()], chance, 80)
        busted = listed(trader, "fills", symbol="DEMO1")[0]["trade_id"]
        run("admin", "bust", busted, "-c", scratch.config, "--partition", "p1")
        with scratch.venue.partition("p2").connect_as_operator() as operator:
            operator.process(life_cycle.delist(operator.catalog, "DEMO2"))
            operator.process(commands.list_instrument(1, Instrument.of("DEMO2", "0.5", "0.1")))
        scratch.wait(saved_seq, "a checkpoint")
        trade_at_random(scratch, [*users.values()], chance, 40)
        scratch.kill(GATEWAY)
        flood(scratch, "trader", 1200, first_id=10, tif="ioc")
        scratch.start_gateway()
        trade_at_random(scratch, [*users.values()], chance, 20)
        check_against_replay(scratch, users)
        assert {each["trade_id"] for each in listed(trader, "fills", busted="true")} == {busted}

        scratch.kill(GATEWAY)
        for path in (tmp_path / GATEWAY).glob("history*"):
            path.unlink()
        scratch.start_gateway()
        assert trader.wait_for_health().get("/v1/history/orders/10")["reason"] == "unfilled"
        assert trader.get("/v1/history/fills")["since"] is None
        assert "Traceback" not in scratch.log(GATEWAY)
