"""The CSV line that stands for one row of a Parquet file or a workbook."""

from collections.abc import Iterable

from twinbook.cli import csv_escaping
from twinbook.cli.orders.vocabulary import MAX_CELL_LENGTH

CUT_LENGTH = 2 * MAX_CELL_LENGTH  # a longer cell is either refused or not read
LINE_BREAK = "\v"  # in place of one in a cell, so that a line's number is its row's

_LINE_BREAKS = str.maketrans("\r\n", 2 * LINE_BREAK)


def line_of(cells: Iterable[str]) -> bytes:
    """Join the cells of one row."""
    quoted = (csv_escaping.quote(cell[:CUT_LENGTH].translate(_LINE_BREAKS)) for cell in cells)
    return f"{','.join(quoted).rstrip(',')}\n".encode(errors="replace")
