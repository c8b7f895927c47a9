"""The upkeep of one partition's candles beside its feed.

The candles have a place of their own in the events. Where it is not the feed's, as after a crash or
when the file is new, they read the events that they lack on a connection of their own, and the
feed's other readers do not wait for that.
"""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

import numpy as np

from twinbook.engine.records import EventKind
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.client.place import Place
from twinbook.gateway.feed.books import Books
from twinbook.gateway.feed.candles.history import CandleHistory
from twinbook.gateway.feed.candles.store import CandleStore
from twinbook.gateway.feed.order_tracker import Shown, Tracker
from twinbook.gateway.feed.pipeline import Pipeline, last_seq, slices
from twinbook.gateway.upstream import Partition, earliest_state, has_lost
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.feed")

SAVE_EVERY = 2**20  # commands, while catching up
RETRY_S = 1.0

_NEEDED = [EventKind.TRADE.value, EventKind.BUSTED.value, EventKind.DELISTED.value]


class CandleKeeper:
    """A partition's candles, and whether they have caught up with its feed."""

    def __init__(self, partition: Partition, store: CandleStore, syncer: Executor) -> None:
        self._partition = partition
        self._store = store
        self._syncer = syncer
        self.history = CandleHistory(store)
        self.is_current = False

    @classmethod
    async def open(cls, stack: AsyncExitStack, partition: Partition, path: Path) -> Self:
        """Open the file, until the stack closes. Checking it takes a while, in another thread."""
        store = await asyncio.to_thread(CandleStore, path, partition.venue)
        stack.callback(store.close)
        return cls(partition, store, stack.enter_context(ThreadPoolExecutor(1, "candles-sync")))

    def join(self, pipeline: Pipeline) -> None:
        """Take trades from a pipeline, which must not have passed any that the candles lack."""
        pipeline.apply_deferred()
        pipeline.recorder, self.is_current = self.history.take, True

    def save(self, pipeline: Pipeline, place: Place) -> None:
        """Commit at the pipeline's place, unless the candles are not following it or are ahead."""
        if self.is_current and place.seq > self.history.place.seq:
            pipeline.apply_deferred()
            self._save(place)

    async def catch_up(self, pipeline: Pipeline, feed_seq: Callable[[], int]) -> None:
        """Read events until they reach the last command that the feed has begun, and join it."""
        while not self.is_current:
            seq, history_hash = self.history.place
            try:
                async with self._partition.connect(
                    after=seq, after_hash=history_hash, whole_commands=False
                ) as client:
                    await self._read(client, feed_seq)
                    self.join(pipeline)
            except Refusal as refusal:
                await self._start_over(refusal)

    async def _read(self, client: AsyncClient, feed_seq: Callable[[], int]) -> None:
        tracker, books = Tracker(Shown.zeros(0), 0), Books(client.catalog)
        while True:
            events = await client.receive(None)
            place = Place(client.seq, client.seq_hash)
            for part, _ in slices(np.compress(np.isin(events["kind"], _NEEDED), events)):
                self.history.take(books.apply(tracker.follow(part)))
                await asyncio.sleep(0)
            if place.hash and last_seq(events) <= place.seq:  # the end of a frame
                if place.seq >= min(feed_seq(), self.history.place.seq + SAVE_EVERY):
                    self._save(place)
                if place.seq >= feed_seq():
                    return

    async def _start_over(self, refusal: Refusal) -> None:
        """Go on from the venue's earliest events, keeping the candles that still hold."""
        self._store.roll_back()
        self.history = CandleHistory(self._store)
        is_lost = await has_lost(self._partition, *self.history.place)
        state = await earliest_state(self._partition)
        seq = state.seq if state else await self._partition.present_seq()
        if is_lost:
            self.history.forget_since(state.time if state else 0)
        elif seq <= self.history.place.seq:  # the refusal was not about the place
            await asyncio.sleep(RETRY_S)
            return
        log.warning("%s; the candles go on from command %d", refusal, seq)
        self._save(Place(seq))

    def _save(self, place: Place) -> None:
        self.history.save(place)
        self._syncer.submit(self._store.sync)
