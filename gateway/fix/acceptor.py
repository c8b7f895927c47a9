"""The FIX acceptor's main loop, which joins clients' sockets, the store and the venue.

Everything happens in turns. A turn takes all the messages and events that have arrived, works on
them, commits what changed, and only then sends commands and reports. So whenever the process dies:

- a message's number, its ClOrdID and its numbered command are all stored or none is, and the venue
  runs a number once however often it is sent;
- the position in the events and the reports made from them are both stored or neither is;
- no one has seen anything that the store does not hold.

Whatever arrives during a commit makes up the next turn, so the busier it is, the larger the groups.
"""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from twinbook.engine.compiler.collector import collector_paused
from twinbook.engine.errors import TwinbookError
from twinbook.gateway.fix.executions.dispatch import Executions
from twinbook.gateway.fix.generation_keeper import GenerationKeeper
from twinbook.gateway.fix.orders.fast_path import FastPath
from twinbook.gateway.fix.orders.requests import RequestHandler
from twinbook.gateway.fix.orders.router import DOWN_AFTER_S, OrderRouter
from twinbook.gateway.fix.session.codec import Message, Run, from_wire
from twinbook.gateway.fix.session.connection import Connection
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.header_checks import LogonRejected
from twinbook.gateway.fix.session.rejects import BusinessRejectReason, business_reject
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import COMP_ID, SessionTable
from twinbook.gateway.fix.store import Store, store_errors
from twinbook.gateway.fix.transport import FixTransport
from twinbook.gateway.fix.venue_link import VenueLink
from twinbook.gateway.tasks import run_together
from twinbook.gateway.upstream import Partition
from twinbook.replication.access.keys import Key, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.connection_table import ConnectionTable

log = logging.getLogger("twinbook.fix")

BACKLOG = 4096
TIMER_INTERVAL_S = 0.1
UPKEEP_S = 0.5
CHECK_WAIT_S = 1.0  # for the venue, before clients may log on to a store that it has not checked


@dataclass
class FixService:
    """The FIX service of a gateway: its settings, and the coroutine that runs the acceptor."""

    address: Address
    tls: ssl.SSLContext | None
    keys: Keys
    limits: RateLimits
    iceberg_limits: RateLimits
    name: str
    folder: Path
    venue: bytes
    partitions: Sequence[Partition]
    max_connections: int

    async def run(self) -> None:
        """Serve until cancelled."""
        clock = Clock()
        with store_errors(self.folder), closing(Store(self.folder, self.venue, clock)) as store:
            await Acceptor(self, store, clock).run()


class FixApplication:
    """The application behind one connection, which may do what its key allows."""

    def __init__(self, acceptor: "Acceptor") -> None:
        self._acceptor = acceptor
        self.key: Key | None = None
        self._trades_for = ""

    def admit(self, logon: Message) -> Session:
        """Check the password, whose role picks the session."""
        fields, acceptor = logon.fields, self._acceptor
        if fields[Tag.TARGET_COMP_ID] != COMP_ID:
            raise LogonRejected(f"TargetCompID must be {COMP_ID}")
        if Tag.PASSWORD not in fields:
            raise LogonRejected(f"it has no Password ({Tag.PASSWORD})")
        account, password = from_wire(fields[Tag.SENDER_COMP_ID]), from_wire(fields[Tag.PASSWORD])
        key = acceptor.keys.check(account, password) if password.isprintable() else None
        if key is None:
            raise LogonRejected("the Password is not a key of the account in SenderCompID")
        self.key, self._trades_for = key, account if key.role is KeyRole.TRADE else ""
        return acceptor.sessions.open(account, key.role)

    def is_ready(self, message: Message | None = None) -> bool:
        """Tell whether the venue is in reach and not too far behind, and the account may send."""
        router, owner = self._acceptor.router, self._trades_for
        return router.is_ready and (not owner or router.may_send(owner))

    def receive(self, session: Session, message: Message) -> None:
        """Pass on a trader's message."""
        if self._trades_for:
            self._acceptor.request_handler.receive(session, self._trades_for, message)
        else:
            text = "A drop-copy session only listens"
            reject = business_reject(message, BusinessRejectReason.NOT_AUTHORIZED, text)
            session.send(MsgType.BUSINESS_REJECT, reject)

    def receive_run(self, session: Session, run: Run) -> int:
        """Pass on a trader's run."""
        owner = self._trades_for
        return self._acceptor.fast_path.receive(session, owner, run) if owner else 0


