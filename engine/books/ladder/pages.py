"""The levels of one book side, in pages that are indexed by the base-64 digits of a key.

Nearby prices share a page and are indexed by their last digit. A page exists only where keys
differ, so any price costs one page at most, however far it lies from the others.
"""

from twinbook.engine.books.ladder.rows import DIGIT_BITS, RUNGS, LadderTables, Page, Rung
from twinbook.engine.compiler.intrinsics import clear, highest_bit, lowest_bit
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.state.pool import NIL, give_back, take
from twinbook.engine.state.rows import BookSide

KEY_OF_RANK_ZERO = 2**60  # makes the key of every price positive


@inline
def level_at(state: LadderTables, side_index: int, rank: int) -> int:
    """Return the level of that rank, making an empty one if there is none."""
    key = rank + KEY_OF_RANK_ZERO
    page, child = NIL, state.halves[side_index].root
    while child < NIL and covers(state.pages[-child], key):
        page = -child
        child = rung(state, page, digit(state.pages[page], key)).child
    if child > NIL and state.levels[child].rank == rank:
        return child
    return _add_level(state, side_index, rank, page, child)


@inline
def next_level(state: LadderTables, level: int) -> int:
    """Return the next worse level."""
    key, index = key_of(state, level), state.levels[level].page
    while index != NIL:
        page = state.pages[index]
        later = page.occupied & (-2 << digit(page, key))
        if later:
            return first_level(state, rung(state, index, lowest_bit(later)).child)
        index = page.page
    return NIL


@compiled
def drop_level(state: LadderTables, index: int) -> None:
    """Remove an empty level, and its page if that leaves a single child."""
    level = state.levels[index]
    book_side = state.halves[level.half]
    if book_side.best == index:
        book_side.best = next_level(state, index)
    if level.page == NIL:
        book_side.root = NIL
    else:
        page = state.pages[level.page]
        position = digit(page, key_of(state, index))
        rung(state, level.page, position).child = NIL
        page.occupied ^= 1 << position
        if page.occupied & (page.occupied - 1) == 0:
            last = rung(state, level.page, lowest_bit(page.occupied))
            _attach(state, book_side, page.page, last.child)
            last.child = NIL
            give_back(state.page_pool, state.pages, level.page)
    give_back(state.level_pool, state.levels, index)


@inline
def first_level(state: LadderTables, child: int) -> int:
    """Return the best level at or under `child`."""
    while child < NIL:
        child = rung(state, -child, lowest_bit(state.pages[-child].occupied)).child
    return child


@inline
def key_of(state: LadderTables, child: int) -> int:
    """Return the key of a level, or one that belongs in a page."""
    return state.pages[-child].key if child < NIL else state.levels[child].rank + KEY_OF_RANK_ZERO


@inline
def covers(page: Page, key: int) -> bool:
    """Tell whether a key belongs in a page."""
    return (key ^ page.key) >> page.shift < RUNGS


@inline
def digit(page: Page, key: int) -> int:
    """Return a key's position in a page."""
    return (key >> page.shift) & (RUNGS - 1)


@inline
def rung(state: LadderTables, page: int, position: int) -> Rung:
    """Return one of a page's rungs."""
    return state.rungs[page * RUNGS + position]


@compiled
def _add_level(state: LadderTables, side_index: int, rank: int, page: int, occupant: int) -> int:
    """Attach a new level to `page`, sharing a new page with whatever occupies its rung."""
    book_side = state.halves[side_index]
    index = take(state.level_pool, state.levels)
    level = state.levels[index]
    clear(level)
    level.rank = rank
    level.half = side_index
    if occupant != NIL:
        shared = take(state.page_pool, state.pages)
        row = state.pages[shared]
        row.occupied = 0
        row.key = key_of(state, index)
        row.shift = highest_bit(row.key ^ key_of(state, occupant)) // DIGIT_BITS * DIGIT_BITS
        _attach(state, book_side, page, -shared)
        _attach(state, book_side, shared, occupant)
        page = shared
    _attach(state, book_side, page, index)
    if book_side.best == NIL or rank < state.levels[book_side.best].rank:
        book_side.best = index
    return index


@inline
def _attach(state: LadderTables, book_side: BookSide, page: int, child: int) -> None:
    """Put a level or a page on its rung of `page`, or at the root if that is NIL."""
    if child < NIL:
        state.pages[-child].page = page
    else:
        state.levels[child].page = page
    if page == NIL:
        book_side.root = child
    else:
        position = digit(state.pages[page], key_of(state, child))
        rung(state, page, position).child = child
        state.pages[page].occupied |= 1 << position
