"""The market data service, which follows a partition's events and publishes what they change.

The service yields the event loop before each slice of events. When it falls behind, its client
stops reading, and the node keeps nothing for it but its sequence number.
"""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import FIRST_RULES, Event
from twinbook.engine.structs import Rows
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.client.place import Place
from twinbook.gateway.feed.candles.keeper import CandleKeeper
from twinbook.gateway.feed.candles.store import store_errors
from twinbook.gateway.feed.checkpoint import CheckpointStore
from twinbook.gateway.feed.itch.publisher import MoldConfig, Publisher
from twinbook.gateway.feed.last_published import LastPublished
from twinbook.gateway.feed.pipeline import (
    SLICE_EVENTS,
    UNREAD_SLICE_EVENTS,
    Checkpoint,
    Pipeline,
    checkpoint_of,
    last_seq,
    new_renaming,
    renamed,
    session_name,
)
from twinbook.gateway.feed.websocket.hub import Hub
from twinbook.gateway.tasks import run_together
from twinbook.gateway.upstream import Partition, can_resume, file_of, restart_state
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.feed")

CHECKPOINT_S = 30.0
RETRY_S = 5.0  # after the failure of a feed that runs on demand
# Rounds of the event loop before a frame and between its slices, for the other services' answers.
YIELDS, LONG_COMMAND_YIELDS = 2, 16


class _MissedUpgrade(Refusal):
    """A gateway of release 0.1.0 wrote the checkpoint after the upgrade, so it may be wrong."""


