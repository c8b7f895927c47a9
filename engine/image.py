"""The engine's logical state as flat tables, which a snapshot stores and the state hash covers.

Orders are listed by instrument, then kind of queue, bids before asks, in priority order. Each
instrument has PERIODS rows of `periods`. `holdings` has each position but flat ones, by account and
instrument. `legs` has each spread's legs, by spread and then by outright.
A `name` counts from 1 into `texts`, which lists the names in the order of their use; 0 is no name.
`trails` has a row for each trailing stop, in the order of `orders`. A row's `time_zone`, `holidays`
and `early_closes` count from 1 into `calendar_lists`, and an `asset`, a `base` and a `quote` into
`assets`. `balances` has each balance but empty ones, by account and asset.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine import dispatch
from twinbook.engine.books.pin.description import ChainNode, TreeLevel
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.image_checks import ImageError, validate
from twinbook.engine.image_chunks import (
    APPENDED,
    COUNTED,
    FROM_ROW_ONE,
    LATER_TABLES,
    TABLES,
    Chunk,
    StateHash,
    as_bytes,
    as_stored,
    export_chunks,
    split,
    whole_table,
)
from twinbook.engine.records import MAX_LEGS, RULES_VERSION, Stp
from twinbook.engine.rules import bands, risk, shares
from twinbook.engine.rules.cascade import forget_trades
from twinbook.engine.rules.spreads import crossings, listing
from twinbook.engine.rules.spreads.leg_orders import LEG_ORDERS
from twinbook.engine.rules.spreads.legs import is_combination
from twinbook.engine.rules.time import sessions
from twinbook.engine.rules.time.timers import first_timer, wake_by
from twinbook.engine.state import (
    amounts,
    balances,
    holds,
    movements,
    order_index,
    positions,
    trails,
)
from twinbook.engine.state.pool import NIL, take
from twinbook.engine.state.resting_orders import join_book, register
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import is_upgraded
from twinbook.engine.structs import Rows, Struct

__all__ = [
    "LAYOUT_TABLES",
    "TABLES",
    "Image",
    "ImageError",
    "export",
    "load",
    "load_chunks",
    "state_hash",
]

LAYOUT_TABLES: dict[str, type[Struct]] = {"pin_levels": TreeLevel, "pin_nodes": ChainNode}
JOINS_AT_ONCE = 4096  # the book reserves for the worst case of each, so not all join at once

_NAMED = (*COUNTED, "orders")
_HELD = ["held_high", "held_low"]
_WHOLE = 2**62  # rows in a chunk


@dataclass(frozen=True)
class Image:
    """A copy of the matcher's logical state, as tables that are the same for either book."""

    tables: dict[str, Rows]
    layout: dict[str, Rows] = field(default_factory=dict)  # the book's shape, for audit alone

    @property
    def seq(self) -> int:
        """The last command that the state reflects."""
        return int(self.tables["venue"]["seq"][0])

    @property
    def rules_version(self) -> int:
        """The version of the matching rules that applies."""
        return int(self.tables["venue"]["rules_version"][0]) or RULES_VERSION

    @classmethod
    def of_stored(cls, tables: dict[str, Rows], layout: dict[str, Rows]) -> "Image":
        """Make one from the tables as they are stored, under any version of the rules."""
        blank = {name: record.zeros(0) for name, record in TABLES.items()}
        return cls(
            {name: whole_table(name, rows) for name, rows in (blank | tables).items()}, layout
        )

    def chunks(self) -> Iterator[Chunk]:
        """Yield each table as it is stored, in one chunk."""
        chunks = (chunk for name in TABLES for chunk in split(name, self.tables[name], _WHOLE))
        return as_stored(chunks, self.rules_version if len(self.tables["venue"]) else RULES_VERSION)

    def state_hash(self) -> str:
        """Hash the logical content, which is the same in every book."""
        return _hash(self.chunks())


def export(state: State) -> Image:
    """Describe the state."""
    tables = {chunk.table: chunk.rows for chunk in export_chunks(state, _WHOLE)}
    return Image.of_stored(tables, state.book_layout())


def state_hash(state: State) -> str:
    """Return the hash that the state's image would have, without making the image."""
    return _hash(export_chunks(state))


def load(state: State, image: Image) -> None:
    """Fill a new state from an image, or raise ImageError."""
    load_chunks(state, image.chunks())


def load_chunks(state: State, chunks: Iterable[Chunk]) -> None:
    """Fill a state that has applied no command from all of an image's chunks, or raise ImageError.

    Each chunk goes straight to its rows of the state, which are checked before any is followed.
    """
    tables = {name: TABLES[name].zeros(0) for name in LATER_TABLES}
    for chunk in chunks:
        if chunk.start == 0:
            tables[chunk.table] = _reserve_table(state, chunk.table, chunk.total)
        rows = as_bytes(tables[chunk.table][chunk.start :])
        rows[: len(chunk.rows), : chunk.rows.itemsize] = as_bytes(chunk.rows)
    validate(tables, _NAMED)
    counts = {name: len(rows) for name, rows in tables.items()}
    best_prices, stored_holds = tables["trails"], tables["balances"][_HELD].copy()
    tables["balances"][_HELD] = 0  # each order adds its own as it joins its queue
    del tables, rows  # a table may move as it grows
    for name in (*COUNTED, *APPENDED, "balances"):
        state.row("venue")[name] = counts[name]
    state.row("venue")["catalog_changes"] = 1
    state.row("text_pool")["highest"] = state.row("text_pool")["live"] = counts["texts"]
    state.row("venue")["positions"] = counts["holdings"]
    positions.link_afresh(state)
    _link_funds(state)
    if not _link_spreads(state, counts["legs"]):
        raise ImageError("a spread's legs are not valid")
    _link_orders(state, counts["orders"])
    _restore_trails(state, best_prices)
    rows = state.arrays["balances"][1 : 1 + counts["balances"]]
    if any((rows[half] != stored_holds[half]).any() for half in _HELD):
        raise ImageError("a hold differs from what the open orders need")


