"""A stream's cursor in the recent events, with a reader that the test holds back."""

import asyncio
import json
from types import SimpleNamespace

import pytest

from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import Action
from twinbook.gateway.http.budget import WorkBudget
from twinbook.gateway.http.errors import ApiError
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.web.event_buffer import EventBuffer
from twinbook.gateway.web.spans import Span
from twinbook.gateway.web.stream_cursor import Source, StreamCursor


def test_a_reader_that_falls_behind_the_recent_events_is_cut_off_with_no_gap():
    matcher, metrics, delivered = Matcher(), Metrics(), []
    matcher.apply(commands.list_instrument(0, Instrument.of("A", 1)), 0)
    matcher.apply(commands.open_account(0, "x"), 0)
    buffer = EventBuffer(20, matcher.seq, {})
    link = SimpleNamespace(buffer=buffer, catalog=matcher.catalog, is_caught_up=True)

    def enter(id):
        order = commands.order_command(matcher.catalog, Action.NEW, id, side="buy", price=1, qty=1)
        events = matcher.apply(order, 0).copy()
        buffer.publish(Span(buffer.seq, matcher.seq, events))

    async def deliver(cursor, events, through):
        """While the reader takes one message, the venue goes on by ever more."""
        delivered.extend(int(event["id"]) for event in json.loads(events))
        for _ in range(len(delivered)):
            enter(matcher.seq)

    first = matcher.seq
    cursor = StreamCursor(Source(link, metrics, WorkBudget()), first, deliver)
    enter(first)
    with pytest.raises(ApiError, match="fell behind"):
        asyncio.run(cursor.follow("x"))
    assert delivered == list(range(first, cursor.seq)) and len(delivered) > 3
    assert metrics.registry.get_sample_value("twinbook_gateway_cut_off_total", {"cause": "behind"})
