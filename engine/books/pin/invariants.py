"""The invariants of the `pin` book's trees and chains."""

from twinbook.engine.books.pin.chain import head_of, slot_of
from twinbook.engine.books.pin.rows import MAX_CAPACITY, NO_SLOT, PinLevel, PinTables
from twinbook.engine.books.pin.tree import balance_of, holds
from twinbook.engine.compiler.jit import compiled
from twinbook.engine.state.pool import NIL


@compiled
def check(state: PinTables, side_index: int) -> None:
    """Raise AssertionError if a book side's tree or one of its chains is broken."""
    book_side = state.halves[side_index]
    assert state.levels[NIL].height == 0, "the empty tree has a height"
    assert book_side.root == NIL or state.levels[book_side.root].parent == NIL, (
        "the root has a parent"
    )
    better, index, next_in_tree = NIL, book_side.best, _leftmost(state, book_side.root)
    while index != NIL:
        level = state.levels[index]
        assert level.better == better, "neighbour links disagree"
        assert better == NIL or state.levels[better].rank < level.rank, "the tree is out of order"
        if holds(level):
            assert index == next_in_tree, "a neighbour link disagrees with the tree"
            next_in_tree = _successor(state, index)
            _check_balance(state, index)
        else:
            assert state.recent_levels[level.recent].level == index, "an old level is in no tree"
        _check_chain(state, level)
        better, index = index, level.worse
    assert next_in_tree == NIL, "the tree has a level that the list lacks"


@compiled
def _leftmost(state: PinTables, index: int) -> int:
    while index != NIL and state.levels[index].left != NIL:
        index = state.levels[index].left
    return index


@compiled
def _successor(state: PinTables, index: int) -> int:
    """Find the next level by the tree's links alone."""
    levels = state.levels
    if levels[index].right != NIL:
        return _leftmost(state, levels[index].right)
    while levels[index].parent != NIL and levels[levels[index].parent].right == index:
        index = levels[index].parent
    return levels[index].parent


@compiled
def _check_balance(state: PinTables, index: int) -> None:
    level = state.levels[index]
    for child in (level.left, level.right):
        assert child == NIL or state.levels[child].parent == index, "a child has another parent"
    tallest = max(state.levels[level.left].height, state.levels[level.right].height)
    assert level.height == tallest + 1, "a level's height is wrong"
    assert abs(balance_of(state, index)) <= 1, "the tree is out of balance"


@compiled
def _check_chain(state: PinTables, level: PinLevel) -> None:
    ahead, index = NIL, level.head
    while index != NIL:
        assert state.nodes[index].ahead == ahead, "a chain's links disagree"
        assert head_of(state, state.nodes[index]) != NO_SLOT, "a chain has an empty node"
        _check_node(state, index)
        ahead, index = index, state.nodes[index].behind
    assert level.tail == ahead, "a level's tail is not its last node"


@compiled
def _check_node(state: PinTables, index: int) -> None:
    node = state.nodes[index]
    assert 0 < node.capacity <= MAX_CAPACITY, "a node's capacity is out of range"
    free_slots = (1 << node.capacity) - 1
    ahead, position = NO_SLOT, head_of(state, node)
    while position != NO_SLOT:
        assert free_slots & (1 << position), "a priority indicator repeats or leaves its node"
        free_slots ^= 1 << position
        slot = slot_of(state, node, position)
        order = state.orders[slot.order]
        assert slot.ahead == ahead, "priority indicators disagree"
        assert order.node == index, "an order has lost its node"
        assert order.slot == node.first_slot + position, "an order has lost its slot"
        ahead, position = position, slot.behind
    assert slot_of(state, node, NO_SLOT).ahead == ahead, "a node's tail is not its last slot"
    assert node.free_slots == free_slots, "a node's free slots are wrong"
