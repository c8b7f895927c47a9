"""The engine's logical state as plain tables: what a snapshot stores and the state hash covers.

Orders are listed by instrument, bids before asks, in priority order. A `name` counts from 1 into
`texts`, which lists the names in the order of their use; 0 is no name.
"""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from twinbook.engine import dispatch, ids
from twinbook.engine.intrinsics import clear, copy
from twinbook.engine.jit import entry
from twinbook.engine.layout import Record, Rows
from twinbook.engine.pin.description import ChainNode, TreeLevel
from twinbook.engine.pool import NIL, take
from twinbook.engine.records import MAX_PRICE, MAX_QTY, RULES_VERSION, Side, Text
from twinbook.engine.resting import join_book, register
from twinbook.engine.state import (
    AccountFacts,
    InstrumentFacts,
    OrderFacts,
    Sender,
    State,
    VenueFacts,
)

TABLES: dict[str, type[Record]] = {
    "venue": VenueFacts,
    "instruments": InstrumentFacts,
    "accounts": AccountFacts,
    "senders": Sender,
    "orders": OrderFacts,
    "texts": Text,
}
LAYOUT_TABLES: dict[str, type[Record]] = {"pin_levels": TreeLevel, "pin_nodes": ChainNode}

_COUNTED = ("instruments", "accounts", "senders")  # `venue` has a field of each name
_NAMED = (*_COUNTED, "orders")


class ImageError(ValueError):
    """The tables do not describe a state that an engine could be in."""


@dataclass(frozen=True)
class Image:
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
    _validate(tables)
    _fill(state.arrays["venue"], tables["venue"])
    for name in _COUNTED:
        state.row("venue")[name] = len(tables[name])
        state.reserve(name, len(tables[name]) + 1)
        _fill(state.arrays[name], tables[name])
    texts, orders = tables["texts"], tables["orders"]
    state.reserve("texts", 1 + len(texts))
    _fill(state.arrays["texts"][1:], texts)
    state.row("text_pool")["highest"] = state.row("text_pool")["live"] = len(texts)
    dispatch.reserve(state, len(orders) + dispatch.HEADROOM)
    if not _load_orders(state, np.require(orders, None, ("C", "W")), np.argsort(orders["number"])):
        raise ImageError("an account has two orders with one id")


def _facts(rows: Rows, record: type[Record]) -> Rows:
    """Copy the leading fields of each row."""
    return _as_bytes(rows)[:, : record.dtype.itemsize].copy().view(record.dtype).reshape(-1)


def _fill(rows: Rows, facts: Rows) -> None:
    _as_bytes(rows)[: len(facts), : facts.itemsize] = _as_bytes(facts)


def _as_bytes(rows: Rows) -> Rows:
    return rows.view(np.uint8).reshape(len(rows), rows.itemsize)


def _validate(tables: dict[str, Rows]) -> None:
    """Check every field that becomes an index or enters a total."""
    if len(tables["venue"]) != 1 or len(tables["senders"]) == 0:
        raise ImageError("the venue's own row is missing")
    if tables["venue"]["rules_version"][0] > RULES_VERSION:
        raise ImageError("it uses matching rules that this twinbook lacks; upgrade it")
    names = np.concatenate([tables[name]["name"] for name in _NAMED])
    if not np.array_equal(names[names != NIL], np.arange(1, 1 + len(tables["texts"]))):
        raise ImageError("the names do not match the texts")
    for column, (lowest, highest) in {
        "account": (0, len(tables["accounts"]) - 1),
        "instrument": (0, len(tables["instruments"]) - 1),
        "side": (Side.BUY, Side.SELL),
        "price": (1, MAX_PRICE),
        "qty": (1, MAX_QTY),
    }.items():
        values = tables["orders"][column]
        if ((values < lowest) | (values > highest)).any():
            raise ImageError(f"an order's {column} is out of range")


@entry
def _export_orders(state: State, rows: Rows) -> None:
    count = 0
    for half in range(2 * state.venue.instruments):
        level = state.halves[half].best
        while level != NIL:
            order = state.book.first_order(state, level)
            while order != NIL:
                copy(rows[count], state.orders[order])
                count += 1
                order = state.book.next_order(state, order)
            level = state.book.next_level(state, level)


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
        order.id_hash = ids.hash_id(state, order.account, order.id, order.name)
        if ids.find(state, order.id_hash, order.account, order.id, order.name) != NIL:
            return False
        register(state, index)
    return True
