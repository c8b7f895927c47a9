"""Recovery, cutting and failing disks: fault kinds J1, J2 and J5."""

import errno
import fcntl
import os

import pytest

from tests.journal.journals import (
    FRAME_BYTES,
    contents,
    flip,
    open_journal,
    overwrite,
    read_ids,
    write,
)
from twinbook.journal import segments
from twinbook.journal.cursor import Cursor
from twinbook.journal.disk import DiskError, Folder
from twinbook.journal.segments import JournalDamage, JournalError, segment_name
from twinbook.journal.writer import cut_at_damage, cut_journal


@pytest.fixture
def disk(tmp_path):
    return Folder(tmp_path / "journal")


def offset_of(seq):
    return segments.HEADER.size + (seq - 1) * FRAME_BYTES


def test_j1_a_last_frame_cut_at_any_byte_is_dropped_and_writing_goes_on(disk, monkeypatch):
    for sync in ("fsync", "fdatasync"):  # thousands of them, and no power is cut here
        monkeypatch.setattr(os, sync, lambda descriptor: None, raising=False)
    write(open_journal(disk), range(1, 11))
    path = disk.path / segment_name(0)
    whole = path.read_bytes()
    for end in range(offset_of(10), len(whole.rstrip(b"\0"))):
        for padding in (0, len(whole)):  # the file is short, or the write is
            for each in disk.path.iterdir():
                each.unlink()
            path.write_bytes(whole[:end].ljust(padding, b"\0"))
            write(open_journal(disk), [20, 21])
            assert open_journal(disk).tip.seq == 11
            assert read_ids(disk) == [*range(1, 10), 20, 21]


def test_a_torn_tail_is_kept_for_people(disk, tmp_path):
    write(open_journal(disk), [1])
    overwrite(disk.path / segment_name(0), offset_of(2), b"unfinished")
    open_journal(disk)
    assert b"unfinished" in (tmp_path / "set-aside/test/journal" / segment_name(1)).read_bytes()


def test_j1_damage_at_any_byte_of_a_middle_frame_stops_recovery_and_changes_nothing(disk, tmp_path):
    write(open_journal(disk), range(1, 11))
    for offset in range(offset_of(5), offset_of(6)):
        flip(disk.path / segment_name(0), offset)
        before = contents(tmp_path)
        with pytest.raises(JournalDamage, match="sequence number 5 "):
            open_journal(disk)
        assert contents(tmp_path) == before
        flip(disk.path / segment_name(0), offset)


def test_j2_writing_goes_on_after_each_restart(disk):
    written = []
    for count in (24, 0, 30, 1, 0, 17):  # one of these stops at a segment's very end
        ids = range(len(written), len(written) + count)
        write(open_journal(disk), ids)
        written += ids
    assert read_ids(disk) == written
    assert open_journal(disk).tip.seq == len(written)


def fail(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("short", [False, True])
def test_j5_a_failed_or_short_write_is_an_error_and_moves_nothing(disk, monkeypatch, short):
    journal = open_journal(disk)
    write(journal, range(1, 6))
    pwrite = os.pwrite
    with monkeypatch.context() as patch:
        patch.setattr(
            os, "pwrite", (lambda f, data, at: pwrite(f, data[:90], at)) if short else fail
        )
        with pytest.raises(DiskError, match="only 90 of 160" if short else "No space"):
            write(journal, [6])
    assert journal.tip.seq == open_journal(disk).tip.seq == 5


def test_j5_a_failed_sync_is_an_error(disk, monkeypatch):
    journal = open_journal(disk)
    monkeypatch.setattr(os, "fdatasync", fail, raising=False)
    with pytest.raises(DiskError, match=r"cannot sync .*No space"):
        write(journal, [1])


def test_a_sync_after_a_failed_one_does_not_claim_the_lost_writes(disk, monkeypatch):
    journal = open_journal(disk)
    with monkeypatch.context() as patch, pytest.raises(DiskError):
        patch.setattr(os, "fdatasync", fail, raising=False)
        write(journal, [1])
    for attempt in (journal.syncer(), journal.close_segment):
        with pytest.raises(DiskError, match=r"cannot sync .*No space"):
            attempt()


@pytest.mark.parametrize("code", [errno.EINVAL, errno.EOPNOTSUPP])
def test_space_is_reserved_where_the_file_system_cannot_allocate(disk, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    disk.create("file", 3_000_000, b"start")
    assert (disk.path / "file").read_bytes() == b"start".ljust(3_000_000, b"\0")


def test_space_is_reserved_by_a_c_library_that_reads_the_file_to_do_it(disk, monkeypatch):
    def emulate(descriptor, offset, size):
        os.pread(descriptor, 1, offset)
        os.pwrite(descriptor, b"\0", offset + size - 1)

    monkeypatch.setattr(os, "posix_fallocate", emulate, raising=False)
    disk.create("file", 5000, b"start")
    assert (disk.path / "file").read_bytes() == b"start".ljust(5000, b"\0")


def test_a_segment_that_a_dead_process_named_is_not_used_until_its_name_is_durable(
    disk, monkeypatch
):
    open_journal(disk)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(DiskError, match="No space"):
        open_journal(disk)


def test_a_system_that_has_a_full_sync_uses_it_and_heeds_its_errors(disk, monkeypatch):
    journal = open_journal(disk)
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", fail)
    with pytest.raises(DiskError, match="cannot sync"):
        write(journal, [1])


def test_a_full_disk_shows_when_a_segment_is_made_and_leaves_no_litter(disk, monkeypatch):
    journal = open_journal(disk)
    with monkeypatch.context() as patch:
        patch.setattr(os, "posix_fallocate", fail, raising=False)
        with pytest.raises(DiskError, match="No space"):
            write(journal, range(30))
    assert disk.names() == [segment_name(0)]
    assert open_journal(disk).tip.seq == 24


def test_another_venues_journal_and_an_older_epoch_are_refused(disk):
    journal = open_journal(disk)
    write(journal, [1], epoch=2)
    with pytest.raises(JournalError, match="does not follow"):
        write(journal, [2], epoch=1)
    with pytest.raises(JournalError, match="belongs to the venue"):
        open_journal(disk, venue=bytes(16))


@pytest.mark.parametrize("seq", [0, 10, 24, 30, 60])
def test_what_is_cut_is_set_aside_as_a_journal_of_its_own(disk, tmp_path, seq):
    write(open_journal(disk), range(60))
    cut_journal(Cursor(disk, seq), "cut")
    write(open_journal(disk), [99], epoch=2)
    assert read_ids(disk) == [*range(seq), 99]
    if seq < 60:
        assert read_ids(Folder(tmp_path / "set-aside/cut/journal")) == list(range(seq, 60))


def test_salvage_keeps_all_before_the_damage(disk):
    write(open_journal(disk), range(60))
    flip(disk.path / segment_name(24), offset_of(3) + 90)
    assert cut_at_damage(disk, "salvage") == open_journal(disk).tip.seq == 26


def test_landmarks_are_points_of_the_history_from_its_tip_to_its_start(disk):
    journal = open_journal(disk, 2**14)
    write(journal, range(400))
    marks = journal.landmarks()
    assert (marks[0], marks[-1]) == (journal.tip, journal.start)
    assert len(marks) < 50
    assert all(Cursor(disk, mark.seq).position == mark for mark in marks)
