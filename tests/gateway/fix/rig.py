"""The whole acceptor but its sockets, in front of engines in this process. Time stands still."""

from tests.gateway.fix.peers import START_NS, VENUE, frame, split, stamp
from tests.gateway.pieces import pieces
from twinbook.engine.matcher import Matcher
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.batches import number_requests
from twinbook.engine.records import RULES_VERSION, UNKNOWN, Action, Event, EventKind
from twinbook.engine.structs import join_rows
from twinbook.gateway.fix.application import FixApplication, Handlers
from twinbook.gateway.fix.executions.dispatch import Executions
from twinbook.gateway.fix.market.service import MarketData
from twinbook.gateway.fix.orders.local_time import ALL_UTC
from twinbook.gateway.fix.orders.router import OrderRouter
from twinbook.gateway.fix.session.connection import Connection
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import Store
from twinbook.gateway.fix.venue_link import EventBatch, VenueLink
from twinbook.gateway.upstream import Partition
from twinbook.replication.access.keys import Key, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.transport.handshake import verifier_of

OURS = 1  # the acceptor's sender
RUN = 40  # so many like orders in a row are sure to reach the fast path
ACCOUNTS = ("trader", "other")


class Pair:
    """A stand-in for a partition's nodes. While it is not `up`, commands wait on their way.

    It also stands in for the client, which returns `piece_size` records a turn.
    """

    sender = OURS

    def __init__(self, name, instruments, accounts=ACCOUNTS, rules_version=RULES_VERSION):
        symbols = [each.symbol for each in instruments]
        self.partition = Partition(name, name.encode(), symbols, None, None)
        self.matcher, self.up = Matcher(), True
        self.history, self.in_flight, self.last_request = Event.zeros(0), [], 0
        self.piece_size, self.received, self.frame_ends = 2**30, 0, set()
        if rules_version != RULES_VERSION:
            self.apply(commands.begin_epoch(1, rules_version))
        for instrument in instruments:
            self.list(instrument)
        for number, account in enumerate(accounts):
            self.apply(commands.open_account(number, account))
        self.apply(commands.open_sender(OURS, UNKNOWN, "fix", 1, -1))

    @property
    def catalog(self):
        return self.matcher.catalog

    @property
    def is_idle(self):
        return not self.in_flight and self.received == len(self.history)

    def receive(self):
        nothing = (self.history[:0], self.matcher.seq)
        events, seq = next(pieces(self.history[self.received :], self.piece_size), nothing)
        self.received += len(events)
        return EventBatch(self, events, seq, b"hash" * (seq in self.frame_ends))

    def apply(self, batch):
        events = self.matcher.apply(batch, START_NS)
        self.history = join_rows([self.history, events], Event)
        self.frame_ends.add(self.matcher.seq)

    def order(self, id, side=None, price=None, qty=None, action=Action.NEW, **more):
        """Give a command from another channel."""
        terms = {"side": side, "price": price, "qty": qty, "account": "other"} | more
        self.apply(commands.order_command(self.matcher.catalog, action, id, **terms))

    def list(self, instrument):
        catalog = self.catalog
        self.apply(commands.list_instrument(len(catalog.instruments), instrument, catalog))

    def bust(self, trade_id):
        kinds = self.history["kind"]
        is_trade = (kinds == EventKind.TRADE) & (self.history["trade_id"] == trade_id)
        start = end = int(is_trade.argmax())
        while kinds[start - 1] == EventKind.TEXT:
            start -= 1
        self.apply(life_cycle.bust(self.catalog, self.history[start : end + 1]))

    def take_in_flight(self):
        for batch in self.in_flight:
            batch["sender"] = OURS
            self.last_request += number_requests(batch, self.last_request + 1)
            self.apply(batch)
        self.in_flight = []


class RigKeys(Keys):
    def add(self, role, account, *more):
        """Accept a key, and return its secret."""
        secret = "+".join((role, account, *more))
        key = Key(account, role, verifier_of(secret), more)
        self._replace([*self._by_verifier.values(), key])
        return secret


