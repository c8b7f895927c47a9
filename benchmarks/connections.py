"""A benchmark of many open private streams on one gateway, while some accounts trade over HTTP.

    python benchmarks/connections.py --connections 10000 --trading 100

A pair and a gateway run on loopback. Each trader keeps one order in flight, with an
idempotency key, first alone and then beside the idle streams. The run fails unless every trader's
stream brings each of its orders once, and every idle stream still delivers at the end.

    python benchmarks/connections.py --latency

That keeps a single order in flight instead, by turns over HTTP and through the native client, and
prints how their medians compare.
"""

import argparse
import asyncio
import itertools
import json
import re
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import aiohttp
import psutil

from twinbook.ops.harness.scratch_venue import ScratchVenue
from twinbook.ops.host.processes import allow_many_files
from twinbook.replication.transport.address import Address

Result = TypeVar("Result")

STREAMS_PER_IDLE_ACCOUNT = 10
WAVE = 100
TIMEOUT_S = 600
LAST = "last"
ROUND_ORDERS = 200
LENGTH = re.compile(rb"Content-Length: (\d+)")
END_OF_HEAD = b"\r\n\r\n"


def order_request(key: str, id: str, side: str, price: str, is_keyed: bool = True) -> bytes:
    """Return the request for an order of one lot. A library would take the nodes' processor."""
    body = f'{{"id": "{id}", "side": "{side}", "price": "{price}", "qty": "1"}}'
    once = f"Idempotency-Key: {id}\r\n" if is_keyed else ""
    return (
        f"POST /v1/orders HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer {key}\r\n{once}"
        f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


def body_bytes(head: bytes) -> int:
    """Return the length of a response's body. Anything but a success ends the run."""
    if not (head.startswith(b"HTTP/1.1 200") and (length := LENGTH.search(head))):
        sys.exit(f"an order had the answer {head!r}")
    return int(length[1])


class Account:
    """One account's HTTP client, and the ids of the orders that it has entered."""

    def __init__(self, session: aiohttp.ClientSession, address: Address, key: str) -> None:
        self._session = session
        self._address = address
        self._key = key
        self._headers = {"Authorization": f"Bearer {key}"}
        self.entered: list[str] = []

    async def enter_last(self) -> None:
        """Enter the order that ends the check of its streams."""
        order = {"id": LAST, "side": "buy", "price": "1", "qty": "1"}
        async with self._session.post("/v1/orders", json=order, headers=self._headers) as response:
            await response.read()
            response.raise_for_status()

    async def trade(self, seconds: float) -> list[float]:
        """Buy and sell in turn at one price, and return how long each answer took."""
        reader, writer = await asyncio.open_connection(*self._address)
        latencies, end = [], time.monotonic() + seconds
        with closing(writer):
            while (began := time.monotonic()) < end:
                count = len(self.entered)
                side = "buy" if count % 2 else "sell"
                writer.write(order_request(self._key, str(count), side, "100"))
                await reader.readexactly(body_bytes(await reader.readuntil(END_OF_HEAD)))
                self.entered.append(str(count))
                latencies.append(time.monotonic() - began)
        return latencies

    async def open_stream(self) -> asyncio.Task[bool]:
        """Open a stream. The task tells whether it brought just the orders that were entered."""
        stream = await self._session.ws_connect("/v1/stream", headers=self._headers)
        return asyncio.create_task(self._check(stream))

    async def _check(self, stream: aiohttp.ClientWebSocketResponse) -> bool:
        seen = []
        async for message in stream:
            events = message.json().get("events", [])
            seen += [event["id"] for event in events if event["event"] == "accepted"]
            if seen[-1:] == [LAST]:
                return seen[:-1] == self.entered
        return False


async def in_waves(calls: Iterator[Awaitable[Result]]) -> list[Result]:
    """Await many calls, a few at a time."""
    results = []
    while wave := list(itertools.islice(calls, WAVE)):
        results += await asyncio.gather(*wave)
    return results


async def time_trading(
    traders: list[Account], seconds: float, gateway: psutil.Process
) -> dict[str, Any]:
    """Return the figures of one period of trading."""
    began, cpu_before = time.monotonic(), sum(gateway.cpu_times()[:2])
    by_trader = await asyncio.gather(*(each.trade(seconds) for each in traders))
    latencies = list(itertools.chain(*by_trader))
    cuts = statistics.quantiles(latencies, n=100)
    cpu_s = sum(gateway.cpu_times()[:2]) - cpu_before
    return {
        "orders_per_second": round(len(latencies) / (time.monotonic() - began)),
        "median_ms": round(cuts[49] * 1000, 1),
        "p99_ms": round(cuts[98] * 1000, 1),
        "gateway_cpu_us_per_order": round(cpu_s / len(latencies) * 1e6),
        "gateway_mib": round(gateway.memory_info().rss / 2**20),
    }


async def measure(
    scratch: ScratchVenue, keys: list[str], options: argparse.Namespace
) -> dict[str, Any]:
    """Trade alone, and then beside the idle streams; then check every stream."""
    own = scratch.venue.settings.gateway()
    gateway = psutil.Process(scratch.processes[own.name].pid)
    async with (
        asyncio.timeout(TIMEOUT_S + 2 * options.seconds),
        aiohttp.ClientSession(
            f"http://{own.http}", connector=aiohttp.TCPConnector(limit=0)
        ) as session,
    ):
        accounts = [Account(session, own.http, key) for key in keys]
        traders, others = accounts[: options.trading], accounts[options.trading :]
        checks = await in_waves(each.open_stream() for each in traders)
        alone = await time_trading(traders, options.seconds, gateway)
        idle = itertools.islice(itertools.cycle(others), options.connections - options.trading)
        checks += await in_waves(each.open_stream() for each in idle)
        crowded = await time_trading(traders, options.seconds, gateway)
        await in_waves(each.enter_last() for each in accounts)
        right = sum(await asyncio.gather(*checks))
    return {"streams": len(checks), "streams_right": right, "alone": alone, "crowded": crowded}


def submit_over_http(
    stream: BinaryIO, key: str, id: str, side: str, price: str, is_keyed: bool
) -> Any:
    """Enter an order on a blocking connection, and return its events."""
    stream.write(order_request(key, id, side, price, is_keyed))
    stream.flush()
    head = b"".join(itertools.takewhile(bytes.strip, stream))
    return json.loads(stream.read(body_bytes(head)))["events"]


def time_round(submit: Callable[..., Any], ids: Iterator[int]) -> list[float]:
    """Buy and sell in turn at one price, and return how long each answer took."""
    latencies = []
    for number in itertools.islice(ids, ROUND_ORDERS):
        began = time.perf_counter()
        events = submit(f"order-{number}", "buy" if number % 2 else "sell", "100")
        latencies.append(time.perf_counter() - began)
        if len(events) != 1 + number % 2:
            sys.exit(f"an order had the answer {events}")
    return latencies


def compare_latencies(scratch: ScratchVenue, seconds: float) -> dict[str, Any]:
    """Return the figures of one order in flight, for each kind of client."""
    own, key = scratch.venue.settings.gateway(), scratch.venue.key_of("trader")
    gateway = psutil.Process(scratch.processes[own.name].pid)
    with (
        scratch.venue.connect(["trader"]) as native,
        socket.create_connection(own.http, TIMEOUT_S) as connection,
        connection.makefile("rwb") as stream,
    ):
        submits = {
            "native": partial(native.submit, qty="1"),
            "http": partial(submit_over_http, stream, key, is_keyed=True),
            "http_without_key": partial(submit_over_http, stream, key, is_keyed=False),
        }
        latencies: dict[str, list[float]] = {name: [] for name in submits}
        cpu_s, ids = dict.fromkeys(submits, 0.0), itertools.count()
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            for name, submit in submits.items():
                cpu_before = sum(gateway.cpu_times()[:2])
                latencies[name] += time_round(submit, ids)
                cpu_s[name] += sum(gateway.cpu_times()[:2]) - cpu_before
                native.receive()  # it is sent the events of the account's other orders too
    return {
        name: {
            "median_us": round(statistics.median(times) * 1e6),
            "p99_us": round(statistics.quantiles(times, n=100)[98] * 1e6),
            "times_native": round(
                statistics.median(times) / statistics.median(latencies["native"]), 2
            ),
            "gateway_cpu_us_per_order": round(cpu_s[name] / len(times) * 1e6),
        }
        for name, times in latencies.items()
    }


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--connections", type=int, default=10_000, help="streams, in all")
    parser.add_argument("--trading", type=int, default=100, help="accounts that trade")
    parser.add_argument("--seconds", type=float, default=20, help="of each period of trading")
    parser.add_argument("--latency", action="store_true", help="time one order in flight instead")
    options = parser.parse_args()
    if not 2 <= options.trading < options.connections or options.seconds <= 0:
        parser.error("it takes two traders or more, more connections than traders, and some time")
    allow_many_files()
    idle_accounts = 1 + (options.connections - options.trading) // STREAMS_PER_IDLE_ACCOUNT
    with (
        tempfile.TemporaryDirectory(prefix="twinbook-") as folder,
        ScratchVenue(Path(folder)) as scratch,
    ):
        names = [f"account{number}" for number in range(options.trading + idle_accounts)]
        keys = [each.key for each in scratch.add_accounts(names)]
        scratch.start("a", "b", gateway := scratch.venue.settings.gateway().name)
        scratch.wait_until_paired()
        scratch.wait(lambda: "web service is current" in scratch.log(gateway), "the gateway")
        scratch.wait(lambda: "market data is current" in scratch.log(gateway), "market data")
        if options.latency:
            print(json.dumps(compare_latencies(scratch, options.seconds), indent=2))
            return
        figures = asyncio.run(measure(scratch, keys, options))
    print(json.dumps(figures, indent=2))
    if figures["streams_right"] != options.connections:
        sys.exit("some streams were cut off, or missed or repeated an order")


if __name__ == "__main__":
    main()
