"""What retention deletes, and what it must not."""

import pytest

from tests.journal.journals import Recorder, flip
from tests.journal.test_archive import archive_all
from tests.snapshot.test_restore import start_of
from twinbook.journal.cursor import Cursor
from twinbook.journal.segments import list_segments
from twinbook.snapshot.retention import Retention


@pytest.fixture
def node(tmp_path):
    """Snapshots at 105, 205 ... 505, and segments of about 40 commands."""
    node = Recorder(tmp_path, 4096)
    for _ in range(5):
        node.trade(100, 10)
        node.snapshot()
    archive_all(node.folder.journal)
    return node


def keep(node, **limits):
    """Return the journal's start and the snapshots afterwards; each must still recover."""
    Retention(**limits).apply(node.folder.journal, node.folder.snapshots)
    seqs = node.folder.snapshots.seqs()
    assert [start_of(node, at_most=seq) for seq in seqs] == seqs
    return list_segments(node.folder.journal)[0], seqs


def test_by_default_no_journal_is_deleted(node):
    assert keep(node, snapshots=2) == (0, [405, 505])


def test_the_journal_reaches_back_to_every_snapshot_that_is_kept(node):
    assert keep(node, snapshots=3, segments=1) == (275, [305, 405, 505])


def test_the_segments_that_are_kept_have_a_snapshot_to_replay_from(node):
    assert keep(node, snapshots=1, segments=100) == (0, [105, 205, 305, 405, 505])
    assert keep(node, snapshots=1, segments=7) == (195, [205, 305, 405, 505])
    assert keep(node, snapshots=1) == (195, [205, 505])


def test_what_a_standby_or_a_client_is_reading_stays(node):
    cursor = Cursor(node.folder.journal, 150)
    assert keep(node, snapshots=1, segments=1)[0] == 75
    assert list(cursor)[-1].last_seq == 505
    assert keep(node, snapshots=1, segments=1)[0] == 395


def test_nothing_is_deleted_on_the_strength_of_a_damaged_snapshot(node, caplog):
    flip(node.folder.snapshots.folder(405) / "data.mdb", 9000)
    before = node.folder.journal.names()
    Retention(snapshots=2, segments=1).apply(node.folder.journal, node.folder.snapshots)
    assert node.folder.journal.names() == before
    assert "stay for now" in caplog.text
