"""The levels of one book side: an AVL tree by rank, whose nodes also link to their neighbours.

A level is spliced in between the neighbours that the look-up for its price ended on, and grafted
out by way of its neighbour link, so neither searches the tree again. Row NIL has height 0, and
nothing depends on its links, so they may be written freely.

Most levels empty soon and the next appears close by, so the level that emptied last in each book
side stays in the tree with its node, *vacant*. A price between its neighbours takes it over with no
search and no rebalancing. A level that has orders is usually found through a hint.
"""

from twinbook.engine.books.pin.chain import drop_node
from twinbook.engine.books.pin.rows import HINTS, PinTables
from twinbook.engine.compiler.intrinsics import clear
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.state.pool import NIL, give_back, take
from twinbook.engine.state.rows import BookSide

HINT_STRIDE = 10_125  # HINTS over the golden ratio, which keeps the book sides' hints apart


@inline
def level_at(state: PinTables, side_index: int, rank: int) -> int:
    """Return the level of that rank, making an empty one if there is none."""
    hint = state.hints[(rank + side_index * HINT_STRIDE) & (HINTS - 1)]
    level = state.levels[hint.level]
    if not (level.rank == rank) & (level.half == side_index) & (level.orders > 0):
        vacant = state.halves[side_index].vacant
        if _fits(state, vacant, rank):
            hint.level = _reoccupy(state, state.halves[side_index], vacant, rank)
        else:
            hint.level = _find_or_splice(state, side_index, rank)
    return hint.level


@inline
def next_level(state: PinTables, level: int) -> int:
    """Return the next worse level."""
    worse = state.levels[level].worse
    is_vacant = worse != NIL and worse == state.halves[state.levels[level].half].vacant
    return state.levels[worse].worse if is_vacant else worse


@inline
def drop_level(state: PinTables, index: int) -> None:
    """Make an empty level the vacant one."""
    level = state.levels[index]
    book_side = state.halves[level.half]
    clear_vacancy(state, book_side)
    book_side.vacant = index
    book_side.best = level.worse if book_side.best == index else book_side.best


@inline
def clear_vacancy(state: PinTables, book_side: BookSide) -> None:
    """Take a vacant level out of its tree."""
    if book_side.vacant != NIL:
        _remove(state, book_side.vacant)
        book_side.vacant = NIL


@inline
def _fits(state: PinTables, index: int, rank: int) -> bool:
    # Not `and`: one branch that is hard to predict costs less than three.
    vacant = state.levels[index]
    above = (vacant.better == NIL) | (state.levels[vacant.better].rank < rank)
    below = (vacant.worse == NIL) | (rank < state.levels[vacant.worse].rank)
    return (index != NIL) & above & below


@inline
def _reoccupy(state: PinTables, book_side: BookSide, index: int, rank: int) -> int:
    level = state.levels[index]
    level.rank, level.smallest = rank, 0
    book_side.vacant = NIL
    book_side.best = index if level.better == NIL else book_side.best
    return index


@compiled
def _remove(state: PinTables, index: int) -> None:
    levels = state.levels
    level = levels[index]
    side_index = state.halves[level.half]
    drop_node(state, level, level.head)
    if level.left == NIL or level.right == NIL:
        lowest_change = level.parent
        _replace(state, side_index, index, level.right if level.left == NIL else level.left)
    else:
        lowest_change = _graft_neighbour(state, side_index, index)
    levels[level.better].worse = level.worse
    levels[level.worse].better = level.better
    give_back(state.level_pool, levels, index)
    _rebalance(state, side_index, lowest_change)


@inline
def _nearest(state: PinTables, best: int, rank: int) -> int:
    """Return the level of that rank, or else the neighbour that it would be a child of.

    Most orders land near the best price, so the search climbs from there and not from the root.
    """
    levels = state.levels
    index = best
    if index == NIL:
        return NIL
    while levels[index].parent != NIL and levels[levels[index].parent].rank <= rank:
        index = levels[index].parent
    while levels[index].rank != rank:
        level = levels[index]
        child = level.left if rank < level.rank else level.right
        if child == NIL:
            break
        index = child
    return index


