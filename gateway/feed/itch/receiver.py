"""A MoldUDP64 receiver that asks again for what it misses."""

import ipaddress
import select
import socket
import time
from contextlib import ExitStack, suppress
from typing import Self

from twinbook.gateway.feed.itch.mold import FeedLost, Packet, Reassembly
from twinbook.replication.transport.address import Address

RETRY_S = 0.02
BUFFER_BYTES = 2**23  # asked of the kernel, which may give less
DATAGRAM_BYTES = 2**16
PACKETS_PER_TURN = 256


class MoldReceiver:
    """A receiver that returns a session's messages in order, each once.

    The receiver has no thread, and works only during calls.
    """

    def __init__(
        self,
        listen: str,
        retransmit: str,
        *,
        first: int = 1,
        interface: str = "127.0.0.1",
        gap_timeout_s: float = 30.0,
    ) -> None:
        """Listen at "HOST:PORT", which may be a multicast group to join on `interface`.

        It starts at message `first`, and asks `retransmit` for any that it lacks.
        """
        self._listen = listen
        self._order = Reassembly(first)
        self._gap_timeout_s = gap_timeout_s
        self._asked_for = 0
        self._asked_at = self._stuck_since = 0.0
        with ExitStack() as sockets:
            self._stream = sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            self._answers = sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            _listen(self._stream, Address.parse(listen), interface)
            self._answers.connect(Address.parse(retransmit))
            self._sockets = sockets.pop_all()

    @property
    def next(self) -> int:
        """The number of the next message to be returned."""
        return self._order.next

    @property
    def ended(self) -> bool:
        """Whether the publisher has ended the session, and all of it has been returned."""
        return self._order.ended

    def receive(self, timeout_s: float) -> list[bytes]:
        """Return the next messages, waiting up to `timeout_s` for one. It may raise FeedLost."""
        deadline = time.monotonic() + timeout_s
        while True:
            wait_s = max(0.0, deadline - time.monotonic())
            wait_s = min(wait_s, RETRY_S) if self._ask() else wait_s
            readable = select.select([self._answers, self._stream], [], [], wait_s)[0]
            messages = [message for source in readable for message in self._read(source)]
            if messages or self.ended or time.monotonic() >= deadline:
                return messages

    def close(self) -> None:
        """Stop listening."""
        self._sockets.close()

    def __repr__(self) -> str:
        return f"<MoldReceiver listen={self._listen!r} next={self.next}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self, source: socket.socket) -> list[bytes]:
        messages = []
        with suppress(BlockingIOError, ConnectionRefusedError):
            for _ in range(PACKETS_PER_TURN):
                packet = Packet.parse(source.recv(DATAGRAM_BYTES, socket.MSG_DONTWAIT))
                if packet is None:
                    continue
                if source is self._answers and not packet.messages and packet.first > self.next:
                    raise FeedLost(
                        f"message {self.next} is no longer held for retransmission, the oldest"
                        f" being {packet.first}; start from a file written by `twinbook itch`"
                    )
                messages += self._order.take(packet)
        return messages

    def _ask(self) -> bool:
        """Ask for the first gap, unless that was done just now. Return whether there is one."""
        request, now = self._order.request(), time.monotonic()
        if request is None:
            return False
        if self._asked_for != self.next:
            self._stuck_since = now
        elif now - self._stuck_since > self._gap_timeout_s:
            raise FeedLost(f"message {self.next} has not been resent in {self._gap_timeout_s:g} s")
        elif now - self._asked_at < RETRY_S:
            return True
        self._asked_for, self._asked_at = self.next, now
        with suppress(ConnectionRefusedError):  # the gateway is restarting
            self._answers.send(request)
        return True


def _listen(stream: socket.socket, address: Address, interface: str) -> None:
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
    host = ipaddress.IPv4Address(socket.gethostbyname(address.host))
    if host.is_multicast:
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        membership = host.packed + socket.inet_aton(interface)
        stream.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    stream.bind(address)
