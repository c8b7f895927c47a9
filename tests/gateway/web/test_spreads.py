"""Spreads and combinations over HTTP and WebSocket."""

import json

from tests.gateway.web.users import events_until, next_with
from twinbook.engine.model import commands

SEP = "SEP" * 20  # which makes a combination's symbol longer than any name


def trades(events):
    conditions = ("implied", "leg", "maker_leg")
    return [
        (each["symbol"], each["price"], each["qty"], *(name for name in conditions if name in each))
        for each in events
        if each["event"] == "trade"
    ]


def test_a_resting_spread_is_filled_once_and_its_legs_are_marked(trader, other):
    with trader.stream() as stream:
        trader.post("spread", "sell", "-2", "9", symbol="MAR-JUN")
        other.post("secret jun", "sell", "12", "5", symbol="JUN")
        taken = other.post("secret mar", "buy", "10", "4", symbol="MAR").json()["events"]
        trader.post("end")
        events, _ = events_until(stream, "end")
    assert trades(events) == [
        ("MAR-JUN", "-2", "4", "implied"),
        ("MAR", "10", "4", "implied", "maker_leg"),
        ("JUN", "12", "4", "implied", "leg"),
    ]
    assert trades(taken) == [("MAR", "10", "4", "implied"), ("JUN", "12", "4", "implied")]
    assert "secret" not in str(events) and "spread" not in str(taken)
    assert [trader.orders()["spread"][name] for name in ("leaves", "filled")] == ["5", "4"]
    assert [(id, each["leaves"]) for id, each in other.orders().items()] == [("secret jun", "1")]


def test_a_combination_is_one_book_however_it_is_written(trader, other):
    legs = [{"symbol": s, "ratio": r} for s, r in [(SEP, 1), ("MAR", 1), ("JUN", -2)]]
    symbol, reverse = f"MAR:1|JUN:-2|{SEP}:1", f"JUN:2|MAR:-1|{SEP}:-1"
    assert trader.get("/v1/instruments")["instruments"][-1]["symbol"] == "MAR-JUN"
    assert trader.post("fly", "buy", "-1", "5", legs=legs).json()["events"][0]["symbol"] == symbol
    listed = trader.get("/v1/instruments")["instruments"][-1]
    assert (listed["symbol"], listed["legs"]) == (symbol, [*legs[1:], legs[0]])
    fill = trades(other.post("back", "buy", "1", "2", symbol=reverse).json()["events"])
    assert fill[0] == (symbol, "-1", "2")
    assert [each[2:] for each in fill[1:]] == [("2", "leg"), ("4", "leg"), ("2", "leg")]
    assert trader.orders(symbol=symbol)["fly"]["leaves"] == "3"
    assert trader.call("PATCH", "/v1/orders/fly", {"price": "-3"}).ok
    with trader.market(("l1", symbol)) as public:
        next_with(public, bid=["-3", "3", 1])
    assert symbol in trader.call("GET", f"/v1/book/{reverse}").json()["message"]
    assert trader.get(f"/v1/trades/{SEP}")["trades"][-1]["leg"]


def test_a_modify_is_in_the_books_terms_also_straight_after_its_order(trader):
    order = {"id": "a", "symbol": "JUN:1|MAR:-1", "side": "buy", "price": "2", "qty": "1"}
    with trader.stream() as stream:
        stream.send(json.dumps(order))
        stream.send(json.dumps({"ref": "m", "action": "modify", "id": "a", "price": "-3"}))
        assert next_with(stream, ref="m")["status"] == 200
    listed = trader.orders()["a"]
    assert (listed["symbol"], listed["side"], listed["price"]) == ("MAR-JUN", "sell", "-3")


def test_implied_prices_follow_the_other_books_and_their_phases(scratch, trader):
    with (
        trader.market(("l2", "MAR")) as levels,
        trader.market(("l1", "MAR")) as best,
        scratch.venue.connect_as_operator() as operator,
    ):
        trader.post("spread", "buy", "-2", "3", symbol="MAR-JUN")
        trader.post("jun", "buy", "12", "5", symbol="JUN")
        next_with(levels, implied=[["buy", "10", "3"]], checksum=0)
        next_with(best, bid=None, implied_bid=["10", "3"])
        book = trader.get("/v1/book/MAR")
        assert (book["bids"], book["implied_bids"], book["implied_asks"]) == ([], [["10", "3"]], [])
        june = operator.catalog.instrument_number("JUN")
        operator.process(commands.set_phase(june, "halted"))
        next_with(levels, implied=[], checksum=0)
        operator.process(commands.set_phase(june, "continuous"))
        next_with(levels, implied=[["buy", "10", "3"]])
    assert "implied_bids" not in trader.get("/v1/book/DEMO")
