"""The reactor, which moves bytes between TCP sockets and links. Only `poll` blocks."""

import errno
import itertools
import os
import selectors
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from twinbook.engine.errors import TwinbookError
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.link import LONG_BYTES, Link
from twinbook.replication.transport.tls import Cipher

READS_PER_POLL = 16
FULL_BYTES = 2**20  # a link with so much to send holds its writer back
BUFFERS_PER_SEND = 512
TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    # Notice within about 10 s that the other host is gone, or 30 s if it is owed bytes.
    "TCP_KEEPIDLE": 4,
    "TCP_KEEPINTVL": 2,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": 30_000,
}


def listening_socket(address: Address) -> socket.socket:
    """Listen at an address, or raise an error that says why not."""
    try:
        family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
        return socket.create_server(address, family=family, backlog=1024)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise TwinbookError(f"cannot listen on {address}: {cause}") from error


def tune(stream: socket.socket) -> None:
    """Have a connection send at once, and notice a dead peer."""
    with suppress(OSError):
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in TCP_OPTIONS.items():
            if hasattr(socket, name):
                stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


class _Connection:
    """A socket, its link, and what the selector watches it for."""

    def __init__(self, stream: socket.socket, link: Link, connecting: bool) -> None:
        self.stream = stream
        self.link = link
        self.connecting = connecting
        self.cipher: Cipher | None = None
        self.interest = 0

    @property
    def has_output(self) -> bool:
        if self.cipher:
            return self.cipher.has_more or bool(self.cipher.wire.outgoing)
        return bool(self.link.outgoing)


