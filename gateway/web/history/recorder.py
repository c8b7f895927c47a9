"""The compiled pass that follows every order, and turns events into ended orders and fills."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from twinbook.engine.compiler.int512 import join, split, wide
from twinbook.engine.compiler.intrinsics import clear, copy, text_of, view_at
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.compiler.memory import rows_in
from twinbook.engine.records import ABSENT, Column, Event, EventFlag, EventKind, Funds, Side
from twinbook.engine.structs import Rows, Struct, Table, i64
from twinbook.gateway.web.history.records import FEE_AT, Fill, OrderRecord, pack_id, pick
from twinbook.gateway.web.live_orders import Order

MIN_ROWS = 1024


class Counts(Struct):
    """How far the pass has come."""

    seq: i64
    rank: i64  # of the last entry of that command
    orders: i64  # rows in use, in each of its three tables
    ended: i64
    fills: i64


class Recorder:
    """A table of orders in the order of their numbers. Ended ones leave it when it is full."""

    def __init__(self, live: Rows) -> None:
        self._orders = live
        self._counts = Counts.zeros(1)
        self._counts["orders"] = len(live)

    def live_orders(self, changed_after: int = -1) -> Rows:
        """Return the live orders, or those of them that have changed after a command."""
        orders = self._orders[: self._counts["orders"][0]]
        return pick(orders, (orders["rank"] == 0) & (orders["seq"] > changed_after))

    def record(self, events: Rows) -> tuple[Rows, Rows]:
        """Take the next events. Return the orders that they end, and their fills and busts."""
        if self._counts["orders"][0] + len(events) > len(self._orders):
            self._make_space(len(events))
        ended, fills = (np.empty(2 * len(events), each.dtype) for each in (OrderRecord, Fill))
        tables = (self._counts, self._orders, ended, fills)
        _record(events.tobytes(), *(each.view(np.uint8).data for each in tables))
        counts = self._counts[0]
        return ended[: counts["ended"]], fills[: counts["fills"]]

    def _make_space(self, count: int) -> None:
        live = self.live_orders()
        self._orders = OrderRecord.zeros(max(MIN_ROWS, 3 * len(live) // 2 + 2 * count))
        self._orders[: len(live)].view(np.uint8)[:] = live.view(np.uint8)
        self._counts["orders"] = len(live)


def records_of(orders: Sequence[Order]) -> Rows:
    """Return records for orders whose earlier events are not to be had."""
    orders = sorted(orders, key=lambda order: order.number)
    data = bytearray().join(
        pack_id(order.id).ljust(OrderRecord.dtype.itemsize, b"\0") for order in orders
    )
    records = np.frombuffer(data, OrderRecord.dtype)
    for name in {field.name for field in fields(Order)} - {"number", "id", "shown"}:
        records[name] = [getattr(order, name) for order in orders]
    records["order"], records["unpriced"] = [each.number for each in orders], records["filled"]
    return records


def warm_up() -> None:
    """Compile or load the pass."""
    Recorder(OrderRecord.zeros(0)).record(Event.zeros(1))


@entry
def _record(
    data: bytes,
    count_data: memoryview,
    order_data: memoryview,
    ended_data: memoryview,
    fill_data: memoryview,
) -> None:
    events, counts = rows_in(data, Event), rows_in(count_data, Counts)[0]
    orders, ended = rows_in(order_data, OrderRecord), rows_in(ended_data, OrderRecord)
    fills = rows_in(fill_data, Fill)
    counts.ended = counts.fills = 0
    for position in range(len(events)):
        event = events[position]
        kind = event.kind
        if event.seq != counts.seq:
            counts.seq, counts.rank = event.seq, 0
        if kind == EventKind.ACCEPTED:
            _add_order(counts, orders, events, position)
        elif kind == EventKind.MODIFIED or kind == EventKind.TRIGGERED:
            _take_terms(_find(counts, orders, event.order), event)
        elif kind == EventKind.CANCELLED:
            order = _find(counts, orders, event.order)
            order.reason = event.reason
            _end(counts, ended, order, event)
        elif kind == EventKind.TRADE or kind == EventKind.BUSTED:
            for is_maker in range(2):  # a maker's flag is the taker's, moved by one bit
                if event.flags & EventFlag.TAKER_HIDDEN << is_maker:
                    continue
                fill = _add_fill(counts, fills, events, position, is_maker)
                if not (fill.is_bust or event.flags & EventFlag.TAKER_LEG << is_maker):
                    _fill_order(counts, ended, _find(counts, orders, fill.order), event)


@inline
def _find(counts: Counts, orders: Table[OrderRecord], number: int) -> OrderRecord:
    low, high = 0, counts.orders
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if orders[middle].order <= number else (low, middle)
    if orders[low].order != number:
        raise ValueError("an event concerns an order that the history lacks")
    return orders[low]


@inline
def _take_text(record: Struct, events: Table[Event], position: int, column: int) -> None:
    """Copy one of an event's texts, if it has that one, to the start of a record."""
    while position and events[position - 1].kind == EventKind.TEXT:
        position -= 1
        if events[position].column == column:
            copy(record, text_of(events[position]))


