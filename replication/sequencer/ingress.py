"""A node's side of the native protocol: admits clients, batches their commands, sends events.

A client stays connected to both nodes. The one that is not the primary leaves it waiting and says
`Ready` the moment that it serves, so a failover needs no polling and no timeout in the client.
"""

import logging
from collections import deque
from typing import NamedTuple

import numpy as np

from twinbook.engine.model import commands
from twinbook.engine.records import UNKNOWN, Action, Command
from twinbook.engine.structs import Rows
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.replication.access.keys import OPERATOR, Key, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.messages.client import (
    FROM_NOW,
    MAX_RECORDS,
    Commands,
    Goodbye,
    Listed,
    Ready,
    Resume,
    Waiting,
    Welcome,
    records_in,
)
from twinbook.replication.roles.primary import Primary
from twinbook.replication.roles.replica import Replica
from twinbook.replication.sequencer.admin import AdminHandler
from twinbook.replication.sequencer.egress import Egress
from twinbook.replication.sequencer.senders import Sender, Senders
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import (
    Authority,
    Refusal,
    ServerHandshake,
    refuse,
    unexpected,
)
from twinbook.replication.transport.link import Link

log = logging.getLogger("twinbook.gateway")

MAX_CONNECTIONS = 900  # within the usual limit of 1,024 open files
MAX_REPLAYS = 4
FRAME_RECORDS = MAX_RECORDS


class PrimaryContext(NamedTuple):
    leader: Primary
    senders: Senders


class ResumeRequest(NamedTuple):
    request: Resume
    sender: Sender


class ClientSession(NamedTuple):
    sender: Sender
    scope: Entitlements
    outlet: Egress


class ClientConnection:
    """One connection. It is admitted, may then resume a sender, and is then welcomed."""

    def __init__(self, listener: ServerHandshake) -> None:
        self.listener = listener
        self.link = listener.link
        self.keys: list[Key] = []
        self.told: Waiting | Ready | None = None
        self.resumed: ResumeRequest | None = None
        self.trading: ClientSession | None = None
        self.listed_at = 0  # the command after which `listed` was last checked
        self.listed: tuple[int, int] | None = None  # the instruments and accounts it was told of

    @property
    def is_operator(self) -> bool:
        """Whether it proved the operator's key."""
        return any(key.role is KeyRole.OPERATOR for key in self.keys)


