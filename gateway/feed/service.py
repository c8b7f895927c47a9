"""The gateway's market data: follows the venue's events, and publishes what they change.

It gives up the event loop after each slice of events. When it falls behind, its client stops
reading, and the node keeps nothing for it but its place.
"""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path

from twinbook.engine.records import Event
from twinbook.engine.structs import Rows
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.feed.checkpoint import CheckpointStore
from twinbook.gateway.feed.itch.publisher import MoldConfig, Publisher
from twinbook.gateway.feed.pipeline import (
    Checkpoint,
    Pipeline,
    checkpoint_of,
    renamed,
    session_name,
)
from twinbook.gateway.feed.websocket.subscriptions import Hub
from twinbook.gateway.tasks import run_together
from twinbook.gateway.upstream import Partition, file_of, new_beginning
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.feed")

CHECKPOINT_S = 30.0


class FeedService:
    def __init__(
        self, partition: Partition, label: str | None, folder: Path, mold: MoldConfig | None
    ) -> None:
        """`label` is the partition's name, where the venue has several."""
        self._partition = partition
        self._of = f" of {label}" if label else ""
        self._store = CheckpointStore(file_of(partition.name, folder / "feed.npz"), partition.venue)
        self._mold = mold
        self._saver = ThreadPoolExecutor(1, "feed-checkpoint")
        self._received_seq, self._received_hash = 0, b""
        self._saved_seq = 0
        self._next_save = 0.0
        self._warnings: set[str] = set()
        self.hub = Hub(label)

    async def run(self) -> None:
        """Serve until cancelled."""
        with self._saver:
            start = await asyncio.to_thread(self._store.load)
            while True:
                try:
                    await run_together(self._serve(start), self.hub.follow_implied())
                except Refusal as refusal:
                    start = await self._begin_anew(start, refusal)

    async def _serve(self, start: Checkpoint) -> None:
        self._saved_seq = self._received_seq = start.seq
        self._received_hash = bytes.fromhex(start.history_hash)
        async with AsyncExitStack() as stack:
            publisher = stack.enter_context(Publisher(self._mold)) if self._mold else None
            client, market, events = await self._resume(stack, start)
            stack.callback(self._save, market)
            present = await self._present_seq()
            # What is already history goes out only to those who ask for it.
            await self._apply(market, events, None)
            while market.seq < present:
                await self._apply(market, await self._receive(client), None)
            self.hub.open(market, client.epoch)
            log.info("market data%s is current at command %d", self._of, market.seq)
            if self._mold and publisher:
                session = self._mold.session or session_name(self._partition.venue, market.origin)
                session = renamed(session, market.renamings)
                publisher.begin(session, market.history)
                name, following = session.decode(), market.history.next
                log.info("ITCH session %s%s is at message %d", name, self._of, following)
                self._warn_of_gaps(market)
            while True:
                events = await self._receive(client)
                self.hub.note_epoch(client.epoch)
                await self._apply(market, events, publisher)

    async def _present_seq(self) -> int:
        async with self._partition.connect() as probe:
            return probe.seq

    async def _begin_anew(self, old: Checkpoint, refusal: Refusal) -> Checkpoint:
        """Return where to start over, now that the primary will not go on from the last place."""
        self.hub.close()
        seq = self._received_seq
        stuck = f"market data{self._of} cannot go on from command {seq}: {refusal}"
        state = await new_beginning(
            self._partition, (seq, self._received_hash), stuck, self._store.path
        )
        log.warning("%s; market data%s begins anew after command %d", refusal, self._of, state.seq)
        start = await asyncio.to_thread(checkpoint_of, state)
        # A name that is not set by hand changes with the stream's origin anyway.
        is_renamed = state.seq < seq or bool(seq and self._mold and self._mold.session)
        start = start._replace(renamings=old.renamings + is_renamed)
        await asyncio.wrap_future(self._saver.submit(self._store.save, start))
        return start

    async def _resume(
        self, stack: AsyncExitStack, start: Checkpoint
    ) -> tuple[AsyncClient, Pipeline, Rows]:
        client = self._partition.connect(after=start.seq, after_hash=self._received_hash)
        await stack.enter_async_context(client)
        events = await self._receive(client)  # there is always that of this client's arrival
        history_bytes = self._mold.history_bytes if self._mold else 0
        market = await asyncio.to_thread(_compiled_market, client, start, history_bytes)
        return client, market, events

    async def _receive(self, client: AsyncClient) -> Rows:
        events = await client.receive(None)
        self._received_seq, self._received_hash = client.seq, client.seq_hash
        return events

    async def _apply(self, market: Pipeline, events: Rows, publisher: Publisher | None) -> None:
        for update in market.apply(events):
            if publisher:
                publisher.publish()
            self.hub.publish(update)
            await asyncio.sleep(0)
        if time.monotonic() >= self._next_save:
            self._save(market)
            if publisher:
                self._warn_of_gaps(market)

    def _save(self, market: Pipeline) -> None:
        self._next_save = time.monotonic() + CHECKPOINT_S
        if self._saved_seq < market.seq == self._received_seq:
            self._saved_seq = market.seq
            self._saver.submit(self._store.save, market.checkpoint(self._received_hash))

    def _warn_of_gaps(self, market: Pipeline) -> None:
        warnings = market.encoder.warnings()
        for warning in warnings:
            if warning not in self._warnings:
                log.warning("%s", warning)
        self._warnings = set(warnings)


def _compiled_market(client: AsyncClient, start: Checkpoint, history_bytes: int) -> Pipeline:
    """Make a market whose compiled code is ready, so that the event loop never waits for it."""
    market = Pipeline(client.catalog, start, history_bytes)
    market.encoder.encode(market.tracker.follow(Event.zeros(0)))
    market.tracker.shown()
    return market
