"""The priority of an auction's orders across its two queues, and which of a pair is the maker."""

from twinbook.engine.compiler.jit import inline
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import first_in
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State


@inline
def rank_at(state: State, index: int) -> int:
    """Return the rank of a queued order."""
    return state.levels[state.orders[index].level].rank


@inline
def first_of(state: State, shown: int, waiting: int) -> int:
    """Return the better of two orders, or at one price the older. Either may be NIL."""
    if shown == NIL or waiting == NIL:
        return max(shown, waiting)
    if rank_at(state, shown) != rank_at(state, waiting):
        return shown if rank_at(state, shown) < rank_at(state, waiting) else waiting
    return shown if state.orders[shown].number < state.orders[waiting].number else waiting


@inline
def front(state: State, instrument_id: int, queue_kind: int, side: int) -> int:
    """Return a side's first order in an auction, or NIL."""
    shown = first_in(state, instrument_id, QueueKind.SHOWN, side)
    return first_of(state, shown, first_in(state, instrument_id, queue_kind, side))


@inline
def makes(order: Order, other: Order) -> bool:
    """Tell whether an order is the maker of a pair: the only post-only one, or else the older."""
    if order.post_only != other.post_only:
        return order.post_only != 0
    return order.number < other.number
