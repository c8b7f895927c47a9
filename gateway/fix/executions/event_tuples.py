"""Events as plain Python values, which is far quicker than reading records field by field."""

import struct
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from twinbook.engine.model.batches import decode_text
from twinbook.engine.model.funds import FundsRecord
from twinbook.engine.records import TEXT_BYTES, Column, Event, EventKind, Side
from twinbook.engine.structs import Rows


class EventTuple(NamedTuple):
    """The fields of an event that reports need, in the record's order."""

    seq: int
    time: int
    request: int
    sender: int
    account: int
    instrument: int
    kind: int
    side: int
    reason: int
    order: int
    price: int
    qty: int
    leaves: int
    maker_id: int
    maker_order: int
    maker_leaves: int
    trade_id: int
    maker_account: int
    flags: int
    tif: int

    @property
    def stop_price(self) -> int:
        """The stop price or ABSENT, in an ACCEPTED, MODIFIED or TRIGGERED event."""
        return self.maker_order

    @property
    def expires(self) -> int:
        """When the order expires, or 0, in an ACCEPTED, MODIFIED or TRIGGERED event."""
        return self.maker_leaves

    @property
    def trail(self) -> int:
        """A trailing stop's distance, or 0, in an ACCEPTED or MODIFIED event."""
        return self.maker_id

    def for_maker(self) -> "EventTuple":
        """Return a trade or a bust with the maker's account, order, side and leaves in front."""
        return self._replace(
            account=self.maker_account,
            order=self.maker_order,
            side=Side.BUY + Side.SELL - self.side,
            leaves=self.maker_leaves,
        )


def _layout() -> struct.Struct:
    sizes = {name: Event.dtype[name].itemsize for name in Event.dtype.names or ()}
    assert tuple(name for name in sizes if name in EventTuple._fields) == EventTuple._fields
    codes = {1: "b", 4: "i", 8: "q"}
    parts = (codes[n] if name in EventTuple._fields else f"{n}x" for name, n in sizes.items())
    return struct.Struct("<" + "".join(parts))


_LAYOUT = _layout()
_COLUMN_AT = Event.offset_of("column")
_make_event = partial(tuple.__new__, EventTuple)  # `_make`, with no Python in it


def read(events: Rows, positions: Rows) -> Iterator[EventTuple]:
    """Return the events at some positions."""
    return map(_make_event, _LAYOUT.iter_unpack(np.take(events, positions).tobytes()))


def read_all(events: Rows) -> Iterator[EventTuple]:
    """Return every record as if it were an event. In a text record, only the head makes sense."""
    return map(_make_event, _LAYOUT.iter_unpack(events.tobytes()))


def last_of(events: Rows) -> EventTuple:
    """Return the last of some records."""
    return _make_event(_LAYOUT.unpack(events[-1:].tobytes()))


def id_at(events: Rows, position: int, column: Column) -> str:
    """Return the id or the maker's id of an event. A text id is in a record just before it."""
    if (record := _text_before(events, position, column)) is not None:
        return decode_text(record)
    return str(events[position][column.name.lower()])


def may_have_fees(events: Rows) -> bool:
    """Tell quickly whether `fee_at` could find anything among some events."""
    columns = events.tobytes()[_COLUMN_AT :: _LAYOUT.size]
    return Column.FEE in columns or Column.MAKER_FEE in columns


def fee_at(events: Rows, position: int, column: Column) -> FundsRecord | None:
    """Return the taker's or the maker's fee in a trade or a bust, if its instrument is funded."""
    record = _text_before(events, position, column)
    return None if record is None else FundsRecord.unpack(record.tobytes()[-TEXT_BYTES:])


def _text_before(events: Rows, position: int, column: Column) -> np.void | None:
    for earlier in range(position - 1, -1, -1):
        record: np.void = events[earlier]
        if record["kind"] != EventKind.TEXT.value:
            break
        if record["column"] == column.value:
            return record
    return None
