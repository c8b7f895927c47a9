"""Builds command records. Each function returns one command, after any text records it needs."""

import re
from enum import IntEnum
from typing import Any

import numpy as np

from twinbook.engine.catalog import (
    OUT_OF_RANGE,
    Catalog,
    Instrument,
    Number,
    check_text,
    to_decimal,
)
from twinbook.engine.layout import Record, Rows, join_rows
from twinbook.engine.records import (
    ABSENT,
    OFF_GRID,
    RULES_VERSION,
    TEXT_BYTES,
    UNKNOWN,
    Action,
    Column,
    Command,
    CommandFlag,
    Epoch,
    Listing,
    Opening,
    Parameter,
    Setting,
    Side,
    TimeInForce,
)

OrderId = int | str

_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,19}")


def count_commands(records: Rows) -> int:
    """Return the number of commands, which text records are not."""
    return int(np.count_nonzero(records["action"] != Action.TEXT.value))


def decode_text(record: np.void) -> str:
    """Return the text that ends a record."""
    return record.tobytes()[-TEXT_BYTES:].rstrip(b"\0").decode(errors="replace")


def canonical_id(order_id: OrderId) -> OrderId:
    """Return an id as the engine keeps it: text that plainly spells a u64 is that number."""
    if not isinstance(order_id, str | int | np.integer) or isinstance(order_id, bool):
        raise TypeError(f"an id must be an int or a str, not {order_id!r}")
    text = str(order_id)
    if _WHOLE_NUMBER.fullmatch(text) and int(text) < 2**64:
        return int(text)
    return check_text(text, "an id")


def order_command(
    catalog: Catalog,
    action: Action,
    id: OrderId,
    *,
    symbol: str | None = None,
    account: str | None = None,
    side: str | None = None,
    price: Number | None = None,
    qty: Number | None = None,
    tif: str = "gtc",
) -> Rows:
    """Build a new order, a cancel or a modify. Symbol and account default to the first.

    What cannot be read raises an error. What merely breaks a rule is left for the engine to reject.
    """
    if action == Action.NEW and (side is None or price is None or qty is None):
        raise ValueError("a new order needs a side, a price and a quantity")
    texts: dict[Column, str] = {}
    fields: dict[str, int] = {"tif": _word(TimeInForce, tif, "tif")}
    if side is not None:
        fields["side"] = _word(Side, side, "side")

    id = canonical_id(id)
    if isinstance(id, str):
        texts[Column.ID] = id
    else:
        fields["id"] = id

    if account is not None:
        fields["account"] = catalog.account_number(account)
        if fields["account"] == UNKNOWN:
            texts[Column.ACCOUNT] = account
    if symbol is None:
        fields["flags"] = CommandFlag.DEFAULT_SYMBOL
        number = 0 if catalog.instruments else UNKNOWN
    elif (number := catalog.instrument_number(symbol)) == UNKNOWN:
        texts[Column.SYMBOL] = symbol
    instrument = None if number == UNKNOWN else catalog.instruments[number]

    for column, value, step in (
        (Column.PRICE, price, instrument and instrument.tick),
        (Column.QTY, qty, instrument and instrument.lot),
    ):
        name = column.name.lower()
        fields[name] = ABSENT
        if value is not None:
            exact = to_decimal(value, name)
            fields[name] = step.count(exact) if step else OFF_GRID
            if fields[name] in (OFF_GRID, OUT_OF_RANGE, -OUT_OF_RANGE):
                texts[column] = str(exact)
    return _build(action, Command, texts, instrument=number, **fields)


def begin_epoch(epoch: int) -> Rows:
    """Mark where a node began to lead."""
    return _build(Action.EPOCH, Epoch, {}, epoch=epoch, rules_version=RULES_VERSION)


def list_instrument(number: int, instrument: Instrument) -> Rows:
    """List the venue's next instrument."""
    return _build(
        Action.LIST_INSTRUMENT,
        Listing,
        {Column.SYMBOL: instrument.symbol},
        instrument=number,
        tick_units=instrument.tick.units,
        tick_places=instrument.tick.places,
        lot_units=instrument.lot.units,
        lot_places=instrument.lot.places,
    )


def open_account(number: int, name: str) -> Rows:
    """Open the venue's next account."""
    texts = {Column.ACCOUNT: check_text(name, "an account's name")}
    return _build(Action.OPEN_ACCOUNT, Command, texts, account=number)


def set_parameter(
    parameter: Parameter, value: int, *, instrument: int = UNKNOWN, account: int = UNKNOWN
) -> Rows:
    """Change a parameter of an instrument, of an account, or of the venue."""
    fields = {"instrument": instrument, "account": account, "parameter": parameter, "value": value}
    return _build(Action.SET, Setting, {}, **fields)


def open_sender(number: int, account: int, name: str, token: int, cancel_after_ms: int) -> Rows:
    """Give a sender to the client that holds `token`."""
    fields = {"account": account, "token": token, "cancel_after_ms": cancel_after_ms}
    texts = {Column.SENDER: name} if name else {}
    return _build(Action.OPEN_SENDER, Opening, texts, number=number, **fields)


def close_sender(number: int) -> Rows:
    """Free a sender's number for reuse."""
    return _build(Action.CLOSE_SENDER, Opening, {}, number=number)


def cancel_sender_orders(number: int) -> Rows:
    """Cancel the live orders that a sender entered."""
    return _build(Action.CANCEL_SENDER_ORDERS, Opening, {}, number=number)


def join_commands(parts: list[Rows]) -> Rows:
    """Make one batch of several."""
    return join_rows(parts, Command)


def number_requests(records: Rows, first: int) -> int:
    """Number a batch's commands from `first`, each with its texts, and return how many it has."""
    is_command = records["action"] != Action.TEXT.value
    if len(records) and not is_command[-1]:
        raise ValueError("a batch ends with a text record, which must come before its command")
    count = int(np.count_nonzero(is_command))
    before = np.arange(count) if count == len(records) else np.cumsum(is_command) - is_command
    records["request"] = first + before
    return count


def _word(choices: type[IntEnum], word: str, what: str) -> int:
    words = {name.lower(): value for name, value in choices.__members__.items() if name != "NONE"}
    if word not in words:
        raise ValueError(f"{what} must be one of {', '.join(words)}, not {word!r}")
    return words[word]


def _build(action: Action, view: type[Record], texts: dict[Column, str], **fields: Any) -> Rows:
    size = Command.dtype.itemsize
    data = bytearray(size * (len(texts) + 1))
    records = np.frombuffer(data, Command.dtype)
    for position, (column, text) in enumerate(texts.items()):
        records[position]["action"] = Action.TEXT
        records[position]["column"] = column
        encoded = text.encode(errors="replace")[:TEXT_BYTES]
        start = size * (position + 1) - TEXT_BYTES
        data[start : start + len(encoded)] = encoded
    command = np.frombuffer(data, view.dtype, 1, size * len(texts))[0]
    command["action"] = action
    for name, value in fields.items():
        command[name] = value
    return records
