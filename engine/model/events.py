"""Events as Python objects, with names and exact decimals."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, fields
from decimal import Decimal
from typing import Any

import numpy as np

from twinbook.engine import records
from twinbook.engine.model.catalog import Catalog, decimal_or_none
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.funds import FundsRecord, holder_name
from twinbook.engine.model.reprs import record_repr
from twinbook.engine.model.words import EventWord, ReasonWord, SideWord
from twinbook.engine.records import TEXT_BYTES, Column, EventFlag, EventKind, Reason, Side
from twinbook.engine.structs import Rows

MOVEMENTS = ("deposited", "withdrawn", "funds_rejected")

_RECORD = struct.Struct("<qqqiiibbbbQqqqqQqqqqibbh")  # the fields of `records.Event`
_RECORD_BYTES = _RECORD.size
_KIND_AT, _COLUMN_AT = map(records.Event.offset_of, ("kind", "column"))
_KINDS = {kind.value: kind.name.lower() for kind in EventKind}
_REASONS = {reason.value: reason.name.lower() for reason in Reason}
_SIDES = {Side.BUY.value: "buy", Side.SELL.value: "sell"}
_WITHOUT_LEAVES = frozenset(
    (EventKind.REJECTED, EventKind.CANCEL_REJECTED, EventKind.MODIFY_REJECTED, EventKind.BUSTED)
)
# Reading a member of an enum costs several times as much as reading a global.
_TEXT, _TRADE = EventKind.TEXT.value, EventKind.TRADE.value
_BUSTED = EventKind.BUSTED.value
_WITH_MAKER = (_TRADE, _BUSTED)
_MASS_CANCELLED, _IMBALANCE = EventKind.MASS_CANCELLED.value, EventKind.IMBALANCE.value
_TAKER_HIDDEN, _MAKER_HIDDEN = EventFlag.TAKER_HIDDEN.value, EventFlag.MAKER_HIDDEN.value
_TAKER_LEG, _MAKER_LEG = EventFlag.TAKER_LEG.value, EventFlag.MAKER_LEG.value
_IMPLIED = EventFlag.IMPLIED.value
_TEXT_FIELDS = {column.value: column.name.lower() for column in Column}
_FIRST_OF_FUNDS = Column.FEE.value


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """One thing that a command caused. A field that does not apply, or is private, is None."""

    seq: int
    time: int
    request: int | None
    event: EventWord
    symbol: str | None
    account: str | None
    id: OrderId | None
    side: SideWord | None
    price: Decimal | None
    qty: Decimal | None
    leaves: Decimal | None
    maker_id: OrderId | None
    trade_id: int | None
    reason: ReasonWord | None
    maker_account: str | None
    maker_leaves: Decimal | None
    shown: Decimal | None = None
    implied: bool = False  # a trade in a match across books
    leg: bool = False  # `id` is a spread order, and this trade one leg of its fill
    maker_leg: bool = False  # likewise `maker_id`
    fee: Decimal | None = None  # of a funded trade, in `asset`; a rebate is negative
    maker_fee: Decimal | None = None
    asset: str | None = None
    amount: Decimal | None = None  # of a deposit, a withdrawal or a transfer, in `asset`
    ref: str | None = None

    def __repr__(self) -> str:
        return record_repr(self)


class _NoUnit(dict[int, None]):
    """The amounts of an event that has no instrument."""

    def __missing__(self, count: int) -> None:
        return None


_NO_UNIT: Mapping[int, Any] = _NoUnit()


class _Draft:
    """An `Event` whose fields can still be set, several times faster than a frozen class's."""

    __slots__ = tuple(field.name for field in fields(Event))


def decode_events(rows: Rows, catalog: Catalog) -> list[Event]:
    """Turn records into objects, folding each text record into the event after it."""
    return decode_bytes(rows.astype(records.Event.dtype, copy=False).tobytes(), catalog)


