"""The order terms of version 2 of the rules, over HTTP and the private stream."""

import json

from tests.gateway.web.users import next_with, told


def terms(order):
    return [order.get(name) for name in ("type", "tif", "price", "trail", "leaves", "shown")]


def test_waiting_orders_are_listed_with_their_terms(trader):
    assert trader.post("open", price=None, qty=2, type="market", tif="at_open").ok
    assert trader.post("close", price="1.50", tif="at_close").ok
    assert trader.post("trails", "sell", None, 3, type="trailing_stop", trail="0.25").ok
    assert told(trader.call("PATCH", "/v1/orders/trails", {"trail": "0.5"})) == [
        ("modified", "trails", "3")
    ]
    assert {id: terms(order) for id, order in trader.orders().items()} == {
        "open": ["market", "at_open", None, None, "2", "0"],
        "close": ["limit", "at_close", "1.50", None, "1", "0"],
        "trails": ["trailing_stop", "gtc", None, "0.50", "3", "0"],
    }


def test_a_minimum_and_an_amount_of_money(trader, other):
    other.post("offer", "sell", 2, 5)
    short = trader.post("short", price=2, qty=9, min_qty=6)
    assert told(short) == [("accepted", "short", "9"), ("cancelled", "short", "9")]
    spent = trader.post("spent", price=None, qty=None, type="market", quote_qty="7.99")
    assert told(spent) == [("accepted", "spent", "3"), ("trade", "spent", "3")]
    little = trader.post("little", price=None, qty=None, type="market", quote_qty="1.99")
    assert (little.status_code, little.json()["error"]) == (422, "unfilled")
    assert trader.post("rests", price=2, qty=9, min_qty=2).ok
    assert {id: order["leaves"] for id, order in trader.orders().items()} == {"rests": "7"}


def test_a_decrement_is_no_answer_to_a_modify(trader):
    trader.post("offer", "sell", 5, 10)
    trader.post("bid", "buy", 4, 3, stp="decrement")
    with trader.stream() as stream:
        stream.send(json.dumps({"ref": "r", "action": "modify", "id": "bid", "price": 5}))
        events = next_with(stream, ref="r", status=200)["events"]
    assert [(each["event"], each["id"], each["leaves"], each["reason"]) for each in events] == [
        ("modified", "bid", "3", None),
        ("modified", "offer", "7", "self_trade"),
        ("cancelled", "bid", "0", "self_trade"),
    ]
    assert trader.post("larger", "buy", 5, 9, stp="decrement").ok
    (left,) = trader.orders().values()
    assert [left[name] for name in ("id", "leaves", "shown", "filled")] == ["larger", "2", "2", "0"]


def test_terms_that_are_missing_or_conflict_are_named(trader):
    for fields, status, cause in [
        ({"type": "trailing_stop", "price": None}, 400, "no trail"),
        ({"min_qty": 0.5}, 400, "min_qty: must be a string"),
        ({"action": "modify", "min_qty": 1}, 400, "for a new order"),
        ({"trail": 1}, 422, "conflicting terms"),
        ({"type": "market", "price": None, "quote_qty": 5}, 422, "conflicting terms"),
    ]:
        response = trader.post("bad", **fields)
        assert response.status_code == status and cause in response.json()["message"]
    schemas = trader.get("/openapi.json")["components"]["schemas"]
    assert {"trail", "min_qty", "quote_qty"} <= {*schemas["Instruction"]["properties"]}
    assert "trail" in schemas["Changes"]["properties"]