class Reactor:
    """The sockets of one thread. Other threads may call only `wake`."""

    def __init__(self, dial_tls: ssl.SSLContext | None = None) -> None:
        self._dial_tls = dial_tls
        self._selector = selectors.DefaultSelector()
        self._connections: list[_Connection] = []
        self._resolved: dict[Address, tuple[socket.AddressFamily, object]] = {}
        self._buffer = memoryview(bytearray(LONG_BYTES))
        self._wake_reader, self._wake_writer = socket.socketpair()
        for end in (self._wake_reader, self._wake_writer):
            end.setblocking(False)
        self._selector.register(
            self._wake_reader, selectors.EVENT_READ, lambda: self._wake_reader.recv(4096)
        )
        self._own_sockets = [self._wake_reader, self._wake_writer]

    def listen(
        self, address: Address, accept: Callable[[Link], None], tls: ssl.SSLContext | None = None
    ) -> None:
        """Hand each connection to an address to `accept`."""
        server = listening_socket(address)
        server.setblocking(False)
        self._own_sockets.append(server)
        self._selector.register(
            server, selectors.EVENT_READ, lambda: self._accept(server, accept, tls)
        )

    def dial(self, address: Address, link: Link) -> None:
        """Connect a link, or hang it up."""
        try:
            if address not in self._resolved:
                family, _, _, _, target = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
                self._resolved[address] = (family, target)
            stream = socket.socket(self._resolved[address][0])
        except OSError as error:
            link.hang_up(error.strerror or str(error))
            return
        # Lets a node listen on a port that the kernel happens to have lent this socket.
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        connection = self._adopt(stream, link, connecting=True)
        if self._dial_tls:
            connection.cipher = Cipher(self._dial_tls, link, address.host)
        code = stream.connect_ex(self._resolved[address][1])  # type: ignore[arg-type]
        if code not in (0, errno.EINPROGRESS):
            self._end(connection, os.strerror(code))

    def fileno(self) -> int:
        """Return a descriptor that is readable whenever `poll` has something to do."""
        return self._selector.fileno()

    def wake(self) -> None:
        """Make `poll` return."""
        with suppress(OSError):
            self._wake_writer.send(b"\0")

    def flush(self) -> bool:
        """Send what can go without waiting. Return whether that ended a link or freed one up."""
        changed = False
        for connection in list(self._connections):
            link = connection.link
            if connection.has_output and not connection.connecting:
                was_full = link.backlog >= FULL_BYTES
                self._write(connection)
                changed |= link.hung_up or (was_full and link.backlog < FULL_BYTES)
            if link.closing and not link.hung_up:
                self._end(connection, "closed")
            elif not link.hung_up:
                self._watch(connection)
        return changed

    def poll(self, timeout_s: float) -> None:
        """Send, wait up to `timeout_s` for anything to happen, and receive."""
        for key, ready in self._selector.select(0 if self.flush() else timeout_s):
            if not isinstance(key.data, _Connection):
                key.data()
            elif key.data.connecting:
                self._finish_dial(key.data)
            elif ready & selectors.EVENT_READ:
                self._read(key.data)

    def close(self) -> None:
        """Send what can go at once, and close every socket."""
        for connection in self._connections:
            connection.link.close()
        self.flush()
        for own in self._own_sockets:
            own.close()
        self._selector.close()

    def _accept(
        self, server: socket.socket, accept: Callable[[Link], None], tls: ssl.SSLContext | None
    ) -> None:
        try:
            stream, _ = server.accept()
        except OSError:  # the caller gave up, or we are out of descriptors
            return
        connection = self._adopt(stream, Link(), connecting=False)
        if tls:
            connection.cipher = Cipher(tls, connection.link, None)
        accept(connection.link)

    def _adopt(self, stream: socket.socket, link: Link, connecting: bool) -> _Connection:
        stream.setblocking(False)
        tune(stream)
        self._connections.append(_Connection(stream, link, connecting))
        return self._connections[-1]

    def _finish_dial(self, connection: _Connection) -> None:
        stream = connection.stream
        code = stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        with suppress(OSError):
            if not code and stream.getsockname() == stream.getpeername():
                code = errno.ECONNREFUSED  # TCP lets a socket reach itself on an unused port
        connection.connecting = False
        if code:
            self._end(connection, os.strerror(code))

    def _watch(self, connection: _Connection) -> None:
        link = connection.link
        interest = selectors.EVENT_WRITE if connection.connecting or connection.has_output else 0
        if link.wants_bytes and not connection.connecting:
            interest |= selectors.EVENT_READ
        self._set_interest(connection, interest)

    def _set_interest(self, connection: _Connection, interest: int) -> None:
        if interest != connection.interest:
            if connection.interest:
                self._selector.unregister(connection.stream)
            if interest:
                self._selector.register(connection.stream, interest, connection)
            connection.interest = interest

    def _read(self, connection: _Connection) -> None:
        try:
            for _ in range(READS_PER_POLL):
                if not (self._read_once(connection) and connection.link.wants_bytes):
                    return
        except BlockingIOError:
            pass
        except OSError as error:
            self._end(connection, error.strerror or str(error))

    def _read_once(self, connection: _Connection) -> bool:
        """Return whether more may be waiting."""
        link, cipher = connection.link, connection.cipher
        space = self._buffer if cipher else link.gap() or self._buffer
        count = connection.stream.recv_into(space)
        if space is self._buffer:
            (cipher.decrypt if cipher else link.feed)(space[:count])
        else:
            link.mark_filled(count)
        if not count:
            self._end(connection, "it closed the connection")
        return count == len(space)

    def _write(self, connection: _Connection) -> None:
        link, cipher = connection.link, connection.cipher
        wire = cipher.wire if cipher else link
        try:
            if cipher:
                cipher.encrypt()
            buffers = itertools.islice(wire.outgoing, BUFFERS_PER_SEND)
            wire.mark_sent(connection.stream.sendmsg(buffers))
        except BlockingIOError:
            pass
        except OSError as error:
            self._read(connection)  # its last message may say why
            if not link.hung_up:
                self._end(connection, error.strerror or str(error))

    def _end(self, connection: _Connection, cause: str) -> None:
        self._set_interest(connection, 0)
        connection.stream.close()
        connection.link.hang_up(cause)
        self._connections.remove(connection)
