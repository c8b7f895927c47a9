"""The sockets under FIX connections. Callbacks only record input, for the next turn to act on."""

import asyncio
import math
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from twinbook.gateway.fix.session.connection import Connection, State
from twinbook.gateway.fix.session.state import Clock
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.keepalive import keep_alive
from twinbook.replication.transport.tls import Tunnel

UNREAD_BYTES = 2**16  # with more than this unread, TCP pushes back
UNSENT_BYTES = 2**20  # with more than this unsent, reports wait in the store
STALL_TIMEOUT_S = 10.0


class FixTransport(asyncio.Protocol):
    """The asyncio protocol of one FIX connection: TLS and flow control.

    `schedule` asks for a step. `on_accept` returns the connection, or None if there are too many.
    TLS is done here, so that an unfinished handshake counts against the limits on connections.
    """

    connection: Connection

    def __init__(
        self,
        clock: Clock,
        tls: ssl.SSLContext | None,
        on_accept: Callable[["FixTransport", str], Connection | None],
        schedule: Callable[["FixTransport"], None],
    ) -> None:
        self.is_lost = False
        self.due_at = math.inf
        self._clock = clock
        self._on_accept = on_accept
        self._schedule = schedule
        self._tunnel = Tunnel(tls) if tls else None
        self._can_write = True
        self._cut_off_at = math.inf
        self._cause = "the client hung up"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Set up the socket."""
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername") or ("?", 0)
        if connection := self._on_accept(self, str(Address(*peer[:2]))):
            self.connection, self.due_at = connection, connection.due_at
            self._transport.set_write_buffer_limits(UNSENT_BYTES)
            keep_alive(self._transport)
        else:
            self.is_lost = True
            self._transport.abort()

    def data_received(self, data: bytes) -> None:
        """Keep bytes for the next step."""
        if self.is_lost or self.connection.state is State.CLOSED:
            return
        if self._tunnel is None:
            self.connection.reader.feed(data)
        else:
            with self._aborting_on_tls_error():
                self._tunnel.decrypt(data, self.connection.reader.feed)
                self._transport.write(self._tunnel.encrypt())
        if len(self.connection.reader) > UNREAD_BYTES:
            self._transport.pause_reading()
        self._schedule(self)

    def pause_writing(self) -> None:
        """Begin to wait for a slow reader."""
        self._can_write, self._cut_off_at = False, self._clock.now + STALL_TIMEOUT_S
        self._schedule(self)

    def resume_writing(self) -> None:
        """Go on with a reader that has caught up."""
        self._can_write, self._cut_off_at = True, math.inf
        self._schedule(self)

    def connection_lost(self, exc: Exception | None) -> None:
        """Have the next step end the connection."""
        if not self.is_lost:
            self.is_lost = True
            self._schedule(self)

    def step(self) -> bool:
        """Let the connection work, and return whether it could do more at once."""
        connection = self.connection
        if self.is_lost:
            connection.note_hang_up()
        more = connection.step(self._can_write)
        if self.is_lost:
            connection.close(self._cause)
        elif self._clock.now >= self._cut_off_at:
            self.abort("it does not read what it is sent")
        elif len(connection.reader) <= UNREAD_BYTES and not self._transport.is_closing():
            self._transport.resume_reading()
        self.due_at = min(connection.due_at, self._cut_off_at)
        return more and not self.is_lost

    def flush(self) -> None:
        """Write the connection's output, which must have been committed."""
        output = self.connection.output
        if not (self.is_lost or self._transport.is_closing()):
            data, is_last = b"".join(output), self.connection.state is State.CLOSED
            if self._tunnel is None:
                self._transport.write(data)
            else:
                with self._aborting_on_tls_error():
                    self._transport.write(self._tunnel.encrypt(data))
                    self._transport.write(self._tunnel.close() if is_last else b"")
            if is_last:
                self._transport.close()
                self.due_at = self._cut_off_at = self._clock.now + STALL_TIMEOUT_S
            else:
                self.due_at = min(self.due_at, self.connection.due_at)  # a receipt may be owed
        output.clear()

    def abort(self, why: str) -> None:
        """Hang up at once."""
        self.connection.close(why)
        self._transport.abort()

    @contextmanager
    def _aborting_on_tls_error(self) -> Iterator[None]:
        """Hang up on a failure, and leave the connection for the next step to end."""
        try:
            yield
        except ssl.SSLError as error:
            self._cause = f"TLS failed: {error}"
            self._transport.abort()
