"""The compiled tokenizer of the fast path, which finds the cells of a CSV or JSON row.

Whatever is in doubt gives `NO_MATCH`, which leaves the row to the general path.
"""

import numpy as np
from numpy.typing import NDArray

from twinbook.cli.orders.rows import AMOUNT_COLUMNS
from twinbook.cli.orders.unread_columns import TERM_WORDS
from twinbook.cli.orders.vocabulary import COLUMNS, TIME_COLUMNS
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.structs import Struct, Table, i64

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

NO_MATCH = -1

# Cells are kept in this order, followed by three for what is not read, and then by one for each
# column whose text must be that of a row that the general path has allowed.
CELL_NAMES = (*COLUMNS, *TIME_COLUMNS)
TIME, DATE = map(CELL_NAMES.index, TIME_COLUMNS)
SYMBOL, ACCOUNT, ID = map(COLUMNS.index, ("symbol", "account", "id"))
_AMOUNTS = tuple(map(COLUMNS.index, AMOUNT_COLUMNS))
PRICE, QTY, TOTAL_QTY, STOP_PRICE, DISPLAY_QTY, TRAIL, MIN_QTY, QUOTE_QTY = _AMOUNTS
_AMOUNT_BITS = sum(1 << column for column in _AMOUNTS)
IGNORED, WATCHED, NAMELESS = range(len(CELL_NAMES), len(CELL_NAMES) + 3)
CELLS = NAMELESS + 1

NEWLINE, SPACE, QUOTE, BACKSLASH, COMMA, COLON, POINT, MINUS, ZERO, NINE = b'\n "\\,:.-09'
DOLLAR, _NOT_ASCII = ord("$"), 0x80
_OPEN, _CLOSE = b"{}"
_POST_ONLY = COLUMNS.index("post_only")
_KEYS = np.array([list(f'"{name}"'.encode().ljust(16, b"\0")) for name in CELL_NAMES], np.uint8)
_TERM_WORDS = np.array([list(word.encode().ljust(16, b"\0")) for word in TERM_WORDS], np.uint8)
_LOWER_CASE = np.frombuffer(bytes(range(256)).lower(), np.uint8)
_NULL, _TRUE, _FALSE = (np.array([*word, 0], np.uint8) for word in (b"null", b"true", b"false"))


class Cell(Struct):
    start: i64
    end: i64
    mark: i64  # the decimal mark that it may hold, or NO_MATCH


@inline
def is_amount(column: int) -> bool:
    """Tell whether a column holds a price, a quantity or an amount of money."""
    return column < CELLS and _AMOUNT_BITS >> column & 1 == 1


@inline
def is_digit(byte: int) -> bool:
    """Tell whether a byte is an ASCII digit."""
    return ZERO <= byte <= NINE


@compiled
def split_delimited(
    text: Bytes, position: int, delimiter: int, columns: Integers, cells: Table[Cell]
) -> int:
    """Find the cells of the CSV row at `position`, and return where the next row starts."""
    for column in columns:
        quoted = text[position] == QUOTE
        start = end = position + quoted
        while text[end] != NEWLINE and text[end] != QUOTE and (quoted or text[end] != delimiter):
            end += 1
        if quoted != (text[end] == QUOTE):
            return NO_MATCH
        if start < end:
            if column in (WATCHED, NAMELESS) and _may_be_term(text, start, end):
                return NO_MATCH
            cells[column].start, cells[column].end = start, end
        position = end + quoted + 1
        if text[position - 1] != delimiter:
            return position if text[position - 1] == NEWLINE else NO_MATCH
    return NO_MATCH


@compiled
def _may_be_term(text: Bytes, start: int, end: int) -> bool:
    """Tell whether a cell may be one of `TERM_WORDS`, in any case and with spaces around it."""
    while start < end and not SPACE < text[start] < _NOT_ASCII:
        start += 1
    while start < end and not SPACE < text[end - 1] < _NOT_ASCII:
        end -= 1
    for index in range(len(_TERM_WORDS)):
        word, position = _TERM_WORDS[index], start
        while position < end and 0 != word[position - start] == _LOWER_CASE[text[position]]:
            position += 1
        if position == end and word[position - start] == 0:
            return True
    return False


@compiled
def split_json(text: Bytes, position: int, cells: Table[Cell]) -> int:
    """Find the cells of a flat object with the columns' own names, and return the next's start."""
    if text[position] != _OPEN:
        return NO_MATCH
    seen = 0
    while seen == 0 or text[position] == COMMA:
        position += 1 + (text[position + 1] == SPACE)
        column, position = _read_key(text, position)
        if column == NO_MATCH or seen & 1 << column or text[position] != COLON:
            return NO_MATCH
        seen |= 1 << column
        position += 1 + (text[position + 1] == SPACE)
        position = _read_value(text, position, column, cells[column])
        if position == NO_MATCH:
            return NO_MATCH
    return position + 2 if text[position] == _CLOSE and text[position + 1] == NEWLINE else NO_MATCH


@inline
def _read_key(text: Bytes, position: int) -> tuple[int, int]:
    for column in range(len(_KEYS)):
        end = after_word(text, position, _KEYS[column])
        if end != NO_MATCH:
            return column, end
    return NO_MATCH, position


@inline
def _read_value(text: Bytes, position: int, column: int, cell: Cell) -> int:
    if text[position] == QUOTE:
        end = position + 1
        while text[end] >= SPACE and text[end] != QUOTE and text[end] != BACKSLASH:
            end += 1
        cell.start, cell.end = position + 1, end
        return end + 1 if text[end] == QUOTE else NO_MATCH
    end = after_word(text, position, _NULL)
    if end != NO_MATCH:
        return end
    if column == _POST_ONLY:
        end = max(after_word(text, position, _TRUE), after_word(text, position, _FALSE))
    elif column in (ID, TIME) or is_amount(column):
        end = _after_number(text, position)
    cell.start, cell.end, cell.mark = position, end, POINT
    return end


@inline
def _after_number(text: Bytes, position: int) -> int:
    if not is_digit(text[position]) or (text[position] == ZERO and is_digit(text[position + 1])):
        return NO_MATCH
    while is_digit(text[position]) or text[position] == POINT:
        position += 1
    return position


@inline
def after_word(text: Bytes, position: int, word: Bytes) -> int:
    """Return the end of `word`, which ends with a zero, if it stands at `position`."""
    length = 0
    while word[length] != 0 and text[position + length] == word[length]:
        length += 1
    return position + length if word[length] == 0 else NO_MATCH
