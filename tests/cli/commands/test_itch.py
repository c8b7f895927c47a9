"""`twinbook itch`."""

import gzip

import pytest

from tests.command_line import run
from tests.gateway.feed.readers import engine_orders, independent_orders, independent_read
from tests.journal.journals import Recorder, contents
from twinbook.cli.orders import OrderFile
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import EventKind
from twinbook.snapshot.retention import Retention


@pytest.fixture
def node(tmp_path):
    return Recorder(tmp_path / "a")


def test_an_independent_reader_ends_the_nasdaq_day_with_the_engines_book(tmp_path, shared_data):
    node, out = Recorder(tmp_path / "a", 2**25), tmp_path / "day.itch"
    matcher = node.machine.matcher
    for batch in OrderFile(shared_data / "nasdaq/goog-orders.csv.gz").batches(matcher.catalog):
        node.run(batch)
    run("itch", node.path, out)
    assert independent_orders(out.read_bytes()) == engine_orders(matcher) != []
    read = independent_read(out.read_bytes(), "trades")
    trades = [each[each["kind"] == EventKind.TRADE] for each in node.events]
    wanted = [
        (100 * price, qty) for each in trades for price, qty in each[["price", "qty"]].tolist()
    ]
    printed = read.take_trades()
    assert list(zip(printed["px"], printed["size"], strict=True)) == wanted
    assert len(wanted) == 7759 and read.stats()["crossed_books"] == 0


def test_until_gives_the_start_of_the_same_stream(node, tmp_path):
    node.trade(500)
    seq, orders = node.seq, engine_orders(node.machine.matcher)
    node.trade(500, seed=1)
    before = contents(node.path)
    run("itch", node.path, tmp_path / "part.gz", "--until", seq)
    run("itch", node.path, tmp_path / "whole")
    part = gzip.decompress((tmp_path / "part.gz").read_bytes())
    assert independent_orders(part) == orders
    assert (tmp_path / "whole").read_bytes().startswith(part)
    assert contents(node.path) == before


def test_a_shortened_journal_opens_with_the_orders_of_its_snapshot(node, tmp_path):
    node.trade(3000)
    node.snapshot()
    node.trade(1000, seed=1)
    Retention(1, 1).apply(node.folder.journal, node.folder.snapshots)
    run("itch", node.path, out := tmp_path / "out")
    assert independent_orders(out.read_bytes()) == engine_orders(node.machine.matcher)
    assert "only begin after" in run("itch", node.path, out, "--until", 9, status=2).stderr


def test_a_refused_instrument_is_named(node, tmp_path):
    node.run(commands.list_instrument(2, Instrument.of("BTC", 1, "0.001")))
    node.order("new", 1, "buy", "0.5", 100, symbol="BTC")
    node.order("new", 2, "buy", 3, 100)
    done = run("itch", node.path, out := tmp_path / "out")
    assert "ITCH refuses 'BTC': its lot of 0.001" in done.stderr
    assert independent_orders(out.read_bytes()) == [("ACME", "buy", 100, 3)]
