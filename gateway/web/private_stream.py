"""The private stream: an account's events over WebSocket, from any sequence number."""

import asyncio
import random
import time
from contextlib import suppress

from aiohttp import WSMsgType, web

from twinbook.gateway.http import requests
from twinbook.gateway.http.connections import ConnectionLimiter, HttpConnection
from twinbook.gateway.http.errors import CLOSE_CODES_FROM, ApiError, Code
from twinbook.gateway.http.metrics import Metrics
from twinbook.gateway.http.partitions import StreamPosition
from twinbook.gateway.http.responses import to_json, with_fields
from twinbook.gateway.tasks import run_together
from twinbook.gateway.web.order_entry import WebOrderEntry
from twinbook.gateway.web.router import OrderRouter
from twinbook.gateway.web.spans import Mark
from twinbook.gateway.web.stream_cursor import Source, StreamCursor, history_changed
from twinbook.gateway.web.venue_link import LAG_S
from twinbook.replication.access.keys import Key

KEY_CHECK_S = 0.25
MAX_UNANSWERED = 64  # on one stream


class Streams:
    """The open private streams, by key, and the services that they share."""

    def __init__(
        self,
        router: OrderRouter,
        order_entry: WebOrderEntry,
        limiter: ConnectionLimiter,
        metrics: Metrics,
    ) -> None:
        self.partitions = router.partitions
        self.sources = [Source(link, metrics, router.budget) for link in router.links]
        self.order_entry = order_entry
        self.limiter = limiter
        self.metrics = metrics
        self.by_key: dict[Key, set[Stream]] = {}
        for link in router.links:
            link.on_new_history = self._end_all

    def __len__(self) -> int:
        return sum(map(len, self.by_key.values()))

    async def run(self) -> None:
        """End the streams of keys that are revoked."""
        while True:
            await asyncio.sleep(KEY_CHECK_S)
            for key, streams in self.by_key.items():
                try:
                    self.order_entry.require_current(key)
                except ApiError as error:
                    for stream in streams:
                        stream.end(error)

    def _end_all(self) -> None:
        for streams in self.by_key.values():
            for stream in streams:
                stream.end(history_changed())


