"""`twinbook replay`: ranges, filters, views, exports and checks."""

import csv
import gzip
import io
import json
import os
import shutil
import sys

import pytest

from tests.cli.slices import on_each_slice
from tests.command_line import run_afresh, run_here
from tests.journal.journals import DAWN, Recorder, contents
from tests.journal.test_archive import archive_all
from twinbook.cli.output import EventPrinter
from twinbook.engine import matcher
from twinbook.engine.matcher import InvariantError, Matcher
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action
from twinbook.journal.cursor import Cursor
from twinbook.journal.writer import cut_journal
from twinbook.ops.audit import playback
from twinbook.snapshot.retention import Retention

MAX_ID = str(2**64 - 1)


def as_seen_live(node):
    stream = io.BytesIO()
    with EventPrinter("csv", stream) as printer:
        for events in node.events:
            printer.write(events, node.machine.matcher.catalog)
    return stream.getvalue().decode()


def live_rows(node, wanted):
    rows = [row for row in csv.DictReader(io.StringIO(as_seen_live(node))) if wanted(row)]
    assert rows
    return rows


@pytest.fixture
def node(tmp_path):
    """1005 commands in frames of 50, with snapshots at 405 and 805."""
    node = Recorder(tmp_path / "a", 2**14)
    for count in (400, 400, 200):
        node.trade(count)
        if count == 400:
            node.snapshot()
    archive_all(node.folder.journal)
    return node


@pytest.fixture
def small_node(tmp_path):
    """A node whose only orders are commands 6 to 14."""
    node = Recorder(tmp_path / "small")
    node.order("new", 0, "sell", 5, "10.00", account="bob")
    node.order("new", "=x", "sell", 10, "10.00")
    node.order("new", MAX_ID, "sell", 4, "10.00", account="bob")
    node.order("new", "t", "buy", 7, "10.00", account="bob")
    node.order("modify", "=x", qty=9)
    node.order("new", "b", "buy", 3, "9.00", symbol="BOLT")
    node.order("new", "=x", "buy", 1, "9.001", account="bob")
    node.order("new", "u", "buy", 6, "10.00", account="bob")
    node.order("cancel", "=x")
    return node


def test_other_processes_replay_the_live_events_byte_for_byte(node):
    before = contents(node.path)
    for seed, zone, book in (("1", "UTC", "pin"), ("2", "Asia/Tokyo", "ladder")):
        environment = os.environ | {"PYTHONHASHSEED": seed, "TZ": zone}
        replayed = run_afresh("replay", node.path, "--book", book, env=environment)
        assert replayed.stdout == as_seen_live(node)
    assert contents(node.path) == before


@pytest.mark.parametrize(
    ("options", "first", "last"),
    [
        (["--until", 77], 1, 77),
        (["--from", 430, "--until", 810], 430, 810),
        (["--from-snapshot", 805], 806, 1005),
        (["--until-time", "2027-01-15T09:00:02+01:00"], 1, 105),
        (["--until", 9999], 1, 1005),
    ],
)
def test_a_range_may_begin_and_end_inside_a_frame(node, options, first, last):
    wanted = live_rows(node, lambda row: first <= int(row["seq"]) <= last)
    assert run_here("replay", node.path, *options).rows == wanted


def test_large_frames_with_texts_are_replayed_in_parts(small_node, monkeypatch):
    records = [frame.commands for frame in Cursor(small_node.folder.journal)][1:]
    small_node.run(*records * 3)
    small_node.snapshot()
    monkeypatch.setattr(playback, "PART_COMMANDS", 4)
    assert run_here(
        "replay", small_node.path, "--verify", "--format", "csv"
    ).stdout == as_seen_live(small_node)