class FeedService:
    """One partition's market data: its pipeline, checkpoints, ITCH publisher, candles and hub."""

    def __init__(
        self,
        partition: Partition,
        label: str | None,
        folder: Path,
        mold: MoldConfig | None,
        has_candles: bool,
    ) -> None:
        """`label` is the partition's name, where the venue has several."""
        self._partition = partition
        self._of = f" of {label}" if label else ""
        self._store = CheckpointStore(file_of(partition.name, folder / "feed.npz"), partition.venue)
        self._mold = mold
        self._candle_path = (
            file_of(partition.name, folder / "candles.sqlite") if has_candles else None
        )
        self._candles: CandleKeeper | None = None
        self._saver = ThreadPoolExecutor(1, "feed-checkpoint")
        self._received_seq, self._received_hash = 0, b""
        self._begun_seq = 0  # the last command of which any event has been received
        self._is_at_frame_end = True  # only there does a hash vouch for the history
        self._saved_seq = 0
        self._next_save = 0.0
        self._warnings: set[str] = set()
        self.hub = Hub(label)

    async def run(self) -> None:
        """Serve until cancelled. A feed that has never run waits until its hub is wanted."""
        if not self._store.path.exists():
            await self.hub.wanted.wait()
        with self._saver:
            while True:
                try:
                    await self._run_from_checkpoint()
                except TwinbookError as error:
                    if self._mold or self._candle_path:
                        raise
                    await self._wait_to_retry(error)

    async def _wait_to_retry(self, error: TwinbookError) -> None:
        """Where only FIX reads the feed, its failure must not end the sessions' trading."""
        log.error("market data%s is unavailable: %s", self._of, error)
        hub = self.hub
        hub.close()
        hub.has_failed = True
        await asyncio.sleep(RETRY_S)
        hub.has_failed = False
        hub.wanted.clear()
        await hub.wanted.wait()

    async def _run_from_checkpoint(self) -> None:
        with LastPublished(self._store.path.with_suffix(".last")) as self._published:
            start = await self._rename_if_lost(await asyncio.to_thread(self._store.load))
            while True:
                try:
                    with store_errors(self._candle_path):
                        hub = self.hub
                        await run_together(
                            self._serve(start), hub.follow_implied(), hub.follow_clock()
                        )
                except Refusal as refusal:
                    start = await self._start_over(start, refusal)

    async def _serve(self, start: Checkpoint) -> None:
        self._saved_seq = self._received_seq = start.seq
        self._received_hash, self._is_at_frame_end = bytes.fromhex(start.history_hash), True
        async with AsyncExitStack() as stack:
            publisher = stack.enter_context(Publisher(self._mold)) if self._mold else None
            if self._candle_path:
                self._candles = await CandleKeeper.open(stack, self._partition, self._candle_path)
            client, pipeline, events = await self._resume(stack, start)
            stack.callback(self._save, pipeline)
            if self._candles and self._candles.history.place == _place_of(start):
                self._candles.join(pipeline)
            is_upgraded = client.catalog.rules_version > FIRST_RULES
            present = await self._partition.present_seq()
            # Messages of past commands go out only on a request for retransmission.
            await self._apply(pipeline, events, None)
            while pipeline.seq < present:
                await self._apply(pipeline, await self._receive(client), None)
            if is_upgraded and pipeline.encoder.rules_version == FIRST_RULES:
                raise _MissedUpgrade("release 0.1.0 wrote the checkpoint after the venue's upgrade")
            self.hub.open(pipeline, client.epoch)
            log.info("market data%s is current at command %d", self._of, pipeline.seq)
            if self._mold and publisher:
                session = self._mold.session or session_name(self._partition.venue, pipeline.origin)
                session = renamed(session, pipeline.renamings)
                publisher.begin(session, pipeline.retransmit_buffer)
                name, following = session.decode(), pipeline.retransmit_buffer.next
                log.info("ITCH session %s%s is at message %d", name, self._of, following)
                self._warn_of_gaps(pipeline)
            await run_together(
                self._follow(client, pipeline, publisher), self._offer_candles(pipeline)
            )

    async def _follow(
        self, client: AsyncClient, pipeline: Pipeline, publisher: Publisher | None
    ) -> None:
        while True:
            events = await self._receive(client)
            self.hub.note_epoch(client.epoch)
            await self._apply(pipeline, events, publisher)

    async def _offer_candles(self, pipeline: Pipeline) -> None:
        if self._candles:
            await self._candles.catch_up(pipeline, lambda: self._begun_seq)
            self.hub.open_candles(self._candles.history)
            log.info("the candles%s are current", self._of)
        await asyncio.Future()

    async def _rename_if_lost(self, start: Checkpoint) -> Checkpoint:
        """Rename the session if the venue has lost commands published since the checkpoint."""
        seq, history_hash = self._published.place
        if seq <= start.seq or await can_resume(self._partition, seq, history_hash):
            return start
        await self._partition.present_seq()  # this raises a refusal that is not about the history
        log.warning("the venue no longer holds command %d, which ITCH%s published", seq, self._of)
        return await self._begin_with(start._replace(renamings=new_renaming()))

    async def _begin_with(self, start: Checkpoint) -> Checkpoint:
        await asyncio.wrap_future(self._saver.submit(self._store.save, start))
        self._published.clear()
        return start

    async def _start_over(self, old: Checkpoint, refusal: Refusal) -> Checkpoint:
        """Return where to start over, now that the checkpoint cannot be gone on from."""
        self.hub.close()
        seq = self._received_seq
        failure = f"market data{self._of} cannot go on from command {seq}: {refusal}"
        may_resume = self._is_at_frame_end and not isinstance(refusal, _MissedUpgrade)
        resume_point = (seq, self._received_hash) if may_resume else None
        state = await restart_state(self._partition, resume_point, failure)
        log.warning("%s; market data%s begins anew after command %d", refusal, self._of, state.seq)
        start = await asyncio.to_thread(checkpoint_of, state)
        # A name that is not set by hand changes with the stream's origin anyway.
        is_renamed = state.seq < seq or bool(state.seq and self._mold and self._mold.session)
        renamings = new_renaming() if is_renamed else old.renamings
        return await self._begin_with(start._replace(renamings=renamings))

    async def _resume(
        self, stack: AsyncExitStack, start: Checkpoint
    ) -> tuple[AsyncClient, Pipeline, Rows]:
        client = self._partition.connect(
            after=start.seq, after_hash=self._received_hash, whole_commands=False
        )
        await stack.enter_async_context(client)
        events = await self._receive(client)  # there is always that of this client's arrival
        history_bytes = self._mold.history_bytes if self._mold else 0
        pipeline = await asyncio.to_thread(_compiled_pipeline, client, start, history_bytes)
        return client, pipeline, events

    async def _receive(self, client: AsyncClient) -> Rows:
        events = await client.receive(None)
        self._received_seq, self._received_hash = client.seq, client.seq_hash
        self._begun_seq = last_seq(events)
        self._is_at_frame_end = bool(self._received_hash) and self._begun_seq <= self._received_seq
        return events

    async def _apply(self, pipeline: Pipeline, events: Rows, publisher: Publisher | None) -> None:
        size, yields = SLICE_EVENTS, 0
        if len(events) > size:
            # Answers to orders wait behind a long command, so the services that give them go first.
            yields = LONG_COMMAND_YIELDS if events["seq"][0] == events["seq"][-1] else YIELDS
            instruments = np.unique(events["instrument"]).tolist()
            size = size if self.hub.lists_changes_of(instruments) else UNREAD_SLICE_EVENTS
        for _ in range(YIELDS):
            await asyncio.sleep(0)
        if self._mold and self._is_at_frame_end:
            self._published.advance(self._received_seq, self._received_hash)
        for update in pipeline.apply(events, self._received_seq, size):
            if publisher:
                publisher.publish()
            self.hub.publish(update)
            for _ in range(yields):
                await asyncio.sleep(0)
        if self._is_at_frame_end and time.monotonic() >= self._next_save:
            self._save(pipeline)
            if publisher:
                self._warn_of_gaps(pipeline)

    def _save(self, pipeline: Pipeline) -> None:
        self._next_save = time.monotonic() + CHECKPOINT_S
        if self._is_at_frame_end and self._saved_seq < pipeline.seq == self._received_seq:
            self._saved_seq = pipeline.seq
            self._saver.submit(self._store.save, pipeline.checkpoint(self._received_hash))
            if self._candles:
                self._candles.save(pipeline, Place(pipeline.seq, self._received_hash))

    def _warn_of_gaps(self, pipeline: Pipeline) -> None:
        warnings = pipeline.encoder.warnings()
        for warning in warnings:
            if warning not in self._warnings:
                log.warning("%s", warning)
        self._warnings = set(warnings)


def _place_of(checkpoint: Checkpoint) -> Place:
    return Place(checkpoint.seq, bytes.fromhex(checkpoint.history_hash))


def _compiled_pipeline(client: AsyncClient, start: Checkpoint, history_bytes: int) -> Pipeline:
    """Make a pipeline whose compiled code is ready, so that the event loop never waits for it."""
    pipeline = Pipeline(client.catalog, start, history_bytes)
    pipeline.encoder.encode(pipeline.tracker.follow(Event.zeros(0)))
    pipeline.tracker.shown()
    pipeline.is_watched = lambda: False  # until the hub opens
    return pipeline
