"""The reader of CSV order files, with commas, semicolons, tabs or bars between cells."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import zip_longest

from twinbook.cli import csv_escaping
from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.formats.lines import MAX_LINE_BYTES, LineError, Lines
from twinbook.cli.orders.header import Header
from twinbook.cli.orders.rows import Values

_DELIMITERS = ",;\t|"
_PADDING = " \t\xa0\udca0\u2009\u202f\u3000\u200b\ufeff\x1a"
_OPENING_QUOTE = re.compile(r' *"')
_QUOTED = re.compile(r'((?:[^"]++|"")*+)" *')


class DelimitedRows:
    """The header of one CSV file, and the splitting of its rows into values by column."""

    def __init__(
        self,
        first_line: str,
        lines: Lines,
        warnings: vocabulary.Warnings,
        header_of: Callable[[Sequence[str]], Header],
        is_typed: bool,
    ) -> None:
        """Find the header, which is `first_line` or follows a title."""
        self._lines = lines
        self._is_typed = is_typed
        self._first_width = 0
        self.delimiter, line = _find_header(first_line, lines, warnings)
        try:
            self.header = header_of(self._split(line))
        except ValueError as error:
            raise LineError(error) from None

    def values(self, line: str) -> Values:
        """Return the row that starts with `line`; nothing if it is empty or the header again."""
        cells = self._split(line)
        if cells == self.header.headings or not any(cells):
            return {}
        if not self._is_typed:
            self._check_width(cells)
        values: dict[str, str | Decimal] = {}
        unread = {}
        for position, (cell, column) in enumerate(zip_longest(cells, self.header.columns)):
            if column and cell:
                values[column] = self._read_cell(column, cell)
            elif cell:
                unread[position] = cell
        if not values:
            raise ValueError("the row has nothing in any column that is read")
        return self.header.complete(values, unread)

    def _read_cell(self, column: str, cell: str) -> str:
        vocabulary.check_length(column, cell)
        if column in vocabulary.ID_COLUMNS and ("E+" in cell or not self._is_typed):
            csv_escaping.check_id(cell)
        is_guarded = column in vocabulary.TEXT_COLUMNS and not self._is_typed
        return csv_escaping.unguard(cell) if is_guarded else cell

    def _check_width(self, cells: list[str]) -> None:
        """Refuse a row whose cells may have moved over, as an unquoted `1,5` moves them."""
        width = len(self.header.columns)
        self._first_width = self._first_width or len(cells)
        unusual = self.delimiter == "," and len(cells) > max(width, self._first_width)
        if unusual or any(cells[width:]):
            raise ValueError(
                f"the row has {len(cells)} cells but the header has {width}; "
                f"a value that holds {self.delimiter!r} must be in double quotes"
            )

    def _split(self, line: str) -> list[str]:
        cells = self._split_quoted(line) if '"' in line else line.split(self.delimiter)
        return [cell.strip(_PADDING) for cell in cells]

    def _split_quoted(self, row: str) -> list[str]:
        cells = []
        position = 0
        while position <= len(row):
            if opening := _OPENING_QUOTE.match(row, position):
                while not (quoted := _QUOTED.match(row, opening.end())):
                    row = self._extend(row)
                cells.append(quoted[1].replace('""', '"'))
                end = quoted.end()
                if row[end : end + 1] not in ("", self.delimiter):
                    raise ValueError(f"text follows the closing quote of cell {len(cells)}")
            else:
                end = row.find(self.delimiter, position)
                end = len(row) if end < 0 else end
                cells.append(row[position:end])
            position = end + 1
        return cells

    def _extend(self, row: str) -> str:
        """Add to a row that ends inside quotes the lines up to the next quote."""
        parts, length = [row], len(row)
        while (line := self._lines.continue_row()) is not None and length <= MAX_LINE_BYTES:
            parts.append(line)
            length += len(line) + 1
            if '"' in line:
                return "\n".join(parts)
        raise ValueError("a double quote is opened and never closed")


def _find_header(line: str, lines: Lines, warnings: vocabulary.Warnings) -> tuple[str, str]:
    first_line = lines.row_line
    titles = []
    while True:
        found = {each: _header_strength(line, each) for each in _DELIMITERS}
        delimiter = max(found, key=lambda each: found[each])
        if found[delimiter]:
            break
        titles.append(line)
        if len(titles) > vocabulary.MAX_TITLE_LINES or not lines.wait():
            lines.row_line = first_line
            raise LineError(
                f"expected a header such as id,side,price,qty, not {titles[0][:60]!r}; "
                "cells may be separated by commas, semicolons, tabs or bars"
            )
        line = lines.begin_row()
    for title in titles:
        if title.strip(_DELIMITERS + _PADDING) and not title.startswith("sep="):
            warnings.warn(f"ignoring {title[:60]!r} above the header")
    return delimiter, line


def _header_strength(line: str, delimiter: str) -> int:
    return vocabulary.header_strength(cell.strip(_PADDING + '"') for cell in line.split(delimiter))
