"""The reactor, which moves bytes between TCP sockets and links. Only `poll` blocks.

It looks only at the sockets that are ready and at the links that have called it.
"""

import errno
import functools
import heapq
import itertools
import math
import os
import socket
import ssl
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from twinbook.engine.errors import TwinbookError
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.connector import Connector
from twinbook.replication.transport.keepalive import SILENT_HOST_S, next_check_s, tune
from twinbook.replication.transport.link import LONG_BYTES, Link
from twinbook.replication.transport.poller import READ, WRITE, new_poller
from twinbook.replication.transport.resolver import ADVICE, look_up
from twinbook.replication.transport.tls import Cipher

READS_PER_POLL = 16
SOCKETS_PER_POLL = 128
SPIN_S = 0.0005  # for an answer or a next message that is expected soon
BUSY_CORE_S = 0.001  # a core that was away so long has other work, and spinning would lose turns
SPIN_PAUSE_S = 0.05
ACCEPTS_PER_POLL = 8
BUFFERS_PER_SEND = 512
CONNECTING_TICK_S = 0.005  # no socket announces the end of a lookup or of a head start
BACKLOG = 4096
NOT_OF_THIS_HOST = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


def listening_socket(address: Address) -> socket.socket:
    """Listen at the first of a name's addresses that this host has, or say why not."""
    try:
        candidates = look_up(address.host)
    except OSError as error:
        raise TwinbookError(f"cannot listen on {address}: {error.strerror}; {ADVICE}") from error
    for candidate in candidates:
        try:
            place = candidate.with_port(address.port)
            return socket.create_server(place, family=candidate.family, backlog=BACKLOG)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            if error.errno not in NOT_OF_THIS_HOST:
                break
    raise TwinbookError(f"cannot listen on {address}: {cause}")


class _Connection:
    """A socket, its link, and what the poller watches it for."""

    def __init__(self, stream: socket.socket, link: Link) -> None:
        self.stream = stream
        self.descriptor = stream.fileno()
        self.link = link
        self.cipher: Cipher | None = None
        self.interest = 0
        self.check_at = math.inf  # whether its host has gone silent

    @property
    def has_output(self) -> bool:
        if self.cipher:
            return self.cipher.has_more or bool(self.cipher.wire.outgoing)
        return bool(self.link.outgoing)


