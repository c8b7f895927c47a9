"""The one connection to a partition that carries every web client's commands, and all events.

Idempotency rests on the native protocol's exactly-once numbering. The link is a named sender, and
it stores the number that a keyed command will have before it sends it. After a crash the venue says
which number it reached: a stored number up to that one ran, and its events come again from the
checkpoint on; a later one never will, so its key is free.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine.model import commands
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.structs import Rows
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.responses import Answer, answer_of, to_json
from twinbook.gateway.tasks import run_together
from twinbook.gateway.upstream import Partition, restart_state
from twinbook.gateway.web.event_buffer import Span
from twinbook.gateway.web.live_orders import Order, orders_in
from twinbook.gateway.web.store import IdempotencyClaim, Store
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.gateway")

MAX_IN_FLIGHT = 20_000
CHECKPOINT_S = 1.0
POLL_S = 0.01


@dataclass(eq=False)
class PendingRequest:
    """A command in flight. Its answer is None if it was withdrawn unsent."""

    account: int
    idempotency: IdempotencyClaim | None
    answer: asyncio.Future[Answer | None] = field(default_factory=asyncio.Future)


class VenueLink:
    """The web service's connection to one partition, with its live orders and recent events."""

    def __init__(
        self, partition: Partition, label: str | None, store: Store, limits: HttpLimits
    ) -> None:
        """`label` is the partition's name, where the venue has several."""
        self.partition = partition
        self.label = label
        self.on_new_history: Callable[[], None] = lambda: None
        self._store = store
        self._limits = limits
        self._load_checkpoint()
        self._queue: dict[PendingRequest, Rows] = {}
        self._has_queue = asyncio.Event()
        self._sent: dict[int, PendingRequest] = {}
        self._by_key: dict[tuple[str, str], PendingRequest] = {}
        self._caught_up = asyncio.Event()
        self._wait_queue = asyncio.Lock()  # keeps the order of requests that await the catch-up
        self._waiting = 0

    @property
    def catalog(self) -> Catalog:
        """The venue's instruments and accounts."""
        return self.client.catalog

    @property
    def in_flight(self) -> int:
        """How many commands await their answers."""
        return len(self._queue) + len(self._sent)

    @property
    def is_caught_up(self) -> bool:
        """Whether the link has all the events from before it connected."""
        return self._caught_up.is_set()

    @property
    def error(self) -> str:
        """Why a command would have to wait now, if it would."""
        venue = f"the partition {self.label}" if self.label else "the venue"
        if not self.client.serving:
            return f"{venue} has no primary that is trading"
        return "" if self.is_caught_up else f"the gateway is catching up with {venue}"

    def orders_of(self, account: str) -> dict[str, Order]:
        """Return an account's live orders by id, oldest first; none until it has caught up."""
        return self.orders.of(self.catalog.account_number(account)) if self.is_caught_up else {}

    def fingerprint_of(self, idempotency: IdempotencyClaim) -> bytes | None:
        """Return what a key has stood for here, if it has been used, even in an outage."""
        if (pending := self._by_key.get(idempotency[:2])) and pending.idempotency:
            return pending.idempotency.fingerprint
        found = self._store.find(idempotency)
        return found[0] if found else None

    async def run(self) -> None:
        """Connect, recover, and carry commands and events until cancelled."""
        while True:
            try:
                await self._run_connection()
            except Refusal as refusal:
                self._abandon_commands()
                await self._start_over(refusal)

    async def until_caught_up(self) -> None:
        """Wait until the link has all the events from before it connected."""
        if self.is_caught_up and not self._waiting:
            return
        self._waiting += 1
        try:
            async with asyncio.timeout(self._limits.answer_timeout_s), self._wait_queue:
                await self._caught_up.wait()
        except TimeoutError:
            raise ApiError(Code.UNAVAILABLE, self.error) from None
        finally:
            self._waiting -= 1

    async def submit(
        self, account: int, idempotency: IdempotencyClaim | None, make_command: Callable[[], Rows]
    ) -> tuple[Answer, bool]:
        """Return a command's answer, and whether its key shows it to be a repeat."""
        if idempotency and (pending := self._by_key.get(idempotency[:2])):
            assert pending.idempotency
            require_same(idempotency, pending.idempotency.fingerprint)
            return await self._answer_to(pending), True
        if idempotency and (found := self._store.find(idempotency)):
            require_same(idempotency, found[0])
            assert found[1]  # or it would be pending
            return found[1], True
        if self.in_flight >= MAX_IN_FLIGHT:
            raise ApiError(Code.UNAVAILABLE, "too many commands are waiting for the venue")
        command = make_command()
        pending = self._open(account, idempotency)
        self._queue[pending] = command
        self._has_queue.set()
        return await self._answer_to(pending), False

    def _load_checkpoint(self) -> None:
        store = self._store
        self.orders = store.load_orders()
        self.buffer = store.load_buffer(self._limits.recent_events)
        self._resume_point = store.seq, store.hash
        self.client = self.partition.connect(
            sender=store.sender, after=store.seq, after_hash=store.hash
        )

    def _abandon_commands(self) -> None:
        """The next connection finds out what became of each key."""
        self._caught_up.clear()
        unknown = ApiError(Code.OUTCOME_UNKNOWN, "the gateway could not resume; retry with the key")
        for pending in self._sent.values():
            self._close(pending, Answer(unknown.code.status, to_json(unknown.body)))
        for pending in self._queue:
            self._close(pending, None)
        self._sent, self._queue = {}, {}

    async def _start_over(self, refusal: Refusal) -> None:
        failure = f"the web service cannot go on from command {self._resume_point[0]}: {refusal}"
        state = await restart_state(self.partition, self._resume_point, failure, self._store.path)
        log.warning("%s; the web service begins anew after command %d", refusal, state.seq)
        self._store.reset(state.seq, len(state.catalog.accounts), orders_in(state))
        self._load_checkpoint()
        self.on_new_history()

    async def _run_connection(self) -> None:
        async with self.client:
            unanswered = await self._store.recover(self.client.last_request)
            self._sent = {
                request: self._open(self.catalog.account_number(idempotency.account), idempotency)
                for request, idempotency in unanswered.items()
            }
            await run_together(self._receive(), self._send())

    async def _catch_up(self) -> None:
        """Once a command of our own is answered, everything before it has come."""
        marker = self._sent[self.client.send_nowait(commands.tick())] = PendingRequest(0, None)
        await asyncio.shield(marker.answer)
        for request in list(self._sent):  # their events were in a part of the journal that is gone
            lost = ApiError(Code.HISTORY_GONE, "the command ran, but its events are no longer held")
            self._complete(request, Answer(lost.code.status, to_json(lost.body)))
        self._caught_up.set()
        of = f" of {self.label}" if self.label else ""
        log.info("the web service is current at command %d%s", self.buffer.seq, of)

    def _open(self, account: int, idempotency: IdempotencyClaim | None) -> PendingRequest:
        pending = PendingRequest(account, idempotency)
        if idempotency:
            self._by_key[idempotency[:2]] = pending
        return pending

    def _close(self, pending: PendingRequest, answer: Answer | None) -> None:
        if pending.idempotency:
            del self._by_key[pending.idempotency[:2]]
        pending.answer.set_result(answer)

    async def _answer_to(self, pending: PendingRequest) -> Answer:
        timeout_s = self._limits.answer_timeout_s
        try:
            await asyncio.wait([pending.answer], timeout=timeout_s)
        finally:
            if self._queue.pop(pending, None) is not None:
                self._close(pending, None)
        if not pending.answer.done():
            raise ApiError(
                Code.OUTCOME_UNKNOWN, f"no answer in {timeout_s:g} s; the command may yet run, once"
            )
        if (answer := pending.answer.result()) is None:
            raise ApiError(Code.UNAVAILABLE, f"not sent: {self.error or 'the gateway is busy'}")
        return answer

    async def _send(self) -> None:
        """Send what has gathered during the last sync. Nothing else numbers a command."""
        await self._catch_up()
        while await self._has_queue.wait():
            while not self.client.serving:  # held back, a command can still be withdrawn
                await asyncio.sleep(POLL_S)
            self._has_queue.clear()
            queue, self._queue = self._queue, {}
            numbered = dict(enumerate(queue, self.client.last_request + 1))
            self._sent |= numbered
            if keyed := {
                request: each.idempotency for request, each in numbered.items() if each.idempotency
            }:
                await self._store.record(keyed)
            self.client.send_nowait(join_commands(list(queue.values())))

    async def _receive(self) -> None:
        saved_at = time.monotonic()
        while True:
            events = await self.client.receive(CHECKPOINT_S)
            through, history_hash = self._resume_point = self.client.seq, self.client.seq_hash
            if through > self.buffer.seq:
                for count, span in enumerate(Span(self.buffer.seq, through, events).split()):
                    if count:
                        await asyncio.sleep(0)  # a long batch must not hold up every socket
                    self._apply(span)
            if time.monotonic() - saved_at >= CHECKPOINT_S:
                if self.buffer.seq > self._store.seq:
                    self._store.checkpoint(self.orders, self.buffer, history_hash)
                self._store.expire(self._limits.idempotency_s)
                saved_at = time.monotonic()

    def _apply(self, span: Span) -> None:
        self.orders.apply(span.events)
        self.buffer.publish(span)
        if not self._sent:
            return
        ours = np.compress(span.events["sender"] == self.client.sender, span.events)
        requests, begin = ours["request"].tolist(), 0
        for end, request in enumerate(requests, 1):
            if end == len(requests) or requests[end] != request:
                if pending := self._sent.get(request):
                    answer = answer_of(pending.account, ours[begin:end], self.catalog, self.label)
                    self._complete(request, answer)
                begin = end

    def _complete(self, request: int, answer: Answer) -> None:
        pending = self._sent.pop(request)
        if pending.idempotency:
            self._store.answer(request, answer)
        self._close(pending, answer)


def require_same(idempotency: IdempotencyClaim, fingerprint: bytes) -> None:
    """Refuse a key that has stood for another request."""
    if idempotency.fingerprint != fingerprint:
        raise ApiError(
            Code.KEY_REUSED,
            f"the idempotency key {idempotency.key!r} was used for a different request",
        )
