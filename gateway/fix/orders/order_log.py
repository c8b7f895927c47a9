"""The durable copy of one partition's live orders: a log with an entry for each change.

A turn's entries make one row of the store, which costs a small part of what a row for each order
does. An order gets a row of its own only when it ends. Outdated entries are dropped oldest first.
"""

from collections.abc import Iterable, Mapping

import msgspec

from twinbook.gateway.fix.orders.model import Order
from twinbook.gateway.fix.store import Store

SPARE_ENTRIES = 4096  # beyond two for each live order

_encode = msgspec.json.Encoder().encode  # unlike MessagePack, JSON has room for any notional
_decode = msgspec.json.Decoder(list[Order]).decode


class OrderLog:
    """One partition's log. An order's `logged_at` is the place of its newest entry."""

    def __init__(self, store: Store, partition: int) -> None:
        self._store = store
        self._partition = partition
        self._last_place = 0
        self._entries = 0
        self._added = 0  # entries, since the last `compact`

    def load(self) -> dict[int, Order]:
        """Return the live orders by key. Those of release 0.1.0 begin with rows of their own."""
        rows = self._store.live_orders(self._partition)
        live = {order.key: order for order in map(Order.of, rows)}
        for place, entries in self._store.order_log(self._partition):
            self._last_place = place
            for order in _decode(entries):
                self._entries += 1
                if order.last_day:
                    live.pop(order.key, None)
                else:
                    live[order.key], order.is_abandoned = order, False
        return live

    def save(self, changed: Iterable[Order]) -> None:
        """Write the present state of some orders."""
        orders = list(changed)
        if rows := [order.row() for order in orders if order.last_day]:
            self._store.keep_orders(rows)
            orders = [order for order in orders if order.logged_at or not order.last_day]
        self._append(orders)
        self._added += len(orders)

    def compact(self, live: Mapping[int, Order]) -> None:
        """If most entries are outdated, drop the oldest, faster than new ones have come."""
        allowance, self._added = 2 * self._added + SPARE_ENTRIES, 0
        current: list[Order] = []
        while allowance > 0 and self._entries > 2 * len(live) + SPARE_ENTRIES:
            place, entries = self._store.take_oldest_of_order_log(self._partition)
            keys = [order.key for order in _decode(entries)]
            current += (live[key] for key in keys if key in live and live[key].logged_at == place)
            self._entries -= len(keys)
            allowance -= len(keys)
        self._append(current)

    def _append(self, orders: list[Order]) -> None:
        if orders:
            place = self._last_place = self._last_place + 1
            for order in orders:
                order.logged_at = place
            self._store.append_to_order_log(self._partition, place, _encode(orders))
            self._entries += len(orders)
