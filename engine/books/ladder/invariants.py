"""The invariants of the `ladder` book's pages and queues."""

from twinbook.engine.books.ladder.pages import covers, digit, first_level, key_of, next_level, rung
from twinbook.engine.books.ladder.rows import RUNGS, LadderLevel, LadderTables
from twinbook.engine.compiler.jit import compiled
from twinbook.engine.state.pool import NIL


@compiled
def check(state: LadderTables, side_index: int) -> None:
    """Raise AssertionError if a book side's pages or one of its queues is broken."""
    book_side = state.halves[side_index]
    assert book_side.best == first_level(state, book_side.root), (
        "the best level is not the pages' first"
    )
    index = book_side.best
    while index != NIL:
        _check_queue(state, state.levels[index])
        assert _check_ancestors(state, index) == book_side.root, "a level is not under its root"
        index = next_level(state, index)


@compiled
def _check_ancestors(state: LadderTables, level: int) -> int:
    """Check the pages above a level, and return the topmost."""
    key = key_of(state, level)
    child, index, shift = level, state.levels[level].page, -1
    while index != NIL:
        page = state.pages[index]
        assert covers(page, key) and page.shift > shift, "a level is in the wrong page"
        assert rung(state, index, digit(page, key)).child == child, "a rung has lost its child"
        if first_level(state, -index) == level:
            _check_occupancy(state, index)
        child, index, shift = -index, page.page, page.shift
    return child


@compiled
def _check_occupancy(state: LadderTables, page: int) -> None:
    occupied = 0
    for position in range(RUNGS):
        if rung(state, page, position).child != NIL:
            occupied |= 1 << position
    assert occupied == state.pages[page].occupied, "a page's occupancy is wrong"
    assert occupied & (occupied - 1) != 0, "a page has a single child"


@compiled
def _check_queue(state: LadderTables, level: LadderLevel) -> None:
    ahead, index = NIL, level.head
    while index != NIL:
        assert state.orders[index].ahead == ahead, "a queue's links disagree"
        ahead, index = index, state.orders[index].behind
    assert level.tail == ahead, "a level's tail is not its last order"
