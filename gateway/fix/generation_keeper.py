"""The keeper of the FIX store's generation in one partition, which advances as sessions change."""

import asyncio
from collections.abc import Callable

from twinbook.gateway.fix.store import Store
from twinbook.gateway.generations import advance_generation, check_generation
from twinbook.gateway.upstream import Partition

INTERVAL_S = 60.0


class GenerationKeeper:
    """The task that advances the generation, and its part in the acceptor's turns.

    No command is sent before the first advance, so two copies of a store never both send one.
    """

    def __init__(
        self,
        partition: Partition,
        number: int,
        gateway: str,
        store: Store,
        wake: Callable[[], None],
    ) -> None:
        """`number` is the partition's in the store."""
        self.has_advanced = False
        self.is_due = asyncio.Event()
        self._partition = partition
        self._number = number
        self._store = store
        self._wake = wake
        self._generation = self._saved = store.generation(number, gateway)
        self._is_committed = asyncio.Event()

    async def check(self) -> None:
        """Raise StoreBehind if the store is an old copy."""
        await check_generation(self._partition, self._generation, self._store.path)

    async def run(self) -> None:
        """Advance whenever that is due, but not often, until cancelled."""
        while await self.is_due.wait():
            self.is_due.clear()
            path = self._store.path
            await advance_generation(self._partition, self._generation, path, self._keep)
            self.has_advanced = True
            self._wake()
            await asyncio.sleep(INTERVAL_S)

    def save(self) -> None:
        """In a turn, write a new generation to the store."""
        if self._saved is not self._generation:
            self._saved = self._generation
            self._store.keep_generation(self._number, self._saved.number)

    def note_commit(self) -> None:
        """At the end of a turn, let the venue hear of what `save` wrote."""
        if self._saved is self._generation:
            self._is_committed.set()

    async def _keep(self, number: int) -> None:
        self._generation = self._generation._replace(number=number)
        self._is_committed.clear()
        self._wake()
        await self._is_committed.wait()
