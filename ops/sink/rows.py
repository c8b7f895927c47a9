"""The rows that a batch of events adds to the tables, and the changes that it makes to them.

Nothing is remembered of an order from one batch to the next. The database adds each batch's changes
to the order's row, so the sink's memory does not depend on the size of the books.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from twinbook.engine.model.balance_changes import balance_changes
from twinbook.engine.model.catalog import Catalog, Step
from twinbook.engine.model.funds import FundsRecord, to_amount
from twinbook.engine.model.words import words_of
from twinbook.engine.records import (
    ABSENT,
    NO_MAKER,
    NO_TAKER,
    TEXT_BYTES,
    Column,
    Event,
    EventFlag,
    EventKind,
    Reason,
    Side,
    TimeInForce,
)
from twinbook.engine.structs import Rows
from twinbook.ops.sink.cells import NO_TIME, NULL, padded_cell, text_cell, time_cells

_FIELDS = [
    "kind", "column", "seq", "time", "instrument", "account", "id", "order", "side", "price", "qty",
    "leaves", "maker_account", "maker_id", "maker_order", "maker_leaves", "trade_id", "flags",
    "reason", "tif",
]  # fmt: skip
_RECORD_BYTES = Event.dtype.itemsize
_SIDES, _TIFS = words_of(Side), words_of(TimeInForce)
_OTHER_SIDES = {Side.BUY.value: "sell", Side.SELL.value: "buy"}
_OUTCOMES = {
    reason: f"{'expired' if word == 'expired' else 'cancelled'}\t{word or NULL}"
    for reason, word in words_of(Reason).items()
}
_OPEN, _FILLED = f"open\t{NULL}", f"filled\t{NULL}"
_NO_PARTY = _NO_FEES = "\t".join([NULL] * 3)
_MARKS = (EventFlag.AUCTION, EventFlag.IMPLIED, EventFlag.TAKER_LEG, EventFlag.MAKER_LEG)
_FLAG_CELLS = ["\t".join("t" if flags & mark else "f" for mark in _MARKS) for flags in range(128)]

# Reading a member of an enum costs several times as much as reading a global.
_TEXT, _ACCEPTED, _TRADE = EventKind.TEXT.value, EventKind.ACCEPTED.value, EventKind.TRADE.value
_CANCELLED, _BUSTED = EventKind.CANCELLED.value, EventKind.BUSTED.value
_OF_ONE_ORDER = {_ACCEPTED, _CANCELLED, EventKind.MODIFIED.value, EventKind.TRIGGERED.value}
_TAKER_HIDDEN, _MAKER_HIDDEN = EventFlag.TAKER_HIDDEN.value, EventFlag.MAKER_HIDDEN.value
_ID, _MAKER_ID = Column.ID.value, Column.MAKER_ID.value
_FEE, _MAKER_FEE = Column.FEE.value, Column.MAKER_FEE.value


class Bust(NamedTuple):
    """The bust of one trade."""

    trade_id: int
    seq: int
    time: int


class Batch(NamedTuple):
    """What some events do to the tables. Each text is the input of a COPY in `schema.py`."""

    new_orders: str
    order_changes: str
    trades: str
    balance_changes: str
    busts: list[Bust]


class _Listing(NamedTuple):
    """An instrument's symbol as a cell, and the formatters of its counts."""

    symbol: str
    price: Callable[[int], str]
    qty: Callable[[int], str]
    value: Callable[[int], str]  # of ticks times lots


@dataclass(slots=True)
class _Order:
    """What one batch says of an order, in ticks and lots."""

    id: str
    account: int
    instrument: int
    side: str
    created: int | None = None  # None if an earlier batch accepted it
    seq: int = 0
    time: int = 0
    tif: str = NULL  # until an event gives the order's terms
    price: int = ABSENT
    stop_price: int = ABSENT
    trail: int = 0
    expires: int = 0
    leaves: int = 0
    filled: int = 0
    filled_value: int = 0
    cancelled: int = 0
    outcome: str = ""  # the status and the reason, once it is cancelled

    def fill(self, seq: int, time: int, price: int, qty: int, leaves: int) -> None:
        """Add a fill."""
        self.seq, self.time, self.leaves = seq, time, leaves
        self.filled += qty
        self.filled_value += price * qty


