"""The formatting of commands as the cells of an order file."""

import functools
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from twinbook.engine.model.batches import decode_legs, decode_text, is_request
from twinbook.engine.model.catalog import MAX_STEP_DIGITS, Catalog, Step
from twinbook.engine.model.legs import format_legs
from twinbook.engine.model.shared_field import read_shared_field
from twinbook.engine.model.times import format_time
from twinbook.engine.records import (
    ABSENT,
    BY_LEGS,
    OFF_GRID,
    TERM_FLAGS,
    Action,
    Column,
    CommandFlag,
    OrderType,
    Side,
    Stp,
    TimeInForce,
)
from twinbook.engine.structs import Rows

Cells = dict[str, list[str]]
"""Rows by column; an empty cell is an empty string."""

# For an amount whose own text the command did not keep. No tick or lot divides it.
_OFF_GRID_AMOUNT = f"1E-{MAX_STEP_DIGITS + 1}"
# A command keeps only one of some terms that conflict. Any stop price conflicts with that one.
_CONFLICTING_STOP_PRICE = "0"


def cells_of(records: Rows, catalog: Catalog, columns: Sequence[str]) -> Cells:
    """Format some columns of the clients' commands among `records`."""
    action = records["action"]
    has_row = is_request(records)
    cells = _field_cells(records.compress(has_row), catalog, columns)
    rows_before = np.cumsum(has_row)
    commands = np.flatnonzero(action != Action.TEXT.value)
    texts = np.flatnonzero(action == Action.TEXT.value)
    owners = commands[np.searchsorted(commands, texts)]
    for position, owner in zip(texts[has_row[owners]], owners[has_row[owners]], strict=True):
        column = Column(records[position]["column"]).name.lower()
        row, is_total = rows_before[position], records[owner]["flags"] & CommandFlag.TOTAL_QTY
        column = "total_qty" if column == "qty" and is_total else column
        if column in cells:
            cells[column][row] = decode_text(records[position])
        if column == "symbol" and column in cells and records[owner]["instrument"] == BY_LEGS:
            first = commands[commands < owner].max(initial=-1) + 1
            cells[column][row] = format_legs(decode_legs(records[first:owner], catalog))
    return cells


def _field_cells(commands: Rows, catalog: Catalog, columns: Sequence[str]) -> Cells:
    """Format each field, or leave it empty where the engine would not read it."""
    instruments = dict(enumerate(catalog.instruments))
    action, flags, numbers = commands["action"], commands["flags"], commands["instrument"]
    is_new, is_mass = action == Action.NEW.value, action == Action.MASS_CANCEL.value
    is_modify = action == Action.MODIFY.value
    is_total = flags & CommandFlag.TOTAL_QTY.value != 0
    has_stop = (commands["stop_price"] != 0) | (commands["type"] >= OrderType.STOP.value)
    is_minimum = flags & CommandFlag.MIN_QTY.value != 0
    is_by_quote = flags & CommandFlag.QUOTE_QTY.value != 0
    conflicts = flags & CommandFlag.CONFLICTING.value != 0
    is_shared = (commands["type"] == OrderType.TRAILING_STOP.value) | (flags & TERM_FLAGS != 0)

    def words(choices: type[IntEnum], field: str, given: Any = True) -> list[str]:
        names = {each.value: each.name.lower() for each in choices if each.name != "NONE"}
        return _look_up(names, np.where(given, commands[field], -1))

    def amounts(field: str, step: str, given: Any = True) -> list[str]:
        steps = {number: getattr(each, step) for number, each in instruments.items()}
        return _amounts(np.where(given, commands[field], ABSENT), numbers, steps)

    def stop_prices() -> list[str]:
        cells = amounts("stop_price", "tick", (has_stop | is_modify) & ~is_shared)
        for row in np.flatnonzero(conflicts):
            cells[row] = _CONFLICTING_STOP_PRICE
        return cells

    def quotes() -> list[str]:
        cells = [""] * len(commands)
        for row in np.flatnonzero(is_by_quote):
            instrument = instruments.get(numbers[row])
            value = read_shared_field(commands[row], instrument)[1] if instrument else 0
            cells[row] = f"{value:f}" if value else "0"
        return cells

    formatters: dict[str, Callable[[], list[str]]] = {
        "action": lambda: words(Action, "action"),
        "symbol": lambda: _look_up(
            {number: each.symbol for number, each in instruments.items()},
            np.where(flags & CommandFlag.DEFAULT_SYMBOL.value, -1, numbers),
        ),
        "account": lambda: _look_up(dict(enumerate(catalog.accounts)), commands["account"]),
        "id": lambda: np.where(is_mass, "", commands["id"].astype(str)).tolist(),
        "side": lambda: words(Side, "side"),
        "price": lambda: amounts("price", "tick", ~is_mass),
        "qty": lambda: amounts("qty", "lot", ~is_mass & ~is_total),
        "total_qty": lambda: amounts("qty", "lot", is_total),
        "type": lambda: words(OrderType, "type", is_new),
        "tif": lambda: words(TimeInForce, "tif", is_new),
        "stop_price": stop_prices,
        "display_qty": lambda: amounts("display_qty", "lot", commands["display_qty"] != 0),
        "post_only": lambda: np.where(flags & CommandFlag.POST_ONLY.value, "true", "").tolist(),
        "stp": lambda: words(Stp, "stp"),
        "expires": lambda: [
            "" if time_ns in (0, ABSENT) else format_time(max(time_ns, 1))
            for time_ns in commands["expires"].tolist()
        ],
        "trail": lambda: amounts("stop_price", "tick", is_shared & ~is_minimum & ~is_by_quote),
        "min_qty": lambda: amounts("stop_price", "lot", is_minimum),
        "quote_qty": quotes,
    }
    return {column: formatters[column]() for column in columns}


def _look_up(texts: dict[int, str], numbers: Rows) -> list[str]:
    return [texts.get(number, "") for number in numbers.tolist()]


def _amounts(counts: Rows, instruments: Rows, steps: dict[int, Step]) -> list[str]:
    return [
        "" if count == ABSENT else _amount(steps.get(number), count)
        for count, number in zip(counts.tolist(), instruments.tolist(), strict=True)
    ]


@functools.lru_cache(maxsize=2**16)
def _amount(step: Step | None, count: int) -> str:
    return _OFF_GRID_AMOUNT if step is None or count == OFF_GRID else f"{step.times(count):f}"
