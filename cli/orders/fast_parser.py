"""Reads clean rows in compiled code, and stops at any other, which is left to `RowReader`.

It parses only plain ids and amounts. For all else it knows no rule: it remembers the command that
`RowReader` made of a row, under that row's symbol, its account, and the rest of its words. A later
row is clean if all three are remembered, so a new word or rule needs no change here.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from twinbook.cli.csv_escaping import MAY_FOLLOW, MAY_START, PLAIN
from twinbook.cli.orders.delimited import DelimitedRows
from twinbook.cli.orders.fast_tokenizer import (
    ACCOUNT,
    CELLS,
    DISPLAY_QTY,
    ID,
    IGNORED,
    MINUS,
    NAMELESS,
    NEWLINE,
    PRICE,
    QTY,
    STOP_PRICE,
    SYMBOL,
    TOTAL_QTY,
    UNCLEAN,
    ZERO,
    Bytes,
    Cell,
    Integers,
    is_amount,
    is_digit,
    split_delimited,
    split_json,
)
from twinbook.cli.orders.jsonl import JsonRows
from twinbook.cli.orders.lines import MAX_LINE_BYTES, Lines
from twinbook.cli.orders.rows import RowReader
from twinbook.cli.orders.vocabulary import COLUMNS
from twinbook.cli.step_row import StepRow, step_row
from twinbook.engine.compiler.growing_table import GrowingTable
from twinbook.engine.compiler.intrinsics import clear, copy
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.records import TEXT_BYTES, Action, Column, Command
from twinbook.engine.structs import Rows, Table

_KEY_BYTES = 112  # the first is the key's length, which is 0 in a free slot
_FIRST_SLOTS = 2**12
_MAX_SLOTS = 2**18
_TERMS = CELLS  # the kind of key that is neither a symbol nor an account
_JSON = 0  # in place of a delimiter
_MAX_DIGITS = 18
_POWERS = 10 ** np.arange(_MAX_DIGITS + 1)
_LARGEST_TENTH, _LARGEST_DIGIT = divmod(2**64 - 1, 10)
_TEXT_OFFSET = Command.dtype.itemsize - TEXT_BYTES
_RECORD_BYTES = Command.dtype.itemsize


class _Memory(NamedTuple):
    """What the compiled code works with."""

    delimiter: int
    columns: Integers
    cells: Table[Cell]
    plain: Rows
    key: Bytes
    keys: Bytes  # an open-addressed table, at most half full
    lessons: Table[Command]  # beside each key, the command of a row that had it
    steps: Table[StepRow]  # each instrument's tick, then its lot
    output: Table[Command]
    output_bytes: Bytes


class FastParser:
    """The quick way through one file."""

    def __init__(self, rows: JsonRows | DelimitedRows, reader: RowReader, limit: int) -> None:
        """Read at most `limit` records at a time."""
        self._reader = reader
        self._output = Command.zeros(limit)
        self._steps = GrowingTable(StepRow)
        self._learned = 0
        delimiter, columns = _JSON, []
        if isinstance(rows, DelimitedRows):
            delimiter = ord(rows.delimiter)
            columns = [
                COLUMNS.index(column) if column else IGNORED if heading else NAMELESS
                for column, heading in zip(rows.columns, rows.headings, strict=True)
            ]
        self._memory = _Memory(
            delimiter=delimiter,
            columns=np.array(columns, np.int64),
            cells=Cell.zeros(CELLS),
            plain=PLAIN,
            key=np.zeros(_KEY_BYTES, np.uint8),
            keys=np.zeros((_FIRST_SLOTS, _KEY_BYTES), np.uint8),
            lessons=Command.zeros(_FIRST_SLOTS),
            steps=self._steps.rows,
            output=self._output,
            output_bytes=self._output.view(np.uint8),
        )

    def read(self, lines: Lines) -> Rows:
        """Read the clean rows that come next, among those that have arrived."""
        mark = self._reader.numbers.settled_mark
        lines.position, line_count, count, _ = _run(
            self._memory, _bytes(lines.block), lines.position, ord(mark) if mark else UNCLEAN, 0
        )
        lines.count += line_count
        return self._memory.output_bytes[: count * _RECORD_BYTES].copy().view(Command.dtype)

    def learn(self, line: str, columns: Iterable[str], records: Rows) -> None:
        """Remember what `RowReader` made of a line, which had values in these columns."""
        if len(records) and min(records[-1]["instrument"], records[-1]["account"]) >= 0:
            self._note_instruments()
            self._make_room()
            self._output[0] = records[-1]
            text = _bytes(line.encode(errors="surrogateescape") + b"\n")
            filled = sum(1 << COLUMNS.index(column) for column in columns)
            self._learned += _run(self._memory, text, 0, UNCLEAN, filled)[-1]

    def _note_instruments(self) -> None:
        for instrument in self._reader.names.catalog.instruments[len(self._steps.rows) // 2 :]:
            for step in (instrument.tick, instrument.lot):
                self._steps.append(step_row(step))
            self._memory = self._memory._replace(steps=self._steps.rows)

    def _make_room(self) -> None:
        """Forget everything when the table is half full; what is still wanted is learned again."""
        if 2 * self._learned >= len(self._memory.keys):
            slots = min(8 * len(self._memory.keys), _MAX_SLOTS)
            keys = np.zeros((slots, _KEY_BYTES), np.uint8)
            self._memory = self._memory._replace(keys=keys, lessons=Command.zeros(slots))
            self._learned = 0


def _bytes(data: bytes) -> Bytes:
    return np.frombuffer(data, np.uint8)


@entry
def _run(
    memory: _Memory, text: Bytes, position: int, mark: int, filled: int
) -> tuple[int, int, int, int]:
    """Return the position reached, and the numbers of lines, records and new keys.

    Learning, from the first record of `output`, shares this entry so that there is one to compile.
    It is asked for by `filled`, which has a bit for each column where that row had a value.
    """
    lines = count = 0
    while position < len(text) and count + 2 <= len(memory.output):
        end = position + 1
        if text[position] != NEWLINE:
            end = _split(memory, text, position, mark)
            if end == UNCLEAN or end - position > MAX_LINE_BYTES:
                break
            if filled:
                # A cell of spaces looks filled here, and would stand for cells that are.
                is_alike = _filled_columns(memory.cells) == filled
                return position, 0, 0, _learn(memory, text) if is_alike else 0
            written = _write_command(memory, text, count)
            if written == UNCLEAN:
                break
            count += written
        position = end
        lines += 1
    return position, lines, count, 0


@inline
def _split(memory: _Memory, text: Bytes, position: int, mark: int) -> int:
    for column in range(CELLS):
        clear(memory.cells[column])
        memory.cells[column].mark = mark
    if memory.delimiter == _JSON:
        return split_json(text, position, memory.cells)
    return split_delimited(text, position, memory.delimiter, memory.columns, memory.cells)


@inline
def _learn(memory: _Memory, text: Bytes) -> int:
    learned = 0
    for kind in (SYMBOL, ACCOUNT, _TERMS):
        slot = _find_slot(memory, text, kind)
        if slot != UNCLEAN and memory.keys[slot, 0] == 0:
            for index in range(_KEY_BYTES):
                memory.keys[slot, index] = memory.key[index]
            copy(memory.lessons[slot], memory.output[0])
            learned += 1
    return learned


@inline
def _write_command(memory: _Memory, text: Bytes, count: int) -> int:
    """Write a row's records from `count` on, and return how many."""
    symbol, account = _recall(memory, text, SYMBOL), _recall(memory, text, ACCOUNT)
    terms = _recall(memory, text, _TERMS)
    is_number, number = _read_id(text, memory.cells[ID])
    if min(symbol, account, terms) == UNCLEAN or not (
        is_number or _write_text_id(memory, text, count)
    ):
        return UNCLEAN
    written = 1 if is_number else 2
    command = memory.output[count + written - 1]
    copy(command, memory.lessons[terms])
    command.instrument = memory.lessons[symbol].instrument
    command.account = memory.lessons[account].account
    command.id = number
    return written if _read_amounts(memory, text, command) else UNCLEAN


