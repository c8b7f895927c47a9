"""The orders and open requests of one partition, with the totals that only FIX keeps."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import Action, Command
from twinbook.engine.structs import Rows
from twinbook.gateway.fix.orders.backlog import Backlog
from twinbook.gateway.fix.orders.instruments import Instruments
from twinbook.gateway.fix.orders.local_time import ALL_UTC, Zones
from twinbook.gateway.fix.orders.model import DISCONNECT, Order, Request
from twinbook.gateway.fix.orders.order_log import OrderLog
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.store import Batch, PartitionProgress, Store
from twinbook.gateway.fix.store_format import REQUEST_BITS
from twinbook.gateway.generations import StoreMismatch

MAX_UNANSWERED = 20_000

_encode = msgspec.json.Encoder().encode
_decode_request = msgspec.json.Decoder(Request).decode
_decode_requests = msgspec.json.Decoder(list[Request]).decode


class Found(NamedTuple):
    """An order, and the cache of its partition."""

    cache: "OrderCache"
    order: Order


class OrderCache:
    """One partition's live orders and unanswered requests. Ended orders are left to the store.

    The cache has a copy of the catalog, so it takes requests even before its partition is reached.
    """

    def __init__(
        self, store: Store, clock: Clock, name: str, identity: bytes, zones: Zones = ALL_UTC
    ) -> None:
        self.name = name
        self.number, self.sender, progress = store.partition(identity)
        self.instruments = Instruments(store.catalog(self.number), name, zones)
        self.first_key = self.number << REQUEST_BITS
        self.next_key = self.first_key + progress.last_request + 1
        self.seq, self.hash = progress.seq, progress.hash
        self.records, self.last_time = store.records_after(self.number, self.seq)
        """How many records after `seq`, which ends a frame, have been taken too, and when the last
        of them happened."""
        self.current_at: float = 0
        """The command up to which events must be read before the orders here can be relied on. It
        is infinite if that matters, until the link has asked the partition."""
        self.backlog = Backlog(store, self.number)
        self._store = store
        self._clock = clock
        self._kept_progress = progress
        self._kept_offset = (self.seq, self.records) if self.records else None
        self._is_linked = False
        self._log = OrderLog(store, self.number)
        self.live = self._log.load()  # by key, with those that await their answers
        self._changed: dict[int, Order] = {}
        self._commands: list[bytes] = []
        self._requests: list[Request] = []
        self._outgoing = b""
        self.by_number = {order.number: order for order in self.live.values()}
        self.accounts = {order.account for order in self.live.values()}  # that may have orders
        self.by_session: defaultdict[int, dict[int, Order]] = defaultdict(dict)  # then by key
        for order in self.live.values():
            self.by_session[order.session][order.key] = order
        self.unanswered: dict[int, Request] = {}  # by number
        for number, _, request in self.stored_requests():
            if number > progress.answered:
                self._await(number, request)
        self.deferred: dict[int, dict[int, Request]] = {}
        """The requests whose answers are in the backlog, by account and number."""
        for key, account, fields in store.backlog_requests(self.number):
            request = _decode_request(fields)
            self.deferred.setdefault(account, {})[key - self.first_key] = request
            self._expect_order(request)

    @property
    def has_capacity(self) -> bool:
        """Whether it can take another request."""
        return len(self.unanswered) < MAX_UNANSWERED and self.seq > 0

    @property
    def room(self) -> int:
        """How many more requests it can take."""
        return MAX_UNANSWERED - len(self.unanswered) if self.seq else 0

    @property
    def is_idle(self) -> bool:
        """Whether no event can concern it: it follows no order, and waits for no answer."""
        progress = self._kept_progress
        return (
            not (self.by_number or self.backlog.accounts) and progress.answered == progress.offered
        )

    def stored_requests(self) -> Iterator[tuple[int, int, Request]]:
        """Yield the number and the day of each request that the store still has."""
        for last_key, day, _, encoded in self._store.batches(self.number):
            requests = _decode_requests(encoded)
            first = last_key - self.first_key - len(requests) + 1
            for number, request in enumerate(requests, first):
                yield number, day, request

    def check(self, sequenced: int, catalog: Catalog) -> None:
        """Raise StoreMismatch unless the partition's last request and catalog fit the store."""
        progress, known = self._kept_progress, self.instruments.catalog
        if not progress.answered <= sequenced <= progress.offered:
            raise self._other_history(
                f"has {sequenced} requests from this gateway, whose FIX store has sent"
                f" {progress.offered} and had answers to {progress.answered}"
            )
        if (known.instruments, known.accounts) != (
            catalog.instruments[: len(known.instruments)],
            catalog.accounts[: len(known.accounts)],
        ) or not known.delisted <= catalog.delisted:
            raise self._other_history("has other instruments or accounts than the FIX store")

    def link(self, sequenced: int, catalog: Catalog) -> None:
        """Begin to send, after the last request that the partition has. Call it first in a turn."""
        self.check(sequenced, catalog)
        progress = self._kept_progress
        saved = b"".join(batch.commands for batch in self._store.batches(self.number))
        ends = np.flatnonzero(np.frombuffer(saved, Command.dtype)["action"] != Action.TEXT.value)
        first = [0, *(ends + 1)][-1 - (progress.last_request - sequenced)]
        self._is_linked, self._outgoing = True, saved[first * Command.dtype.itemsize :]
        self.save_progress()

    def advance(self, seq: int, history_hash: bytes, catalog: Catalog, records: int = 0) -> None:
        """Note that the events through a command have come, and `records` more, and the catalog."""
        self.seq, self.hash, self.records = seq, history_hash, records
        known = self.instruments.catalog
        instruments = catalog.instruments[len(known.instruments) :]
        accounts = catalog.accounts[len(known.accounts) :]
        if instruments or accounts:
            self._store.keep_catalog(self.number, instruments, accounts)
        for instrument in instruments:
            known.add_instrument(instrument)
        for account in accounts:
            known.add_account(account)
        if len(catalog.delisted) > len(known.delisted):
            delisted = catalog.delisted - known.delisted
            self._store.keep_delistings(self.number, delisted)
            for number in delisted:
                known.delist(number)
        if catalog.rules_version != known.rules_version:
            known.rules_version = catalog.rules_version
            self._store.keep_rules_version(self.number, known.rules_version)

    def order(self, key: int) -> Order | None:
        """Return an order, live or ended."""
        if order := self.live.get(key) or self._changed.get(key):
            return order
        row = self._store.order(key)
        return Order.of(row) if row else None

    def numbered(self, number: int) -> Order | None:
        """Return an order, live or ended, by the venue's number for it."""
        if number <= 0:
            return None
        if order := self.by_number.get(number) or self.order(self.adopted_key(number)):
            return order
        self._save_orders()
        row = self._store.numbered_order(self.number, number)
        return Order.of(row) if row else None

    def may_have_forgotten(self, account: int, number: int) -> bool:
        """Tell whether an order that `numbered` does not find may have come through FIX here."""
        live = (each.number for each in self.by_number.values() if each.key > 0)
        return self._store.may_have_forgotten(self.number, account, number, live)

    def is_open(self, key: int) -> bool:
        """Tell whether a key is that of a live order or of an unanswered request."""
        return key in self.live or key - self.first_key in self.unanswered

    def adopted_key(self, number: int) -> int:
        """Return the key of another channel's order."""
        return -(self.first_key + number)

    def add(self, order: Order) -> None:
        """Begin to follow another channel's order."""
        self.live[order.key] = self._changed[order.key] = order
        self.accounts.add(order.account)

    def update(self, order: Order) -> None:
        """Note that the venue has changed an order. With nothing left, it has ended."""
        self._changed[order.key] = order
        if order.leaves:
            self.by_number[order.number] = order
        else:
            order.last_day = self._clock.day
            self.live.pop(order.key, None)  # a bust changes an order that has ended before
            self.by_number.pop(order.number, None)
            self.by_session[order.session].pop(order.key, None)

    def request(self, request: Request, command: bytes) -> None:
        """Give a command the next number. It leaves with what `take_outgoing` returns."""
        self._await(self.next_key - self.first_key, request)
        self.next_key += 1
        self._requests.append(request)
        self._commands.append(command)

    def request_orders(self, requests: list[Request], commands: bytes) -> None:
        """Like `request`, for many new orders of one session and one account."""
        first, keys = requests[0], range(self.next_key, self.next_key + len(requests))
        orders = dict(zip(keys, map(_pending_order, requests), strict=True))
        self.live |= orders
        self.by_session[first.session] |= orders
        self.accounts.add(first.account)
        self.unanswered.update(enumerate(requests, self.next_key - self.first_key))
        self.next_key = keys.stop
        self._requests += requests
        self._commands.append(commands)

    def defer(self, account: int, numbers: list[int]) -> None:
        """Note that the answers to some of an account's requests have gone into the backlog."""
        moved = {number: self.unanswered.pop(number) for number in numbers}
        self.deferred.setdefault(account, {}).update(moved)
        keyed = ((self.first_key + number, _encode(each)) for number, each in moved.items())
        self._store.keep_backlog_requests(account, keyed)

    def forget_deferred(self, account: int, numbers: Iterable[int]) -> None:
        """Drop from the store some requests that have left `deferred`."""
        self._store.forget_backlog_requests([self.first_key + number for number in numbers])
        if not self.deferred.get(account):
            self.deferred.pop(account, None)

    def save(self, day: int) -> None:
        """Write the orders that have changed, and the new requests of a local day."""
        self._save_orders()
        if self._requests:
            batch = Batch(self.next_key - 1, day, b"".join(self._commands), _encode(self._requests))
            self._store.keep_batch(batch)
            self._commands, self._requests = [], []
            if self._is_linked:
                self._outgoing += batch.commands

    def save_progress(self) -> None:
        """Write the partition's progress, which every commit of a turn's changes must include."""
        last = self.next_key - self.first_key - 1
        answered = next(iter(self.unanswered), last + 1) - 1
        offered = last if self._is_linked else self._kept_progress.offered
        if (
            progress := PartitionProgress(self.seq, self.hash, answered, offered, last)
        ) != self._kept_progress:
            self._kept_progress = progress
            self._store.keep_progress(self.number, progress)
        if (offset := (self.seq, self.records) if self.records else None) != self._kept_offset:
            self._kept_offset = offset
            self._store.keep_records_after(self.number, self.seq, self.records, self.last_time)

    def tidy(self) -> None:
        """Drop outdated orders from the store, and answered requests, whose ClOrdIDs are saved."""
        self._log.compact(self.live)
        self._store.forget_batches(self.number, self._kept_progress.answered)

    def take_outgoing(self) -> Rows | None:
        """Return any commands to send, now that they are committed."""
        commands, self._outgoing = self._outgoing, b""
        return np.frombuffer(commands, Command.dtype) if commands else None

    def _save_orders(self) -> None:
        if self._changed:
            self._log.save(self._changed.values())
            self._changed = {}

    def _await(self, number: int, request: Request) -> None:
        self.unanswered[number] = request
        self._expect_order(request)

    def _expect_order(self, request: Request) -> None:
        key = request.key
        if request.type == MsgType.NEW_ORDER:
            self.live[key] = self.by_session[request.session][key] = _pending_order(request)
            self.accounts.add(request.account)
        elif request.type == DISCONNECT and key in self.live:
            self.live[key].is_abandoned = True

    def _other_history(self, difference: str) -> StoreMismatch:
        return StoreMismatch(
            f"the partition {self.name} {difference}; one of them was restored from a backup,"
            " or a node was promoted by force"
        )


def _pending_order(request: Request) -> Order:
    cl_ord_id = request.cl_ord_id
    order = Order(
        request.key, request.account, request.instrument, request.order_id or cl_ord_id, cl_ord_id,
        request.terms, request.qty,
    )  # fmt: skip
    order.session, order.echo = request.session, request.echo
    return order
