"""A client's session with several partitions: it routes commands and merges events, with no I/O.

A command goes to its instrument's partition. With no symbol, a mass cancel goes to all, and so does
a cancel or a modify of an order whose partition is not known. Such a shared command still gets one
answer: that of the partition that has the order, or else that of the last to reply.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.records import (
    BY_LEGS,
    FIRST_CONTROL,
    UNKNOWN,
    VENUE,
    Action,
    CommandFlag,
    EventKind,
    Reason,
)
from twinbook.engine.structs import Rows
from twinbook.gateway.client.partitioned.catalog import MergedCatalog, leg_terms
from twinbook.gateway.client.partitioned.partition_session import (
    SENDER,
    PartitionSession,
    PendingCommand,
    is_rejected,
)
from twinbook.gateway.client.partitioned.route_cache import EVERYWHERE, RouteCache, order_keys
from twinbook.gateway.client.place import Place
from twinbook.gateway.client.session import WINDOW_COMMANDS, Session, check_commands
from twinbook.replication.transport.environment import Environment
from twinbook.replication.transport.handshake import Credential

STRAGGLER_S = 2.0  # how long the first partition to answer waits for the rest

Configured = Sequence[tuple[str, Instrument]]
"""The instruments that the venue is believed to have, in order, each after its partition's name."""


@dataclass
class SharedCommand:
    """The progress of a command that has gone to every partition."""

    replies_due: int
    is_answered: bool = False
    unfinished: set[int] = field(default_factory=set)  # partitions whose reply has more events


