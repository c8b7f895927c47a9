"""The export of the engine's logical state in chunks of rows, and the state hash over them.

No table of orders or of their text ids is ever whole, so an export needs little memory.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from twinbook.engine.compiler.intrinsics import copy
from twinbook.engine.compiler.jit import entry
from twinbook.engine.records import FIRST_RULES, Side, Text
from twinbook.engine.state.fund_rows import AssetFacts, BalanceFacts, MovementFacts
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import first_in, next_in_side
from twinbook.engine.state.rows import (
    BOOK_SIDES,
    PERIODS,
    AccountFacts,
    BustedTrade,
    CalendarEntry,
    CalendarListRow,
    FirstAccountFacts,
    FirstInstrumentFacts,
    FirstVenueFacts,
    HoldingFacts,
    InstrumentFacts,
    LegFacts,
    OrderFacts,
    Period,
    QueueKind,
    SenderRow,
    TrailFacts,
    VenueFacts,
)
from twinbook.engine.state.tables import State
from twinbook.engine.state.trails import best_price_of
from twinbook.engine.structs import Rows, Struct

# The keys are stored in snapshots and hashed, so they can never be renamed.
TABLES: dict[str, type[Struct]] = {
    "venue": VenueFacts,
    "instruments": InstrumentFacts,
    "accounts": AccountFacts,
    "senders": SenderRow,
    "orders": OrderFacts,
    "texts": Text,
    "periods": Period,
    "holdings": HoldingFacts,
    "legs": LegFacts,
    "trails": TrailFacts,
    "calendar_lists": CalendarListRow,
    "calendar_entries": CalendarEntry,
    "busts": BustedTrade,
    "assets": AssetFacts,
    "movements": MovementFacts,
    "balances": BalanceFacts,
}
APPENDED = ("calendar_lists", "calendar_entries", "busts", "assets", "movements")
"""The tables that only grow, which `venue` counts."""
LATER_TABLES = ("trails", *APPENDED, "balances")
FROM_ROW_ONE = (
    "orders", "texts", "holdings", "legs", "calendar_lists", "assets", "movements", "balances",
)  # fmt: skip
"""The tables whose row 0 is NIL in the state."""
FIRST_TABLES = {name: TABLES[name] for name in TABLES if name not in LATER_TABLES} | {
    "venue": FirstVenueFacts,
    "instruments": FirstInstrumentFacts,
    "accounts": FirstAccountFacts,
}
"""What is stored and hashed under version 1 of the rules."""
COUNTED = ("instruments", "accounts", "senders")  # `venue` has a field of each name
CHUNK_ROWS = 65_536


class Chunk(NamedTuple):
    """Some adjacent rows of a table. An empty table has one chunk, with no rows."""

    table: str
    total: int  # rows in the whole table
    start: int
    rows: Rows


class StateHash:
    """The hash of the logical state, which is given every stored chunk in order."""

    def __init__(self) -> None:
        self._digest = hashlib.sha256()

    def add(self, chunk: Chunk) -> None:
        """Hash the next chunk."""
        if chunk.start == 0:
            self._digest.update(f"{chunk.table} {chunk.total}\n".encode())
        self._digest.update(chunk.rows.data)

    def hexdigest(self) -> str:
        """Return the hash."""
        return self._digest.hexdigest()


def spans(total: int, chunk_rows: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each chunk of a table."""
    for start in range(0, max(1, total), chunk_rows):
        yield start, min(total, start + chunk_rows)


def split(table: str, rows: Rows, chunk_rows: int = CHUNK_ROWS) -> Iterator[Chunk]:
    """Yield a whole table in chunks."""
    for start, stop in spans(len(rows), chunk_rows):
        yield Chunk(table, len(rows), start, rows[start:stop])


def export_chunks(state: State, chunk_rows: int = CHUNK_ROWS) -> Iterator[Chunk]:
    """Yield a copy of each table as it is stored, in order. The state must not change meanwhile."""
    return as_stored(_all_chunks(state, chunk_rows), int(state.row("venue")["rules_version"]))


def as_stored(chunks: Iterable[Chunk], rules_version: int) -> Iterator[Chunk]:
    """Leave out the tables and the fields that a version of the rules lacks."""
    records = FIRST_TABLES if rules_version == FIRST_RULES else TABLES
    for chunk in chunks:
        if chunk.table in records:
            is_whole = records[chunk.table] is TABLES[chunk.table]
            yield (
                chunk
                if is_whole
                else chunk._replace(rows=leading_fields(chunk.rows, records[chunk.table]))
            )


def whole_table(table: str, stored: Rows) -> Rows:
    """Return stored rows with all the fields of `TABLES`, the later ones being zero."""
    if stored.dtype == TABLES[table].dtype:
        return stored
    rows = TABLES[table].zeros(len(stored))
    as_bytes(rows)[:, : stored.itemsize] = as_bytes(stored)
    return rows


