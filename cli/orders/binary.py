"""The layout of the public matching-engine benchmark: one book, in ticks and lots."""

import struct
from collections.abc import Iterator

import numpy as np

from twinbook.engine.model.catalog import OUT_OF_RANGE, Catalog
from twinbook.engine.records import ABSENT, Action, Command, CommandFlag, Side, TimeInForce
from twinbook.engine.structs import Rows

MAGIC = (0x4D4542575F303031).to_bytes(8, "little")
VERSION = 1
HEADER = struct.Struct("<8sII")  # magic, version, number of records
RECORD = np.dtype([
    ("type", "u1"), ("side", "u1"), ("ioc", "u1"), ("pad", "u1"), ("qty", "<u4"),
    ("index", "<u8"), ("id", "<u8"), ("price", "<i8"), ("unused", "<i8"),
])  # fmt: skip


def read_records(blocks: Iterator[bytes]) -> Iterator[Rows]:
    """Yield arrays of `RECORD`, and raise ValueError where the file stops making sense."""
    data = b""
    while len(data) < HEADER.size:
        if (block := next(blocks, None)) is None:
            raise ValueError("the header is cut short")
        data += block
    _, version, expected = HEADER.unpack_from(data)
    if version != VERSION:
        raise ValueError(f"the layout's version is {version}; only {VERSION} can be read")
    done, data, block = 0, data[HEADER.size :], b""
    while block is not None:
        data += block
        records = np.frombuffer(data, RECORD, min(len(data) // RECORD.itemsize, expected - done))
        yield from _checked(records, done)
        done += len(records)
        data = data[records.nbytes :]
        if data and done == expected:
            raise ValueError(f"more follows the {expected} records that the header counts")
        block = next(blocks, None)
    if done < expected:
        raise ValueError(f"it is cut short after {done} of {expected} records")


def to_commands(records: Rows, catalog: Catalog) -> Rows:
    """Address records to the first instrument and account. Their types are `Action`'s numbers."""
    is_cancel = records["type"] == Action.CANCEL.value
    result = Command.zeros(len(records))
    result["action"] = records["type"]
    result["flags"] = CommandFlag.DEFAULT_SYMBOL.value
    result["instrument"] = catalog.default_instrument
    result["id"] = records["id"]
    result["side"] = np.where(is_cancel, Side.NONE.value, records["side"] + Side.BUY.value)
    result["tif"] = np.where(records["type"] == Action.NEW.value, records["ioc"], 0)
    price = records["price"].clip(-OUT_OF_RANGE, OUT_OF_RANGE)
    result["price"] = np.where(is_cancel, ABSENT, price)
    result["qty"] = np.where(is_cancel, ABSENT, records["qty"].astype(np.int64))
    result["stop_price"] = np.where(records["type"] == Action.MODIFY.value, ABSENT, 0)
    return result


def from_commands(commands: Rows, first_index: int) -> Rows:
    """Turn limit orders, cancels and modifies that give every term into an array of `RECORD`."""
    is_cancel = commands["action"] == Action.CANCEL.value
    records = np.zeros(len(commands), RECORD)
    records["type"] = commands["action"]
    records["side"] = commands["side"] == Side.SELL.value
    records["ioc"] = commands["tif"] == TimeInForce.IOC.value
    records["index"] = np.arange(first_index, first_index + len(commands))
    records["id"] = commands["id"]
    for name in ("price", "qty"):
        records[name] = np.where(is_cancel, 0, commands[name])
    return records


def _checked(records: Rows, done: int) -> Iterator[Rows]:
    kind = records["type"]
    odd_terms = (records["side"] > 1) | (records["ioc"] > 1)
    bad = np.flatnonzero((kind > Action.MODIFY.value) | (kind != Action.CANCEL.value) & odd_terms)
    good = records[: bad[0]] if len(bad) else records
    if len(good):
        yield good
    if len(bad):
        record = records[bad[0]]
        raise ValueError(
            f"record {done + len(good) + 1} has type {record['type']}, side {record['side']} and "
            f"ioc {record['ioc']}; the type must be 0, 1 or 2, and the others 0 or 1"
        )
