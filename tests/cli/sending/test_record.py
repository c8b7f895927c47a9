"""The record of how far a file has been sent."""

import errno
import os
from pathlib import Path

import pytest

from twinbook.cli.sending import record
from twinbook.cli.sending.record import Progress, Record
from twinbook.gateway.client.checkpoint import Checkpoint


@pytest.fixture(autouse=True)
def _state(tmp_path, monkeypatch):
    monkeypatch.setenv("TWINBOOK_STATE", str(tmp_path))


def opened(name="orders"):
    return Record.of(Path(name), b"venue")


def after(request):
    return Progress("digest", "", checkpoint=Checkpoint({}, request, request + 1, 0))


def test_a_torn_write_leaves_the_progress_before_it():
    with opened() as first:
        first.save(after(1))
        first.save(after(2))
    newest = first.folder / "0"
    whole = newest.read_bytes()
    for size in range(len(whole) + 1):
        newest.write_bytes(whole[:size])
        with opened() as again:
            assert again.progress.checkpoint.last_request == 1 + (size == len(whole))


def test_a_full_disk_leaves_no_record_that_says_nothing_was_sent(monkeypatch, caplog):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with opened() as first:
        first.save(Progress("digest", ""))
        monkeypatch.setattr(os, "pwrite", fail)
        first.save(after(0), durably=True)
    with opened() as again:
        assert again.progress is None and "No space left" in caplog.text


def test_records_are_bounded_and_unfinished_ones_are_kept_longest(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "MAX_RECORDS", 10)
    with opened() as unfinished:
        unfinished.save(after(1))
    for number in range(30):
        with opened(str(number)) as each:
            each.save(Progress("digest", "", is_finished=True))
    assert len(list((tmp_path / "sends").iterdir())) <= 10 and unfinished.folder.exists()
