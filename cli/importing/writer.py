"""The compiled writer of an imported order file, as CSV."""

from typing import IO

import numpy as np
from numpy.typing import NDArray

from twinbook.cli import csv_escaping
from twinbook.cli.importing.books import OutputRow, RowKind
from twinbook.cli.importing.messages import PRICE_PLACES, Symbols
from twinbook.cli.output.files import write_all
from twinbook.cli.output.text_buffer import put_digits
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.structs import Rows, Table

Bytes = NDArray[np.uint8]

BUFFER_BYTES = 2**20
MAX_ROW_BYTES = 512

# The rows of a table of words: an action for each `RowKind`, and then these.
_WORDS = (",new,", ",cancel,", ",modify,", ",new,", ",,", ",buy,", ",sell,", ",\n", ",ioc\n")
_NO_SIDE, _END, _TAKER_END = 4, 7, 8
_COMMA, _TAKER_MARK, _UNNAMED_MARK = b",tu"


class Writer:
    """A writer of rows. With `by_account`, each symbol trades in an account of the same name."""

    def __init__(self, stream: IO[bytes], symbols: Symbols, by_account: bool) -> None:
        self._stream, self._symbols, self._by_account = stream, symbols, by_account
        self._buffer = np.zeros(BUFFER_BYTES, np.uint8)
        self._text = bytearray()  # the words, and after them each stock's cells
        self._ends = [0]
        for word in _WORDS:
            self._add_word(word)
        self._tables = self._copy_tables()
        account = "account," if by_account else ""
        write_all(stream, f"time,action,symbol,{account}id,side,price,qty,tif\n".encode())

    def write(self, rows: Rows) -> None:
        """Write each row that is a command."""
        if names := self._symbols.names[len(self._ends) - 1 - len(_WORDS) :]:
            for name in names:
                cell = csv_escaping.quote(csv_escaping.guard_for_reading(name))
                self._add_word(f"{cell}," * (1 + self._by_account))
            self._tables = self._copy_tables()
        done = 0
        while done < len(rows):
            done, size = _format(rows, done, *self._tables, self._buffer)
            write_all(self._stream, self._buffer[:size].data)

    def _add_word(self, word: str) -> None:
        self._text += word.encode()
        self._ends.append(len(self._text))

    def _copy_tables(self) -> tuple[Bytes, Rows]:
        return np.frombuffer(bytes(self._text), np.uint8), np.array(self._ends, np.int64)


@entry
def _format(
    rows: Table[OutputRow], start: int, words: Bytes, ends: Rows, output: Bytes
) -> tuple[int, int]:
    """Format rows until the buffer is full, and return the next row and the size of the text."""
    end = 0
    for index in range(start, len(rows)):
        row = rows[index]
        if end > len(output) - MAX_ROW_BYTES:
            return index, end
        if row.kind == RowKind.TRADE:
            continue
        is_taker = row.kind == RowKind.TAKER
        end = put_digits(output, end, row.time, 0)
        end = _put_word(output, end, words, ends, row.kind)
        end = _put_word(output, end, words, ends, len(_WORDS) + row.stock)
        if is_taker or row.is_unnamed:
            output[end] = _TAKER_MARK if is_taker else _UNNAMED_MARK
            end += 1
        end = put_digits(output, end, row.id, 0)
        has_side = is_taker or row.kind == RowKind.NEW
        end = _put_word(output, end, words, ends, _NO_SIDE + (row.side if has_side else 0))
        if row.kind != RowKind.CANCEL:
            end = _put_price(output, end, row.price)
        output[end] = _COMMA
        end += 1
        if row.kind != RowKind.CANCEL:
            end = put_digits(output, end, row.qty, 0)
        end = _put_word(output, end, words, ends, _TAKER_END if is_taker else _END)
    return len(rows), end


@inline
def _put_word(output: Bytes, end: int, words: Bytes, ends: Rows, word: int) -> int:
    for position in range(ends[word], ends[word + 1]):
        output[end] = words[position]
        end += 1
    return end


@inline
def _put_price(output: Bytes, end: int, price: int) -> int:
    places = PRICE_PLACES
    while places > 2 and price % 10 == 0:
        price, places = price // 10, places - 1
    return put_digits(output, end, price, places)
