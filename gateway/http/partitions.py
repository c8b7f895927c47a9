"""Partitions and symbols as the API shows them. A venue with one partition shows none."""

import re
from collections.abc import Sequence

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.legs import parse_legs
from twinbook.engine.records import UNKNOWN
from twinbook.gateway.client.routing import Router, SplitLegs
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.upstream import Partition

StreamPosition = int | str
"""A sequence number, or with several partitions one for each, as in "p1:12,p2:40"."""

_NUMBER = re.compile(r"[0-9]{1,19}")


class Partitions:
    """The venue's partitions: which one has a symbol, and stream positions across all of them."""

    def __init__(self, partitions: Sequence[Partition]) -> None:
        self.all = partitions
        self.is_partitioned = len(partitions) > 1
        self._names = [each.name for each in partitions]
        self._router = Router(partitions)

    def label(self, partition: Partition) -> str | None:
        """Return the name by which messages tell a partition from the others, if there are any."""
        return partition.name if self.is_partitioned else None

    def find(self, symbol: str, catalogs: Sequence[Catalog]) -> int | None:
        """Return the index of a symbol's partition, or None if the venue has no such symbol."""
        if not self.is_partitioned:
            return 0
        try:
            index = self._router.find(symbol, catalogs)
        except SplitLegs as error:
            raise ApiError(Code.BAD_REQUEST, str(error)) from None
        for name, catalog in zip(self._names, catalogs, strict=True):
            if index is None and not catalog.instruments:
                raise ApiError(Code.UNAVAILABLE, f"{symbol!r:.80} may be in {name}, which is down")
        return index

    def position(self, seqs: Sequence[int | str]) -> StreamPosition:
        """Format a sequence number for each partition as one position."""
        if not self.is_partitioned:
            return seqs[0]
        return ",".join(f"{name}:{seq}" for name, seq in zip(self._names, seqs, strict=True))

    def parse_position(self, text: str) -> list[int]:
        """Parse an `after`. A partition that it does not name, being newer, is at its start."""
        return [seq for (seq,) in self.parse_places(text, max_numbers=1)]

    def parse_places(self, text: str, max_numbers: int = 2) -> list[list[int]]:
        """Parse an `after` whose sequence numbers may each have a second number, as in "12.3"."""
        if not self.is_partitioned or text == "0":
            given = {self._names[0]: text}
        else:
            given = dict(part.partition(":")[::2] for part in text.split(","))
        places = {name: place.split(".", max_numbers - 1) for name, place in given.items()}
        for name, numbers in places.items():
            is_valid = all(_NUMBER.fullmatch(each) and int(each) < 2**63 for each in numbers)
            if name not in self._names or not is_valid:
                example = self.position([12] * len(self._names))
                raise ApiError(Code.BAD_REQUEST, f"after: must be as it was given, like {example}")
        return [[*map(int, places.get(name, "0"))] for name in self._names]


def own_symbol(catalog: Catalog, symbol: str) -> str:
    """Return the symbol of the book that has a combination's legs, even reversed, if any has."""
    number = catalog.spread_number(parse_legs(symbol) or (), either_way=True)
    return symbol if number == UNKNOWN else catalog.instruments[number].symbol


def require_book(catalog: Catalog, symbol: str) -> int:
    """Return a book's number. Only its own symbol will do, which fixes the sign of its prices."""
    if (own := own_symbol(catalog, symbol)) != symbol:
        raise InputError(f"those legs trade as {own!r}")
    return catalog.require_instrument(symbol)
