"""The engine's logical state as flat tables, which a snapshot stores and the state hash covers.

Orders are listed by instrument, then kind of queue, bids before asks, in priority order. Each
instrument has PERIODS rows of `periods`. `holdings` has each position but flat ones, by account and
instrument. `legs` has each spread's legs, by spread and then by outright.
A `name` counts from 1 into `texts`, which lists the names in the order of their use; 0 is no name.
"""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine import dispatch
from twinbook.engine.books.pin.description import ChainNode, TreeLevel
from twinbook.engine.compiler.intrinsics import clear, copy
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.image_checks import ImageError, validate
from twinbook.engine.records import MAX_LEGS, Text
from twinbook.engine.rules import bands, risk
from twinbook.engine.rules.cascade import forget_trades
from twinbook.engine.rules.phases import first_timer
from twinbook.engine.rules.spreads import crossings, listing
from twinbook.engine.rules.timers import wake_by
from twinbook.engine.state import order_index
from twinbook.engine.state.pool import NIL, take
from twinbook.engine.state.resting_orders import join_book, register
from twinbook.engine.state.rows import (
    BOOK_SIDES,
    PERIODS,
    AccountFacts,
    HoldingFacts,
    InstrumentFacts,
    LegFacts,
    OrderFacts,
    Period,
    SenderRow,
    VenueFacts,
)
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Rows, Struct

__all__ = ["LAYOUT_TABLES", "TABLES", "Image", "ImageError", "export", "load"]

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
}
LAYOUT_TABLES: dict[str, type[Struct]] = {"pin_levels": TreeLevel, "pin_nodes": ChainNode}

_COUNTED = ("instruments", "accounts", "senders")  # `venue` has a field of each name
_NAMED = (*_COUNTED, "orders")


@dataclass(frozen=True)
class Image:
    """A copy of the matcher's logical state, as tables that are the same for either book."""

    tables: dict[str, Rows]
    layout: dict[str, Rows] = field(default_factory=dict)  # the book's shape, for audit alone

    @property
    def seq(self) -> int:
        """The last command that the state reflects."""
        return int(self.tables["venue"]["seq"][0])

    def state_hash(self) -> str:
        """Hash the logical content, which is the same in every book."""
        digest = hashlib.sha256()
        for name in TABLES:
            digest.update(f"{name} {len(self.tables[name])}\n".encode())
            digest.update(self.tables[name].data)
        return digest.hexdigest()


def export(state: State) -> Image:
    """Describe the state."""
    venue = state.row("venue")
    tables = {"venue": _facts(state.arrays["venue"], VenueFacts)}
    for name in _COUNTED:
        tables[name] = _facts(state.arrays[name][: venue[name]], TABLES[name])
    tables["orders"] = OrderFacts.zeros(state.row("order_pool")["live"])
    _export_orders(state, tables["orders"])
    tables["periods"] = _facts(state.arrays["periods"][: PERIODS * venue["instruments"]], Period)
    held = _facts(state.arrays["positions"][1 : 1 + venue["positions"]], HoldingFacts)
    held = held[(held["position_high"] | held["position_low"]) != 0]
    tables["holdings"] = held[np.lexsort((held["instrument"], held["account"]))]

    tables["legs"] = _facts(state.arrays["legs"][1 : 1 + venue["legs"]], LegFacts)

    used: list[Rows] = []
    for name in _NAMED:
        names = tables[name]["name"]
        named = names != NIL
        first = 1 + sum(map(len, used))
        used.append(names[named])
        names[named] = np.arange(first, first + len(used[-1]))
    tables["texts"] = state.arrays["texts"].take(np.concatenate(used))
    return Image(tables, state.book_layout())


def load(state: State, image: Image) -> None:
    """Fill a new state from an image, or raise ImageError."""
    tables = image.tables
    validate(tables, _NAMED)
    _fill(state.arrays["venue"], tables["venue"])
    for name in _COUNTED:
        state.row("venue")[name] = len(tables[name])
        state.reserve(name, len(tables[name]) + 1)
        _fill(state.arrays[name], tables[name])
    texts, orders = tables["texts"], tables["orders"]
    state.reserve("texts", 1 + len(texts))
    _fill(state.arrays["texts"][1:], texts)
    state.row("text_pool")["highest"] = state.row("text_pool")["live"] = len(texts)
    state.reserve("periods", len(tables["periods"]))
    _fill(state.arrays["periods"], tables["periods"])
    state.reserve("positions", 1 << len(tables["holdings"]).bit_length())
    _fill(state.arrays["positions"][1:], tables["holdings"])
    state.row("venue")["positions"] = len(tables["holdings"])
    state.reserve("legs", 1 + len(tables["legs"]))
    _fill(state.arrays["legs"][1:], tables["legs"])
    if not _link_spreads(state, len(tables["legs"])):
        raise ImageError("a spread's legs are not valid")
    dispatch.reserve(state, len(orders) + dispatch.HEADROOM, joins=1)
    if not _load_orders(state, np.require(orders, None, ("C", "W")), np.argsort(orders["number"])):
        raise ImageError("an account has two orders with one id")


def _facts(rows: Rows, record: type[Struct]) -> Rows:
    """Copy the leading fields of each row."""
    return _as_bytes(rows)[:, : record.dtype.itemsize].copy().view(record.dtype).reshape(-1)


def _fill(rows: Rows, facts: Rows) -> None:
    _as_bytes(rows)[: len(facts), : facts.itemsize] = _as_bytes(facts)


def _as_bytes(rows: Rows) -> Rows:
    return rows.view(np.uint8).reshape(len(rows), rows.itemsize)


@entry
def _export_orders(state: State, rows: Rows) -> None:
    count = 0
    for side_index in range(BOOK_SIDES * state.venue.instruments):
        level = state.halves[side_index].best
        while level != NIL:
            order = state.book.first_order(state, level)
            while order != NIL:
                copy(rows[count], state.orders[order])
                count += 1
                order = state.book.next_order(state, order)
            level = state.book.next_level(state, level)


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
        crossings.add(state, number)
    return True


@entry
def _load_orders(state: State, rows: Rows, by_number: Rows) -> bool:
    """Queue the orders as listed, which gives row n the index n + 1. False if an id repeats."""
    for position in range(len(rows)):
        index = take(state.order_pool, state.orders)
        clear(state.orders[index])
        copy(state.orders[index], rows[position])
        join_book(state, index)
    for position in range(len(rows)):
        index = by_number[position] + 1
        order = state.orders[index]
        order.id_hash = order_index.hash_id(state, order.account, order.id, order.name)
        if order_index.find(state, order.id_hash, order.account, order.id, order.name) != NIL:
            return False
        register(state, index)
    _derive_the_rest(state)
    return True


@inline
def _derive_the_rest(state: State) -> None:
    for account in range(state.venue.accounts):
        risk.update_checks(state, account)
    for instrument_id in range(state.venue.instruments):
        instrument = state.instruments[instrument_id]
        bands.measure(instrument)
        forget_trades(instrument)
        instrument.needs_cascade = True
        wake_by(state, first_timer(instrument))
