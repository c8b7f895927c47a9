"""A free list over a table's rows. Row 0 is never taken, so zeroed links point nowhere."""

from twinbook.engine.compiler.intrinsics import unlikely, view_as
from twinbook.engine.compiler.jit import inline
from twinbook.engine.structs import Struct, Table, i32

NIL = 0


class Pool(Struct):
    """Which rows of a table are in use."""

    highest: i32  # no row beyond it has been used
    first_free: i32
    live: i32


class FreeRow(Struct):
    next_free: i32


@inline
def take(pool: Pool, table: Table[Struct]) -> int:
    """Return a row with stale content. The caller has made sure that one is free."""
    pool.live += 1
    index = pool.first_free
    if unlikely(index == NIL):
        pool.highest += 1
        return pool.highest
    pool.first_free = view_as(table[index], FreeRow).next_free
    return index


@inline
def give_back(pool: Pool, table: Table[Struct], index: int) -> None:
    """Free a row, overwriting its start."""
    pool.live -= 1
    view_as(table[index], FreeRow).next_free = pool.first_free
    pool.first_free = index


@inline
def spare(pool: Pool, table: Table[Struct]) -> int:
    """Return how many more rows can be taken."""
    return len(table) - 1 - pool.live
