"""Reports of spread orders, of their legs, and of the outrights that they meet."""

import random
from collections import Counter, defaultdict
from contextlib import closing
from fractions import Fraction

import pytest

from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.legs import parse_legs
from twinbook.engine.records import Action
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
PRICES = {"MAR": 100, "JUN": 97, "SEP": 95}
LISTED = {"MAR-JUN": (("MAR", 1), ("JUN", -1)), "JUN-SEP": (("JUN", 1), ("SEP", -1))}
FLY = "555=3|600=SEP|624=1|600=JUN|623=2.0|624=2|600=MAR|623=1|624=1|"


@pytest.fixture
def pair():
    spreads = [Instrument.of(symbol, 1, legs=legs) for symbol, legs in LISTED.items()]
    return Pair("main", [*(Instrument.of(symbol, 1) for symbol in PRICES), *spreads])


@pytest.fixture
def rig(tmp_path, pair):
    with closing(Rig(tmp_path, pair, Pair("far", [Instrument.of("OIL", 1)]))) as rig:
        yield rig


def test_a_fill_is_reported_once_and_then_leg_by_leg(rig, pair):
    fix = rig.client()
    pair.order(1, "sell", 100, 2, symbol="MAR")
    pair.order(2, "buy", 97, 9, symbol="JUN")
    fix.order("a", "MAR-JUN", BUY, 3, 4)
    totals = "11=a|150=F|39=1|38=3|14=2|151=1|6=3"
    fix.expect(
        "150=0|442=3",
        f"{totals}|442=3|55=MAR-JUN|54=1|32=2|31=3|851=2",
        f"{totals}|442=2|55=MAR|54=1|32=2|31=100|44=",
        f"{totals}|442=2|55=JUN|54=2|32=2|31=97",
    )
    fix.order("b", "MAR", SELL, 5, 100)
    totals = "11=a|39=2|14=3|151=0|6=3.33333333"
    fix.expect(
        "11=b|150=0|442=",
        f"{totals}|442=3|31=4|851=1",
        "11=b|442=|32=1|31=101|14=1|151=4|851=2",
        f"{totals}|442=2|55=MAR|54=1|31=101",
        f"{totals}|442=2|55=JUN|54=2|31=97",
    )


@pytest.mark.parametrize(
    ("kind", "replace", "symbol"),
    [
        ("D", "G", "55=JUN:1~MAR:-1|"),
        ("AB", "AC", "55=[N/A]|555=2|600=JUN|624=1|600=MAR|624=2|"),
    ],
)
def test_an_order_on_a_reversed_book_is_reported_as_it_was_sent(rig, pair, kind, replace, symbol):
    fix, shown = rig.client(), symbol.split("|")[0]
    fix.send(kind, f"11=a|{symbol}54=1|38=5|40=2|44=-5|")
    fix.send(replace, f"11=b|41=a|{symbol}54=1|38=5|40=2|44=-4|")
    fix.expect(f"150=0|{shown}|54=1|44=-5", f"150=5|{shown}|54=1|44=-4|442=3")
    rig.crash()
    pair.order(1, "buy", 4, 2, symbol="MAR-JUN")
    fix.expect(f"{shown}|54=1|31=-4|6=-4|151=3", "55=MAR|54=2|32=2", "55=JUN|54=1|32=2")
    pair.order("a", price=6, action=Action.MODIFY, symbol="MAR-JUN", account="trader")
    fix.expect("150=D|54=1|44=-6")
    fix.send("F", f"11=c|41=b|{shown}|54=1|")
    fix.expect("150=4|14=2|6=-4")


def test_a_multileg_order_lists_its_combination_and_repeats_its_legs(rig):
    fix = rig.client()
    fix.send("AB", f"11=a|{FLY}54=C|38=5|40=2|44=0|")
    fix.send("H", "11=a|54=C|")
    _, report = fix.expect("39=A|151=5", "150=0|55=SEP:1~JUN:-2~MAR:1|54=C|44=0")
    legs = [value for tag, value in report.pairs if tag in (555, 600, 623, 624)]
    assert " ".join(legs) == "3 SEP 1 1 JUN 2 2 MAR 1 1"
    fix.send("AC", f"11=b|41=a|{FLY.replace('2.0', '3')}54=C|38=5|40=2|44=1|")
    fix.send("AC", "11=c|41=a|555=0|54=C|38=5|40=2|44=1|")
    fix.send("q", "11=d|530=1|55=MAR:-1~JUN:2~SEP:-1|54=1|")
    fix.expect("35=9|11=b|434=2", "11=c|150=5|44=1|555=3", "150=4", "35=r|533=1")