class Reactor:
    """The sockets of one thread. Other threads may call only `wake`."""

    def __init__(self, dial_tls: ssl.SSLContext | None = None) -> None:
        self._dial_tls = dial_tls
        self._spin_from = 0.0
        self._poller = new_poller()
        self._connections: dict[int, _Connection] = {}  # by descriptor
        self._handlers: dict[int, Callable[[], object]] = {}  # of the other sockets
        self._due: dict[_Connection, None] = {}  # to be written to, closed, or watched anew
        self._connectors: dict[Link, Connector] = {}
        self._dials: Counter[Address] = Counter()
        self._checks: list[tuple[float, int]] = []  # a heap of times and descriptors
        self._buffer = memoryview(bytearray(LONG_BYTES))
        self._wake_reader, self._wake_writer = socket.socketpair()
        for end in (self._wake_reader, self._wake_writer):
            end.setblocking(False)
        self._handle(self._wake_reader, functools.partial(self._wake_reader.recv, 4096))
        self._own_sockets = [self._wake_reader, self._wake_writer]

    def listen(
        self, address: Address, accept: Callable[[Link], None], tls: ssl.SSLContext | None = None
    ) -> None:
        """Hand each connection to an address to `accept`."""
        server = listening_socket(address)
        server.setblocking(False)
        self._own_sockets.append(server)
        self._handle(server, lambda: self._accept(server, accept, tls))

    def dial(self, address: Address, link: Link) -> None:
        """Connect a link, or hang it up."""
        self._connectors[link] = Connector(address, self._poller, self._dials[address])
        self._dials[address] += 1
        self._step_connector(link)

    def fileno(self) -> int:
        """Return a descriptor that is readable whenever `poll` has something to do."""
        return self._poller.fileno()

    def wake(self) -> None:
        """Make `poll` return."""
        with suppress(OSError):
            self._wake_writer.send(b"\0")

    def flush(self) -> bool:
        """Send what can go without waiting. Return whether that ended a link or freed one up."""
        changed, due = False, self._due
        while due:
            connection, _ = due.popitem()
            link = connection.link
            if (link.backlog or connection.cipher) and not link.hung_up:
                changed |= self._write(connection)
            if link.hung_up:
                continue
            if link.closing:
                self._end(connection, "closed")
            elif (
                connection.interest != READ or link.backlog or link.has_message or connection.cipher
            ):
                self._watch(connection)
        return changed

    def poll(self, timeout_s: float, spin_s: float = 0.0) -> None:
        """Send, wait up to `timeout_s` for anything to happen, and receive.

        It keeps its core for the first `spin_s`: a core that sleeps wakes with cold caches.
        """
        if self._due and self.flush():
            timeout_s = 0
        if self._connectors:
            timeout_s = min(timeout_s, CONNECTING_TICK_S)
        ready = self._spin(min(timeout_s, spin_s)) if spin_s and timeout_s > 0 else None
        if not ready:
            ready = self._poller.poll(max(0, timeout_s), SOCKETS_PER_POLL)
        for descriptor, events in ready:
            connection = self._connections.get(descriptor)
            if connection is not None:
                if events != READ:
                    self._due[connection] = None
                if events != WRITE:
                    self._read(connection)
            elif handler := self._handlers.get(descriptor):  # a connector's socket has none
                handler()
        if self._connectors:
            for link in list(self._connectors):
                self._step_connector(link)
        if self._checks and self._checks[0][0] <= time.monotonic():
            self._end_silent_connections()

    def close(self) -> None:
        """Send what can go at once, and close every socket."""
        for link in list(self._connectors):
            link.close()
            self._step_connector(link)
        for connection in self._connections.values():
            connection.link.close()
        self.flush()
        for own in self._own_sockets:
            own.close()
        self._poller.close()

    def _spin(self, seconds: float) -> list[tuple[int, int]] | None:
        """Poll without sleeping, but give way to any other thread that wants this core."""
        now = time.monotonic()
        deadline = now + seconds
        while self._spin_from <= now < deadline:
            os.sched_yield()
            before, now = now, time.monotonic()
            if now - before > BUSY_CORE_S:
                self._spin_from = now + SPIN_PAUSE_S
            if ready := self._poller.poll(0, SOCKETS_PER_POLL):
                return ready
        return None

    def _handle(self, own: socket.socket, handler: Callable[[], object]) -> None:
        self._handlers[own.fileno()] = handler
        self._poller.register(own.fileno(), READ)

    def _accept(
        self, server: socket.socket, accept: Callable[[Link], None], tls: ssl.SSLContext | None
    ) -> None:
        for _ in range(ACCEPTS_PER_POLL):
            try:
                stream, _ = server.accept()
            except OSError:  # none is left, the caller gave up, or we are out of descriptors
                return
            connection = self._adopt(stream, Link())
            if tls:
                connection.cipher = Cipher(tls, connection.link, None)
            accept(connection.link)

    def _adopt(self, stream: socket.socket, link: Link) -> _Connection:
        stream.setblocking(False)
        tune(stream)
        connection = self._connections[stream.fileno()] = _Connection(stream, link)
        self._check_in(SILENT_HOST_S, connection)
        link.wake_reactor = functools.partial(self._due.__setitem__, connection, None)
        link.wake_reactor()
        return connection

    def _step_connector(self, link: Link) -> None:
        connector = self._connectors[link]
        try:
            if link.closing:
                raise ConnectionError("closed")
            if (stream := connector.step()) is None:
                return
        except ConnectionError as error:
            link.hang_up(str(error))
        else:
            connection = self._adopt(stream, link)
            if self._dial_tls:
                connection.cipher = Cipher(self._dial_tls, link, connector.address.host)
        self._connectors.pop(link).close()

    def _check_in(self, seconds: float, connection: _Connection) -> None:
        connection.check_at = time.monotonic() + seconds
        heapq.heappush(self._checks, (connection.check_at, connection.descriptor))

    def _end_silent_connections(self) -> None:
        now = time.monotonic()
        while self._checks and self._checks[0][0] <= now:
            check_at, descriptor = heapq.heappop(self._checks)
            connection = self._connections.get(descriptor)
            if connection is None or connection.check_at != check_at:
                continue  # it has ended, and another may have its descriptor
            if connection.link.is_to_peer:
                continue  # `[failover]` says how long the other node may be silent
            if (wait_s := next_check_s(connection.stream)) is None:
                self._end(connection, "its host has gone silent")
            else:
                self._check_in(wait_s, connection)

    def _watch(self, connection: _Connection) -> None:
        link = connection.link
        link.is_paused = not link.read_limit
        interest = WRITE if connection.has_output else 0
        if not link.is_paused:
            interest |= READ
        self._set_interest(connection, interest)

    def _set_interest(self, connection: _Connection, interest: int) -> None:
        if interest == connection.interest:
            return
        if not interest:
            self._poller.unregister(connection.descriptor)
        elif connection.interest:
            self._poller.modify(connection.descriptor, interest)
        else:
            self._poller.register(connection.descriptor, interest)
        connection.interest = interest

    def _read(self, connection: _Connection) -> None:
        link, cipher = connection.link, connection.cipher
        try:
            for _ in range(READS_PER_POLL):
                if not (limit := link.read_limit):
                    self._watch(connection)
                    return
                if not cipher and (gap := link.gap()):
                    count, limit = connection.stream.recv_into(gap), len(gap)
                    link.mark_filled(count)
                else:
                    count = connection.stream.recv_into(self._buffer, limit)
                    (cipher.decrypt if cipher else link.feed)(self._buffer[:count])
                if cipher and connection.has_output:
                    self._due[connection] = None
                if not count:
                    self._end(connection, "it closed the connection")
                if count < limit:
                    return
        except BlockingIOError:
            pass
        except OSError as error:
            self._end(connection, error.strerror or str(error))

    def _write(self, connection: _Connection) -> bool:
        """Return whether the logic has something to notice."""
        wire, freed = connection.link, False
        try:
            if cipher := connection.cipher:
                freed, wire = cipher.encrypt(), cipher.wire
            outgoing = wire.outgoing
            if len(outgoing) == 1:
                freed |= wire.mark_sent(connection.stream.send(outgoing[0]))
            elif outgoing:
                buffers = itertools.islice(outgoing, BUFFERS_PER_SEND)
                freed |= wire.mark_sent(connection.stream.sendmsg(buffers))
        except BlockingIOError:
            pass
        except OSError as error:
            self._read(connection)  # its last message may say why
            if not connection.link.hung_up:
                self._end(connection, error.strerror or str(error))
            return True
        return freed

    def _end(self, connection: _Connection, cause: str) -> None:
        self._set_interest(connection, 0)
        del self._connections[connection.descriptor]
        connection.stream.close()
        connection.link.hang_up(cause)
