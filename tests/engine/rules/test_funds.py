"""Funded instruments: the cases that the model's flow does not reach, and the checks themselves."""

import pickle
from decimal import Decimal

import pytest

from tests.engine.script import check, funded
from twinbook import Engine, to_arrow
from twinbook.engine.image import ImageError
from twinbook.engine.matcher import BOOKS, InvariantError, Matcher
from twinbook.engine.model import commands, fund_commands
from twinbook.engine.model.batches import build_command, join_commands
from twinbook.engine.model.funds import FundsRecord
from twinbook.engine.records import Action, AssetListing, Side
from twinbook.ops.audit.rebuilding import commands_for
from twinbook.ops.harness.orders import orders

SMALLEST = Decimal("1e-18")


def totals(engine):
    return {(each.account, each.asset): (each.total, each.held) for each in engine.balances()}


def traded():
    table = """
        set taker_fee_percent=1
        deposit X USD 1000 ref=a  -> deposited X 1000 USD
        deposit Y SHARE 9         -> deposited Y 9 SHARE
        sell a 5@100 account=Y
        buy b 2@100 account=X     -> trade b a 2@100 fee 2
        buy c 1@90 account=X
    """
    return check(table, engine=funded())


def test_every_end_of_an_order_frees_its_hold():
    table = """
        deposit X USD 1000        -> deposited X 1000 USD
        deposit X SHARE 9         -> deposited X 9 SHARE
        buy a 1@10 tif=gtd expires=01:00 account=X
        buy b 2@10 display_qty=1 account=X
        sell c 3 type=stop stop_price=5 account=X
        sell d 4@50 tif=at_close account=X
        balances                  -> X 1000/30 USD; X 9/7 SHARE
        at 01:00                  -> cancelled a 1 expired
        modify b 1@20 account=X   -> modified b 1@20
        balances                  -> X 1000/20 USD; X 9/7 SHARE
        delist ACME               -> cancelled b 1 delisted; cancelled c 3 delisted
                                  -> cancelled d 4 delisted; closed operator; delisted ACME
        balances                  -> X 1000/0 USD; X 9/0 SHARE
    """
    check(table, engine=funded())


@pytest.mark.parametrize("book", BOOKS)
def test_the_largest_amounts_are_exact(book):
    engine = Engine(accounts="ab", book=book)
    engine.add_instrument("X", SMALLEST, base="B", quote="Q", taker_fee_percent="0.000001")
    engine.deposit("a", "B", 10**18), engine.deposit("b", "Q", 10**18)
    assert engine.deposit("a", "Q", SMALLEST)[0].reason == "total_overflow"
    engine.submit(1, "sell", 1, 10**18, account="a")
    assert engine.submit(2, "buy", 1, 10**18, account="b")[0].reason == "insufficient_funds"
    _, trade, rest = engine.submit(2, "buy", None, 10**18, type="market", account="b")
    assert (trade.qty, trade.fee) == (999_999_990_000_000_099, Decimal("9999999900.00000099"))
    assert rest.reason == "insufficient_funds"
    assert totals(engine)["b", "Q"] == (Decimal("0.99999901"), 0)
    engine._matcher.check_invariants()


def test_the_smallest_amounts_are_rounded_for_the_venue():
    engine = Engine(accounts="ab")
    fees = {"maker_fee_percent": "-99.999999", "taker_fee_percent": "0.000001"}
    engine.add_instrument("X", 1, SMALLEST, base="B", quote="Q", **fees)
    engine.deposit("a", "B", SMALLEST), engine.deposit("b", "Q", 2 * SMALLEST)
    engine.submit(1, "sell", 1, SMALLEST, account="a")
    trade = engine.submit(2, "buy", 1, SMALLEST, account="b")[1]
    assert (trade.fee, trade.maker_fee) == (SMALLEST, 0)
    assert list(totals(engine)) == [("a", "Q"), ("b", "B"), ("venue-fees", "Q")]


