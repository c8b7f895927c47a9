"""The engine's own flow, written in each format, imported and matched, gives the same trades."""

import csv
import gzip
import random
from collections import Counter

import pytest

from tests.cli.importing import exchange
from tests.cli.importing.exchange import executions, imported, matched_trades
from tests.command_line import run_here
from tests.journal.journals import Recorder
from twinbook.cli.importing import databento, inference, source, translator
from twinbook.cli.orders import OrderFile


@pytest.fixture(scope="module", params=range(3))
def day(request, tmp_path_factory):
    return exchange.engine_day(tmp_path_factory.mktemp("day"), request.param)


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(source, "BLOCK_BYTES", 997)
        monkeypatch.setattr(source, "START_BYTES", 997)
        monkeypatch.setattr(databento, "PIECE_BYTES", 997)
        monkeypatch.setattr(inference, "CHUNK_MESSAGES", 61)
        monkeypatch.setattr(translator, "SLICE_ROWS", 7)


def test_itch(day, pieces):
    path, changes, trades = day
    said, out = imported(path)
    found = matched_trades(out)
    assert found == executions(changes) and len(found) > 50
    assert [(symbol, price, qty) for symbol, _, price, qty in found] == trades
    assert f"reproduces {len(found)} of {len(found)} visible executions (100.00%)" in said
    only_bolt = matched_trades(imported(path, "--symbol", "BOLT")[1])
    assert only_bolt == [each for each in found if each[0] == "BOLT"]


@pytest.mark.parametrize("start", [0, 700])
def test_databento(day, pieces, tmp_path, start):
    pytest.importorskip("databento_dbn")
    changes = day[1][start:]
    (path := tmp_path / "day.dbn").write_bytes(exchange.dbn(exchange.mbo_records(changes)))
    said, out = imported(path)
    assert matched_trades(out) == executions(changes)
    assert ("inferred" in said) == bool(start) and "hidden" not in said


@pytest.mark.parametrize(
    ("levels", "start", "options"),
    [(None, 0, []), (None, 300, []), (1, 300, []), (2, 300, []), (1, 300, ["--no-orderbook"])],
)
def test_lobster(day, pieces, tmp_path, levels, start, options):
    changes = [each for each in day[1] if each.symbol == "ACME"]
    path, kept = exchange.write_lobster(tmp_path, changes, levels, start)
    said, out = imported(path, *options)
    assert matched_trades(out) == executions(kept) != []
    assert ("inferred" in said) == bool(start)
    if levels and not options:
        last = list(map(int, exchange.book_of(path).read_text().splitlines()[-1].split(",")))
        for side, sign, column in (("sell", 1, 0), ("buy", -1, 2)):
            shown = zip(last[column::4], last[column + 1 :: 4], strict=True)
            best = sorted(levels_left(out, side).items(), key=lambda level: sign * level[0])
            assert best[:levels] == [level for level in shown if level[1]]


def levels_left(out, side):
    orders, levels = {}, Counter()
    for row in run_here("match", out, "--format", "csv").rows:
        if row["event"] == "trade":
            orders[row["maker_id"]][2] -= int(row["qty"])
        elif row["event"] == "cancelled":
            del orders[row["id"]]
        elif not row["id"].startswith("t"):
            orders[row["id"]] = [row["side"], row["price"], int(row["leaves"])]
    for each, price, qty in orders.values():
        levels[100 * int(price.replace(".", ""))] += qty * (each == side)
    return +levels


def test_lobster_whose_ids_say_nothing_of_time(day, tmp_path):
    changes = [each._replace(id=each.id * 7919 % 10007) for each in day[1] if each.symbol == "ACME"]
    path, kept = exchange.write_lobster(tmp_path, changes, start=300)
    assert matched_trades(imported(path)[1]) == executions(kept)


@pytest.mark.parametrize("seed", range(4))
def test_senseless_messages_never_make_a_trade_that_the_exchange_did_not(tmp_path, seed, pieces):
    pytest.importorskip("databento_dbn")
    draw = random.Random(seed)
    changes = [
        exchange.Change(
            draw.choice("AAAXDEE"), draw.randrange(60), draw.choice("BS"), draw.randrange(9),
            draw.randrange(8), exchange.OPEN + index // 3,
        )
        for index in range(1500)
    ]  # fmt: skip
    path, _ = exchange.write_lobster(tmp_path, changes)
    books = (f"{draw.randrange(1, 8)}00,{draw.randrange(9)}" for _ in range(2 * len(changes)))
    exchange.book_of(path).write_text("".join(f"{ask},{next(books)}\n" for ask in books))
    records = [
        exchange.mbo(
            draw.choice("AAACMMFFT" * 9 + "R"),
            each.id,
            draw.choice("BBAAN"),
            each.qty,
            each.price,
            each.time,
        )
        for each in changes
    ]
    (other := tmp_path / "day.dbn").write_bytes(exchange.dbn(records))
    for arguments in ([path], [path, "--no-orderbook"], [other]):
        assert "The engine reproduces" in imported(*arguments)[0]  # or the check would have failed


def test_our_itch_for_the_nasdaq_day_gives_its_trades_again(tmp_path, shared_data):
    node, path = Recorder(tmp_path / "node", 2**25), tmp_path / "day.itch"
    orders = OrderFile(shared_data / "nasdaq/goog-orders.csv.gz")
    for batch in orders.batches(node.machine.matcher.catalog):
        node.run(batch)
    run_here("itch", node.path, path)
    said, out = imported(path)
    found = matched_trades(out)
    assert "7,759 of 7,759" in said
    assert found == executions(exchange.changes_in(path.read_bytes()))
    with gzip.open(shared_data / "nasdaq/goog-trades.csv.gz", "rt") as file:
        _, makers, prices, sizes = zip(*list(csv.reader(file))[1:], strict=True)
    amounts = [(f"{price / 100:.2f}", str(qty)) for _, _, price, qty in found]
    assert amounts == list(zip(prices, sizes, strict=True))
    # The feed gives orders numbers of its own, each of which must stand for one of Nasdaq's.
    references = [trade[1] for trade in found]
    assert len(set(zip(references, makers, strict=True))) == len(set(references))
