"""The `ladder` book behind the `Book` interface. A level's queue is linked through its orders."""

from twinbook.engine.books.ladder.invariants import check
from twinbook.engine.books.ladder.pages import drop_level, level_at, next_level
from twinbook.engine.books.ladder.rows import LadderOrder, LadderTables
from twinbook.engine.compiler.intrinsics import prefetch
from twinbook.engine.compiler.jit import inline
from twinbook.engine.state.pool import NIL, spare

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

LINKS = LadderOrder.offset_of("ahead")


@inline
def enqueue(state: LadderTables, level_index: int, index: int) -> None:
    """Put an order at the back of a level's queue."""
    level, order = state.levels[level_index], state.orders[index]
    order.ahead = level.tail
    order.behind = NIL
    if level.tail == NIL:
        level.head = index
    else:
        state.orders[level.tail].behind = index
    level.tail = index


@inline
def dequeue(state: LadderTables, level_index: int, index: int) -> None:
    """Take an order out of a level's queue, wherever it stands."""
    level, order = state.levels[level_index], state.orders[index]
    if order.ahead == NIL:
        level.head = order.behind
    else:
        state.orders[order.ahead].behind = order.behind
    if order.behind == NIL:
        level.tail = order.ahead
    else:
        state.orders[order.behind].ahead = order.ahead


@inline
def first_order(state: LadderTables, level: int) -> int:
    """Return the front of a level's queue."""
    return state.levels[level].head


@inline
def next_order(state: LadderTables, order: int) -> int:
    """Return the order behind this one."""
    return state.orders[order].behind


@inline
def prefetch_links(state: LadderTables, order: int) -> None:
    """Start fetching what `dequeue` will need: the links of the order's neighbours."""
    prefetch(state.orders[state.orders[order].ahead], LINKS)
    prefetch(state.orders[state.orders[order].behind], LINKS)


@inline
def free_capacity(state: LadderTables) -> int:
    """Return how many more orders can certainly be enqueued."""
    return min(spare(state.level_pool, state.levels), spare(state.page_pool, state.pages))
