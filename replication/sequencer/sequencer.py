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
        self, env: Environment, leader: Primary, limits: RateLimits, watchers_limits: RateLimits
    ) -> None:
        self.leader = leader
        self.senders = Senders(env, leader.ledger.matcher)
        self._env = env
        self._limits = limits
        self._watchers_limits = watchers_limits
        self._clients: deque[tuple[ClientConnection, ClientSession]] = deque()

    def add(self, visitor: ClientConnection, trading: ClientSession) -> None:
        """Begin to take commands from a client."""
        self._clients.append((visitor, trading))

    def remove(self, visitor: ClientConnection) -> None:
        """Forget a client whose connection has ended."""
        self._clients = deque(each for each in self._clients if each[0] is not visitor)
        if visitor.resumed and visitor.resumed.sender.link is visitor.link:
            self.senders.disconnect(visitor.resumed.sender)

    def step(self) -> bool:
        """Make one frame of whatever has arrived, a message from each client in turn.

        Return whether there is more to do before the standby answers.
        """
        leader, senders = self.leader, self.senders
        if not leader.may_sequence:
            return False
        batches, records = senders.take_commands(), 0
        queue = self._clients.copy()
        while queue and records < FRAME_RECORDS:
            visitor, trading = queue.popleft()
            try:
                message = visitor.link.receive() if self._may_take(visitor, trading) else None
                batch = _take(message, trading, senders) if message else None
            except ProtocolError as error:
                visitor.refuse(error)
                continue
            if batch is not None:
                batches.append(batch)
                records += len(batch)
                self._charge(visitor, batch)
            if message:
                queue.append((visitor, trading))
        batches += senders.take_commands()
        if not batches and self._is_tick_due():
            batches.append(commands.tick())
        if batches:
            senders.sequenced(leader.sequence(batches))
            self._clients.rotate(-1)
        return bool(batches) and (records >= FRAME_RECORDS or not leader.gated)

    def _is_tick_due(self) -> bool:
        """Tell whether timed work is due, and no command is on its way to carry the time."""
        due, ledger = self.leader.ledger.matcher.next_due, self.leader.ledger
        return due is not None and due <= self._env.wall_time and ledger.matched == ledger.tip.seq

    def _may_take(self, visitor: ClientConnection, trading: ClientSession) -> bool:
        """A client over a rate limit is not refused: its next message just waits."""
        if not (visitor.link.has_message and trading.outlet.is_checked):
            return False
        limits = self._limits_of(visitor)
        waits = (limits.wait_s(key.account, self._env.now) for key in visitor.keys)
        return not any(waits)

    def _charge(self, visitor: ClientConnection, batch: Rows) -> None:
        if not self._limits or visitor.is_operator:
            return
        names = self.leader.ledger.matcher.catalog.accounts
        accounts = batch["account"][batch["action"] != Action.TEXT]
        for number, count in zip(*np.unique(accounts, return_counts=True), strict=True):
            name = visitor.keys[0].account if number == UNKNOWN else names[number]
            self._limits_of(visitor).charge(name, int(count), self._env.now)

    def _limits_of(self, visitor: ClientConnection) -> RateLimits:
        """What a drop-copy key sends is rejected, and must not use up its account's rate."""
        trades = not self._limits or any(key.role is KeyRole.TRADE for key in visitor.keys)
        return self._limits if trades else self._watchers_limits


def _take(message: Message, trading: ClientSession, senders: Senders) -> Rows | None:
    """Return the commands in a trading client's message that are yet to be sequenced."""
    sender = trading.sender
    if isinstance(message, Goodbye):
        senders.dismiss(sender)
        return None
    if not isinstance(message, Commands):
        raise unexpected(message)
    batch, first = records_in(message.data, Command), message.first_request
    if not 0 < first <= sender.last_request + 1:
        raise ProtocolError(f"request {first} does not follow request {sender.last_request}")
    last = first + trading.scope.admit(batch, first) - 1
    return sender.unsequenced(batch, last)
