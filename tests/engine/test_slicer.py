"""Matching in slices gives the events of matching all at once."""

import gc
import weakref

import numpy as np
import pytest

from tests.engine.venues import batch, small_venue
from tests.journal.journals import random_flow
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import Action, Command, EventKind, Side, TimeInForce
from twinbook.engine.slicer import Slicer
from twinbook.journal.digests import Digester, digests_of

SWEEP = join_commands(
    [
        batch(id=1, side=Side.SELL, price=5, qty=3000, display_qty=1),
        batch(id=2, side=Side.BUY, price=5, qty=3000),
    ]
)


def texts(count):
    records = Command.zeros(count)
    records["action"] = Action.TEXT
    return records


@pytest.mark.parametrize("slice_events", [1, 7, 512])
def test_slices_join_up_to_the_same_events_digests_and_state(slice_events):
    rejected = batch(id=3, side=Side.BUY, price=5, qty=0)
    commands = join_commands([SWEEP, random_flow(2000, 1), texts(20), rejected])
    whole, sliced = small_venue(), small_venue()
    first, expected = whole.seq + 1, whole.apply(commands, 7)
    slicer, digester, parts, entries = Slicer(sliced, slice_events), Digester(sliced.seq), [], []
    for events in slicer.run(commands, 7):
        assert len(events) <= max(32, slice_events) and events["kind"][-1] != EventKind.TEXT
        parts.append(events.tobytes())
        entries += digester.digest(events, slicer.completed)[1].tolist()
    assert b"".join(parts) == expected.tobytes()
    assert entries == digests_of(expected, first, whole.seq + 1 - first).tolist()
    assert sliced.image().state_hash() == whole.image().state_hash()
    assert sliced.apply(SWEEP, 8).tobytes() == whole.apply(SWEEP, 8).tobytes()


def test_short_commands_are_never_cut():
    slicer = Slicer(small_venue(), 256)
    ends = [(each["seq"][-1], slicer.completed) for each in slicer.run(random_flow(3000, 2), 0)]
    assert len(ends) > 10 and all(last == completed for last, completed in ends)


def test_a_long_search_pauses_and_names_its_account():
    matcher, ids = small_venue(accounts=2), np.arange(1, 40_001)
    matcher.apply(batch(id=ids, side=Side.SELL, price=ids, qty=1), 0)
    search = batch(id=1, account=1, side=Side.BUY, price=10**6, qty=10**6, tif=TimeInForce.FOK)
    slicer, charges = Slicer(matcher), []
    slicer.begin(memoryview(search.tobytes()), 0)
    while not slicer.is_done:
        slicer.step()
        charges += [slicer.charge] if slicer.charge else []
    assert charges == [(1, 16_384)] * 2


def test_mass_cancels_that_cancel_nothing_look_at_each_order_once():
    matcher, ids = small_venue(instruments=2), np.arange(1, 20_001)
    matcher.apply(batch(id=ids, side=Side.BUY, price=1 + ids % 100, qty=1), 0)
    matcher.apply(batch(id=0, account=1, instrument=1, side=Side.BUY, price=1, qty=1), 0)
    kinds = {"instrument": [0, 1, 0] * 300, "flags": [0, 0, 1] * 300}
    slicer, steps = Slicer(matcher), 0
    slicer.begin(memoryview(batch(action=Action.MASS_CANCEL, side=Side.SELL, **kinds).tobytes()), 0)
    while not slicer.is_done:
        slicer.step()
        steps += slicer.charge[1] if slicer.charge else 0
    assert 0 < steps <= 4 * len(ids) and matcher.resting_orders == len(ids) + 1


def test_a_batch_that_is_dropped_half_way_frees_its_matcher():
    matcher = small_venue()
    slices, state = Slicer(matcher, 64).run(SWEEP, 0), weakref.ref(matcher.state)
    next(slices)
    gc.disable()
    try:
        del slices, matcher
        assert state() is None
    finally:
        gc.enable()
