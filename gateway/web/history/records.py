"""The records of the history, in ticks and lots. They are stored as they lie in memory."""

import re
from typing import NamedTuple

import numpy as np

from twinbook.engine.records import TEXT_BYTES
from twinbook.engine.structs import Rows, Words, i8, i16, i32, i64, u64

LAST = 2**63 - 1  # beyond any sequence number, rank or time

_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,19}")
_ID_WORDS = TEXT_BYTES // 8 + 1
_MULTIPLIERS = np.array([pow(0x9E3779B97F4A7C15, n + 1, 2**64) for n in range(_ID_WORDS)], "<u8")


class Place(NamedTuple):
    """An entry's place in its partition's history, which is the same at every gateway."""

    seq: int
    rank: int = LAST


class Entry(Words):
    """The start of every record of the history. Its words hold the order's id, if that is text."""

    id: u64
    seq: i64
    rank: i64  # among the entries of its command, from 1
    time: i64
    order: i64
    account: i32
    instrument: i32
    price: i64
    side: i8
    flags: i8  # of a fill's trade
    reason: i8  # why an order was cancelled
    tif: i8
    is_maker: i8
    is_bust: i8  # it is no fill, but undoes one
    spare16: i16


class OrderRecord(Entry):
    """An order. `seq` and `time` are those of its last change, and `rank` is 0 until it ends."""

    created: i64  # 0 if it was live before the history begins
    leaves: i64  # what was open before any cancel
    filled: i64
    unpriced: i64  # how much had filled before the history begins
    value_high: i64  # of the rest: the sum of price times quantity
    value_low: i64
    stop_price: i64  # this and `trail` stay once it has triggered
    trail: i64
    expires: i64


class Fill(Entry):
    """One party's side of a trade."""

    trade_id: i64
    qty: i64
    fee_high: i64  # these four are the party's `Funds`, or blank unless the instrument is funded
    fee_low: i64
    asset0: i64
    asset1: i64


FEE_AT = Fill.offset_of("fee_high")


def pick(rows: Rows, index: Rows) -> Rows:
    """Return the rows at some positions, or under a mask. Copying them as words frees the GIL."""
    return _words_of(rows)[index].view(rows.dtype).ravel()


def place_of(entry: np.void) -> Place:
    """Return where an entry is."""
    return Place(int(entry["seq"]), int(entry["rank"]))


def pack_id(id: str, as_text: bool = False) -> bytes:
    """Return the bytes with which the entries of an order begin."""
    if not as_text and _WHOLE_NUMBER.fullmatch(id) and int(id) < 2**64:
        return bytes(TEXT_BYTES) + int(id).to_bytes(8, "little")
    return id.encode(errors="replace").ljust(TEXT_BYTES, b"\0")[:TEXT_BYTES] + bytes(8)


def ids_of(entries: Rows) -> Rows:
    """Return each entry's packed id, as a row of words."""
    return _words_of(entries)[:, :_ID_WORDS]


def id_text(entry: np.void) -> str:
    """Return an entry's id as its owner wrote it."""
    return entry.tobytes()[:TEXT_BYTES].rstrip(b"\0").decode(errors="replace") or str(entry["id"])


def hash_ids(ids: Rows) -> Rows:
    """Return four bytes for each packed id."""
    hashes: Rows = (ids @ _MULTIPLIERS >> np.uint64(32)).astype("<u4")
    return hashes


def _words_of(rows: Rows) -> Rows:
    return rows.view("<u8").reshape(len(rows), rows.itemsize // 8)