@inline
def _add_order(
    counts: Counts, orders: Table[OrderRecord], events: Table[Event], position: int
) -> None:
    order, event = orders[counts.orders], events[position]
    counts.orders += 1
    clear(order)
    _take_text(order, events, position, Column.ID)
    order.id, order.order, order.created = event.id, event.order, event.time
    order.account, order.instrument, order.side = event.account, event.instrument, event.side
    order.stop_price = ABSENT
    _take_terms(order, event)


@inline
def _take_terms(order: OrderRecord, event: Event) -> None:
    """Outside a trade, the maker's fields hold the stop price, the expiry and the trail."""
    order.seq, order.time = event.seq, event.time
    order.price, order.leaves, order.tif = event.price, event.leaves, event.tif
    order.expires = event.maker_leaves
    if event.maker_order != ABSENT:
        order.stop_price = event.maker_order
    if event.maker_id:
        order.trail = event.maker_id


@inline
def _add_fill(
    counts: Counts, fills: Table[Fill], events: Table[Event], position: int, is_maker: int
) -> Fill:
    fill, event = fills[counts.fills], events[position]
    counts.fills += 1
    counts.rank += 1
    clear(fill)
    fill.seq, fill.rank, fill.time = event.seq, counts.rank, event.time
    fill.instrument, fill.price, fill.qty = event.instrument, event.price, event.qty
    fill.trade_id, fill.flags = event.trade_id, event.flags
    fill.is_maker, fill.is_bust = is_maker, event.kind == EventKind.BUSTED
    fee = view_at(fill, FEE_AT, Funds)
    if is_maker:
        _take_text(fee, events, position, Column.MAKER_FEE)
        _take_text(fill, events, position, Column.MAKER_ID)
        fill.id, fill.order, fill.account = event.maker_id, event.maker_order, event.maker_account
        fill.side = Side.SELL if event.side == Side.BUY else Side.BUY
    else:
        _take_text(fee, events, position, Column.FEE)
        _take_text(fill, events, position, Column.ID)
        fill.id, fill.order, fill.account = event.id, event.order, event.account
        fill.side = event.side
    return fill


@inline
def _fill_order(
    counts: Counts, ended: Table[OrderRecord], order: OrderRecord, trade: Event
) -> None:
    order.seq, order.time = trade.seq, trade.time
    order.filled += trade.qty
    order.leaves -= trade.qty
    value = join(order.value_high, order.value_low) + wide(trade.price) * trade.qty
    order.value_high, order.value_low = split(value)
    if not order.leaves:
        _end(counts, ended, order, trade)


@inline
def _end(counts: Counts, ended: Table[OrderRecord], order: OrderRecord, event: Event) -> None:
    counts.rank += 1
    order.seq, order.rank, order.time = event.seq, counts.rank, event.time
    copy(ended[counts.ended], order)
    counts.ended += 1
