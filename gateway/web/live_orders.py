"""Every account's live orders, whichever channel entered them, from events alone."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model.batches import decode_text, join_events
from twinbook.engine.model.catalog import Catalog, format_value
from twinbook.engine.records import (
    ABSENT,
    TEXT_BYTES,
    EventKind,
    Side,
    TimeInForce,
)
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.gateway.http.responses import OrderView, price_text
from twinbook.gateway.web.order_changes import order_changes

MAX_UNAPPLIED = 1000  # events

# Plain ints: the loop below meets every order of the venue.
_ACCEPTED, _TRADE, _TEXT = EventKind.ACCEPTED.value, EventKind.TRADE.value, EventKind.TEXT.value
_CANCELLED = EventKind.CANCELLED.value
# Outside a trade, the maker's fields hold the stop price, the expiry and the trail.
_TERMS = [
    "account", "instrument", "id", "side", "price", "leaves", "shown", "tif",
    "maker_order", "maker_leaves", "maker_id",
]  # fmt: skip


@dataclass(slots=True)
class Order:
    """A live order, in ticks and lots."""

    number: int
    account: int
    instrument: int
    id: str
    side: int
    price: int
    leaves: int
    shown: int
    tif: int
    stop_price: int  # ABSENT unless it is a waiting stop
    expires: int
    trail: int = 0  # unless it is a trailing stop
    filled: int = 0

    @property
    def type(self) -> str:
        """A stop-limit order that has been triggered is a limit order."""
        return order_type(self.price, self.stop_price, self.trail)


def order_type(price: int, stop_price: int, trail: int) -> str:
    """Return the type of an order that has these terms."""
    if trail:
        return "trailing_stop"
    if stop_price == ABSENT:
        return "market" if price == ABSENT else "limit"
    return "stop" if price == ABSENT else "stop_limit"


def orders_in(matcher: Matcher) -> list[Order]:
    """Return the live orders of an engine's state."""
    tables = matcher.image().tables
    return [
        Order(
            number=int(row["number"]),
            account=int(row["account"]),
            instrument=int(row["instrument"]),
            id=decode_text(tables["texts"][row["name"] - 1]) if row["name"] else str(row["id"]),
            side=int(row["side"]),
            price=int(row["price"]),
            leaves=int(row["qty"]),
            shown=int(row["qty"] - row["hidden"]) if row["lane"] == QueueKind.SHOWN else 0,
            tif=int(row["tif"]),
            stop_price=int(row["stop_price"]) if row["lane"] == QueueKind.STOP else ABSENT,
            expires=int(row["expires"]),
            trail=int(row["hidden"]) if row["lane"] == QueueKind.TRAILING_STOP else 0,
            filled=int(row["filled"]),
        )
        for row in tables["orders"]
    ]


class LiveOrders:
    """One partition's live orders, and their changes since the last checkpoint."""

    def __init__(self, saved: Iterable[Order] = ()) -> None:
        """Begin with the orders of a checkpoint, oldest first."""
        self._by_number: dict[int, Order] = {}
        self._by_account: defaultdict[int, dict[str, Order]] = defaultdict(dict)
        self._changed: dict[int, Order] = {}
        self._ended: list[int] = []
        for order in saved:
            self._by_number[order.number] = self._by_account[order.account][order.id] = order
        self._newest_saved = max(self._by_number, default=0)
        self._unapplied: list[Rows] = []
        self._unapplied_count = 0

    def __len__(self) -> int:
        self._catch_up()
        return len(self._by_number)

    def of(self, account: int) -> dict[str, Order]:
        """Return an account's orders by id, oldest first."""
        self._catch_up()
        return self._by_account.get(account, {})

    def copies(self) -> list[Order]:
        """Return every order, as a copy that later events leave alone."""
        self._catch_up()
        return [*map(copy.copy, self._by_number.values())]

    @property
    def unsaved(self) -> int:
        """About how many orders the next checkpoint must write."""
        return len(self._changed)

    def apply(self, events: Rows) -> None:
        """Take the next events. They are applied once there are many, or someone looks."""
        self._unapplied.append(events)
        self._unapplied_count += len(events) + 1
        if self._unapplied_count > MAX_UNAPPLIED:
            self._catch_up()

    def take_changes(self) -> tuple[list[Order], list[int]]:
        """Return what a checkpoint must write, and the numbers of the orders that it must drop."""
        self._catch_up()
        changes = list(self._changed.values()), self._ended
        self._newest_saved = max(self._newest_saved, max(self._changed, default=0))
        self._changed, self._ended = {}, []
        return changes

    def _catch_up(self) -> None:
        if not self._unapplied:
            return
        events, self._unapplied, self._unapplied_count = join_events(self._unapplied), [], 0
        live, changes = self._by_number, order_changes(events)
        kinds = changes["kind"]
        terms = _terms_at(events, changes["position"][(kinds != _TRADE) & (kinds != _CANCELLED)])
        columns = (changes[name].tolist() for name in ("kind", "order", "filled", "shown"))
        for kind, number, filled, shown in zip(*columns, strict=True):
            if kind == _CANCELLED:
                self._end(live[number])
            elif kind == _TRADE:
                self._fill(live[number], filled, shown)
            elif kind == _ACCEPTED:
                order = live[number] = self._changed[number] = Order(number, *next(terms))
                self._by_account[order.account][order.id] = order
            else:
                order = self._changed[number] = live[number]
                order.price, order.leaves, order.shown, _, *triggers = next(terms)[4:]
                order.stop_price, order.expires, order.trail = triggers

    def _fill(self, order: Order, qty: int, shown: int) -> None:
        order.filled += qty
        order.leaves -= qty
        order.shown = max(0, order.shown - qty) if shown == ABSENT else shown
        self._changed[order.number] = order
        if not order.leaves:
            self._end(order)

    def _end(self, order: Order) -> None:
        del self._by_number[order.number], self._by_account[order.account][order.id]
        self._changed.pop(order.number, None)
        if order.number <= self._newest_saved:
            self._ended.append(order.number)


def _terms_at(events: Rows, positions: Rows) -> Iterator[tuple[Any, ...]]:
    """Yield what some events say of their orders, as the fields of `Order` after its number."""
    columns = [events[name][positions].tolist() for name in _TERMS]
    data, size = events.view(np.uint8).data, events.itemsize
    has_text = (events["kind"][positions - 1] == _TEXT) & (positions > 0)
    ids = zip(columns[2], has_text.tolist(), (positions * size).tolist(), strict=True)
    columns[2] = [  # a text id ends the record before its event
        bytes(data[end - TEXT_BYTES : end]).rstrip(b"\0").decode(errors="replace")
        if is_text
        else str(id)
        for id, is_text, end in ids
    ]
    yield from zip(*columns, strict=True)


def order_view(order: Order, catalog: Catalog) -> OrderView:
    """Describe a live order."""
    instrument = catalog.instruments[order.instrument]
    view = OrderView(
        id=order.id,
        order=str(order.number),
        symbol=instrument.symbol,
        side=Side(order.side).name.lower(),
        type=order.type,
        tif=TimeInForce(order.tif).name.lower(),
        price=price_text(instrument, order.price),
        stop_price=price_text(instrument, order.stop_price),
        expires=str(order.expires) if order.tif == TimeInForce.GTD else None,
        leaves=format_value(instrument.lot.times(order.leaves)),
        filled=format_value(instrument.lot.times(order.filled)),
        shown=format_value(instrument.lot.times(order.shown)),
    )
    if order.trail:
        view["trail"] = format_value(instrument.tick.times(order.trail))
    return view
