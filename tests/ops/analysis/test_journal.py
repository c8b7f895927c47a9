"""Journals and snapshots, opened from Python."""

import doctest
import shutil
import tarfile
import tracemalloc
from datetime import UTC, datetime
from decimal import Decimal as D

import numpy as np
import pytest

import twinbook
from tests.conftest import ROOT
from tests.journal.journals import DAWN, SECOND, Recorder, contents, flip
from twinbook import Action, EventKind, TwinbookError, open_journal, open_snapshot
from twinbook.engine.model.events import decode_events, without_answers
from twinbook.ops.audit.dump import command_rows
from twinbook.ops.audit.playback import END
from twinbook.ops.audit.selection import Selection
from twinbook.snapshot.data_folder import DataFolder


@pytest.fixture(scope="module")
def live_events(node):
    return decode_events(without_answers(np.concatenate(node.events)), node.machine.matcher.catalog)


@pytest.fixture
def copied(node, tmp_path):
    return shutil.copytree(node.path, tmp_path / "copy")


def at(seconds):
    return datetime.fromtimestamp(DAWN // SECOND + seconds, UTC)


@pytest.mark.parametrize(
    ("filters", "wanted"),
    [
        ({}, lambda e: True),
        ({"from_seq": 230, "until": 441}, lambda e: 230 <= e.seq <= 441),
        ({"from_time": at(19)}, lambda e: e.time >= DAWN + 19 * SECOND),
        ({"until_time": at(8.7)}, lambda e: e.time <= DAWN + 8.7 * SECOND),
        ({"symbol": "BOLT"}, lambda e: e.symbol == "BOLT"),
        ({"account": ["bob"]}, lambda e: "bob" in (e.account, e.maker_account)),
        ({"order": ["ask", 7]}, lambda e: {e.id, e.maker_id} & {"ask", 7}),
        ({"event": [EventKind.TRADE, "busted"]}, lambda e: e.event in ("trade", "busted")),
    ],
)
def test_the_events_are_those_that_the_node_made(journal, live_events, filters, wanted):
    assert list(journal.events(**filters)) == list(filter(wanted, live_events)) != []


@pytest.mark.parametrize(
    ("filters", "wanted"),
    [
        ({"from_seq": 230, "until": 441}, lambda c: 230 <= c.seq <= 441),
        ({"from_time": at(3), "until_time": at(5)}, lambda c: 8 <= c.seq <= 10),
        ({"symbol": "BOLT"}, lambda c: c.symbol == "BOLT"),
        ({"account": "bob", "order": 7}, lambda c: (c.account, c.id) == ("bob", 7)),
        ({"order": "ask"}, lambda c: c.id == "ask" or c.action == "bust"),
        ({"action": [Action.DELIST, "modify"]}, lambda c: c.action in ("delist", "modify")),
    ],
)
def test_commands_are_filtered(journal, filters, wanted):
    assert list(journal.commands(**filters)) == list(filter(wanted, journal.commands())) != []


def test_a_command_has_each_of_its_terms(journal):
    orders = {each.id: each for each in journal.commands(until=18, action="new")}
    assert orders["ask"].terms == {
        "symbol": "ACME", "account": "ann", "type": "limit", "tif": "gtc",
        "display_qty": 8, "post_only": False,
    }  # fmt: skip
    assert (orders["money"].quote_qty, orders["money"].qty) == (D("35.5"), None)
    assert (orders["least"].min_qty, orders["least"].stop_price) == (3, None)
    assert (orders["stop"].trail, orders["off"].price) == (D("0.75"), D("9.00001"))
    assert (orders["b2"].price, orders["b2"].qty) == (D("7.001"), D("1.5"))
    (modify,) = journal.commands(until=18, action="modify")
    assert (modify.qty, modify.total_qty, modify.symbol) == (None, 15, None)


def test_each_order_entered_again_does_what_it_did(journal):
    for command in journal.commands(until=18, action="new"):
        engine = journal.engine_at(command.seq - 1)
        engine.time = command.time
        events = engine.submit(
            command.id, command.side, command.price, command.qty, **command.terms
        )
        original = journal.events(from_seq=command.seq, until=command.seq)
        assert [(e.seq, e.time, e.event, e.price, e.qty, e.trade_id) for e in events] == [
            (e.seq, e.time, e.event, e.price, e.qty, e.trade_id) for e in original
        ]


def test_commands_say_what_replay_prints(mixed):
    printed = command_rows(DataFolder(mixed.path), 1, END, Selection())
    for command, row in zip(mixed.commands(), (r for rows in printed for r in rows), strict=True):
        names = ["seq", "time", "sender", "request", "action", "symbol", "account"]
        if command.action == "new":
            names += ["id", "price", "qty", "display_qty"]
        ours = {name: getattr(command, name) for name in names}
        assert {name: str(value) for name, value in ours.items() if value is not None} == {
            name: str(row[name]) for name in names if row[name] is not None
        }


def test_an_engine_is_had_at_any_command_or_time_and_nothing_is_written(node, journal):
    before = contents(node.path)
    assert (journal.first_seq, journal.last_seq) == (1, node.seq)
    assert journal.engine_at().state_hash() == node.state_hash
    assert [journal.engine_at(seq).seq for seq in (0, 233, node.seq)] == [0, 233, node.seq]
    for seconds, is_open in [(8.4, True), (8.6, False)]:
        engine = journal.engine_at(time=at(seconds))
        assert ("brief" in [order.id for order in engine.orders()]) == is_open
        (event,) = engine.cancel("ask")
        assert (event.seq, event.time, event.request) == (14, DAWN + int(seconds * 10) * 10**8, 1)
    assert len(engine.process(np.zeros(10_000, twinbook.COMMAND_DTYPE))) == 10_000
    assert contents(node.path) == before


def test_a_snapshot_opens_from_any_folder_that_holds_it(node, journal, tmp_path):
    older, newer = node.folder.snapshots.seqs()
    snapshots = shutil.copytree(node.path / "snapshots", tmp_path / "kept")
    alone = shutil.copytree(node.folder.snapshots.folder(newer), tmp_path / "alone")
    before, expected = contents(tmp_path), journal.engine_at(newer)
    for path in (node.path, str(snapshots), alone):
        engine = open_snapshot(path)
        assert (engine.state_hash(), engine.time) == (expected.state_hash(), expected.time)
        assert engine.submit("x", "buy", 1, 1)[0].seq == newer + 1
    assert open_snapshot(snapshots, older).seq == older
    assert contents(tmp_path) == before


def test_what_the_first_release_stored_opens_under_its_rules(tmp_path):
    with tarfile.open(ROOT / "tests/releases/0.1.0/stored.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    engine = open_snapshot(tmp_path / "venue/a")
    journal = open_journal(tmp_path / "venue/a")
    before = engine.state_hash()
    assert journal.engine_at(engine.seq).state_hash() == before
    lines = (tmp_path / "venue/a.events.csv").read_text().count("\n")
    assert twinbook.to_arrow(journal.events()).num_rows == lines - 1
    with pytest.raises(ValueError, match="needs version 2"):
        engine.add_instrument("NEW", 1, min_order_qty=2)
    assert (engine.catalog.rules_version, engine.state_hash()) == (1, before)


def test_a_shortened_journal_says_where_it_begins(node, copied, live_events, caplog):
    min((copied / "journal").glob("*.seg")).unlink()
    journal, start = open_journal(copied), node.folder.snapshots.seqs()[0]
    assert list(journal.events()) == [event for event in live_events if event.seq > start]
    assert f"replaying from the snapshot at {start}" in caplog.text
    for call in (lambda: journal.engine_at(5), lambda: journal.commands(from_seq=5)):
        with pytest.raises(ValueError, match=f"can only begin after command {start}"):
            call()


def test_a_follower_gets_what_is_written_later(tmp_path):
    node = Recorder(tmp_path)
    journal = open_journal(tmp_path)
    streams = journal.events(follow=True), journal.commands(follow=True, action="new")
    for id in (1, 2):
        node.order("new", id, "buy", 1, 1)
        assert [next(stream).id for stream in streams] == [id, id]
    for stream in streams:
        with pytest.raises(ValueError, match="needs an end"):
            twinbook.to_arrow(stream)
        stream.close()
        assert list(stream) == []


def test_the_first_event_comes_before_the_rest_is_decoded(tmp_path):
    Recorder(tmp_path, 2**24).trade(60_000, frame_commands=60_000)
    tracemalloc.start()
    try:
        for stream in (
            open_journal(tmp_path).events(),
            open_journal(tmp_path).commands(from_seq=6),
        ):
            assert next(stream).seq == 6
        assert tracemalloc.get_traced_memory()[1] < 25 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda j: j.events(event="trdae"), ValueError, "no event 'trdae'"),
        (lambda j: j.commands(action="add"), ValueError, "no action 'add'"),
        (lambda j: j.events(symbols="ACME"), TypeError, "no filter 'symbols'"),
        (lambda j: j.events(symbol=[]), ValueError, "empty list"),
        (lambda j: list(j.events(symbol="ACNE")), ValueError, "no instrument 'ACNE'"),
        (lambda j: list(j.commands(account="cy")), ValueError, "no account 'cy'"),
        (lambda j: j.events(until_time=datetime(2027, 1, 1)), ValueError, "needs a time zone"),
        (lambda j: j.events(from_seq=9, until=3), ValueError, "ends before it begins"),
        (lambda j: j.engine_at(10**6), ValueError, "the journal ends at command 518"),
        (lambda j: j.engine_at(-1), ValueError, "must not be negative"),
        (lambda j: j.engine_at("5"), TypeError, "a command's number"),
        (lambda j: open_snapshot(j.path, 3), ValueError, "no snapshot at 3"),
        (lambda j: open_journal(j.path / "none"), ValueError, "there is no folder"),
    ],
)
def test_a_mistake_is_named(journal, call, error, message):
    with pytest.raises(error, match=message):
        call(journal)


