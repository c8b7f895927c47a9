"""The changes that events make to live orders, with each order's fills in a row made into one.

A sweep through a few icebergs has millions of events. This pass is compiled, so that Python meets
only a few changes for each order, and none for one that both begins and ends within the events.
"""

import numpy as np

from twinbook.engine.compiler.intrinsics import clear, copy
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.records import ABSENT, NO_MAKER, NO_TAKER, Event, EventKind
from twinbook.engine.structs import Rows, Struct, i64

MIN_SLOTS = 16


class OrderChange(Struct):
    """An order's ACCEPTED, MODIFIED or CANCELLED event, or as TRADE its fills and refills."""

    kind: i64
    order: i64
    position: i64  # of the event, where it is one
    filled: i64
    shown: i64  # ABSENT if it is what showed before, less `filled`


def order_changes(events: Rows) -> Rows:
    """Return the changes, which have the same effect as the events if they are made in order."""
    changes = np.empty(2 * len(events), OrderChange.dtype)
    slots = np.full(max(MIN_SLOTS, 1 << len(events).bit_length()), -1)
    brief = np.zeros(len(slots), np.int64)
    return changes[: _condense(np.require(events, requirements=("C", "W")), changes, slots, brief)]


def warm_up() -> None:
    """Compile or load the pass."""
    order_changes(Event.zeros(1))


@entry
def _condense(events: Rows, changes: Rows, slots: Rows, brief: Rows) -> int:
    """`slots` is a cache, by order number, of the latest change that may take more fills."""
    count = 0
    for position in range(len(events)):
        event = events[position]
        kind = event.kind
        if kind == EventKind.TRADE:
            if not event.flags & NO_TAKER:
                count = _fill(changes, slots, count, event.order, event.qty, event.shown)
                _note_if_ended(brief, event.order, event.leaves)
            if not event.flags & NO_MAKER:
                count = _fill(changes, slots, count, event.maker_order, event.qty, ABSENT)
                _note_if_ended(brief, event.maker_order, event.maker_leaves)
        elif kind == EventKind.REFILLED:
            count = _fill(changes, slots, count, event.order, 0, event.shown)
        elif kind <= EventKind.MODIFIED or kind == EventKind.TRIGGERED:
            slot = event.order & len(slots) - 1
            slots[slot] = -1
            change = changes[count]
            clear(change)
            change.kind, change.order, change.position = kind, event.order, position
            count += 1
            if kind == EventKind.ACCEPTED:
                brief[slot] = event.order
            _note_if_ended(brief, event.order, kind != EventKind.CANCELLED)
    kept = 0
    for index in range(count):
        if brief[changes[index].order & len(brief) - 1] != -changes[index].order:
            copy(changes[kept], changes[index])
            kept += 1
    return kept


@inline
def _note_if_ended(brief: Rows, order: int, leaves: int) -> None:
    """`brief` is a cache of the orders accepted so far. One that has ended is there negated."""
    if not leaves and brief[order & len(brief) - 1] == order:
        brief[order & len(brief) - 1] = -order


@inline
def _fill(changes: Rows, slots: Rows, count: int, order: int, qty: int, shown: int) -> int:
    """Add a fill or a refill to its order's change, and return the number of changes."""
    slot = order & len(slots) - 1
    if slots[slot] < 0 or changes[slots[slot]].order != order:
        slots[slot] = count
        new = changes[count]
        clear(new)
        new.kind, new.order, new.shown = EventKind.TRADE.value, order, ABSENT
        count += 1
    change = changes[slots[slot]]
    change.filled += qty
    if shown != ABSENT:
        change.shown = shown
    elif change.shown != ABSENT:
        change.shown = max(0, change.shown - qty)
    return count
