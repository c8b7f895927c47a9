"""A feed handler: keeps books from the ITCH stream, and prints trades and the best prices.

    python examples/feed_handler.py 127.0.0.1:7413 127.0.0.1:7412

The addresses are a gateway's `itch.to` and `itch.retransmit`. To join a stream whose start the
gateway no longer holds, first write the stream so far with `twinbook itch`, and name that file.
"""

import argparse
import sys
from collections import Counter, OrderedDict, defaultdict
from decimal import Decimal
from pathlib import Path

from twinbook import ItchBooks, MoldReceiver, TwinbookError, split_itch

TRADES_KEPT = 100_000  # a broken trade gives only its match number


def money(price: int) -> str:
    return f"{Decimal(price).scaleb(-4).normalize():f}"


class Handler:
    """The price levels of every stock, built from ITCH messages."""

    def __init__(self) -> None:
        self.books = ItchBooks()
        self.depth: defaultdict[tuple[str, str], Counter[int]] = defaultdict(Counter)
        self.changed: set[str] = set()
        self.quotes: dict[str, str] = {}
        self.trades: OrderedDict[int, str] = OrderedDict()

    def take(self, message: bytes) -> str | None:
        """Apply a message, and describe it if it is a trade, a bust, a delisting or a failover."""
        fields = self.books.apply(message)
        if "reference" in fields:
            price = fields.get("order_price", fields["price"])
            levels = self.depth[fields["stock"], fields["side"]]
            levels[price] += fields["shares"] if fields["type"] == "A" else -fields["shares"]
            if not levels[price]:
                del levels[price]
            self.changed.add(fields["stock"])
        if fields["type"] in ("E", "P", "Q"):
            trade = f"{fields['stock']} trade {fields['shares']} @ {money(fields['price'])}"
            self.trades[fields["match"]] = trade
            if len(self.trades) > TRADES_KEPT:
                self.trades.popitem(last=False)
            return trade
        if fields["type"] == "B" and fields["match"] in self.trades:
            return f"{self.trades.pop(fields['match'])} is broken"
        if fields["type"] == "H" and fields["reason"] == "DLST":
            return f"{fields['stock']} is delisted"
        return f"new primary, epoch {fields['epoch']}" if "epoch" in fields else None

    def print_quotes(self) -> None:
        """Print the best prices of each stock where they have changed."""
        for stock in sorted(self.changed):
            sides = []
            for name, side, best in (("bid", "B", max), ("ask", "S", min)):
                levels = self.depth[stock, side]
                price = best(levels, default=None)
                sides.append(f"{name} {levels[price]} @ {money(price)}" if price else f"no {name}")
            if (quote := ", ".join(sides)) != self.quotes.get(stock):
                self.quotes[stock] = quote
                print(stock, quote, flush=True)
        self.changed.clear()


def main() -> None:
    parser = argparse.ArgumentParser(description="Print trades and best prices from ITCH.")
    parser.add_argument("listen", help="HOST:PORT that the stream is sent to, or its group")
    parser.add_argument("retransmit", help="HOST:PORT to ask for missed messages")
    parser.add_argument("--interface", default="127.0.0.1", help="on which to join a group")
    parser.add_argument(
        "--file", type=Path, help="the stream so far, uncompressed, from `twinbook itch`"
    )
    arguments = parser.parse_args()

    handler, first = Handler(), 1
    for message in split_itch(arguments.file.read_bytes() if arguments.file else b""):
        handler.take(message)
        first += 1
    with MoldReceiver(
        arguments.listen, arguments.retransmit, first=first, interface=arguments.interface
    ) as receiver:
        while not receiver.ended:
            handler.print_quotes()
            for message in receiver.receive(timeout_s=1):
                if line := handler.take(message):
                    print(line, flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        pass
    except (TwinbookError, OSError, ValueError) as error:
        sys.exit(f"feed_handler: {error}")
