"""The reader of ITCH 5.0 files, in which each message follows its length."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from twinbook.cli.importing.days import NASDAQ_ZONE
from twinbook.cli.importing.detect import ITCH_SIZES
from twinbook.cli.importing.messages import (
    LEFT_OUT,
    NASDAQ_PRICE_UNIT,
    NO_STOCK,
    Kind,
    Message,
    Reading,
    Symbols,
)
from twinbook.cli.importing.source import Source
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.model.times import DAY, MINUTE
from twinbook.engine.records import LATEST_TIME, Side
from twinbook.engine.structs import Rows, Table

Bytes = NDArray[np.uint8]

_SIZES = np.array([ITCH_SIZES.get(chr(code), 0) for code in range(256)], np.int64)
_LENGTH_BYTES, _HEAD_BYTES = 2, 11
_DIRECTORY, _ACTION, _ADD, _ADD_WITH_FIRM, _EXECUTED, _EXECUTED_AT = b"RHAFEC"
_CANCEL, _DELETE, _REPLACE, _TRADE, _CROSS, _BROKEN = b"XDUPQB"
_BUY, _SELL, _TRADING, _PRINTABLE = b"BSTY"
_FIRST_LETTER, _LAST_LETTER = b"Az"
_NO_FAULT, _BAD_LENGTH, _BAD_SIDE = range(3)
# In what `twinbook itch` writes, three system events come first, and then a stock of no market.
_OWN_DIRECTORY_AT = 3 * (_LENGTH_BYTES + ITCH_SIZES["S"]) + _LENGTH_BYTES
_OWN_ISSUE_TERMS = (b"YQZ P   ", b"N   P   ")  # the second is release 0.1.0's


def zone_of(source: Source) -> str:
    """Return the zone of the midnight from which a file's times count."""
    first = source.start[_OWN_DIRECTORY_AT:]
    is_own = first[:1] == b"R" and first[19:21] == b"  " and first[25:33] in _OWN_ISSUE_TERMS
    return "UTC" if is_own else NASDAQ_ZONE


def read(source: Source, wanted: list[str], midnight: int) -> Reading:
    """Read the messages of the stocks that are wanted, or of all."""
    symbols = Symbols(wanted)
    return Reading(_messages(source, symbols, midnight), symbols)


