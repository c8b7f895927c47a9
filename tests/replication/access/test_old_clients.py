"""A client of release 0.1.0 is sent nothing that it does not know."""

import itertools

import numpy as np
import pytest

from twinbook.engine.records import Column, Event, EventFlag, EventKind, Reason, TimeInForce
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.replication.storage.event_index import MIN_LINKED_EVENTS, Indexer

# The codes of release 0.1.0. Never add to them.
KINDS = {*range(10), 15, *range(16, 21), 24, 25, 32, 33}
REASONS = {*range(27), *range(32, 39), *range(64, 70), *range(96, 100), *range(112, 116)}
TIFS = set(range(6))
COLUMNS = set(range(8))


def records(names, rows):
    events = Event.zeros(len(rows))
    events["seq"], events["maker_account"] = 1, 1
    for name, values in zip(names.split(), zip(*rows, strict=True), strict=True):
        events[name] = values
    return events


def reader(is_old_client, account=0):
    return Entitlements({account: Access.WATCH}, False, 1, 0, is_old_client)


def test_every_code_becomes_one_of_the_first_release_and_those_stay_as_they_are():
    kinds = [each for each in EventKind if each is not EventKind.TEXT]
    events = records("kind reason tif", list(itertools.product(kinds, Reason, TimeInForce)))
    seen = reader(True).select(events, 0)
    assert set(seen["kind"]) == KINDS - {EventKind.TEXT}
    assert (set(seen["reason"]), set(seen["tif"])) == (REASONS, TIFS)
    plain = reader(False).select(events[np.isin(events["kind"], list(KINDS))], 0)
    is_known = np.isin(plain["reason"], list(REASONS)) & np.isin(plain["tif"], list(TIFS))
    assert seen[is_known].tobytes() == plain[is_known].tobytes()
    assert (seen["reason"] != 0).tolist() == (plain["reason"] != 0).tolist()


def test_a_text_record_of_a_new_column_is_left_out_and_no_text_is_changed():
    rows = [(EventKind.TEXT, column, TimeInForce.AT_OPEN) for column in Column]
    seen = reader(True).select(records("kind column tif", [*rows, (EventKind.REJECTED, 0, 0)]), 0)
    assert seen["column"][:-1].tolist() == sorted(COLUMNS)
    assert set(seen["tif"][:-1]) == {TimeInForce.AT_OPEN}  # that byte is part of the text


@pytest.mark.parametrize("account", [0, 1])
@pytest.mark.parametrize("is_old_client", [True, False])
def test_a_bust_reaches_each_party_with_its_text_or_not_at_all(account, is_old_client):
    texts = [(EventKind.TEXT, Column.MAKER_ID, 1), (EventKind.TEXT, Column.ID, 0)]
    both = [*texts, (EventKind.BUSTED, 0, 0), *texts, (EventKind.TRADE, 0, 0)]
    events = records("kind column account", both * MIN_LINKED_EVENTS)
    entitlements = reader(is_old_client, account)
    seen = entitlements.select(events, 0)
    busted = [] if is_old_client else [EventKind.TEXT, EventKind.BUSTED]
    assert seen["kind"].tolist() == [*busted, EventKind.TEXT, EventKind.TRADE] * MIN_LINKED_EVENTS

    keys, links = Indexer().index(data := events.tobytes())
    output = Event.zeros(len(events)).view(np.uint8).data
    count, _ = entitlements.select_into(output, len(events), data, links, keys[account], 0, 0)
    assert links and output[: count * Event.dtype.itemsize] == seen.tobytes()


@pytest.mark.parametrize("is_old_client", [True, False])
def test_only_a_resting_order_keeps_its_place_in_a_decrement(is_old_client):
    arrival, text = (EventKind.ACCEPTED, 0, 0), (EventKind.TEXT, 0, 0)
    cancel = (EventKind.CANCELLED, Reason.SELF_TRADE, 0)
    decrement = (EventKind.MODIFIED, Reason.SELF_TRADE, EventFlag.KEPT_PLACE)
    rows = [arrival, cancel, text, decrement, text, decrement, cancel]  # the taker's, a maker's
    seen = reader(is_old_client).select(records("kind reason flags", rows), 0)
    flags = seen["flags"][seen["kind"] == EventKind.MODIFIED].tolist()
    assert flags == [0 if is_old_client else EventFlag.KEPT_PLACE, EventFlag.KEPT_PLACE]
