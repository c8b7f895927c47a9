"""Native connections over plain sockets, cheap enough for one process to hold thousands."""

import os
import select
import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeVar, cast

from twinbook.engine.errors import Unavailable
from twinbook.ops.harness.scratch_venue import TIMEOUT_S
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.messages.client import (
    FROM_NOW,
    NEVER,
    Goodbye,
    Ready,
    Resume,
    Welcome,
)
from twinbook.replication.transport.codec import KINDS, Message
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import ClientHandshake, Credential, Refusal, Refused
from twinbook.replication.transport.link import HEADER, Link

Expected = TypeVar("Expected", bound=Message)

READ_BYTES = 2**16
WAVE = 100  # connections that log on together


class RawConnection:
    """One connection to one node, with no TLS. It neither reconnects nor resends."""

    def __init__(self, settings: VenueSettings, node: str, credential: Credential) -> None:
        address = settings.node(node).clients
        self.socket = socket.create_connection((address.host, address.port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sender = 0  # until it is welcomed
        self.unread = bytearray()
        link = cast(Link, self)  # a handshake only sends and receives
        self._handshake = ClientHandshake(Environment(), link, settings.id.bytes, [credential])

    def send(self, message: Message) -> None:
        """Send a message, waiting for the socket to take it."""
        self.socket.sendall(packed(message))

    def receive(self, wanted: type[Message] = Message) -> Message | None:
        """Return the next wanted message if it has come, or raise Refusal or Unavailable."""
        while (message := self._take_message(wanted)) is None:
            try:
                data = self.socket.recv(READ_BYTES, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return None
            except ConnectionError:
                data = b""
            if not data:
                raise Unavailable("the node closed the connection")
            self.unread += data
        if isinstance(message, Refused):
            raise Refusal(message.reason)
        return message

    def expect(self, kind: type[Expected]) -> Expected:
        """Wait for a message of one kind, passing over all others."""
        while not isinstance(message := self.receive(kind), kind):
            self._wait_for_bytes()
        return message

    def send_logon(self) -> None:
        """Wait for the node's greeting, and answer it."""
        self._wait_for_bytes()
        self._handshake.step()

    def wait_until_admitted(self) -> None:
        """Wait for the end of the handshake."""
        while not self._handshake.step():
            self._wait_for_bytes()

    def send_resume(self, cancel_after_ms: int, takes_blank_names: bool) -> None:
        """Wait until the node serves, and ask for a new sender and the events from now on."""
        self.expect(Ready)
        token = int.from_bytes(os.urandom(8), "little", signed=True)
        self.send(Resume(token, "", 0, FROM_NOW, b"", cancel_after_ms, takes_blank_names))

    def wait_until_closed(self) -> None:
        """Wait for the node to hang up, passing over whatever it sends."""
        with suppress(Unavailable):
            self.expect(Refused)

    def _take_message(self, wanted: type[Message]) -> Message | None:
        while len(self.unread) >= HEADER.size:
            size, kind = HEADER.unpack_from(self.unread)
            if len(self.unread) < (end := HEADER.size + size):
                break
            payload = self.unread[HEADER.size : end]
            del self.unread[:end]
            if issubclass(KINDS[kind], wanted | Refused):
                return KINDS[kind].decode(memoryview(payload))
        return None

    def _wait_for_bytes(self) -> None:
        poll = select.poll()
        poll.register(self.socket, select.POLLIN)
        if not poll.poll(1000 * TIMEOUT_S):
            raise TimeoutError(f"the node sent nothing for {TIMEOUT_S:g} s")


def packed(message: Message) -> bytes:
    """Return a message as it goes on the wire."""
    payload = b"".join(message.encode())
    return HEADER.pack(len(payload), message.kind) + payload


def log_on(
    settings: VenueSettings, node: str, credentials: Iterable[Credential]
) -> list[RawConnection]:
    """Make a connection for each credential, all at once, and complete the handshakes."""
    connections = [RawConnection(settings, node, each) for each in credentials]
    for connection in connections:
        connection.send_logon()
    for connection in connections:
        connection.wait_until_admitted()
    return connections


def open_sessions(
    settings: VenueSettings,
    primary: str,
    credentials: Sequence[Credential],
    *,
    wave: int = WAVE,
    cancel_after_ms: int = NEVER,
    takes_blank_names: bool = True,
) -> list[RawConnection]:
    """Return a connection that may trade for each credential, opening `wave` of them at a time."""
    opened = []
    for first in range(0, len(credentials), wave):
        connections = log_on(settings, primary, credentials[first : first + wave])
        for connection in connections:
            connection.send_resume(cancel_after_ms, takes_blank_names)
        for connection in connections:
            connection.sender = connection.expect(Welcome).sender
        opened += connections
    return opened


def leave_together(connections: Sequence[RawConnection]) -> None:
    """Close connections. Those that have a sender first say goodbye, all at once."""
    sessions = [each for each in connections if each.sender]
    for connection in sessions:
        connection.send(Goodbye())
    for connection in sessions:
        connection.wait_until_closed()
    for connection in connections:
        connection.socket.close()
