"""The fast path for the time of a row: a bare number, or a time in the same hour as the last.

`Clock` is the general path. It has every rule for dates and zones, and describes here the hour of
the last time that it read, so that only minutes and seconds are left to parse.
"""

import numpy as np

from twinbook.cli.orders.clock import MAX_TIME_LENGTH, NO_TIME, Clock
from twinbook.cli.orders.fast.tokenizer import (
    COLON,
    COMMA,
    DATE,
    NO_MATCH,
    POINT,
    TIME,
    ZERO,
    Bytes,
    Cell,
    after_word,
    is_digit,
)
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import DAY, MINUTE, SECOND
from twinbook.engine.records import LATEST_TIME
from twinbook.engine.structs import Struct, Table, i64

_DATE, _BEFORE, _AFTER = range(3)  # the rows of a clock's texts
_NO_HOUR = -1


class ClockRow(Struct):
    """What `Clock` knows of the times to come."""

    is_followed: i64
    has_given_day: i64
    unit: i64
    fields: i64  # of the hour, or _NO_HOUR
    start: i64


def blank_texts() -> Bytes:
    """Return room for the texts of an hour in UTF-8, each with a zero after it."""
    return np.zeros((_AFTER + 1, 4 * MAX_TIME_LENGTH + 1), np.uint8)


def describe(clock: Clock, row: Table[ClockRow], texts: Bytes) -> None:
    """Copy what a clock knows to where compiled code reads it."""
    hour = clock.hour
    fields, start = (hour.fields, hour.start) if hour else (_NO_HOUR, 0)
    np.asarray(row)[0] = (clock.is_followed, clock.has_given_day, clock.unit, fields, start)
    for index, text in enumerate((hour.date, hour.before, hour.after) if hour else ()):
        data = text.encode(errors="surrogateescape") + b"\0"
        texts[index, : len(data)] = np.frombuffer(data, np.uint8)


@compiled
def read_time(text: Bytes, cells: Table[Cell], clock: ClockRow, texts: Bytes) -> int:
    """Return a row's time, NO_TIME if it gives none, or NO_MATCH."""
    has_time = cells[TIME].start < cells[TIME].end
    cell, date = cells[TIME if has_time else DATE], cells[DATE]
    if cell.start == cell.end or not clock.is_followed:
        return NO_TIME
    if clock.fields == _NO_HOUR:
        time = _read_number(text, cell, clock.unit) if clock.unit else NO_MATCH
        has_day = clock.has_given_day or (has_time and date.start < date.end)
        return NO_MATCH if has_day and time < DAY else time  # which is a time of that day
    if after_word(text, date.start, texts[_DATE]) != (date.end if has_time else date.start):
        return NO_MATCH
    position, time = after_word(text, cell.start, texts[_BEFORE]), clock.start
    if position != NO_MATCH and clock.fields > 0:
        position, time = _add_two_digits(text, position, time, MINUTE)
    if position != NO_MATCH and clock.fields > 1:
        if text[position] != COLON:
            return NO_MATCH
        position, time = _add_two_digits(text, position + 1, time, SECOND)
        if position != NO_MATCH:
            position, time = _add_fraction(text, position, cell.end, time, SECOND)
    is_read = position != NO_MATCH and after_word(text, position, texts[_AFTER]) == cell.end
    return time if is_read else NO_MATCH


@inline
def _read_number(text: Bytes, cell: Cell, unit: int) -> int:
    position, number = cell.start, 0
    while position < cell.end and is_digit(text[position]) and number < LATEST_TIME // 10:
        number = 10 * number + int(text[position]) - ZERO
        position += 1
    if not 0 < position - cell.start < MAX_TIME_LENGTH // 2:
        return NO_MATCH
    if unit > 1 and number >= LATEST_TIME // unit:
        return NO_MATCH
    position, time = _add_fraction(text, position, cell.end, number * unit, unit)
    return time if position == cell.end else NO_MATCH


@inline
def _add_two_digits(text: Bytes, position: int, time: int, unit: int) -> tuple[int, int]:
    if not (ZERO <= text[position] < ZERO + 6 and is_digit(text[position + 1])):
        return NO_MATCH, time
    count = 10 * (int(text[position]) - ZERO) + int(text[position + 1]) - ZERO
    return position + 2, time + count * unit


@inline
def _add_fraction(text: Bytes, position: int, end: int, time: int, unit: int) -> tuple[int, int]:
    """Add the digits after a decimal mark, if there is one, down to nanoseconds."""
    if position + 1 < end and text[position] in (POINT, COMMA) and is_digit(text[position + 1]):
        position += 1
        while position < end and is_digit(text[position]) and unit > 1:
            unit //= 10
            time += (int(text[position]) - ZERO) * unit
            position += 1
    return position, time