def test_a_bust_that_would_leave_too_much_debt_is_refused():
    engine = Engine(accounts="ab")
    engine.add_instrument("X", 1, base="B", quote="Q")
    engine.deposit("a", "B", 2)
    trades = []
    for _ in range(2):
        engine.deposit("b", "Q", 10**18), engine.submit(1, "sell", 10**18, 1, account="a")
        trades.append(engine.submit(1, "buy", 10**18, 1, account="b")[1])
        engine.withdraw("a", "Q", 10**18)
    engine.bust(trades[0])
    before = totals(engine)
    with pytest.raises(ValueError, match="refused"):
        engine.bust(trades[1])
    assert totals(engine) == before and before["a", "Q"] == (-(10**18), 0)
    engine._matcher.check_invariants()


def test_the_bust_of_a_trade_from_before_the_funding_moves_nothing():
    table = """
        sell a 1@10 account=X
        buy b 1@10 account=Y      -> trade b a 1@10
        set base=SHARE quote=USD
        bust 1                    -> busted b a 1@10
        balances
    """
    check(table)


def test_passing_offers_that_cost_too_much_counts_as_work_and_ends_with_the_money():
    engine = funded()
    engine.deposit("Y", "SHARE", 2000)
    for number in range(1000):
        engine.submit(number, "sell", 100, 2, tif="aon", account="Y")
    batch = engine._matcher.state.arrays["batch"]
    for dollars, passed in [(1, range(5)), (100, range(1000, 1005))]:
        engine.deposit("X", "USD", dollars)
        batch["steps"] = 0
        assert engine.submit(1, "buy", None, 2, type="market", account="X")[-1].event == "cancelled"
        assert batch["steps"][0] in passed


def test_assets_whose_raw_names_read_alike_keep_their_numbers():
    engine = Engine()
    raw = [build_command(Action.ADD_ASSET, AssetListing, {}, name0=each) for each in (254, 255)]
    engine.process(join_commands(raw))
    engine.add_instrument("X", 1, base="B", quote="Q")
    assert engine.catalog.funded[0] == ("B", "Q") and len(engine.catalog.assets) == 4


def test_one_change_ends_negative_prices_and_funds():
    engine = Engine()
    engine.add_instrument("X", 1, negative_prices=True)
    engine.configure(symbol="X", base="B", quote="Q", negative_prices=False)
    assert engine.submit(1, "buy", 1, 1)[-1].reason == "insufficient_funds"


