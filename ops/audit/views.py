"""The reports that `snapshot show` and `replay` make of a state."""

from collections.abc import Callable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.image import Image
from twinbook.engine.model.catalog import Instrument, amount
from twinbook.engine.records import Side
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import TERMS, Report, Row, enum_name, fields_of
from twinbook.ops.audit.selection import Selection
from twinbook.ops.audit.state import TRAIL_COLUMNS, StateView, queue_keys

_QUEUE = ("symbol", "lane", "side", "price")


class _Level(NamedTuple):
    number: int  # among all the state's
    instrument: Instrument
    row: Row  # the columns of `_QUEUE`
    orders: Rows


def report(image: Image, view: str, selection: Selection, levels: int | None) -> Report:
    """Return one of `VIEWS`, with at most `levels` on each side of a book."""
    state = StateView(image)
    selection.require_names(state.catalog)
    if view not in _VIEWS:
        raise InputError(f"there is no view {view!r}; choose from {', '.join(_VIEWS)}")
    columns, rows = _VIEWS[view](state, _levels(state, selection.symbols, levels))
    for column in selection.by_column:
        if column not in columns:
            raise InputError(f"the view {view} has no column {column} to filter by")
    return Report(view, columns, filter(selection.admits, rows))


_Table = tuple[tuple[str, ...], Iterator[Row]]


def _levels(state: StateView, symbols: tuple[str, ...], limit: int | None) -> Iterator[_Level]:
    """Yield each wanted level, best first."""
    starts = state.level_starts
    keys = queue_keys(state.orders[starts[:-1]])

    def book_side_of(number: int) -> list[int]:
        *book_side, _ = keys[number].tolist()
        return list(book_side)

    for (instrument_id, queue_kind, side), numbers in groupby(range(len(keys)), book_side_of):
        instrument = state.catalog.instruments[instrument_id]
        if symbols and instrument.symbol not in symbols:
            continue
        row: Row = {
            "symbol": instrument.symbol,
            "lane": enum_name(QueueKind, queue_kind),
            "side": enum_name(Side, side),
        }
        for number in islice(numbers, limit):
            *_, price = keys[number].tolist()
            orders = state.orders[starts[number] : starts[number + 1]]
            yield _Level(
                number, instrument, row | {"price": amount(instrument.tick, price)}, orders
            )


def _depth(_: StateView, levels: Iterator[_Level]) -> _Table:
    def describe(level: _Level) -> Row:
        lot, orders = level.instrument.lot, level.orders
        qty, hidden = int(orders["qty"].sum()), int(orders["hidden"].sum())
        has_reserve = hidden and orders[0]["lane"] != QueueKind.TRAILING_STOP
        reserve = lot.times(hidden) if has_reserve else None
        return level.row | {"qty": lot.times(qty), "hidden": reserve, "orders": len(orders)}

    return (*_QUEUE, "qty", "hidden", "orders"), map(describe, levels)


def _orders(state: StateView, levels: Iterator[_Level]) -> _Table:
    rows = (
        state.describe_order(order) | {"place": place}
        for level in levels
        for place, order in enumerate(fields_of(level.orders), 1)
    )
    terms = (*TERMS, *TRAIL_COLUMNS) if state.is_upgraded else TERMS
    return (*_QUEUE, "place", "account", "id", "qty", "hidden", "filled", "entered", *terms), rows


def _all_rows(state: StateView, table: str) -> _Table:
    indices = range(len(state.image.tables[table]))
    return state.columns(table), (state.describe(table, index) for index in indices)


def _accounts(state: StateView, _: Iterator[_Level]) -> _Table:
    columns, rows = _all_rows(state, "accounts")
    counts = np.bincount(state.orders["account"], minlength=len(state.catalog.accounts)).tolist()
    counted = (
        row | {"account": row["name"], "orders": count}
        for row, count in zip(rows, counts, strict=True)
    )
    return ("account", "orders", *(each for each in columns if each != "name")), counted


def _tree(state: StateView, levels: Iterator[_Level]) -> _Table:
    shapes = _layout(state, "pin_levels")
    parents = _parents(shapes)
    *_, prices = queue_keys(state.orders[state.level_starts[:-1]]).T

    def describe(level: _Level) -> Row:
        parent, tick = parents[level.number], level.instrument.tick
        return level.row | {
            "parent": None if parent is None else amount(tick, int(prices[parent])),
            "height": int(shapes[level.number]["height"]),
            "nodes": int(shapes[level.number]["nodes"]),
            "orders": len(level.orders),
        }

    return (*_QUEUE, "parent", "height", "nodes", "orders"), map(describe, levels)


def _chains(state: StateView, levels: Iterator[_Level]) -> _Table:
    nodes = _layout(state, "pin_nodes")
    starts = np.concatenate([[0], np.cumsum(_layout(state, "pin_levels")["nodes"])])

    def rows() -> Iterator[Row]:
        for number, _, row, orders in levels:
            ids = (state.text(each["name"]) or str(each["id"]) for each in fields_of(orders))
            for place, node in enumerate(fields_of(nodes[starts[number] : starts[number + 1]]), 1):
                yield row | node | {"node": place, "ids": " ".join(islice(ids, node["orders"]))}

    return (*_QUEUE, "node", "capacity", "orders", "ids"), rows()


_VIEWS: dict[str, Callable[[StateView, Iterator[_Level]], _Table]] = {
    "depth": _depth,
    "orders": _orders,
    "accounts": _accounts,
    "positions": lambda state, _: _all_rows(state, "holdings"),
    "balances": lambda state, _: _all_rows(state, "balances"),
    "assets": lambda state, _: _all_rows(state, "assets"),
    "movements": lambda state, _: _all_rows(state, "movements"),
    "instruments": lambda state, _: _all_rows(state, "instruments"),
    "venue": lambda state, _: _all_rows(state, "venue"),
    "senders": lambda state, _: _all_rows(state, "senders"),
    "busts": lambda state, _: _all_rows(state, "busts"),
    "tree": _tree,
    "chains": _chains,
}
VIEWS = tuple(_VIEWS)


def _layout(state: StateView, table: str) -> Rows:
    if table not in state.image.layout:
        raise InputError("only the pin book has a tree and chains, and this is another book")
    return state.image.layout[table]


def _parents(levels: Rows) -> list[int | None]:
    """A level's parent is the lower of the nearest higher levels on its two sides."""
    book_sides, heights = levels["half"].tolist(), levels["height"].tolist()
    parents: list[int | None] = [None] * len(levels)
    spine: list[int] = []
    for number, height in enumerate(heights):
        if spine and book_sides[spine[-1]] != book_sides[number]:
            spine = []
        child = None
        while spine and heights[spine[-1]] < height:
            child = spine.pop()
        if child is not None:
            parents[child] = number
        parents[number] = spine[-1] if spine else None
        spine.append(number)
    return parents
