"""A market data WebSocket, and the limit on the work that such connections may cause."""

import asyncio
from contextlib import nullcontext, suppress
from typing import Literal

from aiohttp import WSMsgType, web

from twinbook.engine.errors import InputError
from twinbook.gateway.feed.candles.candle import DEFAULT_INTERVAL, IntervalName
from twinbook.gateway.feed.websocket.channels import CHANNELS
from twinbook.gateway.feed.websocket.hub import Hubs
from twinbook.gateway.feed.websocket.subscriptions import Subscriber, Topic
from twinbook.gateway.http import requests
from twinbook.gateway.http.budget import WorkBudget
from twinbook.gateway.http.connections import HttpConnection
from twinbook.gateway.http.errors import CLOSE_CODES_FROM, ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.responses import to_json
from twinbook.gateway.tasks import run_together

MAX_REQUEST_BYTES = 2048  # the longest combination's symbol fits
MAX_COPIES = 8  # of whole books, for the snapshots being sent
SNAPSHOT_TIMEOUTS = 6  # a whole snapshot may take as long as this many single messages
MESSAGES_PER_TURN = 64
MIN_PING_S = 5.0  # a pong is due in half of that, which a busy client or gateway must not miss


class Request(requests.Body):
    """A client's message."""

    type: Literal["subscribe", "unsubscribe"]
    channel: Literal["l1", "l2", "l3", "trades", "status", "ticker", "candles"]
    symbol: requests.Symbol
    interval: IntervalName | None = None

    @property
    def topic(self) -> Topic:
        """What it is about. Reading this may raise InputError."""
        if self.channel == "candles":
            return Topic(self.channel, self.symbol, self.interval or DEFAULT_INTERVAL)
        if self.interval:
            raise InputError("interval: only the channel `candles` has one")
        return Topic(self.channel, self.symbol)


class PublicBudget(WorkBudget):
    """A limit on public requests: half of the process's time, and a few copies of books."""

    def __init__(self) -> None:
        super().__init__()
        self.copies = asyncio.Semaphore(MAX_COPIES)


class Connection:
    """One market data WebSocket, which takes subscriptions and sends their messages."""

    def __init__(self, hubs: Hubs, budget: PublicBudget, limits: HttpLimits) -> None:
        self._hubs = hubs
        self._budget = budget
        self._timeout_s = limits.request_timeout_s
        self._socket = web.WebSocketResponse(
            max_msg_size=MAX_REQUEST_BYTES + 1,
            compress=False,
            timeout=self._timeout_s,
            heartbeat=max(limits.heartbeat_s, MIN_PING_S),
        )
        self._sending = asyncio.Lock()  # held through a snapshot, which its updates must follow
        self._has_asked = asyncio.Event()

    async def serve(self, request: web.Request) -> web.WebSocketResponse:
        """Run the connection to its end."""
        if not self._socket.can_prepare(request).ok:
            raise ApiError(Code.BAD_REQUEST, "this path takes a WebSocket")
        connection, subscriber = HttpConnection.of(request.transport), Subscriber(*self._hubs.all)
        try:
            await self._socket.prepare(request)
            with suppress(ConnectionError):
                await self._run(subscriber)
        except TimeoutError:
            connection.abort()
        finally:
            subscriber.close()
        return self._socket

    async def _run(self, subscriber: Subscriber) -> None:
        try:
            await run_together(
                self._forward(subscriber), self._listen(subscriber), self._wait_for_end(subscriber)
            )
        except ApiError as error:
            async with asyncio.timeout(self._timeout_s):
                await self._socket.send_str(to_json({"type": "error", **error.body}))
                await self._socket.close(code=CLOSE_CODES_FROM + error.code.status)

    async def _wait_for_end(self, subscriber: Subscriber) -> None:
        try:
            await asyncio.wait_for(self._has_asked.wait(), self._timeout_s)
        except TimeoutError:
            raise ApiError(Code.TOO_SLOW, f"no request came in {self._timeout_s:g} s") from None
        await subscriber.ended.wait()
        assert subscriber.error
        raise subscriber.error

    async def _listen(self, subscriber: Subscriber) -> None:
        while (message := await self._socket.receive()).type is WSMsgType.TEXT:
            try:
                async with self._budget.turn():
                    request = requests.read(Request, message.data)
                self._has_asked.set()
                await self._handle(subscriber, request)
            except ApiError as error:
                subscriber.notify(type="error", **error.body)
            except InputError as error:
                subscriber.notify(type="error", **ApiError(Code.BAD_REQUEST, str(error)).body)
        if message.type is WSMsgType.BINARY:
            raise ApiError(Code.BAD_REQUEST, "messages must be text")

    async def _handle(self, subscriber: Subscriber, request: Request) -> None:
        topic = request.topic
        if request.type == "unsubscribe":
            subscriber.unsubscribe(topic)
            subscriber.notify(type="unsubscribed", **topic.fields)
            return
        partition = await self._hubs.partition_of(topic.symbol)
        if topic.channel not in CHANNELS:
            await self._hubs.all[partition].wait_for_candles()
        is_whole_book = topic.channel in CHANNELS and CHANNELS[topic.channel].is_whole_book
        copy_slot = self._budget.copies if is_whole_book else nullcontext()
        async with copy_slot, asyncio.timeout(SNAPSHOT_TIMEOUTS * self._timeout_s), self._sending:
            async with self._budget.turn():
                snapshot = subscriber.subscribe(topic, partition)
            while True:
                async with self._budget.turn():
                    part = next(snapshot, None)
                if part is None:
                    return
                await self._send(part)

    async def _forward(self, subscriber: Subscriber) -> None:
        while True:
            await subscriber.wait()
            async with self._sending:
                for _ in range(MESSAGES_PER_TURN):
                    if (message := subscriber.take()) is None:
                        break
                    await self._send(message)
                else:
                    await asyncio.sleep(0)

    async def _send(self, message: str) -> None:
        async with asyncio.timeout(self._timeout_s):
            await self._socket.send_str(message)
