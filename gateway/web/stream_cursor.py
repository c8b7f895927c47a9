"""A private stream's cursor in one partition's events."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable

from twinbook.engine.records import UNKNOWN
from twinbook.gateway.http.budget import WorkBudget
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.events import event_slices, format_events, own_events
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.web.spans import Mark, Span, Splitter
from twinbook.gateway.web.venue_link import VenueLink
from twinbook.replication.transport.handshake import Refusal

MAX_REPLAYS = 2
MAX_CACHED_LISTS = 4096
MESSAGE_EVENTS = 1000
WAITING_S = 0.25

Deliver = Callable[["StreamCursor", str, int | None], Awaitable[None]]
"""Sends a list of events, and moves the cursor to the command that it goes through, if any."""


def history_changed() -> ApiError:
    """Say that the events sent so far may no longer hold."""
    return ApiError(Code.HISTORY_CHANGED, "the venue's history has changed; list the orders anew")


class Source:
    """One partition's link, replay slots and formatted events, which its cursors share."""

    def __init__(self, link: VenueLink, metrics: Metrics, budget: WorkBudget) -> None:
        self.link = link
        self.metrics = metrics
        self.budget = budget
        self.replays = asyncio.Semaphore(MAX_REPLAYS)
        self.replay_of: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._newest: dict[tuple[int, int], list[str]] = {}
        self._newest_of = (link.buffer, Mark(0))

    def newest_lists(self, account: int, span: Span) -> list[str]:
        """Format an account's part of the newest whole commands: once, for all its streams."""
        buffer = self.link.buffer
        if self._newest_of != (buffer, buffer.end) or len(self._newest) > MAX_CACHED_LISTS:
            self._newest, self._newest_of = {}, (buffer, buffer.end)
        if (name := (account, span.after)) not in self._newest:
            slices = event_slices(own_events(account, span.events), MESSAGE_EVENTS)
            self._newest[name] = [*map(self.format, slices)]
        return self._newest[name]

    def format(self, events: bytes) -> str:
        """Return events as a JSON list."""
        return f"[{format_events(events, self.link.catalog)}]"


class StreamCursor:
    """One stream's progress through one partition's events, replayed or recent."""

    def __init__(self, source: Source, seq: int, deliver: Deliver) -> None:
        self.link = source.link
        self._mark = Mark(seq)
        self._source = source
        self._deliver = deliver
        self._buffer = source.link.buffer
        self._account, self._name = UNKNOWN, ""
        self._unsent = b""  # of an unfinished command, perhaps its last message

    @property
    def seq(self) -> int:
        """The last command that it has wholly passed."""
        return self._mark.seq

    def move_to(self, mark: Mark) -> None:
        """Move forward, unless it is further already."""
        if mark > self._mark:
            self._mark = mark

    def skip_quiet(self) -> None:
        """Move past the commands that brought the account nothing."""
        if self._account != UNKNOWN and not self._has_events:
            self.move_to(Mark(self._buffer.seq))

    async def follow(self, account: str) -> None:
        """Deliver the account's events for ever."""
        link, buffer = self.link, self._buffer
        while not link.is_caught_up or link.catalog.account_number(account) == UNKNOWN:
            await asyncio.sleep(WAITING_S)
        if buffer is not link.buffer:
            raise history_changed()
        self._account, self._name = link.catalog.account_number(account), account
        while self._has_events and self._is_behind:
            await self._replay()
        while True:
            if not self._has_events:
                self.move_to(await buffer.wait_for_events(self._account))
            elif self._mark >= buffer.end:
                await buffer.wait_for_events(None)
            elif not self._is_behind:
                await self._send(buffer.read(self._mark))
            elif self.seq < buffer.last_long:  # no reader is quick enough for that
                await self._replay()
            else:
                self._source.metrics.cut_off.labels("behind").inc()
                raise ApiError(Code.TOO_SLOW, "the stream fell behind; resume from your last seq")

    @property
    def _has_events(self) -> bool:
        return self._buffer.has_events(self._account, self._mark.seq)

    @property
    def _is_behind(self) -> bool:
        return self._mark < self._buffer.start

    async def _replay(self) -> None:
        """Have the primary replay the events that are older than the buffer."""
        source, splitter = self._source, Splitter(self.seq)
        async with source.replay_of[self._name], source.replays:
            source.metrics.replays.inc()
            connecting = self.link.partition.connect(after=self.seq, whole_commands=False)
            try:
                async with connecting as client:
                    while self._is_behind:
                        events = await client.receive(None)
                        for span in splitter.split(events, client.seq):
                            if self._is_behind:
                                await self._send(span)
            except Refusal as refusal:
                raise ApiError(Code.HISTORY_GONE, str(refusal)) from None

    async def _send(self, span: Span) -> None:
        is_newest = span.start == self._mark and span.end == self._buffer.end
        if is_newest and not (span.skipped or span.is_unfinished):
            lists = self._source.newest_lists(self._account, span)
            for count, events in enumerate(lists, 1):
                await self._deliver(self, events, span.through if count == len(lists) else None)
        elif span.end > self._mark:
            await self._send_in_turns(span)
        self.move_to(span.end)
        if self._has_events:
            await asyncio.sleep(0)  # catching up must not hold up the others

    async def _send_in_turns(self, span: Span) -> None:
        """Format each message only once the reader has taken the one before."""
        passed = self._mark.records - span.skipped if span.after == self.seq else 0
        own = own_events(self._account, span.events[passed:], self.seq)
        slices = event_slices(self._unsent + own, MESSAGE_EVENTS)
        self._unsent = slices.pop() if slices and span.is_unfinished else b""
        for count, events in enumerate(slices, 1):
            async with self._source.budget.turn(self._name):
                text = self._source.format(events)
            is_last = count == len(slices) and not span.is_unfinished
            await self._deliver(self, text, span.through if is_last else None)
