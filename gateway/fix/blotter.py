"""What FIX needs and the venue does not keep: ClOrdID chains, totals and unanswered requests."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.layout import Rows
from twinbook.engine.records import Action, Command
from twinbook.gateway.fix.dictionary import MsgType
from twinbook.gateway.fix.session import Clock
from twinbook.gateway.fix.store import Row, Store

NO_ORDER = 0  # a key


class Status:
    """OrdStatus (39)."""

    NEW = "0"
    PARTLY_FILLED = "1"
    FILLED = "2"
    CANCELLED = "4"
    REJECTED = "8"
    PENDING_NEW = "A"
    EXPIRED = "C"


@dataclass(slots=True)
class Order:
    key: int  # the request that entered it; for another channel's, minus the venue's number
    account: int
    instrument: int
    id: str  # at the venue: its first ClOrdID
    name: str  # its present ClOrdID
    terms: str  # the fields that every report repeats
    number: int = 0  # the venue's, once it is accepted
    status: str = Status.PENDING_NEW
    leaves: int = 0
    filled: int = 0
    notional: int = 0  # ticks times lots, over its fills
    last_day: int = 0  # on which it ended

    @classmethod
    def of(cls, row: Row) -> "Order":
        """Undo `row`."""
        order = cls(*row)
        order.notional = int(order.notional)
        return order

    def row(self) -> Row:
        """Return it as the store keeps it. A notional may need more than 64 bits."""
        return (
            self.key, self.account, self.instrument, self.id, self.name, self.terms, self.number,
            self.status, self.leaves, self.filled, str(self.notional), self.last_day,
        )  # fmt: skip


class Request(NamedTuple):
    """A message that has become a command."""

    type: str
    account: int
    key: int
    name: str  # its ClOrdID
    previous: str = ""  # its OrigClOrdID
    terms: str = ""  # the fields that it sets, or that its answer repeats
    instrument: int = 0  # of a new order, which until it is answered is stored only here
    qty: int = 0


class Blotter:
    """Holds live orders in memory, and leaves the rest to the store."""

    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        self._live = {order.key: order for order in map(Order.of, store.live_orders())}
        self._changed: dict[int, Order] = {}
        self._new_names: dict[tuple[int, str], tuple[int, int]] = {}
        self._highest_names: dict[int, tuple[int, str]] = {}
        self._commands: list[bytes] = []
        self._requests: list[Request] = []
        self.by_number = {order.number: order for order in self._live.values() if order.number}
        self.accounts = {order.account for order in self._live.values()}  # that may have orders
        self.last_request = store.place().last_request
        self.unanswered: dict[int, Request] = {}
        self._answered = store.place().answered
        self._saved_commands = b""
        for last, commands, requests in store.batches():
            self._saved_commands += commands
            for number, request in enumerate(requests, last - len(requests) + 1):
                if number > self._answered:
                    self._await(number, Request(*request))

    def order(self, key: int) -> Order | None:
        """Return an order, live or ended."""
        if order := self._live.get(key) or self._changed.get(key):
            return order
        row = self._store.order(key)
        return Order.of(row) if row else None

    def use_of(self, account: int, name: str) -> tuple[int, int] | None:
        """Return the key of the order that a ClOrdID was last used for, and the day."""
        if (len(name), name) > self._highest_name(account):  # as most are, from a counter
            return None
        return self._new_names.get((account, name)) or self._store.name(account, name)

    def add(self, order: Order) -> None:
        """Begin to follow another channel's order."""
        self._live[order.key] = self._changed[order.key] = order
        self.accounts.add(order.account)

    def update(self, order: Order) -> None:
        """Note that the venue has changed an order. With nothing left, it has ended."""
        self._changed[order.key] = order
        if order.leaves:
            self.by_number[order.number] = order
        else:
            order.last_day = self._clock.day
            del self._live[order.key]
            self.by_number.pop(order.number, None)

    def request(self, request: Request, command: bytes) -> None:
        """Give a command the next number. It leaves with the batch that `save` returns."""
        self.last_request += 1
        self._await(self.last_request, request)
        account, name = request.account, request.name
        self._new_names[account, name] = (request.key, self._clock.day)
        if (len(name), name) > self._highest_name(account):
            self._highest_names[account] = (len(name), name)
        self._requests.append(request)
        self._commands.append(command)

    def save(self, seq: int) -> Rows:
        """Write what has changed, given the events through `seq`, and return the new commands."""
        store, commands = self._store, b"".join(self._commands)
        answered = next(iter(self.unanswered), self.last_request + 1) - 1
        if answered > self._answered:
            self._answered = answered
            store.forget_batches(answered)
        if self._changed:
            store.keep_orders([order.row() for order in self._changed.values()])
        if commands:
            names = self._new_names.items()
            store.keep_names(
                [(owner, len(name), name, key, day) for (owner, name), (key, day) in names]
            )
            store.keep_batch(self.last_request, commands, self._requests)
        if store.has_changes:
            store.keep_place(seq, answered, self.last_request)
        self._changed, self._new_names, self._commands, self._requests = {}, {}, [], []
        return np.frombuffer(commands, Command.dtype)

    def keep_place(self, seq: int) -> None:
        """After `save`, note that the events through `seq` changed nothing more."""
        self._store.keep_place(seq, self._answered, self.last_request)

    def unsequenced(self, sequenced: int) -> Rows:
        """Return the commands of the last run that come after the last that the venue has."""
        if not self._answered <= sequenced <= self.last_request:
            raise TwinbookError(
                f"the venue has {sequenced} requests from this gateway, whose FIX store has sent"
                f" {self.last_request} and had answers to {self._answered}; was either restored"
                " from a backup, or a node promoted by force?"
            )
        records = np.frombuffer(self._saved_commands, Command.dtype)
        starts = [0, *(np.flatnonzero(records["action"] != Action.TEXT.value) + 1)]
        return records[starts[-1 - (self.last_request - sequenced)] :]

    def _await(self, number: int, request: Request) -> None:
        self.unanswered[number] = request
        if request.type == MsgType.NEW_ORDER:
            _, account, key, name, _, terms, instrument, qty = request
            order = self._live[key] = Order(key, account, instrument, name, name, terms)
            order.leaves = qty
            self.accounts.add(account)

    def _highest_name(self, account: int) -> tuple[int, str]:
        if account not in self._highest_names:
            self._highest_names[account] = self._store.highest_name(account)
        return self._highest_names[account]
