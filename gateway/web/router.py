"""The routing of web instructions to partitions, and the joining of their answers."""

import asyncio
import json
import time
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeVar

from twinbook.gateway.http.budget import WorkBudget
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.partitions import Partitions, StreamPosition
from twinbook.gateway.http.requests import Instruction
from twinbook.gateway.http.responses import MAX_ANSWER_EVENTS, Answer, Rest, to_json
from twinbook.gateway.web.answers import SLICE_EVENTS
from twinbook.gateway.web.store import IdempotencyClaim
from twinbook.gateway.web.venue_link import POLL_S, VenueLink, require_same

Name = TypeVar("Name")

DIALLING_S = 2.0  # after a start, a partition that has not answered by then counts as down
LONG_BODY_BYTES = 2**16
EVERYWHERE = b"*"  # ends the fingerprint of an instruction that goes to every partition


class Routing(NamedTuple):
    """Where an instruction goes, and with which symbol and key."""

    links: Sequence[VenueLink]
    symbol: str | None
    idempotency: IdempotencyClaim | None


class OrderRouter:
    """The router of web instructions to the links of the partitions that they concern."""

    def __init__(
        self,
        partitions: Partitions,
        links: Sequence[VenueLink],
        first_symbol: str | None,
        timeout_s: float,
        budget: WorkBudget,
    ) -> None:
        self.budget = budget
        self.partitions = partitions
        self.links = links
        self._timeout_s = timeout_s
        self._first_symbol = first_symbol if partitions.is_partitioned else None
        self._entering: dict[tuple[str, str | None], list[Routing]] = {}  # by account and id
        self._keyed: dict[tuple[str, str], list[Routing]] = {}  # by account and idempotency key
        self._began = time.monotonic()
        for link in links:
            link.position_at = partial(self._position_with, link)

    @property
    def position(self) -> StreamPosition:
        """How far each partition's events have come."""
        return self.partitions.position([link.buffer.seq for link in self.links])

    def link_of(self, symbol: str) -> VenueLink:
        """Return a symbol's link. For an unknown one, any that can have it rejected will do."""
        if not self.partitions.is_partitioned:
            return self.links[0]
        index = self.partitions.find(symbol, [each.catalog for each in self.links])
        if index is None:
            return min(self.links, key=lambda link: bool(link.error))
        return self.links[index]

    def link_with_order(self, account: str, id: str) -> VenueLink | None:
        """Return the link that knows of a live order. Ids are unique only within a partition."""
        links = [link for link in self.links if id in link.orders_of(account)]
        if len(links) > 1:
            raise ApiError(
                Code.BAD_REQUEST, f"symbol: needed, as {len(links)} live orders have that id"
            )
        return links[0] if links else None

    async def current(self) -> list[VenueLink]:
        """Return the links that have caught up, after waiting for those that are about to."""
        deadline = time.monotonic() + self._timeout_s
        while True:
            now, current = time.monotonic(), [each for each in self.links if each.is_caught_up]
            behind = [each for each in self.links if not each.is_caught_up]
            is_early = now < self._began + DIALLING_S
            is_final = not any(is_early or each.has_primary for each in behind)
            if current and (is_final or now > deadline):
                return current
            if now > deadline:
                raise ApiError(Code.UNAVAILABLE, behind[0].error)
            await asyncio.sleep(POLL_S)

    def missing(self, current: Sequence[VenueLink]) -> list[str]:
        """Name the partitions that an answer from some links leaves out."""
        return [link.partition.name for link in self.links if link not in current]

    def route(
        self, account: str, instruction: Instruction, idempotency: IdempotencyClaim | None
    ) -> Routing:
        """Route an instruction. Until it is released, those that follow it go the same way."""
        if idempotency and self.partitions.is_partitioned:
            routing = self._retry_routing(instruction, idempotency)
            routing = routing or self._new_routing(account, instruction, idempotency)
            self._keyed.setdefault(idempotency[:2], []).append(routing)
        else:
            routing = self._new_routing(account, instruction, idempotency)
        if instruction.action == "new":
            self._entering.setdefault((account, instruction.id), []).append(routing)
        return routing

    def release(self, account: str, instruction: Instruction, routing: Routing) -> None:
        """Forget an instruction that has been answered."""
        if routing.idempotency and self.partitions.is_partitioned:
            _remove(self._keyed, routing.idempotency[:2], routing)
        if instruction.action == "new":
            _remove(self._entering, (account, instruction.id), routing)

    async def join(self, account: str, action: str, results: Sequence[Answer | ApiError]) -> Answer:
        """Make one answer of every partition's."""
        answers = [each for each in results if isinstance(each, Answer)]
        errors = [each for each in results if isinstance(each, ApiError)]
        worst = max(errors, key=lambda error: error.code.status, default=None)
        if action != "mass_cancel":
            found = [each for each in answers if each.status != Code.NOT_FOUND.status]
            if worst and not found:
                raise worst
            return min(found or answers, key=lambda answer: answer.status)
        if worst and not answers:
            raise worst
        if not worst and (refused := [each for each in answers if each.status != 200]):
            return refused[0]
        seqs, events, omitted = [link.buffer.seq + 1 for link in self.links], [], 0
        for index, result in enumerate(results):
            if isinstance(result, Answer):
                async with self._turn_for(account, len(result.body) > LONG_BODY_BYTES):
                    body = json.loads(result.body)
                seqs[index] = body.get("seq", seqs[index])
                events += body.get("events", ())
                omitted += body["rest"]["events"] if "rest" in body else 0
                omitted += max(0, len(events) - MAX_ANSWER_EVENTS)
                del events[MAX_ANSWER_EVENTS:]
        joined: dict[str, Any] = {"seq": self.partitions.position(seqs), "events": events}
        if worst:
            message = "; ".join(dict.fromkeys(map(str, errors)))
            joined = {**worst.body, "message": f"done only in part: {message}", "events": events}
        if omitted:
            before = self.partitions.position([seq - 1 for seq in seqs])
            joined["rest"] = Rest(events=omitted, after=before)
        async with self._turn_for(account, len(events) > SLICE_EVENTS):
            return Answer(worst.code.status if worst else 200, to_json(joined))

    def _turn_for(self, account: str, is_long: bool) -> AbstractAsyncContextManager[None]:
        return self.budget.turn(account) if is_long else nullcontext()

    def _position_with(self, link: VenueLink, seq: int) -> StreamPosition:
        seqs = [seq if each is link else each.buffer.seq for each in self.links]
        return self.partitions.position(seqs)

    def _retry_routing(
        self, instruction: Instruction, idempotency: IdempotencyClaim
    ) -> Routing | None:
        """A retry goes where its key went, whatever has become of its order since."""
        if waiting := self._keyed.get(idempotency[:2]):
            assert waiting[0].idempotency
            require_same(
                idempotency, waiting[0].idempotency.fingerprint[: len(idempotency.fingerprint)]
            )
            return waiting[0]
        for link in self.links:
            if fingerprint := link.fingerprint_of(idempotency):
                require_same(idempotency, fingerprint[: len(idempotency.fingerprint)])
                links = [link] if fingerprint == idempotency.fingerprint else self.links
                symbol = instruction.symbol or self._default_symbol(instruction)
                return Routing(links, symbol, idempotency._replace(fingerprint=fingerprint))
        return None

    def _new_routing(
        self, account: str, instruction: Instruction, idempotency: IdempotencyClaim | None
    ) -> Routing:
        if symbol := instruction.symbol or self._default_symbol(instruction):
            return Routing([self.link_of(symbol)], symbol, idempotency)
        if instruction.action in ("cancel", "modify"):
            if entering := self._entering.get((account, instruction.id)):
                # A modify's amounts count the ticks and lots of the order's own instrument.
                symbol = entering[-1].symbol if instruction.action == "modify" else None
                return Routing(entering[-1].links, symbol, idempotency)
            if order_link := self.link_with_order(account, str(instruction.id)):
                return Routing([order_link], None, idempotency)
        # An order that has just come by another channel may be in any partition.
        if idempotency and self.partitions.is_partitioned:
            idempotency = idempotency._replace(fingerprint=idempotency.fingerprint + EVERYWHERE)
        return Routing(self.links, None, idempotency)

    def _default_symbol(self, instruction: Instruction) -> str | None:
        return self._first_symbol if instruction.action == "new" else None


def _remove(table: dict[Name, list[Routing]], name: Name, routing: Routing) -> None:
    table[name].remove(routing)
    if not table[name]:
        del table[name]
