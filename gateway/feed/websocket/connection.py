"""One market data WebSocket."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress
from typing import Literal

from aiohttp import WSMsgType, web

from twinbook.engine.errors import InputError
from twinbook.gateway.feed.websocket.channels import CHANNELS
from twinbook.gateway.feed.websocket.subscriptions import Hubs, Subscriber, Topic
from twinbook.gateway.http import requests
from twinbook.gateway.http.connections import HttpConnection
from twinbook.gateway.http.errors import CLOSE_CODES_FROM, ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.responses import to_json
from twinbook.gateway.tasks import run_together

MAX_REQUEST_BYTES = 2048  # the longest combination's symbol fits
MAX_COPIES = 8  # of whole books, for the snapshots being sent
SNAPSHOT_TIMEOUTS = 6  # a whole snapshot may take as long as this many single messages
BURST_S = 0.002
MESSAGES_PER_TURN = 64


class Request(requests.Body):
    type: Literal["subscribe", "unsubscribe"]
    channel: Literal["l1", "l2", "l3", "trades", "status"]
    symbol: requests.Symbol


class WorkBudget:
    """Keeps what the public asks for to half of the process's time, and to bounded memory."""

    def __init__(self) -> None:
        self.copies = asyncio.Semaphore(MAX_COPIES)
        self._queue = asyncio.Lock()
        self._owed_s = 0.0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait for a turn at some work that does not await."""
        async with self._queue:
            if self._owed_s > BURST_S:
                await asyncio.sleep(self._owed_s)
                self._owed_s = 0.0
            began = time.thread_time()
            try:
                yield
            finally:
                self._owed_s += time.thread_time() - began


class Connection:
    def __init__(self, hubs: Hubs, ration: WorkBudget, terms: HttpLimits) -> None:
        self._hubs = hubs
        self._ration = ration
        self._timeout_s = terms.request_timeout_s
        self._socket = web.WebSocketResponse(
            max_msg_size=MAX_REQUEST_BYTES + 1,
            compress=False,
            timeout=self._timeout_s,
            heartbeat=terms.heartbeat_s,
        )
        self._sending = asyncio.Lock()  # held through a snapshot, which its updates must follow
        self._has_asked = asyncio.Event()

    async def serve(self, request: web.Request) -> web.WebSocketResponse:
        """Run the connection to its end."""
        if not self._socket.can_prepare(request).ok:
            raise ApiError(Code.BAD_REQUEST, "this path takes a WebSocket")
        guest, subscriber = HttpConnection.of(request.transport), Subscriber(*self._hubs.all)
        try:
            await self._socket.prepare(request)
            with suppress(ConnectionError):
                await self._run(subscriber)
        except TimeoutError:
            guest.abort()
        finally:
            subscriber.close()
        return self._socket

    async def _run(self, subscriber: Subscriber) -> None:
        try:
            await run_together(
                self._forward(subscriber), self._listen(subscriber), self._watch(subscriber)
            )
        except ApiError as problem:
            async with asyncio.timeout(self._timeout_s):
                await self._socket.send_str(to_json({"type": "error", **problem.body}))
                await self._socket.close(code=CLOSE_CODES_FROM + problem.code.status)

    async def _watch(self, subscriber: Subscriber) -> None:
        try:
            await asyncio.wait_for(self._has_asked.wait(), self._timeout_s)
        except TimeoutError:
            raise ApiError(Code.TOO_SLOW, f"no request came in {self._timeout_s:g} s") from None
        await subscriber.ended.wait()
        assert subscriber.problem
        raise subscriber.problem

    async def _listen(self, subscriber: Subscriber) -> None:
        while (message := await self._socket.receive()).type is WSMsgType.TEXT:
            try:
                async with self._ration.turn():
                    request = requests.read(Request, message.data)
                self._has_asked.set()
                await self._obey(subscriber, request)
            except ApiError as problem:
                subscriber.tell(type="error", **problem.body)
            except InputError as error:
                subscriber.tell(type="error", **ApiError(Code.BAD_REQUEST, str(error)).body)
        if message.type is WSMsgType.BINARY:
            raise ApiError(Code.BAD_REQUEST, "messages must be text")

    async def _obey(self, subscriber: Subscriber, request: Request) -> None:
        topic = Topic(request.channel, request.symbol)
        if request.type == "unsubscribe":
            subscriber.unsubscribe(topic)
            subscriber.tell(type="unsubscribed", **topic._asdict())
            return
        partition = await self._hubs.partition_of(topic.symbol)
        room = self._ration.copies if CHANNELS[topic.channel].is_whole_book else nullcontext()
        async with room, asyncio.timeout(SNAPSHOT_TIMEOUTS * self._timeout_s), self._sending:
            async with self._ration.turn():
                snapshot = subscriber.subscribe(topic, partition)
            while True:
                async with self._ration.turn():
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
