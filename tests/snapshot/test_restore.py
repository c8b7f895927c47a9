"""One test for each row of `restore`'s table: fault kinds S4, S5, J2 and J3."""

import shutil

import pytest

from tests.engine.venues import batch
from tests.journal.journals import VENUE, Recorder, open_journal
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import FIRST_RULES, EventKind, Side, Stp
from twinbook.journal import frames
from twinbook.journal.cursor import Cursor
from twinbook.journal.segments import JournalDamage, list_segments, segment_name
from twinbook.journal.writer import cut_journal
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.encoding import SnapshotError
from twinbook.snapshot.replay import restore


@pytest.fixture
def node(tmp_path):
    """Snapshots at 105 and 205, and a journal to 305 in segments of 40 commands."""
    node = Recorder(tmp_path / "a", 4096)
    for _ in range(2):
        node.trade(100, 10)
        node.snapshot()
    node.trade(100, 10)
    return node


def start_of(node, **options):
    """Recover to the live state, and return the command after which replay began."""
    machine, cursor = restore(node.folder.journal, node.folder.snapshots, "pin", **options)
    start = cursor.seq
    for frame in cursor:
        machine.apply(frame)
    assert machine.matcher.image().state_hash() == node.state_hash
    assert machine.digest == node.machine.digest
    return start


def drop_segments(node, through):
    for start in list_segments(node.folder.journal):
        if start < through:
            (node.folder.journal.path / segment_name(start)).unlink()


def test_the_newest_snapshot_that_is_early_enough_is_used(node):
    assert [start_of(node, at_most=seq) for seq in (None, 205, 204, 104)] == [205, 205, 105, 0]


def test_s4_a_damaged_snapshot_gives_way_to_an_older_one_and_then_to_the_journal(node):
    for damaged, start in ((205, 105), (105, 0)):
        (node.folder.snapshots.folder(damaged) / "data.mdb").write_bytes(b"")
        noticed = []
        assert start_of(node, on_damage=noticed.append) == start
        assert noticed[-1] == damaged


def test_s5_a_journal_that_starts_after_every_snapshot_is_refused(node):
    drop_segments(node, 120)
    assert start_of(node) == 205
    node.folder.snapshots.remove(205)
    with pytest.raises(JournalDamage, match=r"starts at command \d+, and no good snapshot"):
        start_of(node)


def test_s5_a_journal_that_ends_before_the_snapshot_is_refused(node):
    cut_journal(Cursor(node.folder.journal, 185), "lost")
    with pytest.raises(JournalDamage, match="ends at command 185, but there is a snapshot at 205"):
        start_of(node)


@pytest.mark.parametrize(
    ("options", "cause"), [({}, "other commands"), ({"venue": bytes(16)}, "the venue 0000")]
)
def test_s5_a_snapshot_of_another_history_is_refused(node, tmp_path, options, cause):
    other = Recorder(tmp_path / "b", **options)
    other.trade(250, seed=9)
    shutil.copytree(
        other.folder.snapshots.folder(other.snapshot()), node.folder.snapshots.folder(255)
    )
    with pytest.raises(SnapshotError, match=f"another history .*{cause}"):
        start_of(node)


def test_j3_what_a_snapshot_includes_is_not_applied_again(tmp_path):
    node = Recorder(tmp_path)
    node.order("new", "a", "sell", 10, 100)
    node.order("new", "b", "buy", 3, 100)
    node.snapshot()
    assert Recorder(tmp_path).machine.matcher.image().tables["orders"]["qty"].tolist() == [7]


def test_j2_restarts_with_and_without_a_snapshot_or_orders_lose_nothing(tmp_path):
    for count, snapshot in ((70, False), (70, True), (0, False), (70, True), (1, False)):
        node = Recorder(tmp_path, 4096)
        if count:
            node.trade(count, 10)
        if snapshot:
            node.snapshot()
        assert start_of(node, at_most=0) == 0
    assert node.seq == 5 + 211


def test_a_journal_that_names_no_rules_replays_under_the_first(tmp_path):
    folder = DataFolder(tmp_path)
    journal = open_journal(folder.journal, 2**16, VENUE)
    opening = [commands.list_instrument(0, Instrument.of("X", 1)), commands.open_account(0, "a")]
    crossed = batch(id=[1, 2], side=[Side.BUY, Side.SELL], price=1, qty=1, stp=Stp.CANCEL_BOTH)
    auction = [commands.set_phase(0, "auction"), crossed, commands.set_phase(0, "continuous")]
    journal.append(frames.sequence(journal.tip, 0, 0, [*opening, *auction]))
    machine, cursor = restore(folder.journal, folder.snapshots, "pin")
    assert EventKind.TRADE in machine.apply(next(iter(cursor)))["kind"]
    assert machine.matcher.catalog.rules_version == FIRST_RULES
