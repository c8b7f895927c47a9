"""The pair's speed from client to client, with each figure beside its yardstick.

usage: python benchmarks/pair.py [--runs 3] [--only ROW]... [--scale 1]
A run of a row starts a scratch pair, and measures it and the yardstick in turns. The table gives
the medians of the runs, and of their ratios. The last line is the same in JSON, with every run.
"""

import argparse
import functools
import itertools
import json
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple

import crowd
import lean_pair
import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import Side, TimeInForce
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.bench import baselines, latency
from twinbook.ops.bench.histogram import Histogram
from twinbook.ops.harness.orders import orders, stream
from twinbook.ops.harness.raw_connection import WAVE, leave_together, log_on, open_sessions
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue
from twinbook.ops.harness.workload import Workload
from twinbook.ops.host import processes
from twinbook.replication.transport.handshake import Credential

# The sizes at a scale of 1.
ROUND_TRIPS, TURNS = 2000, 2  # in each turn, and turns in a run
FLAT_OUT_COMMANDS = 2_000_000
STEADY_RATE, STEADY_COMMANDS = 100_000, 300_000
IDLE_CONNECTIONS = 1000
CONNECTIONS, TRADING = 10_000, 1000

IDLE_ACCOUNTS = 100  # which share the connections that do not trade
BLOCK = 50  # calls of one kind in a row


class Result(NamedTuple):
    ours: float
    yardstick: float


class Pair(NamedTuple):
    """A running scratch pair, a client of its first account, and the other accounts' keys."""

    scratch: ScratchVenue
    primary: str
    standby: str
    client: Client
    others: list[Credential]


@contextmanager
def running_pair(durability: str, accounts: Sequence[str] = ()) -> Iterator[Pair]:
    """Run a pair, and fail if it does not stay in sync."""
    with (
        tempfile.TemporaryDirectory(prefix="twinbook-") as folder,
        ScratchVenue(Path(folder)) as scratch,
    ):
        scratch.set_durability(durability)
        others = scratch.add_accounts(accounts)
        scratch.start(*scratch.nodes)
        primary, standby = scratch.wait_until_paired()
        with scratch.venue.connect(["trader"], timeout_s=TIMEOUT_S) as client:
            yield Pair(scratch, primary, standby, client, others)
        if any(each.epoch != 1 or not each.in_sync for each in scratch.venue.statuses()):
            raise TwinbookError("the pair did not stay in sync, so the figure would mislead")


@functools.cache
def flow_of(count: float) -> Rows:
    return Workload(math.ceil(count)).commands()


def singles(count: float) -> list[list[Rows]]:
    """Return `count` single commands for each of two sides of each turn."""
    flow = flow_of(2 * TURNS * math.ceil(count))
    return [np.split(part, len(part)) for part in np.split(flow, 2 * TURNS)]


def median_us(histogram: Histogram) -> float:
    return histogram.percentile(50) / 1000


def one_order(durability: str, scale: float) -> Result:
    ours, relay = Histogram(), Histogram()
    with running_pair(durability) as pair:
        for commands in singles(ROUND_TRIPS * scale)[:TURNS]:
            baselines.relay(pair.scratch.folder, len(commands), durability == "disk", relay)
            latency.one_by_one(pair.client, commands, ours)
    return Result(median_us(ours), median_us(relay))


def one_order_beside_lean_pair(scale: float) -> Result:
    ours, flow = Histogram(), flow_of(TURNS * ROUND_TRIPS * scale)
    with running_pair("memory") as pair:
        latency.one_by_one(pair.client, np.split(flow, len(flow)), ours)
    return Result(median_us(ours), median_us(lean_pair.one_by_one(flow, "memory")))


def open_loop(flow: Rows, durability: str, rate: int) -> tuple[Histogram, Histogram]:
    """Return our latencies under a steady load, and the lean pair's."""
    with running_pair(durability) as pair:
        ours, _ = latency.open_loop(pair.client, flow, rate)
    return ours, lean_pair.open_loop(flow, durability, rate)


def steady_p99(scale: float) -> Result:
    histograms = open_loop(flow_of(STEADY_COMMANDS * scale), "memory", STEADY_RATE)
    return Result(*(each.percentile(99) / 1000 for each in histograms))


def send_flat_out(flow: Rows, durability: str) -> tuple[float, int]:
    """Return the commands a second of one connection, and the number of events."""
    with running_pair(durability) as pair:
        began = time.perf_counter()
        events = sum(map(len, stream(pair.client, flow)))
        return len(flow) / (time.perf_counter() - began), events


def flat_out(durability: str, scale: float) -> Result:
    flow = flow_of(FLAT_OUT_COMMANDS * scale)
    ours, our_events = send_flat_out(flow, durability)
    lean, lean_events = lean_pair.flat_out(flow, durability)
    if our_events != lean_events:
        raise TwinbookError(f"the pair gave {our_events} events, and the lean pair {lean_events}")
    return Result(ours, lean)


def beside_idle_connections(scale: float) -> Result:
    """Each idle client has a connection to both nodes, as a real one has."""
    crowded, alone, turns = Histogram(), Histogram(), iter(singles(ROUND_TRIPS * scale))
    with running_pair("memory", ["idle"]) as pair:
        settings = pair.scratch.venue.settings
        credentials = pair.others * math.ceil(IDLE_CONNECTIONS * scale)
        for _ in range(TURNS):
            latency.one_by_one(pair.client, next(turns), alone)
            idle = open_sessions(settings, pair.primary, credentials)
            for first in range(0, len(credentials), WAVE):
                idle += log_on(settings, pair.standby, credentials[first : first + WAVE])
            latency.one_by_one(pair.client, next(turns), crowded)
            leave_together(idle)
    return Result(median_us(crowded), median_us(alone))


