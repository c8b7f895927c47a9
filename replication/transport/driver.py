"""The driver of client-side logic, in the calling thread, with real sockets and the real clock."""

import ssl
import time
from collections.abc import Mapping

from twinbook.replication.transport.address import Address
from twinbook.replication.transport.environment import Dial, Environment
from twinbook.replication.transport.reactor import Reactor

TICK_S = 0.01


class Driver:
    """An environment and its sockets, in which nodes are dialled by name."""

    def __init__(self, nodes: Mapping[str, Address], tls: ssl.SSLContext | None) -> None:
        self.env = Environment()
        self.reactor = Reactor(tls)
        self._nodes = nodes

    def turn(self, timeout_s: float = TICK_S, spin_s: float = 0.0) -> None:
        """Carry out what the logic has asked for, and wait a little for something to arrive."""
        for action in self.env.take_actions():
            if isinstance(action, Dial):
                self.reactor.dial(self._nodes[action.node], action.link)
        self.reactor.poll(min(timeout_s, TICK_S), spin_s)
        self.env.advance(time.monotonic(), 0)
