"""The ITCH 5.0 encoder. Each message follows its length, as files and MoldUDP64 both require.

The stream depends on the changes alone, so every gateway and `twinbook itch` number it alike.
Nothing is ever cut to fit: the ITCH book holds exactly the shown orders that its fields can carry.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.compiler.memory import Memory
from twinbook.engine.model.catalog import Catalog, Instrument
from twinbook.engine.model.times import DAY
from twinbook.engine.records import ABSENT, FIRST_RULES, RULES_VERSION, Phase, Reason, Side
from twinbook.engine.structs import Rows, Struct, Table, i8, i16, i32, i64
from twinbook.gateway.feed.changes import CHANGE_BYTES, Change, ChangeKind, bytes_of
from twinbook.gateway.feed.itch import crosses
from twinbook.gateway.feed.itch.crosses import CORRECTIONS_FROM, NOT_FOUND, RUNS_KEPT, TradeRun

PRICE_SCALE = 10_000
MAX_PRICE = 200_000 * PRICE_SCALE  # as specified, though four bytes hold more
MAX_SHARES = 2**32 - 1
MAX_STOCKS = 2**16 - 1
SYMBOL_BYTES = 8
MESSAGES_PER_CHANGE = 6  # at most: three that open the stream, two that announce a stock, its own
MAX_BLOCK_BYTES = 52


def _code(text: str) -> int:
    """Return ASCII as the big-endian number with the same bytes."""
    return int.from_bytes(text.encode())


class Type(IntEnum):
    SYSTEM = _code("S")
    DIRECTORY = _code("R")
    ACTION = _code("H")
    ADD = _code("A")
    EXECUTED = _code("E")
    EXECUTED_AT = _code("C")
    CANCEL = _code("X")
    DELETE = _code("D")
    TRADE = _code("P")
    CROSS = _code("Q")
    BROKEN = _code("B")
    IMBALANCE = _code("I")


OPENING_EVENTS = tuple(map(_code, "OSQ"))
SYSTEM_OPENS = _code("S")
DIRECTIONS = tuple(map(_code, "NBS"))  # by `Side`
STATES = tuple(map(_code, "TQHHT"))  # by `Phase`
REASONS = tuple(map(_code, ["    ", "AUCT", "HALT", "CLSD", "LIMT"]))  # likewise
DELISTED = _code("DLST")
OPENING, CLOSING, REOPENING = map(_code, "OCH")
NO, BLANK, TOO_FEW, UNDER_ONE_PERCENT = map(_code, "N OL")
UNLISTED = _code("  ")  # a directory's market category and financial status
# Round lots only, of other securities, with no sub-type; live; three flags that do not apply.
ISSUE_TERMS = _code("YQZ P   ")


class Stock(Struct):
    symbol: i64
    price_unit: i64  # a tick in ten-thousandths; 0 if the instrument is refused
    share_unit: i64
    omitted: i64  # orders and trades that did not fit
    is_announced: i8
    phase: i8
    cross_type: i16
    spare32: i32


class Writing(Struct):
    is_open: i64
    size: i64
    messages: i64
    runs: i64
    epoch: i64
    rules_version: i64


class Byte(Struct):
    value: i8


class End(Struct):
    offset: i64


class Blocks(NamedTuple):
    """Messages, each after its length, and the offset at which each ends."""

    data: bytes
    ends: Rows


class EncoderState(NamedTuple):
    """What an encoder keeps from one batch to the next. By default, at a venue's very start."""

    stocks: Rows = Stock.zeros(0)
    runs: Rows = TradeRun.zeros(0)
    epoch: int = 0
    rules_version: int = RULES_VERSION


