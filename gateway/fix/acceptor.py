"""The FIX acceptor's main loop, which joins clients' sockets, the store and the venue.

Everything happens in turns. A turn takes all the messages and events that have arrived, works on
them, commits what changed, and only then sends commands and reports. So whenever the process dies:

- a message's number, its ClOrdID and its numbered command are all stored or none is, and the venue
  runs a number once however often it is sent;
- the position in the events and the reports made from them are both stored or neither is;
- no one has seen anything that the store does not hold.

Whatever arrives during a commit makes up the next turn, so the busier it is, the larger the groups.
A thread commits, so that the loop's other services go on. After a quick turn on a quick disk, the
loop commits by itself, since waking the thread would take as long.
"""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from twinbook.engine.compiler.collector import collector_paused
from twinbook.engine.errors import TwinbookError
from twinbook.gateway.feed.source import BookSource
from twinbook.gateway.fix.application import FixApplication, Handlers
from twinbook.gateway.fix.executions.dispatch import Executions
from twinbook.gateway.fix.generation_keeper import GenerationKeeper
from twinbook.gateway.fix.market.service import MarketData
from twinbook.gateway.fix.orders.local_time import Zones
from twinbook.gateway.fix.orders.model import DISCONNECT
from twinbook.gateway.fix.orders.router import DOWN_AFTER_S, OrderRouter
from twinbook.gateway.fix.session.connection import Connection, State
from twinbook.gateway.fix.session.policy import SessionPolicy
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import Store, store_errors
from twinbook.gateway.fix.transport import FixTransport
from twinbook.gateway.fix.venue_link import VenueLink
from twinbook.gateway.tasks import run_together
from twinbook.gateway.upstream import Partition
from twinbook.replication.access.keys import Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.transport.address import Address
from twinbook.replication.transport.connection_table import ConnectionTable

log = logging.getLogger("twinbook.fix")

BACKLOG = 4096
TIMER_INTERVAL_S = 0.1
UPKEEP_S = 0.5
QUICK_S = 0.002
STOP_WAIT_S = 2.0  # for the venue to cancel the orders of the sessions that a stop disconnects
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
    books: Sequence[BookSource]  # one for each partition
    max_connections: int
    zones: Zones
    policy: SessionPolicy
    cancels_on_disconnect: bool

    async def run(self) -> None:
        """Serve until cancelled."""
        clock = Clock()
        with store_errors(self.folder), closing(Store(self.folder, self.venue, clock)) as store:
            await Acceptor(self, store, clock).run()


