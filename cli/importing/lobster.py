"""The reader of LOBSTER's message file and order book file."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from twinbook.cli.importing import detect
from twinbook.cli.importing.messages import NASDAQ_PRICE_UNIT, Kind, Message, Reading, Symbols
from twinbook.cli.importing.number_table import read_numbers
from twinbook.cli.importing.source import Source
from twinbook.engine.compiler.jit import entry
from twinbook.engine.errors import InputError
from twinbook.engine.records import Side
from twinbook.engine.structs import Rows

DEFAULT_SYMBOL = "DEFAULT"
LEVEL_COLUMNS = 4  # an ask's price and size, then a bid's
MAX_LEVELS = 1000
MAX_VALUE = 10**10  # of a price or a size; an empty level has a price of one less

_SUFFIXES = ("", ".gz", ".zst", ".xz")
_KINDS = np.array(
    [
        Kind.OTHER,
        Kind.ADD,
        Kind.REDUCE,
        Kind.DELETE,
        Kind.EXECUTE,
        Kind.HIDDEN_TRADE,
        Kind.CROSS,
        Kind.HALT,
    ],
    np.int8,
)
_BOOK_FAULTS = ("a price or a size is out of range", "its levels are not in order of price")
_RESUMES = 1  # the price of a halt message when trading begins again


def book_beside(path: Path | None) -> Path | None:
    """Return the order book file that has the message file's name, compressed or not."""
    if path is None or "message" not in path.name:
        return None
    name = "orderbook".join(path.name.rsplit("message", 1))
    plain = name.removesuffix(path.suffix) if path.suffix in _SUFFIXES else name
    candidates = (path.with_name(each) for each in (name, *(plain + end for end in _SUFFIXES)))
    return next(filter(Path.is_file, candidates), None)


def read(source: Source, book: Source | None, symbols: list[str], midnight: int) -> Reading:
    """Read messages, under the one symbol that is given or else the one in the file's name."""
    if detect.is_lobster_book(source.name, source.start):
        raise InputError(f"{source.name} is LOBSTER's order book file; give its message file")
    if len(symbols) > 1:
        raise InputError("a LOBSTER file has one symbol, so give --symbol only once")
    named = re.match(r"(.+?)_\d{4}-\d\d-\d\d_", source.path.name if source.path else "")
    table = Symbols([])
    try:
        stock = table.number(symbols[0] if symbols else named[1] if named else DEFAULT_SYMBOL)
    except ValueError as error:
        raise InputError(str(error)) from None
    batches = _messages(source, stock, midnight)
    depth = _depth(book) if book else None
    return Reading(batches, table, describes_orders=True, has_window=True, depth=depth)


def _messages(source: Source, stock: int, midnight: int) -> Iterator[Rows]:
    for lines, table in read_numbers(source, 6, "time,type,id,size,price,direction", is_timed=True):
        time, types, ids, qty, price, direction = table.T
        is_order = types <= 4
        faults = {
            "the type must be 1 to 7": (types < 1) | (types >= len(_KINDS)),
            "the direction must be 1 or -1": is_order & (abs(direction) != 1),
            "the order id is negative": is_order & (ids < 0),
            "the size is out of range": is_order & ((qty < 0) | (qty >= MAX_VALUE)),
            "the price is out of range": is_order & ((price < 0) | (price >= MAX_VALUE)),
        }
        _refuse(source, lines, faults)
        messages = Message.zeros(len(table))
        messages["time"], messages["id"], messages["qty"] = midnight + time, ids, qty
        messages["price"], messages["stock"] = price * NASDAQ_PRICE_UNIT, stock
        messages["side"] = np.where(direction > 0, Side.BUY, Side.SELL)
        kinds = _KINDS[types]
        kinds[(kinds == Kind.HALT) & (price == _RESUMES)] = Kind.RESUME
        messages["kind"] = kinds
        yield messages


def _depth(book: Source) -> Iterator[Rows]:
    columns = book.start.partition(b"\n")[0].count(b",") + 1
    if columns % LEVEL_COLUMNS or columns > LEVEL_COLUMNS * MAX_LEVELS:
        cause = f"an order book file has four columns for each of up to {MAX_LEVELS:,} levels"
        raise book.error("line 1", f"{cause}, and this has {columns:,}")
    for lines, table in read_numbers(book, columns, f"{columns} whole numbers", is_timed=False):
        row, fault = _scale_prices(table)
        if row < len(table):
            raise book.error(f"line {lines + row + 1:,}", _BOOK_FAULTS[fault])
        yield table


@entry
def _scale_prices(table: Rows) -> tuple[int, int]:
    """Give books the prices of messages. Return the first bad row and the number of its fault."""
    for row in range(len(table)):
        for column in range(0, table.shape[1], 2):
            price, size = table[row, column] * NASDAQ_PRICE_UNIT, table[row, column + 1]
            if size and not (0 < size < MAX_VALUE and 0 < table[row, column] < MAX_VALUE):
                return row, 0
            table[row, column] = price
            if size and column >= LEVEL_COLUMNS:
                step = price - table[row, column - LEVEL_COLUMNS]
                is_worse = step < 0 if column % LEVEL_COLUMNS else step > 0
                if not (is_worse and table[row, column + 1 - LEVEL_COLUMNS]):
                    return row, 1
    return len(table), 0


def _refuse(source: Source, lines: int, faults: dict[str, Rows]) -> None:
    """Raise the error for the first row that any of the faults marks."""
    found = [(marks.nonzero()[0][0], cause) for cause, marks in faults.items() if marks.any()]
    if found:
        row, cause = min(found)
        raise source.error(f"line {lines + row + 1:,}", cause)
