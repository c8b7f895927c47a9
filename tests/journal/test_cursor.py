"""One test for each row of the cursor's table, and reading beside a writer."""

import subprocess
import sys

import pytest

from tests.journal.journals import FRAME_BYTES, flip, open_journal, overwrite, read_ids, write
from twinbook.journal import segments
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Folder
from twinbook.journal.segments import JournalDamage, JournalError, list_segments, segment_name

PER_SEGMENT = 24


@pytest.fixture
def disk(tmp_path):
    disk = Folder(tmp_path / "journal")
    write(open_journal(disk), range(1, 61))
    assert list_segments(disk) == [0, 24, 48]
    return disk


def place(disk, seq):
    """Return the file and the offset of a command's frame."""
    before, index = divmod(seq - 1, PER_SEGMENT)
    name = segment_name(before * PER_SEGMENT)
    return disk.path / name, segments.HEADER.size + index * FRAME_BYTES


def test_it_goes_on_in_the_next_segment_and_ends_at_zeros(disk):
    cursor = Cursor(disk)
    assert [frame.first_seq for frame in cursor] == list(range(1, 61))
    assert cursor.torn_bytes == 0


def test_other_bytes_at_the_end_are_a_torn_tail(disk):
    overwrite(*place(disk, 61), b"half a frame")
    cursor = Cursor(disk)
    assert len(list(cursor)) == 60
    assert cursor.torn_bytes == 12


@pytest.mark.parametrize("seq", [5, 24, 25, 59])
def test_a_bad_frame_before_a_good_frame_or_a_segment_is_damage(disk, seq):
    path, offset = place(disk, seq)
    flip(path, offset + 100)
    with pytest.raises(JournalDamage, match=rf"number {seq} .*{path.name}, offset {offset}\)"):
        read_ids(disk)


def test_a_zeroed_frame_is_not_the_end(disk):
    overwrite(*place(disk, 50), bytes(FRAME_BYTES))
    with pytest.raises(JournalDamage, match="number 50"):
        read_ids(disk)


def test_a_missing_segment_is_damage(disk):
    place(disk, 25)[0].unlink()
    with pytest.raises(JournalDamage, match="next segment starts at 49"):
        read_ids(disk)


def test_a_segment_or_a_frame_of_another_history_is_damage(disk, tmp_path):
    other = Folder(tmp_path / "other")
    write(open_journal(other), range(101, 161))
    path, offset = place(other, 30)
    place(disk, 30)[0].write_bytes(path.read_bytes())
    with pytest.raises(JournalDamage, match="another history"):
        read_ids(disk)
    path, offset = place(other, 5)
    overwrite(*place(disk, 5), path.read_bytes()[offset : offset + FRAME_BYTES])
    with pytest.raises(JournalDamage, match=r"number 5 .*does not follow"):
        read_ids(disk)


def test_a_renamed_segment_and_a_newer_format_are_named(disk, monkeypatch):
    monkeypatch.setattr(segments, "FORMAT_VERSION", 0)
    with pytest.raises(JournalError, match=r"format 1.*upgrade"):
        Cursor(disk)
    monkeypatch.undo()
    place(disk, 49)[0].rename(disk.path / segment_name(50))
    with pytest.raises(JournalDamage, match="renamed"):
        Cursor(disk, 55)


def test_it_stands_at_the_frame_boundary_at_or_before_a_command(tmp_path):
    disk = Folder(tmp_path / "journal")
    write(open_journal(disk), [[0] * 10] * 10)
    assert [Cursor(disk, seq).seq for seq in (0, 9, 10, 40, 45, 999)] == [0, 0, 10, 40, 40, 100]


def test_it_sees_an_empty_segment_replaced_by_a_larger_one(tmp_path):
    disk = Folder(tmp_path / "journal")
    journal = open_journal(disk)
    cursor = Cursor(disk)
    assert cursor.next() is None
    write(journal, [[7] * 100, 8])
    assert [frame.count for frame in cursor] == [100, 1]


WRITER = """
import sys
from pathlib import Path
from tests.journal.journals import open_journal, write
from twinbook.journal.disk import Folder
journal = open_journal(Folder(Path(sys.argv[1])), 2**16)
write(journal, ([each] * (1 + each % 50) for each in range(3000)))
"""


def test_a_reader_beside_a_live_writer_sees_every_frame_once(tmp_path):
    disk = Folder(tmp_path / "journal")
    open_journal(disk, 2**16)
    cursor, seen = Cursor(disk), []
    with subprocess.Popen([sys.executable, "-c", WRITER, disk.path]) as writer:
        while writer.poll() is None:
            seen += [frame.commands["id"][0] for frame in cursor]
    seen += [frame.commands["id"][0] for frame in cursor]
    assert seen == list(range(3000))