def many_connections(scale: float) -> Result:
    """Each trading connection has an account of its own, and the flow is dealt out among them."""
    flow, trading = flow_of(FLAT_OUT_COMMANDS * scale), math.ceil(TRADING * scale)
    names = [f"account{number}" for number in range(trading + IDLE_ACCOUNTS)]
    with running_pair("memory", names) as pair:
        venue, first_account = pair.scratch.venue, 1
        idle = itertools.cycle(pair.others[trading:])
        credentials = pair.others[:trading]
        credentials += itertools.islice(idle, math.ceil(CONNECTIONS * scale) - trading)
        connections = open_sessions(venue.settings, pair.primary, credentials)
        traders = [
            crowd.Trader(each, number)
            for number, each in enumerate(connections[:trading], first_account)
        ]
        before = venue.status(pair.primary)
        ours = crowd.flat_out(traders, flow)
        after = venue.status(pair.primary)
        if after.seq - before.seq != len(flow) or not after.resting_orders:
            raise TwinbookError(f"{len(flow)} commands were answered, but the node says {after}")
        for connection in connections[trading:]:
            while connection.receive():  # it raises if the node has let the connection go
                pass
        for connection in connections:
            connection.socket.close()
    return Result(ours, send_flat_out(flow, "memory")[0])


def submit(scale: float) -> Result:
    """Both calls send an IOC bid to an empty book, which gives two events."""
    record, price, qty = (
        orders(1, Side.BUY, 10_025, 5, tif=TimeInForce.IOC),
        Decimal("100.25"),
        Decimal(5),
    )
    objects, records = Histogram(), Histogram()
    with running_pair("memory") as pair:
        client = pair.client
        for _ in range(math.ceil(TURNS * ROUND_TRIPS * scale / BLOCK)):
            objects.record(_time_calls(lambda: client.submit(1, "buy", price, qty, tif="ioc")))
            records.record(_time_calls(lambda: client.process(record)))
    return Result(median_us(objects), median_us(records))


def _time_calls(call: Callable[[], object]) -> Rows:
    times = [time.perf_counter_ns()]
    for _ in range(BLOCK):
        call()
        times.append(time.perf_counter_ns())
    return np.diff(times)


class Row(NamedTuple):
    title: str
    yardstick: str
    unit: str
    measure: Callable[[float], Result]  # given the scale


ROWS = {
    "one-memory": Row(
        "One order in flight, `memory`, median", "bare relay", "µs", partial(one_order, "memory")
    ),
    "one-disk": Row(
        "One order in flight, `disk`, median", "bare relay", "µs", partial(one_order, "disk")
    ),
    "one-lean": Row(
        "One order in flight, `memory`, median", "lean pair", "µs", one_order_beside_lean_pair
    ),
    "steady": Row("100,000 a second, `memory`, p99", "lean pair", "µs", steady_p99),
    "flat-memory": Row("Flat out, `memory`", "lean pair", "a second", partial(flat_out, "memory")),
    "flat-disk": Row("Flat out, `disk`", "lean pair", "a second", partial(flat_out, "disk")),
    "idle": Row(
        "One order beside 1,000 idle clients, median", "none", "µs", beside_idle_connections
    ),
    "connections": Row(
        "10,000 connections, 1,000 of them flat out", "one connection", "a second", many_connections
    ),
    "submit": Row("`Client.submit`, median", "a raw record", "µs", submit),
}


def summarize(name: str, runs: int, scale: float) -> dict[str, object]:
    """Measure one row, and return its medians and its runs."""
    results = []
    for _ in range(runs):
        results.append(ROWS[name].measure(scale))
        print(name, *(f"{each:,.0f}" for each in results[-1]), file=sys.stderr, flush=True)
    return {
        "ours": round(statistics.median(each.ours for each in results)),
        "yardstick": round(statistics.median(each.yardstick for each in results)),
        "ratio": round(statistics.median(each.ours / each.yardstick for each in results), 2),
        "difference": round(statistics.median(each.ours - each.yardstick for each in results)),
        "runs": [[round(figure) for figure in each] for each in results],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", action="append", choices=ROWS, help="a row; may be repeated")
    parser.add_argument("--scale", type=float, default=1, help="of every load, for a quick trial")
    options = parser.parse_args()
    if options.runs < 1 or not 0 < options.scale <= 1:
        parser.error("it takes at least one run, and a scale above 0 and up to 1")
    processes.allow_many_files()
    processes.keep_freed_memory()
    summaries = {
        name: summarize(name, options.runs, options.scale) for name in options.only or ROWS
    }
    print("| what | twinbook | yardstick | ratio |\n|---|---|---|---|")
    for name, figures in summaries.items():
        title, yardstick, unit, _ = ROWS[name]
        ours, theirs = (f"{figures[side]:,} {unit}" for side in ("ours", "yardstick"))
        more = f", {figures['difference']:+} {unit}" if name == "submit" else ""
        print(f"| {title} | {ours} | {yardstick}: {theirs} | {figures['ratio']:.2f}x{more} |")
    print(f"\n{json.dumps(summaries)}")


if __name__ == "__main__":
    main()
