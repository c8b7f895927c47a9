"""The orders that have a time to expire, in a binary heap: soonest first, then oldest."""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import NEVER
from twinbook.engine.state.tables import State

TOP = 1


@compiled
def add(state: State, order: int) -> None:
    """Enter an order under its `expires`."""
    state.venue.expiries += 1
    _sift(state, state.venue.expiries, order)


@compiled
def remove(state: State, order: int) -> None:
    """Take an order out, filling its place with the last entry."""
    last = state.expiries[state.venue.expiries].order
    state.venue.expiries -= 1
    if last != order:
        _sift(state, state.orders[order].expiry, last)
    update_due(state)


@inline
def soonest(state: State) -> int:
    """Return when the next order expires."""
    return state.expiries[TOP].time if state.venue.expiries else NEVER


@inline
def update_due(state: State) -> None:
    """Keep the one time that the matcher's loop watches."""
    state.venue.due = min(soonest(state), state.venue.instruments_due)


@compiled
def _sift(state: State, gap: int, index: int) -> None:
    """Move a gap up or down to where an order belongs, and put the order there."""
    heap, order, count = state.expiries, state.orders[index], state.venue.expiries
    while gap > TOP and not precedes(state, gap // 2, order.expires, order.number):
        parent = heap[gap // 2]
        _put(state, gap, parent.time, parent.number, parent.order)
        gap //= 2
    while 2 * gap <= count:
        child = 2 * gap
        if child < count and precedes(state, child + 1, heap[child].time, heap[child].number):
            child += 1
        if not precedes(state, child, order.expires, order.number):
            break
        _put(state, gap, heap[child].time, heap[child].number, heap[child].order)
        gap = child
    _put(state, gap, order.expires, order.number, index)
    update_due(state)


@inline
def precedes(state: State, position: int, time: int, number: int) -> bool:
    """Tell whether an entry comes before an order of that time and number."""
    entry = state.expiries[position]
    return entry.time < time or (entry.time == time and entry.number < number)


@inline
def _put(state: State, position: int, time: int, number: int, order: int) -> None:
    entry = state.expiries[position]
    entry.time = time
    entry.number = number
    entry.order = order
    state.orders[order].expiry = position
