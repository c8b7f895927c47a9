"""The levels of one book side: a list in price order, over which the tree is an index.

Most levels end soon after they are made. So a new level is only linked to its neighbours, and joins
the tree if it is still there when `RECENT_LEVELS` more have been made. No walk along the list is
longer than that. A price's level, or its better neighbour, is usually found through the hints.
"""

from twinbook.engine.books.pin import chain, tree
from twinbook.engine.books.pin.rows import HINT_BITS, HINTS, PinTables
from twinbook.engine.compiler.intrinsics import choose, highest_bit, unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.state.pool import NIL, take

HINT_STRIDE = 40_503  # HINTS over the golden ratio, which keeps the book sides' hints apart


@inline
def level_at(state: PinTables, side_index: int, rank: int) -> int:
    """Return the level of that rank, making an empty one if there is none."""
    best, hint = state.halves[side_index].best, _hint_of(side_index, rank)
    if rank < state.levels[best].rank:
        index = _link(state, side_index, rank, NIL, best, 0)
        state.halves[side_index].best = index
    else:
        index = _hinted(state, hint)
        if unlikely(not _is_nearest(state, index, side_index, rank)):
            index = _search(state, side_index, rank)
        nearest = state.levels[index]
        if nearest.rank != rank:
            depth = rank - state.levels[best].rank
            index = _link(state, side_index, rank, index, nearest.worse, depth)
    state.hints[hint].level = index
    state.valid_hints[hint // HINT_BITS].bits |= 1 << hint % HINT_BITS
    return index


@inline
def next_level(state: PinTables, level: int) -> int:
    """Return the next worse level."""
    return state.levels[level].worse


@inline
def drop_level(state: PinTables, index: int) -> None:
    """Remove an empty level. It keeps its last node, for the next level that needs such a one."""
    level = state.levels[index]
    if unlikely(tree.holds(level)):
        tree.remove(state, index)
    else:
        state.recent_levels[level.recent].level = NIL
    book_side, better, worse = state.halves[level.half], level.better, level.worse
    state.levels[better].worse, state.levels[worse].better = worse, better
    book_side.best = choose(better == NIL, worse, book_side.best)
    hint = _hint_of(level.half, level.rank)
    state.valid_hints[hint // HINT_BITS].bits &= ~(1 << hint % HINT_BITS)
    unused = state.unused[state.nodes[level.head].capacity]
    level.worse, unused.level = unused.level, index


@compiled
def join_tree(state: PinTables, recent: int) -> None:
    """Move one of the recent levels into its tree."""
    index = state.recent_levels[recent].level
    if index != NIL:
        state.recent_levels[recent].level = NIL
        tree.splice(state, index)


@inline
def _link(state: PinTables, side_index: int, rank: int, better: int, worse: int, depth: int) -> int:
    """Make an empty level between two neighbours, `depth` ticks behind the best price."""
    recent = state.arena.next_recent
    state.arena.next_recent = (recent + 1) & (len(state.recent_levels) - 1)
    if unlikely(state.recent_levels[recent].level != NIL):
        join_tree(state, recent)
    index = _take_level(state, chain.capacity_at(depth))
    level = state.levels[index]
    level.rank, level.smallest, level.half = rank, 0, side_index
    level.better, level.worse, level.recent = better, worse, recent
    state.levels[better].worse = state.levels[worse].better = index
    state.recent_levels[recent].level = index
    return index


@inline
def _take_level(state: PinTables, capacity: int) -> int:
    """Return an empty level that has one node, of that capacity."""
    unused = state.unused[capacity]
    index = unused.level
    if unlikely(index == NIL):
        return _new_level(state, capacity)
    unused.level = state.levels[index].worse
    return index


@compiled
def _new_level(state: PinTables, capacity: int) -> int:
    index = take(state.level_pool, state.levels)
    chain.add_node(state, state.levels[index], capacity)
    return index


@inline
def _hint_of(side_index: int, rank: int) -> int:
    return (rank + side_index * HINT_STRIDE) & (HINTS - 1)


@inline
def _hinted(state: PinTables, hint: int) -> int:
    """Return the level of the nearest valid hint at or a little before this one, or NIL."""
    word = hint // HINT_BITS
    bits = state.valid_hints[word].bits & ((2 << hint % HINT_BITS) - 1)
    if unlikely(bits == 0):
        word = (word - 1) % (HINTS // HINT_BITS)
        bits = state.valid_hints[word].bits
        if bits == 0:
            return NIL
    return state.hints[word * HINT_BITS + highest_bit(bits)].level


@inline
def _is_nearest(state: PinTables, index: int, side_index: int, rank: int) -> bool:
    """Tell whether a level is the last of a book side whose rank is `rank` or better."""
    level = state.levels[index]
    return level.half == side_index and level.rank <= rank < state.levels[level.worse].rank


@compiled
def _search(state: PinTables, side_index: int, rank: int) -> int:
    """Find the level that `_is_nearest`, given that there is one."""
    book_side = state.halves[side_index]
    index = tree.last_within(state, book_side.root, rank)
    if index == NIL:
        index = book_side.best
    while state.levels[state.levels[index].worse].rank <= rank:
        index = state.levels[index].worse
    return index
