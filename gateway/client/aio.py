"""The asyncio client of a running venue."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Coroutine, Generator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from twinbook.engine import records
from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.batches import join_events
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.depth import Depth
from twinbook.engine.model.events import Event
from twinbook.engine.model.funds import Balance
from twinbook.engine.model.order_entry import OrderEntry
from twinbook.engine.model.orders import Order, Position
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.answers import take_answers
from twinbook.gateway.client.base import (
    GOODBYE_TIMEOUT_S,
    Awaited,
    BaseClient,
    ProgressTimeout,
    log,
)
from twinbook.gateway.client.lookups import Lookup
from twinbook.gateway.client.session import Session
from twinbook.replication.messages.queries import Subject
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
        self._timer: asyncio.TimerHandle | None = None
        self._tick_s = TICK_S  # of that timer
        self._is_turn_due = self._is_flush_due = False
        # Each is woken at the next tick, or sooner once its function returns something false.
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}
        self._answers: dict[int, list[Rows]] = {}  # by request, for calls that are waiting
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
        if self._loop is None or self._holding_up(batch):
            await self._wait_for(partial(self._holding_up, batch))
        return self.send_nowait(batch)

    def send_nowait(self, batch: Rows) -> int:
        """Like `send`, for a caller that has connected and itself keeps `unanswered` in bounds."""
        self._require_open()
        if self._session.sender == records.VENUE or self._loop is None:
            raise ValueError("the client has not connected yet; await it first")
        self._require_trading_key()
        self._session.submit(batch)
        if not self._is_flush_due:  # whatever is sent before the loop's next round leaves together
            self._is_flush_due = True
            self._loop.call_soon(self._flush)
        return self._session.last_request

    async def receive(self, timeout_s: float | None = 0.0) -> Rows:
        """Return the events that have come, as `EVENT_DTYPE`, waiting up to `timeout_s` for one.

        None waits for ever. With `whole_commands`, the result holds all of a command's events or
        none.
        """
        self._start()
        if not self._session.inbox:
            await self._wait_for_events(timeout_s)
        self._read_on()
        self._unread = 0
        return self._take_inbox()

    async def wait(self, unanswered: int = 0) -> None:
        """Wait until at most that many commands are unanswered, and added accounts are named."""
        await self._wait_for(lambda: self._owing_names() or self._owing_more_than(unanswered))

    async def process(self, batch: Rows) -> Rows:
        """Send a batch, wait for its answers, and return all events not yet returned."""
        if self._loop is None or self._holding_up(batch):
            await self._wait_for(partial(self._holding_up, batch))
        first = self._session.last_request + 1
        await self._wait_for(partial(self._session.owing, first, self.send_nowait(batch)))
        return await self.receive()

    async def events(self, timeout_s: float | None = 0.0) -> list[Event]:
        """Like `receive`, as objects: fills of resting orders, and all else not yet returned."""
        return self.decode(await self.receive(timeout_s))

    async def orders(self, symbol: str | None = None, account: str | None = None) -> list[Order]:
        """List the open orders that this client's keys may see, or those of a symbol or an account.

        They come by instrument, shown orders first, bids before asks, by price and then by entry.
        """
        return (await self._ask(Subject.ORDERS, symbol, account)).orders()

    async def positions(
        self, symbol: str | None = None, account: str | None = None
    ) -> list[Position]:
        """List the positions that are not flat, with the same limits and filters as `orders`."""
        return (await self._ask(Subject.POSITIONS, symbol, account)).positions()

    async def balances(self, account: str | None = None, asset: str | None = None) -> list[Balance]:
        """List the balances that are not zero, of the accounts that this client may see."""
        return (await self._ask(Subject.BALANCES, None, account)).balances(asset)

    async def depth(self, symbol: str | None = None, levels: int = 10) -> Depth:
        """Return the best levels that a book shows, by default the first instrument's."""
        return (await self._ask(Subject.DEPTH, symbol, levels=levels)).depth()

    def add_keys(self, keys: Mapping[str, str]) -> None:
        """Trade for more accounts from now on. Orders wait until the catalog names them."""
        super().add_keys(keys)
        self._turn_soon()

    async def close(self) -> None:
        """Leave. Unanswered commands may or may not run; `wait` first to be sure."""
        try:
            if self.connected and not self._closed:
                self._session.say_goodbye()
                self._turn_soon()
                self._blocked_calls += 1
                async with asyncio.timeout(GOODBYE_TIMEOUT_S):
                    while self.connected and not self._closed:
                        await self._sleep_while(lambda: self.connected)
        except (TwinbookError, TimeoutError) as error:
            log.debug("while closing: %r", error)
        finally:
            self._shut()

    async def _request(self, action: Action, id: OrderId, **fields: Any) -> list[Event]:
        """If the call times out or is cancelled, its events go to `receive` with all the rest."""
        if self._added_accounts or self._unwelcomed():  # a command needs the catalog's numbers
            await self._wait_for(lambda: self._unwelcomed() or self._owing_names())
        request = await self.send(self._command(action, id, fields))
        answer = self._answers[request] = []
        try:
            await self._wait_for(partial(self._session.owing, request, request))
        except BaseException:
            self._put_back(answer)
            raise
        finally:
            del self._answers[request]
        return self.decode(join_events(answer))

    async def _ask(
        self, subject: Subject, symbol: str | None, account: str | None = None, levels: int = 0
    ) -> Lookup:
        await self._wait_for(lambda: self._unwelcomed() or self._owing_names())
        with self._look_up(subject, symbol, account, levels) as lookup:
            self._turn_soon()
            await self._wait_for(lookup.owing)
        return lookup

    def _put_back(self, answer: list[Rows]) -> None:
        if answer:
            events = join_events([self._take_inbox(), *answer])
            self._session.inbox.append(events[np.lexsort((events["seq"], events["time"]))])

    def _unwelcomed(self) -> list[Session]:
        return self._session.pairs if self._session.sender == records.VENUE else []

    def _holding_up(self, batch: Rows) -> list[Session]:
        return self._unwelcomed() or self._session.too_full_for(batch)

    def _has_no_events(self) -> bool:
        return not self._session.inbox

    async def _wait_for(self, awaited: Awaited) -> None:
        self._start()
        if not awaited():
            return
        self._read_on()
        self._blocked_calls += 1
        try:
            timeout = ProgressTimeout(self.timeout_s)  # as it is now, whoever changes it later
            await self._sleep_while(awaited)
            while sessions := awaited():
                timeout.check(sessions)
                await self._sleep_while(awaited)
        finally:
            self._blocked_calls -= 1

    async def _wait_for_events(self, timeout_s: float | None) -> None:
        assert self._loop
        self._read_on()
        self._unread = 0
        deadline = math.inf if timeout_s is None else self._loop.time() + timeout_s
        await self._sleep_while(self._has_no_events, deadline)
        while self._has_no_events() and self._loop.time() < deadline:
            await self._sleep_while(self._has_no_events, deadline)

    async def _sleep_while(self, holds: Callable[[], object], deadline: float = math.inf) -> None:
        """Return once a condition no longer holds, at the deadline, or at the next tick."""
        self._require_open()
        assert self._loop
        waiter, alarm = self._loop.create_future(), None
        self._waiters[waiter] = holds
        if deadline < math.inf and deadline < self._loop.time() + IDLE_TICK_S:
            alarm = self._loop.call_at(deadline, _wake, waiter)
        try:
            await waiter
        finally:
            del self._waiters[waiter]
            if alarm:
                alarm.cancel()

    def _start(self) -> None:
        if self._loop is None:
            self._require_open()
            self._loop = asyncio.get_running_loop()
            self._loop.add_reader(self._driver.reactor.fileno(), self._work)
            self._set_timer()
            self._turn_soon()

    def _read_on(self) -> None:
        """If it has stopped reading, messages may be waiting that no socket will announce."""
        if self._unread > self._max_unread:
            self._turn_soon()

    def _turn_soon(self) -> None:
        if self._loop and not (self._is_turn_due or self._closed):
            self._is_turn_due = True
            self._loop.call_soon(self._work)

    def _set_timer(self) -> None:
        assert self._loop
        if self._timer:
            self._timer.cancel()
        self._tick_s = IDLE_TICK_S if self.connected else TICK_S
        self._timer = self._loop.call_later(self._tick_s, self._tick)

    def _tick(self) -> None:
        self._set_timer()
        self._work()
        for waiter in self._waiters:
            _wake(waiter)

    def _flush(self) -> None:
        self._is_flush_due = False
        if not self._closed and self._driver.reactor.flush():
            self._work()

    def _work(self) -> None:
        self._is_turn_due = False
        if self._closed:
            return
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
        if self._tick_s > TICK_S and not self._session.connected:
            self._set_timer()
        for waiter, holds in self._waiters.items():
            if not holds():
                _wake(waiter)

    def _step(self) -> None:
        session = self._session
        inbox, known = session.inbox, len(session.inbox)
        session.step()
        if self._answers:
            take_answers(inbox, known, session.sender, self._answers)
        for position in range(known, len(inbox)):
            self._unread += len(inbox[position])

    def _shut(self) -> None:
        if self._closed:
            return
        self._closed, self._session.connected = True, False
        if self._loop:
            self._loop.remove_reader(self._driver.reactor.fileno())
        if self._timer:
            self._timer.cancel()
        self._driver.reactor.close()
        for waiter in self._waiters:
            _wake(waiter)


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
