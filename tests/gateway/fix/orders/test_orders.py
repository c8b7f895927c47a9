"""Orders through a real gateway and a real pair. Each test has an empty book of its own."""

import time

import numpy as np
import pytest

from tests.gateway.fix.peers import FixVenue, stamp, trader_of
from tests.gateway.gateways import GATEWAY
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action
from twinbook.ops.settings.key_files import revoke_key

BUY, SELL = 1, 2
INSTRUMENTS = (Instrument.of("DEMO", "0.01"), Instrument.of("COIN", "0.5", "0.00000001"))
ACCOUNTS = [f"firm{number}" for number in range(40)]
unused_accounts = iter(ACCOUNTS)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fix")
    with FixVenue(folder, INSTRUMENTS, ["other", "slow", *ACCOUNTS]) as scratch:
        scratch.edit("", "[limits]\naccounts = { slow = 5 }")
        scratch.start_all()
        yield scratch


@pytest.fixture
def fix(scratch):
    with trader_of(scratch, next(unused_accounts)) as trader:
        trader.log_on()
        yield trader
    with scratch.venue.connect([trader.account]) as client:
        client.mass_cancel()


@pytest.fixture
def other(scratch):
    with scratch.venue.connect(["other"]) as client:
        yield client
        client.mass_cancel()


@pytest.fixture
def native(scratch, fix):
    """Another channel of the same account."""
    with scratch.venue.connect([fix.account]) as client:
        yield client


def test_fills_add_up_through_a_chain_of_replaces(fix, other):
    other.submit(1, "sell", "10.00", 1)
    other.submit(2, "sell", "10.01", 2)
    fix.order("a", BUY, 10, "10.01")
    number = fix.expect(f"35=8|11=a|150=0|39=0|1={fix.account}|38=10|151=10|14=0|6=0")[37]
    fix.expect("150=F|39=1|32=1|31=10.00|151=9|14=1|6=10.00|851=2")
    fix.expect("150=F|39=1|32=2|31=10.01|151=7|14=3|6=10.0066666667")
    fix.send("G", "11=b|41=a|55=DEMO|54=1|40=2|38=8|44=10.02|")
    fix.expect(f"37={number}|11=b|41=a|150=5|39=1|38=8|44=10.02|59=1|151=5|14=3")
    other.submit(3, "sell", "10.02", 1)
    fix.expect("11=b|41=|150=F|32=1|31=10.02|151=4|14=4|6=10.01|851=1")
    fix.send("H", "11=a|54=1|790=s|")
    fix.expect("11=b|17=0|150=I|39=1|151=4|14=4|790=s")
    fix.send("F", "11=c|41=b|55=DEMO|54=1|")
    fix.expect(f"37={number}|11=c|41=b|150=4|39=4|151=0|14=4|6=10.01")
    fix.send("F", "11=d|41=c|55=DEMO|54=1|")
    fix.expect(f"35=9|37={number}|11=d|41=c|39=4|434=1|102=0")
    fix.send("H", "11=c|54=1|")
    fix.expect("150=I|39=4|14=4")


def test_requests_need_not_wait_for_answers(fix):
    fix.socket.sendall(
        fix.encode("D", "11=1|55=DEMO|54=1|38=5|40=2|44=9|")
        + fix.encode("G", "11=2|41=1|55=DEMO|54=1|40=2|38=6|44=9.001|")
        + fix.encode("G", "11=3|41=2|55=DEMO|54=1|40=2|38=7|44=8|")
        + fix.encode("F", "11=4|41=3|55=DEMO|54=1|")
        + fix.encode("F", "11=5|41=3|55=DEMO|54=1|")
    )
    fix.expect("11=1|150=0|59=0")
    fix.expect("35=9|11=2|41=1|39=0|434=2|102=99|58=price_off_tick")
    fix.expect("11=3|41=1|150=5|38=7|44=8.00")
    fix.expect("11=4|41=3|150=4")
    fix.expect("35=9|11=5|39=4|102=0")


