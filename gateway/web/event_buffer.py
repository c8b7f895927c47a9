"""A partition's recent events. A private stream is only a cursor in them, and has no queue."""

import asyncio
import bisect
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from twinbook.engine.records import Event, EventKind
from twinbook.engine.structs import Rows, join_rows

SPAN_EVENTS = 500
SPAN_OVERHEAD = 3  # a span takes the memory of this many events, beside its own


class Span(NamedTuple):
    """All the events of the commands after one, and through another."""

    after: int
    through: int
    events: Rows

    def split(self) -> Iterator["Span"]:
        """Yield spans of about `SPAN_EVENTS`, cut only between commands."""
        after, through, events = self
        seqs, begin = np.ascontiguousarray(events["seq"]), 0
        while len(events) - begin > SPAN_EVENTS:
            last = int(seqs[begin + SPAN_EVENTS - 1])
            end = int(np.searchsorted(seqs, last, "right"))
            if end == len(events):
                break
            yield Span(after, last, events[begin:end])
            after, begin = last, end
        yield Span(after, through, events[begin:] if begin else events)


class EventBuffer:
    """A bounded buffer of a partition's latest events, which wakes the streams that await them."""

    def __init__(self, max_events: int, seq: int, latest: dict[int, int]) -> None:
        """Begin after a command. `latest` gives the last command that concerned each account."""
        self.start = self.seq = seq
        self._max_events = max_events
        self._spans: list[Span] = []
        self._size = 0
        self._latest = latest
        self._active: set[int] = set()
        self._waiters: defaultdict[int, set[asyncio.Future[int]]] = defaultdict(set)

    def keep(self, span: Span) -> None:
        """Hold the next span, and forget the oldest when there are too many."""
        self._spans.append(span)
        self.seq = span.through
        self._size += len(span.events) + SPAN_OVERHEAD
        if self._size > self._max_events * 9 // 8:
            dropped = 0
            while self._size > self._max_events and dropped < len(self._spans) - 1:
                self._size -= len(self._spans[dropped].events) + SPAN_OVERHEAD
                dropped += 1
            del self._spans[:dropped]
            self.start = self._spans[0].after

    def publish(self, span: Span) -> None:
        """Keep a new span, and wake the streams of the accounts that it concerns."""
        self.keep(span)
        events = span.events
        makers = events["maker_account"][events["kind"] == EventKind.TRADE.value]
        for account in {*events["account"].tolist(), *makers.tolist()}:
            self._latest[account] = span.through
            self._active.add(account)
            for waiter in self._waiters.pop(account, ()):
                if not waiter.done():
                    waiter.set_result(span.after)

    def has_events(self, account: int, after: int) -> bool:
        """Tell whether an account may have events after a command."""
        return self._latest.get(account, 0) > after

    async def wait_for_events(self, account: int) -> int:
        """Wait for an account's next event. Return a command through which it had no more."""
        waiter: asyncio.Future[int] = asyncio.Future()
        waiters = self._waiters[account]
        waiters.add(waiter)
        try:
            return await waiter
        finally:
            waiters.discard(waiter)

    def read(self, after: int, max_events: int = SPAN_EVENTS) -> Span:
        """Return what follows a command before `seq`. It may begin earlier than was asked."""
        first = last = bisect.bisect_right(self._spans, after, key=lambda span: span.through)
        count = len(self._spans[first].events)
        while last + 1 < len(self._spans):
            count += len(self._spans[last + 1].events)
            if count > max_events:
                break
            last += 1
        if first == last:
            return self._spans[first]
        spans = self._spans[first : last + 1]
        events = join_rows([span.events for span in spans], Event)
        return Span(spans[0].after, spans[-1].through, events)

    def take_activity(self) -> list[tuple[int, int]]:
        """Return the part of `latest` that has changed since the last call."""
        active, self._active = self._active, set()
        return [(account, self._latest[account]) for account in active]
