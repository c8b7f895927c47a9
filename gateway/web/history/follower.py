"""The task that keeps a partition's history current, and the thread on which it does the work.

It reads the link's recent events in batches, so a frame costs the event loop nothing. Where those
do not reach back far enough, it has the primary replay its journal. Orders never wait for it.
"""

import asyncio
import bisect
import logging
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import zstandard

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import Matcher
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.upstream import earliest_state, file_of, has_lost
from twinbook.gateway.web.event_buffer import EventBuffer
from twinbook.gateway.web.history.keeper import HistoryKeeper
from twinbook.gateway.web.history.positions import ALL_UNCERTAIN, positions_in
from twinbook.gateway.web.history.store import FILE_NAME, Head, HistoryStore
from twinbook.gateway.web.live_orders import orders_in
from twinbook.gateway.web.spans import Mark, Span, Splitter, joined_runs
from twinbook.gateway.web.venue_link import VenueLink
from twinbook.replication.transport.handshake import Refusal

Result = TypeVar("Result")

log = logging.getLogger("twinbook.gateway")

BATCH_EVENTS = 2**13
PAUSE_S = 0.25  # between batches, unless a request waits
SAVE_S = 2.0


class HistoryFollower:
    """One partition's history, as the event loop sees it."""

    keeper: HistoryKeeper

    def __init__(self, link: VenueLink, folder: Path, limits: HttpLimits) -> None:
        self.link = link
        self.mark = Mark(0)
        self._path = file_of(link.partition.name, folder / FILE_NAME)
        self._limits = limits
        self._thread = ThreadPoolExecutor(1, "history")
        self._buffer: EventBuffer | None = None  # the link's, once it is known to continue `mark`
        self._saved = 0, time.monotonic()  # the checkpoint's last command, and when it was made
        self._is_wanted = asyncio.Event()
        self._has_moved = asyncio.Event()

    async def run(self) -> None:
        """Follow the partition until cancelled."""
        with self._thread:
            store = await self.call(HistoryStore, self._path, self.link.partition.venue)
            self.keeper = HistoryKeeper(store, self._limits.history_s, self._limits.history_bytes)
            try:
                while True:
                    try:
                        await self._step()
                    except Refusal:  # of the whole gateway, which the link reports
                        await asyncio.sleep(PAUSE_S)
            finally:
                self._thread.submit(store.close)

    async def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Run something on the history's thread."""
        try:
            return await asyncio.wrap_future(self._thread.submit(function, *arguments))
        except (sqlite3.Error, zstandard.ZstdError) as error:
            raise TwinbookError(
                f"cannot use {self._path}: {error}. If it is damaged, move it away: the gateway"
                " then rebuilds as much of the history as the journal holds"
            ) from error

    async def until_current(self) -> None:
        """Wait until the history has every command that the gateway has told anyone of."""
        link, seq = self.link, self.link.buffer.seq
        try:
            async with asyncio.timeout(self._limits.answer_timeout_s):
                while self._buffer is not link.buffer or self.mark.seq < min(seq, link.buffer.seq):
                    self._is_wanted.set()
                    await self._has_moved.wait()
        except TimeoutError:
            raise ApiError(
                Code.UNAVAILABLE,
                f"the gateway is working out the history, and is at command {self.mark.seq}"
                f" of {link.buffer.seq}",
            ) from None

    async def _step(self) -> None:
        link, buffer = self.link, self.link.buffer
        if buffer is not self._buffer:
            await self._load()
            self._buffer = buffer
            self._move_to(self.mark)
        elif self.mark < buffer.start:
            await self._replay()
        else:
            self._is_wanted.clear()
            end, point = buffer.end, link.resume_point
            if self.mark < end:
                await self._take(buffer.read(self.mark, BATCH_EVENTS))
            await self._save_if_due(point)
            if self.mark >= end:
                with suppress(TimeoutError):
                    async with asyncio.timeout(PAUSE_S):
                        await self._is_wanted.wait()

    async def _load(self) -> None:
        """Go to the checkpoint, or to the earliest state if the venue has lost the checkpoint's."""
        head = self._begin_at(await self.call(self.keeper.load))
        if head.seq and await has_lost(self.link.partition, head.seq, head.hash):
            await self._restart()

    async def _replay(self) -> None:
        """Have the primary replay the events that are older than the link's."""
        splitter = Splitter(self.mark.seq)
        try:
            async with self.link.partition.connect(
                after=self.mark.seq, whole_commands=False
            ) as client:
                while self._buffer is self.link.buffer and self.mark < self._buffer.start:
                    events = await client.receive(None)
                    point = client.seq, client.seq_hash
                    for span in joined_runs(splitter.split(events, client.seq)):
                        await self._take(span)
                    await self._save_if_due(point)
        except Refusal:
            await self._restart()

    async def _restart(self) -> None:
        link = self.link
        if state := await earliest_state(link.partition):
            head = await self.call(self._restart_from, state)
        else:  # a node of release 0.1.0 sends no snapshot, but the link has the live orders
            while not link.is_caught_up or link.buffer.end.records:
                await asyncio.sleep(PAUSE_S)
            present = link.buffer.seq, time.time_ns(), link.orders.copies(), [ALL_UNCERTAIN]
            head = await self.call(self.keeper.restart, *present)
        log.warning("%s goes on from the state after command %d", self._path, head.seq)
        self._begin_at(head)

    def _restart_from(self, state: Matcher) -> Head:
        positions = positions_in(state.image().tables["holdings"])
        return self.keeper.restart(state.seq, state.time, orders_in(state), positions)

    def _begin_at(self, head: Head) -> Head:
        self._saved = head.seq, time.monotonic()
        self._move_to(Mark(head.seq))
        return head

    async def _take(self, span: Span) -> None:
        """Apply as much of a span as is new."""
        if span.end > self.mark:
            seq, records = self.mark
            first = bisect.bisect_right(span.events["seq"], seq)
            first += records - (span.skipped if span.after == seq else 0)
            await self.call(
                self.keeper.apply, span.events[first:], span.through, span.is_unfinished
            )
            self._move_to(span.end)

    async def _save_if_due(self, point: tuple[int, bytes] | None) -> None:
        """A checkpoint needs the hash of its command, which only the end of a frame has."""
        seq, saved_at = self._saved
        is_due = self.mark.seq > seq and time.monotonic() - saved_at >= SAVE_S
        if is_due and point and point[1] and self.mark == Mark(point[0]):
            await self.call(self.keeper.save, point[1])
            self._saved = point[0], time.monotonic()

    def _move_to(self, mark: Mark) -> None:
        self.mark = mark
        self._has_moved.set()
        self._has_moved.clear()