def test_a_replace_to_less_than_has_filled_ends_the_order(fix, other):
    other.submit(1, "sell", "10", 4)
    fix.order("a", BUY, 10, 10)
    fix.expect("150=0")
    fix.expect("150=F|14=4")
    fix.send("G", "11=b|41=a|55=DEMO|54=1|40=2|38=3|44=10|")
    fix.expect("11=b|41=a|150=5|39=2|38=4|14=4|151=0")


def test_orders_that_never_rest(fix, other):
    other.submit(1, "sell", "10", 7)
    for name, terms in (("fok", "59=4|"), ("aon", "59=3|18=G|")):
        fix.order(name, BUY, 8, 10, terms)
        fix.expect("150=0")
        fix.expect("150=4|14=0|58=unfilled")
    fix.order("post", BUY, 1, 10, "18=6|")
    fix.expect("150=8|39=8|37=NONE|151=0|58=would_take")
    fix.order("ioc", BUY, 3, 10, "59=3|")
    fix.expect("150=0")
    fix.expect("150=F|39=2|14=3")
    fix.send("D", "11=market|55=DEMO|54=1|38=9|40=1|")
    fix.expect("150=0|40=1|44=")
    fix.expect("150=F|39=1|14=4")
    fix.expect("150=4|39=4|14=4|151=0|6=10.00")


def test_icebergs_and_all_or_none(fix, other):
    fix.order("ice", 5, 5, 10, "111=3|")
    fix.order("aon", SELL, 5, 11, "18=G|")
    fix.expect("11=ice|150=0|54=5|111=3")
    fix.expect("11=aon|150=0|18=G|59=1")
    other.submit(1, "buy", "11", 9, tif="ioc")
    other.submit(2, "buy", "11", 5)
    fix.expect("11=ice|32=3|151=2")
    fix.expect("11=ice|32=2|39=2")
    fix.expect("11=aon|32=5|39=2")


def test_stops_wait_and_can_be_replaced(fix, other):
    fix.send("D", "11=a|55=DEMO|54=1|38=1|40=4|99=60|44=51|")
    fix.send("G", "11=b|41=a|55=DEMO|54=1|38=1|40=4|99=50|44=51|")
    fix.send("D", "11=c|55=DEMO|54=1|38=1|40=3|99=50|")
    for expected in ("11=a|150=0|99=60", "11=b|150=5|99=50", "11=c|150=0|40=3"):
        fix.expect(expected)
    other.submit(1, "sell", "50", 3)
    other.submit(2, "buy", "50", 1)
    for name in "bc":
        fix.expect(f"11={name}|150=D|636=Y|58=triggered")
        fix.expect(f"11={name}|150=F|39=2|31=50.00")


def test_an_order_expires(fix):
    fix.order("date", BUY, 1, 1, f"59=6|432={stamp(time.time() + 3600)[:8]}|")
    fix.expect("150=0")
    fix.send("G", f"11=time|41=date|55=DEMO|54=1|38=1|40=2|126={stamp(time.time() + 2)}|")
    fix.expect("150=5|432=|44=1.00")
    fix.expect("11=time|150=C|39=C|151=0")


def test_self_trades_have_two_reports_unless_prevented(fix):
    fix.order("a", SELL, "0.00000003", "7.5", symbol="COIN")
    fix.order("b", BUY, "0.00000001", "7.5", symbol="COIN")
    fix.order("c", BUY, 1, 8, "2964=2|", symbol="COIN")
    reports = [fix.receive() for _ in range(6)]
    reports[2].has("11=b|150=F|32=0.00000001|6=7.5")
    reports[3].has(f"11=a|150=F|151=0.00000002|527={reports[2][527]}")
    reports[5].has("11=a|150=4|58=self_trade")
    assert len({report[17] for report in reports}) == 6