@inline
def _read_amounts(memory: _Memory, text: Bytes, command: Command) -> bool:
    """Replace the amounts of the remembered command, and tell whether all were plain."""
    cells = memory.cells
    tick, lot = memory.steps[2 * command.instrument], memory.steps[2 * command.instrument + 1]
    price_ok, command.price = _read_amount(text, cells[PRICE], tick, command.price)
    qty = cells[QTY if _is_filled(cells[QTY]) else TOTAL_QTY]
    qty_ok, command.qty = _read_amount(text, qty, lot, command.qty)
    stop_ok, command.stop_price = _read_amount(text, cells[STOP_PRICE], tick, command.stop_price)
    shown_ok, command.display_qty = _read_amount(text, cells[DISPLAY_QTY], lot, command.display_qty)
    # Zero would mean that the cell was empty, so the careful way has a stand-in for it.
    shows_none = command.display_qty == 0 and _is_filled(cells[DISPLAY_QTY])
    return price_ok and qty_ok and stop_ok and shown_ok and not shows_none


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
def _recall(memory: _Memory, text: Bytes, kind: int) -> int:
    slot = _find_slot(memory, text, kind)
    return UNCLEAN if slot == UNCLEAN or memory.keys[slot, 0] == 0 else slot


@inline
def _find_slot(memory: _Memory, text: Bytes, kind: int) -> int:
    """Return the slot that holds the row's key of this kind, or the free one where it belongs."""
    key, keys = memory.key, memory.keys
    length = _spell_key(key, text, memory.cells, kind)
    if length == UNCLEAN:
        return UNCLEAN
    mixed = 0
    for index in range(length):
        mixed = (mixed ^ int(key[index])) * 0x5851F42D4C957F2D
    slot = mixed >> 40 & len(keys) - 1
    while keys[slot, 0] != 0:
        same = 0
        while same < length and keys[slot, same] == key[same]:
            same += 1
        if same == length:
            break
        slot = slot + 1 & len(keys) - 1
    return slot


