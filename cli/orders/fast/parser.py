"""The compiled fast path for the rows of an order file. `RowReader` is the general path.

The fast path parses only simple ids and amounts, and stops at a row that it cannot read. It has no
rule for any other cell. Instead, the command that `RowReader` made of a row is cached as a template
under three keys: the row's symbol, its account, and the rest of its words. A later row takes the
fast path if all three of its keys have a template, so a new word or rule needs no change here.
"""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from twinbook.cli.csv_escaping import MAY_FOLLOW, MAY_START, SAFE_BYTES
from twinbook.cli.orders.fast.clock import ClockRow, blank_texts, describe, read_time
from twinbook.cli.orders.fast.tokenizer import (
    ACCOUNT,
    CELL_NAMES,
    CELLS,
    DATE,
    DISPLAY_QTY,
    DOLLAR,
    ID,
    IGNORED,
    MIN_QTY,
    MINUS,
    NAMELESS,
    NEWLINE,
    NO_MATCH,
    PRICE,
    QTY,
    QUOTE_QTY,
    STOP_PRICE,
    SYMBOL,
    TIME,
    TOTAL_QTY,
    TRAIL,
    WATCHED,
    ZERO,
    Bytes,
    Cell,
    Integers,
    is_amount,
    is_digit,
    split_delimited,
    split_json,
)
from twinbook.cli.orders.formats.delimited import DelimitedRows
from twinbook.cli.orders.formats.jsonl import JsonRows
from twinbook.cli.orders.formats.lines import MAX_LINE_BYTES, Lines
from twinbook.cli.orders.header import Header
from twinbook.cli.orders.rows import RowReader
from twinbook.cli.step_row import StepRow, step_row
from twinbook.engine.compiler.growing_table import GrowingTable
from twinbook.engine.compiler.intrinsics import clear, copy
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.model.catalog import Step
from twinbook.engine.records import TEXT_BYTES, Action, Column, Command, CommandFlag
from twinbook.engine.structs import Rows, Table

_KEY_BYTES = 112  # the first is the key's length, which is 0 in a free slot
_MAX_CELL = 255  # a key has one byte for its number
_FIRST_SLOTS = 2**12
_MAX_SLOTS = 2**18
_TERMS = CELLS  # the kind of key that is neither a symbol nor an account
_JSON = 0  # in place of a delimiter
_MAX_DIGITS = 18
_TICK, _LOT, _NOTIONAL = range(3)  # an instrument's rows of `steps`; the last is a lot at one tick
_STEPS = _NOTIONAL + 1
_POWERS = 10 ** np.arange(_MAX_DIGITS + 1)
_MAX_ID_TENTH, _MAX_ID_LAST_DIGIT = divmod(2**64 - 1, 10)
_TEXT_OFFSET = Command.dtype.itemsize - TEXT_BYTES
_RECORD_BYTES = Command.dtype.itemsize


class _ParserState(NamedTuple):
    """The tables and buffers that the compiled parser reads and writes."""

    delimiter: int
    columns: Integers
    cells: Table[Cell]
    safe_bytes: Rows
    key: Bytes
    keys: Bytes  # an open-addressed table, at most half full
    templates: Table[Command]  # beside each key, the command of a row that had it
    steps: Table[StepRow]
    last_number: Integers  # see `RowReader`
    clock: Table[ClockRow]
    clock_texts: Bytes
    output: Table[Command]
    output_bytes: Bytes


