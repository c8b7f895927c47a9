"""Events as Python objects, with names and exact decimals."""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

import numpy as np

from twinbook.engine import records
from twinbook.engine.model.batches import decode_text
from twinbook.engine.model.catalog import Catalog, Step, amount
from twinbook.engine.model.commands import OrderId
from twinbook.engine.records import Column, EventFlag, EventKind, Reason, Side
from twinbook.engine.structs import Rows

_FIELDS = records.Event.dtype.names or ()
_SIDES: dict[int, str] = {Side.BUY: "buy", Side.SELL: "sell"}
_REJECTIONS = (EventKind.REJECTED, EventKind.CANCEL_REJECTED, EventKind.MODIFY_REJECTED)


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """One thing that a command caused. A field that does not apply, or is private, is None."""

    seq: int
    time: int
    request: int | None
    event: str
    symbol: str | None
    account: str | None
    id: OrderId | None
    side: str | None
    price: Decimal | None
    qty: Decimal | None
    leaves: Decimal | None
    maker_id: OrderId | None
    trade_id: int | None
    reason: str | None
    maker_account: str | None
    maker_leaves: Decimal | None
    shown: Decimal | None = None
    implied: bool = False  # a trade in a match across books
    leg: bool = False  # `id` is a spread order, and this trade one leg of its fill
    maker_leg: bool = False  # likewise `maker_id`


def decode_events(rows: Rows, catalog: Catalog) -> list[Event]:
    """Turn records into objects, folding each text record into the event after it."""
    events = []
    texts: dict[int, str] = {}
    for position, values in enumerate(rows.tolist()):
        row = dict(zip(_FIELDS, values, strict=True))
        if row["kind"] == EventKind.TEXT:
            texts[row["column"]] = decode_text(rows[position])
        else:
            events.append(_decode(row, texts, catalog))
            texts = {}
    return events


def without_answers(rows: Rows) -> Rows:
    """Drop the answers to control commands, which say nothing about orders."""
    wanted = rows["kind"] < EventKind.APPLIED.value
    return rows if wanted.all() else np.compress(wanted, rows)


def _decode(row: dict[str, int], texts: dict[int, str], catalog: Catalog) -> Event:
    kind = EventKind(row["kind"])
    instrument = catalog.instruments[row["instrument"]] if row["instrument"] >= 0 else None
    tick, lot = (instrument.tick, instrument.lot) if instrument else (None, None)
    hidden = row["flags"] & EventFlag.TAKER_HIDDEN
    has_order = kind < EventKind.MASS_CANCELLED and not hidden
    has_leaves = (has_order and kind not in _REJECTIONS) or kind == EventKind.IMBALANCE
    has_maker = kind == EventKind.TRADE and not row["flags"] & EventFlag.MAKER_HIDDEN
    account = catalog.accounts[row["account"]] if row["account"] >= 0 else None
    return Event(
        seq=row["seq"],
        time=row["time"],
        request=row["request"] or None,
        event=kind.name.lower(),
        symbol=texts.get(Column.SYMBOL, instrument.symbol if instrument else None),
        account=texts.get(Column.ACCOUNT, account),
        id=texts.get(Column.ID, row["id"]) if has_order else None,
        side=_SIDES.get(row["side"]),
        price=_amount(row["price"], tick, texts.get(Column.PRICE)),
        qty=_amount(row["qty"], lot, texts.get(Column.QTY)),
        leaves=_amount(row["leaves"], lot) if has_leaves else None,
        maker_id=texts.get(Column.MAKER_ID, row["maker_id"]) if has_maker else None,
        trade_id=row["trade_id"] or None,
        reason=Reason(row["reason"]).name.lower() if row["reason"] else None,
        maker_account=catalog.accounts[row["maker_account"]] if has_maker else None,
        maker_leaves=_amount(row["maker_leaves"], lot) if has_maker else None,
        shown=_amount(row["shown"], lot) if has_order and has_leaves else None,
        implied=bool(row["flags"] & EventFlag.IMPLIED),
        leg=bool(row["flags"] & EventFlag.TAKER_LEG),
        maker_leg=bool(row["flags"] & EventFlag.MAKER_LEG),
    )


def _amount(count: int, step: Step | None, text: str | None = None) -> Decimal | None:
    if text is not None:
        try:
            return Decimal(text)
        except InvalidOperation:
            return None
    return amount(step, count)