def refusal(number: int, instrument: Instrument) -> str | None:
    """Return why ITCH cannot carry an instrument, or None if it can."""
    symbol, tick, lot = instrument.symbol, instrument.tick, instrument.lot
    if instrument.legs:
        return "a spread's prices may be zero or negative; its fills print on its legs"
    if number >= MAX_STOCKS:
        return f"it is not among the first {MAX_STOCKS:,} instruments"
    if not symbol.isascii() or len(symbol) > SYMBOL_BYTES or symbol.endswith(" "):
        return f"its symbol is not up to {SYMBOL_BYTES} ASCII characters with no space at the end"
    if 10**tick.places > PRICE_SCALE or tick.times(PRICE_SCALE) > MAX_PRICE:
        return f"its tick of {tick} is not a multiple of 0.0001 up to {MAX_PRICE // PRICE_SCALE:,}"
    if lot.places or lot.units > MAX_SHARES:
        return f"its lot of {lot} is not a whole number up to {MAX_SHARES:,}"
    return None


class Encoder(Memory):
    """A compiled encoder of changes as ITCH messages, with its state for each stock."""

    writing: Writing
    stocks: Table[Stock]
    runs: Table[TradeRun]
    events: Table[Change]
    output: Table[Byte]
    ends: Table[End]

    def __init__(self, catalog: Catalog, start: EncoderState) -> None:
        super().__init__()
        self._catalog = catalog
        self.attach("stocks", start.stocks.copy())
        self.attach("runs", start.runs.copy())
        writing = self.row("writing")
        writing["is_open"], writing["runs"] = start.stocks["is_announced"].any(), len(start.runs)
        writing["epoch"], writing["rules_version"] = start.epoch, start.rules_version
        self._run_count = len(start.runs)
        self._reserve(0)

    @property
    def rules_version(self) -> int:
        """The version of the matching rules that the latest epoch gave."""
        return int(self.row("writing")["rules_version"])

    def state(self) -> EncoderState:
        """Copy what another encoder needs to go on from here."""
        writing, stocks = self.row("writing"), self.arrays["stocks"].copy()
        runs = self.arrays["runs"][: writing["runs"]][-RUNS_KEPT:].copy()
        return EncoderState(stocks, runs, int(writing["epoch"]), self.rules_version)

    def encode(self, changes: Rows) -> Blocks:
        """Return the messages for the next changes."""
        count = len(changes)
        if len(self.arrays["stocks"]) < len(self._catalog.instruments):
            self._list_stocks()
        if count > self._max_changes or self._run_count + count > self._max_runs:
            self._reserve(count)
        self._input[: count * CHANGE_BYTES] = bytes_of(changes)
        size, messages, self._run_count = _encode(self, count)
        return Blocks(self._output[:size].tobytes(), self._ends[:messages].copy())

    def warnings(self) -> list[str]:
        """Say what the stream has left out so far."""
        warnings, spreads, omitted = [], 0, self.arrays["stocks"]["omitted"]
        for number, each in enumerate(self._catalog.instruments):
            spreads += bool(each.legs)
            if each.legs and spreads > 1:  # clients may define any number of them
                continue
            if each.legs:
                warnings.append(f"ITCH refuses {each.symbol!r} and its like: {refusal(0, each)}")
            elif why := refusal(number, each):
                warnings.append(f"ITCH refuses {each.symbol!r}: {why}")
            elif number < len(omitted) and (count := omitted[number]):
                warnings.append(
                    f"ITCH has left out orders or trades of {each.symbol!r} whose price or size"
                    f" does not fit: {count}"
                )
        return warnings

    def _reserve(self, changes: int) -> None:
        """Make room for a batch. The limits are kept, so that a small one needs no numpy call."""
        arrays = self.arrays
        if (count := self._run_count) > 2 * RUNS_KEPT:
            arrays["runs"][:RUNS_KEPT] = arrays["runs"][count - RUNS_KEPT : count]
            self._run_count = self.row("writing")["runs"] = RUNS_KEPT
        self.reserve("runs", self._run_count + changes)
        self.reserve("events", changes)
        self._max_changes = len(arrays["events"])
        self._max_runs = min(len(arrays["runs"]), 2 * RUNS_KEPT)
        self.reserve("ends", MESSAGES_PER_CHANGE * self._max_changes)
        self.reserve("output", MAX_BLOCK_BYTES * len(arrays["ends"]))
        self._input = bytes_of(arrays["events"])
        self._output, self._ends = bytes_of(arrays["output"]), arrays["ends"]["offset"]

    def _list_stocks(self) -> None:
        known, instruments = self.arrays["stocks"], self._catalog.instruments
        stocks = np.concatenate([known, Stock.zeros(len(instruments) - len(known))])
        for number in range(len(known), len(instruments)):
            stock, each = stocks[number], instruments[number]
            if not refusal(number, each):
                stock["symbol"] = _code(each.symbol.ljust(SYMBOL_BYTES))
                stock["price_unit"] = int(each.tick.times(PRICE_SCALE))
                stock["share_unit"] = each.lot.units
                stock["cross_type"] = REOPENING
        self.attach("stocks", stocks)