class Rig:
    """An acceptor whose turns, clock and crashes a test controls."""

    def __init__(self, folder, *pairs, limits=None, zones=ALL_UTC):
        self.folder, self.pairs, self.limits = folder, pairs, limits or RateLimits()
        self.keys, self.zones = RigKeys(), zones
        self.keys.add(KeyRole.DROP_COPY, "trader")
        self.clock, self.clients, self.uses_fast_path = Clock(), [], True
        self.clock.set(0.0, START_NS)
        self._start()

    def close(self):
        self.store.close()

    def crash(self):
        """Lose all that is not committed, and have the clients log on again."""
        self.close()
        for pair in self.pairs:
            pair.in_flight = []
        self._start()
        for client in self.clients:
            client.log_on()

    def pass_time(self, seconds):
        now = self.clock.now + seconds
        self.clock.set(now, START_NS + round(now * 10**9))

    def client(self, account="trader", role=KeyRole.TRADE, name=None, more=(), logon="", route=""):
        """Log on as `name`, with a key for an account and `more`, and with `logon` fields."""
        secret = self.keys.add(role, account, *more)
        self.clients.append(Client(self, name or account, f"554={secret}|{logon}", route))
        self.clients[-1].log_on()
        return self.clients[-1]

    def turn(self, with_upkeep=False):
        """Take a turn as the acceptor does, and return whether another is due."""
        links = list(zip(self.pairs, self.router.caches, self._links, strict=True))
        for pair, _, link in links:
            if pair.up:
                pair.take_in_flight()
                link.offer(pair.receive())
                link.take_events()
        self.router.review()
        for client in self.clients:
            while client.connection.step():
                pass
            client.follow(client.connection)
        drained = [self.handlers.continue_work(), *(link.take_backlog() for link in self._links)]
        self.sessions.save()
        self.router.save(with_upkeep)
        self.store.commit()
        for client in self.clients:
            client.take_output()
        for pair, cache, _ in links:
            if (batch := cache.take_outgoing()) is not None:
                pair.in_flight.append(batch.copy())
        return any(drained) or not all(pair.is_idle for pair in self.pairs if pair.up)

    def run_until_idle(self):
        while self.turn():
            pass

    def _start(self):
        self.store = Store(self.folder, VENUE, self.clock)
        self.sessions = SessionTable(self.store, self.clock)
        self.router = OrderRouter(
            self.store,
            self.clock,
            [each.partition for each in self.pairs],
            RateLimits(),
            self.zones,
        )
        market_data = MarketData([], [], self.clock, lambda: None)
        self.handlers = Handlers(
            self.keys, self.sessions, self.router, market_data, self.limits, self.clock
        )
        self._links = []
        for pair, (cache, pacer) in zip(self.pairs, self.router.pacers.items(), strict=True):
            pair.received = int(pair.history["seq"].searchsorted(cache.seq, "right"))
            cache.current_at = min(cache.current_at, pair.matcher.seq)
            executions = Executions(cache, self.store, self.sessions, self.keys)
            self._links.append(VenueLink(pair.partition, cache, pacer, executions, lambda: None))


class Client(FixApplication):
    """Both a FIX client and the application behind its connection."""

    def __init__(self, rig, name, logon, route):
        self.rig, self.name, self.logon, self.route = rig, name, logon, route
        self.next_out, self.output, self.inbox, self.fast_orders = 1, b"", [], 0

    def receive_run(self, session, run):
        count = super().receive_run(session, run) if self.rig.uses_fast_path else 0
        self.fast_orders += count
        return count

    def log_on(self):
        super().__init__(self.rig.handlers)
        self.connection = Connection(self, self.rig.clock, "peer")
        self.send("A", f"{self.route}98=0|108=0|{self.logon}")
        self.rig.turn()

    def hang_up(self):
        self.connection.close("the client hung up")
        self.follow(self.connection)

    def send(self, kind, fields):
        now = stamp(self.rig.clock.utc_ns // 10**9)
        head = f"35={kind}|34={self.next_out}|49={self.name}|52={now}|56=TWINBOOK|"
        self.next_out += 1
        self.connection.reader.feed(
            frame(head + fields + f"60={now}|" * (kind not in ("A", "5", "H", "AF")))
        )

    def order(self, name, symbol, side, qty, price, more=""):
        self.send("D", f"11={name}|55={symbol}|54={side}|38={qty}|40=2|44={price}|{more}")

    def take_output(self):
        data = b"".join(self.connection.output)
        self.connection.output.clear()
        self.output += data
        self.inbox += [each for each in split(data)[0] if each[35] != "A"]

    def expect(self, *expected):
        """Assert all that comes until the rig is idle, and return it."""
        self.rig.run_until_idle()
        received, self.inbox = self.inbox, []
        for message, fields in zip(received, expected, strict=False):
            message.has(fields)
        assert len(received) == len(expected), received[len(expected) :]
        return received
