"""The acceptor at work: sockets on one side, the venue on the other, and one commit between.

Everything happens in turns. A turn takes all the messages and events that have arrived, works on
them, commits what changed, and only then sends commands and reports. So whenever the process dies:

- a message's number, its ClOrdID and its numbered command are all stored or none is, and the venue
  runs a number once however often it is sent;
- the place in the events and the reports made from them are both stored or neither is;
- no one has seen anything that the store does not hold.

Whatever arrives during a commit makes up the next turn, so the busier it is, the larger the groups.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from twinbook.engine.errors import TwinbookError
from twinbook.engine.layout import Rows
from twinbook.gateway.aio import AsyncClient
from twinbook.gateway.fix.blotter import Blotter
from twinbook.gateway.fix.checks import Denied
from twinbook.gateway.fix.connection import LOGON_TIMEOUT_S, Connection
from twinbook.gateway.fix.dictionary import MsgType, Tag
from twinbook.gateway.fix.entry import Entry
from twinbook.gateway.fix.executions import Executions
from twinbook.gateway.fix.market import Market
from twinbook.gateway.fix.ports import Port
from twinbook.gateway.fix.rejects import BusinessProblem, business_reject
from twinbook.gateway.fix.roster import COMP_ID, Roster
from twinbook.gateway.fix.session import Clock, Session
from twinbook.gateway.fix.store import Store, store_errors
from twinbook.gateway.fix.wire import Message, from_wire
from twinbook.gateway.keys import Key, KeyRole, Keys
from twinbook.gateway.limits import RateLimits
from twinbook.gateway.sockets import Address
from twinbook.gateway.tasks import run_together
from twinbook.replication.handshake import Refusal

log = logging.getLogger("twinbook.fix")

MOST_UNANSWERED = 20_000
BACKLOG = 4096
TICK_S = 0.1
UPKEEP_S = 0.5


@dataclass
class FixService:
    """`connect` returns an operator's client, yet to be awaited, given the options of one."""

    address: Address
    tls: ssl.SSLContext | None
    keys: Keys
    limits: RateLimits
    folder: Path
    venue: bytes
    connect: Callable[..., AsyncClient]
    most_connections: int

    async def run(self) -> None:
        """Serve until cancelled."""
        clock = Clock()
        with store_errors(self.folder), closing(Store(self.folder, self.venue, clock)) as store:
            await Acceptor(self, store, clock).run()


class Login:
    """The application behind one connection, which may do what its key allows."""

    def __init__(self, acceptor: "Acceptor", port: Port) -> None:
        self._acceptor = acceptor
        self._port = port
        self.key: Key | None = None
        self._trades_for = ""

    def admit(self, logon: Message) -> Session:
        """Check the password, whose role picks the session."""
        fields, acceptor = logon.fields, self._acceptor
        if fields[Tag.TARGET_COMP_ID] != COMP_ID:
            raise Denied(f"TargetCompID must be {COMP_ID}")
        if Tag.PASSWORD not in fields:
            raise Denied("it has no Password (554)")
        account, password = from_wire(fields[Tag.SENDER_COMP_ID]), from_wire(fields[Tag.PASSWORD])
        key = acceptor.keys.check(account, password) if password.isprintable() else None
        if key is None:
            raise Denied("the Password is not a key of the account in SenderCompID")
        self.key, self._trades_for = key, account if key.role is KeyRole.TRADE else ""
        return acceptor.roster.open(account, key.role)

    def is_ready(self) -> bool:
        """Tell whether the venue has been reached, and is not too far behind."""
        return self._acceptor.is_ready()

    def receive(self, session: Session, message: Message) -> None:
        """Pass on a trader's message."""
        if self._trades_for and self._acceptor.entry:
            self._acceptor.entry.receive(session, self._trades_for, message)
        else:
            text = "A drop-copy session only listens"
            reject = business_reject(message, BusinessProblem.NOT_AUTHORIZED, text)
            session.send(MsgType.BUSINESS_REJECT, reject)


