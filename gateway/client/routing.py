"""The routing of a symbol to the partition that trades it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.legs import parse_legs
from twinbook.engine.records import UNKNOWN

MAIN = "main"  # the partition of nodes that name none


class SplitLegs(InputError, ValueError):
    """A spread is atomic, so its legs must all be in its own partition."""


class PartitionSymbols(Protocol):
    """A partition's name, and the symbols that the settings give it."""

    @property
    def name(self) -> str: ...

    @property
    def symbols(self) -> Collection[str]: ...


def partition_of_legs(spread: str, legs: Mapping[str, str], asked: str | None = None) -> str | None:
    """Return a spread's partition, given each leg's and the one asked for, or raise SplitLegs."""
    targets = {*legs.values(), *([asked] if asked else [])}
    if len(targets) > 1:
        places = [f"{symbol} is in {partition}" for symbol, partition in legs.items()]
        if asked:
            places.append(f"the spread is in {asked}")
        raise SplitLegs(
            f"{spread} cannot trade across partitions, as all its legs must fill in one command:"
            f" {', '.join(places)}"
        )
    return next(iter(targets), None)


class Router:
    """A look-up of each symbol's partition, which also works while that partition is down."""

    def __init__(self, partitions: Sequence[PartitionSymbols]) -> None:
        self._names = [each.name for each in partitions]
        self._configured = {
            symbol: index for index, each in enumerate(partitions) for symbol in each.symbols
        }
        self._listed: dict[str, int] = {}  # where each was last found; it may have moved since

    def find(self, symbol: str, catalogs: Sequence[Catalog]) -> int | None:
        """Return the index of its partition, or None. A catalog not yet known may be empty.

        A combination goes with its legs, and raises SplitLegs if they are apart.
        """
        last = self._listed.get(symbol)
        if last is not None and catalogs[last].instrument_number(symbol) != UNKNOWN:
            return last
        for index, catalog in enumerate(catalogs):
            if catalog.instrument_number(symbol) != UNKNOWN:
                self._listed[symbol] = index
                return index
        legs = parse_legs(symbol)
        if symbol in self._configured or not legs:
            return self._configured.get(symbol, last)
        found = {leg.symbol: self.find(leg.symbol, catalogs) for leg in legs}
        targets = {leg: self._names[index] for leg, index in found.items() if index is not None}
        partition = partition_of_legs(symbol, targets)
        return None if partition is None else self._names.index(partition)