class FastParser:
    """The compiled parser of one file, with its cache of templates."""

    def __init__(self, rows: JsonRows | DelimitedRows, reader: RowReader, limit: int) -> None:
        """Read at most `limit` records at a time."""
        self._reader = reader
        self._output = Command.zeros(limit)
        self._steps = GrowingTable(StepRow)
        self._key_count = 0
        delimiter, columns = _JSON, []
        if isinstance(rows, DelimitedRows):
            delimiter, columns = ord(rows.delimiter), _cells_of(rows.header)
        self._state = _ParserState(
            delimiter=delimiter,
            columns=np.array(columns, np.int64),
            cells=Cell.zeros(max([CELLS - 1, *columns]) + 1),
            safe_bytes=SAFE_BYTES,
            key=np.zeros(_KEY_BYTES, np.uint8),
            keys=np.zeros((_FIRST_SLOTS, _KEY_BYTES), np.uint8),
            templates=Command.zeros(_FIRST_SLOTS),
            steps=self._steps.rows,
            last_number=np.zeros(1, np.int64),
            clock=ClockRow.zeros(1),
            clock_texts=blank_texts(),
            output=self._output,
            output_bytes=self._output.view(np.uint8),
        )

    def read(self, lines: Lines) -> Rows:
        """Read the rows that have arrived, up to the first that needs the general path."""
        mark = self._reader.numbers.known_mark
        describe(self._reader.clock, self._state.clock, self._state.clock_texts)
        self._state.last_number[0] = self._reader.last_number
        lines.position, line_count, count, _ = _run(
            self._state, _bytes(lines.block), lines.position, ord(mark) if mark else NO_MATCH, 0
        )
        lines.count += line_count
        self._reader.last_number = int(self._state.last_number[0])
        return self._state.output_bytes[: count * _RECORD_BYTES].copy().view(Command.dtype)

    def add_template(self, line: str, columns: Collection[str], records: Rows) -> None:
        """Cache the command that `RowReader` made of a line, which had values in these columns."""
        is_order = len(records) and records[-1]["action"] != Action.TICK
        is_simple = is_order and all(column in CELL_NAMES for column in columns)
        if is_simple and min(records[-1]["instrument"], records[-1]["account"]) >= 0:
            self._add_new_instruments()
            self._ensure_capacity()
            self._output[0] = records[-1]
            text = _bytes(line.encode(errors="surrogateescape") + b"\n")
            filled = sum(1 << CELL_NAMES.index(column) for column in columns)
            self._key_count += _run(self._state, text, 0, NO_MATCH, filled)[-1]

    def _add_new_instruments(self) -> None:
        known = len(self._steps.rows) // _STEPS
        for instrument in self._reader.resolver.catalog.instruments[known:]:
            tick, lot = instrument.tick, instrument.lot
            # No amount that is read here reaches the cap, so it rounds down to the same: zero.
            units = min(tick.units * lot.units, 10**_MAX_DIGITS)
            for step in (tick, lot, Step(units, tick.places + lot.places)):
                self._steps.append(step_row(step))
            self._state = self._state._replace(steps=self._steps.rows)

    def _ensure_capacity(self) -> None:
        """Replace a half-full table by an empty one. Templates still in use are cached again."""
        if 2 * self._key_count >= len(self._state.keys):
            slots = min(8 * len(self._state.keys), _MAX_SLOTS)
            keys = np.zeros((slots, _KEY_BYTES), np.uint8)
            self._state = self._state._replace(keys=keys, templates=Command.zeros(slots))
            self._key_count = 0


def _cells_of(header: Header) -> list[int]:
    """Return the cell in which each column's text is kept."""
    cells, own_cells = [], itertools.count(CELLS)
    for position, (column, heading) in enumerate(zip(header.columns, header.headings, strict=True)):
        if column in CELL_NAMES:
            cells.append(CELL_NAMES.index(column))
        elif column or position in header.checked:
            cells.append(next(own_cells))
        elif position in header.watched:
            cells.append(WATCHED if heading else NAMELESS)
        else:
            cells.append(IGNORED)
    return cells


def _bytes(data: bytes) -> Bytes:
    return np.frombuffer(data, np.uint8)


@entry
def _run(
    state: _ParserState, text: Bytes, position: int, mark: int, filled: int
) -> tuple[int, int, int, int]:
    """Parse rows, and return the position reached and the numbers of lines, records and new keys.

    If `filled` is not 0, store the first record of `output` as the template of one row instead.
    `filled` has a bit for each column where that row had a value. The two jobs share this entry so
    that there is only one to compile.
    """
    lines = count = 0
    while position < len(text) and count + 2 <= len(state.output):
        end = position + 1
        if text[position] != NEWLINE:
            end = _split(state, text, position, mark)
            if end == NO_MATCH or end - position > MAX_LINE_BYTES:
                break
            if filled:
                # A cell of spaces looks filled here, and would stand for cells that are.
                is_same_shape = _filled_columns(state.cells) == filled
                return position, 0, 0, _store_template(state, text) if is_same_shape else 0
            written = _write_command(state, text, count)
            if written == NO_MATCH:
                break
            count += written
        position = end
        lines += 1
    return position, lines, count, 0


@inline
def _split(state: _ParserState, text: Bytes, position: int, mark: int) -> int:
    for column in range(len(state.cells)):
        clear(state.cells[column])
        state.cells[column].mark = mark
    if state.delimiter == _JSON:
        return split_json(text, position, state.cells)
    return split_delimited(text, position, state.delimiter, state.columns, state.cells)