@entry
def _encode(encoder: Encoder, count: int) -> tuple[int, int, int]:
    """Encode the first `count` changes. Return the bytes and messages made, and the runs held."""
    writing = encoder.writing
    writing.size = writing.messages = 0
    for position in range(count):
        change = encoder.events[position]
        if change.kind == ChangeKind.EPOCH:
            _begin_epoch(encoder, change)
            continue
        stock = encoder.stocks[change.instrument]
        if change.kind == ChangeKind.BUST:
            if stock.is_announced:  # or the stream, having begun at a snapshot, lacks the trade
                _bust(encoder, stock, change)
        elif stock.price_unit and change.kind != ChangeKind.NEGATIVE_PRICES:
            if not stock.is_announced:
                _announce(encoder, stock, change)
            _encode_change(encoder, stock, change)
    return writing.size, writing.messages, writing.runs


@inline
def _encode_change(encoder: Encoder, stock: Stock, change: Change) -> None:
    if change.kind == ChangeKind.ADD:
        if _fits(stock, change.price, change.qty):
            _add(encoder, stock, change)
        else:
            stock.omitted += 1
    elif change.kind == ChangeKind.CANCEL or change.kind == ChangeKind.EXECUTE:
        if _fits(stock, change.price, change.qty + change.leaves):
            _reduce(encoder, stock, change)
        else:
            _reduce_omitted(encoder, stock, change)
    elif change.kind == ChangeKind.TRADE and not change.in_auction:  # or the cross prints it
        _trade(encoder, stock, change)
    elif change.kind == ChangeKind.CROSS:
        _cross(encoder, stock, change)
    elif change.kind == ChangeKind.IMBALANCE:
        _imbalance(encoder, stock, change)
    elif change.kind == ChangeKind.PHASE:
        _note_phase(stock, change)
        _action(encoder, stock, change)


@inline
def _fits(stock: Stock, price: int, qty: int) -> bool:
    return 0 < price <= MAX_PRICE // stock.price_unit and qty <= MAX_SHARES // stock.share_unit


@inline
def _fits_auction(stock: Stock, price: int, qty: int) -> bool:
    """An auction's sizes have eight bytes."""
    return _fits(stock, price, 0) and qty <= (2**63 - 1) // stock.share_unit


@compiled
def _announce(encoder: Encoder, stock: Stock, change: Change) -> None:
    """Events do not show a listing, so a stock enters the directory with its first change."""
    if not encoder.writing.is_open:
        encoder.writing.is_open = True
        for event in OPENING_EVENTS:
            _begin(encoder, Type.SYSTEM, 12, 0, 0, change.time)
            _put(encoder, event, 1)
    stock.is_announced = True
    _begin_about(encoder, Type.DIRECTORY, 39, change)
    _put(encoder, stock.symbol, 8)
    _put(encoder, UNLISTED, 2)
    _put(encoder, stock.share_unit, 4)
    _put(encoder, ISSUE_TERMS, 8)
    _put(encoder, BLANK, 1)
    _put(encoder, 0, 4)
    _put(encoder, NO, 1)
    if change.kind != ChangeKind.PHASE:
        _action(encoder, stock, change)


@compiled
def _begin_epoch(encoder: Encoder, change: Change) -> None:
    """ITCH has no message for a new primary, so the system opens again, with the epoch as tracking.

    An upgrade repeats the present epoch, which a checkpoint of release 0.1.0 does not hold.
    """
    writing = encoder.writing
    is_repeat = writing.rules_version == FIRST_RULES or writing.epoch == change.qty
    writing.epoch, writing.rules_version = change.qty, change.leaves
    if writing.is_open and not (is_repeat and writing.rules_version > FIRST_RULES):
        _begin(encoder, Type.SYSTEM, 12, 0, change.qty, change.time)
        _put(encoder, SYSTEM_OPENS, 1)


