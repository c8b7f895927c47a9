"""Every partition's hub, and which of them has a symbol."""

import asyncio
from collections.abc import Sequence

from twinbook.engine.model.catalog import Catalog
from twinbook.gateway.feed.streams import Hub, not_current
from twinbook.gateway.web.layout import Layout

CATCH_UP_S = 2.0  # how long a request waits for a gateway that has just started

_NOTHING = Catalog()


class Hubs:
    def __init__(self, layout: Layout, hubs: Sequence[Hub]) -> None:
        self._layout = layout
        self.all = hubs

    async def until_any_open(self) -> None:
        """Wait a little for market data, of whichever partition."""
        if not any(hub.market for hub in self.all):
            await _until_open(self.all, None)

    async def partition_of(self, symbol: str) -> int:
        """Return the index of the open hub that has a symbol, if any has."""
        catalogs = [hub.market.books.catalog if hub.market else _NOTHING for hub in self.all]
        hub = self.all[index := self._layout.find(symbol, catalogs) or 0]
        if not hub.market:
            await _until_open([hub], hub.label)
        return index


async def _until_open(hubs: Sequence[Hub], label: str | None) -> None:
    waits = [asyncio.create_task(hub.opened.wait()) for hub in hubs]
    try:
        done, _ = await asyncio.wait(waits, timeout=CATCH_UP_S, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for each in waits:
            each.cancel()
    if not done:
        raise not_current(label)