@inline
def _store_template(state: _ParserState, text: Bytes) -> int:
    added = 0
    for kind in (SYMBOL, ACCOUNT, _TERMS):
        slot = _find_slot(state, text, kind)
        if slot != NO_MATCH and state.keys[slot, 0] == 0:
            for index in range(_KEY_BYTES):
                state.keys[slot, index] = state.key[index]
            copy(state.templates[slot], state.output[0])
            added += 1
    return added


@inline
def _write_command(state: _ParserState, text: Bytes, count: int) -> int:
    """Write a row's records from `count` on, and return how many."""
    symbol, account = _find_template(state, text, SYMBOL), _find_template(state, text, ACCOUNT)
    terms = _find_template(state, text, _TERMS)
    is_number, number = _read_id(text, state.cells[ID])
    time = read_time(text, state.cells, state.clock[0], state.clock_texts)
    if min(symbol, account, terms, time) == NO_MATCH:
        return NO_MATCH
    is_numbered = state.last_number[0] > 0 and state.templates[terms].action == Action.NEW
    if is_numbered:
        is_number, number = True, state.last_number[0] + 1
    if not (is_number or _write_text_id(state, text, count)):
        return NO_MATCH
    written = 1 if is_number else 2
    command = state.output[count + written - 1]
    copy(command, state.templates[terms])
    command.instrument = state.templates[symbol].instrument
    command.account = state.templates[account].account
    command.id = number
    command.request = state.output[count].request = time
    if not _read_amounts(state, text, command):
        return NO_MATCH
    state.last_number[0] += is_numbered
    return written


@inline
def _read_amounts(state: _ParserState, text: Bytes, command: Command) -> bool:
    """Replace the amounts copied from the template, and tell whether all could be parsed."""
    cells = state.cells
    first = _STEPS * command.instrument
    tick, lot = state.steps[first + _TICK], state.steps[first + _LOT]
    _skip_dollar(text, cells[PRICE])
    _skip_dollar(text, cells[STOP_PRICE])
    price_ok, command.price = _read_amount(text, cells[PRICE], tick, command.price)
    qty = cells[QTY if _is_filled(cells[QTY]) else TOTAL_QTY]
    qty_ok, command.qty = _read_amount(text, qty, lot, command.qty)
    stop_ok, command.stop_price = _read_amount(text, cells[STOP_PRICE], tick, command.stop_price)
    display_ok, command.display_qty = _read_amount(
        text, cells[DISPLAY_QTY], lot, command.display_qty
    )
    # Zero would mean that the cell was empty, so the general path has a stand-in for it.
    is_display_zero = command.display_qty == 0 and _is_filled(cells[DISPLAY_QTY])
    shared_ok = _read_shared_field(state, text, command)
    return price_ok and qty_ok and stop_ok and display_ok and shared_ok and not is_display_zero


@inline
def _read_shared_field(state: _ParserState, text: Bytes, command: Command) -> bool:
    """Read a row's `trail`, `min_qty` or `quote_qty`, and tell whether it could be parsed."""
    cells, first = state.cells, _STEPS * command.instrument
    if not (_is_filled(cells[TRAIL]) or _is_filled(cells[MIN_QTY]) or _is_filled(cells[QUOTE_QTY])):
        return True
    if command.flags & CommandFlag.CONFLICTING or command.action == Action.CANCEL:
        return False
    if command.flags & CommandFlag.QUOTE_QTY:
        is_read, _, count = _count_steps(text, cells[QUOTE_QTY], state.steps[first + _NOTIONAL])
        command.stop_price, command.spare32 = max(count, 0), 0
        return is_read
    is_minimum = command.flags & CommandFlag.MIN_QTY != 0
    cell = cells[MIN_QTY if is_minimum else TRAIL]
    step = state.steps[first + (_LOT if is_minimum else _TICK)]
    is_read, command.stop_price = _read_amount(text, cell, step, 0)
    return is_read


@inline
def _skip_dollar(text: Bytes, cell: Cell) -> None:
    if cell.start + 1 < cell.end and text[cell.start] == DOLLAR:
        cell.start += 1


@inline
def _is_filled(cell: Cell) -> bool:
    return cell.start < cell.end


@inline
def _filled_columns(cells: Table[Cell]) -> int:
    filled = 0
    for column in range(IGNORED):
        filled |= int(_is_filled(cells[column])) << column
    return filled


@inline
def _find_template(state: _ParserState, text: Bytes, kind: int) -> int:
    slot = _find_slot(state, text, kind)
    return NO_MATCH if slot == NO_MATCH or state.keys[slot, 0] == 0 else slot