class Acceptor:
    """The running acceptor, which owns the listener, the connections and the venue links."""

    def __init__(self, service: FixService, store: Store, clock: Clock) -> None:
        clock.set(time.monotonic(), time.time_ns())
        self.keys = service.keys
        self.sessions = SessionTable(store, clock)
        self.router = OrderRouter(
            store, clock, service.partitions, service.iceberg_limits, service.zones
        )
        self._wake = asyncio.Event()
        market_data = MarketData(service.partitions, service.books, clock, self._wake.set)
        self._handlers = Handlers(
            self.keys,
            self.sessions,
            self.router,
            market_data,
            service.limits,
            clock,
            service.cancels_on_disconnect,
        )
        self._keys_version = self.keys.version  # against which the sessions were last checked
        self._service = service
        self._store = store
        self._clock = clock
        self._applications: dict[FixTransport, FixApplication] = {}
        self._connections = ConnectionTable[FixTransport](service.max_connections)
        self._transport_of: dict[Session, FixTransport] = {}
        self._scheduled: dict[FixTransport, None] = {}
        self._held: dict[FixTransport, None] = {}  # waiting for `is_ready`
        self._unflushed: set[FixTransport] = set()
        self._is_timer_due = False
        self._upkeep_at = 0.0
        self._commit_s = 0.0  # how long the last commit took
        self._is_stopping = False
        self._has_stopped = asyncio.Event()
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
        if self._handlers.disconnects or any(cache.unanswered for cache in self.router.caches):
            self._note_change()

    async def run(self) -> None:
        """Listen, and take turns. When cancelled, end the sessions first."""
        server = await self._bind()
        with closing(server), ThreadPoolExecutor(1, "fix-commit") as committer:
            links = map(_follow, self._links, self._keepers)
            turns = (self._take_turns(committer), self._run_timer())
            serving = asyncio.create_task(run_together(*turns, self._listen(server), *links))
            try:
                await asyncio.shield(serving)
            except asyncio.CancelledError:
                server.close()
                await run_together(self._stop(), asyncio.wait([serving]))
                raise
            finally:
                serving.cancel()
                await asyncio.gather(serving, return_exceptions=True)

    async def _stop(self) -> None:
        """Commands that are saved and not yet sent go after the next start."""
        self._is_stopping = True
        self._wake.set()
        try:
            await asyncio.wait_for(self._has_stopped.wait(), STOP_WAIT_S)
        except TimeoutError:
            log.warning("some cancels on disconnect have to wait for the gateway's next start")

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
        application = self._applications[transport] = FixApplication(self._handlers)
        return Connection(application, self._clock, peer, self._service.policy)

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
            with collector_paused():  # most of a turn's objects die with it
                has_done_upkeep = self._work()
            if has_done_upkeep:
                await asyncio.wrap_future(committer.submit(self._store.prepare_checkpoint()))
            elif self._store.has_changes:
                commit = self._store.prepare_commit()
                if max(time.monotonic() - self._clock.now, self._commit_s) < QUICK_S:
                    self._time(commit)
                else:
                    await asyncio.wrap_future(committer.submit(self._time, commit))
            for link, keeper in zip(self._links, self._keepers, strict=True):
                keeper.note_commit()
                if keeper.has_advanced:
                    link.send()
            self._flush()
            if self._is_stopping and self._has_finished():
                self._has_stopped.set()
            if self._wake.is_set():
                await asyncio.sleep(0)  # or the loop's other work would wait for ever

    def _time(self, commit: Callable[[], None]) -> None:
        began = time.monotonic()
        commit()
        self._commit_s = time.monotonic() - began

    def _work(self) -> bool:
        """Do a turn's work, and write it to the store. Return whether that included upkeep."""
        last_turn_at = self._clock.now
        self._clock.set(time.monotonic(), time.time_ns())
        is_upkeep_due = self._clock.now >= self._upkeep_at
        if self._is_stopping:
            self._log_out_all()
        elif is_upkeep_due:
            self._check_keys()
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
        if self._handlers.continue_work():
            self._wake.set()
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
            self.router.purge()
        return is_upkeep_due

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

    def _check_keys(self) -> None:
        self.keys.refresh()
        if self._keys_version != self.keys.version:
            self._keys_version = self.keys.version
            for transport, application in self._applications.items():
                if why := application.check_key():
                    self._terminate(transport, why)

    def _terminate(self, transport: FixTransport, why: str) -> None:
        transport.connection.terminate(why)
        self._applications[transport].follow(transport.connection)
        self._scheduled[transport] = None

    def _step(self, transport: FixTransport) -> None:
        connection = transport.connection
        if transport.step():
            self._schedule(transport)
        if application := self._applications.get(transport):
            application.follow(connection)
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
        for transport in self._applications:
            if transport.connection.state is not State.CLOSED:
                self._terminate(transport, "The gateway is stopping")

    def _has_finished(self) -> bool:
        """Tell whether every session has ended, and its cancels on disconnect are answered."""
        requests = (each for cache in self.router.caches for each in cache.unanswered.values())
        return not (
            any(each.connection.session for each in self._applications)
            or self._handlers.disconnects
            or any(each.type == DISCONNECT for each in requests)
        )


async def _follow(link: VenueLink, keeper: GenerationKeeper) -> None:
    """Only a store that has passed every check may take the sender over, or outdate its copies."""

    async def keep_generation() -> None:
        await link.is_linked.wait()
        await keeper.run()

    await keeper.check()
    await run_together(link.run(), keep_generation())
