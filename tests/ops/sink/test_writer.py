"""The rows and transactions that a matcher's events make in a real database."""

import random
from collections import Counter
from contextlib import closing
from uuid import uuid4

import numpy as np
import pytest

from tests.engine.flow import Flow
from tests.engine.funded_flow import FundedFlow
from tests.engine.spread_flow import SpreadFlow
from tests.ops.sink.tables import Expected, query, values
from twinbook import Engine
from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.batches import data_records, join_commands, next_event_boundary
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import Action, Column
from twinbook.gateway.client.place import Place
from twinbook.ops.sink import writer as writer_module
from twinbook.ops.sink.database import Database, parse_url
from twinbook.ops.sink.rows import RowMaker
from twinbook.ops.sink.writer import Writer

VENUE = uuid4()


def opened(url, partition="main"):
    database = Database(parse_url(url), partition)
    database.prepare(VENUE)
    assert database.try_lock()
    return closing(database)


def test_the_tables_equal_the_engine_however_events_are_cut_and_restarted(url, monkeypatch):
    monkeypatch.setattr(writer_module, "BATCH_RECORDS", 25)
    seen = Counter()
    for seed, kind in enumerate([Flow, SpreadFlow, FundedFlow] * 4):
        flow, engine, frames, chance = kind(seed), Engine(accounts=[]), [], random.Random(seed)
        matcher = engine._matcher
        for _ in range(60):
            events = matcher.apply(flow.batch(12) if frames else flow.opening(), flow.time).copy()
            flow.observe(events, matcher.catalog)
            frames.append((events, Place(matcher.seq, chance.randbytes(16))))
        while not write_some(url, f"p{seed}", frames, matcher.catalog, chance):
            seen["restarts"] += 1
        expected = Expected(event for events, _ in frames for event in engine.decode(events))
        expected.check(url, f"p{seed}", engine)
        seen += expected.counts()
    assert seen.keys() == {"restarts", "busted", "implied", "taker_leg", "taker_fee"}


def write_some(url, partition, frames, catalog, chance):
    """Go on from the database's place, and return False after giving up at some point."""
    with opened(url, partition) as database:
        end = database.place
        writer = Writer(database, RowMaker(partition, catalog), end.seq)
        for events, next_end in frames:
            if next_end.seq > end.seq:
                cut = next_event_boundary(events, chance.randrange(len(events)))
                writer.take(events[:cut], end)
                if chance.random() < 0.03:
                    return False
                writer.take(events[cut:], end := next_end, at_once=next_end == frames[-1][1])
    return True


def write_all(url, engine, events):
    with opened(url) as database:
        writer = Writer(database, RowMaker("main", engine.catalog), 0)
        writer.take(events, Place(engine.seq, b"hash"))


def test_users_text_stays_text(url):
    ids = [
        b"a\tb\nc\rd",
        b"\\N",
        b"\\.",
        b"a\\",
        b"'); DROP TABLE orders; --",
        b"%s",
        "é€".encode(),
    ]
    spoiled = {b"a\0b": "a\ufffdb", b"\xff\xc3": "\ufffd\ufffd"}
    name = "o'\\N %s"
    engine = Engine(accounts=[name])
    engine.add_instrument(name, "0.01")
    commands = []
    for id in [*ids, *spoiled]:
        for side, text in (("sell", id), ("buy", id + b"\\")):
            order = order_command(
                engine.catalog, Action.NEW, 0, side=side, price=1, qty=1, symbol=name, account=name
            )
            commands += [data_records(Column.ID, text), order]
    write_all(url, engine, engine.process(join_commands(commands)))

    texts = [*(id.decode() for id in ids), *spoiled.values()]
    trades = "SELECT maker_id, taker_id, symbol, maker_account FROM trades ORDER BY trade_id"
    assert values(url, trades) == [(text, f"{text}\\", name, name) for text in texts]
    orders = "SELECT id FROM orders WHERE side = 'sell' ORDER BY order_number"
    assert values(url, orders) == [(text,) for text in texts]


def test_a_frame_larger_than_a_batch_is_written_as_it_comes_and_shown_whole(url, monkeypatch):
    monkeypatch.setattr(writer_module, "BATCH_RECORDS", 10)
    engine = Engine(accounts=["a"])
    engine.add_instrument("X", 1)
    terms = {"side": "buy", "price": 1, "qty": 1, "account": "a"}
    orders = [order_command(engine.catalog, Action.NEW, id, **terms) for id in range(100)]
    events = engine.process(join_commands(orders))
    with opened(url) as database:
        writer = Writer(database, RowMaker("main", engine.catalog), 0)
        for part in np.split(events, 10):
            writer.take(part, Place(0))
        assert values(url, "SELECT pg_relation_size('orders') > 0") == [(True,)]
        assert values(url, "SELECT count(*) FROM orders") == [(0,)]
        writer.take(events[:0], Place(engine.seq, b"hash"))
    assert values(url, "SELECT count(*) FROM orders") == [(100,)]


def test_nothing_is_committed_once_something_else_has_moved_the_place(url):
    with opened(url) as database:
        query(url, "UPDATE sink_places SET seq = 5")
        with pytest.raises(TwinbookError, match="something else has changed the place"):
            database.commit(Place(9, b"hash"))
    assert values(url, "SELECT seq FROM sink_places") == [(5,)]
