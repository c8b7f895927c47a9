"""The tracker of shown orders, which turns events into the changes that the public may see.

An arriving order is held back until its own trades are over, so the public book is never crossed
outside an auction and never shows an order that did not rest. The venue's number for an order
would give away a stop's age or an iceberg's slices, so each stay in a queue gets a new reference.

The changes depend on the events alone, not on how they are cut into batches.
"""

import os

import numpy as np

from twinbook.engine.compiler.intrinsics import clear, copy, fold_multiply
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.compiler.memory import Memory
from twinbook.engine.records import (
    FIRST_RULES,
    NO_MAKER,
    NO_TAKER,
    UNKNOWN,
    Action,
    Event,
    EventFlag,
    EventKind,
    Parameter,
    Phase,
    Reason,
    Side,
)
from twinbook.engine.structs import Rows, Struct, Table, i32, i64
from twinbook.gateway.feed.changes import Change, ChangeKind, TradeCondition, bytes_of

FREE = 0  # the number in a row that holds no order
SLOTS_PER_ORDER = 2  # at least; the table's length is a power of two
CHANGES_PER_EVENT = 4  # at most: the held order, an auction's total, and two of its own
EVENT_BYTES = Event.dtype.itemsize

BOTH_LEGS = EventFlag.TAKER_LEG.value | EventFlag.MAKER_LEG.value


class Shown(Struct):
    number: i64  # the venue's, which stays private
    reference: i64
    price: i64
    qty: i64
    instrument: i32
    side: i32


class Progress(Struct):
    seq: i64  # this and the time are those of the latest event
    time: i64
    references: i64
    orders: i64
    changes: i64  # written for the present batch
    hash_key: i64


class Tracker(Memory):
    """The shown orders of every book, and the changes that the latest events made to them.

    `orders` is a hash table by the venue's number, with linear probing.
    """

    progress: Progress
    orders: Table[Shown]
    arriving: Shown
    cross: Change  # the sum of an auction's trades so far
    events: Table[Event]
    changes: Table[Change]

    def __init__(self, orders: Rows, references: int) -> None:
        """Begin with the orders that showed after some command, and the references used by then."""
        super().__init__()
        progress = self.row("progress")
        progress["hash_key"] = int.from_bytes(os.urandom(8), signed=True) | 1
        self._order_count = len(orders)
        self._reserve(0)
        _insert_all(self, orders)
        progress["orders"], progress["references"] = len(orders), references

    @property
    def references(self) -> int:
        """The highest reference so far."""
        return int(self.row("progress")["references"])

    def follow(self, events: Rows, ends_command: bool = True) -> Rows:
        """Return the changes that the next events make. The next call overwrites them."""
        count = len(events)
        if count > self._max_events or self._order_count + count > self._max_orders:
            self._reserve(count)
        self._input[: count * EVENT_BYTES] = bytes_of(np.ascontiguousarray(events))
        changes, self._order_count = _follow(self, count, ends_command)
        return self.arrays["changes"][:changes]

    def shown(self, instrument: int | None = None) -> Rows:
        """Copy one instrument's orders, or all. In a queue, the lower reference stands first."""
        rows = np.empty(self._order_count, Shown.dtype)
        return rows[: _collect(self, -1 if instrument is None else instrument, rows)]

    def _reserve(self, events: int) -> None:
        """Make room for a batch. The limits are kept, so that a small one needs no numpy call."""
        self.reserve("events", events)
        self._input = bytes_of(self.arrays["events"])
        self._max_events = len(self.arrays["events"])
        self.reserve("changes", CHANGES_PER_EVENT * (self._max_events + 1))
        old = self.arrays["orders"]
        needed = SLOTS_PER_ORDER * (self._order_count + events + 1)
        if len(old) < needed:
            self.attach("orders", Shown.zeros(1 << (needed - 1).bit_length()))
            _insert_all(self, old)
        self._max_orders = len(self.arrays["orders"]) // SLOTS_PER_ORDER - 1


@entry
def _follow(tracker: Tracker, count: int, ends_command: bool) -> tuple[int, int]:
    """Return how many changes the first `count` events make, and how many orders then show."""
    progress = tracker.progress
    progress.changes = 0
    for position in range(count):
        event = tracker.events[position]
        if event.seq != progress.seq or event.time != progress.time:
            _release(tracker)
        progress.seq, progress.time = event.seq, event.time
        _take(tracker, event)
    if ends_command:
        _release(tracker)
    return progress.changes, progress.orders


