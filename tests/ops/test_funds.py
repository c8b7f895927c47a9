"""Funds on real venues: the operator's commands, what each client sees, and transfers."""

import contextlib
from decimal import Decimal

import pytest

from tests.command_line import run, run_here
from tests.forking import ForkedVenue
from tests.ops.pairs import add_account, connect, keep_one_node_each, start_pair
from twinbook.engine.errors import Unavailable
from twinbook.engine.model.catalog import Instrument
from twinbook.ops import funds

FEES = 'maker_fee_percent = "-0.1"\ntaker_fee_percent = "0.5"'


def fund(scratch, symbol):
    line = f'symbol = "{symbol}"\n'
    scratch.edit(line, f'{line}base = "{symbol}"\nquote = "USD"\n{FEES}\n')


def admin(scratch, line, status=0):
    return run_here("admin", *line.split(), "-c", scratch.config, status=status)


def drift(scratch):
    return [line for each in scratch.venue.statuses(in_full=True) for line in each.disagreements]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """One pair for many tests, each of which keeps to its own accounts."""
    instruments = [Instrument.of(each, 1) for each in ("A", "PLAIN")]
    with ForkedVenue(tmp_path_factory.mktemp("pair"), instruments) as scratch:
        fund(scratch, "A")
        scratch.edit("", '[[assets]]\nname = "USD"\nplaces = 2')
        for name in ("seller", "saver", "late"):
            add_account(scratch, name)
        start_pair(scratch)
        assert drift(scratch) == []
        yield scratch
        assert len({each.state_hash for each in scratch.wait_until_caught_up()}) == 1
        run("replay", scratch.folder / "b", "--verify", "--check-invariants", "--compare-books")


def test_each_party_sees_its_own_fee_and_balances_and_an_auditor_sees_all(pair):
    with connect(pair) as buyer, connect(pair, "seller") as seller:
        admin(pair, "deposit trader USD 1000 --ref t1"), admin(pair, "deposit seller A 5 --ref s1")
        seller.submit("ask", "sell", 100, 5)
        trade = buyer.submit("bid", "buy", 100, 3)[-1]
        assert (trade.fee, trade.maker_fee, trade.asset) == (Decimal("1.5"), None, "USD")
        assert [(b.asset, b.total, b.held) for b in seller.balances()] == [
            ("USD", Decimal("300.3"), 0),
            ("A", 2, 2),
        ]
        deposit, fill = (each for each in seller.events() if each.event != "accepted")
        assert (deposit.event, deposit.amount, deposit.ref) == ("deposited", 5, "s1")
        assert (fill.fee, fill.maker_fee) == (None, Decimal("-0.3"))
        assert buyer.balances("venue-fees") == buyer.movements("t1") == []
        since = trade.seq
    admin(pair, "withdraw seller USD 300 --ref s2")
    admin(pair, f"bust {trade.trade_id}")
    run("snapshot", "take", "-c", pair.config)
    run("snapshot", "verify", pair.folder / "a")
    view = ["--view", "balances", "--account", "seller"]
    for listed in (
        admin(pair, "balances --account seller"),
        run("snapshot", "show", pair.folder / "b", *view),
        run("replay", pair.folder / "b", *view),
    ):
        assert listed.cells("asset total held available") == ["USD -300 0 -300", "A 5 2 3"]

    def statement(account):
        options = ["--view", "statement", "--account", account, "--from", since]
        return run("replay", pair.folder / "a", *options).cells("entry asset amount total id ref")

    assert statement("seller") == [
        "opening A 5",
        *("trade A -3 2 ask", "trade USD 300 300 ask", "fee USD 0.3 300.3 ask"),
        "withdrawal USD -300 0.3 s2",
        *("bust A 3 5 ask", "bust USD -300 -299.7 ask", "fee_returned USD -0.3 -300 ask"),
        *("closing A 5", "closing USD -300"),
    ]
    assert [line.split()[-1] for line in statement("venue-fees")] == [
        "1.5",
        "1.2",
        "-0.3",
        "0",
        "0",
    ]
    commands = run("replay", pair.folder / "a", "--view", "commands", "--account", "seller")
    assert "withdraw asset=USD amount=300 ref=s2" in commands.cells("action detail")


def test_a_reference_runs_once_and_a_refusal_says_why(pair):
    assert "Deposited 10.5 USD to saver" in admin(pair, "deposit saver USD 10.50 --ref v1").stderr
    assert "run already" in admin(pair, "deposit saver USD 10.5 --ref v1").stderr
    for line, status, cause in (
        ("deposit saver USD 11 --ref v1", 2, "to deposit 10.5 USD for saver"),
        ("withdraw saver USD 10.5 --ref v1", 2, "give a new reference"),
        ("withdraw saver USD 11 --ref v2", 1, "saver has 10.5 USD available"),
        ("deposit saver EUR 1 --ref v2", 2, "no asset 'EUR'"),
        ("deposit saver USD 1.001 --ref v2", 2, "2 decimal places"),
        ("deposit saver USD many --ref v2", 2, "not a number"),
        ("deposit nobody USD 1 --ref v2", 2, "no account"),
        ("deposit saver USD 1000000000000000000 --ref v2", 2, "more USD than"),
        ("transfer saver USD 1 --from main --to main --ref v2", 2, "different partitions"),
    ):
        assert cause in admin(pair, line, status).stderr
    admin(pair, "close-account saver")
    assert "closed" in admin(pair, "deposit saver USD 1 --ref v2", 2).stderr
    admin(pair, "withdraw saver USD 10.5 --ref v2")
    assert admin(pair, "balances --account saver").rows == []