class Ingress:
    def __init__(
        self, world: Environment, replica: Replica, keys: Keys, limits: RateLimits
    ) -> None:
        self._world = world
        self._replica = replica
        self._keys = keys
        self._limits = limits
        self._watchers_limits = limits.fresh()
        self._visitors: deque[ClientConnection] = deque()
        self.operator = AdminHandler(world, replica, lambda: len(self._visitors))
        self._serving: PrimaryContext | None = None

    def accept(self, link: Link) -> None:
        """Take a new connection. When full, the oldest that has not logged on makes way."""
        if len(self._visitors) >= MAX_CONNECTIONS:
            stranger = next((each for each in self._visitors if not each.listener.proved), None)
            if stranger is None:
                link.close()
                return
            stranger.link.close()
            self._visitors.remove(stranger)
        venue = self._replica.config.venue
        self._visitors.append(
            ClientConnection(ServerHandshake(self._world, link, venue, self._verifiers))
        )

    def step(self) -> bool:
        """Serve everyone once. Return whether there is more to do at once."""
        self._track_leader()
        self.operator.step()
        more = False
        for visitor in list(self._visitors):
            try:
                more |= self._serve(visitor)
            except ProtocolError as error:
                self._turn_away(visitor, error)
            if visitor.link.ended:
                self._forget(visitor)
        if self._serving and self._serving.leader.may_sequence:
            more |= self._sequence(*self._serving)
        return more

    def _track_leader(self) -> None:
        leader = self._replica.leader
        if self._serving and self._serving.leader is not leader:
            self._serving = None
            for visitor in self._visitors:
                if visitor.resumed:
                    visitor.link.send(Waiting(self._replica.note))
                    visitor.link.close()
        if leader and leader.serving and not self._serving:
            self._serving = PrimaryContext(
                leader, Senders(self._world, leader.ledger.machine.matcher)
            )

    def _serve(self, visitor: ClientConnection) -> bool:
        if visitor.link.ended or not visitor.listener.step():
            return False
        self._check_keys(visitor)
        self._tell_state(visitor)
        while not visitor.resumed and (message := visitor.link.receive()):
            self._handle(visitor, message)
        if not (self._serving and visitor.resumed):
            return False
        leader, (resume, sender) = self._serving.leader, visitor.resumed
        if not visitor.trading and (sender.awaits_frame or sender.opened_at > leader.released):
            return False
        self._send_catalog(visitor, leader)
        trading = visitor.trading or self._welcome(visitor, leader, resume, sender)
        return trading.outlet.step(self._may_replay)

    def _verifiers(self, authority: Authority, name: str) -> list[bytes]:
        expected = Authority.OPERATOR if name == OPERATOR else Authority.ACCOUNT
        return [key.verifier for key in self._keys.of(name) if authority is expected]

    def _check_keys(self, visitor: ClientConnection) -> None:
        proved = visitor.listener.proved
        if not visitor.keys:
            found = (key for name, _ in proved for key in self._keys.of(name))
            visitor.keys = [key for key in found if (key.account, key.verifier) in proved]
        if not visitor.keys or not all(map(self._keys.is_current, visitor.keys)):
            raise Refusal("a key of this connection has been revoked")

    def _tell_state(self, visitor: ClientConnection) -> None:
        state: Waiting | Ready
        if self._serving and not self._serving.leader.halted:
            state = Ready(self._serving.leader.epoch)
        else:
            state = Waiting(self._replica.note or "it is not the primary")
        if state != visitor.told:
            visitor.told = state
            visitor.link.send(state)

    def _handle(self, visitor: ClientConnection, message: Message) -> None:
        if not isinstance(message, Resume):
            if not visitor.is_operator:
                raise unexpected(message)
            self.operator.handle(message, visitor.link)
        elif self._serving:
            leader, senders = self._serving
            account = (
                UNKNOWN if visitor.is_operator else next(iter(self._accounts(visitor, leader)))
            )
            if message.name and visitor.keys[0].role is KeyRole.DROP_COPY:
                raise Refusal("a drop-copy key cannot take up a named sender")
            visitor.resumed = ResumeRequest(
                message, senders.connect(account, message, visitor.link)
            )
        else:
            visitor.link.close()  # it answers a `Ready` that no longer holds

    def _accounts(self, visitor: ClientConnection, leader: Primary) -> dict[int, Access]:
        catalog, accounts = leader.ledger.machine.matcher.catalog, dict[int, Access]()
        for key in visitor.keys:
            if key.role is KeyRole.OPERATOR:
                continue
            if (number := catalog.account_number(key.account)) == UNKNOWN:
                raise Refusal(f"the account {key.account!r} has a key, but has not been opened")
            access = Access.TRADE if key.role is KeyRole.TRADE else Access.WATCH
            accounts[number] = max(access, accounts.get(number, access))
        return accounts

    def _welcome(
        self, visitor: ClientConnection, leader: Primary, resume: Resume, sender: Sender
    ) -> ClientSession:
        opened_seq = int(leader.ledger.machine.matcher.senders[sender.number]["opened_seq"])
        scope = Entitlements(
            self._accounts(visitor, leader), visitor.is_operator, sender.number, opened_seq
        )
        after = leader.released if resume.after == FROM_NOW else resume.after
        outlet = Egress(self._world, leader, visitor.link, scope, after, resume.after_hash)
        visitor.link.send(Welcome(sender.number, sender.last_request, after))
        visitor.trading = ClientSession(sender, scope, outlet)
        return visitor.trading

    def _send_catalog(self, visitor: ClientConnection, leader: Primary) -> None:
        if visitor.listed and visitor.listed_at == leader.ledger.matched:
            return
        catalog, visitor.listed_at = leader.ledger.machine.matcher.catalog, leader.ledger.matched
        sizes = (len(catalog.instruments), len(catalog.accounts))
        if sizes != visitor.listed:
            instruments, accounts = visitor.listed or (0, 0)
            visitor.link.send(
                Listed(catalog.instruments[instruments:], catalog.accounts[accounts:])
            )
            visitor.listed = sizes

    def _may_replay(self) -> bool:
        outlets = [each.trading.outlet for each in self._visitors if each.trading]
        has_room = sum(outlet.is_replaying for outlet in outlets) < MAX_REPLAYS
        return has_room or any(outlet.give_up_replay() for outlet in outlets)

    def _sequence(self, leader: Primary, senders: Senders) -> bool:
        """Make one frame of whatever has arrived, a message from each client in turn.

        Return whether there is more to do before the standby answers.
        """
        batches, records = senders.take_commands(), 0
        queue = deque((each, each.trading) for each in self._visitors if each.trading)
        while queue and records < FRAME_RECORDS:
            visitor, trading = queue.popleft()
            try:
                message = visitor.link.receive() if self._may_take(visitor, trading) else None
                batch = _take(message, trading, senders) if message else None
            except ProtocolError as error:
                self._turn_away(visitor, error)
                continue
            if batch is not None:
                batches.append(batch)
                records += len(batch)
                self._charge(visitor, batch, leader)
            if message:
                queue.append((visitor, trading))
        batches += senders.take_commands()
        if not batches and self._is_tick_due(leader):
            batches.append(commands.tick())
        if batches:
            senders.sequenced(leader.sequence(batches))
            self._visitors.rotate(-1)
        return bool(batches) and (records >= FRAME_RECORDS or not leader.gated)

    def _is_tick_due(self, leader: Primary) -> bool:
        """Tell whether timed work is due, and no command is on its way to carry the time."""
        due, ledger = leader.ledger.machine.matcher.next_due, leader.ledger
        return due is not None and due <= self._world.wall_time and ledger.matched == ledger.tip.seq

    def _may_take(self, visitor: ClientConnection, trading: ClientSession) -> bool:
        """A client over a rate limit is not refused: its next message just waits."""
        if not (visitor.link.has_message and trading.outlet.is_checked):
            return False
        limits = self._limits_of(visitor)
        waits = (limits.wait_s(key.account, self._world.now) for key in visitor.keys)
        return not any(waits)

    def _charge(self, visitor: ClientConnection, batch: Rows, leader: Primary) -> None:
        if not self._limits or visitor.is_operator:
            return
        names = leader.ledger.machine.matcher.catalog.accounts
        accounts = batch["account"][batch["action"] != Action.TEXT]
        for number, count in zip(*np.unique(accounts, return_counts=True), strict=True):
            name = visitor.keys[0].account if number == UNKNOWN else names[number]
            self._limits_of(visitor).charge(name, int(count), self._world.now)

    def _limits_of(self, visitor: ClientConnection) -> RateLimits:
        """What a drop-copy key sends is rejected, and must not use up its account's rate."""
        trades = not self._limits or any(key.role is KeyRole.TRADE for key in visitor.keys)
        return self._limits if trades else self._watchers_limits

    def _turn_away(self, visitor: ClientConnection, error: ProtocolError) -> None:
        log.warning("turned away a client: %s", error)
        refuse(visitor.link, error)

    def _forget(self, visitor: ClientConnection) -> None:
        self._visitors.remove(visitor)
        visitor.link.close()
        if visitor.trading:
            visitor.trading.outlet.close()
        if self._serving and visitor.resumed and visitor.resumed.sender.link is visitor.link:
            self._serving.senders.disconnect(visitor.resumed.sender)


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
