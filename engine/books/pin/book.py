"""The `pin` book behind the `Book` interface."""

from twinbook.engine.books.pin.chain import (
    dequeue,
    enqueue,
    first_order,
    next_order,
    prefetch_links,
)
from twinbook.engine.books.pin.invariants import check
from twinbook.engine.books.pin.levels import drop_level, level_at, next_level
from twinbook.engine.books.pin.rows import MAX_CAPACITY, PinTables
from twinbook.engine.compiler.jit import inline
from twinbook.engine.state.pool import spare

__all__ = [
    "check",
    "dequeue",
    "drop_level",
    "enqueue",
    "first_order",
    "free_capacity",
    "level_at",
    "next_level",
    "next_order",
    "prefetch_links",
]


@inline
def free_capacity(state: PinTables) -> int:
    """Return how many more orders can certainly be enqueued."""
    nodes = len(state.nodes) - 1 - state.arena.nodes
    slots = len(state.slots) - state.arena.slots
    return min(spare(state.level_pool, state.levels), nodes, slots // (1 + MAX_CAPACITY))
