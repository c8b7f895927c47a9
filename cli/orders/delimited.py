"""The reader of CSV order files, with commas, semicolons, tabs or bars between cells."""

import re

from twinbook.cli import csv_escaping
from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.lines import MAX_LINE_BYTES, Lines
from twinbook.cli.orders.rows import Values

MAX_TITLE_LINES = 20

_DELIMITERS = ",;\t|"
_PADDING = " \t\xa0\udca0\u2009\u202f\u3000\u200b\ufeff\x1a"
_OPENING_QUOTE = re.compile(r' *"')
_QUOTED = re.compile(r'((?:[^"]++|"")*+)" *')


class DelimitedRows:
    """The header of one CSV file, and the splitting of its rows into values by column."""

    def __init__(self, first_line: str, lines: Lines, warnings: vocabulary.Warnings) -> None:
        """Find the header, which is `first_line` or follows a title."""
        self._lines = lines
        self.delimiter, header = _find_header(first_line, lines, warnings)
        self.headings = self._split(header)
        self.columns = vocabulary.find_columns(tuple(self.headings), warnings)
        self.time_heading = vocabulary.time_heading(self.headings, self.columns)
        self._warnings = warnings
        self._first_width = 0

    def values(self, line: str) -> Values:
        """Return the row that starts with `line`; nothing if it is empty or the header again."""
        cells = self._split(line)
        if cells == self.headings or not any(cells):
            return {}
        self._check_width(cells)
        values = {}
        for column, heading, cell in zip(self.columns, self.headings, cells, strict=False):
            if column and cell:
                values[column] = _read_cell(column, cell)
            elif cell and not heading:
                self._warnings.warn("ignoring a column that has no name")
        if not values:
            raise ValueError("the row has nothing in any column that is read")
        return values

    def _check_width(self, cells: list[str]) -> None:
        """Refuse a row whose cells may have moved over, as an unquoted `1,5` moves them."""
        width = len(self.columns)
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
        found = {each: _columns_named(line, each) for each in _DELIMITERS}
        delimiter = max(found, key=lambda each: len(found[each]))
        if len(found[delimiter]) >= 2 and found[delimiter] & {"id", "action", "side", "price"}:
            break
        titles.append(line)
        if len(titles) > MAX_TITLE_LINES or not lines.wait():
            lines.row_line = first_line
            raise ValueError(
                f"expected a header such as id,side,price,qty, not {titles[0][:60]!r}; "
                "cells may be separated by commas, semicolons, tabs or bars"
            )
        line = lines.begin_row()
    for title in titles:
        if title.strip(_DELIMITERS + _PADDING) and not title.startswith("sep="):
            warnings.warn(f"ignoring {title[:60]!r} above the header")
    return delimiter, line


def _columns_named(line: str, delimiter: str) -> set[str]:
    headings = (cell.strip(_PADDING + '"') for cell in line.split(delimiter))
    return set(filter(None, map(vocabulary.column_of, headings))) - set(vocabulary.TIME_COLUMNS)


def _read_cell(column: str, cell: str) -> str:
    vocabulary.check_length(column, cell)
    if column == "id":
        csv_escaping.check_id(cell)
    return csv_escaping.unguard(cell) if column in vocabulary.TEXT_COLUMNS else cell
