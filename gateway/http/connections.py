"""The layer between sockets and the HTTP server, which limits connections and their idle time."""

import asyncio
import logging
import math
import socket
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, cast

from twinbook.gateway.http.direct import DirectPath, PlainRequest, Reply
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.metrics import Metrics
from twinbook.replication.access.keys import Key
from twinbook.replication.transport.connection_table import ConnectionTable
from twinbook.replication.transport.keepalive import keep_alive

log = logging.getLogger("twinbook.gateway")

IDLE_S = 75.0
ACCEPTS_AT_ONCE = 100
SWEEP_S = 0.5
SHORT_WRITE_BYTES = 2**13  # far less than makes a transport pause its writer
SEND_BUFFER_BYTES = 2**17  # or the kernel would hold megabytes for each slow reader


class ConnectionLimiter:
    """The HTTP port's open connections, with limits on their number and idle time.

    When the port is full, the oldest unauthenticated connection is closed.
    """

    def __init__(self, tls: ssl.SSLContext | None, limits: HttpLimits, metrics: Metrics) -> None:
        self.tls = tls
        self.limits = limits
        self._metrics = metrics
        self._connections = ConnectionTable[HttpConnection](limits.connections)
        self._counts: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._connections)

    async def run(self) -> None:
        """End the connections that pass their deadlines."""
        while True:
            await asyncio.sleep(SWEEP_S)
            now = time.monotonic()
            for connection in [each for each in self._connections if each.deadline < now]:
                self.cut_off(connection, "timeout")

    def admit(self, connection: "HttpConnection") -> bool:
        """Count a new connection, and return whether it may stay."""
        if displaced := self._connections.add(connection):
            self._metrics.cut_off.labels("full").inc()
            displaced.abort()
        return connection in self._connections

    def authenticate(self, connection: "HttpConnection", account: str) -> None:
        """Count a connection against the account of the first key that it shows."""
        if not self._connections.is_unauthenticated(connection):
            return
        limit = self.limits.connections_per_account
        if limit is not None and self._counts[account] >= limit:
            raise ApiError(Code.RATE_LIMITED, f"the account has {limit} connections already")
        self._connections.authenticate(connection)
        connection.account = account
        self._counts[account] += 1

    def remove(self, connection: "HttpConnection") -> None:
        """Forget a connection."""
        self._connections.discard(connection)
        if connection.account is not None:
            self._counts[connection.account] -= 1
            connection.account = None

    def cut_off(self, connection: "HttpConnection", cause: str) -> None:
        """End a connection at once, with whatever it has not read."""
        if connection in self._connections:
            self._metrics.cut_off.labels(cause).inc()
            self.remove(connection)
            connection.abort()

    def close(self) -> None:
        """End every connection."""
        for connection in self._connections:
            connection.abort()


class DirectRoute(NamedTuple):
    """The method and path that the direct path answers, and how."""

    name: str
    answer: Callable[["HttpConnection", PlainRequest], Awaitable[Reply]]


class HttpConnection(asyncio.Protocol):
    """The asyncio protocol of one HTTP connection.

    It is counted from the moment it is accepted, so that an unfinished TLS handshake counts too.
    """

    def __init__(
        self, limiter: ConnectionLimiter, server: asyncio.Protocol, direct_route: DirectRoute
    ) -> None:
        self.account: str | None = None
        self.bearer: tuple[bytes, Key] | None = None  # the last secret that it showed, and its key
        self.deadline = time.monotonic() + limiter.limits.request_timeout_s
        self._limiter = limiter
        self._server: asyncio.Protocol | None = server
        self._direct_route = direct_route
        self._direct: DirectPath | None = None
        self._transport: asyncio.Transport | None = None
        self._is_full = False

    @staticmethod
    def of(transport: asyncio.BaseTransport | None) -> "HttpConnection":
        """Return the connection on a request's transport."""
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        return cast(HttpConnection, transport.get_protocol())

    def open(self, stream: socket.socket) -> None:
        """Take a socket that has just been accepted."""
        self._stream = stream
        if self._limiter.admit(self):
            self._opening = asyncio.create_task(self._connect())
        else:
            stream.close()

    def begin_request(self) -> None:
        """Lift the deadline, since a request's handler has its own timeouts."""
        self.deadline = math.inf

    def end_request(self) -> None:
        """The response must be read, and the next request's head sent, within `IDLE_S`."""
        self.deadline = time.monotonic() + IDLE_S

    def note_server_task(self) -> None:
        """Keep the direct path shut until the present task has written its response."""
        if self._direct:
            self._direct.note_server_task(asyncio.current_task())

    def has_space_for(self, size: int) -> bool:
        """Tell whether writing so many bytes is sure not to wait for the client."""
        if self._is_full or self._transport is None:
            return False
        return size <= SHORT_WRITE_BYTES and not self._transport.get_write_buffer_size()

    def abort(self) -> None:
        """Close the socket at once."""
        if self._transport:
            self._transport.abort()
        else:
            with suppress(OSError):
                self._stream.shutdown(socket.SHUT_RDWR)  # which ends any handshake

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert self._server
        self._transport = cast(asyncio.Transport, transport)
        keep_alive(self._transport)
        self._server.connection_made(transport)
        name, answer = self._direct_route
        self._direct = DirectPath(self._transport, self._server, name, partial(answer, self))

    def data_received(self, data: bytes) -> None:
        if self._direct:
            self._direct.data_received(data)

    def pause_writing(self) -> None:
        self._is_full = True
        if self._server:
            self._server.pause_writing()

    def resume_writing(self) -> None:
        self._is_full = False
        if self._server:
            self._server.resume_writing()

    def connection_lost(self, error: Exception | None) -> None:
        self._limiter.remove(self)
        server, self._server, self._direct, self._transport = self._server, None, None, None
        if server:
            server.connection_lost(error)

    async def _connect(self) -> None:
        loop, stream = asyncio.get_running_loop(), self._stream
        try:
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
            await loop.connect_accepted_socket(lambda: self, stream, ssl=self._limiter.tls)
        except OSError:
            self._limiter.remove(self)
            stream.close()


async def accept(listener: socket.socket, make_connection: Callable[[], HttpConnection]) -> None:
    """Open a connection for each client that dials, until cancelled."""
    loop = asyncio.get_running_loop()
    listener.setblocking(False)
    while True:
        try:
            stream, _ = await loop.sock_accept(listener)
            make_connection().open(stream)
            for _ in range(ACCEPTS_AT_ONCE):
                stream, _ = listener.accept()
                make_connection().open(stream)
        except (BlockingIOError, ConnectionAbortedError):
            continue
        except OSError as error:  # the process is out of files or of memory
            log.warning("cannot accept an HTTP connection: %s", error)
            await asyncio.sleep(SWEEP_S)
