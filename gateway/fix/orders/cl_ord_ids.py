"""The ClOrdIDs that each session has used, on whichever partition."""

from typing import NamedTuple

from twinbook.gateway.fix.store import Store

MAX_UNSAVED = 4096


class Use(NamedTuple):
    """The last use of a ClOrdID."""

    key: int  # of the order that a ClOrdID names
    day: int


class ClOrdIds:
    """The index from a session's ClOrdIDs to their orders.

    New ones are saved many turns' worth at a time, which writes far fewer pages. Until then the
    batch of requests that brought a ClOrdID must stay in the store, to `restore` it.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._unsaved: dict[tuple[int, int, str], tuple[int, int]] = {}
        self._highest: dict[int, tuple[int, int, str]] = {}

    @property
    def are_many_unsaved(self) -> bool:
        """Whether it is time to `save`."""
        return len(self._unsaved) >= MAX_UNSAVED

    def use_of(self, session: int, cl_ord_id: str) -> Use | None:
        """Return what a ClOrdID was last used for."""
        entry = (session, len(cl_ord_id), cl_ord_id)
        if entry > (self._highest.get(session) or self._find_highest(session)):
            return None  # as for most, which come from a counter
        use = self._unsaved.get(entry) or self._store.cl_ord_id_use(*entry)
        return Use(*use) if use else None

    def add(self, session: int, cl_ord_id: str, key: int, day: int) -> None:
        """Note a use, after `use_of` has been asked about it."""
        entry = (session, len(cl_ord_id), cl_ord_id)
        self._unsaved[entry] = (key, day)
        if entry > self._highest[session]:
            self._highest[session] = entry

    def restore(self, session: int, cl_ord_id: str, key: int, day: int) -> None:
        """Note a use from before a restart, unless it or a later one is known."""
        use = self.use_of(session, cl_ord_id)
        if use is None or use.day < day:
            self.add(session, cl_ord_id, key, day)

    def save(self) -> None:
        """Write the new ClOrdIDs to the store."""
        self._store.keep_cl_ord_ids([entry + use for entry, use in self._unsaved.items()])
        self._unsaved.clear()

    def _find_highest(self, session: int) -> tuple[int, int, str]:
        highest = self._highest[session] = (session, *self._store.highest_cl_ord_id(session))
        return highest
