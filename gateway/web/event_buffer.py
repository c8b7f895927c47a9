"""A partition's recent events. A private stream is only a cursor in them, and has no queue."""

import asyncio
import bisect
import operator
from collections import defaultdict

import numpy as np

from twinbook.engine.records import Event, EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.web.spans import FEW_EVENTS, SPAN_EVENTS, Mark, Span, join_spans, unpacker

SPAN_OVERHEAD = 4  # a span takes the memory of this many events, beside its own

_END = operator.attrgetter("end")
_PARTIES = unpacker(Event, "account", "kind", "maker_account")
_WITH_MAKER = EventKind.TRADE.value, EventKind.BUSTED.value


class EventBuffer:
    """A bounded buffer of a partition's latest events, which wakes the streams that await them."""

    def __init__(self, max_events: int, seq: int, latest: dict[int, int]) -> None:
        """Begin after a command. `latest` gives the last command that concerned each account."""
        self.start = self.end = Mark(seq)
        self.last_long = 0
        """The latest command that has come in several spans."""
        self._max_events = max_events
        self._spans: list[Span] = []
        self._size = 0
        self._latest = latest
        self._active: set[int] = set()
        self._waiters: defaultdict[int | None, set[asyncio.Future[Mark]]] = defaultdict(set)

    @property
    def seq(self) -> int:
        """The last command whose events have all come."""
        return self.end.seq

    def keep(self, span: Span) -> None:
        """Hold the next span, and forget the oldest when there are too many."""
        self._spans.append(span)
        self.end = span.end
        if span.is_unfinished:
            self.last_long = span.through + 1
        self._size += len(span.events) + SPAN_OVERHEAD
        if self._size > self._max_events * 9 // 8:
            dropped = 0
            while self._size > self._max_events and dropped < len(self._spans) - 1:
                self._size -= len(self._spans[dropped].events) + SPAN_OVERHEAD
                dropped += 1
            del self._spans[:dropped]
            self.start = self._spans[0].start

    def publish(self, span: Span) -> None:
        """Keep a new span, and wake the streams of the accounts that it concerns."""
        self.keep(span)
        accounts, latest = _accounts_in(span.events), span.through + span.is_unfinished
        self._active |= accounts
        for account in accounts:
            self._latest[account] = latest
        if self._waiters:
            for concerned in (*accounts, None):
                self._wake(concerned, span)

    def has_events(self, account: int, after: int) -> bool:
        """Tell whether an account may have events after a command."""
        return self._latest.get(account, 0) > after

    async def wait_for_events(self, account: int | None) -> Mark:
        """Wait for a span that concerns an account, or for any. Return where it starts."""
        waiter: asyncio.Future[Mark] = asyncio.Future()
        waiters = self._waiters[account]
        waiters.add(waiter)
        try:
            return await waiter
        finally:
            waiters.discard(waiter)

    def read(self, after: Mark, max_events: int = SPAN_EVENTS) -> Span:
        """Return what follows a mark before `end`. It may begin earlier than was asked."""
        if after == self._spans[-1].start:
            return self._spans[-1]
        first = last = bisect.bisect_right(self._spans, after, key=_END)
        count = len(self._spans[first].events)
        while last + 1 < len(self._spans):
            count += len(self._spans[last + 1].events)
            if count > max_events or self._spans[last + 1].is_unfinished:
                break
            last += 1
        return self._spans[first] if first == last else join_spans(self._spans[first : last + 1])

    def commands_after(self, seq: int) -> Span:
        """Return the commands after one that the buffer holds whole. Call it between commands."""
        mark = Mark(max(seq, self.start.seq + bool(self.start.records)))
        spans = self._spans[bisect.bisect_right(self._spans, mark, key=_END) :]
        return join_spans(spans) if spans else Span(self.seq, self.seq, Event.zeros(0))

    def take_activity(self) -> list[tuple[int, int]]:
        """Return the part of `latest` that has changed since the last call."""
        active, self._active = self._active, set()
        return [(account, self._latest[account]) for account in active]

    def _wake(self, account: int | None, span: Span) -> None:
        for waiter in self._waiters.pop(account, ()):
            if not waiter.done():
                waiter.set_result(span.start)


def _accounts_in(events: Rows) -> set[int]:
    """Only a trade or a bust has a maker's account. In a text record, the bytes there are text."""
    if len(events) <= FEW_EVENTS:
        accounts = set()
        for account, kind, maker in _PARTIES.iter_unpack(events.tobytes()):
            accounts.add(account)
            if kind in _WITH_MAKER:
                accounts.add(maker)
        return accounts
    kinds = events["kind"]
    has_maker = (kinds == _WITH_MAKER[0]) | (kinds == _WITH_MAKER[1])
    takers, makers = events["account"], events["maker_account"][has_maker]
    if len(events) > SPAN_EVENTS:
        return set(np.unique(np.concatenate([takers, makers])).tolist())
    return {*takers.tolist(), *makers.tolist()}
