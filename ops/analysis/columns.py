"""Columns of events or commands, as arrays that still count in numbers, ticks and lots.

A catalog turns a column into Python values here, and into an Arrow array in `arrow_table.py`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from twinbook.engine.model.catalog import Catalog, decimal_or_none
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.funds import FundsRecord
from twinbook.engine.records import TEXT_BYTES, Column
from twinbook.engine.structs import Rows

Given = dict[int, Any]
"""Values by row, which take the place of what a column's arrays say. None empties a cell."""


@dataclass
class Numbers:
    """Whole numbers, truth values or times."""

    numbers: Rows
    valid: Rows | None = None  # None if all are
    is_time: bool = False

    def values(self, _: Catalog) -> list[Any]:
        """Return the cells."""
        return _masked(self.numbers, self.valid)


@dataclass
class Words:
    """The words for the values of an enum. A value that has none is an empty cell."""

    codes: Rows  # of one byte
    words: Mapping[int, str | None]

    def values(self, _: Catalog) -> list[Any]:
        """Return the cells."""
        return list(map(self.words.get, self.codes.tolist()))


@dataclass
class Names:
    """Symbols or the names of accounts, by their numbers. An unknown number is an empty cell."""

    of: Literal["symbol", "account"]
    numbers: Rows
    given: Given = field(default_factory=dict)

    def known(self, catalog: Catalog) -> list[str]:
        """Return the name for each number."""
        if self.of == "account":
            return catalog.accounts
        return [each.symbol for each in catalog.instruments]

    def values(self, catalog: Catalog) -> list[Any]:
        """Return the cells."""
        names = dict(enumerate(self.known(catalog)))
        return _with_given(list(map(names.get, self.numbers.tolist())), self.given)

    def among(self, wanted: Collection[str], catalog: Catalog) -> Rows:
        """Mark the rows that have one of some names."""
        numbers = [number for number, name in enumerate(self.known(catalog)) if name in wanted]
        marks = np.isin(self.numbers, numbers)
        marks[list(self.given)] = [name in wanted for name in self.given.values()]
        return marks


@dataclass
class Amounts:
    """Prices or quantities, each counted in a step of its row's instrument."""

    step: Literal["tick", "lot"]
    counts: Rows  # ABSENT or OFF_GRID in an empty cell
    instruments: Rows
    given: Given = field(default_factory=dict)

    def values(self, catalog: Catalog) -> list[Any]:
        """Return the cells."""
        numbers = (n for n in np.unique(self.instruments).tolist() if n >= 0)
        known = (n for n in numbers if n < len(catalog.instruments))
        amounts = {n: getattr(catalog.instruments[n], self.step).amounts for n in known}
        pairs = zip(self.instruments.tolist(), self.counts.tolist(), strict=True)
        cells = [amounts[number][count] if number in amounts else None for number, count in pairs]
        return _with_given(cells, self.given)


@dataclass
class Ids:
    """The ids of orders: numbers, and in some rows texts."""

    numbers: Rows
    valid: Rows
    text_rows: Rows
    texts: Rows  # of bytes, padded with zeros

    def values(self, _: Catalog) -> list[Any]:
        """Return the cells."""
        texts = _by_row(self.text_rows, self.texts)
        given = {row: text for row, text in texts.items() if self.valid[row]}
        return _with_given(_masked(self.numbers, self.valid), given)

    def among(self, wanted: Collection[OrderId]) -> Rows:
        """Mark the rows that have one of some ids."""
        numbers = np.array([each for each in wanted if isinstance(each, int)], np.uint64)
        texts = np.array([each.encode() for each in wanted if isinstance(each, str)], "S")
        marks = np.isin(self.numbers, numbers)
        marks[self.text_rows] = np.isin(self.texts, texts)
        matches: Rows = marks & self.valid
        return matches


@dataclass
class Sparse:
    """Cells of which few have a value."""

    kind: Literal["asset", "amount", "text"]
    length: int
    given: Given

    def values(self, _: Catalog) -> list[Any]:
        """Return the cells."""
        return _with_given([None] * self.length, self.given)


@dataclass
class Objects:
    """Cells that are Python values already."""

    kind: Literal[
        "number",
        "time",
        "flag",
        "word",
        "symbol",
        "account",
        "asset",
        "tick",
        "lot",
        "amount",
        "text",
    ]
    cells: Sequence[Any]

    def values(self, _: Catalog) -> list[Any]:
        """Return the cells."""
        return list(self.cells)


AnyColumn = Numbers | Words | Names | Amounts | Ids | Sparse | Objects
Columns = dict[str, AnyColumn]


class TextRecords:
    """The text records among some events or commands, and the other records, which they precede."""

    def __init__(self, records: Rows, is_text: Rows) -> None:
        places = np.flatnonzero(is_text)
        self.others = np.compress(~is_text, records) if len(places) else records
        rows = places - np.arange(len(places))
        is_owned = rows < len(self.others)
        texts = records.take(places[is_owned])
        self._rows, self._columns = rows[is_owned], texts["column"]
        tails = texts.view(np.uint8).reshape(-1, texts.itemsize)[:, -TEXT_BYTES:]
        self._texts = tails.view(f"S{TEXT_BYTES}")[:, 0]

    def of(self, column: Column) -> tuple[Rows, Rows]:
        """Return the rows of `others` that have a text for a column, and those texts."""
        wanted = self._columns == column.value
        return self._rows[wanted], self._texts[wanted]

    def names(self, column: Column) -> Given:
        """Return a column's texts by row."""
        return _by_row(*self.of(column))

    def funds(self, column: Column, is_wanted: Rows) -> dict[int, FundsRecord]:
        """Return a column's fees or moved funds by row, for the marked rows of `others`."""
        rows, texts = self.of(column)
        pairs = zip(rows[is_wanted[rows]].tolist(), texts[is_wanted[rows]].tolist(), strict=True)
        return {row: FundsRecord.unpack(text.ljust(TEXT_BYTES, b"\0")) for row, text in pairs}

    def amounts(self, column: Column) -> Given:
        """Return a column's texts by row, as decimals."""
        return {row: decimal_or_none(text) for row, text in self.names(column).items()}


def decode_texts(texts: Rows) -> list[str]:
    """Return the texts of text records, which a client may have filled with any bytes."""
    return [text.decode(errors="replace") for text in texts.tolist()]


def _by_row(rows: Rows, texts: Rows) -> Given:
    return dict(zip(rows.tolist(), decode_texts(texts), strict=True))


def _masked(numbers: Rows, valid: Rows | None) -> list[Any]:
    cells = numbers if valid is None else np.where(valid, numbers.astype(object), np.array(None))
    return list(cells.tolist())


def _with_given(cells: list[Any], given: Given) -> list[Any]:
    for row, value in given.items():
        cells[row] = value
    return cells
