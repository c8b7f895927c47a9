"""A private stream's cursor in one partition's events."""

import asyncio
from collections.abc import Awaitable, Callable

from twinbook.engine.records import UNKNOWN
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.http.responses import events_of, to_json
from twinbook.gateway.web.event_buffer import SPAN_EVENTS, Span
from twinbook.gateway.web.venue_link import VenueLink
from twinbook.replication.transport.handshake import Refusal

MAX_REPLAYS = 2
MAX_CACHED_LISTS = 4096
WAITING_S = 0.25

Deliver = Callable[["StreamCursor", list[str], int], Awaitable[None]]
"""Sends lists of events, and moves the cursor to the command that they go through."""


def history_changed() -> ApiError:
    """Say that the events sent so far may no longer hold."""
    return ApiError(Code.HISTORY_CHANGED, "the venue's history has changed; list the orders anew")


class Source:
    """One partition's link, replay slots and formatted events, which its cursors share."""

    def __init__(self, link: VenueLink, metrics: Metrics) -> None:
        self.link = link
        self.metrics = metrics
        self.replays = asyncio.Semaphore(MAX_REPLAYS)
        self._newest: dict[tuple[int, int], list[str]] = {}
        self._newest_of = (link.buffer, 0)

    def lists(self, account: int, after: int, span: Span) -> list[str]:
        """Format an account's part of a span: once, for all its streams that are up to date."""
        buffer = self.link.buffer
        if span.after < after or span.through != buffer.seq:
            return self._format(account, after, span)
        if self._newest_of != (buffer, buffer.seq) or len(self._newest) > MAX_CACHED_LISTS:
            self._newest, self._newest_of = {}, (buffer, buffer.seq)
        if (name := (account, span.after)) not in self._newest:
            self._newest[name] = self._format(account, after, span)
        return self._newest[name]

    def _format(self, account: int, after: int, span: Span) -> list[str]:
        events = events_of(account, span.events, self.link.catalog, after)
        limit = 2 * SPAN_EVENTS  # only a command with very many events needs several messages
        return [to_json(events[start : start + limit]) for start in range(0, len(events), limit)]


class StreamCursor:
    """One stream's progress through one partition's events, replayed or recent."""

    def __init__(self, source: Source, seq: int, deliver: Deliver) -> None:
        self.seq = seq
        self.link = source.link
        self._source = source
        self._deliver = deliver
        self._buffer = source.link.buffer
        self._account = UNKNOWN

    def skip_quiet(self) -> None:
        """Move past the commands that brought the account nothing."""
        if self._account != UNKNOWN and not self._has_events:
            self.seq = max(self.seq, self._buffer.seq)

    async def follow(self, account: str) -> None:
        """Deliver the account's events for ever."""
        link, buffer = self.link, self._buffer
        while not link.is_caught_up or link.catalog.account_number(account) == UNKNOWN:
            await asyncio.sleep(WAITING_S)
        if buffer is not link.buffer:
            raise history_changed()
        self._account = link.catalog.account_number(account)
        while self._has_events and self.seq < buffer.start:
            await self._replay()
        while True:
            if not self._has_events:
                quiet_through = await buffer.wait_for_events(self._account)
                self.seq = max(self.seq, quiet_through)
            elif self.seq < buffer.start:
                self._source.metrics.cut_off.labels("behind").inc()
                raise ApiError(Code.TOO_SLOW, "the stream fell behind; resume from your last seq")
            else:
                await self._send(buffer.read(self.seq))

    @property
    def _has_events(self) -> bool:
        return self._buffer.has_events(self._account, self.seq)

    async def _replay(self) -> None:
        """Have the primary replay the events that are older than the buffer."""
        async with self._source.replays:
            self._source.metrics.replays.inc()
            try:
                async with self.link.partition.connect(after=self.seq) as client:
                    while self.seq < self._buffer.start:
                        after, events = self.seq, await client.receive(None)
                        for span in Span(after, client.seq, events).split():
                            if self.seq < self._buffer.start:
                                await self._send(span)
            except Refusal as refusal:
                raise ApiError(Code.HISTORY_GONE, str(refusal)) from None

    async def _send(self, span: Span) -> None:
        if lists := self._source.lists(self._account, self.seq, span):
            await self._deliver(self, lists, span.through)
        self.seq = max(self.seq, span.through)
        if self._has_events:
            await asyncio.sleep(0)  # catching up must not hold up the others
