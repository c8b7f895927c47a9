"""The private stream: an account's events over WebSocket, from any sequence number."""

import asyncio
import random
import time
from collections.abc import Callable
from contextlib import suppress

from aiohttp import WSMsgType, web

from twinbook.gateway.aio import AsyncClient
from twinbook.gateway.keys import Key
from twinbook.gateway.tasks import run_together
from twinbook.gateway.web import bodies
from twinbook.gateway.web.desk import WebDesk
from twinbook.gateway.web.door import Door, Guest
from twinbook.gateway.web.history import SPAN_EVENTS, History, Span
from twinbook.gateway.web.metrics import Metrics
from twinbook.gateway.web.problems import Code, Problem
from twinbook.gateway.web.relay import POLL_S, Relay
from twinbook.gateway.web.views import events_of, to_json, with_fields
from twinbook.replication.handshake import Refusal

HEARTBEAT_S = 15.0
KEY_CHECK_S = 0.25
LAG_S = 2.0  # how long a client that comes from a quicker gateway is waited for
MOST_REPLAYS = 2
MOST_UNANSWERED = 64  # on one stream
CLOSE_CODES_FROM = 4000  # plus the HTTP status


class Streams:
    """What the streams share."""

    def __init__(
        self,
        relay: Relay,
        desk: WebDesk,
        door: Door,
        metrics: Metrics,
        connect: Callable[..., AsyncClient],
    ) -> None:
        self.relay = relay
        self.desk = desk
        self.door = door
        self.metrics = metrics
        self.connect = connect
        self.replays = asyncio.Semaphore(MOST_REPLAYS)
        self.by_key: dict[Key, set[Stream]] = {}
        self._newest: dict[tuple[int, int, int], list[str]] = {}
        self._newest_seq = 0

    def __len__(self) -> int:
        return sum(map(len, self.by_key.values()))

    async def run(self) -> None:
        """End the streams of keys that are revoked."""
        while True:
            await asyncio.sleep(KEY_CHECK_S)
            for key, streams in self.by_key.items():
                try:
                    self.desk.require_current(key)
                except Problem as problem:
                    for stream in streams:
                        stream.end(problem)

    def messages(self, account: int, after: int, span: Span) -> list[str]:
        """Spell an account's part of a span: once, for all its streams that are up to date."""
        if span.after < after or span.through != self.relay.history.seq:
            return self._spell(account, after, span)
        if self._newest_seq != span.through or len(self._newest) > len(self.by_key) * 4:
            self._newest, self._newest_seq = {}, span.through
        if (name := (account, span.after, span.through)) not in self._newest:
            self._newest[name] = self._spell(account, after, span)
        return self._newest[name]

    def _spell(self, account: int, after: int, span: Span) -> list[str]:
        events = events_of(account, span.events, self.relay.catalog, after)
        most = 2 * SPAN_EVENTS  # only a command with very many events needs several messages
        return [
            _events_message(span.through if end >= len(events) else None, events[end - most : end])
            for end in range(most, len(events) + most, most)
        ]