class Acceptor:
    def __init__(self, service: FixService, store: Store, clock: Clock) -> None:
        self.keys = service.keys
        self.roster = Roster(store, clock)
        self.entry: Entry | None = None  # these three, until the venue is first reached
        self._executions: Executions | None = None
        self._client: AsyncClient | None = None
        self._service = service
        self._store = store
        self._clock = clock
        self._blotter = Blotter(store, clock)
        self._sender = store.place().sender
        self._seq = self._saved_seq = store.place().seq
        self._events: tuple[Rows, int] | None = None  # and the last command that they cover
        self._events_taken = asyncio.Event()
        self._logins: dict[Port, Login] = {}
        self._strangers: dict[Port, None] = {}  # not logged on, oldest first
        self._port_of: dict[Session, Port] = {}
        self._stirred: dict[Port, None] = {}
        self._held: dict[Port, None] = {}  # waiting for `is_ready`
        self._unflushed: set[Port] = set()
        self._wake = asyncio.Event()
        self._is_mid_turn = False
        self._is_tick_due = False
        self._upkeep_at = 0.0
        self._commit: Future[None] | None = None

    def is_ready(self) -> bool:
        """Tell whether another request can be taken."""
        return self.entry is not None and len(self._blotter.unanswered) < MOST_UNANSWERED

    async def run(self) -> None:
        """Listen, and take turns. When cancelled, tell the clients."""
        self._read_clocks()
        with closing(await self._listen()), ThreadPoolExecutor(1, "fix-commit") as committer:
            try:
                await run_together(
                    self._take_turns(committer), self._follow_venue(), self._keep_time()
                )
            except asyncio.CancelledError:
                self._say_goodbye()
                raise

    async def _listen(self) -> asyncio.Server:
        address, tls = self._service.address, self._service.tls
        try:
            server = await asyncio.get_running_loop().create_server(
                lambda: Port(self._clock, self._welcome, self._stir),
                *address,
                backlog=BACKLOG,
                ssl=tls,
                ssl_handshake_timeout=LOGON_TIMEOUT_S if tls else None,
            )
        except OSError as error:
            raise TwinbookError(f"cannot listen for FIX at {address}: {error.strerror}") from None
        log.info("FIX is listening at %s", address)
        return server

    def _welcome(self, port: Port, peer: str) -> Connection | None:
        """When full, the oldest connection that has not logged on makes way."""
        if len(self._logins) >= self._service.most_connections:
            if not self._strangers:
                return None
            oldest = next(iter(self._strangers))
            oldest.abort("there are too many connections")
            self._forget(oldest)
        login = self._logins[port] = Login(self, port)
        self._strangers[port] = None
        return Connection(login, self._clock, peer)

    def _forget(self, port: Port) -> None:
        self._logins.pop(port, None)
        self._strangers.pop(port, None)
        self._held.pop(port, None)

    def _stir(self, port: Port) -> None:
        self._stirred[port] = None
        self._wake.set()

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._is_tick_due = True
            self._wake.set()

    async def _follow_venue(self) -> None:
        async with AsyncExitStack() as cleanup:
            client, events = await self._reach_venue(cleanup)
            if len(commands := self._blotter.unsequenced(client.last_request)):
                client.send_nowait(commands)
            market, service = Market(client.catalog), self._service
            self._client = client
            self._executions = Executions(
                self._blotter, market, self.roster, self.keys, client.sender
            )
            self.entry = Entry(self._blotter, market, service.limits, self._clock)
            while True:
                self._events = (events, client.seq)
                self._wake.set()
                await self._events_taken.wait()
                self._events_taken.clear()
                events = await client.receive(None)

    async def _reach_venue(self, cleanup: AsyncExitStack) -> tuple[AsyncClient, Rows]:
        """Return a client and its first events, if only those of its own arrival.

        A new store reads all the history that there is, for the totals of orders that it copies.
        """
        sender, after = self._sender, self._seq
        try:
            client = await cleanup.enter_async_context(
                self._service.connect(sender=sender, after=after)
            )
            return client, await client.receive(None)
        except Refusal as refusal:
            if after:
                raise TwinbookError(f"FIX cannot go on from command {after}: {refusal}") from None
            log.warning("FIX begins with the present: %s", refusal)
        client = await cleanup.enter_async_context(self._service.connect(sender=sender))
        return client, await client.receive()

    async def _take_turns(self, committer: ThreadPoolExecutor) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            self._is_mid_turn = True
            commands = self._work()
            self._is_mid_turn = False
            if self._store.has_changes:
                self._commit = committer.submit(self._store.commit)
                await asyncio.shield(asyncio.wrap_future(self._commit))
            else:
                await asyncio.sleep(0)
            if self._client and len(commands):
                self._client.send_nowait(commands)
            self._flush()

    def _work(self) -> Rows:
        """Do a turn's work, write it to the store, and return the commands that it made."""
        self._read_clocks()
        is_upkeep_due = self._clock.now >= self._upkeep_at
        if is_upkeep_due:
            self._log_out_revoked()
        self._stir_those_due()
        stirred, self._stirred = self._stirred, {}
        for port in stirred:
            self._step(port)
        if self._events and self._executions:
            (events, self._seq), self._events = self._events, None
            self._executions.take(events)
            self._events_taken.set()
        if self._held and self.is_ready():
            self._wake.set()
        commands = self._save()
        if is_upkeep_due:
            self._upkeep_at = self._clock.now + UPKEEP_S
            self._store.purge()
            if self._seq > self._saved_seq:
                self._saved_seq = self._seq
                self._blotter.keep_place(self._seq)
        return commands

    def _read_clocks(self) -> None:
        self._clock.set(time.monotonic(), time.time_ns())

    def _stir_those_due(self) -> None:
        if self._held and self.is_ready():
            # They take it in turns to go first, since the first may use up the room.
            first, *others = self._held
            self._stirred = dict.fromkeys([*others, first]) | self._stirred
            self._held = {}
        if self._is_tick_due:
            now, self._is_tick_due = self._clock.now, False
            self._stirred |= {port: None for port in self._logins if port.due_at <= now}

    def _log_out_revoked(self) -> None:
        for port, login in self._logins.items():
            if login.key and not self.keys.is_current(login.key):
                login.key = None
                port.connection.log_out("The key has been revoked")
                self._stirred[port] = None

    def _step(self, port: Port) -> None:
        connection = port.connection
        if port.step():
            self._stir(port)
        if connection.is_held_up:
            self._held[port] = None
        if connection.session:
            self._port_of[connection.session] = port
            self._strangers.pop(port, None)
        if port.is_lost:
            self._forget(port)
        self._unflushed.add(port)

    def _save(self) -> Rows:
        for session in self.roster.save():
            if session.output:
                self._unflushed.add(self._port_of[session])
        return self._blotter.save(self._seq)

    def _flush(self) -> None:
        for port in self._unflushed:
            port.flush()
        self._unflushed.clear()

    def _say_goodbye(self) -> None:
        """Commands that are saved and not yet sent go after the next start."""
        if self._commit:
            self._commit.result()
        if self._is_mid_turn:
            return  # it failed, and half a turn must never be committed
        for port in self._logins:
            port.connection.log_out("The gateway is stopping")
            port.connection.close("the gateway is stopping")
            self._unflushed.add(port)
        self.roster.save()
        self._store.commit()
        self._flush()
