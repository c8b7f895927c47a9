"""A node's side of the native protocol: admits clients, batches their commands, sends events.

A client stays connected to both nodes. The one that is not the primary leaves it waiting and says
`Ready` the moment that it serves, so a failover needs no polling and no timeout in the client.
"""

import functools
from typing import NamedTuple

from twinbook.engine.records import FIRST_RULES, UNKNOWN
from twinbook.replication.access.connection_shares import BUFFER_PLACES, ConnectionShares
from twinbook.replication.access.entitlements import Access, Entitlements
from twinbook.replication.access.keys import OPERATOR, VENUE_ROLES, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.messages.client import FROM_NOW, Ready, Resume, Waiting, Welcome
from twinbook.replication.roles.node import Node
from twinbook.replication.sequencer.admin import AdminHandler, check_read_only
from twinbook.replication.sequencer.admin_changes import AdminChanges
from twinbook.replication.sequencer.catalogs import CatalogSender, ListedEncoder
from twinbook.replication.sequencer.connection import ClientConnection, ClientSession, ResumeRequest
from twinbook.replication.sequencer.egress import Egress, Outcome
from twinbook.replication.sequencer.event_replay import other_history
from twinbook.replication.sequencer.event_router import EventRouter
from twinbook.replication.sequencer.senders import Senders
from twinbook.replication.sequencer.sequencer import Sequencer
from twinbook.replication.telemetry.timeline import RepeatFilter
from twinbook.replication.transport.codec import Message, ProtocolError
from twinbook.replication.transport.connection_table import ConnectionTable
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.fair_queue import FairQueue
from twinbook.replication.transport.handshake import (
    Authority,
    Refusal,
    ServerHandshake,
    unexpected,
)
from twinbook.replication.transport.link import BufferPool, Link

VISITS_PER_TURN = 8  # to connections that are logging on, or that must be told something


class _Service(NamedTuple):
    """What exists for as long as this node is a primary that serves."""

    sequencer: Sequencer
    router: EventRouter
    listed: ListedEncoder
    changes: AdminChanges