@inline
def _take(tracker: Tracker, event: Event) -> None:
    kind = event.kind
    if kind == EventKind.TRADE:
        _trade(tracker, event)
    elif kind == EventKind.CANCELLED:
        if event.order == tracker.arriving.number:
            tracker.arriving.number = FREE
        _cancel(tracker, event.order, 0)
    elif kind == EventKind.MODIFIED and event.flags & EventFlag.KEPT_PLACE:
        if event.reason != Reason.SELF_TRADE:
            _release(tracker)
        elif event.order == tracker.arriving.number:  # after a decrement, it may go on trading
            tracker.arriving.qty = event.shown
        _cancel(tracker, event.order, event.shown)
    elif kind == EventKind.ACCEPTED or kind == EventKind.MODIFIED or kind == EventKind.TRIGGERED:
        _release(tracker)
        _cancel(tracker, event.order, 0)
        _describe(tracker.arriving, event)
    elif kind == EventKind.REFILLED:
        order = tracker.orders[_slot_of(tracker, event.order)]
        _describe(order, event)
        _add(tracker, order)
    elif EventKind.CONTINUOUS <= kind <= EventKind.LIMIT_STATE:
        _end_cross(tracker, event)
        change = _write(tracker, ChangeKind.PHASE, event.instrument)
        change.phase, change.reason = kind - EventKind.CONTINUOUS, event.reason
    elif kind == EventKind.IMBALANCE:
        change = _write(tracker, ChangeKind.IMBALANCE, event.instrument)
        change.side, change.price = event.side, event.price
        change.qty, change.leaves = event.qty, event.leaves
    elif kind == EventKind.BAND:
        change = _write(tracker, ChangeKind.BAND, event.instrument)
        change.side, change.price = event.side, event.price
    elif kind == EventKind.DELISTED:
        change = _write(tracker, ChangeKind.PHASE, event.instrument)
        change.phase, change.reason = Phase.CLOSED, Reason.DELISTED
    elif kind == EventKind.BUSTED:
        _bust(tracker, event)
    elif kind == EventKind.APPLIED:
        _take_control(tracker, event)


@compiled
def _take_control(tracker: Tracker, event: Event) -> None:
    if event.column == Action.EPOCH:
        change = _write(tracker, ChangeKind.EPOCH, UNKNOWN)
        change.qty, change.leaves = event.order, max(FIRST_RULES, event.maker_leaves)
    elif event.column == Action.SET and event.order == Parameter.NEGATIVE_PRICES:
        _write(tracker, ChangeKind.NEGATIVE_PRICES, event.instrument).qty = event.maker_leaves


@inline
def _trade(tracker: Tracker, event: Event) -> None:
    arriving = tracker.arriving
    maker = FREE if event.flags & NO_MAKER else event.maker_order
    if event.flags & NO_TAKER:
        # Other books trade while an order arrives. Its own side does only once it has come to rest.
        if (
            maker != FREE
            and event.instrument == arriving.instrument
            and event.side != arriving.side
        ):
            _release(tracker)
    elif event.order == arriving.number and not event.flags & EventFlag.AUCTION:
        arriving.qty = event.shown
    else:
        _release(tracker)
    change = _execute(tracker, event, maker)
    change.is_print = True
    _set_conditions(change, event)
    if change.in_auction:
        _execute(tracker, event, event.order)
        cross = tracker.cross
        if cross.qty == 0:
            cross.reference = event.trade_id
        cross.trade_price, cross.trade_id = event.price, event.trade_id
        cross.qty += event.qty


@compiled
def _bust(tracker: Tracker, event: Event) -> None:
    change = _write(tracker, ChangeKind.BUST, event.instrument)
    change.side, change.qty = Side.BUY + (event.side == Side.BUY), event.qty
    change.trade_price, change.trade_id = event.price, event.trade_id
    change.in_auction = event.flags & EventFlag.AUCTION != 0
    _set_conditions(change, event)


@inline
def _set_conditions(change: Change, event: Event) -> None:
    if event.flags & EventFlag.IMPLIED:
        change.conditions = TradeCondition.IMPLIED
    if event.flags & BOTH_LEGS == BOTH_LEGS:
        change.conditions |= TradeCondition.LEG.value


