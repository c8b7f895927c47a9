"""The tables of the matcher's state, and the interface behind which a book keeps its part."""

from typing import Annotated, ClassVar, Protocol

from twinbook.engine import records
from twinbook.engine.compiler.int512 import HalfWideRow, WideRow
from twinbook.engine.compiler.memory import Memory
from twinbook.engine.records import NO_RANK, Command, Text
from twinbook.engine.state.fund_rows import AssetFacts, BalanceRow, Budget, FundedTerms, MovementRow
from twinbook.engine.state.pool import Pool
from twinbook.engine.state.rows import (
    Account,
    AccountPosition,
    AllOrNoneMiss,
    Batch,
    BookSide,
    BustedTrade,
    CalendarEntry,
    CalendarListRow,
    Chain,
    Expiry,
    GroupLink,
    HashKey,
    IdIndex,
    IdSlot,
    InstrumentRow,
    LegRow,
    Level,
    Order,
    OrderGroup,
    OwnBids,
    Period,
    Prefetched,
    RareLink,
    RouteCursor,
    SenderRow,
    TrailNode,
    TrailTree,
    VenueRow,
)
from twinbook.engine.structs import Rows, Table

PREFETCHED_ROWS = 64  # a power of two


class Book(Protocol):
    """The interface between the rules and a book: levels in price order, each a queue of orders.

    Levels and orders are row numbers, and NIL means none. A book keeps each book side's `best`;
    `resting_orders.py` keeps the totals.
    """

    def level_at(self, state: "State", side_index: int, rank: int) -> int:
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

    def prefetch_links(self, state: "State", order: int) -> None:
        """Start fetching an order's links in its queue. The order may be NIL, or have ended."""

    def free_capacity(self, state: "State") -> int:
        """Return how many more orders can certainly be enqueued."""

    def check(self, state: "State", side_index: int) -> None:
        """Raise AssertionError if the book's own structure for a book side is broken."""


class State(Memory):
    """The tables that both books share. A subclass names its book and adds that book's tables."""

    book: ClassVar[Book]

    venue: VenueRow
    instruments: Table[InstrumentRow]
    accounts: Table[Account]
    senders: Table[SenderRow]

    legs: Table[LegRow]
    cursors: Table[RouteCursor]  # two for each instrument
    periods: Table[Period]
    short_notionals: Table[HalfWideRow]  # by account: its open notional, in two parts
    wide_notionals: Table[WideRow]
    positions: Table[AccountPosition]
    position_chains: Table[Chain]
    expiries: Table[Expiry]
    all_or_none_misses: Table[AllOrNoneMiss]  # a cache, by a hash of the terms
    calendar_lists: Table[CalendarListRow]
    calendar_entries: Table[CalendarEntry]
    busts: Table[BustedTrade]
    own_bids: Table[OwnBids]  # two for each account
    trail_trees: Table[TrailTree]  # two for each instrument
    trail_nodes: Table[TrailNode]
    trail_pool: Pool

    halves: Table[BookSide]
    levels: Table[Level]
    level_pool: Pool
    orders: Table[Order]
    order_pool: Pool
    groups: Table[OrderGroup]
    group_links: Table[GroupLink]  # by order
    rare_links: Table[RareLink]  # likewise
    texts: Table[Text]
    text_pool: Pool
    ids: Table[IdSlot]
    old_ids: Table[IdSlot]
    id_index: IdIndex
    hash_key: HashKey

    batch: Batch
    commands: Table[Command]
    prefetched: Annotated[Table[Prefetched], PREFETCHED_ROWS]
    resolved: Command  # the current one, if it names its instrument by legs
    events: Table[records.Event]

    assets: Table[AssetFacts]
    funded_terms: Table[FundedTerms]  # by instrument
    balances: Table[BalanceRow]
    balance_chains: Table[Chain]
    movements: Table[MovementRow]
    movement_chains: Table[Chain]
    budget: Budget

    def reserve_pool(self, table: str, pool: str, count: int) -> None:
        """Reserve `count` more rows in a pooled table."""
        self.reserve(table, 1 + int(self.row(pool)["live"]) + count)

    def reserve_book(self, count: int) -> None:
        """Make `book.free_capacity` at least `count`."""
        self.reserve_pool("levels", "level_pool", count)
        self.row("levels")["rank"] = NO_RANK  # of row NIL, so that it ends every search

    def book_layout(self) -> dict[str, Rows]:
        """Describe the book's own structure for a snapshot. Loading never depends on it."""
        return {}
