"""Spells ordinary events in compiled code, and stops at any other, which `LineFormat` spells.

Every word and name comes from the format, and which columns a kind of event fills is found by
asking `decode_events`, so a new kind or reason needs no change here.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinbook.cli.output.formats import COLUMNS, LineFormat
from twinbook.cli.spreadsheet import PLAIN_FIRST, PLAIN_REST
from twinbook.engine.catalog import Catalog, Instrument, Step
from twinbook.engine.events import decode_events
from twinbook.engine.jit import compiled, entry, inline
from twinbook.engine.layout import Rows, Table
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

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

_UNCLEAN = -1
_NO_TEXT = -1
_PIECE_BYTES = 128  # a piece is its length and then its bytes
_TOO_LONG = 255  # in place of a length: this piece is not on hand
_OUTPUT_BYTES = 2**20
_LINE_BYTES = 2 * len(COLUMNS) * _PIECE_BYTES
_TEXT_OFFSET = Event.dtype.itemsize - TEXT_BYTES
_ZERO, _POINT, _MINUS = b"0.-"
_LARGEST = 2**63 - 1

(
    _SEQ, _TIME, _REQUEST, _EVENT, _SYMBOL, _ACCOUNT, _ID,
    _SIDE, _PRICE, _QTY, _LEAVES, _MAKER_ID, _TRADE_ID, _REASON,
) = range(len(COLUMNS))  # fmt: skip
# The table of fixed pieces: each column's prefix, these three, and a row for each byte's word.
_END, _NOTHING, _QUOTE = range(len(COLUMNS), len(COLUMNS) + 3)
_KINDS, _SIDES, _REASONS = (_QUOTE + 1 + 256 * place for place in range(3))


class _Spelling(NamedTuple):
    pieces: Bytes
    filled: Integers  # by kind and flags, a bit for each column that has a value
    symbols: Bytes
    steps: Integers  # by instrument: the tick's units and places, then the lot's
    accounts: Bytes


class CleanEvents:
    """The quick way to print one venue's events."""

    def __init__(self, format: LineFormat) -> None:
        self._format = format
        self._output = np.empty(_OUTPUT_BYTES, np.uint8)
        self._pieces = np.full((_REASONS + 256, _PIECE_BYTES), _TOO_LONG, np.uint8)
        for row, text in enumerate((*format.prefixes, format.end, format.nothing, format.quote)):
            self._pieces[row] = _piece(text)
        for first, words in ((_KINDS, EventKind), (_SIDES, Side), (_REASONS, Reason)):
            for word in words:
                cell = format.nothing if word.name == "NONE" else format.text(word.name.lower())
                self._pieces[first + word] = _piece(cell)
        self._filled = _probe_filled_columns()
        self._start(Catalog())

    def spell(self, events: Rows, catalog: Catalog) -> tuple[int, memoryview]:
        """Spell some of the first records; return how many, and lines valid until the next call."""
        self._follow(catalog)
        instruments, accounts = len(catalog.instruments), len(catalog.accounts)
        names = self._symbols[:instruments], self._steps[:instruments], self._accounts[:accounts]
        events = np.ascontiguousarray(events).view()
        events.flags.writeable = False  # one type of array, and so one compilation
        raw = events.view(np.uint8).reshape(len(events), Event.dtype.itemsize)
        spelling = _Spelling(self._pieces, self._filled, *names)
        count, length = _spell(events, raw, spelling, self._output)
        return count, self._output.data[:length]

    def _start(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._symbols = self._accounts = np.zeros((0, _PIECE_BYTES), np.uint8)
        self._steps = np.zeros((0, 4), np.int64)
        self._instrument_count = self._account_count = 0

    def _follow(self, catalog: Catalog) -> None:
        if catalog is not self._catalog:
            self._start(catalog)
        for each in catalog.instruments[self._instrument_count :]:
            number = self._instrument_count
            steps = (each.tick.units, each.tick.places, each.lot.units, each.lot.places)
            self._symbols = _with_row(self._symbols, number, _piece(self._format.text(each.symbol)))
            self._steps = _with_row(self._steps, number, steps)
            self._instrument_count += 1
        for name in catalog.accounts[self._account_count :]:
            piece = _piece(self._format.text(name))
            self._accounts = _with_row(self._accounts, self._account_count, piece)
            self._account_count += 1


def _piece(text: str) -> Bytes:
    data = text.encode()
    data = bytes([len(data)]) + data if len(data) < _PIECE_BYTES else bytes([_TOO_LONG])
    return np.frombuffer(data.ljust(_PIECE_BYTES), np.uint8)


def _with_row(table: Rows, number: int, row: Any) -> Rows:
    if number == len(table):
        table = np.resize(table, (2 * number + 1, table.shape[1]))
    table[number] = row
    return table


def _probe_filled_columns() -> Integers:
    catalog = Catalog([Instrument("probe", Step(1, 0), Step(1, 0))] * 2, ["probe"] * 2)
    probe = np.ones(1, Event.dtype)
    filled = np.zeros((256, 256), np.int64)
    for kind in set(EventKind) - {EventKind.TEXT}:
        for flags in range(2 * max(EventFlag)):
            probe["kind"], probe["flags"] = kind, flags
            (event,) = decode_events(probe, catalog)
            values = (getattr(event, column) for column in COLUMNS)
            filled[kind, flags] = sum((v is not None) << bit for bit, v in enumerate(values))
    return filled


@entry
def _spell(events: Table[Event], raw: Bytes, spelling: _Spelling, output: Bytes) -> tuple[int, int]:
    """Return how many records were spelled, in how many bytes."""
    done = length = 0
    id_text = maker_text = _NO_TEXT
    for position in range(len(events)):
        event = events[position]
        if event.kind != EventKind.TEXT:
            if length + _LINE_BYTES > len(output):
                break
            end = _put_line(output, length, event, spelling, raw, id_text, maker_text)
            if end == _UNCLEAN:
                break
            done, length = position + 1, end
            id_text = maker_text = _NO_TEXT
        elif event.column == Column.ID:
            id_text = position
        elif event.column == Column.MAKER_ID:
            maker_text = position
        else:
            break
    return done, length


@inline
def _put_line(
    output: Bytes,
    end: int,
    event: Event,
    spelling: _Spelling,
    raw: Bytes,
    id_text: int,
    maker_text: int,
) -> int:
    """Like every function below, write at `end` and return the new end, or `_UNCLEAN`."""
    pieces = spelling.pieces
    filled = spelling.filled[event.kind & 255, event.flags & 255]
    if filled == 0 or event.instrument >= len(spelling.symbols):
        return _UNCLEAN
    for column in range(_END):
        end = _put_piece(output, end, pieces, column)
        value = _value(event, column)
        if not filled >> column & 1 or _is_nothing(event, column, value):
            end = _put_piece(output, end, pieces, _NOTHING)
        elif column in (_EVENT, _SIDE, _REASON):
            end = _put_piece(output, end, pieces, value)
        elif column in (_SYMBOL, _ACCOUNT):
            names = spelling.symbols if column == _SYMBOL else spelling.accounts
            end = _put_piece(output, end, names, value) if value < len(names) else _UNCLEAN
        elif column in (_SEQ, _TIME, _REQUEST, _TRADE_ID):
            end = _put_digits(output, end, value, 0) if value >= 0 else _UNCLEAN
        else:
            end = _put_piece(output, end, pieces, _QUOTE)
            if column in (_ID, _MAKER_ID):
                end = _put_id(output, end, value, raw, id_text if column == _ID else maker_text)
            else:
                step = spelling.steps[event.instrument, 0 if column == _PRICE else 2 :]
                end = _put_amount(output, end, value, step[0], step[1])
            end = _UNCLEAN if end == _UNCLEAN else _put_piece(output, end, pieces, _QUOTE)
        if end == _UNCLEAN:
            return _UNCLEAN
    return _put_piece(output, end, pieces, _END)


@inline
def _value(event: Event, column: int) -> Any:
    """Return a column's number: a word's row among the pieces, or an id's bits in an i64."""
    return (
        event.seq,
        event.time,
        event.request,
        _KINDS + (event.kind & 255),
        np.int64(event.instrument),
        np.int64(event.account),
        np.int64(event.id),
        _SIDES + (event.side & 255),
        event.price,
        event.qty,
        event.leaves,
        np.int64(event.maker_id),
        event.trade_id,
        _REASONS + (event.reason & 255),
    )[column]


@inline
def _is_nothing(event: Event, column: int, value: int) -> bool:
    if column in (_PRICE, _QTY, _LEAVES):
        return event.instrument < 0 or value in (ABSENT, OFF_GRID)
    if column in (_SYMBOL, _ACCOUNT):
        return value < 0
    return column in (_REQUEST, _TRADE_ID) and value == 0


@inline
def _put_piece(output: Bytes, end: int, pieces: Bytes, row: int) -> int:
    length = int(pieces[row, 0])
    if length == _TOO_LONG:
        return _UNCLEAN
    index = 0
    while index < length:
        output[end + index] = pieces[row, 1 + index]
        index += 1
    return end + length


@inline
def _put_id(output: Bytes, end: int, bits: int, raw: Bytes, text: int) -> int:
    if text != _NO_TEXT:
        return _put_text(output, end, raw[text, _TEXT_OFFSET:])
    if bits >= 0:
        return _put_digits(output, end, bits, 0)
    tens = (bits >> 1 & _LARGEST) // 5
    return _put_digits(output, _put_digits(output, end, tens, 0), bits - 10 * tens, 0)


@inline
def _put_text(output: Bytes, end: int, text: Bytes) -> int:
    length = TEXT_BYTES
    while length > 0 and text[length - 1] == 0:
        length -= 1
    for index in range(length):
        if not PLAIN_REST[text[index]]:
            return _UNCLEAN
        output[end + index] = text[index]
    return end + length if PLAIN_FIRST[text[0]] else _UNCLEAN


@inline
def _put_amount(output: Bytes, end: int, count: int, units: int, places: int) -> int:
    if units > 1 and abs(count) > _LARGEST // units:
        return _UNCLEAN
    output[end] = _MINUS
    return _put_digits(output, end + (count < 0), abs(count) * units, places)


@compiled
def _put_digits(output: Bytes, end: int, value: int, places: int) -> int:
    """Write `value` / 10 ** `places`, with every place."""
    ten, rest = np.uint64(10), np.uint64(value)  # unsigned division is the quicker
    digits = 1
    while rest >= ten:
        rest //= ten
        digits += 1
    width = max(digits, places + 1) + (places > 0)
    rest = np.uint64(value)
    for back in range(width):
        if places > 0 and back == places:
            output[end + width - 1 - back] = _POINT
        else:
            output[end + width - 1 - back] = _ZERO + np.int64(rest % ten)
            rest //= ten
    return end + width
