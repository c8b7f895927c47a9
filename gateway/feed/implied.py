"""Implied prices of the public books. They are worked out only for a book that someone asks for."""

from collections.abc import Iterable
from typing import NamedTuple

from twinbook.engine.model import implied_prices
from twinbook.engine.records import ABSENT, MAX_PRICE, Phase
from twinbook.gateway.feed.books import BUY, SELL, Books

IMPLIED_LEVELS = 5  # on each side

_TRADING = (Phase.CONTINUOUS, Phase.LIMIT_STATE)


class ImpliedLevels(NamedTuple):
    """Each level's price and quantity, in ticks and lots, best first."""

    bids: list[tuple[int, int]]
    asks: list[tuple[int, int]]


NO_LEVELS = ImpliedLevels([], [])


class ImpliedPrices:
    """A calculator of the levels that spreads and their legs imply in each other's books."""

    def __init__(self, books: Books) -> None:
        self._books = books
        self._catalog = books.catalog
        self._related: dict[int, set[int]] = {}
        self._listed = 0  # instruments, when `_related` was begun

    def is_linked(self, number: int) -> bool:
        """Tell whether an instrument is a spread, or a leg of one."""
        return bool(self._catalog.instruments[number].legs or self._catalog.spreads_on(number))

    def moved_by(self, changed: Iterable[int]) -> set[int]:
        """Return the books whose implied prices may differ, now that some books have changed."""
        if self._listed != len(self._catalog.instruments):
            self._related, self._listed = {}, len(self._catalog.instruments)
        moved: set[int] = set()
        for number in filter(self.is_linked, changed):
            if number not in self._related:
                self._related[number] = {number, *implied_prices.related(self._catalog, number)}
            moved |= self._related[number]
        return moved

    def of(self, number: int) -> ImpliedLevels:
        """Return a book's best implied levels as they are now."""
        if not self.is_linked(number):
            return NO_LEVELS
        bids, asks = (
            implied_prices.implied_levels(self._catalog, number, side, self._shown, IMPLIED_LEVELS)
            for side in (BUY, SELL)
        )
        return ImpliedLevels(bids, asks)

    def _shown(self, number: int) -> implied_prices.Shown:
        book = self._books[number]
        status = book.status
        if status.phase not in _TRADING:
            return implied_prices.NOT_TRADING
        floor = -MAX_PRICE if status.negative_prices or book.instrument.legs else 1
        highest = MAX_PRICE if status.upper_band == ABSENT else status.upper_band
        return implied_prices.Shown(book.bids, book.asks, max(floor, status.lower_band), highest)
