"""An ablation of the paper's design: the `pin` book with one part changed, and `ladder`.

usage: python benchmarks/paper.py FILE... [--tick 0.01] [--rounds 9]
Each variant is compiled in a process of its own, which takes half a minute the first time. They
take turns, must all give the same events, and are given as ratios to the book as it is.
"""

import argparse
import json
import multiprocessing
import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import xxhash

from twinbook.cli.orders import OrderFile
from twinbook.cli.orders.market import with_market
from twinbook.engine.books.pin import chain, levels, tree
from twinbook.engine.compiler.jit import inline
from twinbook.engine.model.batches import join_commands
from twinbook.engine.state.pool import NIL
from twinbook.ops.bench.engine import split_into_calls, time_calls

NEAR_TICKS = 7  # where the paper's model turns to the thinnest node; see docs/performance.md


def capacities(near: int, far: int) -> Callable[[], None]:
    """Give nodes one capacity within `NEAR_TICKS` of the best price, and another beyond."""
    capacity_at = inline(lambda depth: near if depth < NEAR_TICKS else far)
    return lambda: setattr(chain, "capacity_at", capacity_at)


def joining_at_once() -> None:
    """Put each new level in the tree at once, as the paper does."""
    link = levels._link

    @inline
    def link_and_join(state: Any, side: int, rank: int, better: int, worse: int, depth: int) -> int:
        index = link(state, side, rank, better, worse, depth)
        levels.join_tree(state, state.levels[index].recent)
        return index

    levels._link = link_and_join


def searching_from_root() -> None:
    """Also use no hint and no neighbour: a descent finds each level, and its place in the tree."""
    joining_at_once()
    levels._is_nearest = inline(lambda state, index, side, rank: False)
    tree._neighbour_in_tree = inline(lambda state, level: NIL)


VARIANTS: dict[str, tuple[str, Callable[[], None] | None]] = {
    "pin": ("pin", None),
    "uniform capacity 4": ("pin", capacities(4, 4)),
    "uniform capacity 32": ("pin", capacities(32, 32)),
    "the model's capacity": ("pin", capacities(32, 4)),
    "every level in the tree": ("pin", joining_at_once),
    "every level in the tree, search from the root": ("pin", searching_from_root),
    "ladder": ("ladder", None),
}


def serve(pipe: Connection, name: str, tick: str) -> None:
    """Time a file for each message from the parent."""
    kind, change = VARIANTS[name]
    if change:
        source = xxhash.xxh3_64_hexdigest(Path(__file__).read_bytes() + name.encode())
        os.environ["TWINBOOK_CACHE"] = (
            f"{tempfile.gettempdir()}/twinbook-variant-{os.getuid()}/{source}"
        )
        change()
    loaded, calls = None, []
    while path := pipe.recv():
        if path != loaded:
            commands = join_commands(list(with_market(OrderFile(path), None, tick)))
            loaded, calls = path, split_into_calls(commands)
        pipe.send(time_calls(kind, calls))


def compare(path: str, pipes: dict[str, Connection], rounds: int) -> dict[str, float]:
    """Return each variant's speed as a ratio to the first's."""
    for pipe in pipes.values():
        pipe.send(path)
    if len({pipe.recv()[1] for pipe in pipes.values()}) != 1:
        sys.exit(f"{path}: the variants do not all give the same events")
    ratios: dict[str, list[float]] = {name: [] for name in pipes}
    for _ in range(rounds):
        seconds = {}
        for name, pipe in pipes.items():
            pipe.send(path)
            seconds[name] = pipe.recv()[0]
            ratios[name].append(seconds["pin"] / seconds[name])
    return {name: round(statistics.median(each), 2) for name, each in ratios.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument("--tick", default="0.01")
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    pipes = {}
    for name in VARIANTS:
        pipes[name], theirs = multiprocessing.Pipe()
        arguments = (theirs, name, options.tick)
        multiprocessing.get_context("spawn").Process(
            target=serve, args=arguments, daemon=True
        ).start()
        theirs.close()
    for path in options.files:
        print(json.dumps({"file": path} | compare(path, pipes, options.rounds)), flush=True)
    for pipe in pipes.values():
        pipe.send(None)


if __name__ == "__main__":
    main()
