"""`twinbook replay --shrink`."""

import csv
import os
import shutil
import sys

import numpy as np
import pytest

from tests.cli.slices import on_each_slice
from tests.command_line import run_afresh, run_here
from tests.conftest import ROOT
from tests.journal.journals import Recorder, random_flow
from twinbook.engine.matcher import InvariantError
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action, EventKind, Reason
from twinbook.journal import frames
from twinbook.ops.audit import trials
from twinbook.snapshot.retention import Retention

CORRECT = "    state.levels[order.level].qty -= qty\n"
FAULTY = "    if qty != 777 or order.filled == 0:\n    " + CORRECT


def orders_in(case):
    with (case / "orders.csv").open() as file:
        return list(csv.DictReader(file))


def with_rare_fill(node, count, frame_commands=50):
    """Hide a second fill of 777 among other flow. The orders lie apart, and far from the touch."""
    steps = [("maker", "sell", 2000), (1, "buy", 5), (2, "buy", 777)]
    for id, side, qty in steps:
        node.trade(count // 4, frame_commands)
        node.order("new", id if isinstance(id, str) else 10**9 + id, side, qty, 50, symbol="RARE")
    node.trade(count // 4, frame_commands)


@pytest.fixture
def node(tmp_path):
    node = Recorder(tmp_path / "a", 2**22)
    node.run(commands.list_instrument(2, Instrument.of("RARE", "0.5")))
    return node


def test_a_fault_planted_in_the_rules_is_found_in_a_million_commands(node, tmp_path):
    flow = random_flow(1_000_000)
    is_sized = flow["qty"][900_000:] > 0  # only the last tenth is large enough to meet the fault
    sizes = np.random.default_rng(1).integers(1, 1500, len(is_sized))
    flow["qty"][900_000:][is_sized] = sizes[is_sized]
    for frame in np.split(flow, 200):
        node.run(frame)
    shutil.copytree(ROOT / "twinbook", tmp_path / "twinbook")
    rules = tmp_path / "twinbook/engine/state/resting_orders.py"
    assert rules.read_text().count(CORRECT) == 1
    rules.write_text(rules.read_text().replace(CORRECT, FAULTY))
    as_users_run_it = {"PYTHONPATH": str(tmp_path), "NUMBA_BOUNDSCHECK": "0"}
    faulty = {"cwd": tmp_path, "env": os.environ | as_users_run_it}

    printed = run_afresh("replay", "a", "--check-invariants", "--shrink", "case", **faulty).stdout
    assert "Cut 1000006 commands" in printed and "totals are wrong" in printed
    assert "twinbook match case/orders.csv -c case/venue.toml" in printed
    assert 3 <= len(orders_in(tmp_path / "case")) <= 10
    run_afresh("replay", "case", "--check-invariants", status=1, **faulty)
    run_here("replay", tmp_path / "case", "--check-invariants")
    matched = run_here("match", tmp_path / "case/orders.csv", "-c", tmp_path / "case")
    assert "trade" in matched.cells("event")


def on_rare_fill(monkeypatch, act, book=None):
    """Call `act` with the matcher and the event of the rare fill of 777."""

    def alter(matcher, events):
        is_rare_fill = (events["kind"] == EventKind.TRADE.value) & (events["qty"] == 777)
        for index in np.flatnonzero(is_rare_fill & (events["maker_leaves"] == 2000 - 5 - 777)):
            if book in (None, matcher.book):
                act(matcher, events[index])

    on_each_slice(monkeypatch, alter)


def shrunk(node, tmp_path, *options):
    printed = run_here("replay", node.path, "--shrink", tmp_path / "case", *options).stdout
    return printed, [row["qty"] for row in orders_in(tmp_path / "case")]


def test_a_difference_between_the_books_is_shrunk(node, tmp_path, monkeypatch):
    with_rare_fill(node, 2000)
    on_rare_fill(monkeypatch, lambda matcher, event: event.__setitem__("price", 1), "ladder")
    printed, quantities = shrunk(node, tmp_path, "--compare-books")
    assert "books give different events" in printed and quantities == ["1995", "777"]


def hang(*_):
    while True:
        pass


@pytest.mark.parametrize(("fault", "what"), [(hang, "hangs"), (lambda *_: os.abort(), "SIGABRT")])
def test_an_engine_that_hangs_or_dies_is_shrunk_too(node, tmp_path, monkeypatch, fault, what):
    with_rare_fill(node, 8, 2)
    on_rare_fill(monkeypatch, fault)
    monkeypatch.setattr(trials, "CPU_S", 0.1)
    printed, quantities = shrunk(node, tmp_path, "--check-invariants")
    assert what in printed and quantities == ["1995", "777"]


def test_a_case_that_needs_its_times_is_written_with_them(node, tmp_path, monkeypatch):
    def fail_late(matcher, event):
        if event["time"]:
            raise InvariantError("too late")

    with_rare_fill(node, 200)
    on_rare_fill(monkeypatch, fail_late)
    printed, _ = shrunk(node, tmp_path, "--check-invariants")
    assert "twinbook match" in printed and all(row["time"] for row in orders_in(tmp_path / "case"))


def test_a_case_that_needs_time_to_pass_ends_with_a_wait(node, tmp_path, monkeypatch):
    def fail_at_expiry(matcher, events):
        if (events["reason"] == Reason.EXPIRED.value).any():
            raise InvariantError("expired")

    node.trade(50)
    expires = node.machine.matcher.time + 3600 * 10**9
    node.order("new", "brief", "buy", 3, 1, symbol="RARE", tif="gtd", expires=expires)
    node.journal.append(frames.sequence(node.journal.tip, 1, expires + 5, [commands.tick()]))
    on_each_slice(monkeypatch, fail_at_expiry)
    printed, _ = shrunk(node, tmp_path, "--check-invariants")
    monkeypatch.undo()
    assert "twinbook match" in printed
    assert [row["action"] for row in orders_in(tmp_path / "case")] == ["new", "wait"]
    matched = run_here("match", tmp_path / "case/orders.csv", "-c", tmp_path / "case")
    assert matched.cells("time reason")[-1] == f"{expires} expired"


def test_a_users_test_is_shrunk_from_a_snapshot_with_the_settings_it_needs(node, tmp_path):
    catalog = node.machine.matcher.catalog
    node.run(commands.configure(catalog, {"max_orders": 9}, symbol="RARE"))
    node.order("new", "old", "buy", 3, 1, symbol="RARE", account="bob")
    node.trade(100_000, 5000)
    node.snapshot()
    node.order("new", "young", "sell", 3, 2, symbol="RARE")
    Retention(1, 1).apply(node.folder.journal, node.folder.snapshots)
    test = 'cd "$TWINBOOK_CASE"; ! (grep old *.csv && grep young *.csv && grep "= 9" *.toml)'
    shrunk(node, tmp_path, "--test", test)
    assert [row["id"] for row in orders_in(tmp_path / "case")] == ["old", "young"]
    assert "BOLT" not in (tmp_path / "case/venue.toml").read_text()
    matched = run_here("match", tmp_path / "case/orders.csv", "-c", tmp_path / "case")
    assert matched.cells("event account price") == ["accepted bob 1.0", "accepted ann 2.0"]


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (["--check-invariants"], 1, "nothing to shrink"),
        (["--test", "true"], 1, "nothing to shrink"),
        (["--test", "false"], 2, "no orders at all"),
        (["--test", "no-such-program"], 2, "cannot run"),
        (["--test", "sleep 9", "--test-timeout", "0.01"], 1, "took over"),
        ([], 2, "needs --check-invariants"),
    ],
)
def test_nothing_is_written_without_a_real_failure(node, tmp_path, options, status, cause):
    node.trade(50)
    ran = run_here("replay", node.path, "--shrink", tmp_path / "case", *options, status=status)
    assert cause in ran.stderr and not (tmp_path / "case").exists()


