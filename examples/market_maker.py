"""A small market maker: it quotes both sides of a price, and leans against its position.

    python examples/market_maker.py venue/venue.toml --price 100

It trades on through a failover. However it stops, the venue cancels its quotes.
"""

import argparse
import asyncio
import itertools
import sys
from contextlib import suppress
from decimal import Decimal

import twinbook

SIGNS = {"buy": 1, "sell": -1}
HALF_SPREAD_TICKS = 2
QUOTE_LOTS = 10
MAX_POSITION_LOTS = 50
RETRY_S = 1.0
FINAL_REASONS = ("delisted", "unknown_symbol", "account_closed")


class MarketMaker:
    """A two-sided quote in one instrument, and the position that its fills have built."""

    def __init__(self, client: twinbook.AsyncClient, symbol: str | None, price: Decimal) -> None:
        catalog = client.catalog
        number = catalog.require_instrument(symbol or catalog.instruments[0].symbol)
        instrument = catalog.instruments[number]
        self.client = client
        self.symbol = instrument.symbol
        self.tick, self.lot = instrument.tick.times(1), instrument.lot.times(1)
        self.fair_ticks = round(price / self.tick)
        self.position = Decimal(0)
        self.prefix = f"quote-{client.seq}-"
        self.ids = (f"{self.prefix}{count}" for count in itertools.count())
        self.sides: dict[str, str] = {}  # of the live quotes, by id

    async def run(self) -> None:
        """Quote again whenever something happens to a quote, or one was refused."""
        while True:
            await self.quote()
            self.note(await self.client.events(None if len(self.sides) == 2 else RETRY_S))

    async def quote(self) -> None:
        """Replace both quotes, a tick lower for each quote's worth that is held."""
        cancels = [self.client.cancel(id, symbol=self.symbol) for id in self.sides]
        answers = await asyncio.gather(*cancels)
        # A fill may have come just ahead of its quote's cancel.
        self.note([*await self.client.events(), *itertools.chain(*answers)])
        held_lots = self.position / self.lot
        middle = self.fair_ticks - round(held_lots / QUOTE_LOTS)
        for side, sign in SIGNS.items():
            if sign * held_lots + QUOTE_LOTS <= MAX_POSITION_LOTS:
                price = (middle - sign * HALF_SPREAD_TICKS) * self.tick
                self.sides[id := next(self.ids)] = side
                self.note(
                    await self.client.submit(
                        id, side, price, QUOTE_LOTS * self.lot, symbol=self.symbol, post_only=True
                    )
                )

    def note(self, events: list[twinbook.Event]) -> None:
        """Keep the position, and the set of live quotes."""
        for event in events:
            if event.event == "trade" and event.maker_id in self.sides:
                side = self.sides[event.maker_id]
                self.position += SIGNS[side] * event.qty
                print(f"{side} {event.qty} at {event.price}; position {self.position}", flush=True)
                if not event.maker_leaves:
                    del self.sides[event.maker_id]
            elif event.event == "busted" and str(event.maker_id).startswith(self.prefix):
                self.position += SIGNS[event.side] * event.qty  # the side is the taker's
                print(f"busted {event.qty} at {event.price}; position {self.position}", flush=True)
            elif event.event in ("cancelled", "rejected") and event.id in self.sides:
                del self.sides[event.id]
                if event.reason in FINAL_REASONS:
                    raise twinbook.TwinbookError(f"cannot quote {self.symbol}: {event.reason}")
                if event.reason != "requested":
                    print(f"{event.id} {event.event}: {event.reason}", file=sys.stderr)


async def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", help="the venue.toml")
    parser.add_argument("--price", type=Decimal, default=Decimal(100), help="to quote around")
    parser.add_argument("--symbol", help="by default the first")
    parser.add_argument("--account", help="by default the first")
    options = parser.parse_args()
    async with twinbook.connect_async(
        options.config, options.account, cancel_on_disconnect_s=5
    ) as client:
        await MarketMaker(client, options.symbol, options.price).run()


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(main())
    except twinbook.TwinbookError as error:
        sys.exit(str(error))
