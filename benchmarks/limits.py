"""A benchmark of what risk limits, text ids and funds cost, on an order file of one book.

    python benchmarks/limits.py goog-orders.csv.gz

The file's orders are shared out among 200 accounts that each have all six limits, and then also
given text ids of 20 bytes. In the funded cases the accounts have no limits, and pay fees that are
exact or else rounded. No order may be rejected, and all cases must give the same trades.
They take turns, and each is given as a ratio to the file as it is.
"""

import argparse
import hashlib
import statistics
import sys

import numpy as np

from twinbook.cli.orders import OrderFile
from twinbook.cli.orders.market import with_market
from twinbook.engine.matcher import BOOKS, DEFAULT_BOOK, Matcher
from twinbook.engine.model import commands, fund_commands
from twinbook.engine.model.batches import decode_text, is_request, join_commands
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.records import Action, Column, EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.bench.engine import split_into_calls, time_calls
from twinbook.ops.harness.venue_flow import LIMITS, with_text_ids

ACCOUNTS = 200
FUNDING = {
    "base": "SHARE",
    "quote": "USD",
    "maker_fee_percent": "-0.01",
    "taker_fee_percent": "0.05",
}
DEPOSIT = 10**15


def cases(path: str, tick: str) -> dict[str, Rows]:
    """Return each case's commands."""
    plain = join_commands(list(with_market(OrderFile(path), None, tick)))
    listing, orders = plain[~is_request(plain)], plain[is_request(plain)]
    has_text_ids = ((listing["action"] == Action.TEXT) & (listing["column"] == Column.ID)).any()
    if orders["account"].any() or orders["instrument"].any() or has_text_ids:
        sys.exit(f"{path} must have one symbol, one account and numbers as ids")
    ids, position = np.unique(orders["id"], return_inverse=True)
    orders["account"] = np.random.default_rng(0).integers(0, ACCOUNTS, len(ids))[position]
    catalog = Catalog(accounts=[f"account{number}" for number in range(ACCOUNTS)])
    accounts = [
        listing,
        *(commands.open_account(n, catalog.accounts[n]) for n in range(1, ACCOUNTS)),
    ]
    opening = accounts + [
        commands.configure(catalog, LIMITS, account=name) for name in catalog.accounts
    ]
    catalog.add_instrument(
        Instrument.of(decode_text(listing[listing["column"] == Column.SYMBOL][0]), tick)
    )
    return {
        "plain": plain,
        "200 accounts with limits": join_commands([*opening, orders]),
        "those, with text ids": join_commands([*opening, with_text_ids(orders)]),
        "200 funded accounts": join_commands([*accounts, *funding(catalog, 18), orders]),
        "those, with rounded fees": join_commands([*accounts, *funding(catalog, 4), orders]),
    }


def funding(catalog: Catalog, places: int) -> list[Rows]:
    """Return the commands that fund the instrument and every account."""
    catalog.assets = {"SHARE": 0, "USD": places}
    deposits = [
        fund_commands.movement(catalog, Action.DEPOSIT, account, asset, DEPOSIT, None)
        for account in catalog.accounts
        for asset in catalog.assets
    ]
    return [commands.configure(catalog, FUNDING, symbol=catalog.instruments[0].symbol), *deposits]


def digest_of_trades(calls: list[Rows], book: str) -> bytes:
    """Hash the prices and quantities that trade, and the requests that are rejected."""
    matcher, digests = Matcher(book), [hashlib.sha256() for _ in range(3)]
    for call in calls:
        events = matcher.apply(call, 0)
        trades = events[events["kind"] == EventKind.TRADE]
        rejected = events[np.isin(events["kind"], (EventKind.REJECTED, EventKind.MODIFY_REJECTED))]
        columns = trades["price"], trades["qty"], rejected["request"]
        for digest, column in zip(digests, columns, strict=True):
            digest.update(column.tobytes())
    return b"".join(digest.digest() for digest in digests)


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--book", choices=BOOKS, default=DEFAULT_BOOK)
    parser.add_argument("--tick", default="0.01")
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    flows = cases(options.file, options.tick)
    count = int(flows["plain"]["request"].max())
    calls = {name: split_into_calls(flow) for name, flow in flows.items()}
    if len({digest_of_trades(each, options.book) for each in calls.values()}) != 1:
        sys.exit("the cases did not all give the same trades and rejections")
    rounds = [
        {name: time_calls(options.book, each)[0] for name, each in calls.items()}
        for _ in range(options.rounds)
    ]
    print(f"{'flow':28}{'M commands/s':>14}{'ratio':>8}")
    for name in calls:
        rate = count / statistics.median(each[name] for each in rounds) / 1e6
        ratio = statistics.median(each["plain"] / each[name] for each in rounds)
        print(f"{name:28}{rate:14.1f}{ratio:8.2f}")


if __name__ == "__main__":
    main()
