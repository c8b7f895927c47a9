"""The one connection to a partition that carries every web client's commands, and all events.

Idempotency rests on the native protocol's exactly-once numbering. The link is a named sender, and
it stores the number that a keyed command will have before it sends it. After a crash the venue says
which number it reached: a stored number up to that one ran, and its events come again from the
checkpoint on; a later one never will, so its key is free. That holds only for the newest copy of
the store, so the link refuses to go on from any other.
"""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import COMMAND_DTYPE, Command
from twinbook.engine.structs import Rows
from twinbook.gateway.generations import (
    SenderDropped,
    StoreBehind,
    advance_generation,
    check_generation,
    last_request_of,
)
from twinbook.gateway.http.budget import WorkBudget
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.limits import HttpLimits
from twinbook.gateway.http.partitions import StreamPosition
from twinbook.gateway.http.responses import Answer, to_json
from twinbook.gateway.pacing import Pacer, weight_of
from twinbook.gateway.tasks import run_together
from twinbook.gateway.upstream import Partition, has_lost, restart_state
from twinbook.gateway.web.answers import AnswerDraft, requests_in
from twinbook.gateway.web.live_orders import Order, orders_in
from twinbook.gateway.web.request_numbers import RequestNumbers
from twinbook.gateway.web.spans import SPAN_EVENTS, Span, Splitter, unpacker
from twinbook.gateway.web.store import IdempotencyClaim, Store
from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.transport.handshake import Refusal

log = logging.getLogger("twinbook.gateway")

MAX_IN_FLIGHT = 20_000
FEW_QUEUED = 64  # an account with fewer may go beyond that, so one that is paced blocks no other
CHECKPOINT_S = 1.0
CHECKPOINT_ORDERS = 20_000  # so many changed orders bring a checkpoint forward
OVERDUE_S = 5.0  # after so long, events wait for the long answers that keep a checkpoint back
SHORT_ANSWER_EVENTS = 100  # a longer answer is formatted in turns
POLL_S = 0.01
LAG_S = 2.0  # how long a client that comes from a quicker gateway is waited for

_SIZES = unpacker(Command, "qty", "display_qty")


@dataclass(eq=False, slots=True)
class PendingRequest:
    """A command in flight. Once it is closed, its answer is None if it was withdrawn unsent."""

    account: str
    idempotency: IdempotencyClaim | None
    is_closed: bool = False
    answer: Answer | None = None
    waiters: list[asyncio.Future[None]] = field(default_factory=list)
    since: float = field(default_factory=time.monotonic)
    draft: AnswerDraft | None = None

    async def wait(self, timeout_s: float) -> bool:
        """Wait until it is closed, and return whether it is."""
        loop = asyncio.get_running_loop()
        self.waiters.append(waiter := loop.create_future())
        timer = loop.call_later(timeout_s, _wake, waiter)
        try:
            await waiter
        finally:
            timer.cancel()
            self.waiters.remove(waiter)
        return self.is_closed


