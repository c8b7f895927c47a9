"""Archives of closed segments: reading them, damaging them, and cutting a journal inside one."""

import io
import os
import threading
import tracemalloc

import pytest
import zstandard

from tests.journal.journals import contents, flip, open_journal, read_ids, write
from tests.journal.test_writer import fail
from twinbook.journal import archive
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import Folder
from twinbook.journal.segments import JournalDamage, archive_name, segment_name
from twinbook.journal.upkeep import archive_oldest
from twinbook.journal.writer import cut_at_damage, cut_journal

IDS = list(range(60))


def archive_all(disk):
    while archive_oldest(disk):
        pass


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "PIECE_BYTES", 1000)  # so that frames straddle pieces
    disk = Folder(tmp_path / "journal")
    write(open_journal(disk), IDS)
    return disk


def test_closed_segments_are_replaced_by_what_plain_zstd_reads(disk):
    before = contents(disk.path)
    archive_all(disk)
    assert disk.names() == [archive_name(0), archive_name(24), segment_name(48)]
    for path in disk.path.glob("*.zst"):
        stream = io.BytesIO(path.read_bytes())
        reader = zstandard.ZstdDecompressor().stream_reader(stream, read_across_frames=True)
        assert reader.read() == before[path.with_suffix("")]
    write(open_journal(disk), [60])
    assert read_ids(disk) == [*IDS, 60]
    assert Cursor(disk, 30).next().first_seq == 31


def test_any_flipped_or_cut_byte_gives_the_right_frames_or_damage(disk):
    archive_all(disk)
    path = disk.path / archive_name(24)
    whole, harmless = path.read_bytes(), 0
    for offset in range(len(whole)):
        flip(path, offset, 1 << offset % 8)
        try:
            assert read_ids(disk) == IDS
            harmless += 1
        except JournalDamage as damage:
            assert damage.place.segment == path.name
        path.write_bytes(whole[:offset])
        with pytest.raises(JournalDamage, match=path.name):
            read_ids(disk)
        path.write_bytes(whole)
    assert harmless < len(whole) // 20


def test_a_journal_that_ends_in_an_archive_has_lost_its_end(disk):
    archive_all(disk)
    (disk.path / segment_name(48)).unlink()
    with pytest.raises(JournalDamage, match=r"number 49 .*next segment is missing"):
        open_journal(disk)
    assert cut_at_damage(disk, "salvage") == open_journal(disk).tip.seq == 48


@pytest.mark.parametrize("seq", [0, 10, 24, 30])
def test_a_journal_is_cut_inside_an_archive_and_goes_on(disk, seq):
    archive_all(disk)
    cut_journal(Cursor(disk, seq), "cut")
    write(open_journal(disk), IDS, epoch=2)
    archive_all(disk)
    assert read_ids(disk) == IDS[:seq] + IDS


def test_a_segment_that_is_cut_while_it_is_compressed_is_left_alone(disk, monkeypatch):
    compress = archive.compress

    def compress_and_cut(view):
        stored = compress(view)
        cut_journal(Cursor(disk, 10), "cut")
        write(open_journal(disk), range(100, 130), epoch=2)
        return stored

    monkeypatch.setattr(archive, "compress", compress_and_cut)
    archive_oldest(disk)
    assert read_ids(disk) == [*range(10), *range(100, 130)]


def test_a_failed_or_wrong_archive_costs_nothing_and_is_made_again(disk, monkeypatch, caplog):
    for owner, name, fault in ((os, "fsync", fail), (archive, "compress", lambda view: b"wrong")):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, fault)
            assert not archive_oldest(disk)
        assert read_ids(disk) == IDS
    assert "No space" in caplog.text and "does not read back" in caplog.text
    archive_all(disk)
    assert disk.names() == [archive_name(0), archive_name(24), segment_name(48)]
    assert read_ids(disk) == IDS


def test_readers_miss_nothing_while_segments_are_archived(disk):
    write(open_journal(disk), range(60, 1000))
    archiver = threading.Thread(target=archive_all, args=[disk])
    archiver.start()
    while archiver.is_alive():
        assert read_ids(disk) == list(range(1000))
    assert sum(name.endswith(".seg") for name in disk.names()) == 1


def test_reading_an_archive_takes_far_less_memory_than_its_segment(tmp_path):
    disk = Folder(tmp_path / "journal")
    write(open_journal(disk, 2**24), [list(range(1000))] * 220)
    archive_all(disk)
    tracemalloc.start()
    assert sum(frame.count for frame in Cursor(disk)) == 220_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22
