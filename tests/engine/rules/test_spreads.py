"""Spreads: what the examples in docs/spreads.md and the comparison with the model leave open."""

import random
from decimal import Decimal

import pytest

from tests.engine.script import check, futures
from twinbook import Engine
from twinbook.engine.image import Image, ImageError
from twinbook.engine.matcher import BOOKS, Matcher


@pytest.mark.parametrize("book", BOOKS)
def test_sixteen_legs_in_any_order_and_either_way_round(book):
    symbols = [f"LONG-NAME-OF-LEG-{n}" for n in range(17)]
    engine = Engine(dict.fromkeys(symbols, "0.05"), book=book)
    legs = [(symbol, (-1) ** n * (1 + n % 3)) for n, symbol in enumerate(symbols)]

    def format_legs(some, sign=1):
        return "|".join(f"{symbol}:{sign * ratio}" for symbol, ratio in some)

    assert engine.submit(1, "buy", 1, 1, symbol=format_legs(legs))[0].reason == "invalid_legs"
    engine.submit(1, "sell", "-1.35", 2, symbol=format_legs(legs[:16]))
    _, fill, *trades = engine.submit(2, "sell", "1.35", 2, symbol=format_legs(legs[15::-1], -1))
    assert (fill.symbol, fill.side, fill.price) == (format_legs(legs[:16]), "buy", Decimal("-1.35"))
    assert [(each.symbol, each.qty) for each in trades] == [(s, 2 * abs(n)) for s, n in legs[:16]]
    assert sum(each.price * n for each, (_, n) in zip(trades, legs, strict=False)) == fill.price
    assert all(each.price > 0 and each.leg and each.maker_leg for each in trades)


def test_a_rejected_order_lists_no_combination_and_says_what_it_was():
    engine, untouched = futures(), futures()
    (event,) = engine.submit(1, "buy", "0.5", 3, symbol="SEP:1|MAR:-1")
    assert (event.reason, event.symbol, event.side) == ("price_off_tick", "SEP:1|MAR:-1", "buy")
    assert (event.price, event.qty) == (Decimal("0.5"), 3)
    assert engine.submit(1, "buy", 1, 1, symbol="SEP:1|NOPE:-1")[0].reason == "unknown_symbol"
    untouched.cancel(1), untouched.cancel(1)
    assert engine.state_hash() == untouched.state_hash()


@pytest.mark.parametrize(
    ("tick", "legs", "message"),
    [
        (1, {"MAR": 1}, "2 to 16 legs"),
        (1, {"MAR": 1, "DEC": -1}, "DEC is not listed before it"),
        (1, {"MAR": 1, "FLY": -1}, "FLY is a spread itself"),
        (1, {"MAR": 1, "SEP": 0}, "ratio of SEP"),
        (2, {"MAR": 2, "SEP": -2}, "common factor 2"),
        ("0.5", {"MAR": 1, "SEP": -1}, "tick must be 1"),
        (1, {"JUN": 1, "MAR": -1}, "MAR-JUN has the same legs"),
    ],
)
def test_a_listing_that_cannot_work_says_why(tick, legs, message):
    with pytest.raises(ValueError, match=message):
        futures().add_instrument("NEW", tick, legs=legs)


def test_legs_obey_their_own_bands_and_limits():
    check(
        """
        set symbol=JUN reference_price=100 band_percent=5 -> band sell 95; band buy 105
        set symbol=MAR reference_price=100 band_percent=5 -> band sell 95; band buy 105
        sell a 1@-11 symbol=MAR-JUN
        sell b 1@-10 symbol=MAR-JUN
        sell c 1@11 symbol=MAR-JUN
        buy d 2@11 symbol=MAR-JUN -> cancelled a 1 price_band; trade MAR-JUN d b 1@-10
            -> trade MAR d b 1@95; trade JUN d b 1@105; cancelled d 1 price_band
        set account=X max_order_qty=5 max_position=6
        buy e 3@0 symbol=FLY account=X  -> rejected e order_qty_limit
        buy e 2@0 symbol=FLY account=X
        sell f 3@104 symbol=JUN account=X -> rejected f position_limit
        sell f 2@104 symbol=JUN account=X
        """,
        engine=futures(),
    )