@inline
def _note_phase(stock: Stock, change: Change) -> None:
    if change.phase == Phase.CLOSED:
        stock.cross_type = OPENING
    elif change.phase != Phase.AUCTION:
        stock.cross_type = REOPENING
    elif change.reason == Reason.SCHEDULE and stock.phase != Phase.CLOSED:
        stock.cross_type = CLOSING
    stock.phase = change.phase


@compiled
def _action(encoder: Encoder, stock: Stock, change: Change) -> None:
    _begin_about(encoder, Type.ACTION, 25, change)
    _put(encoder, stock.symbol, 8)
    _put(encoder, STATES[stock.phase], 1)
    _put(encoder, BLANK, 1)
    _put(encoder, DELISTED if change.reason == Reason.DELISTED else REASONS[stock.phase], 4)


@compiled
def _add(encoder: Encoder, stock: Stock, change: Change) -> None:
    _begin_about(encoder, Type.ADD, 36, change)
    _put(encoder, change.reference, 8)
    _put(encoder, DIRECTIONS[change.side], 1)
    _put(encoder, change.leaves * stock.share_unit, 4)
    _put(encoder, stock.symbol, 8)
    _put(encoder, change.price * stock.price_unit, 4)


@inline
def _reduce(encoder: Encoder, stock: Stock, change: Change) -> None:
    if change.kind == ChangeKind.EXECUTE and not change.in_auction:
        _begin_reduction(encoder, Type.EXECUTED, 31, stock, change)
        _put(encoder, change.trade_id, 8)
    elif change.kind == ChangeKind.EXECUTE and _fits(stock, change.trade_price, 0):
        _begin_reduction(encoder, Type.EXECUTED_AT, 36, stock, change)
        _put(encoder, change.trade_id, 8)
        _put(encoder, NO, 1)  # not printable, since the cross counts it
        _put(encoder, change.trade_price * stock.price_unit, 4)
        _note_execution(encoder, change)
    elif change.leaves:
        _begin_reduction(encoder, Type.CANCEL, 23, stock, change)
    else:
        _begin_about(encoder, Type.DELETE, 19, change)
        _put(encoder, change.reference, 8)


@compiled
def _reduce_omitted(encoder: Encoder, stock: Stock, change: Change) -> None:
    """An order that the stream lacks trades as a hidden one, and appears once it fits."""
    if change.kind == ChangeKind.EXECUTE and not change.in_auction:
        _trade(encoder, stock, change)
    if change.leaves and _fits(stock, change.price, change.leaves):
        _add(encoder, stock, change)


@compiled
def _trade(encoder: Encoder, stock: Stock, change: Change) -> None:
    if not _fits(stock, change.trade_price, change.qty):
        stock.omitted += 1
        return
    _begin_about(encoder, Type.TRADE, 44, change)
    _put(encoder, 0, 8)
    _put(encoder, DIRECTIONS[Side.BUY.value], 1)  # whichever side it was, as on Nasdaq
    _put(encoder, change.qty * stock.share_unit, 4)
    _put_print(encoder, stock, change, change.trade_id)


@compiled
def _cross(encoder: Encoder, stock: Stock, change: Change) -> None:
    if not _fits_auction(stock, change.trade_price, change.qty):
        stock.omitted += 1
        return
    writing = encoder.writing
    cross = crosses.add_run(encoder.runs, writing.runs, change.reference, change.trade_id)
    cross.match, cross.qty, cross.cross_type = change.trade_id, change.qty, stock.cross_type
    cross.is_cross = True
    writing.runs += _keeps_runs(writing)
    _print_cross(encoder, stock, change, cross)


@compiled
def _note_execution(encoder: Encoder, change: Change) -> None:
    writing = encoder.writing
    if _keeps_runs(writing):
        writing.runs = crosses.note_execution(encoder.runs, writing.runs, change.trade_id)