class Ingress:
    """A node's server of clients: it logs them on, and joins them to the sequencer and the router.

    A connection is visited only when its link, or a change of the node, gives a reason to.
    """

    def __init__(self, env: Environment, node: Node, keys: Keys, limits: RateLimits) -> None:
        config = node.config
        self._env = env
        self._node = node
        self._keys = keys
        self._keys_version = keys.version
        self._limits = limits
        self._connections = ConnectionTable[ClientConnection](config.max_connections)
        self._shares = ConnectionShares(config.max_connections, config.connections_per_account)
        self._strangers_pool = BufferPool(BUFFER_PLACES)
        self._repeats = RepeatFilter()
        self.operator = AdminHandler(env, node, lambda: len(self._connections))
        self._service: _Service | None = None
        self._state: Waiting | Ready | None = None
        self._reviewed = -1
        self._woken: dict[ClientConnection, None] = {}
        self._to_visit = FairQueue[ClientConnection]()
        self._opening: dict[ClientConnection, None] = {}  # until their senders are journaled
        self._opened_through = 0

    def accept(self, link: Link) -> None:
        """Take a new connection. When full, the oldest that has not logged on makes way."""
        handshake = ServerHandshake(self._env, link, self._node.config.venue, self._verifiers)
        connection = ClientConnection(handshake, self._repeats)
        handshake.before_admitting = functools.partial(self._log_on, connection)
        link.wake_logic = functools.partial(self._woken.__setitem__, connection, None)
        link.use_pool(self._strangers_pool)
        if displaced := self._connections.add(connection):
            displaced.link.close()

    def step(self) -> bool:
        """Serve those that are ready, after the node's step. Return whether more is to do."""
        if self._reviewed != self._node.reviews:
            self._review()
        service, woken = self._service, self._woken
        while woken:
            connection, _ = woken.popitem()
            session, link = connection.session, connection.link
            if not (service and session) or link.closing or link.hung_up:
                self._to_visit.add(connection.share, connection)
            if service and session and not link.closing:
                service.sequencer.offer(connection, session)
                if session.egress.outcome is Outcome.BLOCKED:
                    service.router.resume(session.egress)
        if self._opening or self._to_visit.groups:
            self._visit_some()
        if service is None:
            return bool(self._to_visit.groups or woken)
        more = service.router.step()
        more |= service.sequencer.step()
        return service.sequencer.queries.step() or more or bool(self._to_visit.groups or woken)

    def _review(self) -> None:
        self._reviewed = self._node.reviews
        self._track_primary()
        self.operator.step()
        state: Waiting | Ready
        if (service := self._service) and not service.sequencer.primary.halted:
            state = Ready(service.sequencer.primary.epoch)
        else:
            state = Waiting(self._node.note or "it is not the primary")
        self._keys.refresh()
        if state != self._state or self._keys.version != self._keys_version:
            is_new_state, self._state = state != self._state, state
            self._keys_version = self._keys.version
            for connection in self._connections:
                if connection.share and (is_new_state or not self._has_current_keys(connection)):
                    self._to_visit.add(connection.share, connection)
                    self._refuse_if_revoked(connection)
        while (oldest := self._connections.oldest_unauthenticated) and oldest.handshake.is_late:
            self._forget(oldest)
        if service:
            service.router.review()
            service.sequencer.review(service.router.behind)

    def _track_primary(self) -> None:
        primary = self._node.primary
        if self._service and self._service.sequencer.primary is not primary:
            self._service.sequencer.close()
            self._service.router.close()
            self._service.changes.close()
            self._service = self.operator.changes = None
            self._opening.clear()
            waiting = Waiting(self._node.note)
            farewell = waiting.encode()
            for connection in self._connections:
                if connection.resumed:
                    connection.resumed = connection.session = None
                    connection.link.send_encoded(waiting.kind, farewell)
                    connection.link.close()
        if primary and not self._service and primary.serving and not primary.output_gate.in_flight:
            senders = Senders(
                self._env, primary.journaled.matcher, self._node.config.sender_lapse_s
            )
            self.operator.changes = changes = AdminChanges(self._env, primary, senders)
            self._service = _Service(
                Sequencer(self._env, primary, senders, self._limits),
                EventRouter(self._env, primary),
                ListedEncoder(primary.journaled.catalog),
                changes,
            )

    def _visit_some(self) -> None:
        if self._service and self._opened_through != self._service.sequencer.primary.released:
            self._opened_through = self._service.sequencer.primary.released
            for connection in list(filter(self._is_open, self._opening)):
                del self._opening[connection]
                self._to_visit.add(connection.share, connection)
        for _ in range(VISITS_PER_TURN):
            if not self._to_visit.groups:
                return
            connection = self._to_visit.pop()
            try:
                self._visit(connection)
            except ProtocolError as error:
                connection.refuse(error)
            session, link = connection.session, connection.link
            if link.closing or (link.ended and not (session and session.unsequenced)):
                self._forget(connection)

    def _visit(self, connection: ClientConnection) -> None:
        link = connection.link
        if link.closing or not connection.handshake.step():
            return
        if self._state and self._state != connection.told:
            connection.told = self._state
            link.send(self._state)
        if not connection.resumed and (message := link.receive()):
            self._handle(connection, message)
            link.wake_logic()
        if self._service and connection.resumed and not connection.session:
            if self._is_open(connection):
                self._welcome(connection, self._service)
            else:
                self._opening[connection] = None

    def _is_open(self, connection: ClientConnection) -> bool:
        """Tell whether the command that gave a client its sender has been released."""
        assert self._service and connection.resumed
        sender = connection.resumed.sender
        return (
            not sender.awaits_frame and sender.opened_at <= self._service.sequencer.primary.released
        )

    def _verifiers(self, authority: Authority, name: str) -> list[bytes]:
        expected = Authority.OPERATOR if name == OPERATOR else Authority.ACCOUNT
        return [key.verifier for key in self._keys.of(name) if authority is expected]

    def _log_on(self, connection: ClientConnection) -> None:
        """Count a connection that has proved its keys against its first account."""
        found = (self._keys.by_verifier(verifier) for _, verifier in connection.handshake.proved)
        keys = list(dict.fromkeys(found))
        connection.keys = [key for key in keys if key]
        if len(connection.keys) < len(keys):
            raise _revoked()
        account = OPERATOR if connection.is_operator else connection.keys[0].account
        if connection.is_read_only:
            if len(keys) > 1:
                raise Refusal("a read-only key must be the only key of its connection")
            account = f"read-only key {connection.keys[0].id}"  # it has an account's limits
        connection.share = self._shares.take(account)
        connection.link.use_pool(connection.share.pool)
        self._connections.authenticate(connection)

    def _has_current_keys(self, connection: ClientConnection) -> bool:
        return all(self._keys.by_verifier(key.verifier) == key for key in connection.keys)

    def _refuse_if_revoked(self, connection: ClientConnection) -> None:
        if not self._has_current_keys(connection):
            connection.refuse(_revoked())

    def _handle(self, connection: ClientConnection, message: Message) -> None:
        if not isinstance(message, Resume):
            if connection.is_read_only:
                check_read_only(message, connection.link)
            elif not connection.is_operator:
                raise unexpected(message)
            self.operator.handle(message, connection.link)
        elif self._service:
            has_no_account = connection.is_operator or connection.is_read_only
            account = UNKNOWN if has_no_account else next(iter(self._accounts(connection)))
            role = connection.keys[0].role
            if message.name and role in (KeyRole.DROP_COPY, KeyRole.READ_ONLY):
                raise Refusal(f"a {role} key cannot take up a named sender")
            sender = self._service.sequencer.senders.connect(account, message, connection.link)
            connection.resumed = ResumeRequest(message, sender)
        else:
            connection.link.close()  # it answers a `Ready` that no longer holds

    def _accounts(self, connection: ClientConnection) -> dict[int, Access]:
        catalog, accounts = self._node.storage.journaled.catalog, dict[int, Access]()
        for key in connection.keys:
            if key.role in VENUE_ROLES:
                continue
            if (number := catalog.account_number(key.account)) == UNKNOWN:
                raise Refusal(f"the account {key.account!r} has a key, but has not been opened")
            access = Access.TRADE if key.role is KeyRole.TRADE else Access.WATCH
            accounts[number] = max(access, accounts.get(number, access))
        return accounts

    def _welcome(self, connection: ClientConnection, service: _Service) -> None:
        assert connection.resumed and connection.share
        (resume, sender), link = connection.resumed, connection.link
        primary, accounts = service.sequencer.primary, self._accounts(connection)
        service.router.catch_up()
        after = primary.released if resume.after == FROM_NOW else resume.after
        if not 0 <= after <= primary.released:
            raise other_history(after)
        opened_seq = int(primary.journaled.matcher.senders[sender.number]["opened_seq"])
        is_old = resume.known_rules <= FIRST_RULES
        entitlements = Entitlements(
            accounts,
            connection.is_operator,
            sender.number,
            opened_seq,
            is_old,
            connection.is_read_only,
        )
        # A client of 0.1.0 cannot add a key for an account whose name it was not told.
        hides_names = resume.takes_blank_names or self._node.config.always_hides_names
        own = accounts if hides_names and not entitlements.sees_all else None
        catalog = CatalogSender(service.listed, link, own, is_old)
        link.send(Welcome(sender.number, sender.last_request, after, answers_queries=True))
        egress = Egress(
            self._env,
            primary.journaled,
            link,
            connection.share,
            entitlements,
            catalog,
            after,
            resume.after_hash,
        )
        connection.session = ClientSession(sender, connection.keys, entitlements, egress)
        service.router.add(egress)
        link.wake_logic()

    def _forget(self, connection: ClientConnection) -> None:
        self._connections.discard(connection)
        self._opening.pop(connection, None)
        connection.link.forget_logic()
        connection.link.close()
        if connection.share:
            self._shares.give_back(connection.share)
        if self._service:
            self._service.sequencer.remove(connection)
            if connection.session:
                self._service.router.remove(connection.session.egress)
        connection.share = connection.resumed = connection.session = None
        connection.handshake.before_admitting = None


def _revoked() -> Refusal:
    return Refusal("a key of this connection has been revoked")