@pytest.mark.parametrize("seed", range(20))
def test_an_order_gets_at_least_the_implied_levels_that_show(seed):
    rng, engine = random.Random(seed), futures()
    fair = {"MAR": 100, "JUN": 100, "SEP": 100, "MAR-JUN": 0, "JUN-SEP": 0, "FLY": 0}
    for number in range(60):
        symbol, (side, sign) = rng.choice(list(fair)), rng.choice([("buy", -1), ("sell", 1)])
        price = fair[symbol] + sign * rng.randint(1, 6)
        engine.submit(number, side, price, rng.randint(2, 9), symbol=symbol)
    symbol = rng.choice(list(fair))
    best = engine.implied_depth(symbol).asks[0]
    events = engine.submit(99, "buy", best.price, best.qty, symbol=symbol, tif="ioc")
    assert (
        sum(each.qty for each in events[1:] if (each.id, each.symbol) == (99, symbol)) == best.qty
    )
    assert events[-1].event == "trade"


@pytest.mark.parametrize(("column", "value"), [("ratio", 0), ("instrument", 5), ("spread", 1)])
def test_an_image_with_invalid_legs_is_refused(column, value):
    tables = futures()._matcher.image().tables
    tables["legs"][column][0] = value
    with pytest.raises(ImageError):
        Matcher("pin", Image(tables))


CASES = {
    "an order that rests and then matches keeps its self-trade prevention": """
        buy a 1@0 symbol=FLY account=X
        sell b 1@100 symbol=MAR
        sell c 1@96 symbol=SEP
        buy d 1@99 symbol=JUN
        buy e 1@99 symbol=JUN account=X stp=cancel_taker -> cancelled e 1 self_trade
    """,
    "a notional limit counts the spread's own book, and needs a price for each leg": """
        set account=X max_order_notional=1000
        set account=Y max_open_notional=1000
        buy a 1@0 symbol=MAR-JUN account=X -> rejected a order_notional_limit
        buy a 1@0 symbol=MAR-JUN account=Y -> rejected a open_notional_limit
        set symbol=MAR reference_price=100
        set symbol=JUN reference_price=100
        sell s 5@200000 symbol=MAR-JUN
        buy a 1 symbol=MAR-JUN type=market account=X -> rejected a order_notional_limit
        buy a 5@0 symbol=MAR-JUN account=X
        buy a 6@0 symbol=MAR-JUN account=Y -> rejected a open_notional_limit
    """,
    "each leg has its own collar": """
        set symbol=MAR reference_price=100
        set account=X collar_percent=5
        sell a 1@500 symbol=MAR
        buy b 1@10000 symbol=JUN
        buy c 1 symbol=MAR-JUN type=market account=X -> cancelled c 1 price_collar
    """,
    "an implied price through a band trades at the band": """
        set symbol=MAR reference_price=100 band_percent=5 -> band sell 95; band buy 105
        buy a 5@9 symbol=MAR-JUN
        buy b 5@97 symbol=JUN
        implied symbol=MAR -> bid 5@105
        sell c 1@100 symbol=MAR post_only=true -> rejected c would_take
        sell c 1@100 symbol=MAR -> trade MAR-JUN - a 1@8; trade MAR c a 1@105; trade JUN a b 1@97
    """,
    "an order through a spread's own band does not block it": """
        sell a 1@10 symbol=MAR-JUN
        sell b 5@20 symbol=MAR-JUN
        set symbol=MAR-JUN reference_price=20 band_percent=10 -> band sell 18; band buy 22
        buy c 1@20 symbol=MAR-JUN -> cancelled a 1 price_band; trade MAR-JUN c b 1@20
            -> trade MAR c b 1@21; trade JUN c b 1@1
    """,
    "a reversed order's price is changed only under a symbol": """
        sell a 1@5 symbol=JUN:1|MAR:-1
        modify a @4 -> modify_rejected a wrong_symbol
        modify a @4 symbol=JUN:1|MAR:-1 -> modified a 1@-4
    """,
    "legs print within their quotes": """
        set symbol=MAR reference_price=100
        buy a 1@90 symbol=MAR
        sell b 1@110 symbol=MAR
        buy c 1@96 symbol=JUN
        sell d 1@97 symbol=JUN
        sell e 1@12 symbol=MAR-JUN
        buy f 1@12 symbol=MAR-JUN -> trade MAR-JUN f e 1@12; trade MAR f e 1@108; trade JUN f e 1@96
    """,
}


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    check(CASES[name], engine=futures())
