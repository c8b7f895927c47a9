"""The ClOrdIDs that each session has used, on whichever partition."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

from twinbook.gateway.fix.store_cl_ord_ids import StoredClOrdIds, Use

MAX_UNSAVED = 4096
SHORTEST_RUN = 8  # of those that are saved as one


@dataclass(slots=True)
class _Unsaved:
    keys: dict[str, int] = field(default_factory=dict)
    are_rising: bool = True  # each was the session's highest so far


class ClOrdIds:
    """The index from a session's ClOrdIDs to their orders.

    New ones are saved many turns' worth at a time, which writes far fewer pages. Until then the
    batch of requests that brought a ClOrdID must stay in the store, to `restore` it.
    """

    def __init__(self, stored: StoredClOrdIds, day: int) -> None:
        self.day = day  # of all that are unsaved, so `save` before changing it
        self._stored = stored
        self._unsaved: dict[int, _Unsaved] = {}
        self._unsaved_count = 0
        self._highest: dict[int, tuple[int, str]] = {}

    @property
    def are_many_unsaved(self) -> bool:
        """Whether it is time to `save`."""
        return self._unsaved_count >= MAX_UNSAVED

    def use_of(self, session: int, cl_ord_id: str) -> Use | None:
        """Return what a ClOrdID was last used for."""
        if (len(cl_ord_id), cl_ord_id) > self._highest_of(session):
            return None  # as for most, which come from a counter
        if (unsaved := self._unsaved.get(session)) and cl_ord_id in unsaved.keys:
            return Use(unsaved.keys[cl_ord_id], self.day)
        return self._stored.use_of(session, cl_ord_id)

    def count_unused(self, session: int, cl_ord_ids: Sequence[str]) -> int:
        """Return how many of some ClOrdIDs come before the first that would be used again."""
        if self._are_rising(session, cl_ord_ids):
            return len(cl_ord_ids)
        seen: set[str] = set()
        for each in cl_ord_ids:
            if each in seen or self.use_of(session, each):
                break
            seen.add(each)
        return len(seen)

    def add(self, session: int, cl_ord_ids: Sequence[str], first_key: int) -> None:
        """Note the uses of some ClOrdIDs, whose keys follow each other."""
        unsaved = self._unsaved.get(session) or self._unsaved.setdefault(session, _Unsaved())
        if self._are_rising(session, cl_ord_ids):
            self._highest[session] = len(cl_ord_ids[-1]), cl_ord_ids[-1]
        else:
            unsaved.are_rising = False
            self._highest[session] = max(self._highest[session], *_ranks(cl_ord_ids))
        keys = range(first_key, first_key + len(cl_ord_ids))
        unsaved.keys.update(zip(cl_ord_ids, keys, strict=True))
        self._unsaved_count += len(keys)

    def restore(self, session: int, cl_ord_id: str, key: int, day: int) -> None:
        """Save a use from before a restart, unless it or a later one is known."""
        use = self.use_of(session, cl_ord_id)
        if use is None or use.day < day:
            self._stored.keep(session, [(cl_ord_id, key)], day)
            self._highest[session] = max(self._highest[session], (len(cl_ord_id), cl_ord_id))

    def save(self) -> None:
        """Write the new ClOrdIDs to the store."""
        for session, unsaved in self._unsaved.items():
            keys = unsaved.keys
            if unsaved.are_rising and len(keys) >= SHORTEST_RUN:
                self._stored.keep_rising(session, [*keys], [*keys.values()], self.day)
            else:
                self._stored.keep(session, keys.items(), self.day)
        self._unsaved, self._unsaved_count = {}, 0

    def _are_rising(self, session: int, cl_ord_ids: Sequence[str]) -> bool:
        ranks = _ranks(cl_ord_ids)
        return all(map(operator.lt, [self._highest_of(session), *ranks], ranks))

    def _highest_of(self, session: int) -> tuple[int, str]:
        if session not in self._highest:
            self._highest[session] = self._stored.highest(session)
        return self._highest[session]


def _ranks(cl_ord_ids: Sequence[str]) -> list[tuple[int, str]]:
    return [*zip(map(len, cl_ord_ids), cl_ord_ids, strict=True)]