def test_instruments_are_funded_on_a_live_venue(pair):
    with connect(pair, "late") as client:
        client.submit(1, "buy", 1, 1, symbol="PLAIN")
        funding = "set --symbol PLAIN base=P quote=USD taker_fee_percent=1"
        assert "open orders" in admin(pair, funding, 2).stderr
        client.cancel(1)
        admin(pair, funding)
        admin(pair, "add-asset EUR --places 4")
        admin(pair, "add-instrument E --tick 0.01 --lot 0.01 base=USD quote=EUR")
        for symbol in ("PLAIN", "E"):
            assert client.submit(1, "buy", 1, 1, symbol=symbol)[-1].reason == "insufficient_funds"
        assert list(client.catalog.funded.values())[1:] == [("P", "USD"), ("USD", "EUR")]
    assert "A is funded" in admin(pair, "add-instrument S --legs A:1|PLAIN:-1", 2).stderr
    assert "quote of the instrument PLAIN is none in venue.toml but USD in the journal" in drift(
        pair
    )


@pytest.fixture(scope="module")
def partitions(tmp_path_factory):
    instruments = [Instrument.of(each, 1) for each in "AB"]
    with ForkedVenue(tmp_path_factory.mktemp("two"), instruments, partitions=2) as scratch:
        fund(scratch, "A"), fund(scratch, "B")
        add_account(scratch, "leaver")
        keep_one_node_each(scratch)
        start(scratch)
        yield scratch
        run("replay", scratch.folder, "--check-invariants")


def start(scratch):
    scratch.start(*scratch.nodes)
    for name in scratch.nodes:
        scratch.wait_for_status(name, lambda now: now.taking_orders, "to trade")


def dollars(scratch, account="trader"):
    with scratch.venue.connect_as_operator(timeout_s=120) as client:
        found = {each.partition: each.total for each in client.balances(account, "USD")}
    return [found.get(name, 0) for name in ("p1", "p2")]


def test_a_deposit_goes_to_the_partition_that_trades_its_asset(partitions):
    assert "in p2" in admin(partitions, "deposit trader B 1 --ref b").stderr
    assert "--partition" in admin(partitions, "deposit trader USD 1 --ref u", 2).stderr
    assert "in p2" in admin(partitions, "deposit trader USD 1 --ref b --partition p1", 2).stderr
    assert admin(partitions, "balances --asset B").cells("partition total") == ["p2 1"]


@contextlib.contextmanager
def crashing(scratch, monkeypatch, step, has_run):
    """Kill every node, and end the command, just before or just after a step of a transfer."""
    real, steps = funds._run, iter(range(3))

    def run_step(*arguments):
        is_last = next(steps) == step
        event = real(*arguments) if has_run or not is_last else None
        if is_last:
            scratch.kill(*scratch.nodes)
            raise Unavailable("crashed")
        return event

    with monkeypatch.context() as patch:
        patch.setattr(funds, "_run", run_step)
        yield
    start(scratch)


@pytest.mark.parametrize(("step", "has_run"), [(0, False), (0, True), (1, True), (2, True)])
def test_a_transfer_survives_a_crash_at_any_step(partitions, monkeypatch, step, has_run):
    name = f"{step}{has_run}"
    admin(partitions, f"deposit trader USD 10 --partition p1 --ref in{name}")
    first, second = dollars(partitions)
    transfer = f"transfer trader USD 7 --from p1 --to p2 --ref move{name}"
    with crashing(partitions, monkeypatch, step, has_run):
        admin(partitions, transfer, 1)
    is_unfinished = has_run and step < 2
    assert any("7 USD has left" in line for line in drift(partitions)) == is_unfinished
    for line in [transfer, "finish-transfers"][:: 1 if step == 1 or not has_run else -1]:
        admin(partitions, line)
        assert dollars(partitions) == [first - 7, second + 7]
    assert drift(partitions) == []


def test_a_transfer_that_is_turned_down_goes_back_for_good(partitions):
    admin(partitions, "deposit leaver USD 10 --partition p1 --ref l1")
    assert "p2: there is no asset 'A'" in (
        admin(partitions, "transfer leaver A 1 --from p1 --to p2 --ref l2", 2).stderr
    )
    admin(partitions, "close-account leaver")
    transfer = "transfer leaver USD 7 --from p1 --to p2 --ref l2"
    assert (
        "(account_closed), so 7 USD of leaver is back in p1"
        in admin(partitions, transfer, 2).stderr
    )
    assert "which was turned down" in admin(partitions, transfer, 2).stderr
    assert dollars(partitions, "leaver") == [10, 0]
    options = ["--view", "statement", "--account", "leaver"]
    assert run("replay", partitions.folder, *options).cells("partition entry total") == [
        *("p1 deposit 10", "p1 transfer 3", "p1 transfer_returned 10", "p1 closing 10")
    ]
    movements = run("replay", partitions.folder, "--view", "movements", "--account", "leaver")
    assert movements.cells("partition other_partition")[1:] == ["p1 p2", "p2 p1"]


def test_a_new_asset_has_the_places_that_the_file_or_another_partition_gives(partitions):
    partitions.edit("", '[[assets]]\nname = "EUR"\nplaces = 2')
    listing = "add-instrument {0} --tick 1 base={0} quote=EUR --partition {1}"
    assert "EUR, with 2 decimal" in admin(partitions, listing.format("E1", "p1")).stderr
    partitions.edit('[[assets]]\nname = "EUR"\nplaces = 2', "")
    admin(partitions, "add-instrument E2 --tick 1 --partition p2")
    added = admin(partitions, "set --symbol E2 base=E2 quote=EUR").stderr
    assert "EUR, with 2 decimal" in added and "E2, with 18 decimal" in added
    assert "collects the fees" in admin(partitions, "add-account venue-fees", 2).stderr
