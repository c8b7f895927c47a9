"""A private stream's place in one partition's events."""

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
MAX_SPELLINGS = 4096
WAITING_S = 0.25

Deliver = Callable[["StreamCursor", list[str], int], Awaitable[None]]
"""Sends lists of events, and moves the follower to the command that they go through."""


def history_changed() -> ApiError:
    """Say that the events sent so far may no longer hold."""
    return ApiError(Code.HISTORY_CHANGED, "the venue's history has changed; list the orders anew")


class Source:
    """What the followers of one partition share."""

    def __init__(self, relay: VenueLink, metrics: Metrics) -> None:
        self.relay = relay
        self.metrics = metrics
        self.replays = asyncio.Semaphore(MAX_REPLAYS)
        self._newest: dict[tuple[int, int], list[str]] = {}
        self._newest_of = (relay.history, 0)

    def lists(self, account: int, after: int, span: Span) -> list[str]:
        """Spell an account's part of a span: once, for all its streams that are up to date."""
        history = self.relay.history
        if span.after < after or span.through != history.seq:
            return self._spell(account, after, span)
        if self._newest_of != (history, history.seq) or len(self._newest) > MAX_SPELLINGS:
            self._newest, self._newest_of = {}, (history, history.seq)
        if (name := (account, span.after)) not in self._newest:
            self._newest[name] = self._spell(account, after, span)
        return self._newest[name]

    def _spell(self, account: int, after: int, span: Span) -> list[str]:
        events = events_of(account, span.events, self.relay.catalog, after)
        most = 2 * SPAN_EVENTS  # only a command with very many events needs several messages
        return [to_json(events[start : start + most]) for start in range(0, len(events), most)]


class StreamCursor:
    def __init__(self, source: Source, seq: int, deliver: Deliver) -> None:
        self.seq = seq
        self.relay = source.relay
        self._source = source
        self._deliver = deliver
        self._history = source.relay.history
        self._account = UNKNOWN

    def skip_quiet(self) -> None:
        """Move past the commands that brought the account nothing."""
        if self._account != UNKNOWN and not self._has_news:
            self.seq = max(self.seq, self._history.seq)

    async def follow(self, account: str) -> None:
        """Deliver the account's events for ever."""
        relay, history = self.relay, self._history
        while not relay.is_caught_up or relay.catalog.account_number(account) == UNKNOWN:
            await asyncio.sleep(WAITING_S)
        if history is not relay.history:
            raise history_changed()
        self._account = relay.catalog.account_number(account)
        while self._has_news and self.seq < history.start:
            await self._replay()
        while True:
            if not self._has_news:
                quiet_through = await history.sleep(self._account)
                self.seq = max(self.seq, quiet_through)
            elif self.seq < history.start:
                self._source.metrics.cut_off.labels("behind").inc()
                raise ApiError(Code.TOO_SLOW, "the stream fell behind; resume from your last seq")
            else:
                await self._send(history.read(self.seq))

    @property
    def _has_news(self) -> bool:
        return self._history.has_news(self._account, self.seq)

    async def _replay(self) -> None:
        """Have the primary make again what is older than the recent events."""
        async with self._source.replays:
            self._source.metrics.replays.inc()
            try:
                async with self.relay.partition.connect(after=self.seq) as client:
                    while self.seq < self._history.start:
                        after, events = self.seq, await client.receive(None)
                        for span in Span(after, client.seq, events).split():
                            if self.seq < self._history.start:
                                await self._send(span)
            except Refusal as refusal:
                raise ApiError(Code.HISTORY_GONE, str(refusal)) from None

    async def _send(self, span: Span) -> None:
        if lists := self._source.lists(self._account, self.seq, span):
            await self._deliver(self, lists, span.through)
        self.seq = max(self.seq, span.through)
        if self._has_news:
            await asyncio.sleep(0)  # catching up must not hold up the others