@inline
def _spell_key(key: Bytes, text: Bytes, cells: Table[Cell], kind: int) -> int:
    """Spell one cell; or, for the terms, every word and which of the other cells are filled."""
    key[1] = kind
    length = 2
    first, last = (0, CELLS) if kind == _TERMS else (kind, kind + 1)
    for column in range(first, last):
        start, end = cells[column].start, cells[column].end
        if start == end or (column != kind and column in (ACCOUNT, IGNORED)):
            continue
        if column != kind and (column in (SYMBOL, ID, NAMELESS) or is_amount(column)):
            end = start
        if length + 2 + end - start > _KEY_BYTES:
            return UNCLEAN
        key[length], key[length + 1] = column, end - start
        length += 2
        for position in range(start, end):
            key[length] = text[position]
            length += 1
    key[0] = length
    return length


@inline
def _read_id(text: Bytes, cell: Cell) -> tuple[bool, int]:
    """Tell whether a cell plainly spells a u64, and return that with its bits in an i64."""
    if cell.start == cell.end or (text[cell.start] == ZERO and cell.end - cell.start > 1):
        return False, 0
    number = 0
    for position in range(cell.start, cell.end):
        digit = int(text[position]) - ZERO
        limit = _LARGEST_TENTH - (digit > _LARGEST_DIGIT)
        if not (is_digit(text[position]) and 0 <= number <= limit):
            return False, 0
        number = 10 * number + digit
    return True, number


@inline
def _write_text_id(memory: _Memory, text: Bytes, count: int) -> bool:
    start, end = memory.cells[ID].start, memory.cells[ID].end
    if not (0 < end - start <= TEXT_BYTES and memory.plain[MAY_START, text[start]]):
        return False
    record = memory.output[count]
    clear(record)
    record.action, record.column = Action.TEXT, Column.ID
    for position in range(start, end):
        if not memory.plain[MAY_FOLLOW, text[position]]:
            return False
        offset = count * _RECORD_BYTES + _TEXT_OFFSET + position - start
        memory.output_bytes[offset] = text[position]
    return True


@compiled
def _read_amount(text: Bytes, cell: Cell, step: StepRow, if_empty: int) -> tuple[bool, int]:
    """Tell whether a cell plainly spells a whole number of steps, and return that."""
    if cell.start == cell.end:
        return True, if_empty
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
            return False, 0
    missing = max(step.places - places, 0)
    if digits == 0 or digits + missing > _MAX_DIGITS:
        return False, 0
    value, finer = _divide(value * _POWERS[missing], _POWERS[max(places - step.places, 0)])
    count, rest = _divide(value, step.units)
    return finer == 0 and rest == 0, -count if negative else count


@inline
def _divide(value: int, divisor: int) -> tuple[int, int]:
    """Spare the usual case a division, which takes as long as the rest of the number."""
    return divmod(value, divisor) if divisor > 1 else (value, 0)
