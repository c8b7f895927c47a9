"""Spells ordinary events in compiled code, and stops at any other, which `LineFormat` spells.

Every word and name comes from the format, and which columns a kind of event fills is found by
asking `decode_events`, so a new kind or reason needs no change here.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinbook.cli.csv_escaping import MAY_FOLLOW, MAY_START, PLAIN
from twinbook.cli.output.formats import COLUMNS, LineFormat
from twinbook.cli.output.text_buffer import (
    PIECE_BYTES,
    Piece,
    TextBuffer,
    new_page,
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

_PAGE_BYTES = 2**18
_LINE_BYTES = 4 * len(COLUMNS) * PIECE_BYTES
_TEXT_OFFSET = Event.dtype.itemsize - TEXT_BYTES
_NO_TEXT = -1
_BLANKING = EventFlag.TAKER_HIDDEN.value | EventFlag.MAKER_HIDDEN.value  # the two lowest flags
_MINUS = ord("-")

(
    _SEQ, _TIME, _REQUEST, _EVENT, _SYMBOL, _ACCOUNT, _ID,
    _SIDE, _PRICE, _QTY, _LEAVES, _MAKER_ID, _TRADE_ID, _REASON,
) = range(len(COLUMNS))  # fmt: skip
# The table of fixed pieces: each column's prefix, these three, and a row for each byte's word.
_END, _NOTHING, _QUOTE = range(len(COLUMNS), len(COLUMNS) + 3)
_KINDS, _SIDES, _REASONS = (_QUOTE + 1 + 256 * place for place in range(3))


class _Spelling(NamedTuple):
    plain: Rows
    pieces: Table[Piece]
    filled: NDArray[np.int64]  # by kind and flags, a bit for each column that has a value
    symbols: Table[Piece]
    ticks: Table[StepRow]
    lots: Table[StepRow]
    accounts: Table[Piece]


class _Line(NamedTuple):
    page: TextBuffer
    pieces: Table[Piece]
    filled: int


class FastFormatter:
    """The quick way to print one venue's events."""

    def __init__(self, format: LineFormat) -> None:
        self._format = format
        self._page = new_page(_PAGE_BYTES)
        self._pieces = np.resize(piece_of(None), _REASONS + 256)
        for row, text in enumerate((*format.prefixes, format.end, format.nothing, format.quote)):
            self._pieces[row] = piece_of(text)
        for first, words in ((_KINDS, EventKind), (_SIDES, Side), (_REASONS, Reason)):
            for word in words:
                cell = format.nothing if word.name == "NONE" else format.text(word.name.lower())
                self._pieces[first + word] = piece_of(cell)
        self._filled = _probe_filled_columns()
        self._start(Catalog())

    def format(self, events: Rows, catalog: Catalog) -> tuple[int, memoryview]:
        """Spell some of the first records; return how many, and lines valid until the next call."""
        self._follow(catalog)
        events = np.ascontiguousarray(events).view()
        events.flags.writeable = False  # one type of array, and so one compilation
        raw = events.view(np.uint8).reshape(len(events), Event.dtype.itemsize)
        names = (self._symbols, self._ticks, self._lots, self._accounts)
        spelling = _Spelling(PLAIN, self._pieces, self._filled, *(each.rows for each in names))
        count, length = _spell(events, raw, spelling, self._page)
        return count, self._page.bytes.data[:length]

    def _start(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._symbols, self._accounts = GrowingTable(Piece), GrowingTable(Piece)
        self._ticks, self._lots = GrowingTable(StepRow), GrowingTable(StepRow)

    def _follow(self, catalog: Catalog) -> None:
        if catalog is not self._catalog:
            self._start(catalog)
        for instrument in catalog.instruments[len(self._symbols.rows) :]:
            self._symbols.append(piece_of(self._format.text(instrument.symbol)))
            self._ticks.append(step_row(instrument.tick))
            self._lots.append(step_row(instrument.lot))
        for name in catalog.accounts[len(self._accounts.rows) :]:
            self._accounts.append(piece_of(self._format.text(name)))


def _probe_filled_columns() -> NDArray[np.int64]:
    catalog = Catalog([Instrument("probe", Step(1, 0), Step(1, 0))] * 2, ["probe"] * 2)
    probe = np.ones(1, Event.dtype)
    filled = np.zeros((256, _BLANKING + 1), np.int64)
    for kind in set(EventKind) - {EventKind.TEXT}:
        for flags in range(_BLANKING + 1):
            probe["kind"], probe["flags"] = kind, flags
            (event,) = decode_events(probe, catalog)
            values = (getattr(event, column) for column in COLUMNS)
            filled[kind, flags] = sum((v is not None) << bit for bit, v in enumerate(values))
    return filled


@entry
def _spell(
    events: Table[Event], raw: Bytes, spelling: _Spelling, page: TextBuffer
) -> tuple[int, int]:
    """Return how many records were spelled, in how many bytes."""
    done = end = 0
    id_text = maker_text = _NO_TEXT
    for position in range(len(events)):
        event = events[position]
        if event.kind == EventKind.TEXT:
            if event.column > Column.MAKER_ID or not _is_plain(raw, position, spelling.plain):
                break
            id_text = position if event.column == Column.ID else id_text
            maker_text = position if event.column == Column.MAKER_ID else maker_text
        elif end + _LINE_BYTES <= len(page.bytes) and _is_ordinary(event, spelling):
            end = _put_line(page, end, spelling, event, raw, id_text, maker_text)
            done = position + 1
            id_text = maker_text = _NO_TEXT
        else:
            break
    return done, end


@inline
def _is_plain(raw: Bytes, text: int, plain: Rows) -> bool:
    ended = False
    for offset in range(_TEXT_OFFSET, _TEXT_OFFSET + TEXT_BYTES):
        byte = raw[text, offset]
        if byte != 0 and (ended or not plain[MAY_FOLLOW, byte]):
            return False
        ended = byte == 0
    return bool(plain[MAY_START, raw[text, _TEXT_OFFSET]])


@inline
def _is_ordinary(event: Event, spelling: _Spelling) -> bool:
    """Tell whether every piece that an event needs is on hand, and every number fits."""
    instrument, account, pieces = event.instrument, event.account, spelling.pieces
    return (
        0 <= instrument < len(spelling.symbols)
        and account < len(spelling.accounts)
        and spelling.filled[event.kind & 255, event.flags & _BLANKING] != 0
        and spelling.symbols[instrument].length >= 0
        and (account < 0 or spelling.accounts[account].length >= 0)
        and pieces[_SIDES + (event.side & 255)].length >= 0
        and pieces[_REASONS + (event.reason & 255)].length >= 0
        and event.seq | event.time | event.request | event.trade_id >= 0
        and _fits(event.price, spelling.ticks[instrument])
        and _fits(event.qty, spelling.lots[instrument])
        and _fits(event.leaves, spelling.lots[instrument])
    )


@inline
def _fits(count: int, step: StepRow) -> bool:
    return count <= OFF_GRID or abs(count) <= step.max_count


@inline
def _put_line(
    page: TextBuffer,
    end: int,
    spelling: _Spelling,
    event: Event,
    raw: Bytes,
    id_text: int,
    maker_text: int,
) -> int:
    """Like every function below, write at `end` and return the new end."""
    pieces, instrument = spelling.pieces, event.instrument
    tick, lot = spelling.ticks[instrument], spelling.lots[instrument]
    filled = spelling.filled[event.kind & 255, event.flags & _BLANKING]
    filled &= ~((event.request == 0) << _REQUEST | (event.trade_id == 0) << _TRADE_ID)
    account = spelling.accounts[event.account] if event.account >= 0 else pieces[_NOTHING]
    line = _Line(page, pieces, filled)

    end = _put_counter(line, end, _SEQ, event.seq)
    end = _put_counter(line, end, _TIME, event.time)
    end = _put_counter(line, end, _REQUEST, event.request)
    end = _put_word(line, end, _EVENT, pieces[_KINDS + (event.kind & 255)])
    end = _put_word(line, end, _SYMBOL, spelling.symbols[instrument])
    end = _put_word(line, end, _ACCOUNT, account)
    end = _put_id(line, end, _ID, event.id, raw, id_text)
    end = _put_word(line, end, _SIDE, pieces[_SIDES + (event.side & 255)])
    end = _put_amount(line, end, _PRICE, event.price, tick)
    end = _put_amount(line, end, _QTY, event.qty, lot)
    end = _put_amount(line, end, _LEAVES, event.leaves, lot)
    end = _put_id(line, end, _MAKER_ID, event.maker_id, raw, maker_text)
    end = _put_counter(line, end, _TRADE_ID, event.trade_id)
    end = _put_word(line, end, _REASON, pieces[_REASONS + (event.reason & 255)])
    return put(page, end, pieces[_END])


@inline
def _put_word(line: _Line, end: int, column: int, word: Piece) -> int:
    end = put(line.page, end, line.pieces[column])
    return put(line.page, end, word if line.filled >> column & 1 else line.pieces[_NOTHING])


@inline
def _put_counter(line: _Line, end: int, column: int, value: int) -> int:
    end = put(line.page, end, line.pieces[column])
    if not line.filled >> column & 1:
        return put(line.page, end, line.pieces[_NOTHING])
    return put_digits(line.page.bytes, end, value, 0)


@inline
def _put_id(line: _Line, end: int, column: int, number: int, raw: Bytes, text: int) -> int:
    page, pieces = line.page, line.pieces
    end = put(page, end, pieces[column])
    if not line.filled >> column & 1:
        return put(page, end, pieces[_NOTHING])
    end = put(page, end, pieces[_QUOTE])
    if text == _NO_TEXT:
        end = put_digits(page.bytes, end, int(np.int64(number)), 0)
    else:
        for offset in range(_TEXT_OFFSET, _TEXT_OFFSET + TEXT_BYTES):
            if raw[text, offset] == 0:
                break
            page.bytes[end] = raw[text, offset]
            end += 1
    return put(page, end, pieces[_QUOTE])


@inline
def _put_amount(line: _Line, end: int, column: int, count: int, step: StepRow) -> int:
    page, pieces = line.page, line.pieces
    end = put(page, end, pieces[column])
    if not line.filled >> column & 1 or count in (ABSENT, OFF_GRID):
        return put(page, end, pieces[_NOTHING])
    end = put(page, end, pieces[_QUOTE])
    page.bytes[end] = _MINUS
    end = put_digits(page.bytes, end + (count < 0), abs(count) * step.units, step.places)
    return put(page, end, pieces[_QUOTE])
