"""What a snapshot and a mass cancel of a very large book cost a pair, under a cap on memory.

usage: python benchmarks/large_book.py [--orders 10000000] [--cap-gib 8]
One account rests the orders. For each step it reports each node's peak memory against its memory
before the first step, and the longest wait of another account. Memory is the proportional set
size, with any child processes. It exits 1 if the roles changed or an event is missing.
"""

import argparse
import json
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from twinbook.engine.records import EventKind, Side
from twinbook.gateway.client.blocking import Client
from twinbook.ops.harness.orders import mass_cancels, orders, stream, time_single_orders
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue
from twinbook.ops.host import processes

BATCH = 100_000
LEVELS = 10_000
SAMPLE_S = 0.1
MIB = 2**20
NO_AUTOMATIC_SNAPSHOTS = "[snapshots]\nevery_commands = 1_000_000_000"


def memory_mib(pair: ScratchVenue) -> dict[str, int]:
    """Return each node's memory now."""
    sizes = dict.fromkeys(pair.nodes, 0)
    for name in sizes:
        node = psutil.Process(pair.processes[name].pid)
        for process in (node, *node.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                sizes[name] += process.memory_full_info().pss // MIB
    return sizes


def peak_memory_mib(pair: ScratchVenue, ended: threading.Event) -> dict[str, int]:
    """Return the most that each node holds until `ended` is set."""
    samples = [memory_mib(pair)]
    while not ended.wait(SAMPLE_S):
        samples.append(memory_mib(pair))
    samples.append(memory_mib(pair))
    return {name: max(sample[name] for sample in samples) for name in pair.nodes}


def rest_orders(client: Client, count: int) -> None:
    for first in range(0, count, BATCH):
        ids = np.arange(first, min(count, first + BATCH))
        for _ in stream(client, orders(len(ids), Side.BUY, 100 + ids % LEVELS, first_id=first)):
            pass


def cancel_all(client: Client) -> dict[str, int]:
    batches = stream(client, mass_cancels())
    counts = (np.count_nonzero(each["kind"] == EventKind.CANCELLED.value) for each in batches)
    return {"cancelled": int(sum(counts))}


def observe(
    pair: ScratchVenue, other: Client, before: dict[str, int], step: Callable[[], dict[str, int]]
) -> dict[str, Any]:
    """Run a step, while sampling memory and timing the other account's orders."""
    ended, began = threading.Event(), time.monotonic()
    with ThreadPoolExecutor(2) as threads:
        sampling, running = threads.submit(peak_memory_mib, pair, ended), threads.submit(step)
        try:
            waits = time_single_orders(other, "other", running.done)
        finally:
            ended.set()
    peaks = sampling.result()
    return running.result() | {
        "seconds": round(time.monotonic() - began, 1),
        "peak_mib": peaks,
        "peak_ratio": {name: round(peaks[name] / before[name], 2) for name in peaks},
        "other_longest_wait_ms": waits.longest_ms,
        "epochs": {each.name: each.epoch for each in pair.venue.statuses()},
    }


def measure(pair: ScratchVenue, count: int) -> dict[str, Any]:
    venue = pair.venue
    with (
        venue.connect(["trader"], timeout_s=TIMEOUT_S, whole_commands=False) as client,
        venue.connect(["other"], timeout_s=TIMEOUT_S) as other,
    ):
        rest_orders(client, count)
        before = memory_mib(pair)
        return {
            "resting_orders": venue.primary().resting_orders,
            "before_mib": before,
            "snapshot": observe(pair, other, before, lambda: {"seq": venue.take_snapshot()[0]}),
            "mass_cancel": observe(pair, other, before, lambda: cancel_all(client)),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--orders", type=int, default=10_000_000)
    parser.add_argument("--cap-gib", type=float, default=8, help="of each node's address space")
    options = parser.parse_args()
    processes.keep_freed_memory()
    with (
        tempfile.TemporaryDirectory(prefix="twinbook-") as folder,
        ScratchVenue(Path(folder)) as pair,
    ):
        pair.max_address_bytes = int(options.cap_gib * 2**30)
        pair.add_account("other")
        pair.edit("", NO_AUTOMATIC_SNAPSHOTS)
        pair.start(*pair.nodes)
        pair.wait_until_paired()
        alone_at_start = pair.times_alone()
        figures = measure(pair, options.orders)
        figures["times_alone"] = pair.times_alone() - alone_at_start
    print(json.dumps(figures, indent=2))
    if figures["times_alone"] or set(figures["mass_cancel"]["epochs"].values()) != {1}:
        sys.exit("the roles changed")
    if figures["mass_cancel"]["cancelled"] != options.orders:
        sys.exit("the client did not see every order cancelled")


if __name__ == "__main__":
    main()
