"""The gateway's market data: follows the venue's events, and publishes what they change.

It gives up the event loop after each slice of events. When it falls behind, its client stops
reading, and the node keeps nothing for it but its place.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path

from twinbook.engine.errors import TwinbookError
from twinbook.engine.layout import Rows
from twinbook.engine.matcher import Matcher
from twinbook.engine.records import Event
from twinbook.gateway.aio import AsyncClient
from twinbook.gateway.feed.market import Checkpoint, Market, checkpoint_of, session_name
from twinbook.gateway.feed.publisher import MoldPlan, Publisher
from twinbook.gateway.feed.store import CheckpointStore
from twinbook.gateway.feed.streams import Hub
from twinbook.replication.handshake import Refusal

log = logging.getLogger("twinbook.feed")

CHECKPOINT_S = 30.0


class FeedService:
    def __init__(
        self,
        connect: Callable[..., AsyncClient],
        venue: bytes,
        folder: Path,
        oldest_state: Callable[[], Matcher | None],
        mold: MoldPlan | None = None,
    ) -> None:
        """`oldest_state` gives the state at the start of a journal that has been shortened."""
        self._connect = connect
        self._venue = venue
        self._store = CheckpointStore(folder, venue)
        self._oldest_state = oldest_state
        self._mold = mold
        self._saver = ThreadPoolExecutor(1, "feed-checkpoint")
        self._received_seq, self._received_hash = 0, b""
        self._saved_seq = 0
        self._next_save = 0.0
        self._warnings: set[str] = set()
        self.hub = Hub()

    async def run(self) -> None:
        """Serve until cancelled."""
        async with AsyncExitStack() as stack:
            publisher = stack.enter_context(Publisher(self._mold)) if self._mold else None
            stack.enter_context(self._saver)
            client, market, events = await self._start(stack)
            stack.callback(self._save, market)
            present = await self._present_seq()
            # What is already history goes out only to those who ask for it.
            await self._apply(market, events, None)
            while market.seq < present:
                await self._apply(market, await self._receive(client), None)
            self.hub.open(market, client.epoch)
            log.info("market data is current at command %d", market.seq)
            if self._mold and publisher:
                session = self._mold.session or session_name(self._venue, market.origin)
                publisher.begin(session, market.history)
                log.info("ITCH session %s is at message %d", session.decode(), market.history.next)
                self._warn_of_gaps(market)
            while True:
                events = await self._receive(client)
                self.hub.note_epoch(client.epoch)
                await self._apply(market, events, publisher)

    async def _present_seq(self) -> int:
        async with self._connect() as probe:
            return probe.seq

    async def _start(self, stack: AsyncExitStack) -> tuple[AsyncClient, Market, Rows]:
        start = await asyncio.to_thread(self._store.load)
        self._saved_seq = start.seq
        try:
            return await self._resume(stack, start)
        except Refusal as refusal:
            oldest = await asyncio.to_thread(self._oldest_state)
            if oldest is None or oldest.seq < start.seq:
                raise self._cannot_resume(start, str(refusal)) from None
            log.warning("%s; the market data begins anew from a node's snapshot", refusal)
        return await self._resume(stack, await asyncio.to_thread(checkpoint_of, oldest))

    async def _resume(
        self, stack: AsyncExitStack, start: Checkpoint
    ) -> tuple[AsyncClient, Market, Rows]:
        client = self._connect(after=start.seq, after_hash=bytes.fromhex(start.history_hash))
        await stack.enter_async_context(client)
        events = await self._receive(client)  # there is always that of this client's arrival
        history_bytes = self._mold.history_bytes if self._mold else 0
        market = await asyncio.to_thread(_compiled_market, client, start, history_bytes)
        return client, market, events

    async def _receive(self, client: AsyncClient) -> Rows:
        events = await client.receive(None)
        self._received_seq, self._received_hash = client.seq, client.seq_hash
        return events

    def _cannot_resume(self, start: Checkpoint, why: str) -> TwinbookError:
        return TwinbookError(
            f"market data cannot go on from command {start.seq}: {why}. If the venue's history has"
            f" changed, remove {self._store.path}; if the start of its journal is gone, put a copy"
            " of a running gateway's there"
        )

    async def _apply(self, market: Market, events: Rows, publisher: Publisher | None) -> None:
        for update in market.apply(events):
            if publisher:
                publisher.publish()
            self.hub.publish(update)
            await asyncio.sleep(0)
        if time.monotonic() >= self._next_save:
            self._save(market)
            if publisher:
                self._warn_of_gaps(market)

    def _save(self, market: Market) -> None:
        self._next_save = time.monotonic() + CHECKPOINT_S
        if self._saved_seq < market.seq == self._received_seq:
            self._saved_seq = market.seq
            self._saver.submit(self._store.save, market.checkpoint(self._received_hash))

    def _warn_of_gaps(self, market: Market) -> None:
        warnings = market.encoder.warnings()
        for warning in warnings:
            if warning not in self._warnings:
                log.warning("%s", warning)
        self._warnings = set(warnings)


def _compiled_market(client: AsyncClient, start: Checkpoint, history_bytes: int) -> Market:
    """Make a market whose compiled code is ready, so that the event loop never waits for it."""
    market = Market(client.catalog, start, history_bytes)
    market.encoder.encode(market.tracker.follow(Event.zeros(0)))
    market.tracker.shown()
    return market
