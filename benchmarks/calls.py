"""A benchmark of `Engine`'s single calls, beside those of pyorderbook (`pip install pyorderbook`).

    python benchmarks/calls.py

Both enter the same orders, of which about a tenth trade, read the best prices, and cancel what
rests. pyorderbook's orders are made beforehand, and twinbook's are given as text. Every ratio is
to pyorderbook's `match`, as it has no call for depth. The two take turns.
"""

import argparse
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import pyorderbook

from twinbook import Engine

Order = tuple[int | str, str, str, int]  # id, side, price and quantity


def make_orders(count: int, text_ids: bool) -> list[Order]:
    """Return orders within 50 ticks of 100.00, a few of them across it."""
    chance, orders = random.Random(0), []
    for number in range(1, count + 1):
        side, depth = chance.choice(["buy", "sell"]), chance.randint(-4, 50)
        cents = 10_000 + (-depth if side == "buy" else depth)
        id = f"ORD-{number:016X}" if text_ids else number
        orders.append((id, side, f"{cents / 100:.2f}", chance.randint(1, 100)))
    return orders


def microseconds(call: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> float:
    """Return the mean time of a call."""
    arguments = list(arguments)
    start = time.perf_counter()
    for each in arguments:
        call(*each)
    return (time.perf_counter() - start) / len(arguments) * 1e6


def time_ours(orders: list[Order]) -> tuple[dict[str, float], int]:
    """Return the time of each call, and how many orders rested."""
    engine = Engine({"X": "0.01"})
    times = {"submit": microseconds(engine.submit, orders)}
    times["depth(levels=1)"] = microseconds(engine.depth, [(None, 1)] * len(orders))
    rested = sum(level.orders for side in engine.depth(levels=len(orders)) for level in side)
    twin = Engine({"X": "0.01"})
    events = [event for order in orders for event in twin.submit(*order)]
    ended = {each.id for each in events if each.leaves == 0}
    ended |= {each.maker_id for each in events if each.maker_leaves == 0}
    times["cancel"] = microseconds(engine.cancel, [(id,) for id, *_ in orders if id not in ended])
    return times, rested


def time_theirs(orders: list[Order]) -> tuple[dict[str, float], int]:
    """Likewise for pyorderbook."""
    book, makers = pyorderbook.Book(), {"buy": pyorderbook.bid, "sell": pyorderbook.ask}
    entries = [(makers[side]("X", price, qty),) for _, side, price, qty in orders]
    entry = microseconds(book.match, entries)
    resting = [(order,) for order in book.order_map.values()]
    return {"match": entry, "cancel": microseconds(book.cancel, resting)}, len(resting)


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--orders", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--text-ids", action="store_true", help="of 20 bytes, for twinbook")
    options = parser.parse_args()
    orders, rounds = make_orders(options.orders, options.text_ids), []
    for _ in range(options.rounds):
        (ours, our_count), (theirs, their_count) = time_ours(orders), time_theirs(orders)
        if our_count != their_count:
            sys.exit(f"{our_count} orders rest in twinbook, and {their_count} in pyorderbook")
        rounds.append(ours | {f"pyorderbook's {name}": each for name, each in theirs.items()})
    print(f"{'call':24}{'µs':>8}{'ratio':>8}")
    for name in rounds[0]:
        each_us = statistics.median(each[name] for each in rounds)
        ratio = statistics.median(each[name] / each["pyorderbook's match"] for each in rounds)
        print(f"{name:24}{each_us:8.2f}{ratio:8.2f}")


if __name__ == "__main__":
    main()