def _hash(chunks: Iterable[Chunk]) -> str:
    digest = StateHash()
    for chunk in chunks:
        digest.add(chunk)
    return digest.hexdigest()


def _reserve_table(state: State, table: str, count: int) -> Rows:
    """Return the rows of the state that are to hold a table of an image."""
    if table == "trails":  # the state keeps these in another form
        return TABLES[table].zeros(count)
    name, length = table, count + 1
    if table == "venue":
        if count != 1:
            raise ImageError("the venue's own row is missing")
        length = count
    elif table == "holdings":
        name, length = "positions", 1 << count.bit_length()
    elif table in ("orders", "texts"):  # long enough not to double while the orders are linked
        length += min(count, JOINS_AT_ONCE) + dispatch.HEADROOM + LEG_ORDERS
    state.reserve(name, length)
    return state.arrays[name][int(table in FROM_ROW_ONE) :][:count]


def _link_funds(state: State) -> None:
    """Index the balances and the movements, which are in place, and measure what is funded."""
    state.reserve("funded_terms", len(state.arrays["instruments"]))
    balances.link_afresh(state)
    movements.link_afresh(state)
    if not _measure_funded(state):
        raise ImageError("an instrument's assets cannot count its tick and lot")


@entry
def _measure_funded(state: State) -> bool:
    for number in range(state.venue.instruments):
        base, quote = state.instruments[number].base, state.instruments[number].quote
        if quote != NIL and not holds.measure_terms(state, number, base, quote):
            return False
    return True


def _link_orders(state: State, count: int) -> None:
    """Queue and index the orders, which are in place."""
    by_number = np.argsort(state.arrays["orders"]["number"][1 : 1 + count]).astype(np.int32)
    expiring = int(np.count_nonzero(state.arrays["orders"]["expires"][1 : 1 + count]))
    state.reserve("expiries", 1 + expiring + min(count, JOINS_AT_ONCE) + dispatch.HEADROOM)
    order_index.reserve(state, count + dispatch.HEADROOM)
    for start in range(0, max(1, count), JOINS_AT_ONCE):
        joining = min(JOINS_AT_ONCE, count - start)
        dispatch.reserve(state, joining + dispatch.HEADROOM, joins=1)
        _join_orders(state, joining)
    if not _register_orders(state, by_number):
        raise ImageError("an account has two orders with one id")


@entry
def _link_spreads(state: State, legs: int) -> bool:
    """List each spread again from its legs, which are in place. False if that is refused."""
    while state.venue.legs < legs:
        first, count = state.venue.legs + 1, 1
        number = state.legs[first].spread
        while first + count <= legs and state.legs[first + count].spread == number:
            count += 1
        spread = state.instruments[number]
        if spread.linked or count > MAX_LEGS or not listing.weigh(state, spread, count):
            return False
        listing.link(state, number)
        listing.set_in_use(state, spread, False)  # until `_derive_the_rest` knows its orders
        crossings.add(state, number)
    return True


@entry
def _join_orders(state: State, count: int) -> None:
    """Queue the next orders in the order of their rows."""
    for _ in range(count):
        join_book(state, take(state.order_pool, state.orders))


@entry
def _register_orders(state: State, by_number: Rows) -> bool:
    """Index the orders from oldest to newest. False if an id repeats."""
    for position in range(len(by_number)):
        index = by_number[position] + 1
        order = state.orders[index]
        order.id_hash = order_index.hash_of(state, order)
        slot_ref = order_index.search(state, order.id_hash, order.account, order.id, order.name)
        if slot_ref.order != NIL:
            return False
        register(state, index, slot_ref)
        state.instruments[order.instrument].has_had_stp |= order.stp != Stp.NONE
    _derive_the_rest(state)
    return True


@entry
def _restore_trails(state: State, rows: Rows) -> None:
    count = 0
    for index in range(1, 1 + state.order_pool.live):
        if state.orders[index].lane == QueueKind.TRAILING_STOP:
            trails.set_best_price(state, index, rows[count].best_price)
            count += 1


@inline
def _derive_the_rest(state: State) -> None:
    for instrument_id in range(state.venue.instruments):
        instrument = state.instruments[instrument_id]
        amounts.measure(instrument)
        bands.measure(instrument)
        sessions.measure(state, instrument)
        shares.count_owner(state, instrument, 1)
        is_free = is_upgraded(state) and is_combination(instrument) and instrument.orders == 0
        listing.set_in_use(state, instrument, not is_free and instrument.delisted == 0)
        forget_trades(instrument)
        instrument.needs_cascade = True
        wake_by(state, first_timer(instrument))
    for account in range(state.venue.accounts):
        risk.update_checks(state, account)
