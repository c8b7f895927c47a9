"""The books and instruments of all partitions, found by Symbol."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import AssetPair, Catalog, Instrument
from twinbook.engine.model.legs import SEPARATOR
from twinbook.engine.records import MAX_LEGS
from twinbook.gateway.client.routing import MAIN, Router, SplitLegs
from twinbook.gateway.feed.books import Book
from twinbook.gateway.feed.source import BookSource
from twinbook.gateway.fix.market.book_log import BookLog
from twinbook.gateway.fix.session.codec import from_wire, to_wire
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.http.partitions import require_book
from twinbook.gateway.upstream import Partition

CATCH_UP_S = 30.0  # how long requests wait for a partition's feed, from the first that needed it

_NOTHING = Catalog()


class Listing(NamedTuple):
    instrument: Instrument
    assets: AssetPair | None  # if it is funded


class CatchingUp(Exception):
    """A partition's books are not there yet, and the request can still wait for them."""


class Directory:
    """A look-up of books. Its methods raise RequestRejected, or CatchingUp."""

    def __init__(self, partitions: Sequence[Partition], sources: Sequence[BookSource]) -> None:
        self._names = [each.name for each in partitions]
        self._sources = sources
        self._router = Router(partitions)
        self._deadlines = [math.inf] * len(sources)

    def listings(self) -> list[Listing]:
        """Return every listed instrument."""
        catalogs = self._catalogs()
        for index in range(len(catalogs)):
            self._require_open(index)
        return [
            Listing(instrument, catalog.funded.get(number))
            for catalog in catalogs
            for number, instrument in catalog.listed().items()
        ]

    def listing(self, symbol: str) -> Listing:
        """Return the instrument of a Symbol."""
        partition, book = self.find(symbol)
        return Listing(book.instrument, self._catalogs()[partition].funded.get(book.number))

    def find(self, symbol: str) -> tuple[int, Book]:
        """Return a Symbol's partition and book."""
        text, catalogs = from_wire(symbol), self._catalogs()
        if text.count(SEPARATOR) >= MAX_LEGS:
            raise RequestRejected("unknown_symbol", f"a spread has {MAX_LEGS} legs at most")
        try:
            found = self._router.find(text, catalogs)
            for index in range(len(catalogs)) if found is None else [found]:
                self._require_open(index)
            pipeline = self._sources[index := found or 0].pipeline
            assert pipeline
            return index, pipeline.books[require_book(catalogs[index], text)]
        except (InputError, SplitLegs) as error:
            raise RequestRejected("unknown_symbol", to_wire(f"{error!s:.200}")) from None

    def follow(self, partition: int, book: Book) -> BookLog:
        """Join the log of a book that `find` has just returned."""
        name = self._names[partition]
        return BookLog.join(self._sources[partition], book, "" if name == MAIN else f"{name}:")

    def _catalogs(self) -> list[Catalog]:
        return [each.pipeline.catalog if each.pipeline else _NOTHING for each in self._sources]

    def _require_open(self, index: int) -> None:
        name = self._names[index]
        if self._sources[index].pipeline:
            self._deadlines[index] = math.inf
            return
        if self._sources[index].has_failed:
            self._deadlines[index] = math.inf
            raise RequestRejected("unavailable", f"the gateway has no market data of {name}")
        for source in self._sources:
            source.wanted.set()
        now = time.monotonic()
        self._deadlines[index] = min(self._deadlines[index], now + CATCH_UP_S)
        if now < self._deadlines[index]:
            raise CatchingUp
        raise RequestRejected("unavailable", f"the market data of {name} has not yet caught up")
