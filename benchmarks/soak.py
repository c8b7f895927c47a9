"""A long run through a scratch pair, with snapshots, archiving and failovers.

usage: python benchmarks/soak.py [--commands 200000000] [--laps 20]
Each lap sends flat out, changes the primary on the way, and then times single orders beside a bare
relay. `a` is killed and `b` hands over, so that `b` is one process throughout. It exits 1 if the
client's events are not the journal's, or if a median has grown from the second quarter to the last.
"""

import argparse
import itertools
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from steady import repeating_flow
from xxhash import xxh3_128

from twinbook.engine.matcher import DEFAULT_BOOK
from twinbook.engine.model.commands import order_command
from twinbook.engine.records import VENUE, Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.ops.bench import baselines
from twinbook.ops.bench.histogram import Histogram
from twinbook.ops.bench.latency import one_by_one
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, ScratchVenue
from twinbook.snapshot.data_folder import DataFolder
from twinbook.snapshot.replay import restore

PROBES, TURNS = 200, 2
MAX_GROWTH = {"memory_mb": 1.05, "open_files": 1.05, "ratio_to_relay": 1.25}


def add_to_digest(digest: xxh3_128, events: Rows) -> None:
    digest.update(np.compress(events["sender"] != VENUE, events).data)


def change_primary(pair: ScratchVenue) -> None:
    primary, standby = pair.wait_until_paired()
    if primary == "a":
        pair.kill("a")
        pair.wait_for_status("b", lambda status: status.role == "primary", "to lead")
        pair.start("a")
    else:
        pair.venue.promote(standby)


def run_lap(
    pair: ScratchVenue,
    client: Client,
    flow: Iterator[Rows],
    until: int,
    seen: xxh3_128,
    thread: ThreadPoolExecutor,
) -> dict[str, float]:
    began, first = time.monotonic(), client.last_request
    change = thread.submit(change_primary, pair)
    while client.last_request < until:
        client.send(next(flow))
        add_to_digest(seen, client.receive())
    client.wait()
    rate = (client.last_request - first) / (time.monotonic() - began)
    change.result()
    pair.wait_until_paired()
    pair.wait(lambda: len(list(pair.folder.glob("?/journal/*.seg"))) == 2, "archiving to end")
    histogram, relay = Histogram(), Histogram()
    probe = order_command(client.catalog, Action.CANCEL, 0)
    for _ in range(TURNS):
        baselines.relay(pair.folder, PROBES, True, relay)
        for events in one_by_one(client, [probe] * PROBES, histogram):
            add_to_digest(seen, events)
    node = psutil.Process(pair.processes["b"].pid)
    memory, latency = node.memory_info(), histogram.figures("latency", "us")
    return {
        "commands": client.last_request,
        "commands_per_second": round(rate),
        "epoch": client.epoch,
        "memory_mb": (memory.rss - memory.shared) // 10**6,  # without the mapped journal
        "open_files": node.num_fds(),
        **{name: latency[name] for name in ("latency_p50_us", "latency_p99_us")},
        "ratio_to_relay": round(histogram.percentile(50) / relay.percentile(50), 2),
    }


def replayed(folder: DataFolder) -> bytes:
    digest = xxh3_128()
    machine, cursor = restore(folder.journal, folder.snapshots, DEFAULT_BOOK, at_most=0)
    for frame in cursor:
        add_to_digest(digest, machine.apply(frame))
    return digest.digest()


def growth(laps: list[dict[str, float]], name: str) -> float:
    _, early, _, late = np.array_split([lap[name] for lap in laps], 4)
    return round(float(statistics.median(late) / statistics.median(early)), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commands", type=int, default=200_000_000)
    parser.add_argument("--laps", type=int, default=20)
    options = parser.parse_args()
    if not 4 <= options.laps <= options.commands:
        parser.error("--laps must be from 4 to the number of commands")
    laps, seen = [], xxh3_128()
    with (
        tempfile.TemporaryDirectory() as folder,
        ThreadPoolExecutor(1) as thread,  # a node ends with the thread that started it
        ScratchVenue(Path(folder)) as pair,
    ):
        pair.start("a", "b")
        with pair.venue.connect(["trader"], timeout_s=TIMEOUT_S) as client:
            flow = itertools.cycle(repeating_flow(client))
            for lap in range(1, options.laps + 1):
                until = options.commands * lap // options.laps
                laps.append(run_lap(pair, client, flow, until, seen, thread))
                print(json.dumps(laps[-1]), flush=True)
        states = {node.state_hash for node in pair.wait_until_caught_up()}
        is_consistent = (
            len(states) == 1 and replayed(DataFolder(pair.folder / "a")) == seen.digest()
        )
    growths = {name: growth(laps, name) for name in MAX_GROWTH}
    print(json.dumps({"events_equal_journal": is_consistent, "growth": growths}))
    sys.exit(not is_consistent or any(growths[name] > limit for name, limit in MAX_GROWTH.items()))


if __name__ == "__main__":
    main()