def decode_bytes(data: bytes, catalog: Catalog) -> list[Event]:
    """Do what `decode_events` does, for the bytes of the records."""
    events = []
    texts: dict[int, bytes] = {}
    for start in range(0, len(data), _RECORD_BYTES):
        if data[start + _KIND_AT] == _TEXT:
            text = data[start + _RECORD_BYTES - TEXT_BYTES : start + _RECORD_BYTES]
            texts[data[start + _COLUMN_AT]] = text
            continue
        event = _draft(_RECORD.unpack_from(data, start), catalog)
        if texts:
            _fold_in(texts, event)
            texts = {}
        event.__class__ = Event
        events.append(event)
    return events


def without_answers(rows: Rows) -> Rows:
    """Drop the answers to control commands, which say nothing about orders."""
    wanted = rows["kind"] < EventKind.APPLIED.value
    return rows if wanted.all() else np.compress(wanted, rows)


def _draft(row: tuple[int, ...], catalog: Catalog) -> Any:
    (
        seq, time, request, _, account, number, kind, side, reason, _, id, _,
        price, qty, leaves, maker_id, _, maker_leaves, trade_id, shown, maker, flags, _, _,
    ) = row  # fmt: skip
    event: Any = _Draft()
    event.seq, event.time, event.request = seq, time, request or None
    event.event = _KINDS.get(kind) or EventKind(kind).name
    event.symbol, prices, sizes = None, _NO_UNIT, _NO_UNIT
    if number >= 0:
        instrument = catalog.instruments[number]
        event.symbol = instrument.symbol
        prices, sizes = instrument.tick.amounts, instrument.lot.amounts
    event.account = catalog.accounts[account] if account >= 0 else holder_name(catalog, account)
    event.side, event.trade_id = _SIDES.get(side), trade_id or None
    event.price, event.qty = prices[price], sizes[qty]
    event.reason = (_REASONS.get(reason) or Reason(reason).name) if reason else None

    has_order = (kind < _MASS_CANCELLED or kind == _BUSTED) and not flags & _TAKER_HIDDEN
    is_live = has_order and kind not in _WITHOUT_LEAVES
    event.id = id if has_order else None
    event.leaves = event.shown = None
    if is_live or kind == _IMBALANCE:
        event.leaves = sizes[leaves]
    if is_live:
        event.shown = sizes[shown]

    event.maker_id = event.maker_account = event.maker_leaves = None
    if kind in _WITH_MAKER and not flags & _MAKER_HIDDEN:
        event.maker_id, event.maker_account = maker_id, catalog.accounts[maker]
        event.maker_leaves = sizes[maker_leaves] if kind == _TRADE else None
    event.implied = flags & _IMPLIED != 0
    event.leg, event.maker_leg = flags & _TAKER_LEG != 0, flags & _MAKER_LEG != 0
    event.fee = event.maker_fee = event.asset = event.amount = event.ref = None
    return event


def _fold_in(texts: dict[int, bytes], event: Any) -> None:
    """Put what text records say in place of the fields that they stand for."""
    for column, data in texts.items():
        name = _TEXT_FIELDS.get(column, "")
        if column >= _FIRST_OF_FUNDS:
            _fold_in_funds(name, data, event)
            continue
        text = _decode(data)
        if name == "id":
            event.id = None if event.id is None else text
        elif name == "maker_id":
            event.maker_id = None if event.maker_id is None else text
        elif name in ("symbol", "account"):
            setattr(event, name, text)
        elif name in ("price", "qty"):
            setattr(event, name, decimal_or_none(text))


def _fold_in_funds(name: str, data: bytes, event: Any) -> None:
    """A rejection repeats whatever records its command had, so only some kinds of event count."""
    if name in ("fee", "maker_fee") and event.trade_id:
        fee = FundsRecord.unpack(data)
        setattr(event, name, fee.amount)
        event.asset = fee.asset
    elif name == "funds" and event.event in MOVEMENTS:
        funds = FundsRecord.unpack(data)
        event.asset, event.amount = funds.asset, funds.amount
    elif name == "reference" and event.event in MOVEMENTS:
        event.ref = _decode(data)


def _decode(data: bytes) -> str:
    return data.rstrip(b"\0").decode("utf-8", "replace")