def test_mass_cancel(fix, native):
    native.submit("n", "buy", "1", 1)
    for name, side, symbol in (("a", BUY, "DEMO"), ("b", SELL, "DEMO"), ("c", BUY, "COIN")):
        fix.order(name, side, 1, side, symbol=symbol)
        fix.expect("150=0")
    fix.send("q", "11=m1|530=1|55=DEMO|54=1|")
    fix.expect("11=a|150=4")
    fix.expect("35=r|11=m1|530=1|531=1|533=2")
    fix.send("q", "11=m2|530=7|")
    fix.expect("11=b|150=4")
    fix.expect("11=c|150=4")
    fix.expect("35=r|531=7|533=2")
    fix.send("q", "11=m3|530=1|55=NONE|")
    fix.expect("35=r|531=0|532=1")
    fix.send("q", "11=m4|530=3|")
    fix.expect("35=r|531=0|532=0")


def test_rejections_name_their_cause(fix):
    cases = {
        "55=NONE|54=1|38=1|40=1|": "1 unknown_symbol",
        "54=1|38=1|40=1|": "1 unknown_symbol",
        "55=DEMO|54=1|40=1|": "13 qty_not_positive",
        "55=DEMO|54=1|38=-1|40=1|": "13 qty_not_positive",
        "55=DEMO|54=1|38=1.5|40=1|": "13 qty_off_lot",
        f"55=DEMO|54=1|38={'9' * 40}|40=1|": "13 qty_too_large",
        "55=DEMO|54=1|38=1|40=2|44=1.001|": "99 price_off_tick",
        "55=DEMO|54=1|38=1|40=2|": "99 price_out_of_range",
        "55=DEMO|54=1|38=1|40=2|44=1|111=0|": "13 qty_not_positive",
        "55=DEMO|54=1|38=1|40=2|44=1|59=6|126=20200230-00:00:00|": "4 expiry_passed",
        "55=DEMO|54=8|38=1|40=1|": "11 unsupported",
        "55=DEMO|54=1|38=1|40=P|": "11 unsupported",
        "55=DEMO|54=1|38=1|40=1|59=5|": "11 unsupported",
        "55=DEMO|54=1|38=1|40=1|210=1|": "11 unsupported",
        "55=DEMO|54=1|38=1|40=2|44=1|59=0|18=G|": "11 unsupported",
        "1=other|55=DEMO|54=1|38=1|40=1|": "15 unknown_account",
    }
    for name, (terms, why) in enumerate(cases.items()):
        fix.send("D", f"11={name}|{terms}")
        report = fix.expect(f"11={name}|150=8|39=8|151=0|14=0")
        assert f"{report[103]} {report[58].split(':')[0]}" == why
    fix.send("H", "11=never|54=1|")
    fix.expect("150=I|39=8|103=5")
    fix.send("R", "131=quote|")
    fix.expect("35=j|372=R|380=3")


def test_a_cl_ord_id_is_used_once(fix, native):
    fix.order("a", BUY, 1, 1)
    fix.expect("150=0")
    fix.order("a", BUY, 2, 1)
    fix.expect("11=a|150=8|103=6|39=0|38=1")
    fix.send("D", "97=Y|11=a|55=DEMO|54=1|38=1|40=2|44=1|")
    fix.expect("11=a|150=I|39=0")
    fix.send("F", "11=a|41=a|54=1|")
    fix.expect("35=9|102=6")
    fix.send("G", "11=b|41=a|54=2|38=1|40=2|")
    assert fix.expect("35=9")[58].startswith("wrong_side")
    assert [event.event for event in native.mass_cancel()] == ["cancelled", "mass_cancelled"]
    fix.expect("11=a|150=4")
    fix.order("a", BUY, 1, 1)
    fix.expect("150=8|103=6|39=4")


def test_any_cl_ord_id_comes_back_as_it_went(fix):
    good = ["007", str(2**64), str(2**64 - 1), "a=b 10=000 8=FIX.4.4", "x" * 64, "\xc3\xa9"]
    for name in good:
        fix.order(name, BUY, 1, 1)
        assert fix.expect("150=0")[11] == name
        fix.send("F", f"11=c{good.index(name)}|41={name}|54=1|")
        assert fix.expect("150=4")[41] == name
    for name in ["x" * 65, "a\nb", "a\0", "\xff", "\xb2"]:
        fix.order(name, BUY, 1, 1)
        assert fix.expect("150=8|103=99")[11] == name


