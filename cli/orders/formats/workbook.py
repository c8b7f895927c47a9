"""The conversion of an .xlsx workbook's sheet of orders to CSV, a row at a time."""

import datetime
import itertools
import re
import warnings as python_warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import IO, Any

from twinbook.cli.orders import decompression, vocabulary
from twinbook.cli.orders.formats.cells import line_of

MAX_ROWS = 2**20  # Excel's own limit
BLOCK_ROWS = 1024
EXACT_DIGITS = 15  # a spreadsheet keeps no more

_QUOTED_OR_BRACKETED = re.compile(r'"[^"]*"|\[[^\]]*\]')


class _SheetError(ValueError):
    """A fault that is found here, and not by the library."""


def csv_blocks(file: IO[bytes], mark: str, warnings: vocabulary.Warnings) -> Iterator[bytes]:
    """Yield the rows of the first sheet that has a header, with `mark` in decimals."""
    _check_archive(file)
    lines: list[bytes] = []
    fault = None
    try:
        for cells in _rows(file, warnings):
            lines.append(line_of(_text(cell, mark) for cell in cells))
            if len(lines) == BLOCK_ROWS:
                yield b"".join(lines)
                lines.clear()
    except _SheetError as error:
        fault = str(error)
    except Exception as error:  # the library has no error of its own for a damaged file
        fault = f"the workbook is damaged: {str(error)[:200]!a}"
    yield b"".join(lines)
    if fault:
        raise ValueError(fault)


def _check_archive(file: IO[bytes]) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise ValueError("this workbook or zip archive is cut short or damaged") from None
    if not any(each.filename.endswith("workbook.xml") for each in members):
        raise ValueError(
            "this is a zip archive, or a workbook that is not .xlsx; "
            "unpack it, or save the sheet as .xlsx or CSV"
        )
    decompression.check_expansion(
        sum(each.compress_size for each in members),
        sum(each.file_size for each in members),
        "save the sheet as CSV",
    )


def _open(file: IO[bytes], with_results: bool) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise _SheetError("reading .xlsx needs openpyxl: pip install 'twinbook[xlsx]'") from None
    # It warns of styles and extensions that it would drop if it saved the workbook.
    python_warnings.filterwarnings("ignore", module="openpyxl")
    book: Any = openpyxl.load_workbook(
        file, read_only=True, data_only=with_results, keep_links=False
    )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write wrong ones, which would hide rows
    return book


def _rows(file: IO[bytes], warnings: vocabulary.Warnings) -> Iterator[Any]:
    """Yield rows of cells. The library gives formulas or their results, so it may read twice."""
    sheet = _choose_sheet(_open(file, with_results=False), warnings)
    results: Iterator[Any] | None = None
    for number, cells in enumerate(sheet.iter_rows(), 1):
        if number > MAX_ROWS:
            raise _SheetError(f"a sheet has {MAX_ROWS:,} rows at most")
        formulas = [position for position, cell in enumerate(cells) if cell.data_type == "f"]
        if formulas and results is None:
            results = _open(file, with_results=True)[sheet.title].iter_rows(min_row=number)
        row = cells if results is None else next(results)
        for position in formulas:
            if row[position].value is None and row[position].data_type == "n":
                raise _SheetError(
                    f"the formula in {cells[position].coordinate} has no saved result; "
                    "open the workbook in a spreadsheet and save it"
                )
        yield row


def _choose_sheet(book: Any, warnings: vocabulary.Warnings) -> Any:
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if not visible:
        raise _SheetError("the workbook shows no sheet")
    chosen, *others = [sheet for sheet in visible if _has_header(sheet)] or visible[:1]
    for sheet in others:
        warnings.warn(f"reading only the sheet {chosen.title!r}, and not {sheet.title!r}")
    return chosen


def _has_header(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), BLOCK_ROWS)
    filled = itertools.islice(filter(any, rows), vocabulary.MAX_TITLE_LINES + 1)
    return any(vocabulary.header_strength(map(str, filter(None, row))) for row in filled)


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if isinstance(value, int | float):
        return _number(Decimal(repr(value))).replace(".", mark)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        shows_hours = "h" in _QUOTED_OR_BRACKETED.sub("", cell.number_format).lower()
        return str(value if shows_hours else value.date())
    return str(value)


def _number(number: Decimal) -> str:
    """Write all of a number's digits, unless a spreadsheet may have dropped some."""
    shortest = number.normalize()
    if shortest.adjusted() < EXACT_DIGITS:
        return f"{shortest:f}"
    return f"{number:.{max(len(shortest.as_tuple().digits), EXACT_DIGITS) - 1}E}"