@compiled
def _execute(tracker: Tracker, event: Event, number: int) -> Change:
    slot = _slot_of(tracker, number)
    if tracker.orders[slot].number == FREE:
        change = _write(tracker, ChangeKind.TRADE, event.instrument)
        change.side, change.qty = Side.BUY + (event.side == Side.BUY), event.qty
    else:
        change = _reduce(tracker, slot, ChangeKind.EXECUTE, event.qty)
    change.trade_price, change.trade_id = event.price, event.trade_id
    change.in_auction = event.flags & EventFlag.AUCTION != 0
    return change


@inline
def _end_cross(tracker: Tracker, event: Event) -> None:
    """An auction's trades are always followed by the phase that it ends in."""
    cross = tracker.cross
    if cross.qty:
        change = _write(tracker, ChangeKind.CROSS, event.instrument)
        change.reference, change.qty = cross.reference, cross.qty
        change.trade_price, change.trade_id = cross.trade_price, cross.trade_id
        cross.qty = 0


@inline
def _describe(order: Shown, event: Event) -> None:
    order.number, order.instrument, order.side = event.order, event.instrument, event.side
    order.price, order.qty = event.price, event.shown


@compiled
def _release(tracker: Tracker) -> None:
    """Show the order that was held back, if it has come to rest."""
    arriving = tracker.arriving
    if arriving.number != FREE and arriving.qty > 0:
        order = tracker.orders[_slot_of(tracker, arriving.number)]
        copy(order, arriving)
        _add(tracker, order)
    arriving.number = FREE


@inline
def _add(tracker: Tracker, order: Shown) -> None:
    tracker.progress.orders += 1
    tracker.progress.references += 1
    order.reference = tracker.progress.references
    _write_order(tracker, ChangeKind.ADD, order, order.qty)


@compiled
def _cancel(tracker: Tracker, number: int, leaves: int) -> None:
    """Withdraw what an order shows beyond `leaves`."""
    slot = _slot_of(tracker, number)
    order = tracker.orders[slot]
    if order.number != FREE and order.qty > leaves:
        _reduce(tracker, slot, ChangeKind.CANCEL, order.qty - leaves)


@inline
def _reduce(tracker: Tracker, slot: int, kind: int, qty: int) -> Change:
    order = tracker.orders[slot]
    order.qty -= qty
    change = _write_order(tracker, kind, order, qty)
    if order.qty == 0:
        tracker.progress.orders -= 1
        _vacate(tracker, slot)
    return change


@inline
def _write_order(tracker: Tracker, kind: int, order: Shown, qty: int) -> Change:
    change = _write(tracker, kind, order.instrument)
    change.reference, change.side, change.price = order.reference, order.side, order.price
    change.qty, change.leaves = qty, order.qty
    return change


@inline
def _write(tracker: Tracker, kind: int, instrument: int) -> Change:
    progress = tracker.progress
    change = tracker.changes[progress.changes]
    progress.changes += 1
    clear(change)
    change.seq, change.time = progress.seq, progress.time
    change.kind, change.instrument = kind, instrument
    return change


@inline
def _first_slot(tracker: Tracker, number: int) -> int:
    key = tracker.progress.hash_key
    return fold_multiply(fold_multiply(number, key), key) & (len(tracker.orders) - 1)


@inline
def _slot_of(tracker: Tracker, number: int) -> int:
    """Return the row that holds an order, or else the free row where it belongs."""
    slot = _first_slot(tracker, number)
    while tracker.orders[slot].number != FREE and tracker.orders[slot].number != number:
        slot = (slot + 1) & (len(tracker.orders) - 1)
    return slot


@inline
def _vacate(tracker: Tracker, slot: int) -> None:
    """Free a row, and reinsert the run of orders behind it, which the gap might cut off."""
    tracker.orders[slot].number = FREE
    while True:
        slot = (slot + 1) & (len(tracker.orders) - 1)
        order = tracker.orders[slot]
        if order.number == FREE:
            return
        nearer = _slot_of(tracker, order.number)
        if nearer != slot:
            copy(tracker.orders[nearer], order)
            order.number = FREE


@entry
def _insert_all(tracker: Tracker, orders: Rows) -> None:
    for order in orders:
        if order.number != FREE:
            copy(tracker.orders[_slot_of(tracker, order.number)], order)


@entry
def _collect(tracker: Tracker, instrument: int, rows: Rows) -> int:
    count = 0
    for slot in range(len(tracker.orders)):
        order = tracker.orders[slot]
        if order.number != FREE and (instrument < 0 or order.instrument == instrument):
            copy(rows[count], order)
            count += 1
    return count
