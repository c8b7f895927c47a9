"""Access to a running venue through its `venue.toml`: client connections and admin requests."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, TypeVar

from twinbook.engine.errors import InputError, TwinbookError, Unavailable
from twinbook.engine.records import FIRST_RULES
from twinbook.gateway.client.admin import ask
from twinbook.gateway.client.aio import AsyncClient
from twinbook.gateway.client.base import BaseClient, Pair
from twinbook.gateway.client.blocking import Client
from twinbook.ops.settings.reader import read_key
from twinbook.ops.settings.security import dialling_context
from twinbook.ops.settings.venue import VenueSettings, load_venue
from twinbook.replication.failover.outlook import pair_among
from twinbook.replication.failover.versions import runs_old_release
from twinbook.replication.messages.admin import (
    AcceptClock,
    AskSenders,
    AskSnapshot,
    AskStatus,
    AskVitals,
    Done,
    DropSenders,
    Promote,
    SenderInfo,
    SenderList,
    SetStandby,
    Status,
    Upgrade,
    Vitals,
)
from twinbook.replication.transport.codec import Message

Answer = TypeVar("Answer", bound=Message)
Result = TypeVar("Result")
AnyClient = TypeVar("AnyClient", bound=BaseClient)

DOWN = "down"
TIMEOUT_S = 60.0
POLL_S = 0.02
SENDERS_PER_REQUEST = 1000


def connect(
    config: str | os.PathLike[str], account: str | Sequence[str] | None = None, **options: Any
) -> Client:
    """Connect to the venue of a `venue.toml`, for some accounts or by default the first.

    It reaches every partition, unless `partition` names one. Other options are those of `Client`.
    """
    venue = Venue(load_venue(config))
    return venue.connect(_account_names(venue.settings, account), **options)


def connect_async(
    config: str | os.PathLike[str], account: str | Sequence[str] | None = None, **options: Any
) -> AsyncClient:
    """Like `connect`, for asyncio: use the result in `async with`, or await it."""
    venue = Venue(load_venue(config))
    return venue.client(AsyncClient, _account_names(venue.settings, account), **options)


def _account_names(settings: VenueSettings, account: str | Sequence[str] | None) -> Sequence[str]:
    if account is None:
        return [each.name for each in settings.accounts[:1]]
    return [account] if isinstance(account, str) else account


def _in_thread(work: Callable[[], Result]) -> Future[Result]:
    """Start work in a thread that an interrupted process does not wait for, as a pool's would."""
    future = Future[Result]()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class Venue:
    """A handle on a running venue, or on one of its partitions, for clients and operators.

    The calls that need the operator's key raise Refusal with a node's reason for refusing.
    """

    def __init__(self, settings: VenueSettings) -> None:
        self.settings = settings
        self._tls = dialling_context(settings)

    @cached_property
    def partitions(self) -> "list[Venue]":
        """Each partition, as a venue of one pair."""
        return [Venue(each) for each in self.settings.partitions]

    def partition(self, name: str) -> "Venue":
        """Return one of `partitions`."""
        return Venue(self.settings.partition_named(name))

    def in_each(self, work: "Callable[[Venue], Result]") -> dict[str, Result | TwinbookError]:
        """Work on all partitions at once, and return each one's result or error by name."""

        def attempt(pair: Venue) -> Result | TwinbookError:
            try:
                return work(pair)
            except TwinbookError as error:
                return error

        names = [each.partition for each in self.settings.partitions]
        if len(names) == 1:  # stay on this thread, which Ctrl-C can interrupt
            return {names[0]: attempt(self)}
        futures = [_in_thread(partial(attempt, pair)) for pair in self.partitions]
        return {name: future.result() for name, future in zip(names, futures, strict=True)}

    def connect(self, accounts: Sequence[str], **options: Any) -> Client:
        """Return a client with the keys of these accounts."""
        return self.client(Client, accounts, **options)

    def client(self, kind: type[AnyClient], accounts: Sequence[str], **options: Any) -> AnyClient:
        """Return a client of either kind, for all partitions unless the option names one."""
        partition = options.pop("partition", None)
        whole = self.settings if partition is None else self.settings.partition_named(partition)
        keys = {name: self.key_of(name) for name in accounts}
        pairs = [
            Pair(
                each.partition, {node.name: str(node.clients) for node in each.nodes}, each.id.bytes
            )
            for each in whole.partitions
        ]
        return kind(pairs, keys, tls=self._tls, written=whole.listings, **options)

    def key_of(self, account: str) -> str:
        """Read an account's key."""
        if path := self.settings.account_key_file(account):
            return read_key(path)
        raise InputError(f"there is no key for an account {account!r}")

    def connect_as_operator(self, **options: Any) -> Client:
        """Return a client that sees every event, and may send control commands."""
        return self.connect([], operator_key=read_key(self.settings.operator_key_file), **options)

    def status(self, name: str, in_full: bool = False) -> Status:
        """Describe one node. One that does not answer is `down`."""
        try:
            return self._ask(name, AskStatus(in_full), Status)
        except Unavailable as error:
            return Status(name, DOWN, note=str(error))

    def statuses(self, in_full: bool = False) -> list[Status]:
        """Describe the nodes of every pair. A replica is asked only if it may have joined one."""
        partitions = self.settings.partitions
        found = self._statuses_of([n for each in partitions for n in each.first_pair], in_full)
        for each in partitions:
            first = [found[name] for name in each.first_pair]
            if not any(n.role == "primary" and {*n.pair} <= {*each.first_pair} for n in first):
                found |= self._statuses_of([n.name for n in each.nodes if n.replica], in_full)
        pairs = self.pairs_among(list(found.values()))
        members = {each.name: each for pair in pairs.values() for each in pair}
        return [members[node.name] for node in self.settings.nodes if node.name in members]

    def all_statuses(self, in_full: bool = False) -> list[Status]:
        """Describe every node, the replicas too."""
        return [*self._statuses_of([node.name for node in self.settings.nodes], in_full).values()]

    def pairs_among(self, nodes: Sequence[Status]) -> dict[str, list[Status]]:
        """Return the statuses of each partition's pair, given those of the venue's nodes."""
        found = {each.name: each for each in nodes}
        return {
            each.partition: pair_among(
                [found[node.name] for node in each.nodes if node.name in found], each.first_pair
            )
            for each in self.settings.partitions
        }

    def primary(self) -> Status:
        """Describe the primary of the latest epoch, in a venue of one pair."""
        statuses = self.statuses()
        primaries = [each for each in statuses if each.role == "primary"]
        if not primaries:
            roles = ", ".join(f"{each.name} is {each.role}" for each in statuses)
            raise Unavailable(f"{self.title} has no primary: {roles}")
        return max(primaries, key=lambda each: each.epoch)

    def promote(self, name: str, force: bool = False) -> None:
        """Make a node the primary, and return once it trades."""
        self._ask(name, Promote(force), Done)

    def set_standby(self, name: str) -> None:
        """Have one pair's primary put a replica in the standby's place. It then catches up."""
        self._ask(self._new_primary(), SetStandby(name), Done)

    def accept_clock(self, name: str) -> None:
        """Have a primary take its wall clock to be right."""
        self._ask(name, AcceptClock(), Done)

    def upgrade(self, alone: bool = False) -> None:
        """Move one pair to the newest matching rules, and return once both nodes hold that."""
        self._ask(self._new_primary(), Upgrade(alone), Done)

    def senders(self) -> list[SenderInfo]:
        """Return one pair's senders, by number."""
        name, found = self._new_primary(), list[SenderInfo]()
        request = AskSenders(after=0)
        while more := self._ask(name, request, SenderList).senders:
            found += more
            request = AskSenders(more[-1].number)
        return found

    def drop_senders(self, senders: Sequence[SenderInfo]) -> int:
        """Free some of one pair's `senders`, and return how many are gone.

        One that has connected or changed hands since it was listed is left alone.
        """
        name = self._new_primary()
        for start in range(0, len(senders), SENDERS_PER_REQUEST):
            self._ask(name, DropSenders(list(senders[start : start + SENDERS_PER_REQUEST])), Done)
        left = {(each.number, each.account, each.name or each.token) for each in self.senders()}
        return sum(
            (each.number, each.account, each.name or each.token) not in left for each in senders
        )

    def vitals(self, name: str) -> Vitals:
        """Return all that monitoring shows of one node, without its timeline."""
        return self._ask(name, AskVitals(story_after=2**62), Vitals)

    def take_snapshot(self) -> tuple[int, list[str]]:
        """Return the sequence number of one pair's new snapshot, and the nodes that wrote it."""
        primary = self.primary()
        seq = self._ask(primary.name, AskSnapshot(), Done).seq
        pair = (primary.pair or self.settings.first_pair) if primary.in_sync else [primary.name]
        names = [node.name for node in self.settings.nodes if node.name in pair]
        deadline = time.monotonic() + TIMEOUT_S
        for name in names:
            while (status := self.status(name)).snapshot_seq < seq:
                has_failed = f"snapshot at {seq} was not written" in status.note
                if has_failed or status.role == DOWN or time.monotonic() > deadline:
                    raise TwinbookError(
                        f"{name} has not written the snapshot at {seq}: {status.note}"
                    )
                time.sleep(POLL_S)
        return seq, names

    @property
    def title(self) -> str:
        """The name of one pair, as it appears in a message."""
        return self.settings.title

    def _statuses_of(self, names: Sequence[str], in_full: bool) -> dict[str, Status]:
        with ThreadPoolExecutor(max(1, len(names))) as pool:
            found = pool.map(lambda name: self.status(name, in_full), names)
            return dict(zip(names, found, strict=True))

    def _new_primary(self) -> str:
        """Name the primary, for a request that release 0.1.0 does not know."""
        primary = self.primary()
        if primary.known_rules == FIRST_RULES:
            raise TwinbookError(runs_old_release(primary.name))
        return primary.name

    def _ask(self, name: str, request: Message, kind: type[Answer]) -> Answer:
        settings = self.settings.partition_of_node(name)
        address, key = settings.node(name).clients, read_key(settings.operator_key_file)
        return ask(address, self._tls, settings.id.bytes, key, request, kind, TIMEOUT_S)