def test_a_shortened_journal_replays_from_its_oldest_snapshot(node):
    Retention(snapshots=2, segments=1).apply(node.folder.journal, node.folder.snapshots)
    assert run_here("replay", node.path).rows == live_rows(node, lambda row: int(row["seq"]) > 405)
    assert "600 of 600 commands" in run_here("replay", node.path, "--verify").stdout
    for options in (["--until", 100], ["--from", 100], ["--view", "depth", "--until", 404]):
        assert (
            "only begin after command 405"
            in run_here("replay", node.path, *options, status=2).stderr
        )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--symbol BOLT", "11 accepted"),
        ("--order 0", "6 accepted, 9 trade"),
        (f"--order {MAX_ID} --order b", "8 accepted, 11 accepted, 13 trade"),
        ("--order =x --account bob", "12 rejected"),
        ("--account ann --event trade --event cancelled", "9 trade, 13 trade, 14 cancelled"),
    ],
)
def test_filters(small_node, options, expected):
    assert run_here("replay", small_node.path, *options.split()).cells(
        "seq event"
    ) == expected.split(", ")


def test_the_life_of_an_order(small_node):
    ran = run_here("replay", small_node.path, "--view", "life", "--order", "=x", "--account", "ann")
    assert ran.cells("seq event side qty leaves place qty_ahead role other_id reason") == [
        "7 accepted sell 10 10 2 5",
        "9 trade sell 2 8 maker t",
        "10 modified sell 9 9 2 4",
        "13 trade sell 2 7 maker u",
        "14 cancelled sell 7 0 requested",
    ]


def test_the_book_at_a_moment(small_node):
    def book(view, *options):
        return run_here("replay", small_node.path, "--view", view, *options)

    assert book("depth", "--until", 8).cells("symbol side price qty orders") == [
        "ACME sell 10.00 19 3"
    ]
    assert book("orders", "--until", 11, "--symbol", "ACME").cells("place id qty filled") == [
        f"1 {MAX_ID} 4 0",
        "2 '=x 9 2",
    ]
    assert book("depth", "--until-time", "2027-01-15T08:00:01.5").cells("qty") == ["5"]
    assert book("positions").cells("account symbol position") == ["ann ACME -4", "bob ACME 4"]
    assert (
        "ends at command 14"
        in run_here("replay", small_node.path, "--view", "depth", "--until", 15, status=2).stderr
    )


def test_the_book_is_the_same_from_a_snapshot_as_from_the_start(node):
    options = ["replay", node.path, "--view", "orders", "--until", 830]
    from_snapshot = run_here(*options).rows
    shutil.rmtree(node.folder.snapshots.path)
    assert from_snapshot and run_here(*options).rows == from_snapshot


