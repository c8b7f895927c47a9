"""The operator's requests to one node."""

import ssl
import time
from typing import TypeVar

from twinbook.engine.errors import Unavailable
from twinbook.replication.messages.client import Ready, Waiting
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.codec import Message
from twinbook.replication.transport.driver import Driver
from twinbook.replication.transport.environment import Environment, Service
from twinbook.replication.transport.handshake import (
    Authority,
    ClientHandshake,
    Credential,
    Refusal,
    Refused,
    unexpected,
)

Answer = TypeVar("Answer", bound=Message)

HANDSHAKE_TIMEOUT_S = 2.0


class AdminConnection:
    """The operator's connection to one node. It does no I/O of its own."""

    def __init__(self, env: Environment, node: str, venue: bytes, key: str) -> None:
        self.link = env.dial(node, Service.CLIENTS)
        credentials = [Credential(Authority.OPERATOR, "", key)]
        self._handshake = ClientHandshake(env, self.link, venue, credentials)
        self._unsent: list[Message] = []

    @property
    def admitted(self) -> bool:
        """Whether the handshake is complete."""
        return self._handshake.admitted

    def send(self, request: Message) -> None:
        """Send a request, as soon as the handshake allows."""
        self._unsent.append(request)
        if self.admitted:
            self._flush()

    def receive(self, kind: type[Answer]) -> Answer | None:
        """Return the next answer if it has come, or raise Refusal or ProtocolError."""
        if not self._handshake.step():
            return None
        self._flush()
        while message := self.link.receive():
            if isinstance(message, kind):
                return message
            if isinstance(message, Refused):
                raise Refusal(message.reason)
            if not isinstance(message, Ready | Waiting):
                raise unexpected(message)
        return None

    def _flush(self) -> None:
        while self._unsent:
            self.link.send(self._unsent.pop(0))


def ask(
    address: Address,
    tls: ssl.SSLContext | None,
    venue: bytes,
    key: str,
    request: Message,
    kind: type[Answer],
    timeout_s: float,
) -> Answer:
    """Return a node's answer, or raise Unavailable or Refusal."""
    driver = Driver({"": address}, tls)
    connection = AdminConnection(driver.env, "", venue, key)
    connection.send(request)
    began = time.monotonic()
    try:
        while not connection.link.ended:
            limit_s = timeout_s if connection.admitted else min(timeout_s, HANDSHAKE_TIMEOUT_S)
            if time.monotonic() - began > limit_s:
                raise Unavailable(f"{address} does not answer")
            driver.turn()
            if answer := connection.receive(kind):
                return answer
        raise Unavailable(f"{address}: {connection.link.cause}")
    finally:
        driver.reactor.close()
