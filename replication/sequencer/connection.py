"""A client's connection to a node, and the stages that it passes through."""

import logging
from typing import NamedTuple

from twinbook.replication.access.entitlements import Entitlements
from twinbook.replication.access.keys import Key, KeyRole
from twinbook.replication.messages.client import (
    Ready,
    Resume,
    Waiting,
)
from twinbook.replication.sequencer.egress import Egress
from twinbook.replication.sequencer.senders import Sender
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.handshake import (
    ServerHandshake,
    refuse,
)

log = logging.getLogger("twinbook.gateway")


class ResumeRequest(NamedTuple):
    request: Resume
    sender: Sender


class ClientSession(NamedTuple):
    sender: Sender
    entitlements: Entitlements
    egress: Egress


class ClientConnection:
    """A client's connection, which is admitted, may then resume a sender, and is then welcomed."""

    def __init__(self, handshake: ServerHandshake) -> None:
        self.handshake = handshake
        self.link = handshake.link
        self.keys: list[Key] = []
        self.told: Waiting | Ready | None = None
        self.resumed: ResumeRequest | None = None
        self.session: ClientSession | None = None
        self.listed_at = 0  # the command after which `listed` was last checked
        self.listed: tuple[int, int] | None = None  # the instruments and accounts it was told of

    @property
    def is_operator(self) -> bool:
        """Whether it proved the operator's key."""
        return any(key.role is KeyRole.OPERATOR for key in self.keys)

    def refuse(self, error: ProtocolError) -> None:
        """Tell the client what it did wrong, and hang up."""
        log.warning("turned away a client: %s", error)
        refuse(self.link, error)
