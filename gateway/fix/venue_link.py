"""The acceptor's connection to one partition, which holds events for the next turn to take."""

import asyncio
import bisect
import logging
import math
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import NamedTuple

from twinbook.engine.errors import TwinbookError
from twinbook.engine.matcher import Matcher
from twinbook.engine.structs import Rows
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.fix.executions import event_tuples
from twinbook.gateway.fix.executions.dispatch import Executions
from twinbook.gateway.fix.executions.missed_events import MissedEvents
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.store import FILE_NAME
from twinbook.gateway.fix.store_checks import cannot_go_on, later_state
from twinbook.gateway.generations import StoreMismatch
from twinbook.gateway.pacing import Pacer
from twinbook.gateway.upstream import START_AGAIN, Partition
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.fix")


class EventBatch(NamedTuple):
    """Events that have come from a partition, and the position that they reach."""

    client: AsyncClient
    events: Rows
    seq: int  # the last command that they cover whole
    hash: bytes  # empty unless that command ends a frame


class VenueLink:
    """The connection to one partition: commands out, events in. `wake` asks for a turn."""

    def __init__(
        self,
        partition: Partition,
        cache: OrderCache,
        pacer: Pacer,
        executions: Executions,
        wake: Callable[[], None],
    ) -> None:
        self.pacer = pacer
        self.is_linked = asyncio.Event()  # the partition has been reached, and fits the store
        self._partition = partition
        self._cache = cache
        self._executions = executions
        self._wake = wake
        self._client: AsyncClient | None = None  # from the turn that takes its first batch
        self._batch: EventBatch | None = None
        self._batch_taken = asyncio.Event()
        self._to_skip = cache.records  # that were taken before a restart, and come again
        self._start = cache.seq, cache.hash
        self._state: Matcher | None = None  # to go on from, if the events before it are gone
        self._heard_at = 0.0

    def is_up(self, silence_s: float) -> bool:
        """Tell whether the partition trades, and has not owed an answer so long with no event."""
        if self._client is None or not self._client.serving:
            return False
        return time.monotonic() - max(self._heard_at, self.pacer.owed_since) < silence_s

    async def run(self) -> None:
        """Follow the partition through any outage, until cancelled."""
        if self._cache.current_at == math.inf:
            self._cache.current_at = await self._partition.present_seq()
        async with AsyncExitStack() as cleanup:
            client, events = await self._reach(cleanup)
            while True:
                self.offer(EventBatch(client, events, client.seq, client.seq_hash))
                await self._batch_taken.wait()
                self._batch_taken.clear()
                try:
                    events = await client.receive(None)
                except Refusal as refusal:
                    failure = cannot_go_on(self._cache, refusal)
                    raise TwinbookError(f"{failure}. {START_AGAIN}") from None

    def offer(self, batch: EventBatch) -> None:
        """Hold events for the next turn, which must come before any more are offered."""
        self._batch, self._heard_at = batch, time.monotonic()
        self.pacer.take_events(batch.events, batch.seq, batch.client.sender, self._heard_at)
        self._wake()

    def take_events(self) -> None:
        """At the start of a turn, make reports of the events that have come."""
        if self._batch is None:
            return
        if self._state and self._cache.backlog.accounts:  # what came before the gap goes first
            self._executions.take(self._batch.events[:0], self._batch.client.sender)
            return
        (client, events, seq, history_hash), self._batch = self._batch, None
        if self._client is None:
            self._begin(client)
        cache, repeats = self._cache, min(self._to_skip, len(events))
        self._to_skip -= repeats
        if repeats and not self._to_skip and events["time"][repeats - 1] != cache.last_time:
            cause = f"the history after it has changed, so first move {FILE_NAME}* away"
            raise StoreMismatch(cannot_go_on(cache, cause))
        last = event_tuples.last_of(events) if len(events) else None
        if last and len(events) > repeats:
            cache.last_time = last.time
        # The stored position is always a frame's end, whose hash vouches for the history.
        if history_hash and seq != cache.seq:
            is_open = last and last.seq > seq
            beyond = len(events) - bisect.bisect_right(events["seq"], seq) if is_open else 0
            cache.advance(seq, history_hash, client.catalog, beyond + self._to_skip)
        else:
            records = cache.records + len(events) - repeats
            cache.advance(cache.seq, cache.hash, client.catalog, records)
        self._executions.take(events[repeats:], client.sender)
        self._batch_taken.set()

    def take_backlog(self) -> bool:
        """In a turn, make reports of some events that were put off. Return whether it did."""
        knows_sender = self._client or (self._state and self._batch)
        return bool(knows_sender) and self._executions.take_backlog()

    def send(self) -> None:
        """At the end of a turn, send the commands that it has committed."""
        if self._client and (commands := self._cache.take_outgoing()) is not None:
            self._client.send_nowait(commands)
            self.pacer.mark_sent(time.monotonic())

    async def _reach(self, cleanup: AsyncExitStack) -> tuple[AsyncClient, Rows]:
        """Return a client and its first events, if only those of its own arrival.

        A new store reads all the history that there is, for the totals of orders that it copies.
        """
        cache = self._cache
        try:
            return await self._connect(cleanup, after=cache.seq, after_hash=cache.hash)
        except Refusal as refusal:
            has_drop_copies = self._executions.has_drop_copies
            self._state = await later_state(self._partition, cache, has_drop_copies, refusal)
            where = f"after command {self._state.seq}" if self._state else "at the present"
            log.warning("FIX takes up the partition %s %s: %s", cache.name, where, refusal)
        self._to_skip = 0
        if self._state:
            self._start = self._state.seq, b""
            return await self._connect(cleanup, after=self._state.seq)
        client = await cleanup.enter_async_context(self._open())
        self._start = client.seq, client.seq_hash
        return client, await client.receive()

    async def _connect(self, cleanup: AsyncExitStack, **place: object) -> tuple[AsyncClient, Rows]:
        async with AsyncExitStack() as attempt:
            client = await attempt.enter_async_context(self._open(**place))
            events = await client.receive(None)
            cleanup.push_async_exit(attempt.pop_all())
            return client, events

    def _open(self, **place: object) -> AsyncClient:
        return self._partition.connect(sender=self._cache.sender, whole_commands=False, **place)

    def _begin(self, client: AsyncClient) -> None:
        """Check the store against the partition, and bring it to where the events begin."""
        cache = self._cache
        cache.link(client.last_request, client.catalog)
        if self._state:
            cache.advance(cache.seq, cache.hash, client.catalog)
            MissedEvents(cache, self._executions, self._state, client.sender).report()
        cache.advance(*self._start, client.catalog, self._to_skip)
        self._client, self._state = client, None
        self.is_linked.set()
