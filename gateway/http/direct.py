"""A short path beside the HTTP server, for plain requests of one route.

aiohttp takes as long over a request as the gateway takes over an order. So each connection's
requests are framed here first. A plain one of that route is answered from here, and any other is
passed on. At the first thing that is out of the ordinary, aiohttp takes the connection for good.
"""

import asyncio
import functools
import re
import time
from collections.abc import Awaitable, Callable, Mapping
from email.utils import formatdate
from http import HTTPStatus
from typing import Any, NamedTuple

from twinbook.gateway.http.requests import MAX_BODY_BYTES

MAX_HEAD_BYTES = 4096
BODY_WAIT_S = 0.2  # many clients send a body apart from its head

_HEAD = re.compile(rb"([A-Z]+ /[!-~]*) HTTP/1\.1((?:\r\n[A-Za-z0-9-]+: [ -~]*){1,24})\r\n\r\n")
_FIELD = re.compile(r"\r\n([^:]+): ++([^\r]*[^\r ])")
_UNUSUAL = frozenset(("transfer-encoding", "content-encoding", "upgrade", "expect"))


class PlainRequest(NamedTuple):
    """A whole request. The names of its headers are in lower case."""

    headers: Mapping[str, str]
    body: bytes


class Reply(NamedTuple):
    """A response in JSON."""

    status: int
    body: str
    headers: Mapping[str, str]


Answerer = Callable[[PlainRequest], Awaitable[Reply]]


class DirectPath:
    """The framing of one connection's requests, which it takes one at a time."""

    def __init__(
        self,
        transport: asyncio.Transport,
        server: asyncio.Protocol,
        route: str,
        answer: Answerer,
    ) -> None:
        """`route` is a method and a path, as in "POST /v1/orders"."""
        self._transport = transport
        self._server = server
        self._route = route.encode()
        self._answer = answer
        self._loop = asyncio.get_running_loop()
        self._held = b""
        self._timer: asyncio.TimerHandle | None = None
        self._answering: asyncio.Task[None] | None = None
        self._server_task: asyncio.Task[Any] | None = None
        self._has_passed_on = self._is_given_up = False

    def data_received(self, data: bytes) -> None:
        """Take the next bytes from the client."""
        if self._is_given_up:
            self._server.data_received(data)
            return
        self._held += data
        if self._answering:  # the client pipelines
            self._transport.pause_reading()
        elif self._is_server_busy() or not self._take_request():
            self.give_up()

    def note_server_task(self, task: asyncio.Task[Any] | None) -> None:
        """Learn which task writes the response to the request that the server was passed."""
        self._server_task = task

    def give_up(self) -> None:
        """Leave the connection to the server, with all that is held."""
        if self._timer:
            self._timer.cancel()
        held, self._held, self._is_given_up = self._held, b"", True
        if held and not self._transport.is_closing():
            self._server.data_received(held)

    def _is_server_busy(self) -> bool:
        return self._has_passed_on and not (self._server_task and self._server_task.done())

    def _take_request(self) -> bool:
        """Deal with what is held. Return False unless it is one plain request, or its start."""
        data = self._held
        if not (head := _HEAD.match(data, 0, MAX_HEAD_BYTES)):
            return False
        headers = {name.lower(): value for name, value in _FIELD.findall(head[2].decode())}
        length = headers.get("content-length", "0")
        if not (
            len(headers) == head[2].count(b"\n")
            and _UNUSUAL.isdisjoint(headers)
            and "host" in headers
            and headers.get("connection", "keep-alive").lower() == "keep-alive"
            and length.isdigit()
        ):
            return False
        body, size = data[head.end() :], int(length)
        if not len(body) <= size <= MAX_BODY_BYTES or self._transport.get_write_buffer_size():
            return False
        if len(body) < size:
            self._timer = self._timer or self._loop.call_later(BODY_WAIT_S, self.give_up)
            return True
        if self._timer:
            self._timer.cancel()
        self._held, self._timer = b"", None
        if head[1] == self._route and "origin" not in headers:
            self._answering = self._loop.create_task(self._reply(PlainRequest(headers, body)))
        else:
            self._has_passed_on, self._server_task = True, None
            self._server.data_received(data)
        return True

    async def _reply(self, request: PlainRequest) -> None:
        status, body, headers = await self._answer(request)
        self._answering = None
        if self._transport.is_closing():
            return
        head, content = _head_of(status, int(time.time())), body.encode()
        for name, value in headers.items():
            head += f"{name}: {value}\r\n".encode()
        self._transport.write(b"%bContent-Length: %d\r\n\r\n%b" % (head, len(content), content))
        if self._held:
            self._transport.resume_reading()
            self.give_up()


@functools.lru_cache(maxsize=16)
def _head_of(status: int, second: int) -> bytes:
    return (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n"
        f"Date: {formatdate(second, usegmt=True)}\r\n"
        "Content-Type: application/json; charset=utf-8\r\n"
    ).encode()