def test_an_account_cannot_reach_anothers_orders(scratch, fix):
    fix.order("a", BUY, 1, 1)
    fix.expect("150=0")
    with trader_of(scratch, next(unused_accounts)) as outsider:
        outsider.log_on()
        outsider.send("F", "11=b|41=a|54=1|")
        outsider.expect("35=9|37=NONE|102=1")
        outsider.send("q", "11=c|530=7|")
        outsider.expect("35=r|533=0")
    fix.expect_nothing()


@pytest.mark.parametrize("reset", [False, True])
def test_fills_made_while_away_arrive_on_return(fix, other, reset):
    fix.order("a", SELL, 5, 10)
    fix.expect("150=0")
    fix.log_out()
    other.submit(1, "buy", "10", 2)
    other.submit(2, "buy", "10", 3)
    fix.log_on(reset)
    fix.expect("11=a|150=F|14=2")
    fix.expect("11=a|150=F|14=5|39=2")
    fix.expect_nothing()


def test_a_change_from_another_channel_is_restated(fix, native):
    fix.order("a", BUY, 5, 1)
    fix.expect("150=0")
    native.modify("a", price="2", qty=3)
    fix.expect("11=a|150=D|38=3|44=2.00|151=3")


def test_a_drop_copy_hears_of_every_channel(scratch, fix, native, other):
    key_id, key = scratch.new_key(fix.account, "drop-copy")
    with trader_of(scratch, fix.account, key) as copy:
        copy.log_on()
        fix.order("f", SELL, 1, 10)
        copy.expect(f"11=f|150=0|797=Y|17={fix.expect('150=0')[17]}")
        native.submit("né", "sell", "11", 5)
        native.submit(7, "sell", "11.001", 5)
        other.submit("secret", "buy", "11", 3)
        native.modify("né", qty=1)
        native.cancel("né")
        name = "né".encode().decode("latin-1")
        copy.expect(f"11={name}|150=0|54=2|38=5|44=11.00")
        copy.expect("11=7|150=8|58=price_off_tick")
        copy.expect("11=f|150=F|39=2")
        copy.expect(f"11={name}|150=F|14=2|151=3|6=11.00")
        copy.expect("150=5|38=3|14=2|151=1")
        copy.expect("150=4|14=2|151=0")
        fix.expect("11=f|150=F")
        fix.expect_nothing()

        copy.order("x", BUY, 1, 1)
        copy.expect("35=j|379=x|380=6")
        revoke_key(scratch.venue.settings, key_id)
        copy.expect("35=5|58=The key has been revoked")
        assert copy.receive() is None


def test_a_drop_copy_takes_up_older_orders_and_formats_any_id(scratch, fix, native, other):
    batch = order_command(
        native.catalog, Action.NEW, "a-b", account=fix.account, side="sell", price=10, qty=5
    )
    native.process(np.frombuffer(batch.tobytes().replace(b"a-b", b"a\x01\n"), batch.dtype))
    fix.order("sync", BUY, 1, 1)
    fix.expect("150=0")
    with trader_of(scratch, fix.account, scratch.new_key(fix.account, "drop-copy")[1]) as copy:
        copy.log_on()
        other.submit(1, "buy", "10", 2)
        copy.expect("11=a??|150=F|54=2|38=5|14=2|151=3")


def test_only_an_accounts_own_key_logs_on(scratch):
    operator_key = scratch.venue.settings.operator_key_file.read_text().strip()
    for key in ("wrong", "\xff", scratch.key("other"), operator_key):
        with trader_of(scratch, "trader", key) as outsider:
            assert outsider.try_log_on(reset=True) is None
    log = scratch.log(GATEWAY)
    assert log.count("the Password is not a key") == 4
    assert operator_key not in log


def test_requests_over_the_rate_limit_are_rejected(scratch):
    with trader_of(scratch, "slow") as fix:
        fix.log_on()
        order = "11={}|55=DEMO|54=1|38=1|40=2|44=1|59=3|"
        fix.socket.sendall(b"".join(fix.encode("D", order.format(n)) for n in range(20)))
        texts = [fix.receive().get(58) for _ in range(25)]
        assert (texts.count("rate_limit"), texts.count("unfilled")) == (15, 5)
