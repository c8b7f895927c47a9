"""A compiled parser of CSV that holds only numbers, as LOBSTER's two files do."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from twinbook.cli.importing.detect import without_header
from twinbook.cli.importing.source import Source
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.structs import Rows

MAX_LINE_BYTES = 2**16
SHOWN_BYTES = 60

_LINE_END, _COMMA, _MINUS, _POINT, _ZERO = b"\n,-.0"
_LARGEST_TENTH = (2**63 - 1) // 10 - 1
_BAD = -1


def read_numbers(
    source: Source, columns: int, what: str, *, is_timed: bool
) -> Iterator[tuple[int, Rows]]:
    """Yield arrays with a row for each line, each with the count of the lines before it.

    If `is_timed`, the first column has seconds, which become nanoseconds, and a line may have
    further cells of any kind.
    """
    for lines, text in _whole_lines(source):
        table = np.empty((_count_lines(text), columns), np.int64)
        if len(table) * 2 * columns > len(text):  # some line is too short
            table = table[: len(text) // (2 * columns) + 1]
        count, position = _parse(np.frombuffer(text, np.uint8), table, is_timed)
        if position < len(text):
            line = text[position : position + SHOWN_BYTES].partition(b"\n")[0]
            shown = line.decode(errors="replace")
            raise source.error(f"line {lines + count + 1:,}", f"expected {what}, not {shown!r}")
        yield lines, table


def _count_lines(text: bytes | memoryview) -> int:
    """Count line ends, several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == _LINE_END))


def _whole_lines(source: Source) -> Iterator[tuple[int, bytes]]:
    """Yield blocks of whole lines, without any header or any blank lines at the file's end."""
    start = without_header(source.start)
    rest, lines = b"", source.start.count(b"\n") - start.count(b"\n")
    for index, block in enumerate(source.blocks):
        data = rest + (block if index else start)
        data = data.replace(b"\r", b"") if b"\r" in data else data
        end = data.rfind(b"\n", 0, len(data.rstrip())) + 1
        if end:
            yield lines, data[:end]
        lines, rest = lines + _count_lines(memoryview(data)[:end]), data[end:]
        if len(rest) > MAX_LINE_BYTES:
            raise source.error(f"line {lines + 1:,}", f"it is over {MAX_LINE_BYTES:,} bytes long")
    if rest.strip():
        yield lines, rest.rstrip() + b"\n"


@entry
def _parse(text: NDArray[np.uint8], table: Rows, is_timed: bool) -> tuple[int, int]:
    """Fill `table`, and return the count and the end of the lines before the first bad one."""
    start, (rows, columns) = 0, table.shape
    for row in range(rows):
        position = start
        for column in range(columns):
            position, number = _read_integer(text, position)
            if is_timed and column == 0 and position != _BAD:
                position, number = _add_fraction(text, position, number)
            if position == _BAD:
                return row, start
            is_last = column == columns - 1
            if is_last and is_timed and text[position] == _COMMA:
                while text[position] != _LINE_END:
                    position += 1
            if text[position] != (_LINE_END if is_last else _COMMA):
                return row, start
            table[row, column] = number
            position += 1
        start = position
    return rows, start


@inline
def _read_integer(text: NDArray[np.uint8], start: int) -> tuple[int, int]:
    is_negative = text[start] == _MINUS
    position = first = start + is_negative
    number, digit = 0, int(text[position]) - _ZERO
    while 0 <= digit < 10 and number <= _LARGEST_TENTH:
        position += 1
        number, digit = 10 * number + digit, int(text[np.uint64(position)]) - _ZERO
    return position if position > first else _BAD, -number if is_negative else number


@inline
def _add_fraction(text: NDArray[np.uint8], position: int, seconds: int) -> tuple[int, int]:
    if not 0 <= seconds < 10**6:
        return _BAD, 0
    unit = 10**9
    time = seconds * unit
    if text[position] == _POINT:
        position += 1
        while _ZERO <= text[position] < _ZERO + 10:
            unit //= 10
            time += unit * (int(text[position]) - _ZERO)
            position += 1
    return position, time