def _all_chunks(state: State, chunk_rows: int) -> Iterator[Chunk]:
    venue, arrays, names = state.row("venue"), state.arrays, _Names()
    yield from _table_chunks("venue", arrays["venue"], chunk_rows)
    for table in COUNTED:
        yield from map(
            names.renumber, _table_chunks(table, arrays[table][: venue[table]], chunk_rows)
        )
    yield from map(names.renumber, _orders(state, chunk_rows))
    yield from names.texts(arrays["texts"], chunk_rows)
    periods = arrays["periods"][: PERIODS * venue["instruments"]]
    yield from _table_chunks("periods", periods, chunk_rows)
    yield from split("holdings", _holdings(state), chunk_rows)
    yield from _table_chunks("legs", arrays["legs"][1 : 1 + venue["legs"]], chunk_rows)
    trails = TrailFacts.zeros(arrays["instruments"]["trailing_stops"][: venue["instruments"]].sum())
    _copy_trails(state, trails)
    yield from split("trails", trails, chunk_rows)
    for table in APPENDED:
        first = int(table in FROM_ROW_ONE)
        yield from _table_chunks(table, arrays[table][first : first + venue[table]], chunk_rows)
    yield from split("balances", _balances(state), chunk_rows)


def drop_unexported(state: State) -> None:
    """Free the large tables that an export does not read. The state can then only be exported."""
    for name in ("ids", "old_ids", "expiries", "position_chains", "balance_chains"):
        state.attach(name, np.zeros(1, state.arrays[name].dtype))


def as_bytes(rows: Rows) -> Rows:
    """Return a view of a table with one line of bytes for each row."""
    return rows.view(np.uint8).reshape(len(rows), rows.itemsize)


class _Names:
    """The rows of the state's `texts` that an export has met, in order."""

    def __init__(self) -> None:
        self._used: list[Rows] = []
        self._count = 0

    def renumber(self, chunk: Chunk) -> Chunk:
        """Make a chunk's names count into the exported `texts`."""
        names = chunk.rows["name"]
        named = names != NIL
        self._used.append(used := names[named])
        names[named] = np.arange(self._count + 1, self._count + 1 + len(used))
        self._count += len(used)
        return chunk

    def texts(self, texts: Rows, chunk_rows: int) -> Iterator[Chunk]:
        """Yield the exported `texts`."""
        used, self._used = np.concatenate(self._used), []
        for start, stop in spans(len(used), chunk_rows):
            yield Chunk("texts", len(used), start, texts.take(used[start:stop]))


def _table_chunks(table: str, rows: Rows, chunk_rows: int) -> Iterator[Chunk]:
    for start, stop in spans(len(rows), chunk_rows):
        yield Chunk(table, len(rows), start, leading_fields(rows[start:stop], TABLES[table]))


def leading_fields(rows: Rows, record: type[Struct]) -> Rows:
    """Copy the leading fields of each row."""
    return as_bytes(rows)[:, : record.dtype.itemsize].copy().view(record.dtype).reshape(-1)


def _holdings(state: State) -> Rows:
    positions = state.arrays["positions"][1 : 1 + state.row("venue")["positions"]]
    held = leading_fields(positions, HoldingFacts)
    held = held[(held["position_high"] | held["position_low"]) != 0]
    ordered: Rows = held[np.lexsort((held["instrument"], held["account"]))]
    return ordered


def _balances(state: State) -> Rows:
    rows = leading_fields(
        state.arrays["balances"][1 : 1 + state.row("venue")["balances"]], BalanceFacts
    )
    rows = rows[
        (rows["total_high"] | rows["total_low"] | rows["held_high"] | rows["held_low"]) != 0
    ]
    ordered: Rows = rows[np.lexsort((rows["asset"], rows["account"]))]
    return ordered


def _orders(state: State, chunk_rows: int) -> Iterator[Chunk]:
    total, place = int(state.row("order_pool")["live"]), (-1, NIL, NIL)
    for start, stop in spans(total, chunk_rows):
        rows = OrderFacts.zeros(stop - start)
        place = _copy_orders(state, rows, *place)
        yield Chunk("orders", total, start, rows)


@entry
def _copy_trails(state: State, rows: Rows) -> None:
    count = 0
    for instrument_id in range(state.venue.instruments):
        for side in (Side.BUY.value, Side.SELL.value):
            index = first_in(state, instrument_id, QueueKind.TRAILING_STOP, side)
            while index != NIL:
                rows[count].best_price = best_price_of(state, index)
                count, index = count + 1, next_in_side(state, index)


@entry
def _copy_orders(
    state: State, rows: Rows, side_index: int, level: int, order: int
) -> tuple[int, int, int]:
    """Fill `rows` from an order on, and return the next. NIL is the end of a queue or of a side."""
    count = 0
    while count < len(rows):
        if order != NIL:
            copy(rows[count], state.orders[order])
            count += 1
            order = state.book.next_order(state, order)
            continue
        if level != NIL:
            level = state.book.next_level(state, level)
        elif side_index + 1 < BOOK_SIDES * state.venue.instruments:
            side_index += 1
            level = state.halves[side_index].best
        else:
            break
        if level != NIL:
            order = state.book.first_order(state, level)
    return side_index, level, order