def test_exports_agree_in_every_format(small_node, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    for view, count in (("events", 13), ("trades", 4), ("commands", 14), ("accounts", 2)):
        for name in ("out.csv", "out.jsonl.gz", "out.parquet"):
            run_here("replay", small_node.path, "--view", view, "--out", tmp_path / name)
        rows = list(
            map(json.loads, gzip.decompress((tmp_path / "out.jsonl.gz").read_bytes()).splitlines())
        )
        table = parquet.read_table(tmp_path / "out.parquet")
        if "time" in table.column_names:
            assert table["time"].cast("int64").to_pylist() == [row.pop("time") for row in rows]
            table = table.drop_columns("time")
        assert table.to_pylist() == rows
        assert len(rows) == count == len((tmp_path / "out.csv").read_text().splitlines()) - 1
    run_here(
        "replay",
        small_node.path,
        "--view",
        "trades",
        "--until",
        6,
        "--out",
        tmp_path / "out.parquet",
    )
    assert parquet.read_table(tmp_path / "out.parquet").shape == (0, 11)


def test_trades_name_both_accounts(small_node):
    ran = run_here("replay", small_node.path, "--view", "trades", "--format", "jsonl")
    assert json.loads(ran.stdout.split()[1]) == {
        "trade_id": 2, "seq": 9, "time": DAWN + 4 * 10**9, "symbol": "ACME", "price": "10.00",
        "qty": "2", "side": "buy", "account": "bob", "id": "t",
        "maker_account": "ann", "maker_id": "=x",
    }  # fmt: skip


def test_parquet_without_pyarrow_says_what_to_install(small_node, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "twinbook.cli.audit.parquet", raising=False)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    ran = run_here("replay", small_node.path, "--out", tmp_path / "x.parquet", status=2)
    assert "pip install pyarrow" in ran.stderr


@pytest.mark.parametrize("view", ["events", "commands", "orders", "chains"])
def test_a_clients_text_stays_text(tmp_path, view):
    node = Recorder(tmp_path)
    command = order_command(
        node.machine.matcher.catalog, Action.NEW, "x", side="buy", price=1, qty=1
    )
    command.view("u1")[16:24] = list(b"=1\x1b[2J,\n")  # which no order file would let through
    node.run(command)
    for format, expected in (
        ("csv", '"\'=1\\x1b[2J,\\n"'),
        ("table", "=1\\x1b[2J,\\n"),
        ("jsonl", "=1\\u001b"),
    ):
        printed = run_here("replay", tmp_path, "--view", view, "--format", format).stdout
        assert expected in printed and "\x1b" not in printed


def test_verify_compares_every_command_and_snapshot(node):
    verdict = run_here("replay", node.path, "--verify").stdout
    assert "1005 of 1005 commands" in verdict and "equal to the replay: 2" in verdict


def misreport(monkeypatch, seq, book=None):
    def alter(matcher, events):
        if book in (None, matcher.book):
            events["leaves"][events["seq"] == seq] += 1

    on_each_slice(monkeypatch, alter)


def test_verify_names_the_first_command_that_differs_and_prints_up_to_it(node, monkeypatch):
    misreport(monkeypatch, 432)
    ran = run_here("replay", node.path, "--verify", "--format", "csv", status=1)
    assert "command 432 gives other events" in ran.stderr
    assert ran.rows[-1]["seq"] == "432"
    shutil.rmtree(node.path / "digests")
    assert "commands 406 to 805" in run_here("replay", node.path, "--verify", status=1).stderr
    shutil.rmtree(node.path / "snapshots")
    assert "nothing is verified" in run_here("replay", node.path, "--verify", status=1).stderr


def test_verify_notices_a_wrong_state_and_a_lost_end(node):
    node.machine.matcher.state.row("venue")["trades"] += 1
    node.snapshot()
    assert "1005 holds another state" in run_here("replay", node.path, "--verify", status=1).stderr
    cut_journal(Cursor(node.folder.journal, 905), "lost")
    assert (
        "lacks the commands 906 to 1005"
        in run_here("replay", node.path, "--verify", status=1).stderr
    )


@pytest.mark.parametrize("options", [["--check-invariants"], ["--check-every", 300]])
def test_the_first_command_to_break_an_invariant_is_named(node, monkeypatch, options):
    assert "invariants hold" in run_here("replay", node.path, *options).stdout

    def check(self):
        if self.seq >= 931:
            raise InvariantError(f"after command {self.seq}: a book is crossed")

    monkeypatch.setattr(Matcher, "check_invariants", check)
    assert "after command 931: a book" in run_here("replay", node.path, *options, status=1).stderr


def test_the_books_are_compared(node, monkeypatch):
    assert len(matcher.BOOKS) > 1
    assert "agree through command 1005" in run_here("replay", node.path, "--compare-books").stdout
    misreport(monkeypatch, 617, "ladder")
    assert (
        "events at command 617" in run_here("replay", node.path, "--compare-books", status=1).stderr
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--symbol ACM", "no instrument 'ACM'"),
        ("--account eve", "no account 'eve'"),
        ("--event fill", "no event 'fill'"),
        ("--view book", "choose from events"),
        ("--view life", "one --order"),
        ("--view life --order nobody", "no order has the id"),
        ("--view depth --follow", "--follow"),
        ("--view depth --account ann", "no column account"),
        ("--until-time 03/04/2026", "ambiguous"),
        ("--from 9 --until 3", "before --from"),
        ("--from-snapshot 3", "no snapshot"),
        ("--test true", "--shrink"),
    ],
)
def test_bad_options_name_their_cause(small_node, options, cause):
    assert cause in run_here("replay", small_node.path, *options.split(), status=2).stderr


def test_a_folder_without_a_journal_is_bad_input(tmp_path):
    assert "not a node's data folder" in run_here("replay", tmp_path, status=2).stderr
