"""The capture of a large state by a forked process."""

import errno
import os
import socket
import tracemalloc

import numpy as np
import psutil
import pytest

from tests.engine.venues import batch, small_venue
from twinbook.engine.model import commands
from twinbook.engine.records import Action, Side
from twinbook.journal.disk import DiskError
from twinbook.journal.frames import Position
from twinbook.snapshot import capture, encoding
from twinbook.snapshot.capture import capture_snapshot, capture_summary
from twinbook.snapshot.child import CaptureError
from twinbook.snapshot.state_machine import FIRST_DIGEST, StateMachine
from twinbook.snapshot.store import SnapshotStore

ORDERS = 150_000


@pytest.fixture
def matcher():
    matcher, ids = small_venue(), np.arange(ORDERS)
    qty = np.random.default_rng(0).integers(1, 2**32, ORDERS)  # too much for the pipe to hold
    matcher.apply(batch(id=ids, side=Side.BUY, price=1 + ids % 500, qty=qty), 0)
    named = commands.order_command(matcher.catalog, Action.NEW, "a", side="buy", qty=1, price=1)
    matcher.apply(named, 0)
    return matcher


def snapshot_of(matcher):
    return capture_snapshot(StateMachine(matcher, b"", Position(matcher.seq, 0, b""), FIRST_DIGEST))


def with_child(capture, matcher):
    before = set(psutil.Process().children())
    captured = capture(matcher)
    (child,) = set(psutil.Process().children()) - before
    return captured, child


def test_a_snapshot_is_of_the_moment_and_its_process_holds_no_socket(matcher):
    state_hash, (ours, theirs) = matcher.image().state_hash(), socket.socketpair()
    snapshot, child = with_child(snapshot_of, matcher)
    matcher.apply(batch(action=Action.MASS_CANCEL), 0)
    with theirs:
        ours.close()
        assert theirs.recv(1) == b""
    header, copy = encoding.load(dict(snapshot.items).get, "pin")
    copy.check_invariants()
    assert header.state_hash == copy.state_hash() == state_hash != matcher.state_hash()
    assert not child.is_running()


def test_a_summary_has_the_hash_and_the_market_but_no_order(matcher):
    state_hash = matcher.image().state_hash()
    summarize, child = with_child(capture_summary, matcher)
    matcher.apply(batch(action=Action.MASS_CANCEL), 0)
    found, market = summarize()
    assert (found, market.resting_orders) == (state_hash, 0)
    assert market.catalog.instruments == matcher.catalog.instruments
    assert market.catalog.accounts == matcher.catalog.accounts
    assert not child.is_running()


def test_writing_checking_and_summarizing_hold_no_copy_of_the_orders(
    matcher, tmp_path, monkeypatch
):
    monkeypatch.setattr(encoding, "CHUNK_ROWS", 4096)
    store, snapshot = SnapshotStore(tmp_path), snapshot_of(matcher)
    tracemalloc.start()
    try:
        store.write(snapshot)
        assert store.check(matcher.seq).state_hash == capture_summary(matcher)()[0]
        assert tracemalloc.get_traced_memory()[1] < 30 * ORDERS
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("capture", [snapshot_of, capture_summary])
def test_a_capture_that_nobody_collects_leaves_no_process(matcher, capture):
    captured, child = with_child(capture, matcher)
    del captured
    assert not child.is_running()


def test_a_killed_child_is_an_error_and_leaves_no_snapshot(matcher, tmp_path):
    snapshot, child = with_child(snapshot_of, matcher)
    child.kill()
    with pytest.raises(CaptureError, match="killed"):
        SnapshotStore(tmp_path).write(snapshot)
    assert list(tmp_path.iterdir()) == []


def test_a_store_that_cannot_begin_leaves_no_process(matcher, tmp_path):
    (tmp_path / "file").touch()
    snapshot, child = with_child(snapshot_of, matcher)
    with pytest.raises(DiskError):
        SnapshotStore(tmp_path / "file").write(snapshot)
    assert not child.is_running()


def test_an_error_in_the_child_is_reported(matcher, monkeypatch):
    monkeypatch.setattr(capture, "export_chunks", lambda state: np.zeros(2**60, np.uint8))
    with pytest.raises(CaptureError, match="not enough memory"):
        capture_summary(matcher)()


def test_without_a_fork_matching_pauses_unless_that_would_take_long(matcher, monkeypatch, caplog):
    def refuse():
        raise OSError(errno.ENOMEM, "no memory")

    monkeypatch.setattr(os, "fork", refuse)
    state_hash, snapshot = matcher.state_hash(), snapshot_of(matcher)
    assert "cannot fork" in caplog.text
    matcher.apply(batch(action=Action.CANCEL, id=5), 0)
    matcher.check_invariants()
    assert encoding.check(dict(snapshot.items).get).state_hash == state_hash
    monkeypatch.setattr(capture, "MAX_ORDERS_WITHOUT_FORK", ORDERS - 1)
    with pytest.raises(CaptureError, match="cannot fork"):
        capture_summary(matcher)
