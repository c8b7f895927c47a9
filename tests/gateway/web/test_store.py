"""Live orders and recent events, through checkpoints, against the engine itself."""

import asyncio
import os
import sqlite3
import time
from contextlib import closing

import pytest

from tests.engine.flow import Flow
from tests.engine.spread_flow import SpreadFlow
from tests.gateway.pieces import pieces
from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import Matcher
from twinbook.engine.records import ABSENT
from twinbook.gateway.http.responses import Answer
from twinbook.gateway.web import spans as spans_module
from twinbook.gateway.web import store as store_module
from twinbook.gateway.web.live_orders import Order, orders_in
from twinbook.gateway.web.spans import Splitter
from twinbook.gateway.web.store import IdempotencyClaim, open_store

VENUE, SENDER = b"venue", "web/gateway"


@pytest.mark.parametrize("kind", [Flow, SpreadFlow])
@pytest.mark.parametrize("seed", range(8))
def test_orders_and_events_equal_the_engines_across_restarts(kind, seed, tmp_path, monkeypatch):
    for name, size in {"SPAN_EVENTS": 5, "LONG_EVENTS": 6, "PART_EVENTS": 3}.items():
        monkeypatch.setattr(spans_module, name, size)
    monkeypatch.setattr(store_module, "MAX_DROPPED_AT_ONCE", 2)
    flow, matcher, every_event, max_orders = kind(seed), Matcher(), b"", 0
    for _ in range(10):
        with open_store(tmp_path / "web.sqlite", VENUE, SENDER) as store:
            orders, buffer = store.load_orders(), store.load_buffer(300)
            for step in range(15):
                after, batch = matcher.seq, flow.batch(8) if matcher.seq else flow.opening()
                events = matcher.apply(batch, flow.time).copy()
                flow.observe(events, matcher.catalog)
                every_event += events.tobytes()
                splitter, received = Splitter(after), pieces(events, 1 + step)
                for span in (each for piece in received for each in splitter.split(*piece)):
                    last = span.through + span.is_unfinished
                    assert all(span.after < seq <= last for seq in span.events["seq"])
                    assert span.start == buffer.end
                    orders.apply(span.events)
                    buffer.publish(span)
                wanted = sorted(orders_in(matcher), key=lambda order: (order.account, order.number))
                accounts = range(len(matcher.catalog.accounts))
                assert [order for each in accounts for order in orders.of(each).values()] == wanted
                max_orders = max(max_orders, len(orders))
                kept = buffer.commands_after(0)
                assert kept.after - buffer.start.seq in (0, 1) and kept.through == matcher.seq
                assert kept.events["seq"][0] == kept.after + 1 and not kept.skipped
                assert every_event.endswith(kept.events.tobytes())
                if step % 7 == 0:
                    store.checkpoint(orders, buffer, b"")
    assert buffer.start.seq > 0
    assert max_orders > 3


def test_a_store_from_before_trailing_stops_keeps_its_orders(tmp_path):
    order = Order(7, 0, 0, "old", 1, 100, 5, 5, 0, ABSENT, 0, filled=3)
    with open_store(path := tmp_path / "web.sqlite", VENUE, SENDER) as store:
        store.reset(7, 1, [order])
    with closing(sqlite3.connect(path)) as database:
        database.executescript("ALTER TABLE orders DROP COLUMN trail; PRAGMA user_version = 1")
    with open_store(path, VENUE, SENDER) as store:
        assert store.load_orders().of(0) == {"old": order}


def test_only_old_keys_that_have_their_answers_expire(tmp_path):
    answered, waiting, answer = (
        IdempotencyClaim("x", "a", b"1"),
        IdempotencyClaim("x", "b", b"2"),
        Answer(200, "{}"),
    )
    with open_store(tmp_path / "web.sqlite", VENUE, SENDER) as store:
        asyncio.run(store.record({1: answered, 2: waiting}, 2))
        store.answer(1, answer)
        store.expire(older_than_s=60)
        assert store.find(answered) == (b"1", answer)
        store.expire(older_than_s=-1)
        assert store.find(answered) is None
        assert asyncio.run(store.recover(last_request=2)) == {2: waiting}


def test_a_wall_clock_that_is_ahead_expires_no_key(tmp_path, monkeypatch):
    key, next_year = IdempotencyClaim("x", "a", b"1"), time.time() + 365 * 86400
    with open_store(tmp_path / "web.sqlite", VENUE, SENDER) as store:
        asyncio.run(store.record({1: key}, 1))
        store.answer(1, Answer(200, "{}"))
        monkeypatch.setattr(time, "time", lambda: next_year)
        store.expire(older_than_s=60)
    with open_store(tmp_path / "web.sqlite", VENUE, SENDER) as store:
        store.expire(older_than_s=60)
        assert store.find(key)


def test_a_key_is_synced_as_the_journal_is(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(store_module, "sync_file", lambda file, **_: synced.append(os.fstat(file)))
    with open_store(tmp_path / "web.sqlite", VENUE, SENDER) as store:
        asyncio.run(store.record({1: IdempotencyClaim("x", "a", b"1")}, 1))
        log = (tmp_path / "web.sqlite-wal").stat()
        assert [(each.st_ino, each.st_size) for each in synced] == [(log.st_ino, log.st_size)]
        assert store._database.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_a_file_that_is_not_ours_is_refused_and_left_alone(tmp_path):
    def refusal(venue=VENUE):
        before = path.read_bytes()
        with pytest.raises(TwinbookError) as caught, open_store(path, venue, SENDER):
            pass
        assert path.read_bytes() == before
        return str(caught.value)

    with open_store(path := tmp_path / "web.sqlite", VENUE, SENDER):
        pass
    assert "another venue" in refusal(b"another")
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    assert "newer twinbook" in refusal()
    path.write_bytes(b"damage" * 1000)
    assert f"cannot use {path}" in refusal()
