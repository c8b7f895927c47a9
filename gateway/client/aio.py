"""The asyncio client of a running venue."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Generator
from contextlib import suppress
from typing import Any, Self

import numpy as np

from twinbook.engine import records
from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.events import Event
from twinbook.engine.model.order_entry import OrderEntry
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows, join_rows
from twinbook.gateway.client.base import (
    GOODBYE_TIMEOUT_S,
    Awaited,
    BaseClient,
    ProgressTimeout,
    log,
)
from twinbook.gateway.client.session import Session
from twinbook.replication.transport.driver import TICK_S

MAX_UNREAD_EVENTS = 2**18
MAX_UNREAD_STREAMED_EVENTS = 2**15  # without `whole_commands`
IDLE_TICK_S = 0.04  # while connected, the timer only redials the other node


class AsyncClient(BaseClient, OrderEntry[Coroutine[Any, Any, list[Event]]]):
    """An asyncio client that trades through any failover: each command runs once.

    Each event comes once too. Await the client, or enter it with `async with`, to connect. From
    then on it works in the background, so it reconnects by itself. Any number of tasks of its event
    loop may use it at once.
    """

    def _begin(self) -> None:
        self._loop: asyncio.AbstractEventLoop | None = None
        self._next_turn: asyncio.Handle | None = None
        self._is_due = False  # the next turn is not on a timer
        self._waiters: set[asyncio.Future[None]] = set()
        self._answers: dict[int, list[Rows]] = {}  # by request, for calls that are waiting
        self._failure: Exception | None = None
        self._unread = 0
        self._max_unread = MAX_UNREAD_EVENTS if self._whole_commands else MAX_UNREAD_STREAMED_EVENTS
        self._blocked_calls = 0  # they wait for what may lie beyond any number of events

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        try:
            await self._wait_for(lambda: self._unless(self.connected))
        except BaseException:
            self._shut()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def __aiter__(self) -> AsyncIterator[Event]:
        """Yield what `events` would return, for ever."""
        while True:
            for event in await self.events(None):
                yield event

    async def send(self, batch: Rows) -> int:
        """Send an array of `COMMAND_DTYPE` and return the request number of its last command.

        It waits only while many earlier commands are unanswered. If that times out or is cancelled,
        this batch has not been sent.
        """
        await self._wait_for(lambda: self._unwelcomed() or self._session.too_full_for(batch))
        return self.send_nowait(batch)

    def send_nowait(self, batch: Rows) -> int:
        """Like `send`, for a caller that has connected and itself keeps `unanswered` in bounds."""
        self._require_open()
        if self.sender == records.VENUE:
            raise ValueError("the client has not connected yet; await it first")
        self._session.submit(batch)
        self._turn_soon()
        return self.last_request

    async def receive(self, timeout_s: float | None = 0.0) -> Rows:
        """Return the events that have come, as `EVENT_DTYPE`, waiting up to `timeout_s` for one.

        None waits for ever. With `whole_commands`, the result holds all of a command's events or
        none.
        """
        self._start()
        if not self._session.inbox:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    while not self._session.inbox:
                        await self._next_turn_done()
        self._unread = 0
        return self._take_inbox()

    async def wait(self, unanswered: int = 0) -> None:
        """Wait until at most that many commands are unanswered."""
        await self._wait_for(lambda: self._owing_more_than(unanswered))

    async def process(self, batch: Rows) -> Rows:
        """Send a batch, wait for its answers, and return all events not yet returned."""
        last = await self.send(batch)
        first = last - count_commands(batch) + 1
        await self._wait_for(lambda: self._session.owing(first, last))
        return await self.receive()

    async def events(self, timeout_s: float | None = 0.0) -> list[Event]:
        """Like `receive`, as objects: fills of resting orders, and all else not yet returned."""
        return self.decode(await self.receive(timeout_s))

    async def close(self) -> None:
        """Leave. Unanswered commands may or may not run; `wait` first to be sure."""
        try:
            if self.connected and not self._closed:
                self._session.say_goodbye()
                self._turn_soon()
                self._blocked_calls += 1
                async with asyncio.timeout(GOODBYE_TIMEOUT_S):
                    while self.connected and not self._closed:
                        await self._next_turn_done()
        except (TwinbookError, TimeoutError) as error:
            log.debug("while closing: %r", error)
        finally:
            self._shut()

    async def _request(self, action: Action, id: OrderId, **fields: Any) -> list[Event]:
        """If the call times out or is cancelled, its events go to `receive` with all the rest."""
        await self._wait_for(self._unwelcomed)  # for the catalog
        request = await self.send(self._command(action, id, fields))
        answer = self._answers[request] = []
        try:
            await self._wait_for(lambda: self._session.owing(request, request))
        except BaseException:
            self._put_back(answer)
            raise
        finally:
            del self._answers[request]
        return self.decode(join_rows(answer, records.Event))

    def _put_back(self, answer: list[Rows]) -> None:
        if answer:
            events = join_rows([self._take_inbox(), *answer], records.Event)
            self._session.inbox.append(events[np.lexsort((events["seq"], events["time"]))])

    def _unwelcomed(self) -> list[Session]:
        return self._unless(self.sender != records.VENUE)

    async def _wait_for(self, awaited: Awaited) -> None:
        self._start()
        timeout = ProgressTimeout(self.timeout_s)
        self._blocked_calls += 1
        try:
            while sessions := awaited():
                timeout.check(sessions)
                await self._next_turn_done()
        finally:
            self._blocked_calls -= 1

    async def _next_turn_done(self) -> None:
        """Return after the next turn."""
        self._require_open()
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.add(waiter)
        try:
            await waiter
        finally:
            self._waiters.discard(waiter)

    def _require_open(self) -> None:
        if self._failure:
            raise self._failure
        super()._require_open()

    def _start(self) -> None:
        if self._loop is None:
            self._require_open()
            self._loop = asyncio.get_running_loop()
            self._loop.add_reader(self._driver.reactor.fileno(), self._work)
        if self._unread > self._max_unread or self._next_turn is None:
            self._turn_soon()

    def _turn_soon(self) -> None:
        """Whatever is sent before the loop's next round leaves together."""
        if self._loop and not (self._is_due or self._closed):
            if self._next_turn:
                self._next_turn.cancel()
            self._next_turn, self._is_due = self._loop.call_soon(self._work), True

    def _work(self) -> None:
        assert self._loop and self._next_turn
        self._next_turn.cancel()
        self._is_due = False
        try:
            self._driver.turn(0)
            # Left unread, events push back on the node, which keeps nothing but our place.
            if self._unread <= self._max_unread or self._blocked_calls:
                self._step()
            self._driver.reactor.flush()
        except Exception as error:
            self._failure = error
            self._shut()
            return
        self._next_turn = self._loop.call_later(
            IDLE_TICK_S if self.connected else TICK_S, self._work
        )
        self._wake_waiters()

    def _step(self) -> None:
        inbox = self._session.inbox
        known = len(inbox)
        self._session.step()
        arrived = [inbox.pop() for _ in range(len(inbox) - known)]
        for events in reversed(arrived):
            if len(rest := self._hand_out_answers(events)):
                inbox.append(rest)
                self._unread += len(rest)

    def _hand_out_answers(self, events: Rows) -> Rows:
        """Give each waiting call its events, and return the others."""
        if not self._answers:
            return events
        requests = np.where(events["sender"] == self.sender, events["request"], 0)
        is_left = np.ones(len(events), bool)
        for request in self._answers.keys() & requests.tolist():
            is_answer = requests == request
            self._answers[request].append(np.compress(is_answer, events))
            is_left &= ~is_answer
        return np.compress(is_left, events)

    def _wake_waiters(self) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)

    def _shut(self) -> None:
        if self._closed:
            return
        self._closed, self._session.connected = True, False
        if self._loop:
            self._loop.remove_reader(self._driver.reactor.fileno())
        if self._next_turn:
            self._next_turn.cancel()
        self._driver.reactor.close()
        self._wake_waiters()