def _messages(source: Source, symbols: Symbols, midnight: int) -> Iterator[Rows]:
    by_locate = np.zeros(2**16, np.int64)
    stocks = {0: NO_STOCK}
    rest, count, offset, last_time = b"", 0, 0, 0
    for block in source.blocks:
        data = rest + block
        messages = Message.zeros(len(data) // (_LENGTH_BYTES + _HEAD_BYTES) + 1)
        names = np.zeros(len(messages), np.int64)
        done, end, fault = _decode(np.frombuffer(data, np.uint8), messages, names, by_locate)
        messages, rest = messages[:done], data[end:]
        unique, first, places = np.unique(names[:done], return_index=True, return_inverse=True)
        for row, name in sorted(zip(first.tolist(), unique.tolist(), strict=True)):
            if name not in stocks:
                try:
                    stocks[name] = symbols.number(_symbol(name))
                except ValueError as error:
                    raise source.error(f"message {count + row + 1:,}", error) from None
        count, offset = count + done, offset + end
        if fault:
            raise source.error(_place(count, offset), _cause(fault, rest))
        if done:
            messages["stock"] = np.array([stocks[name] for name in unique.tolist()])[places]
            # Our own stream runs on for days, and its times start again each midnight.
            times = messages["time"]
            days = np.cumsum(np.diff(times, prepend=last_time) < -MINUTE)
            if midnight + (int(days[-1]) + 4) * DAY > LATEST_TIME:
                raise source.error(_place(count, offset), "the times keep going backwards")
            last_time = int(times[-1])
            times += midnight + days * DAY
            midnight += int(days[-1]) * DAY
            messages["kind"][messages["stock"] == LEFT_OUT] = Kind.OTHER
            yield messages
    if rest:
        raise source.error(_place(count, offset), "the file ends in the middle of this message")


def _symbol(name: int) -> str:
    return name.to_bytes(8, signed=True).decode("ascii", "surrogateescape").rstrip(" ")


def _place(count: int, offset: int) -> str:
    return f"message {count + 1:,} at byte {offset:,}"


def _cause(fault: int, message: bytes) -> str:
    length, kind = int.from_bytes(message[:_LENGTH_BYTES]), chr(message[_LENGTH_BYTES])
    if fault == _BAD_SIDE:
        return "an order's side must be B or S"
    if kind in ITCH_SIZES:
        return f"a message of type {kind} has {ITCH_SIZES[kind]} bytes in ITCH 5.0, not {length:,}"
    return f"ITCH 5.0 has no message of type {kind!a} and {length:,} bytes"


@entry
def _decode(
    data: Bytes, messages: Table[Message], names: Rows, by_locate: Rows
) -> tuple[int, int, int]:
    """Decode the whole messages of `data`, and return their count, their end, and any fault."""
    count = position = 0
    while position + _LENGTH_BYTES < len(data):
        start = position + _LENGTH_BYTES
        kind = data[start]
        length = _number(data, position, _LENGTH_BYTES) or _SIZES[kind]
        is_new_type = not _SIZES[kind] and _FIRST_LETTER <= kind <= _LAST_LETTER
        if not _HEAD_BYTES <= length < 256 or (length != _SIZES[kind] and not is_new_type):
            return count, position, _BAD_LENGTH
        if start + length > len(data):
            break
        message, locate = messages[count], _number(data, start + 1, 2)
        message.time = _number(data, start + 5, 6)
        name = _decode_body(data, start, message)
        if message.kind == Kind.ADD and not message.side:
            return count, position, _BAD_SIDE
        if name and locate:
            by_locate[locate] = name
        names[count] = name or by_locate[locate]
        count, position = count + 1, start + length
    return count, position, _NO_FAULT


@compiled
def _decode_body(data: Bytes, start: int, message: Message) -> int:
    """Fill in a message, and return the bytes of its symbol if it has one."""
    kind = data[start]
    if kind in (_ADD, _ADD_WITH_FIRM):
        _set_order(message, Kind.ADD, _number(data, start + 11, 8), _number(data, start + 20, 4))
        if data[start + 19] in (_BUY, _SELL):
            message.side = Side.BUY if data[start + 19] == _BUY else Side.SELL
        message.price = _number(data, start + 32, 4) * NASDAQ_PRICE_UNIT
        return _number(data, start + 24, 8)
    if kind in (_EXECUTED, _EXECUTED_AT, _CANCEL):
        action = Kind.REDUCE if kind == _CANCEL else Kind.EXECUTE
        _set_order(message, action, _number(data, start + 11, 8), _number(data, start + 19, 4))
        if kind == _EXECUTED_AT:
            message.kind = Kind.EXECUTE if data[start + 31] == _PRINTABLE else Kind.CROSS_FILL
            message.price = _number(data, start + 32, 4) * NASDAQ_PRICE_UNIT
    elif kind == _DELETE:
        _set_order(message, Kind.DELETE, _number(data, start + 11, 8), 0)
    elif kind == _REPLACE:
        _set_order(
            message, Kind.REPLACE, _number(data, start + 11, 8), _number(data, start + 27, 4)
        )
        message.new_id = _number(data, start + 19, 8)
        message.price = _number(data, start + 31, 4) * NASDAQ_PRICE_UNIT
    elif kind == _BROKEN:
        message.kind = Kind.BROKEN_TRADE
    elif kind == _TRADE:
        message.kind = Kind.HIDDEN_TRADE
        return _number(data, start + 24, 8)
    elif kind == _CROSS:
        message.kind = Kind.CROSS if _number(data, start + 11, 8) else Kind.OTHER
        return _number(data, start + 19, 8)
    elif kind == _ACTION:
        message.kind = Kind.RESUME if data[start + 19] == _TRADING else Kind.HALT
    return _number(data, start + 11, 8) if kind in (_DIRECTORY, _ACTION) else 0


@inline
def _set_order(message: Message, kind: int, reference: int, qty: int) -> None:
    message.kind, message.id, message.qty = kind, reference, qty


@inline
def _number(data: Bytes, start: int, size: int) -> int:
    number = 0
    for position in range(start, start + size):
        number = number << 8 | int(data[position])
    return number
