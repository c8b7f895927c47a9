"""The connector, which tries every address of a host until one takes a connection."""

import errno
import math
import os
import socket
import time

from twinbook.replication.transport.address import Address
from twinbook.replication.transport.poller import WRITE, Poller
from twinbook.replication.transport.resolver import HostAddress, resolution_of

HEAD_START_S = 0.1  # of an address over the next, and of a lookup over the last known addresses
MAX_ATTEMPTS = 8  # at once; the oldest makes way


class Connector:
    """One attempt to reach a host, which never blocks. Its sockets wake the poller.

    The name is looked up again. If that is slow or fails, the addresses that it last had are tried.
    """

    def __init__(self, address: Address, poller: Poller, rotation: int) -> None:
        """`rotation` picks the first address, so that one that is wrong does not always win."""
        self.address = address
        self._poller = poller
        self._rotation = rotation
        self._tried: set[HostAddress] = set()
        self._attempts: list[socket.socket] = []
        self._began = time.monotonic()
        self._next_at = -math.inf
        self._cause = ""
        self._resolution = resolution_of(address.host)
        self._resolution.refresh()

    def step(self) -> socket.socket | None:
        """Return a connected socket once there is one. Raise ConnectionError if none can be."""
        for stream in list(self._attempts):
            try:
                if _is_connected(stream):
                    return self._release(stream)
            except OSError as error:
                self._release(stream).close()
                self._cause, self._next_at = error.strerror or str(error), -math.inf
        is_resolving = self._resolution.is_pending()
        if is_resolving and time.monotonic() < self._began + HEAD_START_S:
            return None
        untried = self._untried()
        while untried and time.monotonic() >= self._next_at:
            self._attempt(untried.pop(0))
        if not (self._attempts or untried or is_resolving):
            raise ConnectionError(
                ", and ".join(filter(None, [self._cause, self._resolution.failure]))
            )
        return None

    def close(self) -> None:
        """Give up the attempts that are under way."""
        while self._attempts:
            self._release(self._attempts[0]).close()

    def _untried(self) -> list[HostAddress]:
        known = self._resolution.addresses
        first = self._rotation % max(1, len(known))
        return [each for each in known[first:] + known[:first] if each not in self._tried]

    def _attempt(self, target: HostAddress) -> None:
        self._tried.add(target)
        try:
            stream = _start_connecting(target, self.address.port)
        except OSError as error:
            self._cause = error.strerror or str(error)
            return
        if len(self._attempts) == MAX_ATTEMPTS:
            self._release(self._attempts[0]).close()
        self._attempts.append(stream)
        self._poller.register(stream.fileno(), WRITE)
        self._next_at = time.monotonic() + HEAD_START_S

    def _release(self, stream: socket.socket) -> socket.socket:
        self._attempts.remove(stream)
        self._poller.unregister(stream.fileno())
        return stream


def _start_connecting(target: HostAddress, port: int) -> socket.socket:
    stream = socket.socket(target.family)
    stream.setblocking(False)
    # Lets a node listen on a port that the kernel happens to have lent this socket.
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if (code := stream.connect_ex(target.with_port(port))) not in (0, errno.EINPROGRESS):
        stream.close()
        raise OSError(code, os.strerror(code))
    return stream


def _is_connected(stream: socket.socket) -> bool:
    """Tell whether a socket has finished connecting, or raise OSError if it has failed."""
    if not (code := stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)):
        try:
            if stream.getpeername() != stream.getsockname():
                return True
        except OSError:
            return False
        code = errno.ECONNREFUSED  # TCP lets a socket reach itself on an unused port
    raise OSError(code, os.strerror(code))
