"""The differences between two engine states, row by row."""

from collections.abc import Iterator

import numpy as np

from twinbook.engine.image import TABLES
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import Report, Row, format_cell
from twinbook.ops.audit.state import StateView, queue_keys

COLUMNS = ("table", "row", "change", "field", "first", "second")

_LABELS = ("symbol", "account", "id", "name")


def compare(first: StateView, second: StateView) -> Report:
    """Report each row that only one state has, and each field that differs."""
    tables = (name for name in TABLES if name != "texts")  # compared where they are used
    rows = (row for name in tables for row in _compare_table(name, first, second))
    return Report("differences", COLUMNS, rows)


def _compare_table(table: str, first: StateView, second: StateView) -> Iterator[Row]:
    keys = [_keys(table, view.image.tables[table]) for view in (first, second)]
    _, ours, theirs = np.intersect1d(keys[0], keys[1], return_indices=True)
    for view, shared, change, column in (
        (first, ours, "removed", "first"),
        (second, theirs, "added", "second"),
    ):
        for index in np.setdiff1d(np.arange(len(view.image.tables[table])), shared).tolist():
            row = view.describe(table, index)
            yield _row_heading(table, index, row, change) | {column: _summary(row)}

    differs = (_content(first, table, ours) != _content(second, table, theirs)).any(axis=1)
    if table == "orders":
        differs |= _reordered(first, second, ours, theirs)
    for our_index, their_index in zip(
        ours[differs].tolist(), theirs[differs].tolist(), strict=True
    ):
        before, after = _describe(first, table, our_index), _describe(second, table, their_index)
        for field in before:
            if before[field] != after[field]:
                values: Row = {"field": field, "first": before[field], "second": after[field]}
                yield _row_heading(table, our_index, before, "changed") | values


def _keys(table: str, rows: Rows) -> Rows:
    """Return what makes a row the same row in another state."""
    keys: Rows = np.arange(len(rows))
    if table == "orders":
        keys = rows["number"]
    elif table == "holdings":
        keys = rows["account"].astype(np.int64) << 32 | rows["instrument"]
    return keys


def _content(view: StateView, table: str, indices: Rows) -> Rows:
    """Return rows as words, with each name's hash in place of its number, which means nothing."""
    rows = view.image.tables[table][indices]
    names = np.zeros(len(rows), np.int64)
    if "name" in (rows.dtype.names or ()):
        named = np.flatnonzero(rows["name"])
        names[named] = [hash(view.text(each)) for each in rows["name"][named].tolist()]
        rows["name"] = 0
    return np.column_stack([rows.view(np.int64).reshape(-1, rows.itemsize // 8), names])


def _reordered(first: StateView, second: StateView, ours: Rows, theirs: Rows) -> Rows:
    """Mark the orders that stayed in their queue but changed places with others that did."""
    stayed = (queue_keys(first.orders[ours]) == queue_keys(second.orders[theirs])).all(axis=1)
    moved = np.zeros(len(ours), np.bool_)
    moved[stayed] = np.argsort(np.argsort(ours[stayed])) != np.argsort(np.argsort(theirs[stayed]))
    return moved


def _describe(view: StateView, table: str, index: int) -> Row:
    row = view.describe(table, index)
    return row | {"place": len(view.ahead_of(index)) + 1} if table == "orders" else row


def _row_heading(table: str, index: int, row: Row, change: str) -> Row:
    label = " ".join(str(row[name]) for name in _LABELS if row.get(name) is not None)
    return {"table": table, "row": label or str(index), "change": change}


def _summary(row: Row) -> str:
    shown = {name: value for name, value in row.items() if name not in _LABELS}
    return " ".join(
        f"{name}={format_cell(value)}" for name, value in shown.items() if value is not None
    )