class Stream:
    def __init__(self, streams: Streams, guest: Guest) -> None:
        self._streams = streams
        self._guest = guest
        self._timeout_s = streams.door.terms.request_timeout_s
        self._socket = web.WebSocketResponse(
            max_msg_size=bodies.MOST_BODY_BYTES + 1, compress=False, timeout=self._timeout_s
        )
        self._ended: asyncio.Future[Problem] = asyncio.Future()
        self._account = self._seq = 0
        self._sent_at = 0.0
        self._beat_s = HEARTBEAT_S * random.uniform(1, 2)  # or a crowd would beat all at once

    @property
    def _history(self) -> History:
        return self._streams.relay.history

    async def serve(
        self, request: web.Request, key: Key | None, wish: bodies.Subscription
    ) -> web.WebSocketResponse:
        """Run the stream to its end. With no key yet, the first message must bring one."""
        if not self._socket.can_prepare(request).ok:
            raise Problem(Code.BAD_REQUEST, "this path takes a WebSocket")
        if key:
            await self._subscribe(key, wish)
        await self._socket.prepare(request)
        with suppress(ConnectionError):
            try:
                if key is None:
                    key = await self._log_in()
                    await self._subscribe(key, wish)
                await self._run(key)
            except Problem as problem:
                await self._close(problem)
        return self._socket

    def end(self, problem: Problem) -> None:
        """Close the stream, saying why."""
        if not self._ended.done():
            self._ended.set_result(problem)

    async def _log_in(self) -> Key:
        try:
            async with asyncio.timeout(self._timeout_s):
                text = await self._next_text()
        except TimeoutError:
            raise Problem(Code.TOO_SLOW, f"no key came within {self._timeout_s:g} s") from None
        key = self._streams.desk.identify(bodies.read(bodies.Login, text).key)
        self._streams.door.recognise(self._guest, key.account)
        return key

    async def _subscribe(self, key: Key, wish: bodies.Subscription) -> None:
        self._account = await self._streams.desk.admit_reader(key, wish)
        self._seq = self._history.seq if wish.after is None else wish.after
        deadline = time.monotonic() + LAG_S
        while self._seq > self._history.seq:
            if time.monotonic() > deadline:
                if trouble := self._streams.relay.trouble:
                    raise Problem(Code.UNAVAILABLE, trouble)
                raise Problem(
                    Code.BAD_REQUEST, f"after: the gateway is only at {self._history.seq}"
                )
            await asyncio.sleep(POLL_S)

    async def _run(self, key: Key) -> None:
        by_key, name = self._streams.by_key, self._streams.relay.catalog.accounts[self._account]
        by_key.setdefault(key, set()).add(self)
        try:
            await self._send(to_json({"type": "subscribed", "account": name, "seq": self._seq}))
            await run_together(self._follow(), self._listen(key), self._until_ended())
        finally:
            by_key[key].remove(self)
            if not by_key[key]:
                del by_key[key]

    async def _until_ended(self) -> None:
        raise await self._ended

    async def _follow(self) -> None:
        history = self._history
        while history.has_news(self._account, self._seq) and self._seq < history.start:
            await self._replay()
        while True:
            if not history.has_news(self._account, self._seq):
                quiet_s = self._sent_at + self._beat_s - time.monotonic()
                self._seq = await history.sleep(self._account, quiet_s)
                await self._beat()
            elif self._seq < history.start:
                self._streams.metrics.cut_off.labels("behind").inc()
                raise Problem(Code.TOO_SLOW, "the stream fell behind; resume from your last seq")
            else:
                await self._send_span(history.read(self._seq))

    async def _replay(self) -> None:
        """Have the primary make again what is older than the recent events."""
        async with self._streams.replays:
            self._streams.metrics.replays.inc()
            try:
                async with self._streams.connect(after=self._seq) as client:
                    while self._seq < self._history.start:
                        events = await client.receive(HEARTBEAT_S)
                        for span in Span(self._seq, client.seq, events).split():
                            if self._seq < self._history.start:
                                await self._send_span(span)
            except Refusal as refusal:
                raise Problem(Code.HISTORY_GONE, str(refusal)) from None

    async def _send_span(self, span: Span) -> None:
        for message in self._streams.messages(self._account, self._seq, span):
            await self._send(message)
        self._seq = span.through
        await self._beat()
        if self._history.has_news(self._account, self._seq):
            await asyncio.sleep(0)  # catching up must not hold up the others

    async def _beat(self) -> None:
        if time.monotonic() - self._sent_at >= self._beat_s:
            await self._send(_events_message(self._seq, []))

    async def _listen(self, key: Key) -> None:
        """Take instructions. They reach the venue in the order in which they came."""
        answering: set[asyncio.Task[None]] = set()
        while True:
            task = asyncio.create_task(self._answer(key, await self._next_text()))
            answering.add(task)
            task.add_done_callback(answering.discard)
            if len(answering) >= MOST_UNANSWERED:
                await asyncio.wait(answering, return_when=asyncio.FIRST_COMPLETED)

    async def _answer(self, key: Key, text: str) -> None:
        is_repeat = False
        try:
            asked = bodies.read(bodies.StreamedInstruction, text)
            answer, is_repeat = await self._streams.desk.instruct(key, asked, asked.idempotency_key)
            status, body, ref = *answer, asked.ref
        except Problem as problem:
            status, body, ref = problem.code.status, to_json(problem.body), bodies.ref_in(text)
        with suppress(ConnectionError):
            await self._send(
                with_fields(body, type="answer", ref=ref, status=status, replayed=is_repeat)
            )

    async def _next_text(self) -> str:
        message = await self._socket.receive()
        if message.type is WSMsgType.BINARY:
            raise Problem(Code.BAD_REQUEST, "messages must be text")
        if message.type is not WSMsgType.TEXT:
            raise ConnectionResetError
        return str(message.data)

    async def _send(self, message: str) -> None:
        self._sent_at = time.monotonic()
        try:
            async with asyncio.timeout(self._timeout_s):
                await self._socket.send_str(message)
        except TimeoutError:
            self._streams.door.cut_off(self._guest, "slow_reader")
            raise ConnectionResetError from None
        self._streams.metrics.messages.inc()

    async def _close(self, problem: Problem) -> None:
        self._guest.deadline = time.monotonic() + self._timeout_s
        await self._send(to_json({"type": "error", **problem.body}))
        await self._socket.close(code=CLOSE_CODES_FROM + problem.code.status)


def _events_message(seq: int | None, events: object) -> str:
    return to_json({"type": "events", "seq": seq, "events": events})
