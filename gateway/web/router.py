"""Sends each instruction to the partitions that it concerns, and makes one answer of theirs."""

import asyncio
import json
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TypeVar

from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.partitions import Partitions, StreamPosition
from twinbook.gateway.http.requests import Instruction
from twinbook.gateway.http.responses import Answer, to_json
from twinbook.gateway.web.store import IdempotencyClaim
from twinbook.gateway.web.venue_link import POLL_S, VenueLink, require_same

Name = TypeVar("Name")
Value = TypeVar("Value")

DIALLING_S = 2.0  # after a start, a partition that has not answered by then counts as down
EVERYWHERE = b"*"  # ends the fingerprint of an instruction that goes to every partition


class Routing(NamedTuple):
    """Where an instruction goes, and with which symbol and key."""

    relays: Sequence[VenueLink]
    symbol: str | None
    claim: IdempotencyClaim | None


class OrderRouter:
    def __init__(
        self,
        layout: Partitions,
        relays: Sequence[VenueLink],
        first_symbol: str | None,
        timeout_s: float,
    ) -> None:
        self.layout = layout
        self.relays = relays
        self._timeout_s = timeout_s
        self._first_symbol = first_symbol if layout.is_partitioned else None
        self._entering: dict[tuple[str, str | None], list[Routing]] = {}  # by account and id
        self._keyed: dict[tuple[str, str], list[Routing]] = {}  # by account and idempotency key
        self._began = time.monotonic()

    @property
    def position(self) -> StreamPosition:
        """How far each partition's events have come."""
        return self.layout.position([relay.history.seq for relay in self.relays])

    def relay_of(self, symbol: str) -> VenueLink:
        """Return a symbol's relay. For an unknown one, any that can have it rejected will do."""
        index = self.layout.find(symbol, [each.catalog for each in self.relays])
        if index is None:
            return min(self.relays, key=lambda relay: bool(relay.trouble))
        return self.relays[index]

    def holder_of(self, account: str, id: str) -> VenueLink | None:
        """Return the relay that knows of a live order. Ids are unique only within a partition."""
        holders = [relay for relay in self.relays if id in relay.orders_of(account)]
        if len(holders) > 1:
            raise ApiError(
                Code.BAD_REQUEST, f"symbol: needed, as {len(holders)} live orders have that id"
            )
        return holders[0] if holders else None

    async def current(self) -> list[VenueLink]:
        """Return the relays that have caught up, after waiting for those that are about to."""
        deadline = time.monotonic() + self._timeout_s
        while True:
            now, current = time.monotonic(), [each for each in self.relays if each.is_caught_up]
            behind = [each for each in self.relays if not each.is_caught_up]
            is_early = now < self._began + DIALLING_S
            is_final = not any(is_early or each.client.serving for each in behind)
            if current and (is_final or now > deadline):
                return current
            if now > deadline:
                raise ApiError(Code.UNAVAILABLE, behind[0].trouble)
            await asyncio.sleep(POLL_S)

    def missing(self, current: Sequence[VenueLink]) -> list[str]:
        """Name the partitions that an answer from some relays leaves out."""
        return [relay.partition.name for relay in self.relays if relay not in current]

    @contextmanager
    def plan(
        self, account: str, instruction: Instruction, claim: IdempotencyClaim | None
    ) -> Iterator[Routing]:
        """Plan an instruction. Those that follow it before it is answered go the same way."""
        plan = self._as_before(instruction, claim) or self._afresh(account, instruction, claim)
        with ExitStack() as notes:
            if instruction.action == "new":
                notes.enter_context(_noted(self._entering, (account, instruction.id), plan))
            if claim and self.layout.is_partitioned:
                notes.enter_context(_noted(self._keyed, (account, claim.key), plan))
            yield plan

    def join(self, action: str, results: Sequence[Answer | ApiError]) -> Answer:
        """Make one answer of every partition's."""
        answers = [each for each in results if isinstance(each, Answer)]
        problems = [each for each in results if isinstance(each, ApiError)]
        worst = max(problems, key=lambda problem: problem.code.status, default=None)
        if action != "mass_cancel":
            found = [each for each in answers if each.status != Code.NOT_FOUND.status]
            if worst and not found:
                raise worst
            return min(found or answers, key=lambda answer: answer.status)
        if worst and not answers:
            raise worst
        bodies = [json.loads(each.body) for each in answers]
        events = [event for body in bodies for event in body.get("events", ())]
        if worst:
            message = "; ".join(dict.fromkeys(map(str, problems)))
            failure = worst.body | {"message": f"done only in part: {message}"}
            return Answer(worst.code.status, to_json({**failure, "events": events}))
        if refused := [each for each in answers if each.status != 200]:
            return refused[0]
        position = self.layout.position([body["seq"] for body in bodies])
        return Answer(200, to_json({"seq": position, "events": events}))

    def _as_before(
        self, instruction: Instruction, claim: IdempotencyClaim | None
    ) -> Routing | None:
        """A retry goes where its key went, whatever has become of its order since."""
        if claim is None or not self.layout.is_partitioned:
            return None
        if waiting := self._keyed.get(claim[:2]):
            assert waiting[0].claim
            require_same(claim, waiting[0].claim.fingerprint[: len(claim.fingerprint)])
            return waiting[0]
        for relay in self.relays:
            if fingerprint := relay.fingerprint_of(claim):
                require_same(claim, fingerprint[: len(claim.fingerprint)])
                relays = [relay] if fingerprint == claim.fingerprint else self.relays
                symbol = instruction.symbol or self._usual_symbol(instruction)
                return Routing(relays, symbol, claim._replace(fingerprint=fingerprint))
        return None

    def _afresh(
        self, account: str, instruction: Instruction, claim: IdempotencyClaim | None
    ) -> Routing:
        if symbol := instruction.symbol or self._usual_symbol(instruction):
            return Routing([self.relay_of(symbol)], symbol, claim)
        if instruction.action in ("cancel", "modify"):
            if entering := self._entering.get((account, instruction.id)):
                # A modify's amounts count the ticks and lots of the order's own instrument.
                symbol = entering[-1].symbol if instruction.action == "modify" else None
                return Routing(entering[-1].relays, symbol, claim)
            if holder := self.holder_of(account, str(instruction.id)):
                return Routing([holder], None, claim)
        # An order that has just come by another channel may be in any partition.
        if claim and self.layout.is_partitioned:
            claim = claim._replace(fingerprint=claim.fingerprint + EVERYWHERE)
        return Routing(self.relays, None, claim)

    def _usual_symbol(self, instruction: Instruction) -> str | None:
        return self._first_symbol if instruction.action == "new" else None


@contextmanager
def _noted(table: dict[Name, list[Value]], name: Name, value: Value) -> Iterator[None]:
    values = table.setdefault(name, [])
    values.append(value)
    try:
        yield
    finally:
        values.remove(value)
        if not values:
            del table[name]