class VenueLink:
    """The web service's connection to one partition, with its live orders and recent events."""

    def __init__(
        self,
        partition: Partition,
        label: str | None,
        store: Store,
        limits: HttpLimits,
        iceberg_limits: RateLimits,
        budget: WorkBudget,
    ) -> None:
        """`label` is the partition's name, where the venue has several."""
        self.partition = partition
        self.label = label
        self.on_new_history: Callable[[], None] = lambda: None
        self.position_at: Callable[[int], StreamPosition] = lambda seq: seq
        self._store = store
        self._limits = limits
        self._iceberg_limits = iceberg_limits
        self._budget = budget
        self._load_checkpoint()
        self._queues: defaultdict[str, dict[PendingRequest, bytes]] = defaultdict(dict)
        self._queued = 0
        self._has_queue = asyncio.Event()
        self._sent: dict[int, PendingRequest] = {}
        self._unfinished = 0  # the request whose events have begun and not ended
        self._unformatted: dict[str, deque[int]] = {}  # requests, by account
        self._has_unformatted = asyncio.Event()
        self._by_key: dict[tuple[str, str], PendingRequest] = {}
        self._caught_up = asyncio.Event()
        self._wait_queue = asyncio.Lock()  # keeps the order of requests that await the catch-up
        self._waiting = 0
        self._is_starting_over = False  # until it has connected anew

    @property
    def catalog(self) -> Catalog:
        """The venue's instruments and accounts."""
        return self.client.catalog

    @property
    def in_flight(self) -> int:
        """How many commands await their answers."""
        return self._queued + len(self._sent)

    @property
    def is_caught_up(self) -> bool:
        """Whether the link has all the events from before it connected."""
        return self._caught_up.is_set()

    @property
    def has_primary(self) -> bool:
        """Whether a primary is serving it, or has just made it start over."""
        return self.client.serving or self._is_starting_over

    @property
    def must_wait(self) -> bool:
        """Whether `until_caught_up` would wait, if only behind earlier requests."""
        return self._waiting > 0 or not self._caught_up.is_set()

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

    def is_mid_command(self, account: str) -> bool:
        """Tell whether an account's orders show only part of what a long command did to them."""
        return self.buffer.has_events(self.catalog.account_number(account), self.buffer.seq)

    async def until_between_commands(self, account: str) -> None:
        """Wait until an account's orders are as a whole command has left them."""
        while self.is_mid_command(account):
            try:
                async with asyncio.timeout(self._limits.answer_timeout_s):
                    await self.buffer.wait_for_events(None)
            except TimeoutError:
                raise ApiError(Code.UNAVAILABLE, self.error or "the gateway is busy") from None

    async def reaches(self, seq: int, deadline: float) -> bool:
        """Wait for the command in a client's `after`. Return False if the partition is down."""
        while seq > self.buffer.seq:
            if self.error and self.label:
                return False  # the other partitions need not wait for it
            if time.monotonic() > deadline:
                if self.error:
                    raise ApiError(Code.UNAVAILABLE, self.error)
                raise ApiError(Code.BAD_REQUEST, f"after: the gateway is only at {self.buffer.seq}")
            await asyncio.sleep(POLL_S)
        return True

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
                self._is_starting_over = True
                await self._start_over(refusal)

    async def until_caught_up(self) -> None:
        """Wait until the link has all the events from before it connected."""
        if not self.must_wait:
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
        self,
        account: str,
        idempotency: IdempotencyClaim | None,
        make_command: Callable[["VenueLink"], bytes],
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
        if (in_flight := self.in_flight) >= MAX_IN_FLIGHT:
            has_few = len(self._queues.get(account, ())) < FEW_QUEUED
            if in_flight >= 2 * MAX_IN_FLIGHT or not has_few:
                raise ApiError(Code.UNAVAILABLE, "too many commands are waiting for the venue")
        command = make_command(self)
        pending = self._open(account, idempotency)
        self._queues[account][pending] = command
        self._queued += 1
        self._has_queue.set()
        return await self._answer_to(pending), False

    def _load_checkpoint(self) -> None:
        store = self._store
        self.orders = store.load_orders()
        self.buffer = store.load_buffer(self._limits.recent_events)
        self.resume_point: tuple[int, bytes] | None = store.seq, store.hash
        """The buffer's last command and the history's hash there, where a frame ends with it."""
        self._pacer = Pacer(self._iceberg_limits)
        self.client = self.partition.connect(
            sender=store.sender, after=store.seq, after_hash=store.hash, whole_commands=False
        )

    def _abandon_commands(self) -> None:
        """The next connection finds out what became of each key."""
        self._caught_up.clear()
        unknown = ApiError(Code.OUTCOME_UNKNOWN, "the gateway could not resume; retry with the key")
        for pending in self._sent.values():
            self._close(pending, Answer(unknown.code.status, to_json(unknown.body)))
        for queue in self._queues.values():
            for pending in queue:
                self._close(pending, None)
        self._queues.clear()
        self._sent, self._unformatted, self._queued, self._unfinished = {}, {}, 0, 0

    async def _start_over(self, refusal: Refusal) -> None:
        failure = f"the web service cannot go on from command {self.buffer.seq}: {refusal}"
        state = await restart_state(self.partition, self.resume_point, failure)
        store = self._store
        if store.is_forgotten(0):  # the reset discards the place that shows why it might be
            last_request = await last_request_of(self.partition, store.sender)
            await self._check_count(last_request, *self.resume_point or (store.seq, store.hash))
        log.warning("%s; the web service begins anew after command %d", refusal, state.seq)
        store.reset(state.seq, len(state.catalog.accounts), orders_in(state))
        self._load_checkpoint()
        self.on_new_history()

    async def _run_connection(self) -> None:
        store = self._store
        await check_generation(self.partition, store.generation, store.path)
        async with self.client:
            self._is_starting_over = False
            if store.is_behind(self.client.last_request):
                raise StoreBehind(store.path)
            await self._check_count(self.client.last_request, store.seq, store.hash)
            unanswered = await store.recover(self.client.last_request)
            self._sent = {
                request: self._open(idempotency.account, idempotency)
                for request, idempotency in unanswered.items()
            }
            await run_together(self._receive(), self._send(), self._format_long_answers())

    async def _check_count(self, last_request: int, seq: int, history_hash: bytes) -> None:
        """If the venue counts no request, free the keys only if their commands are gone too."""
        if self._store.is_forgotten(last_request):
            if not await has_lost(self.partition, seq, history_hash):
                raise SenderDropped(self._store.path, self._store.sender)
            await self._store.recover(last_request)

    async def _catch_up(self) -> None:
        """Wait for the events of all earlier commands. A store that was never used stays so."""
        store, present = self._store, await self.partition.present_seq()
        if store.reserved or store.generation.number:
            await advance_generation(
                self.partition, store.generation, store.path, store.keep_generation
            )
        while self.buffer.seq < present:
            await self.buffer.wait_for_events(None)
        # The events of these were in a part of the journal that is gone.
        for request in [request for request, each in self._sent.items() if not each.draft]:
            lost = ApiError(Code.HISTORY_GONE, "the command ran, but its events are no longer held")
            self._complete(request, Answer(lost.code.status, to_json(lost.body)))
        self._caught_up.set()
        of = f" of {self.label}" if self.label else ""
        log.info("the web service is current at command %d%s", self.buffer.seq, of)

    def _open(self, account: str, idempotency: IdempotencyClaim | None) -> PendingRequest:
        pending = PendingRequest(account, idempotency)
        if idempotency:
            self._by_key[idempotency[:2]] = pending
        return pending

    def _close(self, pending: PendingRequest, answer: Answer | None) -> None:
        if pending.idempotency:
            del self._by_key[pending.idempotency[:2]]
        pending.is_closed, pending.answer = True, answer
        for waiter in pending.waiters:
            _wake(waiter)

    async def _answer_to(self, pending: PendingRequest) -> Answer:
        timeout_s = self._limits.answer_timeout_s
        wait_s = timeout_s
        try:
            while wait_s > 0 and not await pending.wait(min(wait_s, timeout_s)):
                wait_s = self._moved_at(pending) + timeout_s - time.monotonic()
        finally:
            if pending in self._queues.get(pending.account, ()):
                self._dequeue(pending)
                self._close(pending, None)
        if not pending.is_closed:
            raise ApiError(
                Code.OUTCOME_UNKNOWN, f"no answer in {timeout_s:g} s; the command may yet run, once"
            )
        if (answer := pending.answer) is None:
            raise ApiError(Code.UNAVAILABLE, f"not sent: {self.error or 'the gateway is busy'}")
        return answer

    def _moved_at(self, pending: PendingRequest) -> float:
        """Return when a request's timeout began. Time for which it is paced does not count."""
        if self.error:
            return pending.since
        return max(pending.since, self._pacer.waits_from(pending.account, time.monotonic()))

    def _dequeue(self, pending: PendingRequest) -> bytes:
        command = self._queues[pending.account].pop(pending)
        self._queued -= 1
        if not self._queues[pending.account]:
            del self._queues[pending.account]
        return command

    async def _send(self) -> None:
        """Send what has gathered during the last sync. Nothing else numbers a command."""
        await self._catch_up()
        numbers = RequestNumbers(self._store, self.client)
        while True:
            if self._queues:
                with suppress(TimeoutError):
                    async with asyncio.timeout(POLL_S):
                        await self._has_queue.wait()
            else:
                await self._has_queue.wait()
            self._has_queue.clear()
            if not self.client.serving:  # held back, a command can still be withdrawn
                continue
            if self._by_key:
                numbers.use_up_reserved()
            numbered, batch = self._take_sendable()
            self._sent |= numbered
            if batch:
                keyed = {n: each.idempotency for n, each in numbered.items() if each.idempotency}
                await numbers.reserve(len(numbered), keyed)
                self.client.send_nowait(np.frombuffer(b"".join(batch), COMMAND_DTYPE))
                self._pacer.mark_sent(time.monotonic())

    def _take_sendable(self) -> tuple[dict[int, PendingRequest], list[bytes]]:
        """Number each account's oldest commands, as many as its window allows."""
        numbered: dict[int, PendingRequest] = {}
        batch, now = [], time.monotonic()
        for account, queue in list(self._queues.items()):
            while queue and account not in self._unformatted and self._pacer.may_send(account, now):
                request = self.client.last_request + 1 + len(numbered)
                numbered[request] = next(iter(queue))
                batch.append(command := self._dequeue(numbered[request]))
                weight = weight_of(*_SIZES.unpack_from(command, -COMMAND_DTYPE.itemsize))
                self._pacer.add(request, account, weight)
        return numbered, batch

    async def _receive(self) -> None:
        store, splitter = self._store, Splitter(self.buffer.seq)
        saved_at = expired_at = time.monotonic()
        while True:
            events = await self.client.receive(POLL_S if store.has_ended_orders else CHECKPOINT_S)
            through, history_hash = self.client.seq, self.client.seq_hash
            now = time.monotonic()
            if self._sent:
                self._pacer.take_events(events, through, self.client.sender, now)
            for span in splitter.split(events, through):
                self._apply(span)
                if len(events) > SPAN_EVENTS:
                    await asyncio.sleep(0)  # a long batch must not hold up every socket
            if self._queues:
                self._has_queue.set()
            if store.has_ended_orders:
                store.drop_ended_orders()
            if len(events):
                # Without a hash, a changed history would go unnoticed after a restart.
                ends_frame = history_hash and events["seq"][-1] <= through
                self.resume_point = (through, history_hash) if ends_frame else None
            if self._is_checkpoint_due(now - saved_at):
                await self._checkpoint()
                saved_at = time.monotonic()
            if now - expired_at >= CHECKPOINT_S:
                store.expire(self._limits.idempotency_s)
                expired_at = time.monotonic()

    def _is_checkpoint_due(self, age_s: float) -> bool:
        is_due = age_s >= CHECKPOINT_S or self.orders.unsaved >= CHECKPOINT_ORDERS
        if not ((is_due or self._store.has_first_answer) and self.resume_point):
            return False
        return self.buffer.seq != self._store.seq and (not self._unformatted or age_s >= OVERDUE_S)

    async def _checkpoint(self) -> None:
        """A checkpoint may not pass a command whose answer is not stored."""
        while self._unformatted:
            await asyncio.sleep(POLL_S)
        assert self.resume_point
        self._store.checkpoint(self.orders, self.buffer, self.resume_point[1])

    def _apply(self, span: Span) -> None:
        self.orders.apply(span.events)
        self.buffer.publish(span)
        if not self._sent:
            return
        for request, events in requests_in(span.events, self.client.sender):
            self._add_to_answer(request, events)
        if not span.is_unfinished:
            self._end_answer()

    def _add_to_answer(self, request: int, events: Rows) -> None:
        if request != self._unfinished:
            self._end_answer()
        if pending := self._sent.get(request):
            if pending.draft is None:
                account = self.catalog.account_number(pending.account)
                pending.draft = AnswerDraft(account, int(events["seq"][0]))
            pending.draft.add(events)
            self._unfinished = request

    def _end_answer(self) -> None:
        """Answer the request whose events have ended, unless that must wait for a long answer."""
        request, self._unfinished = self._unfinished, 0
        if pending := self._sent.get(request):
            assert pending.draft
            if pending.draft.count > SHORT_ANSWER_EVENTS or pending.account in self._unformatted:
                self._unformatted.setdefault(pending.account, deque()).append(request)
                self._has_unformatted.set()
            else:
                self._finish(request, pending.draft)

    async def _format_long_answers(self) -> None:
        """Format a slice for each account in turn. Meanwhile, its commands are held back."""
        while await self._has_unformatted.wait():
            for account, requests in list(self._unformatted.items()):
                draft = self._sent[requests[0]].draft
                assert draft
                async with self._budget.turn():
                    if not draft.is_formatted:
                        draft.format_some(self.catalog)
                    if draft.is_formatted:
                        self._finish(requests.popleft(), draft)
                self._pacer.hold(account, 0, time.monotonic())  # so its timeouts begin anew
                if not requests:
                    del self._unformatted[account]
                    self._has_queue.set()
            if not self._unformatted:
                self._has_unformatted.clear()

    def _finish(self, request: int, draft: AnswerDraft) -> None:
        answer = draft.finish(self.catalog, self.label, self.position_at)
        self._complete(request, answer)

    def _complete(self, request: int, answer: Answer) -> None:
        pending = self._sent.pop(request)
        if pending.idempotency:
            self._store.answer(request, answer)
        self._close(pending, answer)


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


def require_same(idempotency: IdempotencyClaim, fingerprint: bytes) -> None:
    """Refuse a key that has stood for another request."""
    if idempotency.fingerprint != fingerprint:
        raise ApiError(
            Code.KEY_REUSED,
            f"the idempotency key {idempotency.key!r} was used for a different request",
        )
