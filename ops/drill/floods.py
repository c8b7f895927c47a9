"""The kinds of expensive input of the `noisy-neighbour` drill. All of them are legal."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.batches import join_commands
from twinbook.engine.records import (
    ABSENT,
    Command,
    EventKind,
    OrderType,
    Side,
    TimeInForce,
)
from twinbook.engine.structs import Rows
from twinbook.ops.harness.orders import iceberg_pairs, mass_cancels, orders, stream
from twinbook.ops.harness.raw_connection import RawConnection, leave_together, open_sessions
from twinbook.ops.harness.reconciliation import AnswerDigest
from twinbook.ops.harness.scratch_venue import TIMEOUT_S
from twinbook.ops.harness.workload import Workload
from twinbook.ops.venue import Venue
from twinbook.replication.messages.client import Commands
from twinbook.replication.transport.handshake import Authority, Credential

ACCOUNT = "noisy"
BY_TIME, PRO_RATA = "BY-TIME", "PRO-RATA"  # the symbols, in which nobody else trades

# The sizes at a scale of 1.
FLOOD_S = 1.0
ORDERS = 100_000
IDLE_CONNECTIONS = 2000
LOGONS = 500  # at once
SENDERS = 500  # that leave at once
ORDERS_PER_SENDER = 200

PRICE = 1000


class NoisyAccount:
    """The flooding account: one client that reads all its events, and any further connections."""

    def __init__(self, venue: Venue, scale: float) -> None:
        self._venue = venue
        self._scale = scale
        self._credential = Credential(Authority.ACCOUNT, ACCOUNT, venue.key_of(ACCOUNT))
        self.client = venue.connect([ACCOUNT], timeout_s=TIMEOUT_S)
        self.digest = AnswerDigest(self.client.sender)
        self.flood_s = FLOOD_S * scale
        self.events = 0

    def scaled(self, size: int) -> int:
        """Return a size at the drill's scale."""
        return math.ceil(size * self._scale)

    def addressed(self, commands: Rows, symbol: str = BY_TIME) -> Rows:
        """Return a copy of some commands, for this account and one instrument."""
        rows, catalog = join_commands([commands]), self.client.catalog
        rows["account"] = catalog.require_account(ACCOUNT)
        rows["instrument"], rows["flags"] = catalog.require_instrument(symbol), 0
        return rows

    def run(self, commands: Rows) -> float:
        """Send commands flat out, read their events, and return how many seconds that took."""
        began = time.perf_counter()
        for events in stream(self.client, commands):
            self.note(events)
        return time.perf_counter() - began

    def note(self, events: Rows) -> None:
        """Count some events. A rejected order would make a flood cheaper than it claims to be."""
        if np.any(events["kind"] == EventKind.REJECTED.value):
            rejected = np.compress(events["kind"] == EventKind.REJECTED.value, events)
            raise TwinbookError(f"an order was rejected: {self.client.decode(rejected[:1])[0]}")
        self.digest.add(events)
        self.events += len(events)

    def connect(self, count: int, **options: Any) -> list[RawConnection]:
        """Open more connections to the primary."""
        primary, credentials = self._venue.primary().name, [self._credential] * count
        return open_sessions(self._venue.settings, primary, credentials, **options)


class Flood(ABC):
    """One kind of expensive input. The drill calls its three methods in their order."""

    def __init__(self, account: NoisyAccount) -> None:
        self._account = account

    @abstractmethod
    def time_longest_command(self) -> float:
        """Return the seconds that the longest command takes while nobody else is trading."""

    @abstractmethod
    def run(self) -> None:
        """Flood the venue."""

    @abstractmethod
    def clear(self) -> None:
        """Remove what the flood left behind."""


class CommandFlood(Flood):
    """A book, and a cycle of commands that is sent against it many times at once.

    The longest command is one of the cycle's last two.
    """

    def __init__(
        self, account: NoisyAccount, book: list[Rows], cycle: list[Rows], symbol: str = BY_TIME
    ) -> None:
        super().__init__(account)
        self._book = account.addressed(join_commands([Command.zeros(0), *book]), symbol)
        self._cycle = account.addressed(join_commands(cycle), symbol)
        self._mass_cancel = account.addressed(mass_cancels(), symbol)
        self._burst = self._cycle

    def time_longest_command(self) -> float:
        """Time a cycle, and also find how many cycles make a burst as long as the flood."""
        account, cycle = self._account, self._cycle
        account.run(self._book)
        count = 1
        while (seconds := account.run(join_commands([cycle] * count))) < account.flood_s / 20:
            count *= 4
        self._burst = join_commands([cycle] * math.ceil(count * account.flood_s / seconds))
        account.run(cycle[:-2])
        longest_s = max(map(account.run, np.split(cycle[-2:], len(cycle[-2:]))))
        self.clear()
        return longest_s

    def run(self) -> None:
        """Enter the book and send the burst, and then a larger one if that ended too soon."""
        self._account.run(self._book)
        while self._account.run(self._burst) < self._account.flood_s / 2:
            self._burst = join_commands([self._burst] * 2)

    def clear(self) -> None:
        """Cancel the book."""
        self._account.run(self._mass_cancel)


class IdleConnections(Flood):
    """Many connections that log on and then send nothing."""

    def time_longest_command(self) -> float:
        """Time one logon."""
        return _time_logon(self._account)

    def run(self) -> None:
        """Open the connections, and hold them."""
        self._connections = self._account.connect(self._account.scaled(IDLE_CONNECTIONS))
        time.sleep(self._account.flood_s)

    def clear(self) -> None:
        """Close the connections."""
        leave_together(self._connections)