class PartitionedSession:
    """A `Session` over several partitions. One that is down holds up only its own commands."""

    def __init__(
        self,
        env: Environment,
        sessions: Mapping[str, Session],
        configured: Configured = (),
        numbers: MergedCatalog | None = None,
    ) -> None:
        self._env = env
        self._configured = configured
        self.catalog = MergedCatalog()
        if numbers:
            self.catalog.take_over(numbers)
        self.pairs = list(sessions.values())
        self._partitions = [
            PartitionSession(index, name, session, self.catalog)
            for index, (name, session) in enumerate(sessions.items())
        ]
        self._indices = {name: index for index, name in enumerate(sessions)}
        self._targets = np.zeros(0, np.int32)
        self._routes = RouteCache()
        self._shared: dict[int, SharedCommand] = {}  # by request
        self._begin_by = float("inf")
        self._is_leaving = False
        self.connected = False  # to any partition
        self.sender = VENUE  # until the catalog is known
        self.last_request = 0
        self.unanswered = 0
        self.inbox: deque[Rows] = deque()

    @property
    def serving(self) -> bool:
        """Whether every partition is trading."""
        return all(each.serving for each in self.pairs)

    @property
    def epoch(self) -> int:
        """The sum of the partitions' epochs."""
        return sum(each.epoch for each in self.pairs)

    @property
    def trouble(self) -> str:
        """What the nodes last said, of the partitions that are not trading if there are such."""
        not_serving = [each for each in self.pairs if not each.serving] or self.pairs
        return "; ".join(each.trouble for each in not_serving)

    @property
    def first_unanswered(self) -> int:
        """The oldest request with no answer, or else the next."""
        oldest = (self._first_open(each, 0, self.last_request) for each in self._partitions)
        return min(filter(None, oldest), default=self.last_request + 1)

    def places(self) -> list[Place]:
        """Return how far each partition's events have been taken from `inbox`."""
        places = [Place(each.through, each.through_hash) for each in self.pairs]
        for events in reversed(self.inbox):
            is_event = events["kind"] != EventKind.TEXT.value
            indices, firsts = np.unique(events["partition"][is_event], return_index=True)
            for index, seq in zip(indices, events["seq"][is_event][firsts].tolist(), strict=True):
                places[index] = Place(seq - 1)
        return places

    def owing(self, first: int, last: int) -> list[Session]:
        """Return the partitions that have yet to answer any of a range of requests."""
        return [each.session for each in self._partitions if self._first_open(each, first, last)]

    def too_full_for(self, records: Rows) -> list[Session]:
        """Return the partitions that must answer more before they are sent these commands."""
        full = [each for each in self._partitions if len(each.pending) >= WINDOW_COMMANDS]
        if not full:
            return []
        targets, _ = self._route(self._checked(records))
        return [each.session for each in full if np.isin(targets, [each.index, EVERYWHERE]).any()]

    def submit(self, records: Rows) -> None:
        """Number some commands, and send each where it belongs."""
        records = self._checked(records)
        targets, pending = self._route(records)
        is_command = records["action"] != Action.TEXT.value
        owners = np.cumsum(is_command) - is_command
        is_shared = targets == EVERYWHERE
        for request in pending["request"][is_shared].tolist():
            self._shared[request] = SharedCommand(len(self._partitions))
        self.last_request += len(pending)
        self.unanswered += len(pending)
        for index in range(len(self.pairs)) if is_shared.any() else np.unique(targets):
            wanted = is_shared | (targets == index)
            self._partitions[index].submit(
                records.compress(wanted[owners]), pending.compress(wanted)
            )

    def add_credential(self, credential: Credential) -> None:
        """Log on again with one more key."""
        for each in self.pairs:
            each.add_credential(credential)

    def say_goodbye(self) -> None:
        """Tell each primary that this client will not be back. They then hang up."""
        self._is_leaving = True
        for each in self.pairs:
            each.say_goodbye()

    def step(self) -> None:
        """Deal with all that has arrived."""
        for each in self.pairs:
            if each.connected or not self._is_leaving:
                each.step()
        if self.sender == VENUE and not self._begin():
            return
        self.connected = any(each.connected for each in self.pairs)
        for partition in self._partitions:
            partition.catch_up()
            if partition.session.inbox and len(events := self._take_events(partition)):
                self.inbox.append(events)

    def _begin(self) -> bool:
        """Fix the catalog's numbers, unless a partition that may yet answer is worth the wait."""
        absent = [each for each in self._partitions if each.session.sender == VENUE]
        if len(absent) == len(self._partitions):
            return False
        self._begin_by = min(self._begin_by, self._env.now + STRAGGLER_S)
        is_late = self._env.now >= self._begin_by
        if absent and not (
            self._configured and (is_late or all(each.session.is_unreachable for each in absent))
        ):
            return False
        for name, instrument in self._configured:
            session = self.pairs[self._indices[name]]
            if session.sender == VENUE:
                self.catalog.assume(name, instrument)
            elif (number := _last_listing(session.catalog, instrument.symbol)) != UNKNOWN:
                self.catalog.number_in(name, session.catalog, number)
        self.sender = SENDER
        return True

    def _checked(self, records: Rows) -> Rows:
        records = check_commands(records)
        if len(records) and records["action"].max() >= FIRST_CONTROL:
            raise ValueError("a control command is for one partition; connect with `partition=`")
        return records

    def _route(self, records: Rows) -> tuple[Rows, Rows]:
        """Return each command's partition, or EVERYWHERE, and what is kept of it."""
        is_text = records["action"] == Action.TEXT.value
        commands = records.compress(~is_text)
        action, numbers = commands["action"], commands["instrument"]
        is_listed = (numbers >= 0) & (numbers < len(self.catalog.instruments))
        # Any partition can reject what names no instrument.
        targets = np.full(len(commands), self._any_partition(), np.int32)
        targets[is_listed] = self._partitions_of(numbers[is_listed])
        pending = PendingCommand.zeros(len(commands))
        if (is_combination := numbers == BY_LEGS).any():
            self._route_by_legs(records, is_combination, targets, pending)
        is_new = action == Action.NEW.value
        is_default = commands["flags"] & CommandFlag.DEFAULT_SYMBOL.value != 0
        is_unnamed = is_listed & is_default & ~is_new
        may_rest = is_new & (is_listed | is_combination) & (pending["reason"] == 0)
        keys = order_keys(records, is_text)
        targets[is_unnamed] = self._routes.follow(keys, targets, may_rest, is_unnamed)
        targets[is_unnamed & (action == Action.MASS_CANCEL.value)] = EVERYWHERE
        pending["request"] = np.arange(len(commands)) + self.last_request + 1
        pending["instrument"], pending["side"] = numbers, commands["side"]
        pending["is_unnamed"], pending["is_shared"] = is_unnamed, targets == EVERYWHERE
        return targets, pending

    def _route_by_legs(self, records: Rows, wanted: Rows, targets: Rows, pending: Rows) -> None:
        """Send each combination to its legs' partition, or have it rejected if they are apart."""
        rows, legs = leg_terms(records)
        owners = np.cumsum(records["action"] != Action.TEXT.value)[rows]
        numbers = legs["instrument"][rows]
        is_leg = (legs["ratio"][rows] != 0) & (numbers >= 0) & wanted[owners, np.newaxis]
        is_leg &= numbers < len(self.catalog.instruments)
        owners, places = owners.repeat(is_leg.sum(axis=1)), self._partitions_of(numbers[is_leg])
        targets[owners] = places
        apart = owners[targets[owners] != places]
        targets[apart], pending["reason"][apart] = self._any_partition(), Reason.LEGS_APART.value

    def _partitions_of(self, numbers: Rows) -> Rows:
        if added := self.catalog.partitions[len(self._targets) :]:
            self._targets = np.append(self._targets, [self._indices[name] for name in added])
        return self._targets[numbers]

    def _any_partition(self) -> int:
        return next((index for index, each in enumerate(self.pairs) if each.serving), 0)

    def _first_open(self, partition: PartitionSession, first: int, last: int) -> int:
        """Return the first request in a range for which a partition is awaited, or 0."""
        requests = partition.pending["request"]
        for request in map(int, requests[requests.searchsorted(first) :]):
            if request > last:
                break
            if not (request in self._shared and self._shared[request].is_answered):
                return request
        return 0

    def _take_events(self, partition: PartitionSession) -> Rows:
        events, pending = partition.take_events()
        is_theirs = (events["kind"] == EventKind.ACCEPTED.value) & (events["sender"] != SENDER)
        if is_theirs.any():
            is_text = events["kind"] == EventKind.TEXT.value
            keys = order_keys(events, is_text)[is_theirs[~is_text]]
            self._routes.note(keys, np.array(partition.index))
        shared = pending["request"][pending["is_shared"] != 0]
        self.unanswered -= len(pending) - len(shared)
        if not self._shared:
            return events
        return self._keep_one_answer(partition, events, shared.tolist())

    def _keep_one_answer(self, partition: PartitionSession, events: Rows, done: list[int]) -> Rows:
        """Drop a partition's word that it has nothing (more) to cancel, unless it is the last.

        `done` lists the shared commands that these events complete. The next may have begun.
        """
        requests = np.where(events["sender"] == SENDER, events["request"], 0)
        is_unknown = np.isin(events["reason"], [Reason.UNKNOWN_ORDER, Reason.UNKNOWN_ACCOUNT])
        is_invalid = (events["kind"] == EventKind.CANCEL_REJECTED.value) & (
            events["reason"] == Reason.INVALID_FIELD.value
        )
        is_end = events["kind"] == EventKind.MASS_CANCELLED.value
        misses = set(requests[is_rejected(events["kind"]) & (is_unknown | is_invalid)].tolist())
        ends = set(requests[is_end].tolist())
        echoed, silenced = misses | ends, []
        begun = echoed.intersection(self._shared, partition.pending["request"][:1].tolist())
        for request in (*done, *begun):
            progress, is_hit = self._shared[request], False
            if partition.index not in progress.unfinished:
                progress.replies_due -= 1
                is_hit = request not in echoed
                if not is_hit and (progress.is_answered or progress.replies_due):
                    silenced.append(request)
            if request in begun:
                progress.unfinished.add(partition.index)
            else:
                progress.unfinished.discard(partition.index)
            is_over = not (progress.replies_due or progress.unfinished)
            if not progress.is_answered and (is_hit or is_over):
                progress.is_answered = True
                self.unanswered -= 1
            if is_over:
                del self._shared[request]
        is_echo = is_end | np.isin(requests, list(misses))
        return events.compress(~(is_echo & np.isin(requests, silenced)))


def _last_listing(catalog: Catalog, symbol: str) -> int:
    """Return a symbol's number even if it is delisted, so that no other becomes the default."""
    return (catalog.listings_of(symbol) or [UNKNOWN])[-1]