@compiled
def _find_or_splice(state: PinTables, side_index: int, rank: int) -> int:
    index = _nearest(state, state.halves[side_index].best, rank)
    if index != NIL and state.levels[index].rank == rank:
        return index
    return _splice(state, side_index, rank, index)


@inline
def _splice(state: PinTables, side_index: int, rank: int, parent: int) -> int:
    """Attach a new level at the free child link of `parent`, one of its two neighbours."""
    levels = state.levels
    book_side = state.halves[side_index]
    index = take(state.level_pool, levels)
    level = levels[index]
    clear(level)
    level.rank = rank
    level.half = side_index
    level.parent = parent
    level.height = 1
    if parent == NIL:
        book_side.root = index
    elif rank < levels[parent].rank:
        levels[parent].left = index
        level.better, level.worse = levels[parent].better, parent
    else:
        levels[parent].right = index
        level.better, level.worse = parent, levels[parent].worse
    levels[level.better].worse = index
    levels[level.worse].better = index
    if level.better == NIL:
        book_side.best = index
    _rebalance(state, book_side, parent)
    return index


@inline
def _graft_neighbour(state: PinTables, book_side: BookSide, index: int) -> int:
    """Put a level's worse neighbour in its place, and return the lowest level that changed."""
    levels = state.levels
    level = levels[index]
    successor = levels[level.worse]
    lowest_change = level.worse
    if successor.parent != index:
        lowest_change = successor.parent
        _replace(state, book_side, level.worse, successor.right)
        successor.right = level.right
        levels[successor.right].parent = level.worse
    _replace(state, book_side, index, level.worse)
    successor.left = level.left
    levels[successor.left].parent = level.worse
    successor.height = level.height
    return lowest_change


@inline
def _replace(state: PinTables, book_side: BookSide, old: int, new: int) -> None:
    """Attach `new` to the parent of `old`, in its place."""
    levels = state.levels
    parent = levels[old].parent
    levels[new].parent = parent
    if parent == NIL:
        book_side.root = new
    elif levels[parent].left == old:
        levels[parent].left = new
    else:
        levels[parent].right = new


@inline
def _rebalance(state: PinTables, book_side: BookSide, index: int) -> None:
    """Restore heights and balance upwards from `index`, until a subtree keeps its height."""
    levels = state.levels
    while index != NIL:
        old_height = levels[index].height
        if abs(balance_of(state, index)) > 1:
            index = _rotate_to_balance(state, book_side, index)
        else:
            _measure(state, index)
        if levels[index].height == old_height:
            return
        index = levels[index].parent


@inline
def balance_of(state: PinTables, index: int) -> int:
    """Return how much taller a level's right subtree is than its left."""
    level = state.levels[index]
    return state.levels[level.right].height - state.levels[level.left].height


@inline
def _measure(state: PinTables, index: int) -> None:
    level = state.levels[index]
    level.height = 1 + max(state.levels[level.left].height, state.levels[level.right].height)


@compiled
def _rotate_to_balance(state: PinTables, book_side: BookSide, index: int) -> int:
    """Balance a subtree with one rotation or two, and return its new top."""
    level = state.levels[index]
    balance = balance_of(state, index)
    top = level.right if balance > 0 else level.left
    if balance_of(state, top) * balance < 0:
        top = state.levels[top].left if balance > 0 else state.levels[top].right
        _rotate_up(state, book_side, top)
    _rotate_up(state, book_side, top)
    return top


@inline
def _rotate_up(state: PinTables, book_side: BookSide, index: int) -> None:
    """Lift a level above its parent."""
    levels = state.levels
    level = levels[index]
    parent_index = level.parent
    parent = levels[parent_index]
    _replace(state, book_side, parent_index, index)
    if parent.left == index:
        inner = level.right
        parent.left, level.right = inner, parent_index
    else:
        inner = level.left
        parent.right, level.left = inner, parent_index
    levels[inner].parent = parent_index
    parent.parent = index
    _measure(state, parent_index)
    _measure(state, index)
