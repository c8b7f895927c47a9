"""A node's side of the native protocol: admits clients, batches their commands, sends events.

A client stays connected to both nodes. The one that is not the primary leaves it waiting and says
`Ready` the moment that it serves, so a failover needs no polling and no timeout in the client.
"""

from twinbook.engine.records import UNKNOWN
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.replication.access.keys import OPERATOR, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.messages.client import (
    FROM_NOW,
    Listed,
    Ready,
    Resume,
    Waiting,
    Welcome,
)
from twinbook.replication.roles.primary import Primary
from twinbook.replication.roles.replica import Replica
from twinbook.replication.sequencer.admin import AdminHandler
from twinbook.replication.sequencer.connection import ClientConnection, ClientSession, ResumeRequest
from twinbook.replication.sequencer.egress import Egress
from twinbook.replication.sequencer.senders import Sender
from twinbook.replication.sequencer.sequencer import Sequencer
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.connection_table import ConnectionTable
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import (
    Authority,
    Refusal,
    ServerHandshake,
    unexpected,
)
from twinbook.replication.transport.link import Link

MAX_CONNECTIONS = 900  # within the usual limit of 1,024 open files
MAX_REPLAYS = 4


class Ingress:
    def __init__(self, env: Environment, replica: Replica, keys: Keys, limits: RateLimits) -> None:
        self._env = env
        self._replica = replica
        self._keys = keys
        self._limits = limits
        self._watchers_limits = limits.fresh()
        self._visitors = ConnectionTable[ClientConnection](MAX_CONNECTIONS)
        self.operator = AdminHandler(env, replica, lambda: len(self._visitors))
        self._sequencer: Sequencer | None = None

    def accept(self, link: Link) -> None:
        """Take a new connection. When full, the oldest that has not logged on makes way."""
        venue = self._replica.config.venue
        visitor = ClientConnection(ServerHandshake(self._env, link, venue, self._verifiers))
        if displaced := self._visitors.add(visitor):
            displaced.link.close()

    def step(self) -> bool:
        """Serve everyone once. Return whether there is more to do at once."""
        self._track_leader()
        self.operator.step()
        more = False
        for visitor in self._visitors:
            try:
                more |= self._serve(visitor)
            except ProtocolError as error:
                visitor.refuse(error)
            if visitor.link.ended:
                self._forget(visitor)
        if self._sequencer:
            more |= self._sequencer.step()
        return more

    def _track_leader(self) -> None:
        leader = self._replica.leader
        if self._sequencer and self._sequencer.leader is not leader:
            self._sequencer = None
            for visitor in self._visitors:
                if visitor.resumed:
                    visitor.link.send(Waiting(self._replica.note))
                    visitor.link.close()
        if leader and leader.serving and not self._sequencer:
            self._sequencer = Sequencer(self._env, leader, self._limits, self._watchers_limits)

    def _serve(self, visitor: ClientConnection) -> bool:
        if visitor.link.ended or not visitor.listener.step():
            return False
        self._visitors.authenticate(visitor)
        self._check_keys(visitor)
        self._tell_state(visitor)
        while not visitor.resumed and (message := visitor.link.receive()):
            self._handle(visitor, message)
        if not (self._sequencer and visitor.resumed):
            return False
        leader, (resume, sender) = self._sequencer.leader, visitor.resumed
        if not visitor.trading and (sender.awaits_frame or sender.opened_at > leader.released):
            return False
        self._send_catalog(visitor, leader)
        if not visitor.trading:
            visitor.trading = self._welcome(visitor, leader, resume, sender)
            self._sequencer.add(visitor, visitor.trading)
        return visitor.trading.outlet.step(self._may_replay)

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
        if self._sequencer and not self._sequencer.leader.halted:
            state = Ready(self._sequencer.leader.epoch)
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
        elif self._sequencer:
            leader, senders = self._sequencer.leader, self._sequencer.senders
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
        catalog, accounts = leader.ledger.matcher.catalog, dict[int, Access]()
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
        opened_seq = int(leader.ledger.matcher.senders[sender.number]["opened_seq"])
        scope = Entitlements(
            self._accounts(visitor, leader), visitor.is_operator, sender.number, opened_seq
        )
        after = leader.released if resume.after == FROM_NOW else resume.after
        outlet = Egress(self._env, leader, visitor.link, scope, after, resume.after_hash)
        visitor.link.send(Welcome(sender.number, sender.last_request, after))
        return ClientSession(sender, scope, outlet)

    def _send_catalog(self, visitor: ClientConnection, leader: Primary) -> None:
        if visitor.listed and visitor.listed_at == leader.ledger.matched:
            return
        catalog, visitor.listed_at = leader.ledger.matcher.catalog, leader.ledger.matched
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

    def _forget(self, visitor: ClientConnection) -> None:
        self._visitors.discard(visitor)
        visitor.link.close()
        if visitor.trading:
            visitor.trading.outlet.close()
        if self._sequencer:
            self._sequencer.remove(visitor)
