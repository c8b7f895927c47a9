"""The ClOrdIDs that each session has used, on whichever partition."""

from typing import NamedTuple

from twinbook.gateway.fix.store import Store

MAX_UNFILED = 4096


class Use(NamedTuple):
    key: int  # of the order that a ClOrdID names
    day: int


class ClOrdIds:
    """New names are filed many turns' worth at a time, which touches far fewer pages.

    Until then the batch of requests that brought a name must stay in the store, to `restore` it.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._unfiled: dict[tuple[int, int, str], tuple[int, int]] = {}
        self._highest: dict[int, tuple[int, int, str]] = {}

    @property
    def are_many_unfiled(self) -> bool:
        """Whether it is time to `file`."""
        return len(self._unfiled) >= MAX_UNFILED

    def use_of(self, session: int, name: str) -> Use | None:
        """Return what a ClOrdID was last used for."""
        entry = (session, len(name), name)
        if entry > (self._highest.get(session) or self._find_highest(session)):
            return None  # as for most, which come from a counter
        use = self._unfiled.get(entry) or self._store.name(*entry)
        return Use(*use) if use else None

    def add(self, session: int, name: str, key: int, day: int) -> None:
        """Note a use, after `use_of` has been asked about it."""
        entry = (session, len(name), name)
        self._unfiled[entry] = (key, day)
        if entry > self._highest[session]:
            self._highest[session] = entry

    def restore(self, session: int, name: str, key: int, day: int) -> None:
        """Note a use from before a restart, unless it or a later one is known."""
        use = self.use_of(session, name)
        if use is None or use.day < day:
            self.add(session, name, key, day)

    def file(self) -> None:
        """Write the new names to the store."""
        self._store.keep_names([entry + use for entry, use in self._unfiled.items()])
        self._unfiled.clear()

    def _find_highest(self, session: int) -> tuple[int, int, str]:
        highest = self._highest[session] = (session, *self._store.highest_name(session))
        return highest
