"""One catalog for several partitions, and the tables that turn its numbers into theirs."""

from collections.abc import Mapping, Sequence

import numpy as np

from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.legs import format_legs
from twinbook.engine.records import BY_LEGS, LEGS_PER_RECORD, UNKNOWN, Action, Column, CommandHead
from twinbook.engine.structs import Rows
from twinbook.replication.transport.handshake import Refusal

_LEG = [("instrument", "<i4"), ("ratio", "<i4")]
_LEGS_RECORD = np.dtype([("head", CommandHead.dtype), ("legs", _LEG, LEGS_PER_RECORD)])


class MergedCatalog(Catalog):
    """The catalog of all partitions. `partitions` names each instrument's."""

    def __init__(self) -> None:
        super().__init__()
        self.partitions: list[str] = []
        self._numbers: dict[tuple[str, int], int] = {}  # by partition and its own number
        self._assumed: dict[tuple[str, str], int] = {}  # by partition and symbol, until it answers
        self._rules_versions: dict[str, int] = {}

    def assume(self, partition: str, instrument: Instrument) -> None:
        """Number an instrument that `venue.toml` gives to a partition that has not answered."""
        if self.instrument_number(instrument.symbol) == UNKNOWN:
            self._assumed[partition, instrument.symbol] = self._add(partition, instrument)

    def number_in(self, partition: str, own: Catalog, own_number: int) -> int:
        """Return the number of an instrument of a partition's catalog, adding it if it is new."""
        instrument, is_delisted = own.instruments[own_number], own_number in own.delisted
        number = self._numbers.get((partition, own_number))
        if number is None and not is_delisted:
            number = self._assumed.pop((partition, instrument.symbol), None)
        if number is None:
            legs = [self.number_in(partition, own, leg) for leg in own.leg_numbers(own_number)]
            number = self._add(partition, instrument, legs, is_delisted)
        self._numbers[partition, own_number], assumed = number, self.instruments[number]
        if assumed is not instrument and _terms(assumed) != _terms(instrument):
            raise Refusal(
                f"{partition} has {instrument.symbol} with {_terms(instrument)}, but venue.toml"
                f" says {_terms(assumed)}; correct the file"
            )
        return number

    def amend(self, partition: str, own: Catalog) -> None:
        """Take a partition's delistings, assets and version of the rules. The lowest counts."""
        for own_number in own.delisted:
            self.delist(self._numbers[partition, own_number])
            if (key := (partition, own.instruments[own_number].symbol)) in self._assumed:
                self.delist(self._assumed.pop(key))
        self.assets |= own.assets
        self.funded |= {self._numbers[partition, n]: pair for n, pair in own.funded.items()}
        self._rules_versions[partition] = own.rules_version
        self.rules_version = min(self._rules_versions.values())

    def number_of_account(self, name: str, preferred: int) -> int:
        """Return an account's number. A new one gets its partition's number if that is free."""
        if self.account_number(name) == UNKNOWN:
            is_taken = any(self.accounts[preferred : preferred + 1])
            self.name_account(len(self.accounts) if is_taken else preferred, name)
        return self.account_number(name)

    def take_over(self, other: "MergedCatalog") -> None:
        """Begin with another's numbers."""
        for number, instrument in enumerate(other.instruments):
            legs, is_delisted = other.leg_numbers(number), number in other.delisted
            self._add(other.partitions[number], instrument, legs, is_delisted)
        self._numbers, self._assumed = dict(other._numbers), dict(other._assumed)
        for name, number in other.named_accounts().items():
            self.number_of_account(name, number)

    def _add(
        self,
        partition: str,
        instrument: Instrument,
        legs: Sequence[int] = (),
        is_delisted: bool = False,
    ) -> int:
        """Give an instrument the next number. A delisted one takes no symbol, and needs `legs`."""
        number = len(self.instruments)
        self.partitions.append(partition)
        if is_delisted:
            self.instruments.append(instrument)
            self.delisted.add(number)
            self._leg_numbers[number] = tuple(legs)
            self.default_instrument = max(self.default_instrument, 0)
        else:
            self.add_instrument(instrument)
        return number


def _terms(instrument: Instrument) -> str:
    legs = f", legs {format_legs(sorted(instrument.legs))}" * bool(instrument.legs)
    return f"tick {instrument.tick}{legs} and lot {instrument.lot}"


def leg_terms(records: Rows) -> tuple[Rows, Rows]:
    """Return where the records of legs are, and a view of all as if they were such records."""
    is_legs = (records["action"] == Action.TEXT.value) & (records["column"] == Column.LEGS.value)
    return np.flatnonzero(is_legs), records.view(_LEGS_RECORD)["legs"]


class Numbering:
    """The numbers that one partition gives to instruments or to accounts, and the merged ones."""

    def __init__(self) -> None:
        self.merged: dict[int, int] = {}  # by its own number; an account with no name has none
        self.update({})

    def update(self, merged: Mapping[int, int]) -> None:
        """Note the merged numbers for more of the partition's own."""
        self.merged.update(merged)
        owns, numbers = list(self.merged), list(self.merged.values())
        self._outward = np.full(max(owns, default=0) + 1 - BY_LEGS, UNKNOWN, np.int32)
        self._outward[BY_LEGS:] = range(BY_LEGS, 0)  # a negative index finds itself
        self._outward[owns] = numbers
        self._inward = np.full(max(numbers, default=0) + 2, UNKNOWN, np.int32)
        self._inward[numbers] = owns

    def outward(self, numbers: Rows) -> Rows:
        """Return the merged numbers for the partition's."""
        return self._outward[numbers]

    def inward(self, numbers: Rows) -> Rows:
        """Return the partition's numbers for merged ones; UNKNOWN where it has none."""
        return self._inward.take(numbers.astype(np.uint32), mode="clip")
