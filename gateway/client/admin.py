"""The operator's requests to one node."""

import ssl
import time
from typing import TypeVar

from twinbook.engine.errors import Unavailable
from twinbook.replication.messages.client import Ready, Waiting
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.codec import Message
from twinbook.replication.transport.driver import Driver
from twinbook.replication.transport.environment import Service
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
    line = Driver({"": address}, tls)
    link = line.world.dial("", Service.CLIENTS)
    caller = ClientHandshake(line.world, link, venue, [Credential(Authority.OPERATOR, "", key)])
    began, asked = time.monotonic(), False
    try:
        while not link.ended:
            if time.monotonic() - began > (
                timeout_s if asked else min(timeout_s, HANDSHAKE_TIMEOUT_S)
            ):
                raise Unavailable(f"{address} does not answer")
            line.turn()
            if caller.step() and not asked:
                link.send(request)
                asked = True
            while asked and (message := link.receive()):
                if isinstance(message, kind):
                    return message
                if isinstance(message, Refused):
                    raise Refusal(message.reason)
                if not isinstance(message, Ready | Waiting):
                    raise unexpected(message)
        raise Unavailable(f"{address}: {link.cause}")
    finally:
        line.reactor.close()
