"""The one connection to a partition that carries every web client's commands, and all events.

Idempotency rests on the native protocol's exactly-once numbering. The relay is a named sender, and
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
from twinbook.gateway.upstream import Partition, new_beginning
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
    """A command on its way. Its answer is None if it was withdrawn unsent."""

    account: int
    claim: IdempotencyClaim | None
    answer: asyncio.Future[Answer | None] = field(default_factory=asyncio.Future)


class VenueLink:
    def __init__(
        self, partition: Partition, label: str | None, store: Store, terms: HttpLimits
    ) -> None:
        """`label` is the partition's name, where the venue has several."""
        self.partition = partition
        self.label = label
        self.on_new_history: Callable[[], None] = lambda: None
        self._store = store
        self._terms = terms
        self._load_checkpoint()
        self._queue: dict[PendingRequest, Rows] = {}
        self._has_queue = asyncio.Event()
        self._sent: dict[int, PendingRequest] = {}
        self._claimed: dict[tuple[str, str], PendingRequest] = {}
        self._caught_up = asyncio.Event()
        self._line = asyncio.Lock()  # of the requests that wait for it, which keep their order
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
        """Whether it knows all that had happened when it connected."""
        return self._caught_up.is_set()

    @property
    def trouble(self) -> str:
        """Why a command would have to wait now, if it would."""
        venue = f"the partition {self.label}" if self.label else "the venue"
        if not self.client.serving:
            return f"{venue} has no primary that is trading"
        return "" if self.is_caught_up else f"the gateway is catching up with {venue}"

    def orders_of(self, account: str) -> dict[str, Order]:
        """Return an account's live orders by id, oldest first; none until it has caught up."""
        return self.orders.of(self.catalog.account_number(account)) if self.is_caught_up else {}

    def fingerprint_of(self, claim: IdempotencyClaim) -> bytes | None:
        """Return what a key has stood for here, if it has been used, even in an outage."""
        if (ticket := self._claimed.get(claim[:2])) and ticket.claim:
            return ticket.claim.fingerprint
        found = self._store.find(claim)
        return found[0] if found else None

    async def run(self) -> None:
        """Connect, recover, and relay until cancelled."""
        while True:
            try:
                await self._relay()
            except Refusal as refusal:
                self._give_up_commands()
                await self._begin_anew(refusal)

    async def until_caught_up(self) -> None:
        """Wait until the relay knows all that had happened when it started."""
        if self.is_caught_up and not self._waiting:
            return
        self._waiting += 1
        try:
            async with asyncio.timeout(self._terms.answer_timeout_s), self._line:
                await self._caught_up.wait()
        except TimeoutError:
            raise ApiError(Code.UNAVAILABLE, self.trouble) from None
        finally:
            self._waiting -= 1

    async def submit(
        self, account: int, claim: IdempotencyClaim | None, make_command: Callable[[], Rows]
    ) -> tuple[Answer, bool]:
        """Return a command's answer, and whether its key shows it to be a repeat."""
        if claim and (ticket := self._claimed.get(claim[:2])):
            assert ticket.claim
            require_same(claim, ticket.claim.fingerprint)
            return await self._answer_to(ticket), True
        if claim and (found := self._store.find(claim)):
            require_same(claim, found[0])
            assert found[1]  # or it would have a ticket
            return found[1], True
        if self.in_flight >= MAX_IN_FLIGHT:
            raise ApiError(Code.UNAVAILABLE, "too many commands are waiting for the venue")
        command = make_command()
        ticket = self._open(account, claim)
        self._queue[ticket] = command
        self._has_queue.set()
        return await self._answer_to(ticket), False

    def _load_checkpoint(self) -> None:
        store = self._store
        self.orders = store.load_orders()
        self.history = store.load_history(self._terms.recent_events)
        self._place = store.seq, store.hash
        self.client = self.partition.connect(
            sender=store.sender, after=store.seq, after_hash=store.hash
        )

    def _give_up_commands(self) -> None:
        """The next connection finds out what became of each key."""
        self._caught_up.clear()
        unknown = ApiError(
            Code.OUTCOME_UNKNOWN, "the gateway has lost its place; retry with the key"
        )
        for ticket in self._sent.values():
            self._close(ticket, Answer(unknown.code.status, to_json(unknown.body)))
        for ticket in self._queue:
            self._close(ticket, None)
        self._sent, self._queue = {}, {}

    async def _begin_anew(self, refusal: Refusal) -> None:
        stuck = f"the web service cannot go on from command {self._place[0]}: {refusal}"
        state = await new_beginning(self.partition, self._place, stuck, self._store.path)
        log.warning("%s; the web service begins anew after command %d", refusal, state.seq)
        self._store.begin_anew(state.seq, len(state.catalog.accounts), orders_in(state))
        self._load_checkpoint()
        self.on_new_history()

    async def _relay(self) -> None:
        async with self.client:
            unanswered = await self._store.recover(self.client.last_request)
            self._sent = {
                request: self._open(self.catalog.account_number(claim.account), claim)
                for request, claim in unanswered.items()
            }
            await run_together(self._receive(), self._send())

    async def _catch_up(self) -> None:
        """Once a command of our own is answered, everything before it has come."""
        marker = self._sent[self.client.send_nowait(commands.tick())] = PendingRequest(0, None)
        await asyncio.shield(marker.answer)
        for request in list(self._sent):  # their events were in a part of the journal that is gone
            lost = ApiError(Code.HISTORY_GONE, "the command ran, but its events are no longer held")
            self._settle(request, Answer(lost.code.status, to_json(lost.body)))
        self._caught_up.set()
        of = f" of {self.label}" if self.label else ""
        log.info("the web service is current at command %d%s", self.history.seq, of)

    def _open(self, account: int, claim: IdempotencyClaim | None) -> PendingRequest:
        ticket = PendingRequest(account, claim)
        if claim:
            self._claimed[claim[:2]] = ticket
        return ticket

    def _close(self, ticket: PendingRequest, answer: Answer | None) -> None:
        if ticket.claim:
            del self._claimed[ticket.claim[:2]]
        ticket.answer.set_result(answer)

    async def _answer_to(self, ticket: PendingRequest) -> Answer:
        timeout_s = self._terms.answer_timeout_s
        try:
            await asyncio.wait([ticket.answer], timeout=timeout_s)
        finally:
            if self._queue.pop(ticket, None) is not None:
                self._close(ticket, None)
        if not ticket.answer.done():
            raise ApiError(
                Code.OUTCOME_UNKNOWN, f"no answer in {timeout_s:g} s; the command may yet run, once"
            )
        if (answer := ticket.answer.result()) is None:
            raise ApiError(Code.UNAVAILABLE, f"not sent: {self.trouble or 'the gateway is busy'}")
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
            if claims := {request: each.claim for request, each in numbered.items() if each.claim}:
                await self._store.record(claims)
            self.client.send_nowait(join_commands(list(queue.values())))

    async def _receive(self) -> None:
        saved_at = time.monotonic()
        while True:
            events = await self.client.receive(CHECKPOINT_S)
            through, history_hash = self._place = self.client.seq, self.client.seq_hash
            if through > self.history.seq:
                for count, span in enumerate(Span(self.history.seq, through, events).split()):
                    if count:
                        await asyncio.sleep(0)  # a long batch must not hold up every socket
                    self._apply(span)
            if time.monotonic() - saved_at >= CHECKPOINT_S:
                if self.history.seq > self._store.seq:
                    self._store.checkpoint(self.orders, self.history, history_hash)
                self._store.expire(self._terms.idempotency_s)
                saved_at = time.monotonic()

    def _apply(self, span: Span) -> None:
        self.orders.apply(span.events)
        self.history.publish(span)
        if not self._sent:
            return
        ours = np.compress(span.events["sender"] == self.client.sender, span.events)
        requests, begin = ours["request"].tolist(), 0
        for end, request in enumerate(requests, 1):
            if end == len(requests) or requests[end] != request:
                if ticket := self._sent.get(request):
                    answer = answer_of(ticket.account, ours[begin:end], self.catalog, self.label)
                    self._settle(request, answer)
                begin = end

    def _settle(self, request: int, answer: Answer) -> None:
        ticket = self._sent.pop(request)
        if ticket.claim:
            self._store.answer(request, answer)
        self._close(ticket, answer)


def require_same(claim: IdempotencyClaim, fingerprint: bytes) -> None:
    """Refuse a key that has stood for another request."""
    if claim.fingerprint != fingerprint:
        raise ApiError(
            Code.KEY_REUSED, f"the idempotency key {claim.key!r} was used for a different request"
        )
