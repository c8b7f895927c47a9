"""One catalog for several partitions, and the tables that turn its numbers into theirs."""

from collections.abc import Mapping

import numpy as np

from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.legs import format_legs
from twinbook.engine.records import BY_LEGS, LEGS_PER_RECORD, UNKNOWN, Action, Column, CommandHead
from twinbook.engine.structs import Rows
from twinbook.replication.transport.handshake import Refusal

_LEG = [("instrument", "<i4"), ("ratio", "<i4")]
_LEGS_RECORD = np.dtype([("head", CommandHead.dtype), ("legs", _LEG, LEGS_PER_RECORD)])


class MergedCatalog(Catalog):
    """The catalog of all partitions, which only grows. `partitions` names each instrument's."""

    def __init__(self) -> None:
        super().__init__()
        self.partitions: list[str] = []
        self._numbers: dict[tuple[str, str], int] = {}

    def number_in(self, partition: str, instrument: Instrument) -> int:
        """Return the number of a partition's instrument, adding it if it is new."""
        number = self._numbers.setdefault((partition, instrument.symbol), len(self.instruments))
        if number == len(self.instruments):
            self.add_instrument(instrument)
            self.partitions.append(partition)
        assumed = self.instruments[number]
        if assumed is not instrument and _terms(assumed) != _terms(instrument):
            raise Refusal(
                f"{partition} has {instrument.symbol} with {_terms(instrument)}, but venue.toml"
                f" says {_terms(assumed)}; correct the file"
            )
        return number

    def number_of_account(self, name: str, preferred: int) -> int:
        """Return an account's number. A new one gets its partition's number if that is free."""
        if self.account_number(name) == UNKNOWN:
            is_taken = any(self.accounts[preferred : preferred + 1])
            self.name_account(len(self.accounts) if is_taken else preferred, name)
        return self.account_number(name)

    def take_over(self, other: "MergedCatalog") -> None:
        """Begin with another's numbers."""
        for partition, instrument in zip(other.partitions, other.instruments, strict=True):
            self.number_in(partition, instrument)
        for name, number in other.named_accounts().items():
            self.number_of_account(name, number)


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