class Stream:
    """One private stream: a WebSocket that sends an account's events and takes its commands."""

    def __init__(self, streams: Streams, connection: HttpConnection) -> None:
        self._streams = streams
        self._connection = connection
        self._timeout_s = streams.limiter.limits.request_timeout_s
        self._socket = web.WebSocketResponse(
            max_msg_size=requests.MAX_BODY_BYTES + 1, compress=False, timeout=self._timeout_s
        )
        self._ended: asyncio.Future[ApiError] = asyncio.Future()
        self._account = ""
        self._cursors: list[StreamCursor] = []
        self._send_lock = asyncio.Lock()  # the parts of one command's events stay together
        self._mid_command: StreamCursor | None = None  # which holds that lock
        self._sent_at = 0.0

    async def serve(
        self, request: web.Request, key: Key | None, subscription: requests.Subscription
    ) -> web.WebSocketResponse:
        """Run the stream to its end. With no key yet, the first message must bring one."""
        if not self._socket.can_prepare(request).ok:
            raise ApiError(Code.BAD_REQUEST, "this path takes a WebSocket")
        if key:
            await self._subscribe(key, subscription)
        await self._socket.prepare(request)
        with suppress(ConnectionError):
            try:
                if key is None:
                    key = await self._log_in()
                    await self._subscribe(key, subscription)
                await self._run(key)
            except ApiError as error:
                await self._close(error)
        return self._socket

    def end(self, error: ApiError) -> None:
        """Close the stream, saying why."""
        if not self._ended.done():
            self._ended.set_result(error)

    async def _log_in(self) -> Key:
        try:
            async with asyncio.timeout(self._timeout_s):
                text = await self._next_text()
        except TimeoutError:
            raise ApiError(Code.TOO_SLOW, f"no key came within {self._timeout_s:g} s") from None
        secret = requests.read(requests.Login, text).key
        return self._streams.order_entry.identify(secret, self._connection)

    async def _subscribe(self, key: Key, subscription: requests.Subscription) -> None:
        sources = self._streams.sources
        after = (
            None
            if subscription.after is None
            else self._streams.partitions.parse_position(subscription.after)
        )
        self._account, _ = await self._streams.order_entry.admit_reader(key, subscription)
        seqs = after or [source.link.buffer.seq for source in sources]
        deadline = time.monotonic() + LAG_S
        for source, seq in zip(sources, seqs, strict=True):
            await source.link.reaches(seq, deadline)
        self._cursors = [
            StreamCursor(source, seq, self._deliver)
            for source, seq in zip(sources, seqs, strict=True)
        ]

    async def _run(self, key: Key) -> None:
        by_key, account = self._streams.by_key, self._account
        by_key.setdefault(key, set()).add(self)
        try:
            subscribed = {"type": "subscribed", "account": account, "seq": self._position}
            await self._send(to_json(subscribed))
            following = (cursor.follow(account) for cursor in self._cursors)
            await run_together(*following, self._listen(key), self._heartbeat_until_ended())
        finally:
            by_key[key].remove(self)
            if not by_key[key]:
                del by_key[key]

    @property
    def _position(self) -> StreamPosition:
        return self._streams.partitions.position([cursor.seq for cursor in self._cursors])

    async def _deliver(self, cursor: StreamCursor, events: str, through: int | None) -> None:
        if self._mid_command is not cursor:
            await self._send_lock.acquire()
            self._mid_command = cursor
        if through is None:
            await self._send(_events_message(None, events, cursor.link.label))
            return
        cursor.move_to(Mark(through))
        await self._send(_events_message(self._position, events, cursor.link.label))
        self._mid_command = None
        self._send_lock.release()

    async def _heartbeat_until_ended(self) -> None:
        limits = self._streams.limiter.limits
        interval_s = limits.heartbeat_s * random.uniform(1, 2)  # to spread the heartbeats
        while not self._ended.done():
            if (quiet_s := self._sent_at + interval_s - time.monotonic()) > 0:
                await asyncio.wait([self._ended], timeout=quiet_s)
                continue
            if self._send_lock.locked():  # a long command may keep it for long
                await asyncio.wait([self._ended], timeout=KEY_CHECK_S)
                continue
            async with self._send_lock:
                for cursor in self._cursors:
                    cursor.skip_quiet()
                await self._send(_events_message(self._position, "[]"))
        raise self._ended.result()

    async def _listen(self, key: Key) -> None:
        """Take instructions. They reach the venue in the order in which they came."""
        answering: set[asyncio.Task[None]] = set()
        while True:
            task = asyncio.create_task(self._answer(key, await self._next_text()))
            answering.add(task)
            task.add_done_callback(answering.discard)
            if len(answering) >= MAX_UNANSWERED:
                await asyncio.wait(answering, return_when=asyncio.FIRST_COMPLETED)

    async def _answer(self, key: Key, text: str) -> None:
        is_repeat = False
        try:
            asked = requests.read(requests.StreamedInstruction, text)
            answer, is_repeat = await self._streams.order_entry.instruct(
                key, asked, asked.idempotency_key
            )
            status, body, ref = *answer, asked.ref
        except ApiError as error:
            status, body, ref = error.code.status, to_json(error.body), requests.ref_in(text)
        with suppress(ConnectionError):
            await self._send(
                with_fields(body, type="answer", ref=ref, status=status, replayed=is_repeat)
            )

    async def _next_text(self) -> str:
        message = await self._socket.receive()
        if message.type is WSMsgType.BINARY:
            raise ApiError(Code.BAD_REQUEST, "messages must be text")
        if message.type is not WSMsgType.TEXT:
            raise ConnectionResetError
        return str(message.data)

    async def _send(self, message: str) -> None:
        self._sent_at = time.monotonic()
        try:
            if self._connection.has_space_for(len(message)):  # so it needs no timer
                await self._socket.send_str(message)
            else:
                async with asyncio.timeout(self._timeout_s):
                    await self._socket.send_str(message)
        except TimeoutError:
            self._streams.limiter.cut_off(self._connection, "slow_reader")
            raise ConnectionResetError from None
        self._streams.metrics.messages += 1

    async def _close(self, error: ApiError) -> None:
        self._connection.deadline = time.monotonic() + self._timeout_s
        await self._send(to_json({"type": "error", **error.body}))
        await self._socket.close(code=CLOSE_CODES_FROM + error.code.status)


def _events_message(seq: StreamPosition | None, events: str, partition: str | None = None) -> str:
    source = f'"partition":"{partition}",' if partition else ""
    position = seq if type(seq) is int else to_json(seq)
    return f'{{"type":"events","seq":{position},{source}"events":{events}}}'
