"""An account's own events, from their records to JSON.

They are bytes in between, since a numpy call on a handful of records costs more than the work.
"""

import functools
import struct
from collections.abc import Callable
from decimal import Decimal
from itertools import pairwise
from json.encoder import encode_basestring_ascii as quoted

import numpy as np

from twinbook.engine import records
from twinbook.engine.model.catalog import Catalog, format_value
from twinbook.engine.model.events import Event, decode_bytes
from twinbook.engine.records import (
    ABSENT,
    EVENT_DTYPE,
    EVERYONE,
    TEXT_BYTES,
    UNKNOWN,
    Column,
    EventFlag,
    EventKind,
    Reason,
)
from twinbook.engine.structs import Rows
from twinbook.gateway.http.responses import EventView, to_json
from twinbook.replication.access.entitlements import Access, Entitlements

EVENT_BYTES = EVENT_DTYPE.itemsize

_KIND_AT, _COLUMN_AT = map(records.Event.offset_of, ("kind", "column"))
_FIELDS = struct.Struct("<qq12xiibbbxQ8xqqqQ8xqq12xb3x")  # those that `format_events` names
_EVERYONE = EVERYONE.to_bytes(4, "little", signed=True)
# Reading a member of an enum costs several times as much as reading a global.
_TEXT, _TRADE = EventKind.TEXT.value, EventKind.TRADE.value
_ID, _MAKER_ID = Column.ID.value, Column.MAKER_ID.value
_ID_COLUMNS = {_ID, _MAKER_ID}
_TAKER_HIDDEN, _MAKER_HIDDEN = EventFlag.TAKER_HIDDEN.value, EventFlag.MAKER_HIDDEN.value
_RARE_FLAGS = EventFlag.IMPLIED.value | EventFlag.TAKER_LEG.value | EventFlag.MAKER_LEG.value
_USUAL_KINDS = {
    kind.value: kind.name.lower()
    for kind in (EventKind.ACCEPTED, EventKind.TRADE, EventKind.CANCELLED, EventKind.MODIFIED)
}
_SIDES = ("null", '"buy"', '"sell"')
_REASONS = {each.value: f'"{each.name.lower()}"' if each else "null" for each in Reason}
_NO_MAKER = '"maker_id":null,"maker_leaves":null'


def own_events(account: int, events: Rows, after: int = 0) -> bytes:
    """Return an account's own events after a command, less the other party's part in each trade."""
    data = events.tobytes()
    seen = memoryview(bytearray(data))
    count, _ = _entitlements_of(account).select_into(seen, len(events), data, b"", 0, 0, after)
    data = seen[: count * EVENT_BYTES].tobytes()
    if _EVERYONE not in data:
        return data
    rows = np.frombuffer(data, EVENT_DTYPE)
    return np.compress(rows["account"] != EVERYONE, rows).tobytes()


def count_events(data: bytes) -> int:
    """Return how many records are events, and not their texts."""
    return len(data) // EVENT_BYTES - data[_KIND_AT::EVENT_BYTES].count(_TEXT)


def event_slices(data: bytes, size: int) -> list[bytes]:
    """Cut records into runs of `size` events, each event with its text records."""
    if len(data) <= size * EVENT_BYTES:
        return [data] if data else []
    is_event = np.frombuffer(data, np.int8)[_KIND_AT::EVENT_BYTES] != _TEXT
    ends = (is_event.nonzero()[0][size - 1 : -1 : size] + 1) * EVENT_BYTES
    return [data[start:end] for start, end in pairwise([0, *ends.tolist(), len(data)])]


def event_views(data: bytes, catalog: Catalog) -> list[EventView]:
    """Describe events."""
    return [_event_view(event) for event in decode_bytes(data, catalog)]


def format_events(data: bytes, catalog: Catalog) -> str:
    """Return `event_views` in JSON, less the brackets. The usual events skip the objects."""
    texts, ids, start, end = [], {}, 0, 0
    for (
        seq, time, account, number, kind, side, reason, id,
        price, qty, leaves, maker_id, maker_leaves, trade_id, flags,
    ) in _FIELDS.iter_unpack(data):  # fmt: skip
        end += EVENT_BYTES
        if kind == _TEXT:
            text = data[end - TEXT_BYTES : end].rstrip(b"\0").decode("utf-8", "replace")
            ids[data[end - EVENT_BYTES + _COLUMN_AT]] = quoted(text)
            continue
        if (
            kind in _USUAL_KINDS
            and not flags & _RARE_FLAGS
            and price != ABSENT
            and ids.keys() <= _ID_COLUMNS
        ):
            symbol, prices, sizes = _formats_of(catalog, number)
            owner = own_id = own_leaves = trade = "null"
            maker = _NO_MAKER
            if not flags & _TAKER_HIDDEN:
                owner, own_leaves = quoted(catalog.accounts[account]), f'"{sizes(leaves)}"'
                own_id = ids.get(_ID) or f'"{id}"'
            if kind == _TRADE:
                trade = f'"{trade_id}"'
                if not flags & _MAKER_HIDDEN:
                    other_id = ids.get(_MAKER_ID) or f'"{maker_id}"'
                    maker = f'"maker_id":{other_id},"maker_leaves":"{sizes(maker_leaves)}"'
            texts.append(
                f'{{"seq":{seq},"time":"{time}","event":"{_USUAL_KINDS[kind]}","symbol":{symbol},'
                f'"account":{owner},"id":{own_id},"side":{_SIDES[side]},"price":"{prices(price)}",'
                f'"qty":"{sizes(qty)}","leaves":{own_leaves},{maker},"trade_id":{trade},'
                f'"reason":{_REASONS[reason]}}}'
            )
        else:
            texts.append(to_json(event_views(data[start:end], catalog)[0]))
        ids, start = {}, end
    return ",".join(texts)


@functools.lru_cache(maxsize=1024)
def _entitlements_of(account: int) -> Entitlements:
    return Entitlements({account: Access.WATCH}, False, UNKNOWN, 0)


@functools.lru_cache(maxsize=1024)
def _formats_of(
    catalog: Catalog, number: int
) -> tuple[str, Callable[[int], str], Callable[[int], str]]:
    instrument = catalog.instruments[number]
    return quoted(instrument.symbol), instrument.tick.format, instrument.lot.format


def _event_view(event: Event) -> EventView:
    view: EventView = {
        "seq": event.seq,
        "time": str(event.time),
        "event": event.event,
        "symbol": event.symbol,
        "account": event.account,
        "id": _formatted(event.id),
        "side": event.side,
        "price": _formatted(event.price),
        "qty": _formatted(event.qty),
        "leaves": _formatted(event.leaves),
        "maker_id": _formatted(event.maker_id),
        "maker_leaves": _formatted(event.maker_leaves),
        "trade_id": _formatted(event.trade_id),
        "reason": event.reason,
    }
    if event.implied:
        view["implied"] = True
    if event.leg and event.id is not None:
        view["leg"] = True
    if event.maker_leg and event.maker_id is not None:
        view["maker_leg"] = True
    if event.fee is not None:
        view["fee"] = format_value(event.fee)
    if event.maker_fee is not None:
        view["maker_fee"] = format_value(event.maker_fee)
    if event.asset is not None:
        view["asset"] = event.asset
    if event.amount is not None:
        view["amount"] = format_value(event.amount)
    if event.ref is not None:
        view["ref"] = event.ref
    return view


def _formatted(value: int | str | Decimal | None) -> str | None:
    return None if value is None else format_value(value)
