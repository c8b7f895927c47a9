"""The layer between sockets and the HTTP server, which limits connections and their idle time."""

import asyncio
import math
import socket
import ssl
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.metrics import Metrics
from twinbook.replication.transport.connection_table import ConnectionTable
from twinbook.replication.transport.keepalive import keep_alive

IDLE_S = 75.0
SWEEP_S = 0.5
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


class HttpConnection(asyncio.Protocol):
    """The asyncio protocol of one HTTP connection.

    The protocol does its own TLS handshake, so that an unfinished handshake is counted too.
    """

    def __init__(
        self, limiter: ConnectionLimiter, make_server: Callable[[], asyncio.Protocol]
    ) -> None:
        self.account: str | None = None
        self.deadline = time.monotonic() + limiter.limits.request_timeout_s
        self._limiter = limiter
        self._make_server = make_server
        self._server: asyncio.Protocol | None = None
        self._early = b""

    @staticmethod
    def of(transport: asyncio.BaseTransport | None) -> "HttpConnection":
        """Return the connection on a request's transport."""
        if transport is None:
            raise ConnectionResetError
        return cast(HttpConnection, transport.get_protocol())

    def begin_request(self) -> None:
        """Lift the deadline, since a request's handler has its own timeouts."""
        self.deadline = math.inf

    def end_request(self) -> None:
        """The response must be read, and the next request's head sent, within `IDLE_S`."""
        self.deadline = time.monotonic() + IDLE_S

    def abort(self) -> None:
        """Close the socket at once."""
        self._socket.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        if not self._limiter.admit(self):
            return
        keep_alive(self._socket)
        stream = transport.get_extra_info("socket")
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        if self._limiter.tls:
            self._socket.pause_reading()
            self._handshake = asyncio.create_task(self._secure(self._limiter.tls))
        else:
            self._serve(transport)

    def data_received(self, data: bytes) -> None:
        if self._server:
            self._server.data_received(data)
        else:  # it came with the end of the handshake
            self._early += data

    def pause_writing(self) -> None:
        if self._server:
            self._server.pause_writing()

    def resume_writing(self) -> None:
        if self._server:
            self._server.resume_writing()

    def connection_lost(self, error: Exception | None) -> None:
        self._limiter.remove(self)
        server, self._server = self._server, None
        if server:
            server.connection_lost(error)

    async def _secure(self, tls: ssl.SSLContext) -> None:
        loop, secured = asyncio.get_running_loop(), None
        with suppress(OSError):
            if not self._socket.is_closing():
                secured = await loop.start_tls(self._socket, self, tls, server_side=True)
        if secured is None or self._socket.is_closing():
            self._limiter.remove(self)
            self.abort()
        else:
            self._serve(secured)

    def _serve(self, transport: asyncio.BaseTransport) -> None:
        self._server = self._make_server()
        self._server.connection_made(transport)
        early, self._early = self._early, b""
        if early:
            self._server.data_received(early)
