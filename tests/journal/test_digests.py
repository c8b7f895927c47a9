"""The digests of live events."""

import os

import numpy as np
import pytest

from tests.engine.venues import small_venue
from tests.journal.journals import VENUE, flip, random_flow
from tests.journal.test_writer import fail
from twinbook.journal.digests import DigestReader, DigestWriter, digests_of, page_name
from twinbook.journal.disk import Folder

FIRST, COUNT = 6, 100


@pytest.fixture
def disk(tmp_path):
    return Folder(tmp_path / "journal")


def events_of(seed):
    return small_venue().apply(random_flow(COUNT, seed), 0).copy()


def record(disk, events, tip=FIRST - 1):
    """Record the commands after `tip` in frames of ten, forty to a file."""
    writer = DigestWriter(disk, VENUE, tip, 208)
    for first in range(tip + 1, FIRST + COUNT, 10):
        writer.record(events[(events["seq"] >= first) & (events["seq"] < first + 10)], first + 9)


def compare(disk, events):
    reader = DigestReader(disk, VENUE)
    return reader.first_difference(events, FIRST, COUNT), reader.compared


def test_any_changed_bit_of_any_event_names_its_command(disk):
    events = events_of(0)
    record(disk, events)
    assert compare(disk, events) == (None, COUNT)
    for bit in range(64, 8 * events.itemsize):  # all but `seq`
        changed, row = events.copy(), bit % len(events)
        changed.view(np.uint8)[row * events.itemsize + bit // 8] ^= 1 << bit % 8
        assert compare(disk, changed)[0] == events["seq"][row]


def test_a_missing_event_and_swapped_events_change_a_digest():
    events = events_of(0)
    seq = events["seq"][np.flatnonzero(np.diff(events["seq"]) == 0)[0]]
    own = events[events["seq"] == seq]
    variants = [own, own[:1], own[:0], own[::-1].copy()]
    assert len({digests_of(each, int(seq), 1)[0] for each in variants}) == 4


def test_damage_is_a_gap_and_never_a_difference(disk, tmp_path):
    events = events_of(0)
    record(disk, events)
    path = tmp_path / "digests" / page_name(46)
    whole = path.read_bytes()
    for offset in range(len(whole)):
        for damage in (lambda at: flip(path, at), lambda at: path.write_bytes(whole[:at])):
            damage(offset)
            difference, compared = compare(disk, events)
            assert difference is None and COUNT - 40 <= compared < COUNT
            path.write_bytes(whole)


def test_those_beyond_a_cut_are_forgotten_and_those_before_it_stay(disk):
    old, new = events_of(0), events_of(1)
    record(disk, old)
    DigestWriter(disk, VENUE, 25, 208)
    mixed = np.concatenate([old[old["seq"] <= 25], new[new["seq"] > 25]])
    assert compare(disk, mixed) == (None, 20)
    record(disk, mixed, tip=25)
    assert compare(disk, mixed) == (None, COUNT)


def test_a_full_disk_stops_the_digests_and_nothing_else(disk, monkeypatch, caplog):
    monkeypatch.setattr(os, "pwrite", fail)
    record(disk, events_of(0))
    assert caplog.text.count("no more digests") == 1
