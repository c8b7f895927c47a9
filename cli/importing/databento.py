"""The reader of Databento's market-by-order (MBO) data, through its library `databento-dbn`."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

import numpy as np

from twinbook.cli.importing.messages import LEFT_OUT, Kind, Message, Reading, Symbols
from twinbook.cli.importing.source import Source
from twinbook.engine.errors import InputError
from twinbook.engine.model.times import DAY
from twinbook.engine.records import LATEST_TIME, Side
from twinbook.engine.structs import Rows

MAX_METADATA_BYTES = 2**29
PIECE_BYTES = 2**19  # decoded at once, so that an error's place is close

_PRELUDE_BYTES = 8
_TOP_OF_BOOK, _SNAPSHOT, _BY_PRICE = 64, 32, 16  # flags
_ACTIONS = {
    "A": Kind.ADD,
    "C": Kind.REDUCE,
    "M": Kind.MODIFY,
    "R": Kind.CLEAR,
    "F": Kind.EXECUTE,
    "T": Kind.HIDDEN_TRADE,  # until a fill names its resting order
    "N": Kind.OTHER,
}
_TRADE, _FILL, _CANCEL, _OTHER = (_ACTIONS[action].value for action in "TFCN")
_KINDS = np.array([_ACTIONS.get(chr(code), -1) for code in range(256)], np.int8)
_SIDES = np.array([{"B": Side.BUY, "A": Side.SELL}.get(chr(c), 0) for c in range(256)], np.int8)


def read(source: Source, wanted: list[str]) -> Reading:
    """Read the records of the symbols that are wanted, or of all."""
    try:
        import databento_dbn
    except ImportError:
        raise InputError(
            "reading Databento's files needs the databento extra: pip install 'twinbook[databento]'"
        ) from None
    symbols = Symbols(wanted)
    batches = _joined_with_fills(_Decoder(databento_dbn, source, symbols).messages())
    return Reading(batches, symbols, describes_orders=True, has_ids_by_stock=True)


class _Decoder:
    """A decoder of one file's records as messages, which keeps its map of symbols."""

    def __init__(self, library: Any, source: Source, symbols: Symbols) -> None:
        self._library, self._source, self._symbols = library, source, symbols
        self._count = 0  # of the MBO records so far
        self._periods: dict[int, list[tuple[date, date, str]]] = {}
        self._stocks: dict[int, int] = {}
        self._owners: dict[tuple[str, int], tuple[int, int]] = {}

    def messages(self) -> Iterator[Rows]:
        """Yield a message for each MBO record."""
        start = self._source.start
        if not start.startswith(b"DBN"):
            raise self._source.error("byte 0", "a DBN file begins with the letters DBN")
        unread = _PRELUDE_BYTES + int.from_bytes(start[4:_PRELUDE_BYTES], "little")
        if unread > MAX_METADATA_BYTES:
            raise self._source.error("byte 4", f"its metadata claims to have {unread:,} bytes")
        decoder = self._library.DBNDecoder()
        for block in self._source.blocks:
            unread -= len(block)
            for offset in range(0, len(block), PIECE_BYTES):
                yield from self._decode(decoder, block[offset : offset + PIECE_BYTES])
        if unread > 0:
            raise self._source.error("in its metadata", "the file ends here")
        if decoder.buffer():
            raise self._error(0, "the file ends in the middle of this record")

    def _decode(self, decoder: Any, piece: bytes) -> Iterator[Rows]:
        library = self._library
        try:
            decoder.write(piece)
            records = decoder.decode()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # the library's panics are not an `Exception`
            place = f"after record {self._count:,}" if self._count else "near its start"
            raise self._source.error(place, f"it cannot be decoded: {error}") from None
        order_record = library.MBOMsg
        orders = [each for each in records if type(each) is order_record]
        if len(orders) < len(records):
            for each in records:
                if isinstance(each, library.Metadata):
                    self._read_metadata(each)
                elif isinstance(each, library.SymbolMappingMsg):
                    period = (date.min, date.max, each.stype_out_symbol)
                    self._periods[each.instrument_id] = [period]
        if orders:
            data = b"".join(map(order_record.__bytes__, orders))
            yield self._convert(
                np.ndarray(
                    len(orders), order_record._dtypes, data, strides=(len(data) // len(orders),)
                )
            )
            self._count += len(orders)

    def _read_metadata(self, metadata: Any) -> None:
        if metadata.schema not in (None, self._library.Schema.MBO):
            raise InputError(
                f"{self._source.name} has the schema {metadata.schema}; only mbo has single orders"
            )
        names_are_keys = metadata.stype_out == self._library.SType.INSTRUMENT_ID
        for key, intervals in metadata.mappings.items():
            for each in intervals:
                name, number = (key, each["symbol"]) if names_are_keys else (each["symbol"], key)
                if number.isdecimal() and name:
                    period = (each["start_date"], each["end_date"], name)
                    self._periods.setdefault(int(number), []).append(period)

    def _convert(self, records: Rows) -> Rows:
        messages = Message.zeros(len(records))
        kinds, sides = _KINDS[records["action"].view("u1")], _SIDES[records["side"].view("u1")]
        faults = {
            "its action is none of A, C, M, R, T, F and N": kinds < 0,
            "it is about a price level, not an order": (
                records["flags"] & (_TOP_OF_BOOK | _BY_PRICE) != 0
            )
            & (kinds == Kind.ADD),
        }
        for cause, marks in faults.items():
            if marks.any():
                raise self._error(int(marks.argmax()), cause)
        # A snapshot gives each order the time at which it was last changed.
        is_late = (records["flags"] & _SNAPSHOT != 0) | (records["ts_event"] > LATEST_TIME)
        times = np.where(is_late, records["ts_recv"], records["ts_event"])
        messages["time"] = np.where(times > LATEST_TIME, 0, times)
        messages["id"], messages["qty"] = records["order_id"].view("i8"), records["size"]
        messages["price"], messages["side"] = records["price"], sides
        messages["stock"] = self._stocks_of(records)
        messages["kind"] = np.where(messages["stock"] == LEFT_OUT, Kind.OTHER, kinds)
        return messages

    def _stocks_of(self, records: Rows) -> Rows:
        days = np.minimum(records["ts_recv"] // DAY, 2**16 - 1)
        keys = (
            records["instrument_id"].astype("u8") << 32
            | records["publisher_id"].astype("u8") << 16
            | days
        )
        unique, first, places = np.unique(keys, return_index=True, return_inverse=True)
        for row, key in sorted(zip(first.tolist(), unique.tolist(), strict=True)):
            if key not in self._stocks:
                try:
                    name = self._name(key >> 32, key >> 16 & 0xFFFF, key & 0xFFFF)
                    self._stocks[key] = self._symbols.number(name)
                except ValueError as error:
                    raise self._error(row, error) from None
        return np.array([self._stocks[key] for key in unique.tolist()])[places]

    def _name(self, instrument: int, publisher: int, day: int) -> str:
        """Name a book. Of several with one symbol on one day, only the first has it unchanged."""
        today = date(1970, 1, 1) + timedelta(day)
        periods = self._periods.get(instrument) or [(today, today, str(instrument))]
        name = next((name for first, end, name in periods if first <= today < end), periods[0][2])
        if self._owners.setdefault((name, day), (instrument, publisher)) == (instrument, publisher):
            return name
        return f"{name}/{publisher}/{instrument}"

    def _error(self, row: int, cause: object) -> InputError:
        return self._source.error(f"record {self._count + row + 1:,}", cause)


def _joined_with_fills(batches: Iterator[Rows]) -> Iterator[Rows]:
    """Make each fill take its size from the book, in place of the cancel that follows it.

    Databento sends a trade, a fill for each order in it, and then a cancel or a modify for each.
    So a batch waits for the next, which may have the fills of its last trade.
    """
    fills, waiting = _Fills(), None
    for batch in batches:
        fills.join(batch)
        if waiting is not None:
            yield waiting
        waiting = batch
    if waiting is not None:
        yield waiting


class _Fills:
    """The latest trade, and the fills of the latest moment that no cancel has yet followed."""

    def __init__(self) -> None:
        self._sizes: dict[tuple[int, int], int] = {}  # by stock and id
        self._time = 0
        self._taker = (0, 0, Side.NONE.value)  # the time, stock and side of the trade
        self._trade: Rows = np.zeros(1, np.int8)  # its kind, within its batch

    def join(self, batch: Rows) -> None:
        """Rewrite a batch's trades, its fills, and the cancels that follow them."""
        kinds, sizes = batch["kind"], self._sizes
        is_fill = kinds == Kind.EXECUTE
        follows = (batch["time"] == self._time) | np.isin(batch["id"], batch["id"][is_fill])
        rows = np.flatnonzero(is_fill | follows | (kinds == Kind.HIDDEN_TRADE))
        fields = (
            batch[name][rows].tolist() for name in ("kind", "time", "stock", "side", "id", "qty")
        )
        for row, kind, time, stock, side, order, qty in zip(rows.tolist(), *fields, strict=True):
            if kind == _TRADE:
                self._taker, self._trade = (time, stock, side), kinds[row : row + 1]
            elif kind == _FILL and (not order or not side or (time, stock, side) == self._taker):
                kinds[row] = _OTHER  # of a hidden order, or of the taker
            elif kind == _FILL:
                if time != self._time:
                    self._time = time
                    sizes.clear()
                sizes[stock, order] = sizes.get((stock, order), 0) + qty
                if (time, stock) == self._taker[:2]:
                    self._trade[0] = _OTHER
            elif (
                (filled := sizes.pop((stock, order), 0)) and kind == _CANCEL and time == self._time
            ):
                if qty <= filled:
                    kinds[row] = _OTHER
                    sizes[stock, order] = filled - qty
                else:
                    batch["qty"][row] = qty - filled
