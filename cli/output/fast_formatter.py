"""The compiled fast path for printing events. `LineFormat` is the general path.

The fast path stops at an event that it cannot format. Every word and name comes from the format,
and which columns a kind of event fills is found by asking `decode_events`, so a new kind or reason
needs no change here.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinbook.cli.csv_escaping import MAY_FOLLOW, MAY_START, SAFE_BYTES
from twinbook.cli.output.formats import COLUMNS, LineFormat
from twinbook.cli.output.text_buffer import (
    PIECE_BYTES,
    Piece,
    TextBuffer,
    new_buffer,
    piece_of,
    put,
    put_digits,
)
from twinbook.cli.step_row import StepRow, step_row
from twinbook.engine.compiler.growing_table import GrowingTable
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.model.catalog import Catalog, Instrument, Step
from twinbook.engine.model.events import decode_events
from twinbook.engine.records import (
    ABSENT,
    OFF_GRID,
    TEXT_BYTES,
    Column,
    Event,
    EventFlag,
    EventKind,
    Reason,
    Side,
)
from twinbook.engine.structs import Rows, Table

Bytes = NDArray[np.uint8]

_BUFFER_BYTES = 2**18
_LINE_BYTES = 4 * len(COLUMNS) * PIECE_BYTES
_TEXT_OFFSET = Event.dtype.itemsize - TEXT_BYTES
_NO_TEXT = -1
_HIDDEN_FLAGS = EventFlag.TAKER_HIDDEN.value | EventFlag.MAKER_HIDDEN.value  # the two lowest flags
_MINUS = ord("-")

(
    _SEQ, _TIME, _REQUEST, _EVENT, _SYMBOL, _ACCOUNT, _ID,
    _SIDE, _PRICE, _QTY, _LEAVES, _MAKER_ID, _TRADE_ID, _REASON,
) = range(len(COLUMNS))  # fmt: skip
# The table of fixed pieces: each column's prefix, these three, and a row for each byte's word.
_END, _NULL, _QUOTE = range(len(COLUMNS), len(COLUMNS) + 3)
_KINDS, _SIDES, _REASONS = (_QUOTE + 1 + 256 * index for index in range(3))


class _FormatTables(NamedTuple):
    safe_bytes: Rows
    pieces: Table[Piece]
    filled: NDArray[np.int64]  # by kind and flags, a bit for each column that has a value
    symbols: Table[Piece]
    ticks: Table[StepRow]
    lots: Table[StepRow]
    accounts: Table[Piece]


class _Line(NamedTuple):
    buffer: TextBuffer
    pieces: Table[Piece]
    filled: int


class FastFormatter:
    """The compiled formatter of one venue's events, as CSV or JSON Lines."""

    def __init__(self, format: LineFormat) -> None:
        self._format = format
        self._buffer = new_buffer(_BUFFER_BYTES)
        self._pieces = np.resize(piece_of(None), _REASONS + 256)
        for row, text in enumerate((*format.prefixes, format.end, format.null, format.quote)):
            self._pieces[row] = piece_of(text)
        for first, words in ((_KINDS, EventKind), (_SIDES, Side), (_REASONS, Reason)):
            for word in words:
                cell = format.null if word.name == "NONE" else format.text(word.name.lower())
                self._pieces[first + word] = piece_of(cell)
        self._filled = _probe_filled_columns()
        self._reset_names(Catalog())

    def format(self, events: Rows, catalog: Catalog) -> tuple[int, memoryview]:
        """Format a prefix of `events`; return its length, and lines valid until the next call."""
        self._update_names(catalog)
        events = np.ascontiguousarray(events).view()
        events.flags.writeable = False  # one type of array, and so one compilation
        raw = events.view(np.uint8).reshape(len(events), Event.dtype.itemsize)
        names = (self._symbols, self._ticks, self._lots, self._accounts)
        tables = _FormatTables(
            SAFE_BYTES, self._pieces, self._filled, *(each.rows for each in names)
        )
        count, length = _format_events(events, raw, tables, self._buffer)
        return count, self._buffer.bytes.data[:length]

    def _reset_names(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._symbols, self._accounts = GrowingTable(Piece), GrowingTable(Piece)
        self._ticks, self._lots = GrowingTable(StepRow), GrowingTable(StepRow)

    def _update_names(self, catalog: Catalog) -> None:
        if catalog is not self._catalog:
            self._reset_names(catalog)
        for instrument in catalog.instruments[len(self._symbols.rows) :]:
            self._symbols.append(piece_of(self._format.text(instrument.symbol)))
            self._ticks.append(step_row(instrument.tick))
            self._lots.append(step_row(instrument.lot))
        for name in catalog.accounts[len(self._accounts.rows) :]:
            self._accounts.append(piece_of(self._format.text(name)))


def _probe_filled_columns() -> NDArray[np.int64]:
    catalog = Catalog([Instrument("probe", Step(1, 0), Step(1, 0))] * 2, ["probe"] * 2)
    probe = np.ones(1, Event.dtype)
    filled = np.zeros((256, _HIDDEN_FLAGS + 1), np.int64)
    for kind in set(EventKind) - {EventKind.TEXT}:
        for flags in range(_HIDDEN_FLAGS + 1):
            probe["kind"], probe["flags"] = kind, flags
            (event,) = decode_events(probe, catalog)
            values = (getattr(event, column) for column in COLUMNS)
            filled[kind, flags] = sum((v is not None) << bit for bit, v in enumerate(values))
    return filled


@entry
def _format_events(
    events: Table[Event], raw: Bytes, tables: _FormatTables, buffer: TextBuffer
) -> tuple[int, int]:
    """Format records into `buffer`, and return how many, in how many bytes."""
    done = end = 0
    id_text = maker_text = _NO_TEXT
    for position in range(len(events)):
        event = events[position]
        if event.kind == EventKind.TEXT:
            if Column.FEE <= event.column <= Column.MAKER_FEE:
                continue  # no column holds a fee
            if event.column > Column.MAKER_ID or not _is_safe_text(
                raw, position, tables.safe_bytes
            ):
                break
            id_text = position if event.column == Column.ID else id_text
            maker_text = position if event.column == Column.MAKER_ID else maker_text
        elif end + _LINE_BYTES <= len(buffer.bytes) and _can_format(event, tables):
            end = _put_line(buffer, end, tables, event, raw, id_text, maker_text)
            done = position + 1
            id_text = maker_text = _NO_TEXT
        else:
            break
    return done, end


@inline
def _is_safe_text(raw: Bytes, text: int, safe_bytes: Rows) -> bool:
    ended = False
    for offset in range(_TEXT_OFFSET, _TEXT_OFFSET + TEXT_BYTES):
        byte = raw[text, offset]
        if byte != 0 and (ended or not safe_bytes[MAY_FOLLOW, byte]):
            return False
        ended = byte == 0
    return bool(safe_bytes[MAY_START, raw[text, _TEXT_OFFSET]])


@inline
def _can_format(event: Event, tables: _FormatTables) -> bool:
    """Tell whether every piece that an event needs is available, and every number fits."""
    instrument, account, pieces = event.instrument, event.account, tables.pieces
    return (
        0 <= instrument < len(tables.symbols)
        and account < len(tables.accounts)
        and tables.filled[event.kind & 255, event.flags & _HIDDEN_FLAGS] != 0
        and tables.symbols[instrument].length >= 0
        and (account < 0 or tables.accounts[account].length >= 0)
        and pieces[_SIDES + (event.side & 255)].length >= 0
        and pieces[_REASONS + (event.reason & 255)].length >= 0
        and event.seq | event.time | event.request | event.trade_id >= 0
        and _fits(event.price, tables.ticks[instrument])
        and _fits(event.qty, tables.lots[instrument])
        and _fits(event.leaves, tables.lots[instrument])
    )


@inline
def _fits(count: int, step: StepRow) -> bool:
    return count <= OFF_GRID or abs(count) <= step.max_count


@inline
def _put_line(
    buffer: TextBuffer,
    end: int,
    tables: _FormatTables,
    event: Event,
    raw: Bytes,
    id_text: int,
    maker_text: int,
) -> int:
    """Write an event's line at `end` and return the new end, as every function below does."""
    pieces, instrument = tables.pieces, event.instrument
    tick, lot = tables.ticks[instrument], tables.lots[instrument]
    filled = tables.filled[event.kind & 255, event.flags & _HIDDEN_FLAGS]
    filled &= ~((event.request == 0) << _REQUEST | (event.trade_id == 0) << _TRADE_ID)
    account = tables.accounts[event.account] if event.account >= 0 else pieces[_NULL]
    line = _Line(buffer, pieces, filled)

    end = _put_counter(line, end, _SEQ, event.seq)
    end = _put_counter(line, end, _TIME, event.time)
    end = _put_counter(line, end, _REQUEST, event.request)
    end = _put_word(line, end, _EVENT, pieces[_KINDS + (event.kind & 255)])
    end = _put_word(line, end, _SYMBOL, tables.symbols[instrument])
    end = _put_word(line, end, _ACCOUNT, account)
    end = _put_id(line, end, _ID, event.id, raw, id_text)
    end = _put_word(line, end, _SIDE, pieces[_SIDES + (event.side & 255)])
    end = _put_amount(line, end, _PRICE, event.price, tick)
    end = _put_amount(line, end, _QTY, event.qty, lot)
    end = _put_amount(line, end, _LEAVES, event.leaves, lot)
    end = _put_id(line, end, _MAKER_ID, event.maker_id, raw, maker_text)
    end = _put_counter(line, end, _TRADE_ID, event.trade_id)
    end = _put_word(line, end, _REASON, pieces[_REASONS + (event.reason & 255)])
    return put(buffer, end, pieces[_END])


@inline
def _put_word(line: _Line, end: int, column: int, word: Piece) -> int:
    end = put(line.buffer, end, line.pieces[column])
    return put(line.buffer, end, word if line.filled >> column & 1 else line.pieces[_NULL])


@inline
def _put_counter(line: _Line, end: int, column: int, value: int) -> int:
    end = put(line.buffer, end, line.pieces[column])
    if not line.filled >> column & 1:
        return put(line.buffer, end, line.pieces[_NULL])
    return put_digits(line.buffer.bytes, end, value, 0)


@inline
def _put_id(line: _Line, end: int, column: int, number: int, raw: Bytes, text: int) -> int:
    buffer, pieces = line.buffer, line.pieces
    end = put(buffer, end, pieces[column])
    if not line.filled >> column & 1:
        return put(buffer, end, pieces[_NULL])
    end = put(buffer, end, pieces[_QUOTE])
    if text == _NO_TEXT:
        end = put_digits(buffer.bytes, end, int(np.int64(number)), 0)
    else:
        for offset in range(_TEXT_OFFSET, _TEXT_OFFSET + TEXT_BYTES):
            if raw[text, offset] == 0:
                break
            buffer.bytes[end] = raw[text, offset]
            end += 1
    return put(buffer, end, pieces[_QUOTE])


@inline
def _put_amount(line: _Line, end: int, column: int, count: int, step: StepRow) -> int:
    buffer, pieces = line.buffer, line.pieces
    end = put(buffer, end, pieces[column])
    if not line.filled >> column & 1 or count in (ABSENT, OFF_GRID):
        return put(buffer, end, pieces[_NULL])
    end = put(buffer, end, pieces[_QUOTE])
    buffer.bytes[end] = _MINUS
    end = put_digits(buffer.bytes, end + (count < 0), abs(count) * step.units, step.places)
    return put(buffer, end, pieces[_QUOTE])