def test_one_sweep_makes_the_balances_of_thousands_of_accounts():
    count, engine = 3000, Engine(accounts=["taker"])
    for number in range(8):
        engine.add_instrument(f"S{number}", 1, base=f"B{number}", quote="Q")
    engine.process(join_commands([commands.open_account(n, f"m{n}") for n in range(1, count + 1)]))
    funds = FundsRecord(10**18, "B0")
    deposits = (
        fund_commands.move_funds(Action.DEPOSIT, n, funds, f"r{n}") for n in range(1, count + 1)
    )
    engine.process(
        join_commands([*deposits, orders(count, Side.SELL, 2, account=range(1, count + 1))])
    )
    engine.deposit("taker", "Q", 2 * count)
    for each in (pickle.loads(pickle.dumps(engine)), engine):
        assert len(each.submit(1, "buy", 2, count)) == 1 + count
        assert len(each.balances(asset="Q")) == count
        assert each.deposit("m7", "B0", 1, "r7")[0].reason == "already_done"
        each._matcher.check_invariants()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.deposit("X", "UDS", 1), "no asset 'UDS'; the assets are"),
        (lambda e: e.deposit("nobody", "USD", 1), "no account"),
        (lambda e: e.deposit("X", "USD", "0.001"), "2 decimal places at most"),
        (lambda e: e.deposit("X", "USD", "1e-999999999"), "decimal places at most"),
        (lambda e: e.deposit("X", "USD", "1e999999999"), "at most"),
        (lambda e: e.withdraw("X", "USD", -1), "must be positive"),
        (lambda e: e.deposit("X", "USD", 1, ""), "a reference must be"),
        (lambda e: e.add_asset("USD", 4), "never change"),
        (lambda e: e.add_asset("two words"), "one word"),
        (lambda e: e.add_account("venue-fees"), "collects the fees"),
        (lambda e: Engine(accounts=["venue-fees"]).add_asset("USD"), "can have no assets"),
        (lambda e: e.add_instrument("N", 1, base="N"), "both a base and a quote"),
        (lambda e: e.add_instrument("N", 1, base="USD", quote="USD"), "for itself"),
        (lambda e: e.add_instrument("N", "0.001", base="N", quote="USD"), "places of USD"),
        (lambda e: e.add_instrument("N", 1, taker_fee_percent=1), "charges no fees"),
        (lambda e: e.add_instrument("N", 1, legs={"ACME": 1, "OLD": -1}), "ACME is funded"),
        (lambda e: e.configure(symbol="ACME", quote="EUR"), "never changes"),
        (lambda e: e.configure(symbol="ACME", negative_prices=True), "must be positive"),
        (lambda e: e.configure(symbol="ACME", maker_fee_percent=101), "from -100 to 100"),
        (lambda e: e.configure(account="X", maker_fee_percent="0.0000001"), "a multiple of"),
        (lambda e: e.configure(symbol="OLD", base="OLD", quote="USD"), "has open orders"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(call, message):
    engine = traded()
    engine.add_instrument("OLD", 1)
    engine.submit("o", "buy", 1, 1, symbol="OLD")
    before = engine.state_hash()
    with pytest.raises(ValueError, match=message):
        call(engine)
    assert engine.state_hash() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"total_high": 1}, "do not add up"),
        ({"held_low": 1}, "differs from what the open orders need"),
        ({"total_high": -1000}, "more is held than there is"),
    ],
)
def test_the_invariants_notice_a_wrong_balance(changes, message):
    matcher = traded()._matcher
    for field, change in changes.items():
        matcher.balances[field][0] += change
    with pytest.raises(InvariantError, match=message):
        matcher.check_invariants()


def test_the_invariants_notice_a_debt_that_no_bust_made():
    engine = traded()
    engine.cancel("c", account="X")
    rows = engine._matcher.balances
    first, second, *_ = (rows["asset"] == rows["asset"][0]).nonzero()[0]
    rows["total_high"][[first, second]] += [-1000, 1000]
    with pytest.raises(InvariantError, match="no bust has made it so"):
        engine._matcher.check_invariants()


def test_an_image_with_a_wrong_hold_is_refused():
    image = traded()._matcher.image()
    image.tables["balances"]["held_low"][-1] += 1
    with pytest.raises(ImageError, match="a hold differs"):
        Matcher("pin", image)


def test_a_state_is_rebuilt_with_its_funds():
    engine, rebuilt = traded(), Engine(accounts=())
    rebuilt.process(commands_for(engine._matcher.image()))
    assert rebuilt.balances() == engine.balances() and len(rebuilt.orders()) == 2


def test_tables_have_exact_fees_and_balances():
    engine = traded()
    command = commands.order_command(
        engine.catalog, Action.NEW, 7, account="X", side="buy", price=100, qty=1
    )
    withdrawal = fund_commands.movement(
        engine.catalog, Action.WITHDRAW, "venue-fees", "USD", "0.5", "w"
    )
    records = engine.process(join_commands([command, withdrawal]))
    table = to_arrow(records, engine.catalog)
    assert table.to_pylist() == to_arrow(engine.decode(records)).to_pylist()
    assert table.select(["account", "fee", "asset", "amount", "ref"]).to_pylist()[1:3] == [
        {"account": "X", "fee": 1, "asset": "USD", "amount": None, "ref": None},
        {
            "account": "venue-fees",
            "fee": None,
            "asset": "USD",
            "amount": Decimal("0.5"),
            "ref": "w",
        },
    ]
    assert to_arrow(engine.balances())["total"].to_pylist()[-1] == Decimal("2.5")
