"""A search of one account's ended orders or fills in one partition."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine.structs import Rows
from twinbook.gateway.web.history.records import (
    LAST,
    Entry,
    Place,
    hash_ids,
    ids_of,
    pack_id,
    pick,
)


@dataclass
class Search:
    """What is sought, and what has been found so far. It goes on in short steps."""

    kind: type[Entry]
    account: int
    after: Place  # in its direction; it moves with each step
    limit: int
    is_newest_first: bool = False
    seqs: tuple[int, int] = (0, LAST)  # the first and the last; likewise the times
    times: tuple[int, int] = (0, LAST)
    id: str | None = None
    allowed: Mapping[str, Collection[int]] = field(default_factory=dict)  # values, by field
    is_busted: bool | None = None
    found: list[np.void] = field(default_factory=list)
    is_done: bool = False

    @property
    def id_hashes(self) -> list[bytes | None]:
        """The hash of each form of the id. A block that has the id holds one of them."""
        return [None] * 2 if self.id is None else [*map(bytes, hash_ids(self._id_forms)[:, None])]

    def take(self, entries: Rows, busts: Collection[int]) -> None:
        """Keep the wanted ones among the account's next entries, which are given oldest first."""
        seqs, ranks, times = entries["seq"], entries["rank"], entries["time"]
        is_beyond = np.less if self.is_newest_first else np.greater
        seq, rank = self.after
        wanted = is_beyond(seqs, seq) | (seqs == seq) & is_beyond(ranks, rank)
        wanted &= (self.seqs[0] <= seqs) & (seqs <= self.seqs[1])
        wanted &= (self.times[0] <= times) & (times <= self.times[1])
        for name, values in self.allowed.items():
            wanted &= np.isin(entries[name], list(values))
        if self.id is not None:
            wanted &= (ids_of(entries) == self._id_forms[:, None]).all(axis=2).any(axis=0)
        if self.is_busted is not None:
            wanted &= np.isin(entries["trade_id"], list(busts)) == self.is_busted
        positions = wanted.nonzero()[0][:: -1 if self.is_newest_first else 1]
        self.found += list(pick(entries, positions[: self.limit - len(self.found)]))
        self.is_done = len(self.found) == self.limit

    @property
    def _id_forms(self) -> Rows:
        """A client that makes its own records may have sent a whole number as text."""
        forms = pack_id(str(self.id)) + pack_id(str(self.id), as_text=True)
        return np.frombuffer(forms, "<u8").reshape(2, -1)