class RowMaker:
    """The maker of one partition's rows. Give it the events in order, from a command's start."""

    def __init__(self, partition: str, catalog: Catalog) -> None:
        self._partition = text_cell(partition)
        self._catalog = catalog
        self._listing = functools.lru_cache(4096)(self._find_listing)
        self._account = functools.lru_cache(4096)(lambda at: text_cell(catalog.accounts[at]))
        self._seq = self._entry = 0  # of the last balance change

    def batch(self, events: Rows) -> Batch:
        """Take the next events, which may not end with a text record."""
        orders, trades, busts = self._read(events)
        new, changed = list[str](), list[str]()
        for number, order in orders.items():
            (changed if order.created is None else new).append(self._order_row(number, order))
        balances = self._balance_rows(events)
        return Batch("".join(new), "".join(changed), "".join(trades), "".join(balances), busts)

    def _read(self, events: Rows) -> tuple[dict[int, _Order], list[str], list[Bust]]:
        orders, trades, busts = dict[int, _Order](), list[str](), list[Bust]()
        data, end, texts = events.tobytes(), 0, dict[int, bytes]()

        def id_cell(column: int, id: int) -> str:
            return padded_cell(texts[column]) if column in texts else str(id)

        for (
            kind, column, seq, time, instrument, account, id, number, side, price, qty,
            leaves, maker_account, maker_id, maker_number, maker_leaves, trade_id, flags,
            reason, tif,
        ) in events[_FIELDS].tolist():  # fmt: skip
            end += _RECORD_BYTES
            if kind == _TEXT:
                texts[column] = data[end - TEXT_BYTES : end]
                continue
            if kind in _OF_ONE_ORDER:
                if (order := orders.get(number)) is None:
                    order = _Order(id_cell(_ID, id), account, instrument, _SIDES[side])
                    orders[number] = order
                order.seq, order.time, order.leaves = seq, time, leaves
                if kind == _CANCELLED:
                    order.cancelled, order.outcome = qty, _OUTCOMES[reason]
                else:  # the maker's fields hold the expiry, the stop price and the trail
                    order.tif, order.price, order.expires = _TIFS[tif], price, maker_leaves
                    order.trail = maker_id or order.trail
                    if maker_number != ABSENT:
                        order.stop_price = maker_number
                    if kind == _ACCEPTED:
                        order.created = time
            elif kind == _TRADE:
                taker = maker = _NO_PARTY
                if not flags & _TAKER_HIDDEN:
                    name = id_cell(_ID, id)
                    taker = f"{self._account(account)}\t{name}\t{number}"
                    if not flags & NO_TAKER:
                        if number not in orders:
                            orders[number] = _Order(name, account, instrument, _SIDES[side])
                        orders[number].fill(seq, time, price, qty, leaves)
                if not flags & _MAKER_HIDDEN:
                    name = id_cell(_MAKER_ID, maker_id)
                    maker = f"{self._account(maker_account)}\t{name}\t{maker_number}"
                    if not flags & NO_MAKER:
                        if maker_number not in orders:
                            other_side = _OTHER_SIDES[side]
                            order = _Order(name, maker_account, instrument, other_side)
                            orders[maker_number] = order
                        orders[maker_number].fill(seq, time, price, qty, maker_leaves)
                listing = self._listing(instrument)
                trades.append(
                    f"{self._partition}\t{trade_id}\t{seq}\t{time_cells(time)}\t{listing.symbol}"
                    f"\t{_SIDES[side]}\t{listing.price(price)}\t{listing.qty(qty)}"
                    f"\t{taker}\t{maker}\t{_fee_cells(texts)}\t{_FLAG_CELLS[flags]}\n"
                )
            elif kind == _BUSTED:
                busts.append(Bust(trade_id, seq, time))
            texts.clear()
        return orders, trades, busts

    def _order_row(self, number: int, order: _Order) -> str:
        symbol, price, qty, value = self._listing(order.instrument)
        return (
            f"{self._partition}\t{number}\t{order.id}\t{self._account(order.account)}\t{symbol}"
            f"\t{order.side}\t{order.outcome or (_OPEN if order.leaves else _FILLED)}\t{order.tif}"
            f"\t{NULL if order.price == ABSENT else price(order.price)}"
            f"\t{NULL if order.stop_price == ABSENT else price(order.stop_price)}"
            f"\t{price(order.trail) if order.trail else NULL}"
            f"\t{time_cells(order.expires) if order.expires else NO_TIME}"
            f"\t{qty(order.leaves)}\t{qty(order.filled)}\t{qty(order.cancelled)}"
            f"\t{value(order.filled_value)}"
            f"\t{NO_TIME if order.created is None else time_cells(order.created)}"
            f"\t{order.seq}\t{time_cells(order.time)}\n"
        )

    def _balance_rows(self, events: Rows) -> list[str]:
        rows = []
        for event, account, asset, units, cause, id in balance_changes(events, self._catalog):
            self._entry = self._entry + 1 if event.seq == self._seq else 1
            self._seq = event.seq
            rows.append(
                f"{self._partition}\t{event.seq}\t{self._entry}\t{time_cells(event.time)}"
                f"\t{text_cell(account)}\t{text_cell(asset)}\t{_amount_cell(units)}\t{cause}"
                f"\t{event.trade_id or NULL}\t{NULL if id is None else text_cell(str(id))}"
                f"\t{NULL if event.ref is None else text_cell(event.ref)}\n"
            )
        return rows

    def _find_listing(self, number: int) -> _Listing:
        instrument = self._catalog.instruments[number]
        tick, lot = instrument.tick, instrument.lot
        value = Step(tick.units * lot.units, tick.places + lot.places)
        return _Listing(text_cell(instrument.symbol), tick.format, lot.format, value.format)


def _fee_cells(texts: dict[int, bytes]) -> str:
    if _FEE not in texts:
        return _NO_FEES
    taker, maker = FundsRecord.unpack(texts[_FEE]), FundsRecord.unpack(texts[_MAKER_FEE])
    return f"{_amount_cell(taker.units)}\t{_amount_cell(maker.units)}\t{text_cell(taker.asset)}"


@functools.lru_cache(maxsize=4096)
def _amount_cell(units: int) -> str:
    return f"{to_amount(units):f}"
