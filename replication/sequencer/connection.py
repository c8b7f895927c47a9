"""A client's connection to a node, and the stages that it passes through."""

import logging
from typing import NamedTuple

from twinbook.replication.access.connection_shares import Share
from twinbook.replication.access.entitlements import Entitlements
from twinbook.replication.access.keys import Key, KeyRole
from twinbook.replication.messages.client import Ready, Resume, Waiting
from twinbook.replication.sequencer.egress import Egress
from twinbook.replication.sequencer.senders import Sender
from twinbook.replication.telemetry.timeline import RepeatFilter
from twinbook.replication.transport.codec import ProtocolError
from twinbook.replication.transport.handshake import ServerHandshake, refuse

log = logging.getLogger("twinbook.gateway")


class ResumeRequest(NamedTuple):
    request: Resume
    sender: Sender


class ClientSession:
    """A welcomed client: its sender, what it may do, its events, and its commands that wait."""

    def __init__(
        self, sender: Sender, keys: list[Key], entitlements: Entitlements, egress: Egress
    ) -> None:
        self.sender = sender
        self.entitlements = entitlements
        self.egress = egress
        self.accounts = [*dict.fromkeys(key.account for key in keys)]
        self.trades = any(key.role is KeyRole.TRADE for key in keys)
        self.unsequenced: memoryview | None = None  # the rest of a message, admitted
        self.is_queued = False  # for a frame, or until its throttle lets it


class ClientConnection:
    """A client's connection, which is admitted, may then resume a sender, and is then welcomed."""

    def __init__(self, handshake: ServerHandshake, repeats: RepeatFilter) -> None:
        self.handshake = handshake
        self.link = handshake.link
        self._repeats = repeats
        self.keys: list[Key] = []
        self.share: Share | None = None  # from its logon
        self.told: Waiting | Ready | None = None
        self.resumed: ResumeRequest | None = None
        self.session: ClientSession | None = None

    @property
    def is_operator(self) -> bool:
        """Whether it proved the operator's key."""
        return any(key.role is KeyRole.OPERATOR for key in self.keys)

    @property
    def is_read_only(self) -> bool:
        """Whether it proved a read-only key, which is then its only one."""
        return any(key.role is KeyRole.READ_ONLY for key in self.keys)

    def refuse(self, error: ProtocolError) -> None:
        """Tell the client what it did wrong, and hang up."""
        if self._repeats.is_new(error):
            log.warning("turned away a client: %s", error)
        refuse(self.link, error)
