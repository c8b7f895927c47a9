"""Orders and symbols as the operator delists instruments, lists them again and closes accounts."""

from contextlib import closing

import pytest

from tests.gateway.fix.rig import RUN, Pair, Rig
from twinbook.engine.model import life_cycle
from twinbook.engine.model.catalog import Instrument

BUY, SELL = 1, 2


@pytest.fixture
def pair():
    return Pair("main", [Instrument.of("MAR", 1), Instrument.of("JUN", 1)])


@pytest.fixture
def far():
    return Pair("far", [Instrument.of("OIL", 1)])


@pytest.fixture
def rig(tmp_path, pair, far):
    with closing(Rig(tmp_path, pair, far)) as rig:
        yield rig


def send_run(fix, symbol, qty, price):
    """Send enough like orders for the fast path to keep a template of them."""
    for _ in range(RUN):
        fix.order(fix.next_out, symbol, BUY, qty, price)


@pytest.mark.parametrize("crashes", [False, True])
@pytest.mark.parametrize("moves", [False, True])
def test_a_symbol_is_listed_again_with_other_steps(rig, pair, far, crashes, moves):
    fix = rig.client()
    send_run(fix, "MAR", 2, 10)
    first, *_ = fix.expect(*["150=0"] * RUN)
    pair.apply(life_cycle.delist(pair.catalog, "MAR"))
    home = far if moves else pair
    home.list(Instrument.of("MAR", "0.5", "0.1"))
    if crashes:
        rig.crash()
    fix.expect(*["150=4|378=8|58=delisted|38=2|151=0"] * RUN)
    for restarts in (False, True):
        if restarts:
            rig.crash()
        fast_orders = fix.fast_orders
        send_run(fix, "MAR", "0.3", "10.5")
        fix.expect(*["150=0|151=0.3"] * RUN)
        assert fix.fast_orders > fast_orders
        home.order(1, "sell", "10.5", 100, symbol="MAR", tif="ioc")
        fix.expect(*["150=F|32=0.3|31=10.5"] * RUN)
    fix.send("G", f"11=late|41={first[11]}|54=1|38=1|40=2|")
    fix.expect("35=9|102=0|39=4")


def test_a_delisted_symbol_is_unknown_even_to_requests_in_flight(rig, pair):
    fix = rig.client()
    fix.order("spread", "MAR:1~JUN:-1", BUY, 1, 1)
    fix.expect("150=0")
    fix.order("a", "MAR", BUY, 1, 1)
    fix.send("F", "11=b|41=spread|54=1|")
    rig.turn()
    pair.apply(life_cycle.delist(pair.catalog, "MAR"))
    fix.expect("11=spread|150=4|58=delisted", "11=a|150=8|103=1", "35=9|11=b|102=0")
    pair.up = False
    rig.crash()
    fix.order("c", "MAR", BUY, 1, 1)
    fix.order("d", "MAR:1~JUN:-1", BUY, 1, 1)
    fix.send("q", "11=e|530=1|55=MAR|")
    fix.expect("103=1|58=unknown_symbol", "103=1|58=unknown_symbol", "35=r|532=1")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_named_spread_takes_over_from_a_combination(rig, pair, sign):
    fix = rig.client()
    for _ in range(2):  # the second run finds the combination listed
        send_run(fix, "MAR:1~JUN:-1", 1, 3)
        fix.expect(*["150=0"] * RUN)
    pair.list(Instrument.of("CAL", 1, legs=[("MAR", sign), ("JUN", -sign)]))
    fix.expect(*["150=4|58=delisted"] * 2 * RUN)
    send_run(fix, "MAR:1~JUN:-1", 1, 3)
    fix.expect(*["150=0|55=MAR:1~JUN:-1"] * RUN)
    pair.order(1, "sell" if sign > 0 else "buy", 3 * sign, 1, symbol="CAL")
    fix.expect("150=F|442=3|31=3|54=1", "55=MAR|54=1", "55=JUN|54=2")


def test_the_operator_cancels_a_symbols_orders_and_closes_an_account(rig, pair):
    fix = rig.client()
    fix.order("a", "MAR", BUY, 1, 1)
    fix.order("b", "JUN", SELL, 1, 1)
    fix.expect("150=0", "150=0")
    pair.apply(life_cycle.cancel_all(pair.catalog, "MAR"))
    pair.apply(life_cycle.close_account(pair.catalog, "trader"))
    fix.order("c", "JUN", SELL, 1, 1)
    fix.expect(
        "11=a|150=4|378=8|58=operator",
        "11=b|150=4|378=8|58=account_closed",
        "11=c|150=8|103=15|58=account_closed",
    )
