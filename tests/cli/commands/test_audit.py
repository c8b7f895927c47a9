"""`twinbook snapshot`, `twinbook journal` and `twinbook backup` on folders at rest."""

import json
import shutil
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.command_line import run_here
from tests.journal.journals import Recorder, contents, flip
from tests.journal.test_archive import archive_all
from twinbook.engine.errors import InputError
from twinbook.engine.model import commands
from twinbook.journal.cursor import Cursor
from twinbook.journal.segments import list_segments, segment_name
from twinbook.journal.writer import cut_journal
from twinbook.ops import backup
from twinbook.ops.audit.journals import Head
from twinbook.ops.audit.views import VIEWS
from twinbook.snapshot.retention import Retention


def record(path, seeds=(0, 0, 0)):
    """605 commands, with snapshots at 205 and 405."""
    node = Recorder(path, 2**14)
    for seed in seeds:
        node.trade(200, seed=seed)
        if node.seq < 605:
            node.snapshot()
    return node


@pytest.fixture
def node(tmp_path):
    return record(tmp_path / "a")


def as_json(*arguments, status=0):
    return json.loads(run_here(*arguments, "--json", status=status).stdout)


def test_list_shows_each_snapshot_and_fails_for_a_damaged_one(node):
    first, second = as_json("snapshot", "list", node.path)["snapshots"]
    assert (first["seq"], second["seq"]) == (205, 405)
    assert second["state_hash"] == node.folder.snapshots.header(405).state_hash
    flip(node.folder.snapshots.folder(205) / "data.mdb", 5000)
    first, again = as_json("snapshot", "list", node.path, status=1)["snapshots"]
    assert "checksum is wrong" in first["problem"] and again == second


def test_every_view_prints_in_every_format_also_of_an_empty_book(node, tmp_path):
    empty = Recorder(tmp_path / "empty")
    empty.snapshot()
    for path in (node.path, empty.path):
        for view in VIEWS:
            shown = ["snapshot", "show", path, "--view", view]
            assert len(run_here(*shown).rows) == len(as_json(*shown)[view])
            assert "state hash: " in run_here(*shown, "--format", "table").stdout


def test_depth_orders_tree_and_chains_agree(node):
    def view(name):
        return as_json("snapshot", "show", node.path, "--view", name, "--symbol", "ACME")[name]

    orders, tree = view("orders"), view("tree")
    for level in view("depth"):
        queue = [each for each in orders if each["price"] == level["price"]]
        assert [each["place"] for each in queue] == list(range(1, level["orders"] + 1))
        assert sum(int(each["qty"]) for each in queue) == int(level["qty"])
    assert " ".join(node["ids"] for node in view("chains")).split() == [
        each["id"] for each in orders
    ]
    assert [each["side"] for each in tree if each["parent"] is None] == ["buy", "sell"]
    for level in tree:
        children = [each for each in tree if each["parent"] == level["price"]]
        assert level["height"] == 1 + max((each["height"] for each in children), default=0)
        sides = [Decimal(each["price"]) < Decimal(level["price"]) for each in children]
        assert len(set(sides)) == len(sides)


def test_orders_that_wait_unshown_are_told_apart(tmp_path):
    node = Recorder(tmp_path)
    node.order("new", "ice", "buy", 50, 10, display_qty=10)
    node.order("new", "all", "buy", 7, 10, tif="aon")
    node.order("new", "stop", "buy", 3, type="stop", stop_price=12)
    node.snapshot()
    assert run_here("snapshot", "show", tmp_path).cells("lane price qty hidden") == [
        "shown 10.00 50 40",
        "all_or_none 10.00 7",
        "stop 12.00 3",
    ]


def test_diff_lists_what_changed_between_two_snapshots(tmp_path):
    node = Recorder(tmp_path)
    for id in ("gone", "a", "b", "still"):
        node.order("new", id, "sell", 5, 11 if id == "still" else 10)
    node.snapshot()
    node.order("cancel", "gone")
    node.order("modify", "a", qty=6)
    node.order("modify", "a", qty=5)
    node.order("modify", "b", qty=4)
    node.order("new", "late", "buy", 1, 9)
    node.snapshot()
    changes = run_here("snapshot", "diff", tmp_path).cells("table row change field")
    assert changes == [
        "venue 0 changed seq",
        "venue 0 changed time",
        "orders ACME ann gone removed",
        "orders ACME ann late added",
        "orders ACME ann b changed qty",
        "orders ACME ann b changed place",
    ]