class Acceptor:
    """The running acceptor, which owns the listener, the connections and the venue links."""

    def __init__(self, service: FixService, store: Store, clock: Clock) -> None:
        clock.set(time.monotonic(), time.time_ns())
        self.keys = service.keys
        self.sessions = SessionTable(store, clock)
        self.router = OrderRouter(store, clock, service.partitions, service.iceberg_limits)
        self.request_handler = RequestHandler(self.router, service.limits, clock)
        self.fast_path = FastPath(self.router, service.limits, clock)
        self._service = service
        self._store = store
        self._clock = clock
        self._applications: dict[FixTransport, FixApplication] = {}
        self._connections = ConnectionTable[FixTransport](service.max_connections)
        self._transport_of: dict[Session, FixTransport] = {}
        self._scheduled: dict[FixTransport, None] = {}
        self._held: dict[FixTransport, None] = {}  # waiting for `is_ready`
        self._unflushed: set[FixTransport] = set()
        self._wake = asyncio.Event()
        self._is_mid_turn = False
        self._is_timer_due = False
        self._upkeep_at = 0.0
        self._commit: Future[None] | None = None
        self._links = [
            VenueLink(
                each,
                cache,
                self.router.pacers[cache],
                Executions(cache, store, self.sessions, self.keys),
                self._wake.set,
            )
            for each, cache in zip(service.partitions, self.router.caches, strict=True)
        ]
        self._keepers = [
            GenerationKeeper(each, cache.number, service.name, store, self._wake.set)
            for each, cache in zip(service.partitions, self.router.caches, strict=True)
        ]
        if any(cache.unanswered for cache in self.router.caches):
            self._note_change()

    async def run(self) -> None:
        """Listen, and take turns. When cancelled, tell the clients."""
        server = await self._bind()
        with closing(server), ThreadPoolExecutor(1, "fix-commit") as committer:
            try:
                links = map(_follow, self._links, self._keepers)
                await run_together(
                    self._take_turns(committer), self._run_timer(), self._listen(server), *links
                )
            except asyncio.CancelledError:
                self._log_out_all()
                raise

    async def _listen(self, server: asyncio.Server) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(CHECK_WAIT_S):
                for link in self._links:
                    await link.is_linked.wait()
        await server.start_serving()
        log.info("FIX is listening at %s", self._service.address)
        await asyncio.Future()

    async def _bind(self) -> asyncio.Server:
        address, tls = self._service.address, self._service.tls
        try:
            return await asyncio.get_running_loop().create_server(
                lambda: FixTransport(self._clock, tls, self._on_accept, self._schedule),
                *address,
                backlog=BACKLOG,
                start_serving=False,
            )
        except OSError as error:
            raise TwinbookError(f"cannot listen for FIX at {address}: {error.strerror}") from None

    def _on_accept(self, transport: FixTransport, peer: str) -> Connection | None:
        """Admit a connection. When full, drop the oldest that has not logged on, or this one."""
        displaced = self._connections.add(transport)
        if displaced is transport:
            return None
        if displaced:
            displaced.abort("there are too many connections")
            self._forget(displaced)
        application = self._applications[transport] = FixApplication(self)
        return Connection(application, self._clock, peer)

    def _forget(self, transport: FixTransport) -> None:
        self._applications.pop(transport, None)
        self._connections.discard(transport)
        self._held.pop(transport, None)

    def _schedule(self, transport: FixTransport) -> None:
        self._scheduled[transport] = None
        self._wake.set()

    async def _run_timer(self) -> None:
        while True:
            await asyncio.sleep(TIMER_INTERVAL_S)
            self._is_timer_due = True
            self._wake.set()

    async def _take_turns(self, committer: ThreadPoolExecutor) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            self._is_mid_turn = True
            with collector_paused():  # most of a turn's objects die with it
                self._work()
            self._is_mid_turn = False
            if self._store.has_changes:
                self._commit = committer.submit(self._store.commit)
                await asyncio.shield(asyncio.wrap_future(self._commit))
            else:
                await asyncio.sleep(0)
            for link, keeper in zip(self._links, self._keepers, strict=True):
                keeper.note_commit()
                if keeper.has_advanced:
                    link.send()
            self._flush()

    def _work(self) -> None:
        """Do a turn's work, and write it to the store."""
        last_turn_at = self._clock.now
        self._clock.set(time.monotonic(), time.time_ns())
        is_upkeep_due = self._clock.now >= self._upkeep_at
        if is_upkeep_due:
            self._log_out_revoked()
        for link in self._links:
            link.take_events()
        self.router.review()
        # A partition that is down must not fill the windows, and so hold up the others' requests.
        silence_s = DOWN_AFTER_S if len(self._links) > 1 else math.inf
        self.router.paced = [each.pacer for each in self._links if each.is_up(silence_s)]
        self._schedule_due(self._clock.now - last_turn_at)
        scheduled, self._scheduled = self._scheduled, {}
        for transport in scheduled:
            self._step(transport)
        for link in self._links:
            if link.take_backlog():
                self._wake.set()
        if changed := self.sessions.save():
            self._note_change()
        for session in changed:
            if session.output:
                self._unflushed.add(self._transport_of[session])
        for keeper in self._keepers:
            keeper.save()
        self.router.save(with_upkeep=is_upkeep_due)
        if is_upkeep_due:
            self._upkeep_at = self._clock.now + UPKEEP_S
            self._store.purge()

    def _note_change(self) -> None:
        for keeper in self._keepers:
            keeper.is_due.set()

    def _schedule_due(self, elapsed_s: float) -> None:
        if self._held and self.router.is_ready:
            for transport in self._held:
                if session := transport.connection.session:
                    session.allow_delay(elapsed_s)
            # They take it in turns to go first, since the first may use up the capacity.
            ready = [each for each in self._held if self._applications[each].is_ready()]
            self._scheduled = dict.fromkeys(ready[1:] + ready[:1]) | self._scheduled
            for transport in ready:
                del self._held[transport]
        if self._is_timer_due:
            now, self._is_timer_due = self._clock.now, False
            self._scheduled |= {
                transport: None for transport in self._applications if transport.due_at <= now
            }

    def _log_out_revoked(self) -> None:
        for transport, application in self._applications.items():
            if application.key and not self.keys.is_current(application.key):
                application.key = None
                transport.connection.terminate("The key has been revoked")
                self._scheduled[transport] = None

    def _step(self, transport: FixTransport) -> None:
        connection = transport.connection
        if transport.step():
            self._schedule(transport)
        if connection.is_held_up:
            self._held[transport] = None
        else:
            self._held.pop(transport, None)
        if connection.session:
            self._transport_of[connection.session] = transport
            self._connections.authenticate(transport)
        if transport.is_lost:
            self._forget(transport)
        self._unflushed.add(transport)

    def _flush(self) -> None:
        for transport in self._unflushed:
            transport.flush()
        self._unflushed.clear()

    def _log_out_all(self) -> None:
        """End every session. Commands that are saved and not yet sent go after the next start."""
        if self._commit:
            self._commit.result()
        if self._is_mid_turn:
            return  # it failed, and half a turn must never be committed
        for transport in self._applications:
            transport.connection.terminate("The gateway is stopping")
            self._unflushed.add(transport)
        self.sessions.save()
        self._store.commit()
        self._flush()


async def _follow(link: VenueLink, keeper: GenerationKeeper) -> None:
    """Only a store that has passed every check may take the sender over, or outdate its copies."""

    async def keep_generation() -> None:
        await link.is_linked.wait()
        await keeper.run()

    await keeper.check()
    await run_together(link.run(), keep_generation())
