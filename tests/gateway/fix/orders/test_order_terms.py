"""The terms that need version 2 of the rules: how FIX gives each, and what reports repeat."""

from contextlib import closing

import pytest

from tests.gateway.fix.rig import RUN, Pair, Rig
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import FIRST_RULES, Action
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
INSTRUMENTS = [
    Instrument.of("DEMO", "0.5"),
    Instrument.of("JUN", "0.5"),
    Instrument.of("DEMO-JUN", "0.5", legs=[("DEMO", 1), ("JUN", -1)]),
]


@pytest.fixture
def pair():
    return Pair("main", INSTRUMENTS)


@pytest.fixture
def rig(tmp_path, pair):
    with closing(Rig(tmp_path, pair)) as rig:
        yield rig


@pytest.fixture
def fix(rig):
    return rig.client()


def trade_at(pair, *prices):
    for price in prices:
        pair.order("maker", "sell", price, 1)
        pair.order("taker", "buy", price, 1)


@pytest.mark.parametrize(("tif", "phase"), [("2", "continuous"), ("7", "closed")])
def test_orders_for_an_auction_trade_in_it_and_then_expire(fix, pair, tif, phase):
    pair.apply(commands.set_phase(0, "auction"))
    fix.order("limit", "DEMO", BUY, 5, 10, f"59={tif}|")
    fix.send("D", f"11=market|55=DEMO|54=1|38=2|40=1|59={tif}|")
    fix.send("G", f"11=less|41=limit|54=1|38=4|40=2|44=10|59={tif}|")
    fix.expect(f"150=0|59={tif}|44=10", f"150=0|59={tif}|40=1|44=", f"150=5|59={tif}|38=4")
    pair.order(1, "sell", 10, 3)
    pair.apply(commands.set_phase(0, phase))
    fix.expect(
        "11=market|150=F|39=2|31=10.0|851=",
        "11=less|150=F|14=1|151=3",
        f"11=less|150=C|151=0|59={tif}",
    )


def test_a_market_order_at_the_close_shows_the_limit_that_a_collar_gave_it(fix, pair):
    trade_at(pair, 100)
    pair.apply(commands.configure(pair.catalog, {"collar_percent": 10}, account="trader"))
    fix.send("D", "11=a|55=DEMO|54=1|38=2|40=1|59=7|")
    fix.expect("150=0|40=1|44=110.0")


@pytest.mark.parametrize(
    "form", ["40=P|18=a|211=-2", "40=3|18=a|211=2", "40=P|1094=8|211=-2", "40=3|211=2|836=0"]
)
def test_a_trailing_stop_follows_the_best_trade(fix, pair, form):
    trade_at(pair, 10)
    fix.send("D", f"11=a|55=DEMO|54=2|38=1|{form}|")
    shown = f"{form[:4]}|18=a|211={'-2' if '-' in form else '2'}|1094="
    fix.expect(f"150=0|{shown}")
    pair.order(1, "buy", 5, 1)
    trade_at(pair, 14, "12.5")
    fix.expect()
    trade_at(pair, 12)
    fix.expect(f"150=D|636=Y|58=triggered|{shown}", "150=F|39=2|31=5.0")


def test_a_trail_changes_by_a_replace_or_through_another_channel(rig, fix, pair):
    trade_at(pair, 10)
    fix.send("D", "11=a|55=DEMO|54=1|38=1|40=P|18=a|211=1|")
    fix.send("G", "11=b|41=a|54=1|38=1|40=P|18=a|211=3|")
    fix.send("G", "11=c|41=b|54=1|38=2|40=P|")
    fix.expect("150=0", "11=b|150=5|211=3", "11=c|150=5|211=3|38=2")
    for name, (terms, text) in enumerate(
        {
            "211=0.1": "price_off_tick",
            "211=0": "price_out_of_range",
            "211=-1": "conflicting_terms",
            "211=1|836=2": "unsupported",
            "211=1|99=12": "conflicting_terms",
            "211=1|44=12": "conflicting_terms",
        }.items()
    ):
        fix.send("G", f"11={name}|41=c|54=1|38=2|40=P|{terms}|")
        assert fix.expect("35=9")[0][58].startswith(text)
    rig.crash()
    trade_at(pair, 10, "12.5")
    pair.order("a", action=Action.MODIFY, account="trader", trail=4)
    fix.expect("11=c|150=D|211=4.0|636=")
    fix.order("limit", "DEMO", BUY, 1, 1)
    fix.expect("150=0")
    fix.send("G", "11=d|41=limit|54=1|38=1|40=2|211=1|")
    fix.expect("35=9|58=conflicting_terms: only a trailing stop has a PegOffsetValue")


def test_min_qty_counts_on_arrival_on_either_path(fix, pair):
    pair.order(1, "sell", 10, 2)
    for number in range(RUN):
        fix.order(number, "DEMO", BUY, 5, 10, "110=3|")
    fix.expect(*["150=0|110=3", "150=4|14=0|58=unfilled|110=3"] * RUN)
    assert fix.fast_orders
    fix.order("a", "DEMO", BUY, 5, 10, "110=2|")
    fix.send("G", "11=b|41=a|54=1|38=6|40=2|44=9|110=2.0|")
    fix.expect("150=0", "150=F|14=2|151=3|110=2", "150=5|38=6|151=4|110=2")
    fix.send("G", "11=c|41=b|54=1|38=6|40=2|44=9|110=1|")
    fix.expect("35=9|58=unsupported: a replace cannot change MinQty")


