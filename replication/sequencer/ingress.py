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
    """A node's server of clients: it logs them on, and joins them to the sequencer."""

    def __init__(self, env: Environment, replica: Replica, keys: Keys, limits: RateLimits) -> None:
        self._env = env
        self._replica = replica
        self._keys = keys
        self._limits = limits
        self._drop_copy_limits = limits.fresh()
        self._connections = ConnectionTable[ClientConnection](MAX_CONNECTIONS)
        self.operator = AdminHandler(env, replica, lambda: len(self._connections))
        self._sequencer: Sequencer | None = None

    def accept(self, link: Link) -> None:
        """Take a new connection. When full, the oldest that has not logged on makes way."""
        venue = self._replica.config.venue
        connection = ClientConnection(ServerHandshake(self._env, link, venue, self._verifiers))
        if displaced := self._connections.add(connection):
            displaced.link.close()

    def step(self) -> bool:
        """Serve everyone once. Return whether there is more to do at once."""
        self._track_primary()
        self.operator.step()
        more = False
        for connection in self._connections:
            try:
                more |= self._serve(connection)
            except ProtocolError as error:
                connection.refuse(error)
            if connection.link.ended:
                self._forget(connection)
        if self._sequencer:
            more |= self._sequencer.step()
        return more

    def _track_primary(self) -> None:
        primary = self._replica.primary
        if self._sequencer and self._sequencer.primary is not primary:
            self._sequencer = None
            for connection in self._connections:
                if connection.resumed:
                    connection.link.send(Waiting(self._replica.note))
                    connection.link.close()
        if primary and primary.serving and not self._sequencer:
            self._sequencer = Sequencer(self._env, primary, self._limits, self._drop_copy_limits)

    def _serve(self, connection: ClientConnection) -> bool:
        if connection.link.ended or not connection.handshake.step():
            return False
        self._connections.authenticate(connection)
        self._check_keys(connection)
        self._tell_state(connection)
        while not connection.resumed and (message := connection.link.receive()):
            self._handle(connection, message)
        if not (self._sequencer and connection.resumed):
            return False
        primary, (resume, sender) = self._sequencer.primary, connection.resumed
        if not connection.session and (sender.awaits_frame or sender.opened_at > primary.released):
            return False
        self._send_catalog(connection, primary)
        if not connection.session:
            connection.session = self._welcome(connection, primary, resume, sender)
            self._sequencer.add(connection, connection.session)
        return connection.session.egress.step(self._may_replay)

    def _verifiers(self, authority: Authority, name: str) -> list[bytes]:
        expected = Authority.OPERATOR if name == OPERATOR else Authority.ACCOUNT
        return [key.verifier for key in self._keys.of(name) if authority is expected]

    def _check_keys(self, connection: ClientConnection) -> None:
        proved = connection.handshake.proved
        if not connection.keys:
            found = (key for name, _ in proved for key in self._keys.of(name))
            connection.keys = [key for key in found if (key.account, key.verifier) in proved]
        if not connection.keys or not all(map(self._keys.is_current, connection.keys)):
            raise Refusal("a key of this connection has been revoked")

    def _tell_state(self, connection: ClientConnection) -> None:
        state: Waiting | Ready
        if self._sequencer and not self._sequencer.primary.halted:
            state = Ready(self._sequencer.primary.epoch)
        else:
            state = Waiting(self._replica.note or "it is not the primary")
        if state != connection.told:
            connection.told = state
            connection.link.send(state)

    def _handle(self, connection: ClientConnection, message: Message) -> None:
        if not isinstance(message, Resume):
            if not connection.is_operator:
                raise unexpected(message)
            self.operator.handle(message, connection.link)
        elif self._sequencer:
            primary, senders = self._sequencer.primary, self._sequencer.senders
            account = (
                UNKNOWN
                if connection.is_operator
                else next(iter(self._accounts(connection, primary)))
            )
            if message.name and connection.keys[0].role is KeyRole.DROP_COPY:
                raise Refusal("a drop-copy key cannot take up a named sender")
            connection.resumed = ResumeRequest(
                message, senders.connect(account, message, connection.link)
            )
        else:
            connection.link.close()  # it answers a `Ready` that no longer holds

    def _accounts(self, connection: ClientConnection, primary: Primary) -> dict[int, Access]:
        catalog, accounts = primary.journaled.matcher.catalog, dict[int, Access]()
        for key in connection.keys:
            if key.role is KeyRole.OPERATOR:
                continue
            if (number := catalog.account_number(key.account)) == UNKNOWN:
                raise Refusal(f"the account {key.account!r} has a key, but has not been opened")
            access = Access.TRADE if key.role is KeyRole.TRADE else Access.WATCH
            accounts[number] = max(access, accounts.get(number, access))
        return accounts

    def _welcome(
        self, connection: ClientConnection, primary: Primary, resume: Resume, sender: Sender
    ) -> ClientSession:
        opened_seq = int(primary.journaled.matcher.senders[sender.number]["opened_seq"])
        entitlements = Entitlements(
            self._accounts(connection, primary), connection.is_operator, sender.number, opened_seq
        )
        after = primary.released if resume.after == FROM_NOW else resume.after
        egress = Egress(self._env, primary, connection.link, entitlements, after, resume.after_hash)
        connection.link.send(Welcome(sender.number, sender.last_request, after))
        return ClientSession(sender, entitlements, egress)

    def _send_catalog(self, connection: ClientConnection, primary: Primary) -> None:
        if connection.listed and connection.listed_at == primary.journaled.matched:
            return
        catalog, connection.listed_at = primary.journaled.matcher.catalog, primary.journaled.matched
        sizes = (len(catalog.instruments), len(catalog.accounts))
        if sizes != connection.listed:
            instruments, accounts = connection.listed or (0, 0)
            connection.link.send(
                Listed(catalog.instruments[instruments:], catalog.accounts[accounts:])
            )
            connection.listed = sizes

    def _may_replay(self) -> bool:
        egresses = [each.session.egress for each in self._connections if each.session]
        has_capacity = sum(egress.is_replaying for egress in egresses) < MAX_REPLAYS
        return has_capacity or any(egress.give_up_replay() for egress in egresses)

    def _forget(self, connection: ClientConnection) -> None:
        self._connections.discard(connection)
        connection.link.close()
        if connection.session:
            connection.session.egress.close()
        if self._sequencer:
            self._sequencer.remove(connection)
