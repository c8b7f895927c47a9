"""A benchmark of FIX orders through one gateway in front of a real pair, all on this host.

    python benchmarks/fix.py                  # as fast as answers come
    python benchmarks/fix.py --rate 20000     # paced, with the time to each acknowledgement
    python benchmarks/fix.py --one-in-flight  # against the native client, in the same run

Every order is a NewOrderSingle with a text ClOrdID. The clock stops when the last acknowledgement
and the last fill have been read, and the fills are then checked against the venue's own trades.
"""

import argparse
import asyncio
import random
import re
import socket
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from twinbook.engine.records import EventKind
from twinbook.gateway.fix.session.codec import frame_message, timestamp
from twinbook.ops.harness.scratch_venue import ScratchVenue
from twinbook.ops.settings.key_files import add_key
from twinbook.replication.transport.address import Address

GATEWAY = "gateway"
ACKNOWLEDGED, FILLED = b"\x01150=0\x01", b"\x01150=F\x01"
PACE_S = 0.002
POLL_S = 0.01
ROUND_ORDERS = 100  # that one client sends before it is the other's turn
# Orders are encoded beforehand, so a run must end while their SendingTime is good.
TIMEOUT_S = 100


class Trader(asyncio.Protocol):
    """A FIX client that counts reports unparsed, to leave the processors to the venue."""

    def __init__(self, account: str) -> None:
        self.account = account
        self.orders: list[bytes] = []
        self.sent = self.acknowledged = self.fills = 0
        self.acknowledgements = [(0, 0.0)]  # how many, by when
        self.logged_on = False
        self.window = 0  # if not 0, each acknowledgement lets another order go
        self._tail = b""

    def encode(self, kind: str, seq: int, fields: str) -> bytes:
        """Return a message; a bar in `fields` stands for the separator."""
        now = timestamp(time.time_ns() // 10**6 * 10**6)
        head = f"35={kind}|34={seq}|49={self.account}|52={now}|56=TWINBOOK|"
        return frame_message((head + fields.format(now=now)).replace("|", "\x01"))

    def prepare(self, count: int, crossing: float, chance: random.Random) -> None:
        """Encode orders, of which a share is priced to take."""
        for number in range(count):
            side = chance.choice((1, 2))
            away = -50 if chance.random() < crossing else chance.randint(1, 50)
            cents = 10_000 + (away if side == 2 else -away)
            fields = (
                f"11={self.account}-{number}|55=DEMO|54={side}|38={chance.randint(1, 9) * 100}|"
                f"40=2|44={cents / 100:.2f}|59={3 if away < 0 else 1}|60={{now}}|"
            )
            self.orders.append(self.encode("D", number + 2, fields))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.logged_on = True
        data = self._tail + data
        self._tail = data[1 - len(FILLED) :]
        self.fills += data.count(FILLED)
        if count := data.count(ACKNOWLEDGED):
            self.acknowledged += count
            self.acknowledgements.append((self.acknowledged, time.perf_counter()))
            if self.window:
                self.send_up_to(self.acknowledged + self.window)

    def send_up_to(self, count: int) -> None:
        """Send the orders before that one."""
        if (count := min(count, len(self.orders))) > self.sent:
            self.transport.write(b"".join(self.orders[self.sent : count]))
            self.sent = count

    def waits(self, start: float, rate: float) -> np.ndarray:
        """Return the seconds from when each order was due to its acknowledgement."""
        counts, times = np.array(self.acknowledgements).T
        answered = np.repeat(times[1:], np.diff(counts).astype(int))
        return answered - (start + np.arange(1, len(answered) + 1) / rate)


async def log_on(scratch: ScratchVenue, address: Address, trader: Trader) -> None:
    """Connect, and wait for the gateway's Logon."""
    await asyncio.get_running_loop().create_connection(lambda: trader, *address)
    key = scratch.venue.key_of(trader.account)
    trader.transport.write(trader.encode("A", 1, f"98=0|108=0|554={key}|"))
    while not trader.logged_on:
        await asyncio.sleep(PACE_S)


async def drive(traders: list[Trader], rate: float | None, window: int) -> float:
    """Send every order, and return the time of the start once all are acknowledged."""
    start = time.perf_counter()
    for each in traders:
        each.window = 0 if rate else window
    while any(each.acknowledged < len(each.orders) for each in traders):
        due = int((time.perf_counter() - start) * rate) if rate else window
        for each in traders:
            each.send_up_to(due)
        await asyncio.sleep(PACE_S if rate else POLL_S)
    return start


async def measure(scratch: ScratchVenue, names: list[str], options: argparse.Namespace) -> None:
    """Run the load and print what it showed."""
    traders, chance = [Trader(name) for name in names], random.Random(1)
    for each in traders:
        await log_on(scratch, scratch.venue.settings.gateways[0].fix, each)
    for each in traders:
        each.prepare(options.orders // len(traders), options.crossing, chance)
    rate = options.rate and options.rate / len(traders)
    gateway = psutil.Process(scratch.processes[GATEWAY].pid)
    used = sum(gateway.cpu_times()[:2])
    start = await drive(traders, rate, max(1, options.window // len(traders)))
    for each in traders:  # a Logout is answered after every report before it
        each.transport.write(each.encode("5", len(each.orders) + 2, ""))
    while not all(each.transport.is_closing() for each in traders):
        await asyncio.sleep(PACE_S)
    seconds, used = time.perf_counter() - start, sum(gateway.cpu_times()[:2]) - used

    orders, fills = sum(each.sent for each in traders), sum(each.fills for each in traders)
    check_with_venue(scratch, orders, fills)
    print(f"{orders:,} orders and {fills:,} fills in {seconds:.2f} s, over {len(names)} sessions")
    print(f"{orders / seconds:,.0f} orders/s")
    memory = gateway.memory_info().rss / 2**20
    print(f"gateway: {used / orders * 1e6:.1f} µs of processor an order, {memory:.0f} MiB")
    if rate:
        waits = np.concatenate([each.waits(start, rate) for each in traders]) * 1000
        print(
            "to the acknowledgement: median {:.1f} ms, 99% {:.1f} ms, max {:.1f} ms".format(
                *np.percentile(waits, [50, 99, 100])
            )
        )


def compare_one_in_flight(scratch: ScratchVenue, account: str, orders: int) -> None:
    """Print how long an order takes by FIX and by the native client, which take it in turns."""
    trader, rounds = Trader(account), max(1, orders // ROUND_ORDERS)
    trader.prepare((rounds + 1) * ROUND_ORDERS, 0, random.Random(1))
    gateway = psutil.Process(scratch.processes[GATEWAY].pid)
    with (
        socket.create_connection(scratch.venue.settings.gateways[0].fix, TIMEOUT_S) as fix,
        scratch.venue.connect([account]) as native,
    ):

        def by_fix(number: int) -> None:
            fix.sendall(trader.orders[number])
            if ACKNOWLEDGED not in (answer := fix.recv(2**16)):
                raise SystemExit(f"FIX answered {answer!r}")

        def natively(number: int) -> None:
            answer = native.submit(f"native-{number}", "buy", f"99.{50 + number % 50}", 100)
            if answer[0].event != "accepted":
                raise SystemExit(f"the venue answered {answer}")

        fix.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        fix.sendall(trader.encode("A", 1, f"98=0|108=0|554={scratch.venue.key_of(account)}|"))
        fix.recv(2**16)
        waits, used = {by_fix: [], natively: []}, dict.fromkeys((by_fix, natively), 0.0)
        for first in range(0, len(trader.orders), ROUND_ORDERS):
            for send, seconds in waits.items():
                native.receive()  # the events of the other client's round
                before = sum(gateway.cpu_times()[:2])
                for number in range(first, first + ROUND_ORDERS):
                    start = time.perf_counter()
                    send(number)
                    seconds.append(time.perf_counter() - start)
                used[send] += sum(gateway.cpu_times()[:2]) - before
    medians = []
    for name, send in (("FIX", by_fix), ("native", natively)):
        median, tail = np.percentile(waits[send][ROUND_ORDERS:], [50, 99]) * 1000  # once warm
        each_ms = used[send] / len(trader.orders) * 1000
        print(
            f"{name}: median {median:.2f} ms, 99% {tail:.2f} ms;"
            f" gateway: {each_ms:.2f} ms of processor an order"
        )
        medians.append(median)
    print(f"FIX takes {medians[0] / medians[1]:.1f} times as long")


def check_with_venue(scratch: ScratchVenue, orders: int, fills: int) -> None:
    """Exit unless the venue's events agree with the reports."""
    last, counts = scratch.venue.primary().released_seq, np.zeros(128, int)
    with scratch.venue.connect_as_operator(after=0) as client:
        while client.seq < last:
            counts += np.bincount(client.receive(1)["kind"], minlength=len(counts))
    accepted, trades = counts[EventKind.ACCEPTED], counts[EventKind.TRADE]
    if (accepted, 2 * trades) != (orders, fills):
        raise SystemExit(
            f"{orders} orders and {fills} fills, but the venue has {accepted} and {2 * trades}"
        )


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--orders", type=int, help="200,000, or 2,000 with one in flight")
    parser.add_argument("--sessions", type=int, default=10)
    parser.add_argument("--crossing", type=float, default=0.1, help="the share that takes")
    parser.add_argument("--rate", type=float, help="orders a second, over all sessions")
    parser.add_argument("--window", type=int, default=4000, help="unanswered, without a rate")
    parser.add_argument("--alone", action="store_true", help="with no HTTP and no ITCH")
    parser.add_argument("--one-in-flight", action="store_true", help="by FIX, and natively")
    options = parser.parse_args()
    options.orders = options.orders or (2000 if options.one_in_flight else 200_000)
    names = [f"firm{number}" for number in range(options.sessions)]
    with (
        tempfile.TemporaryDirectory(prefix="twinbook-") as folder,
        ScratchVenue(Path(folder)) as scratch,
    ):
        scratch.edit("", "\n".join(f'[[accounts]]\nname = "{name}"' for name in names))
        if options.alone:
            entry = re.search(r"^\[\[gateways.*?\n\n", scratch.config.read_text(), re.M | re.S)[0]
            kept = re.findall(r"^(?:\[\[|name |data |fix ).*\n", entry, re.M)
            scratch.edit(entry, "".join(kept))
        for name in names:
            add_key(scratch.venue.settings, name)
        scratch.start("a", "b", GATEWAY)
        scratch.wait_until_paired()
        scratch.wait(lambda: "FIX is listening" in scratch.log(GATEWAY), "the gateway")
        if not options.alone:  # on its first start, the feed compiles
            scratch.wait(lambda: "ITCH session" in scratch.log(GATEWAY), "the feed")
        if options.one_in_flight:
            compare_one_in_flight(scratch, names[0], options.orders)
        else:
            asyncio.run(asyncio.wait_for(measure(scratch, names, options), TIMEOUT_S))


if __name__ == "__main__":
    main()