def test_a_users_test_that_needs_the_journal_is_not_sent_to_match(node, tmp_path):
    node.order("new", "halted", "buy", 3, 1)
    node.run(commands.set_phase(0, "halted"))
    (tmp_path / "test.py").write_text(
        "import sys\nfrom pathlib import Path\n"
        "from twinbook.journal.cursor import Cursor\nfrom twinbook.journal.disk import Folder\n"
        "frames = Cursor(Folder(Path(sys.argv[1], 'journal')))\n"
        "pairs = [row for each in frames for row in each.commands[['action', 'qty']].tolist()]\n"
        f"sys.exit((0, 3) in pairs and {Action.SET_PHASE.value} in dict(pairs))\n"
    )
    test = f'PYTHONPATH={ROOT} {sys.executable} {tmp_path}/test.py "$TWINBOOK_CASE"'
    printed, quantities = shrunk(node, tmp_path, "--test", test)
    assert quantities == ["3"] and "Run its journal" in printed and "twinbook match" not in printed


def test_a_funded_case_has_settings_that_load(node, tmp_path):
    terms = {"base": "R", "quote": "USD", "taker_fee_percent": 1}
    node.run(commands.configure(node.machine.matcher.catalog, terms, symbol="RARE"))
    node.order("new", "unpaid", "buy", 7, 1, symbol="RARE")
    test = 'cd "$TWINBOOK_CASE"; ! (grep unpaid *.csv && grep taker_fee *.toml && grep USD *.toml)'
    shrunk(node, tmp_path, "--test", test)
    matched = run_here("match", tmp_path / "case/orders.csv", "-c", tmp_path / "case")
    assert matched.cells("reason") == ["insufficient_funds"]


def test_an_id_with_spaces_around_it_is_written_as_it_is(node, tmp_path):
    node.order("new", ' "a" ', "buy", 7, 1)
    printed, _ = shrunk(node, tmp_path, "--test", '! grep -q ,7, "$TWINBOOK_CASE/orders.csv"')
    matched = run_here("match", tmp_path / "case/orders.csv", "-c", tmp_path / "case")
    assert "twinbook match" in printed and [row["id"] for row in matched.rows] == [' "a" ']
