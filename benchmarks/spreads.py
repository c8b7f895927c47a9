"""A benchmark of the engine on 12 outrights and their 66 calendars, all implying each other.

usage: python benchmarks/spreads.py [--commands 2000000] [--book pin|ladder]
Every book is quoted, and half of the orders are for calendars. The ratio is to the same flow on
books that share no leg.
"""

import argparse
import itertools
import json
from collections.abc import Iterator

import numpy as np

from twinbook.engine.matcher import BOOKS, DEFAULT_BOOK, Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import number_requests
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.records import ABSENT, EventFlag, EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.bench.engine import measure, split_into_calls
from twinbook.ops.harness.workload import START_PRICE, FlowScenario, Mix, Workload

MONTHS = [f"M{number}" for number in range(12)]
CALENDARS = list(itertools.combinations(MONTHS, 2))
BEHIND = 6  # ticks; the aged mix rests its orders about this far from the mid


def opening(linked: bool) -> Iterator[Rows]:
    """List the books. Unlinked, the calendars are outrights that allow their prices."""
    catalog = Catalog(Instrument.of(month, 1) for month in MONTHS)
    for near, far in CALENDARS:
        legs = [(near, 1), (far, -1)] if linked else []
        catalog.add_instrument(Instrument.of(f"{near}-{far}", 1, legs=legs))
    for number, each in enumerate(catalog.instruments):
        yield commands.list_instrument(number, each, catalog)
        yield commands.configure(catalog, {"negative_prices": True}, symbol=each.symbol)
    yield commands.open_account(0, "trader")


def flow(count: int) -> Rows:
    """Distribute the orders of a flat market over the books, each with its modify and its cancel.

    Each order's view of its book's price is off by a tick or two, so that implied prices cross.
    """
    rows = Workload(count, FlowScenario.STATIC, Mix.AGED).commands()
    _, orders = np.unique(rows["id"], return_inverse=True)
    random = np.random.default_rng(0)
    weights = np.repeat([0.5 / len(MONTHS), 0.5 / len(CALENDARS)], [len(MONTHS), len(CALENDARS)])
    rows["instrument"] = random.choice(len(weights), len(rows), p=weights)[orders]
    rows["flags"] = 0
    shift = random.integers(-BEHIND, BEHIND + 1, len(rows))[orders] // 2
    shift -= START_PRICE * (rows["instrument"] >= len(MONTHS))
    rows["price"] += np.where(rows["price"] == ABSENT, 0, shift)
    number_requests(rows, 1)
    return rows


def implied_share(rows: Rows, book: str) -> float:
    """Return the share of trades that were part of an implied match."""
    matcher, trades, implied = Matcher(book), 0, 0
    for call in [*opening(linked=True), *split_into_calls(rows)]:
        events = matcher.apply(call, 0)
        trades += np.count_nonzero(events["kind"] == EventKind.TRADE)
        implied += np.count_nonzero(events["flags"] & EventFlag.IMPLIED)
    return implied / trades


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commands", type=int, default=2_000_000)
    parser.add_argument("--book", choices=BOOKS, default=DEFAULT_BOOK)
    options = parser.parse_args()
    rows = flow(options.commands)
    linked, apart = (
        measure([*opening(each), rows], options.book, 3, lambda _: None) for each in (True, False)
    )
    figures = {name: linked[name] for name in ("commands_per_second", "trades", "resting_orders")}
    figures["command_p99_ns"] = linked["command_p99_ns"]
    figures["implied_share_of_trades"] = round(implied_share(rows, options.book), 2)
    figures["ratio_to_unlinked"] = round(
        float(linked["commands_per_second"]) / float(apart["commands_per_second"]), 3
    )
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
