"""The neighbour-aware tree: an AVL tree by rank, over levels that link to their neighbours.

A level is spliced in beside a neighbour, and grafted out by way of its neighbour link, so neither
searches from the root. Row NIL has height 0 and a rank worse than any, and nothing depends on its
links, so they may be written freely.
"""

from twinbook.engine.books.pin.rows import PinLevel, PinTables
from twinbook.engine.compiler.intrinsics import choose
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import BookSide


@inline
def holds(level: PinLevel) -> bool:
    """Tell whether a level is in its tree."""
    return level.height != 0


@inline
def last_within(state: PinTables, root: int, rank: int) -> int:
    """Return the tree's last level whose rank is `rank` or better, or NIL."""
    index, found = root, NIL
    while index != NIL:
        level = state.levels[index]
        found = choose(level.rank <= rank, index, found)
        index = choose(level.rank <= rank, level.right, level.left)
    return found


@inline
def splice(state: PinTables, index: int) -> None:
    """Put a level that is linked to its neighbours into the tree."""
    levels = state.levels
    level = levels[index]
    book_side = state.halves[level.half]
    parent, child = NIL, _neighbour_in_tree(state, level)
    if child == NIL:
        child = book_side.root
    while child != NIL:
        parent = child
        child = levels[parent].left if level.rank < levels[parent].rank else levels[parent].right
    level.parent, level.left, level.right, level.height = parent, NIL, NIL, 1
    if parent == NIL:
        book_side.root = index
    elif level.rank < levels[parent].rank:
        levels[parent].left = index
    else:
        levels[parent].right = index
    _rebalance(state, book_side, parent)


@compiled
def remove(state: PinTables, index: int) -> None:
    """Take a level out of the tree. It stays linked to its neighbours."""
    level = state.levels[index]
    book_side = state.halves[level.half]
    if level.left == NIL or level.right == NIL:
        lowest_change = level.parent
        _replace(state, book_side, index, level.right if level.left == NIL else level.left)
    else:
        lowest_change = _graft_neighbour(state, book_side, index)
    level.height = 0
    _rebalance(state, book_side, lowest_change)


@inline
def _neighbour_in_tree(state: PinTables, level: PinLevel) -> int:
    """Return the nearest level that is in the tree; NIL if an end of the list is nearer."""
    better, worse = level.better, level.worse
    while not holds(state.levels[better]):
        if holds(state.levels[worse]):
            return worse
        if better == NIL or worse == NIL:
            return NIL
        better, worse = state.levels[better].better, state.levels[worse].worse
    return better


@inline
def _graft_neighbour(state: PinTables, book_side: BookSide, index: int) -> int:
    """Put a level's successor in its place, and return the lowest level that changed."""
    levels = state.levels
    level = levels[index]
    worse = level.worse
    while not holds(levels[worse]):
        worse = levels[worse].worse
    successor, lowest_change = levels[worse], worse
    if successor.parent != index:
        lowest_change = successor.parent
        _replace(state, book_side, worse, successor.right)
        successor.right = level.right
        levels[successor.right].parent = worse
    _replace(state, book_side, index, worse)
    successor.left = level.left
    levels[successor.left].parent = worse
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