def test_legs_that_make_no_spread_are_refused_with_the_cause(rig):
    fix, mar = rig.client(), "600=MAR|624=1|"
    cases = {
        "55=MAR:2~JUN:-2|555=0|": "invalid_legs: the ratios have the common factor 2",
        "55=MAR:1~NONE:-1|555=0|": "unknown_symbol",
        "55=MAR:1~OIL:-1|555=0|": "legs_apart: MAR:1|OIL:-1 cannot trade across partitions",
        f"55={' ' * 8000}~|555=0|": "unknown_symbol",
        f"555=17|{mar * 17}": "invalid_legs: a spread has 16 legs at most",
        f"555=1|{mar}": "invalid_legs: NoLegs",
        f"555=2|{mar}{mar}": "invalid_legs: a symbol is a leg twice",
        f"555=2|{mar}600=JUN|": "invalid_legs: each leg needs a LegSide",
        f"555=2|{mar}600=JUN|623=0.5|624=2|": "invalid_legs: LegRatioQty",
        f"555=2|{mar}600=JUN:1~SEP|624=2|": "invalid_legs: a leg cannot be a combination",
        f"623=2|555=2|{mar}600=JUN|624=2|": "invalid_legs: tag 623",
        f"555=2|{mar}600=JUN|624=2|566=97|": "unsupported: the venue has no LegPrice",
        f"555=2|{mar}600=JUN|624=2|563=2|": "unsupported: MultiLegRptTypeReq",
        f"55=JUN-SEP|555=2|{mar}600=JUN|624=2|": "conflicting_terms: the legs are not",
        f"555=2|{mar}600=SEP|624=2|18=G|": "conflicting_terms",
    }
    for name, (fields, why) in enumerate(cases.items()):
        fix.send("AB", f"11={name}|{fields}54=1|38=1|40=2|44=1|")
        assert fix.expect(f"11={name}|150=8|39=8|151=0")[0][58].startswith(why)
    fix.send("AB", f"11=zeros|55=MAR-JUN|555={'0' * 5000}|54=1|38=1|40=2|44=1|")
    fix.expect("35=3|371=555|373=16")


def test_under_random_flow_legs_add_up_to_their_spread_and_totals_to_their_fills(rig, pair):
    fix, copy, chance = rig.client(), rig.client(role=KeyRole.DROP_COPY), random.Random(7)
    symbols = [*PRICES, *PRICES, *LISTED, "JUN:1|MAR:-1", "MAR:1|JUN:-2|SEP:1"]
    symbols += ["SEP:-1|JUN:2|MAR:-1", "SEP:1|MAR:-1"]
    for name in range(600):
        symbol, side, qty = chance.choice(symbols), chance.choice((1, 2)), chance.randint(1, 6)
        price = sum(PRICES[leg] * ratio for leg, ratio in legs_of(symbol)) + chance.randint(-1, 1)
        if chance.random() < 0.6:
            fix.order(name, symbol.replace("|", "~"), side, qty, price)
        else:
            account = chance.choice(["trader", "other"])
            pair.order(name, ("buy", "sell")[side - 1], price, qty, symbol=symbol, account=account)
        if name % 10 == 0:
            rig.run_until_idle()
        if name % 100 == 0:
            rig.crash()
    rig.run_until_idle()
    assert len({each[17] for each in copy.inbox}) == len(copy.inbox)
    assert {each[17] for each in fix.inbox} < {each[17] for each in copy.inbox}
    for client in (fix, copy):
        assert check_fills([each for each in client.inbox if each[150] == "F"]) > 50


def legs_of(symbol):
    return LISTED.get(symbol) or parse_legs(symbol) or ((symbol, 1),)


def check_fills(fills):
    """Return how many spread orders had fills."""
    filled, paid, owed = Counter(), Counter(), defaultdict(Counter)
    for fill in fills:
        order, qty, price = fill[37], int(fill[32]), int(fill[31])
        bought = qty if fill[54] == "1" else -qty
        if fill.get(442) == "2":
            owed[order].subtract({fill[55]: bought, "money": bought * price})
        else:
            filled[order] += qty
            paid[order] += qty * price
            assert bought * (price - int(fill[44])) <= 0
        if fill.get(442) == "3":
            assert not any(owed[order].values())
            owed[order].update({leg: bought * ratio for leg, ratio in legs_of(fill[55])})
            owed[order]["money"] += bought * price
        assert (int(fill[14]), int(fill[151])) == (filled[order], int(fill[38]) - filled[order])
        assert abs(Fraction(fill[6]) - Fraction(paid[order], filled[order])) < 1e-8
    assert not any(any(each.values()) for each in owed.values())
    return len(owed)
