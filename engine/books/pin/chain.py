"""A level's queue: a chain of nodes, none of them empty unless the level is.

Priority lives in the indicators and not in a slot's position, so an order takes any free slot and
leaves from any place in the queue without moving another.
"""

import numpy as np

from twinbook.engine.books.pin.rows import MAX_CAPACITY, NO_SLOT, Node, PinLevel, PinTables, Slot
from twinbook.engine.compiler.intrinsics import highest_bit, lowest_bit, prefetch, unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.state.pool import NIL

MAX_HOPS = 2  # the paper's D_max
# By a depth's highest bit: halved from 2 ticks on, from 16, and from 128.
CAPACITIES = (MAX_CAPACITY >> np.searchsorted([1, 4, 7], range(64), "right")).astype(np.int8)


@inline
def capacity_at(depth: int) -> int:
    """Return the slots of a new node `depth` ticks behind the best price: the paper's kappa."""
    return int(CAPACITIES[highest_bit(depth | 1)])


@inline
def enqueue(state: PinTables, level_index: int, order: int) -> None:
    """Append an order to the last node, freeing a slot there or adding a node if it is full."""
    level = state.levels[level_index]
    if unlikely(state.nodes[level.tail].free_slots == 0):
        _ensure_free_slot(state, level)
    _append(state, level.tail, order)


@inline
def dequeue(state: PinTables, level_index: int, order_index: int) -> None:
    """Free an order's slot, and its node if that empties it, unless it is the level's only one."""
    order = state.orders[order_index]
    node = state.nodes[order.node]
    _vacate(state, node, order.slot - node.first_slot)
    if unlikely(node.ahead != node.behind) and head_of(state, node) == NO_SLOT:
        _drop_node(state, state.levels[level_index], order.node)


@inline
def first_order(state: PinTables, level: int) -> int:
    """Return the front of a level's queue."""
    return _head_order(state, state.levels[level].head)


@inline
def next_order(state: PinTables, order_index: int) -> int:
    """Return the order behind this one."""
    order = state.orders[order_index]
    node = state.nodes[order.node]
    behind = state.slots[order.slot].behind
    if behind == NO_SLOT:
        return _head_order(state, node.behind)
    return slot_of(state, node, behind).order


@inline
def prefetch_links(state: PinTables, order: int) -> None:
    """Start fetching what `dequeue` will need."""
    prefetch(state.nodes[state.orders[order].node], 0)
    prefetch(state.slots[state.orders[order].slot], 0)


@inline
def slot_of(state: PinTables, node: Node, position: int) -> Slot:
    """Return one of a node's slots."""
    return state.slots[node.first_slot + position]


@inline
def head_of(state: PinTables, node: Node) -> int:
    """Return the position of a node's highest priority, or NO_SLOT if it is empty."""
    return slot_of(state, node, NO_SLOT).behind


@compiled
def _ensure_free_slot(state: PinTables, level: PinLevel) -> None:
    """Give a level's last node a free slot."""
    if not _push_forward(state, level.tail):
        best = state.levels[state.halves[level.half].best]
        add_node(state, level, capacity_at(level.rank - best.rank))


@inline
def _push_forward(state: PinTables, last: int) -> bool:
    """Free a slot of the full last node, if a node within `MAX_HOPS` of it has one.

    Each hop is the paper's Push Forward: a node's first order becomes the last of the node ahead,
    which keeps the queue's order. Orders only ever join the back, so nothing is pushed back.
    """
    target = last
    for _ in range(MAX_HOPS):
        target = state.nodes[target].ahead
        if target == NIL:
            return False
        if state.nodes[target].free_slots != 0:
            while target != last:
                source = state.nodes[target].behind
                _append(state, target, _head_order(state, source))
                _vacate(state, state.nodes[source], head_of(state, state.nodes[source]))
                target = source
            return True
    return False


@inline
def _head_order(state: PinTables, node_index: int) -> int:
    if node_index == NIL:
        return NIL
    node = state.nodes[node_index]
    return slot_of(state, node, head_of(state, node)).order


@inline
def _append(state: PinTables, node_index: int, order: int) -> None:
    """Write an order to a free slot, as the node's lowest priority."""
    node = state.nodes[node_index]
    position = lowest_bit(node.free_slots)
    node.free_slots &= node.free_slots - 1
    slot, ends = slot_of(state, node, position), slot_of(state, node, NO_SLOT)
    tail = ends.ahead
    slot.order, slot.ahead, slot.behind = order, tail, NO_SLOT
    slot_of(state, node, tail).behind = ends.ahead = position
    state.orders[order].node = node_index
    state.orders[order].slot = node.first_slot + position


@inline
def _vacate(state: PinTables, node: Node, position: int) -> None:
    slot = slot_of(state, node, position)
    ahead, behind = slot.ahead, slot.behind
    slot_of(state, node, ahead).behind = behind
    slot_of(state, node, behind).ahead = ahead
    node.free_slots |= 1 << position


@inline
def add_node(state: PinTables, level: PinLevel, capacity: int) -> None:
    """Put an empty node at the end of a level's chain."""
    index = _take_node(state, capacity)
    state.nodes[index].ahead = level.tail
    state.nodes[index].behind = NIL
    if level.tail == NIL:
        level.head = index
    else:
        state.nodes[level.tail].behind = index
    level.tail = index


@inline
def _take_node(state: PinTables, capacity: int) -> int:
    """Return an empty node: a used one of that capacity, or else a new one."""
    unused = state.unused[capacity]
    index = unused.node
    if index != NIL:
        unused.node = state.nodes[index].behind
        return index
    arena = state.arena
    arena.nodes += 1
    node = state.nodes[arena.nodes]
    node.first_slot = arena.slots + 1
    node.capacity = capacity
    node.free_slots = (1 << capacity) - 1
    ends = slot_of(state, node, NO_SLOT)
    ends.ahead = ends.behind = NO_SLOT
    arena.slots += 1 + capacity
    return arena.nodes


@compiled
def _drop_node(state: PinTables, level: PinLevel, index: int) -> None:
    """Take an empty node out of its chain."""
    node = state.nodes[index]
    if node.ahead == NIL:
        level.head = node.behind
    else:
        state.nodes[node.ahead].behind = node.behind
    if node.behind == NIL:
        level.tail = node.ahead
    else:
        state.nodes[node.behind].ahead = node.ahead
    unused = state.unused[node.capacity]
    node.behind, unused.node = unused.node, index