@inline
def _keeps_runs(writing: Writing) -> bool:
    """Release 0.1.0 saved no runs, and the stream must not depend on where it resumed."""
    return writing.rules_version > FIRST_RULES


@compiled
def _print_cross(encoder: Encoder, stock: Stock, change: Change, cross: TradeRun) -> None:
    _begin_about(encoder, Type.CROSS, 40, change)
    _put(encoder, cross.qty * stock.share_unit, 8)
    _put_print(encoder, stock, change, cross.match)
    _put(encoder, cross.cross_type, 1)


@compiled
def _bust(encoder: Encoder, stock: Stock, change: Change) -> None:
    """Break each match number that a trade was published under, and correct its cross."""
    runs, count, trade_id = encoder.runs, encoder.writing.runs, change.trade_id
    index = crosses.find_run(runs, count, trade_id, True) if change.in_auction else NOT_FOUND
    if index == NOT_FOUND:
        if _fits(stock, change.trade_price, change.qty):
            _break_match(encoder, change, trade_id)
        return
    cross = runs[index]
    is_executed = crosses.find_run(runs, count, trade_id, False) != NOT_FOUND
    if is_executed and trade_id != cross.last_trade:  # the first print had the last one's number
        _break_match(encoder, change, trade_id)
    _break_match(encoder, change, cross.match)
    cross.match, cross.qty = CORRECTIONS_FROM + trade_id, cross.qty - change.qty
    if cross.qty > 0:
        _print_cross(encoder, stock, change, cross)


@compiled
def _break_match(encoder: Encoder, change: Change, match: int) -> None:
    _begin_about(encoder, Type.BROKEN, 19, change)
    _put(encoder, match, 8)


@compiled
def _imbalance(encoder: Encoder, stock: Stock, change: Change) -> None:
    is_crossed = change.price != ABSENT
    if is_crossed and not _fits_auction(stock, change.price, max(change.qty, change.leaves)):
        return
    _begin_about(encoder, Type.IMBALANCE, 50, change)
    _put(encoder, change.qty * stock.share_unit, 8)
    _put(encoder, change.leaves * stock.share_unit, 8)
    _put(encoder, DIRECTIONS[change.side] if is_crossed else TOO_FEW, 1)
    _put(encoder, stock.symbol, 8)
    for _ in range(3):  # far, near and reference are one price, since there is one book
        _put(encoder, change.price * stock.price_unit if is_crossed else 0, 4)
    _put(encoder, stock.cross_type, 1)
    _put(encoder, UNDER_ONE_PERCENT if is_crossed else BLANK, 1)


@inline
def _put_print(encoder: Encoder, stock: Stock, change: Change, match: int) -> None:
    _put(encoder, stock.symbol, 8)
    _put(encoder, change.trade_price * stock.price_unit, 4)
    _put(encoder, match, 8)


@inline
def _begin_reduction(encoder: Encoder, kind: int, size: int, stock: Stock, change: Change) -> None:
    _begin_about(encoder, kind, size, change)
    _put(encoder, change.reference, 8)
    _put(encoder, change.qty * stock.share_unit, 4)


@inline
def _begin_about(encoder: Encoder, kind: int, size: int, change: Change) -> None:
    _begin(encoder, kind, size, change.instrument + 1, 0, change.time)


@compiled
def _begin(encoder: Encoder, kind: int, size: int, locate: int, tracking: int, time: int) -> None:
    """Write a message's length, and the fields that all messages start with."""
    writing = encoder.writing
    _put(encoder, size, 2)
    encoder.ends[writing.messages].offset = writing.size + size
    writing.messages += 1
    _put(encoder, kind, 1)
    _put(encoder, locate, 2)
    _put(encoder, tracking, 2)
    _put(encoder, time % DAY, 6)


@inline
def _put(encoder: Encoder, value: int, size: int) -> None:
    start = encoder.writing.size
    for index in range(size):
        encoder.output[start + index].value = value >> 8 * (size - 1 - index)
    encoder.writing.size = start + size