def test_damage_is_raised_after_all_that_comes_before_it(copied, live_events):
    flip(sorted((copied / "journal").glob("*.seg"))[2], 300)
    events = []
    with pytest.raises(TwinbookError, match="damaged"):
        events.extend(open_journal(copied).events())
    assert events == live_events[: len(events)] != []
    with pytest.raises(TwinbookError, match="damaged"):
        twinbook.to_arrow(open_journal(copied).commands())


@pytest.mark.parametrize(
    "spoil", [lambda data: data[:50], lambda data: b"id,side\n" * 999, lambda _: b""]
)
def test_a_truncated_or_foreign_file_is_named(copied, spoil):
    segment, store = min(copied.glob("journal/*.seg")), max(copied.glob("snapshots/*/data.mdb"))
    for path, call in [(segment, open_journal), (store, open_snapshot)]:
        path.write_bytes(spoil(path.read_bytes()))
        with pytest.raises(TwinbookError, match=str(path.parent)):
            call(copied)


def test_the_manual_is_true(tmp_path, monkeypatch):
    node = Recorder(tmp_path / "venue")
    node.order("new", "s1", "sell", 5, "100.25")
    node.order("new", "s2", "sell", 5, "100.50")
    node.order("new", "b1", "buy", 8, "100.50", account="bob")
    node.snapshot()
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/python-audit.md").read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, "python-audit.md", None, 0)
    results = doctest.DocTestRunner().run(examples)
    assert results.attempted and not results.failed
