"""A benchmark of what the rules cost ordinary flow, and of a large auction's time to uncross.

    python benchmarks/rules.py --book pin

Each case runs the same limit orders, cancels and modifies beside 100,000 orders of one kind, and
is given as a ratio to the run without them. The cases take turns, so that noise slows all alike.
"""

import argparse
import hashlib
import statistics
import sys
import time

import numpy as np

from twinbook.engine.matcher import BOOKS, DEFAULT_BOOK, Matcher
from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.records import ABSENT, Command, EventKind, OrderType, Side, TimeInForce
from twinbook.engine.structs import Rows
from twinbook.ops.harness.workload import START_PRICE, Workload

BATCH = 2048
TURN = 128 * BATCH
FAR = START_PRICE // 2  # ticks from the start: the ordinary flow never gets there
DAY = 86_400 * 10**9


def new_matcher(book: str) -> Matcher:
    """Return an engine with one instrument, the ordinary flow's account, and another."""
    matcher = Matcher(book)
    listing = commands.list_instrument(0, Instrument.of("X", 1))
    accounts = [commands.open_account(number, f"account {number}") for number in (0, 1)]
    matcher.apply(join_commands([listing, *accounts]), 0)
    return matcher


def orders(count: int, distance: int, width: int) -> Rows:
    """Return the other account's bids and offers, from `distance` ticks behind the start price."""
    random = np.random.default_rng(1)
    rows = Command.zeros(count)
    rows["account"], rows["id"] = 1, np.arange(count)
    rows["side"], rows["qty"] = random.integers(1, 3, count), random.integers(1, 100, count)
    behind = distance + random.integers(0, width, count)
    rows["price"] = START_PRICE + np.where(rows["side"] == Side.BUY, -behind, behind)
    return rows


def facing(*groups: tuple[int, Side, int]) -> Rows:
    """Return AON orders at one price far below the market, from each group's count, side and size.

    The flow's sellers never reach the bids. Its buyers reach the offers, which must be too large.
    """
    counts, sides, sizes = zip(*groups, strict=True)
    rows = orders(sum(counts), FAR, 1)
    rows["side"], rows["qty"] = np.repeat(sides, counts), np.repeat(sizes, counts)
    rows["tif"], rows["price"] = TimeInForce.AON, START_PRICE - FAR
    return rows


def cases(count: int) -> dict[str, Rows]:
    """Return what rests beside the ordinary flow in each case."""
    stops, trailing, far, large, expiring = (orders(count, FAR, 1000) for _ in range(5))
    trailing["type"], trailing["stop_price"] = (
        OrderType.TRAILING_STOP,
        abs(trailing["price"] - START_PRICE),
    )
    trailing["price"] = ABSENT
    stops["type"], stops["stop_price"] = OrderType.STOP, 2 * START_PRICE - stops["price"]
    stops["price"] = ABSENT
    far["tif"] = large["tif"] = TimeInForce.AON
    large["side"], large["price"] = Side.SELL, START_PRICE - 500 + large["id"] % 1000
    large["qty"] += 10**9
    expiring["tif"], expiring["expires"] = TimeInForce.GTD, DAY + expiring["id"]
    return {
        "nothing": Command.zeros(0),
        "ordinary orders": orders(count, FAR, 1000),
        "stops": stops,
        "trailing stops": trailing,
        "AON, away from the market": far,
        "AON, too large, across it": large,
        "AON, facing a larger one": facing((count, Side.BUY, 10**7), (1, Side.SELL, 10**13)),
        "AON, sizes that do not fit": facing(
            (count // 2, Side.SELL, 10**13),
            (count // 2, Side.BUY, 5 * 10**7),
            (1, Side.SELL, 10**7),
        ),
        "GTD": expiring,
    }


def time_cases(book: str, resting: dict[str, Rows], flow: Rows) -> dict[str, float]:
    """Return the processor seconds that the flow takes in each case."""
    matchers = {name: new_matcher(book) for name in resting}
    for name, rows in resting.items():
        matchers[name].apply(rows, 0)
        if matchers[name].resting_orders != len(rows):
            sys.exit(f"some orders of the case {name!r} did not rest")
    seconds = dict.fromkeys(resting, 0.0)
    for first in range(0, len(flow), TURN):
        digests = set()
        for name, matcher in matchers.items():
            taken, digest = time_turn(matcher, flow[first : first + TURN])
            seconds[name] += taken
            digests.add(digest)
        if len(digests) != 1:
            sys.exit("the cases did not all give the same trades")
    return seconds


def time_turn(matcher: Matcher, flow: Rows) -> tuple[float, bytes]:
    """Return the processor seconds that some flow took, and a digest of its trades."""
    seconds, digest = 0.0, hashlib.sha256()
    for first in range(0, len(flow), BATCH):
        start = time.thread_time()
        events = matcher.apply(flow[first : first + BATCH], matcher.time + 1)
        seconds += time.thread_time() - start
        trades = events["kind"] == EventKind.TRADE.value
        for column in ("id", "maker_id", "price", "qty"):
            digest.update(events[column][trades].tobytes())
    return seconds, digest.digest()


def time_auction(book: str, count: int) -> tuple[float, int]:
    """Return the seconds that it takes to uncross orders that all cross, and the trades."""
    matcher = new_matcher(book)
    matcher.apply(commands.set_phase(0, "auction"), 0)
    for batch in np.array_split(orders(count, -1000, 1000), 1 + count // BATCH):
        matcher.apply(batch, 0)
    start = time.perf_counter()
    events = matcher.apply(commands.set_phase(0, "continuous"), 0)
    seconds = time.perf_counter() - start
    matcher.check_invariants()
    return seconds, int(np.count_nonzero(events["kind"] == EventKind.TRADE))


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--book", choices=BOOKS, default=DEFAULT_BOOK)
    parser.add_argument("--commands", type=int, default=1_000_000, help="of ordinary flow")
    parser.add_argument("--resting", type=int, default=100_000, help="orders in each case")
    parser.add_argument("--auction", type=int, default=1_000_000, help="orders in the auction")
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()

    flow, resting = Workload(arguments.commands).commands(), cases(arguments.resting)
    rounds = [time_cases(arguments.book, resting, flow) for _ in range(arguments.rounds)]
    print(f"{'beside':28}{'M commands/s':>14}{'ratio':>8}")
    for name in resting:
        rate = len(flow) / statistics.median(each[name] for each in rounds) / 1e6
        ratio = statistics.median(each["nothing"] / each[name] for each in rounds)
        print(f"{name:28}{rate:14.1f}{ratio:8.2f}")
    seconds, trades = statistics.median_low(
        time_auction(arguments.book, arguments.auction) for _ in range(3)
    )
    print(f"an auction of {arguments.auction:,} orders: {trades:,} trades in {seconds:.2f} s")


if __name__ == "__main__":
    main()
