"""Everything that the matcher knows, and the interface behind which a book keeps its part.

A class named `...Facts` holds logical state, which snapshots store and the state hash covers. The
class that extends it adds links and totals that can be rebuilt, and may change freely.
"""

from typing import ClassVar, Protocol

from twinbook.engine.layout import Record, Rows, Table, i8, i16, i32, i64, u64
from twinbook.engine.memory import Memory
from twinbook.engine.pool import Pool
from twinbook.engine.records import Command, Event, Text

DEFAULT_MAX_ORDERS = 50_000_000
MOST_ORDERS = 500_000_000  # keeps every index within 32 bits


class VenueFacts(Record):
    seq: i64
    time: i64
    epoch: i64
    rules_version: i64
    trades: i64
    max_orders: i64


class Venue(VenueFacts):
    instruments: i32
    accounts: i32
    senders: i32
    spare32: i32


class InstrumentFacts(Record):
    tick_units: i64
    tick_places: i64
    lot_units: i64
    lot_places: i64
    max_orders: i64
    name: i32  # a row of `texts`, here and wherever a name or a text id is kept
    spare32: i32


class Instrument(InstrumentFacts):
    orders: i64


class AccountFacts(Record):
    name: i32
    spare32: i32


class Account(AccountFacts):
    oldest_order: i32
    newest_order: i32


class Sender(Record):
    """A numbered stream of requests. All of it is logical state."""

    last_request: i64
    opened_seq: i64  # 0 while the row is free
    token: i64
    cancel_after_ms: i64
    account: i32
    name: i32


class OrderFacts(Record):
    id: u64
    number: i64
    price: i64
    qty: i64  # still open
    filled: i64
    account: i32
    instrument: i32
    sender: i32
    name: i32  # its text id, if it has one
    side: i8
    tif: i8
    spare16: i16
    spare32: i32


class Order(OrderFacts):
    level: i32
    id_hash: i32
    older: i32  # among the account's orders, by number
    newer: i32


class Level(Record):
    """The orders at one price on one side."""

    rank: i64  # the price, negated for bids: on either side, lower is better
    qty: i64
    orders: i32
    half: i32


class Half(Record):
    """One side of one instrument's book."""

    qty: i64
    best: i32
    root: i32  # of the book's index of levels


class IdSlot(Record):
    order: i32
    id_hash: i32


class HashKey(Record):
    """Random, so that nobody can choose ids that collide. No event depends on it."""

    first: i64
    second: i64
    third: i64


class Batch(Record):
    """Where the matcher is in the commands that it was given."""

    position: i64
    texts: i64  # how many text commands come just before `position`
    events: i64
    request: i64
    sender: i64


class Book(Protocol):
    """What the rules need of a book: levels in price order, each with a queue of orders.

    Levels and orders are row numbers, and NIL means none. A book keeps each half's `best`;
    `resting.py` keeps the totals.
    """

    def level_at(self, state: "State", half: int, rank: int) -> int:
        """Return the level of that rank, making an empty one if there is none."""

    def drop_level(self, state: "State", level: int) -> None:
        """Remove an empty level."""

    def next_level(self, state: "State", level: int) -> int:
        """Return the next worse level."""

    def enqueue(self, state: "State", level: int, order: int) -> None:
        """Put an order at the back of a level's queue."""

    def dequeue(self, state: "State", level: int, order: int) -> None:
        """Take an order out of a level's queue, wherever it stands."""

    def first_order(self, state: "State", level: int) -> int:
        """Return the front of a level's queue."""

    def next_order(self, state: "State", order: int) -> int:
        """Return the order behind this one."""

    def room(self, state: "State") -> int:
        """Return how many more orders can certainly be enqueued."""

    def check(self, state: "State", half: int) -> None:
        """Raise AssertionError if the book's own structure for a half is broken."""


class State(Memory):
    """The tables of every book. A subclass names its book and adds the book's own tables."""

    book: ClassVar[Book]

    venue: Venue
    instruments: Table[Instrument]
    accounts: Table[Account]
    senders: Table[Sender]

    halves: Table[Half]
    levels: Table[Level]
    level_pool: Pool
    orders: Table[Order]
    order_pool: Pool
    texts: Table[Text]
    text_pool: Pool
    ids: Table[IdSlot]
    hash_key: HashKey

    batch: Batch
    commands: Table[Command]
    events: Table[Event]

    def reserve_pool(self, table: str, pool: str, count: int) -> None:
        """Make room for `count` more rows in a pooled table."""
        self.reserve(table, 1 + int(self.row(pool)["live"]) + count)

    def reserve_book(self, count: int) -> None:
        """Make `book.room` at least `count`."""
        self.reserve_pool("levels", "level_pool", count)

    def book_layout(self) -> dict[str, Rows]:
        """Describe the book's own structure for a snapshot. Loading never depends on it."""
        return {}