class LogonStorm(Flood):
    """Many connections that log on at once, leave, and come again."""

    def time_longest_command(self) -> float:
        """Time one logon."""
        return _time_logon(self._account)

    def run(self) -> None:
        """Log on and leave until the time is up."""
        count, end = self._account.scaled(LOGONS), time.monotonic() + self._account.flood_s
        while time.monotonic() < end:
            leave_together(self._account.connect(count, wave=count))

    def clear(self) -> None:
        """Do nothing, as every connection has left."""


class Disconnects(Flood):
    """Many senders with resting orders and cancel-on-disconnect, which all disconnect at once."""

    def time_longest_command(self) -> float:
        """Time the cancelling of one sender's orders."""
        return self._rest_and_disconnect(1)

    def run(self) -> None:
        """Have all the senders enter their orders, and disconnect."""
        self._rest_and_disconnect(self._account.scaled(SENDERS))

    def clear(self) -> None:
        """Do nothing, as every order has been cancelled."""

    def _rest_and_disconnect(self, senders: int) -> float:
        connections = self._account.connect(senders, cancel_after_ms=0)
        for number, connection in enumerate(connections):
            bids = orders(ORDERS_PER_SENDER, Side.BUY, PRICE, first_id=number * ORDERS_PER_SENDER)
            connection.send(Commands(1, self._account.addressed(bids).data))
        self._read(senders * ORDERS_PER_SENDER)
        began = time.perf_counter()
        for connection in connections:
            connection.socket.close()
        self._read(senders * ORDERS_PER_SENDER)
        return time.perf_counter() - began

    def _read(self, count: int) -> None:
        account, deadline = self._account, time.monotonic() + TIMEOUT_S
        goal = account.events + count
        while account.events < goal:
            if time.monotonic() > deadline:
                raise TwinbookError(f"{goal - account.events} of {count} events did not come")
            account.note(account.client.receive(1.0))


def _time_logon(account: NoisyAccount) -> float:
    began = time.perf_counter()
    connections = account.connect(1)
    seconds = time.perf_counter() - began
    leave_together(connections)
    return seconds


def _deep_book(count: int, side: Side) -> Rows:
    return orders(count, side, PRICE + np.arange(count))


def _icebergs(account: NoisyAccount) -> Flood:
    return CommandFlood(account, [], [iceberg_pairs(1, account.scaled(ORDERS))])


def _empty_mass_cancels(account: NoisyAccount) -> Flood:
    bids = _deep_book(account.scaled(ORDERS), Side.BUY)
    return CommandFlood(account, [bids], [mass_cancels(1, Side.SELL)])


def _large_mass_cancels(account: NoisyAccount) -> Flood:
    return CommandFlood(account, [], [_deep_book(account.scaled(ORDERS), Side.BUY), mass_cancels()])


def _failing_fill_or_kill(account: NoisyAccount) -> Flood:
    """The side holds enough, and the order's limit stops one level short of it."""
    count = account.scaled(ORDERS)
    taker = orders(1, Side.BUY, PRICE + count - 2, count, first_id=0, tif=TimeInForce.FOK)
    return CommandFlood(account, [_deep_book(count, Side.SELL)], [taker])


def _pro_rata(account: NoisyAccount) -> Flood:
    level = orders(account.scaled(ORDERS), Side.SELL, PRICE, 10**9)
    return CommandFlood(account, [level], [orders(1, Side.BUY, PRICE, first_id=0)], PRO_RATA)


def _all_or_none(account: NoisyAccount) -> Flood:
    """An offer of one lot joins the back of a level, and a bid passes over the rest to take it."""
    count, tif = account.scaled(ORDERS), TimeInForce.AON
    large = orders(count, Side.SELL, PRICE, 2 + np.arange(count), tif=tif)
    small = orders(1, Side.SELL, PRICE, first_id=count + 1, tif=tif)
    return CommandFlood(account, [large], [small, orders(1, Side.BUY, PRICE, first_id=0)])


def _stop_cascade(account: NoisyAccount) -> Flood:
    """A trade resets the last price. Then each stop takes one offer, which triggers the next."""
    count = account.scaled(ORDERS // 2)
    reset = [orders(1, side, PRICE - 1, first_id=side) for side in (Side.BUY, Side.SELL)]
    offers = _deep_book(count + 1, Side.SELL)
    stops = orders(
        count,
        Side.BUY,
        ABSENT,
        first_id=count + 2,
        type=OrderType.STOP,
        stop_price=offers["price"][:-1],
    )
    return CommandFlood(
        account, [], [*reset, offers, stops, orders(1, Side.BUY, PRICE, first_id=0)]
    )


def _plain_orders(account: NoisyAccount) -> Flood:
    return CommandFlood(account, [], [Workload(account.scaled(ORDERS)).commands(), mass_cancels()])


FLOODS: dict[str, Callable[[NoisyAccount], Flood]] = {
    "icebergs": _icebergs,
    "empty-mass-cancels": _empty_mass_cancels,
    "large-mass-cancels": _large_mass_cancels,
    "failing-fill-or-kill": _failing_fill_or_kill,
    "pro-rata": _pro_rata,
    "all-or-none": _all_or_none,
    "stop-cascade": _stop_cascade,
    "plain-orders": _plain_orders,
    "idle-connections": IdleConnections,
    "logon-storm": LogonStorm,
    "disconnects": Disconnects,
}
