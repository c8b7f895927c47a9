"""The capture of a large state by a forked process."""

import errno
import os
import socket

import numpy as np
import psutil
import pytest

from tests.engine.venues import batch, small_venue
from twinbook.engine.records import Action, Side
from twinbook.journal.disk import DiskError
from twinbook.snapshot.capture import capture


@pytest.fixture
def matcher():
    matcher, ids = small_venue(), np.arange(150_000)
    matcher.apply(batch(id=ids, side=Side.BUY, price=1 + ids % 500, qty=1), 0)
    return matcher


def capture_in_child(matcher):
    before = set(psutil.Process().children())
    get_copy = capture(matcher)
    (child,) = set(psutil.Process().children()) - before
    return get_copy, child


def test_the_copy_is_of_the_moment_and_its_process_holds_no_socket(matcher):
    state_hash, (ours, theirs) = matcher.image().state_hash(), socket.socketpair()
    get_copy, child = capture_in_child(matcher)
    matcher.apply(batch(action=Action.MASS_CANCEL), 0)
    with theirs:
        ours.close()
        assert theirs.recv(1) == b""
    copy = get_copy()
    copy.check_invariants()
    assert copy.image().state_hash() == state_hash != matcher.image().state_hash()
    assert not child.is_running()


def test_a_copy_that_nobody_collects_leaves_no_process(matcher):
    get_copy, child = capture_in_child(matcher)
    del get_copy
    assert not child.is_running()


def test_a_killed_child_is_an_error_and_no_wrong_copy(matcher):
    get_copy, child = capture_in_child(matcher)
    child.kill()
    with pytest.raises(DiskError, match="killed"):
        get_copy()


def test_without_a_fork_it_is_copied(matcher, monkeypatch, caplog):
    def refuse():
        raise OSError(errno.ENOMEM, "no memory")

    monkeypatch.setattr(os, "fork", refuse)
    assert capture(matcher)().image().state_hash() == matcher.image().state_hash()
    assert "cannot fork" in caplog.text
