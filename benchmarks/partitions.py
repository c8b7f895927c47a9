"""A benchmark of two engines, each pinned to its own core, against one: how partitions scale.

usage: python benchmarks/partitions.py [--commands 4000000] [--rounds 7] [--book pin|ladder]
Each round times one engine alone on either core, and then both together, from the first's start to
the last's end. The ratio is against the quicker core. Every run's events must hash to those of an
untimed run, whose book is checked too.
"""

import argparse
import json
import multiprocessing
import os
import statistics
import sys
import time
from multiprocessing.connection import Connection

import numpy as np
from xxhash import xxh3_128

from twinbook.engine.matcher import BOOKS, Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.structs import Rows
from twinbook.ops.harness.workload import Workload

BATCH = 1024


def new_engine(book: str) -> Matcher:
    matcher = Matcher(book)
    listing = commands.list_instrument(0, Instrument.of("X", "0.01"))
    matcher.apply(join_commands([listing, commands.open_account(0, "trader")]), 0)
    return matcher


def run(matcher: Matcher, batches: list[Rows]) -> bytes:
    """Match it all and hash the events, as a node does."""
    digest = xxh3_128()
    for batch in batches:
        digest.update(matcher.apply(batch, 0).data)
    return digest.digest()


def serve(pipe: Connection, core: int, book: str, batches: list[Rows]) -> None:
    """Run once for each message from the parent."""
    os.sched_setaffinity(0, {core})
    batches = [batch.copy() for batch in batches]  # partitions share no memory
    while True:
        matcher = new_engine(book)
        pipe.send("ready")
        pipe.recv()
        began = time.monotonic()
        digest = run(matcher, batches)
        pipe.send((began, time.monotonic(), digest))
        pipe.recv()  # so as not to disturb an engine that is still being timed


def time_together(pipes: list[Connection], expected: bytes) -> float:
    """Return the seconds that these engines take, and leave them ready again."""
    for pipe in pipes:
        pipe.send("go")
    starts, ends, digests = zip(*(pipe.recv() for pipe in pipes), strict=True)
    if set(digests) != {expected}:
        sys.exit("a timed run gave other events")
    for pipe in pipes:
        pipe.send("again")
        pipe.recv()
    return float(max(ends) - min(starts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commands", type=int, default=4_000_000, help="for each engine")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--book", choices=list(BOOKS), default="pin")
    parser.add_argument("--cores", type=int, nargs=2, help="by default the first and the last")
    options = parser.parse_args()
    allowed = sorted(os.sched_getaffinity(0))
    cores = options.cores or [allowed[0], allowed[-1]]
    if len(set(cores) & set(allowed)) < 2:
        parser.error(f"it needs two different cores out of {allowed}")
    if min(options.commands, options.rounds) < 1:
        parser.error("--commands and --rounds must be positive")

    flow = Workload(options.commands).commands()
    batches = np.split(flow, range(BATCH, len(flow), BATCH))
    reference = new_engine(options.book)
    expected = run(reference, batches)
    reference.check_invariants()
    pipes, forking = [], multiprocessing.get_context("fork")
    for core in cores:
        ours, theirs = forking.Pipe()
        arguments = (theirs, core, options.book, batches)
        forking.Process(target=serve, args=arguments, daemon=True).start()
        theirs.close()
        ours.recv()
        pipes.append(ours)

    alone, together = [], []
    for _ in range(options.rounds):
        alone.append(len(flow) / min(time_together([pipe], expected) for pipe in pipes))
        together.append(2 * len(flow) / time_together(pipes, expected))
    ratios = [two / one for one, two in zip(alone, together, strict=True)]
    figures = {
        "ratio": round(statistics.median(ratios), 2),
        "ratios": [round(each, 2) for each in ratios],
        "one_engine_per_second": round(statistics.median(alone)),
        "two_engines_per_second": round(statistics.median(together)),
        "commands": len(flow),
        "cores": cores,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
