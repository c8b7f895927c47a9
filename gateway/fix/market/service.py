"""The market data of all FIX sessions, which share a limited part of the acceptor's time."""

import asyncio
import time
from collections.abc import Callable, Sequence

from twinbook.gateway.feed.source import BookSource
from twinbook.gateway.fix.market.directory import Directory
from twinbook.gateway.fix.market.requests import ID_TAGS
from twinbook.gateway.fix.market.subscriber import Subscriber
from twinbook.gateway.fix.session.codec import Message
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.upstream import Partition

MARKET_REQUESTS = frozenset(ID_TAGS)
BURST_S = 0.001  # of work in one turn, unless a single message takes longer
POLL_S = 0.05  # while only subscribers that must wait have work


class MarketData:
    """The subscribers, served in rotation and in at most half of the process's time."""

    def __init__(
        self,
        partitions: Sequence[Partition],
        sources: Sequence[BookSource],
        clock: Clock,
        request_turn: Callable[[], None],
    ) -> None:
        """`sources` has one for each partition."""
        self._directory = Directory(partitions, sources)
        self._clock = clock
        self._request_turn = request_turn
        self._subscribers: dict[Session, Subscriber] = {}
        self._due: dict[Subscriber, None] = {}
        self._paid_at = 0.0  # by then, the work so far has been matched by as much rest
        self._timer: asyncio.TimerHandle | None = None

    def receive(self, session: Session, message: Message) -> None:
        """Take a message whose type is in MARKET_REQUESTS."""
        subscriber = self._subscribers.get(session)
        if subscriber and subscriber.is_gone:
            self._drop(subscriber)
        if session not in self._subscribers:
            self._subscribers[session] = Subscriber(
                session, self._directory, self._clock, self._schedule
            )
        self._subscribers[session].receive(message)

    def send_some(self) -> None:
        """Give the sessions some of what they are owed, as part of a turn."""
        if not self._due:
            return
        now, began = time.monotonic(), time.thread_time()
        has_more = self._paid_at > now or self._send_until(began + BURST_S)
        self._paid_at = max(self._paid_at, now - BURST_S) + 2 * (time.thread_time() - began)
        if self._timer:
            self._timer.cancel()
        if self._due:
            delay_s = self._paid_at - time.monotonic() if has_more else POLL_S
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._request_turn)

    def _send_until(self, deadline: float) -> bool:
        """Return whether it was the deadline that ended the work."""
        blocked: dict[Subscriber, None] = {}
        while self._due and time.thread_time() < deadline:
            del self._due[subscriber := next(iter(self._due))]
            if subscriber.is_gone:
                self._drop(subscriber)
            elif subscriber.session.is_congested or not subscriber.send_next():
                blocked[subscriber] = None
            elif subscriber.has_work:
                self._due[subscriber] = None
        has_more = bool(self._due)
        self._due |= {each: None for each in blocked if each.has_work}
        return has_more

    def _schedule(self, subscriber: Subscriber) -> None:
        if subscriber not in self._due:
            self._due[subscriber] = None
            self._request_turn()

    def _drop(self, subscriber: Subscriber) -> None:
        subscriber.close()
        self._due.pop(subscriber, None)
        del self._subscribers[subscriber.session]
