"""An audit of a disputed trade: what happened, the book just before it, and "what if".

    python examples/audit.py venue 17 --price 100.25

It finds trade 17 in the venue's journal, shows the book that the incoming order met, and enters
that order again at another price. The journal is only read, so the venue may be running.
"""

import argparse
import copy
import sys
from collections.abc import Iterable
from datetime import UTC, datetime

import twinbook


def find_trade(journal: twinbook.Journal, trade_id: int) -> twinbook.Event:
    for trade in journal.events(event="trade"):
        if trade.trade_id == trade_id:
            return trade
    sys.exit(f"audit: there is no trade {trade_id} in {journal.path}")


def print_book(engine: twinbook.Engine, symbol: str | None) -> None:
    """Print the best shown levels, and the orders at each in their order of priority."""
    depth, orders = engine.depth(symbol, levels=5), engine.orders(symbol)
    for side, levels in (("sell", depth.asks[::-1]), ("buy", depth.bids)):
        for level in levels:
            queue = (each for each in orders if each.side == side and each.price == level.price)
            owners = ", ".join(f"{each.account}'s {each.id}" for each in queue if each.shown)
            print(f"  {side:4} {level.qty} @ {level.price}: {owners}")


def print_outcome(title: str, events: Iterable[twinbook.Event]) -> None:
    print(title)
    for event in events:
        maker = f" with {event.maker_account}'s {event.maker_id}" if event.maker_account else ""
        price = "" if event.price is None else f" @ {event.price}"
        reason = f" ({event.reason})" if event.reason else ""
        print(f"  {event.event} {event.qty}{price}{maker}{reason}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Look into a trade, and try its order again.")
    parser.add_argument("path", help="a venue's folder, a node's data folder, or a copy of one")
    parser.add_argument("trade_id", type=int)
    parser.add_argument("--price", action="append", default=[], help="to try; may be repeated")
    arguments = parser.parse_args()

    journal = twinbook.open_journal(arguments.path)
    trade = find_trade(journal, arguments.trade_id)
    moment = datetime.fromtimestamp(trade.time // 10**9, UTC)
    print(f"Trade {trade.trade_id}: {trade.qty} {trade.symbol} @ {trade.price}, at {moment}")

    (command,) = journal.commands(from_seq=trade.seq, until=trade.seq)
    before = journal.engine_at(trade.seq - 1)
    before.advance(trade.time - 1)  # orders may have expired since the command before
    print(f"The book before command {trade.seq}:")
    print_book(before, trade.symbol)
    print_outcome("What happened:", journal.events(from_seq=trade.seq, until=trade.seq))

    if not arguments.price:
        return
    is_its_order = (command.account, command.id) == (trade.account, trade.id)
    if command.action != "new" or command.id is None or command.side is None or not is_its_order:
        sys.exit(f"audit: the trade is not a new order's own, but followed from {command}")
    terms = command.terms
    if command.type == "market":
        terms |= {"type": "limit", "tif": "ioc"}
    for price in arguments.price:
        engine = copy.copy(before)
        engine.advance(command.time)
        events = engine.submit(command.id, command.side, price, command.qty, **terms)
        print_outcome(f"With a limit of {price}:", events)


if __name__ == "__main__":
    try:
        main()
    except (twinbook.TwinbookError, ValueError) as error:
        sys.exit(f"audit: {error}")
