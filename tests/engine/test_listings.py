"""An `Engine` lists its open orders and its positions."""

from dataclasses import asdict
from decimal import Decimal as D

import pytest

from twinbook import Engine, Position


@pytest.fixture
def engine():
    engine = Engine({"ACME": "0.01", "BOLT": "0.5"}, ["ann", "bob"])
    engine.submit(1, "sell", "10.00", 5, account="bob")
    engine.submit(2, "buy", "10.00", 2)
    return engine


@pytest.mark.parametrize(
    ("price", "terms", "differences"),
    [
        ("9.00", {}, {"shown": 8}),
        ("9.00", {"display_qty": 3}, {"shown": 3}),
        ("9.00", {"post_only": True, "stp": "decrement"}, {"shown": 8}),
        ("9.00", {"tif": "gtd", "expires": 10**18}, {"shown": 8}),
        ("9.00", {"tif": "aon"}, {}),
        ("9.00", {"tif": "at_close"}, {}),
        (None, {"type": "market", "tif": "at_open"}, {}),
        (None, {"type": "stop", "stop_price": D("11.00")}, {}),
        ("11.50", {"type": "stop_limit", "stop_price": D("11.00")}, {}),
        (None, {"type": "trailing_stop", "trail": D("0.25")}, {"stop_price": D("10.25")}),
        ("10.00", {}, {"shown": 5, "leaves": 5, "filled": 3}),
    ],
)
def test_each_kind_of_order_is_listed_with_its_terms(engine, price, terms, differences):
    accepted, *_ = engine.submit("mine", "buy", price, 8, **terms)
    (order,) = engine.orders(account="ann")
    plain = {"id": "mine", "symbol": "ACME", "account": "ann", "side": "buy", "seq": accepted.seq}
    plain |= {"price": price and D(price), "qty": 8, "leaves": 8, "filled": 0, "shown": 0}
    plain |= {"type": "limit", "tif": "gtc", "post_only": False}
    plain |= dict.fromkeys(["stop_price", "trail", "display_qty", "stp", "expires"])
    assert asdict(order) == plain | terms | differences


def test_a_trailing_stop_shows_where_it_stands_under_any_filter(engine):
    engine.submit("none", "sell", None, 1, type="trailing_stop", trail=1, symbol="BOLT")
    engine.submit("bob's", "sell", None, 1, type="trailing_stop", trail=2, account="bob")
    engine.submit("ann's", "sell", None, 1, type="trailing_stop", trail=3)
    engine.submit(3, "sell", "10.50", 1, account="bob")
    engine.submit(4, "buy", "10.50", 4)
    stops = [(order.id, order.stop_price) for order in engine.orders(account="ann")]
    assert stops == [("ann's", D("7.50")), ("none", None)]


def test_a_stop_that_has_triggered_is_a_limit_order(engine):
    engine.submit(3, "buy", "9.00", 1, type="stop_limit", stop_price="10.00")
    (order,) = engine.orders(account="ann")
    assert (order.type, order.stop_price, order.shown) == ("limit", None, 1)


def test_orders_come_in_order_of_priority(engine):
    for id, price in [(3, 8), (4, 9), (5, 8)]:
        engine.submit(id, "buy", price, 1)
    engine.submit(6, "buy", 8, 1, symbol="BOLT")
    assert [order.id for order in engine.orders()] == [4, 3, 5, 1, 6]
    assert [order.id for order in engine.orders("ACME", "ann")] == [4, 3, 5]


def test_positions_leave_out_flat_ones_and_tell_two_listings_apart(engine):
    assert engine.positions("BOLT") == []
    engine.delist("ACME")
    engine.add_instrument("ACME", 1, "0.1")
    engine.submit(1, "buy", 7, "0.3", account="bob")
    engine.submit(2, "sell", 7, "0.3")
    assert engine.positions("ACME", "bob") == [
        Position(account="bob", symbol="ACME", position=D(-2), delisted=True),
        Position(account="bob", symbol="ACME", position=D("0.3")),
    ]
    engine.submit(1, "sell", 7, "0.3", account="bob")
    engine.submit(2, "buy", 7, "0.3")
    assert [(each.account, each.position) for each in engine.positions()] == [
        ("ann", 2),
        ("bob", -2),
    ]


@pytest.mark.parametrize("listing", [Engine.orders, Engine.positions])
def test_an_unknown_name_is_an_error(engine, listing):
    with pytest.raises(ValueError, match="no instrument 'ACNE'"):
        listing(engine, "ACNE")
    with pytest.raises(ValueError, match="no account 'cy'"):
        listing(engine, account="cy")
