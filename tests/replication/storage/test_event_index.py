"""A reader that follows an index gets the events that a scan gives it."""

import numpy as np
import pytest

from tests.engine.venues import batch, small_venue
from twinbook.engine.model import commands
from twinbook.engine.records import EVERYONE, Event
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.replication.storage.event_index import Indexer, sender_key

ACCOUNTS = 300


def events_of_many_accounts():
    random, count = np.random.default_rng(1), 3000
    orders = batch(
        id=np.arange(count),
        account=random.integers(0, ACCOUNTS, count),
        side=random.integers(1, 3, count),
        price=random.integers(98, 103, count),
        qty=random.integers(1, 9, count),
    )
    return small_venue(accounts=ACCOUNTS).apply(orders, 0).copy()


@pytest.mark.parametrize("wanted", [1, 1000])
def test_each_accounts_chain_holds_just_its_events(wanted):
    events, indexer = events_of_many_accounts(), Indexer()
    indexer.index(events[:100].tobytes())  # it must leave nothing behind
    keys, links = indexer.index(data := events.tobytes())
    assert sorted(keys) == list(range(ACCOUNTS)) and links
    output = Event.zeros(len(events)).view(np.uint8).data
    for account, number in keys.items():
        reader, row, found = Entitlements({account: Access.WATCH}, False, 1, 0), 0, b""
        while row < len(events):
            count, row = reader.select_into(output, wanted, data, links, number, row, 0)
            found += output[: count * Event.dtype.itemsize]
        assert found == reader.select(events, 0).tobytes() != b""


def test_public_events_and_replies_that_name_no_account_have_keys_and_force_a_scan():
    matcher = small_venue()
    matcher.apply(commands.open_sender(1, 0, "", 1, -1), 0)
    stray = matcher.apply(batch(account=[-1] * 100, sender=1), 0).tobytes()
    public = matcher.apply(commands.set_phase(0, "halted"), 0).tobytes()
    keys, links = Indexer().index(stray + public)
    assert set(keys) == {EVERYONE, sender_key(1)} and not links