def test_a_cash_order_gets_its_quantity_from_the_book(rig, fix, pair):
    pair.order(1, "sell", 10, 2)
    pair.order(2, "sell", 20, 5)
    fix.send("D", "11=a|55=DEMO|54=1|40=1|152=79.99|")
    rig.turn()
    rig.crash()
    fix.expect(
        "150=0|152=79.99|38=4|151=4", "150=F|32=2|151=2", "150=F|39=2|38=4|14=4|6=15.0|152=79.99"
    )
    fix.send("D", "11=b|55=DEMO|54=1|40=1|152=19|")
    (report,) = fix.expect("150=8|152=19|38=|151=0")
    assert report[58].startswith("unfilled: ")


def test_conflicts_are_rejected_with_the_rule_that_they_break(fix):
    cases = {
        "38=2|40=1|152=9": "11 CashOrderQty takes the place of OrderQty",
        "40=2|44=1|152=9": "11 CashOrderQty is for a market order",
        "40=1|152=9|110=1": "11 both MinQty and CashOrderQty",
        "40=1|152=0": "13 qty_not_positive",
        f"40=1|152={'9' * 40}": "13 qty_too_large",
        "38=2|40=1|110=3": "11 MinQty cannot exceed OrderQty",
        "38=2|40=1|110=1|59=4": "11 MinQty cannot",
        "38=2|40=1|110=0.5": "13 qty_off_lot",
        "38=2|40=3|99=5|110=1": "11 both MinQty and StopPx",
        "38=2|40=P|18=a": "11 needs a PegOffsetValue",
        "38=2|40=2|44=1|211=1": "11 no other order can have one",
        "38=2|40=P|211=1": "11 P with ExecInst a",
        "38=2|40=P|18=R|211=1": "11 P with ExecInst a",
        "38=2|40=P|1094=2|211=1": "11 PegPriceType (1094) must be 8",
        "38=2|40=P|18=a|211=1|836=1": "11 PegOffsetType (836) must be 0",
        "38=2|40=4|44=1|18=a|211=1": "11 must be P or 3",
        "38=2|40=3|18=a|211=1|99=5": "11 both PegOffsetValue and StopPx",
        "38=2|40=P|18=a|211=-1": "11 cannot be negative",
        "38=2|40=P|18=a|211=1|44=5": "11 a trailing stop cannot have a Price",
        "38=2|40=2|44=1|59=2|111=1": "11 at the open or the close",
        "38=2|40=2|44=1|59=7|18=G": "11 all or none needs",
    }
    for name, (terms, why) in enumerate(cases.items()):
        fix.send("D", f"11={name}|55=DEMO|54=1|{terms}|")
        code, text = why.split(" ", 1)
        assert text in fix.expect(f"150=8|103={code}")[0][58], terms
    fix.order("spread", "DEMO-JUN", BUY, 1, 1, "59=7|")
    assert "on a spread" in fix.expect("150=8|103=11")[0][58]
    fix.send("D", "11=text|55=DEMO|54=1|38=1|40=P|18=a|211=far|")
    fix.expect("35=3|371=211|373=6")


def test_an_instruments_minimums_are_incorrect_quantities(fix, pair):
    minimums = {"min_order_qty": 2, "min_order_notional": 10}
    pair.apply(commands.configure(pair.catalog, minimums, symbol="DEMO"))
    fix.order("a", "DEMO", BUY, 1, 10)
    fix.order("b", "DEMO", BUY, 2, 1)
    fix.expect("103=13|58=qty_too_small", "103=13|58=notional_too_small")


def test_a_drop_copy_shows_the_terms_of_another_channels_orders(rig, pair):
    copy = rig.client(role=KeyRole.DROP_COPY)
    own = {"account": "trader"}
    pair.order("t", "sell", None, 1, type="trailing_stop", trail=2, tif="aon", **own)
    pair.order("t", action=Action.MODIFY, trail=3, **own)
    pair.order("o", "buy", None, 1, type="market", tif="at_open", **own)
    pair.order("c", "buy", 4, 1, tif="at_close", **own)
    copy.expect("40=P|18=G a|211=-2.0|59=1", "150=5|211=-3.0", "40=1|59=2", "40=2|59=7|44=4.0")


def test_each_term_asks_for_the_upgrade_and_works_after_it(tmp_path):
    orders = [
        "38=1|40=2|44=1|59=2",
        "38=1|40=2|44=1|59=7",
        "38=1|40=P|18=a|211=1",
        "38=1|40=2|44=1|2964=4",
        "38=1|40=2|44=9|110=1",
        "40=1|152=9",
    ]
    pair = Pair("main", INSTRUMENTS, rules_version=FIRST_RULES)
    pair.order(1, "sell", 9, 1000)
    with closing(Rig(tmp_path, pair)) as rig:
        fix = rig.client()

        def answers():
            for terms in orders:
                for _ in range(RUN):
                    fix.send("D", f"11={fix.next_out}|55=DEMO|54=1|{terms}|")
            rig.run_until_idle()
            received, fix.inbox = [each for each in fix.inbox if each[150] != "F"], []
            assert len(received) == RUN * len(orders)
            return {(each[150], "admin upgrade" in each.get(58, "")) for each in received}

        assert answers() == {("8", True)}
        assert pair.last_request == 0
        pair.apply(commands.begin_epoch(1))
        assert answers() == {("0", False)}
        pair.up = False
        rig.crash()
        fix.send("D", f"11=waits|55=DEMO|54=1|{orders[0]}|")
        fix.expect()
        pair.up = True
        fix.expect("11=waits|150=0")
