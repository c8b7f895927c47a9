"""The MoldUDP64 publisher, which sends the ITCH stream and answers retransmission requests.

An answer is up to seventy times the size of its request, and UDP does not prove who asked. So only
listed networks are answered, with one packet for each request, and only so many times a second.
"""

import asyncio
import logging
import socket
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple, Self

from twinbook.engine.errors import TwinbookError
from twinbook.gateway.feed.itch.mold import HEADER, RetransmitBuffer
from twinbook.replication.transport.address import Address

log = logging.getLogger("twinbook.feed")

HEARTBEAT_S = 1.0
FIRST_HEARTBEAT_S = 0.05  # after the last packet, so that a lost tail shows soon
ANSWERS_PER_S = 20_000
ANSWERS_PER_HOST_PER_S = 5_000
REQUESTS_PER_TURN = 64
BUFFER_BYTES = 2**22


class MoldConfig(NamedTuple):
    """Where the stream goes, and who may ask for it again. All addresses are IPv4."""

    destinations: Sequence[Address]
    retransmit: Address
    allow: Sequence[IPv4Network]
    interface: str  # for multicast
    ttl: int
    history_bytes: int
    session: bytes | None  # if none, a name made from the venue's id


class RetransmitPolicy:
    """The allowed networks and rate limits for retransmission requests."""

    def __init__(self, allow: Sequence[IPv4Network], clock: Callable[[], float]) -> None:
        self._allow = allow
        self._clock = clock
        self._second = 0
        self._total = 0
        self._answers: Counter[str] = Counter()

    def admits(self, host: str) -> bool:
        """Count an answer to a host if it may have one, and return whether it may."""
        if (second := int(self._clock())) != self._second:
            self._second, self._total = second, 0
            self._answers.clear()
        if self._total >= ANSWERS_PER_S or self._answers[host] >= ANSWERS_PER_HOST_PER_S:
            return False
        if host not in self._answers and not any(IPv4Address(host) in each for each in self._allow):
            return False
        self._total += 1
        self._answers[host] += 1
        return True


class Publisher:
    """The sockets that send one ITCH session and answer requests for its messages.

    The publisher never waits and queues nothing: a packet that the kernel refuses counts as lost.
    """

    def __init__(self, config: MoldConfig) -> None:
        self._config = config
        self._policy = RetransmitPolicy(config.allow, time.monotonic)
        self._failing: set[Address] = set()
        self._sent = 0  # the number of the next message to send
        with ExitStack() as sockets:
            self._stream = sockets.enter_context(_datagram_socket())
            self._requests = sockets.enter_context(_datagram_socket())
            self._open()
            self._sockets = sockets.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    def begin(self, session: bytes, buffer: RetransmitBuffer) -> None:
        """Take up a stream at its present end: answer requests and send heartbeats from now on."""
        self._session, self._buffer, self._sent = session, buffer, buffer.next
        loop = asyncio.get_running_loop()
        loop.add_reader(self._requests, self._answer)
        self._sockets.callback(loop.remove_reader, self._requests)
        self._sockets.callback(loop.create_task(self._send_heartbeats()).cancel)

    def publish(self) -> None:
        """Send the messages that have been added to the buffer."""
        while self._sent < self._buffer.next:
            packet, count = self._buffer.packet(self._session, self._sent)
            self._sent += count
            self._send(packet)

    async def _send_heartbeats(self) -> None:
        seen, due = self._sent, 0.0
        while True:
            if seen != self._sent:
                seen, due = self._sent, 0.0
            elif time.monotonic() >= due:
                self._send(HEADER.pack(self._session, self._sent, 0))
                due = time.monotonic() + HEARTBEAT_S
            await asyncio.sleep(FIRST_HEARTBEAT_S)

    def _open(self) -> None:
        config, stream = self._config, self._stream
        try:
            interface = socket.inet_aton(config.interface)
            stream.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)
            stream.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, config.ttl)
        except OSError as error:
            raise TwinbookError(f"cannot send ITCH from {config.interface}: {error}") from None
        try:
            self._requests.bind(config.retransmit)
        except OSError as error:
            raise TwinbookError(f"cannot listen at {config.retransmit}: {error.strerror}") from None

    def _send(self, packet: bytes) -> None:
        for destination in self._config.destinations:
            try:
                self._stream.sendto(packet, destination)
            except BlockingIOError:
                continue
            except OSError as error:
                if destination not in self._failing:
                    log.warning("cannot send ITCH to %s: %s", destination, error.strerror)
                self._failing.add(destination)
            else:
                self._failing.discard(destination)

    def _answer(self) -> None:
        with suppress(OSError):  # nothing more to read, or a requester that cannot be reached
            for _ in range(REQUESTS_PER_TURN):
                request, requester = self._requests.recvfrom(HEADER.size + 1)
                answer = self._buffer.answer(self._session, request)
                if answer and self._policy.admits(requester[0]):
                    self._requests.sendto(answer, requester)


def _datagram_socket() -> socket.socket:
    opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    opened.setblocking(False)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
    return opened
