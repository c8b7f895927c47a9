"""The sequencer, which puts the commands of all clients in one order, a frame at a time.

It drops the requests that a client has sent before, and holds back a client that is over its rate
limit. The primary then numbers the frame, journals it and ships it to the standby.
"""

from collections import deque

import numpy as np

from twinbook.engine.model import commands
from twinbook.engine.records import UNKNOWN, Action, Command
from twinbook.engine.structs import Rows
from twinbook.replication.access.keys import KeyRole
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.messages.client import (
    MAX_RECORDS,
    Commands,
    Goodbye,
    records_in,
)
from twinbook.replication.roles.primary import Primary
from twinbook.replication.sequencer.connection import ClientConnection, ClientSession
from twinbook.replication.sequencer.senders import Senders
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import (
    unexpected,
)

FRAME_RECORDS = MAX_RECORDS


class Sequencer:
    """The sequencer of one primary. It ends when the node stops being the primary."""

    def __init__(
        self, env: Environment, primary: Primary, limits: RateLimits, drop_copy_limits: RateLimits
    ) -> None:
        self.primary = primary
        self.senders = Senders(env, primary.journaled.matcher)
        self._env = env
        self._limits = limits
        self._drop_copy_limits = drop_copy_limits
        self._clients: deque[tuple[ClientConnection, ClientSession]] = deque()

    def add(self, connection: ClientConnection, session: ClientSession) -> None:
        """Begin to take commands from a client."""
        self._clients.append((connection, session))

    def remove(self, connection: ClientConnection) -> None:
        """Forget a client whose connection has ended."""
        self._clients = deque(each for each in self._clients if each[0] is not connection)
        if connection.resumed and connection.resumed.sender.link is connection.link:
            self.senders.disconnect(connection.resumed.sender)

    def step(self) -> bool:
        """Make one frame of whatever has arrived, a message from each client in turn.

        Return whether there is more to do before the standby answers.
        """
        primary, senders = self.primary, self.senders
        if not primary.may_sequence:
            return False
        batches, records = senders.take_commands(), 0
        queue = self._clients.copy()
        while queue and records < FRAME_RECORDS:
            connection, session = queue.popleft()
            try:
                message = connection.link.receive() if self._may_take(connection, session) else None
                batch = _take(message, session, senders) if message else None
            except ProtocolError as error:
                connection.refuse(error)
                continue
            if batch is not None:
                batches.append(batch)
                records += len(batch)
                self._charge(connection, batch)
            if message:
                queue.append((connection, session))
        batches += senders.take_commands()
        if not batches and self._is_tick_due():
            batches.append(commands.tick())
        if batches:
            senders.sequenced(primary.sequence(batches))
            self._clients.rotate(-1)
        return bool(batches) and (records >= FRAME_RECORDS or not primary.gated)

    def _is_tick_due(self) -> bool:
        """Tell whether timed work is due, and no command is on its way to carry the time."""
        due, journaled = self.primary.journaled.matcher.next_due, self.primary.journaled
        return (
            due is not None
            and due <= self._env.wall_time
            and journaled.matched == journaled.tip.seq
        )

    def _may_take(self, connection: ClientConnection, session: ClientSession) -> bool:
        """A client over a rate limit is not refused: its next message just waits."""
        if not (connection.link.has_message and session.egress.is_checked):
            return False
        limits = self._limits_of(connection)
        waits = (limits.wait_s(key.account, self._env.now) for key in connection.keys)
        return not any(waits)

    def _charge(self, connection: ClientConnection, batch: Rows) -> None:
        if not self._limits or connection.is_operator:
            return
        names = self.primary.journaled.matcher.catalog.accounts
        accounts = batch["account"][batch["action"] != Action.TEXT]
        for number, count in zip(*np.unique(accounts, return_counts=True), strict=True):
            name = connection.keys[0].account if number == UNKNOWN else names[number]
            self._limits_of(connection).charge(name, int(count), self._env.now)

    def _limits_of(self, connection: ClientConnection) -> RateLimits:
        """What a drop-copy key sends is rejected, and must not use up its account's rate."""
        trades = not self._limits or any(key.role is KeyRole.TRADE for key in connection.keys)
        return self._limits if trades else self._drop_copy_limits


def _take(message: Message, session: ClientSession, senders: Senders) -> Rows | None:
    """Return the commands in a trading client's message that are yet to be sequenced."""
    sender = session.sender
    if isinstance(message, Goodbye):
        senders.dismiss(sender)
        return None
    if not isinstance(message, Commands):
        raise unexpected(message)
    batch, first = records_in(message.data, Command), message.first_request
    if not 0 < first <= sender.last_request + 1:
        raise ProtocolError(f"request {first} does not follow request {sender.last_request}")
    last = first + session.entitlements.admit(batch, first) - 1
    return sender.unsequenced(batch, last)