def test_two_nodes_must_agree_at_the_same_command(node, tmp_path):
    same, other = record(tmp_path / "b"), record(tmp_path / "c", (0, 1, 1))
    assert as_json("snapshot", "diff", node.path, same.path)["differences"] == []
    assert as_json("snapshot", "diff", node.path, other.path, "--at", 205)["equal"]
    assert as_json("snapshot", "diff", node.path, other.path, status=1)["differences"]
    found = as_json("journal", "diff", node.path, other.path, status=1)
    assert found["same_through"] == 205
    assert [each["next_frame"]["first_seq"] for each in found["journals"]] == [206, 206]
    same.trade(10)
    archive_all(same.folder.journal)
    Retention(1, 1).apply(same.folder.journal, same.folder.snapshots)
    assert "same through command 605" in run_here("journal", "diff", node.path, same.path).stdout
    assert "differ before" in run_here("journal", "diff", other.path, same.path, status=1).stderr


def test_snapshot_verify_makes_each_of_its_checks(node):
    assert run_here("snapshot", "verify", node.path).cells("seq checksum invariants replay") == [
        "205 ok ok ok",
        "405 ok ok ok",
    ]
    flip(node.folder.snapshots.folder(205) / "data.mdb", 100)
    node.machine.matcher.state.row("venue")["trades"] += 1
    node.snapshot()
    node.order("new", "low", "buy", 1, 1)
    orders = node.machine.matcher.state.arrays["orders"]
    orders["price"][orders["number"] == node.seq] = 10**6  # a bid above every ask
    node.snapshot()
    assert run_here("snapshot", "verify", node.path, status=1).cells(
        "seq checksum invariants replay"
    ) == [
        "205 failed",
        "405 ok ok ok",
        "605 ok ok failed",
        "606 ok failed",
    ]


def test_dump_formats_every_kind_of_command(tmp_path):
    node = Recorder(tmp_path)
    catalog = node.machine.matcher.catalog
    node.run(commands.open_sender(1, 1, "desk", 99, -1), commands.set_phase(1, "halted"))
    node.run(commands.configure(catalog, {"max_orders": 7}, symbol="BOLT"), commands.tick())
    node.order("new", "a", "buy", 5, "10.001", symbol="ACME", tif="ioc")
    node.order("cancel", 7, symbol="NOPE", account="bob")
    columns = "seq action symbol account id side price qty tif detail"
    assert run_here("journal", "dump", tmp_path).cells(columns) == [
        "1 epoch epoch=1 rules_version=2",
        "2 list_instrument ACME tick=0.01 lot=1",
        "3 list_instrument BOLT tick=0.25 lot=1",
        "4 open_account ann",
        "5 open_account bob",
        "6 open_sender bob number=1 cancel_after_ms=-1 name=desk",
        "7 set_phase BOLT phase=halted duration_ms=0",
        "8 set BOLT max_orders=7",
        "9 tick",
        "10 new ACME ann a buy 10.001 5 ioc",
        "11 cancel NOPE bob 7",
    ]
    assert run_here("journal", "dump", tmp_path, "--from", 7, "--symbol", "BOLT").cells("seq") == [
        "7",
        "8",
    ]
    frames = as_json("journal", "dump", tmp_path, "--frames", "--from", 7, "--until", 8)["frames"]
    assert [(each["first_seq"], each["last_seq"]) for each in frames] == [(6, 7), (8, 9)]


def test_verify_prints_a_head_and_later_checks_it(node, tmp_path):
    head = run_here("journal", "verify", node.path).stdout.split()[-1]
    assert head == f"605:{node.journal.tip.hash.hex()}"
    node.trade(300)
    archive_all(node.folder.journal)
    assert (
        "holds the head kept at 605"
        in run_here("journal", "verify", node.path, "--head", head).stdout
    )
    forged = record(tmp_path / "forged", (0, 1, 0))
    assert (
        "has been changed"
        in run_here("journal", "verify", forged.path, "--head", head, status=1).stderr
    )
    cut_journal(Cursor(node.folder.journal, 505), "lost")
    shutil.rmtree(node.path / "digests")
    assert (
        "lies beyond" in run_here("journal", "verify", node.path, "--head", head, status=1).stderr
    )