@inline
def _find_slot(state: _ParserState, text: Bytes, kind: int) -> int:
    """Return the slot that holds the row's key of this kind, or the free one where it belongs."""
    key, keys = state.key, state.keys
    length = _build_key(key, text, state.cells, kind)
    if length == NO_MATCH:
        return NO_MATCH
    hashed = 0
    for index in range(length):
        hashed = (hashed ^ int(key[index])) * 0x5851F42D4C957F2D
    slot = hashed >> 40 & len(keys) - 1
    while keys[slot, 0] != 0:
        same = 0
        while same < length and keys[slot, same] == key[same]:
            same += 1
        if same == length:
            break
        slot = slot + 1 & len(keys) - 1
    return slot


@inline
def _build_key(key: Bytes, text: Bytes, cells: Table[Cell], kind: int) -> int:
    """Write a key and return its length.

    The key holds one cell; or, for the terms, every word and which of the other cells are filled.
    """
    key[1] = kind
    length = 2
    first, last = (0, len(cells)) if kind == _TERMS else (kind, kind + 1)
    for column in range(first, last):
        start, end = cells[column].start, cells[column].end
        if start == end or (kind == _TERMS and column in (ACCOUNT, IGNORED, WATCHED)):
            continue
        if kind == _TERMS and (column in (SYMBOL, ID, TIME, DATE, NAMELESS) or is_amount(column)):
            end = start
        if length + 2 + end - start > _KEY_BYTES or column > _MAX_CELL:
            return NO_MATCH
        key[length], key[length + 1] = column, end - start
        length += 2
        for position in range(start, end):
            key[length] = text[position]
            length += 1
    key[0] = length
    return length


@inline
def _read_id(text: Bytes, cell: Cell) -> tuple[bool, int]:
    """Tell whether a cell is a u64 with no leading zero, and return its bits in an i64."""
    if cell.start == cell.end or (text[cell.start] == ZERO and cell.end - cell.start > 1):
        return False, 0
    number = 0
    for position in range(cell.start, cell.end):
        digit = int(text[position]) - ZERO
        limit = _MAX_ID_TENTH - (digit > _MAX_ID_LAST_DIGIT)
        if not (is_digit(text[position]) and 0 <= number <= limit):
            return False, 0
        number = 10 * number + digit
    return True, number


@inline
def _write_text_id(state: _ParserState, text: Bytes, count: int) -> bool:
    start, end = state.cells[ID].start, state.cells[ID].end
    if not (0 < end - start <= TEXT_BYTES and state.safe_bytes[MAY_START, text[start]]):
        return False
    record = state.output[count]
    clear(record)
    record.action, record.column = Action.TEXT, Column.ID
    for position in range(start, end):
        if not state.safe_bytes[MAY_FOLLOW, text[position]]:
            return False
        offset = count * _RECORD_BYTES + _TEXT_OFFSET + position - start
        state.output_bytes[offset] = text[position]
    return True


@inline
def _read_amount(text: Bytes, cell: Cell, step: StepRow, if_empty: int) -> tuple[bool, int]:
    """Tell whether a cell is a simple decimal and a whole number of steps, and return that."""
    if cell.start == cell.end:
        return True, if_empty
    is_read, is_whole, count = _count_steps(text, cell, step)
    return is_read and is_whole, count


@compiled
def _count_steps(text: Bytes, cell: Cell, step: StepRow) -> tuple[bool, bool, int]:
    """Tell whether a cell is a simple decimal, whether it is whole steps, and how many it holds."""
    negative = text[cell.start] == MINUS
    first = cell.start + negative
    value = digits = places = 0
    for position in range(first, cell.end):
        if is_digit(text[position]):
            value = 10 * value + int(text[position]) - ZERO
            digits += 1
        elif text[position] == cell.mark and places == 0 and first < position < cell.end - 1:
            places = cell.end - position - 1
        else:
            return False, False, 0
    missing = max(step.places - places, 0)
    if digits == 0 or digits + missing > _MAX_DIGITS:
        return False, False, 0
    value, finer = _divide(value * _POWERS[missing], _POWERS[max(places - step.places, 0)])
    count, rest = _divide(value, step.units)
    return True, finer == 0 and rest == 0, -count if negative else count


@inline
def _divide(value: int, divisor: int) -> tuple[int, int]:
    """Return `divmod`, but skip a division by 1, which takes as long as parsing the number."""
    return divmod(value, divisor) if divisor > 1 else (value, 0)
