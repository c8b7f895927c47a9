"""The differences between two engine states, row by row."""

from collections.abc import Iterator

import numpy as np
from xxhash import xxh32_hexdigest

from twinbook.engine.image import TABLES
from twinbook.engine.model.calendars import CALENDAR_KEYS
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit.formatting import Report, Row, format_cell
from twinbook.ops.audit.state import StateView, queue_keys

COLUMNS = ("table", "row", "change", "field", "first", "second")

_LABELS = ("symbol", "account", "id", "name", "trade_id", "asset", "ref")
_COMPARED_WHERE_USED = ("texts", "trails", "calendar_lists", "calendar_entries")
_UNSET = (None, "none", "false", "0")


def compare(first: StateView, second: StateView) -> Report:
    """Report each row that only one state has, and each field that differs."""
    tables = (name for name in TABLES if name not in _COMPARED_WHERE_USED)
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
        for field in _changed_fields(before, after):
            values: Row = {"field": field, "first": before.get(field), "second": after.get(field)}
            yield _row_heading(table, our_index, before, "changed") | values


def _changed_fields(before: Row, after: Row) -> Iterator[str]:
    """A field that only one version of the rules has is changed if it is set there."""
    for field, value in (before | after).items():
        if field == "time_zone_offsets" and before.get("time_zone") != after.get("time_zone"):
            continue
        is_shared = field in before and field in after
        if before[field] != after[field] if is_shared else value not in _UNSET:
            yield field


def _keys(table: str, rows: Rows) -> Rows:
    """Return what makes a row the same row in another state."""
    keys: Rows = np.arange(len(rows))
    if table == "orders":
        keys = rows["number"]
    elif table == "holdings":
        keys = rows["account"].astype(np.int64) << 32 | rows["instrument"]
    elif table == "balances":
        keys = rows["account"].astype(np.int64) << 32 | rows["asset"]
    elif table == "busts":
        keys = rows["trade_id"]
    return keys


def _content(view: StateView, table: str, indices: Rows) -> Rows:
    """Return rows as words, with a hash in place of the number of a name or a calendar's list."""
    rows = view.image.tables[table][indices]
    names = np.zeros(len(rows), np.int64)
    if "name" in (rows.dtype.names or ()):
        named = np.flatnonzero(rows["name"])
        names[named] = [hash(view.text(each)) for each in rows["name"][named].tolist()]
        rows["name"] = 0
    for key in {*CALENDAR_KEYS} & {*(rows.dtype.names or ())}:
        numbers, places = np.unique(rows[key], return_inverse=True)
        hashes = [hash(view.calendar({key: number}, key)) for number in numbers.tolist()]
        rows[key] = np.array(hashes, np.int64)[places]
    best_prices = np.zeros(len(rows), np.int64)
    if table == "orders":
        trailing = np.flatnonzero(rows["lane"] == QueueKind.TRAILING_STOP.value)
        best_prices[trailing] = [view.best_prices[n] for n in rows["number"][trailing].tolist()]
    words = rows.view(np.int64).reshape(-1, rows.itemsize // 8)
    return np.column_stack([words, names, best_prices])


def _reordered(first: StateView, second: StateView, ours: Rows, theirs: Rows) -> Rows:
    """Mark the orders that stayed in their queue but changed places with others that did."""
    stayed = (queue_keys(first.orders[ours]) == queue_keys(second.orders[theirs])).all(axis=1)
    moved = np.zeros(len(ours), np.bool_)
    moved[stayed] = np.argsort(np.argsort(ours[stayed])) != np.argsort(np.argsort(theirs[stayed]))
    return moved


def _describe(view: StateView, table: str, index: int) -> Row:
    row = view.describe(table, index)
    if row.get("time_zone"):  # a later time zone database may give one name other offsets
        zone = view.calendar(view.image.tables[table][index], "time_zone")
        row["time_zone_offsets"] = xxh32_hexdigest(repr(zone).encode())
    return row | {"place": len(view.ahead_of(index)) + 1} if table == "orders" else row


def _row_heading(table: str, index: int, row: Row, change: str) -> Row:
    label = " ".join(str(row[name]) for name in _LABELS if row.get(name) is not None)
    return {"table": table, "row": label or str(index), "change": change}


def _summary(row: Row) -> str:
    shown = {name: value for name, value in row.items() if name not in _LABELS}
    return " ".join(
        f"{name}={format_cell(value)}" for name, value in shown.items() if value is not None
    )