def test_verify_names_the_damage_in_each_segment(node):
    frames = as_json("journal", "dump", node.path, "--frames")["frames"]
    hit = [frames[2], frames[8], frames[-1]]
    for frame in hit:
        flip(node.folder.journal.path / frame["segment"], frame["offset"] + 200)
    found = as_json("journal", "verify", node.path, status=1)
    places = [(each["segment"], each["offset"], each["seq"]) for each in found["faults"]]
    assert places == [(each["segment"], each["offset"], each["first_seq"]) for each in hit]
    assert found["last_seq"] == hit[0]["first_seq"] - 1


def test_verify_notices_that_the_newest_segment_is_gone(node):
    (node.folder.journal.path / segment_name(list_segments(node.folder.journal)[-1])).unlink()
    assert "end is missing" in run_here("journal", "verify", node.path, status=1).stderr


@given(st.integers(0, 10**18 - 1), st.binary(min_size=32, max_size=32), st.text(max_size=90))
def test_a_head_reads_back_and_other_text_is_refused(seq, hash, text):
    assert Head.parse(str(Head(seq, hash)).upper()) == (seq, hash)
    with pytest.raises(InputError):
        Head.parse(f"{text}x")


@pytest.mark.parametrize("shortened", [False, True])
def test_a_backup_replays_and_trades_on_as_the_original_does(node, tmp_path, shortened):
    archive_all(node.folder.journal)
    if shortened:
        Retention(1, 1).apply(node.folder.journal, node.folder.snapshots)
    before, copy = contents(node.path), tmp_path / "copy"
    assert (
        as_json("backup", node.path, copy)["head"]
        == as_json("journal", "verify", node.path)["head"]
    )
    assert contents(node.path) == before
    assert (
        run_here("replay", copy, "--verify").stdout
        == run_here("replay", node.path, "--verify").stdout
    )
    restored = Recorder(copy)
    for each in (node, restored):
        each.trade(300)
    assert restored.state_hash == node.state_hash
    assert (
        run_here("replay", copy, "--verify").stdout
        == run_here("replay", node.path, "--verify").stdout
    )


def test_a_backup_starts_again_if_the_node_deletes_segments_under_it(node, tmp_path, monkeypatch):
    copy_digests = backup._copy_digests

    def with_retention(*folders):
        other_process = Recorder(node.path).folder
        Retention(1, 1).apply(other_process.journal, other_process.snapshots)
        copy_digests(*folders)

    monkeypatch.setattr(backup, "_copy_digests", with_retention)
    assert as_json("backup", node.path, tmp_path / "copy")["last_seq"] == 605
    assert list_segments(Recorder(tmp_path / "copy").folder.journal)[0] > 0


def test_a_backup_overwrites_nothing_and_leaves_nothing_when_it_fails(node, tmp_path):
    assert "exists already" in run_here("backup", node.path, tmp_path, status=2).stderr
    assert "inside" in run_here("backup", node.path, node.path / "copy", status=2).stderr
    flip(node.folder.journal.path / segment_name(0), 1000)
    assert "damaged" in run_here("backup", node.path, tmp_path / "copy", status=1).stderr
    assert list(tmp_path.iterdir()) == [node.path]


def test_a_journal_that_has_lost_its_start_does_not_pass_for_a_shortened_one(node, caplog):
    (node.folder.journal.path / segment_name(0)).unlink()
    run_here("journal", "verify", node.path)
    assert all(row["price"] for row in run_here("journal", "dump", node.path).rows if row["qty"])
    assert "left empty" not in caplog.text
    shutil.rmtree(node.folder.snapshots.path)
    assert "no good snapshot" in run_here("journal", "verify", node.path, status=1).stderr
    run_here("journal", "dump", node.path)
    assert "left empty" in caplog.text


def test_a_view_with_no_rows_has_its_own_columns(tmp_path):
    Recorder(tmp_path / "full").run(commands.open_sender(1, 0, "desk", 1, 0))
    for view in VIEWS:
        empty = run_here("replay", tmp_path / "full", "--view", view, "--until", 1).stdout
        full = run_here("replay", tmp_path / "full", "--view", view).stdout
        assert empty.splitlines()[0] == full.splitlines()[0], view
    accounts = run_here("replay", tmp_path / "full", "--view", "accounts")
    assert accounts.cells("account orders") == ["ann 0", "bob 0"]
    assert "desk" in run_here("replay", tmp_path / "full", "--view", "senders").cells("name")
