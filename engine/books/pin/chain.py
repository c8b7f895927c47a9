"""A level's queue: a chain of nodes, none of them empty but the one that a vacant level keeps.

Priority lives in the indicators and not in a slot's position, so an order takes any free slot and
leaves from any place in the queue without moving another.
"""

from twinbook.engine.books.pin.rows import MAX_CAPACITY, NO_SLOT, Node, PinLevel, PinTables, Slot
from twinbook.engine.compiler.intrinsics import lowest_bit, prefetch, unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.state.pool import NIL

MAX_HOPS = 2  # the paper's D_max


@inline
def capacity_at(depth: int) -> int:
    """Return the slots of a new node `depth` ticks behind the best price: the paper's kappa."""
    halvings = int(depth >= 2) + int(depth >= 16) + int(depth >= 128)
    return MAX_CAPACITY >> halvings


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
    if unlikely((node.head == NO_SLOT) & (node.ahead != node.behind)):
        drop_node(state, state.levels[level_index], order.node)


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


@compiled
def _ensure_free_slot(state: PinTables, level: PinLevel) -> None:
    """Give a level's last node a free slot. Row NIL, a new level's last node, is always full."""
    if level.tail == NIL or not _push_forward(state, level.tail):
        _add_node(state, level)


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
                _vacate(state, state.nodes[source], state.nodes[source].head)
                target = source
            return True
    return False


@inline
def _head_order(state: PinTables, node_index: int) -> int:
    if node_index == NIL:
        return NIL
    node = state.nodes[node_index]
    return slot_of(state, node, node.head).order


@inline
def _append(state: PinTables, node_index: int, order: int) -> None:
    """Write an order to a free slot, as the node's lowest priority."""
    node = state.nodes[node_index]
    position = lowest_bit(node.free_slots)
    node.free_slots &= node.free_slots - 1
    slot = slot_of(state, node, position)
    slot.order = order
    slot.ahead = node.tail
    slot.behind = NO_SLOT
    if node.tail == NO_SLOT:
        node.head = position
    else:
        slot_of(state, node, node.tail).behind = position
    node.tail = position
    state.orders[order].node = node_index
    state.orders[order].slot = node.first_slot + position


@inline
def _vacate(state: PinTables, node: Node, position: int) -> None:
    slot = slot_of(state, node, position)
    ahead, behind = slot.ahead, slot.behind
    if ahead == NO_SLOT:
        node.head = behind
    else:
        slot_of(state, node, ahead).behind = behind
    if behind == NO_SLOT:
        node.tail = ahead
    else:
        slot_of(state, node, behind).ahead = ahead
    node.free_slots |= 1 << position


@inline
def _add_node(state: PinTables, level: PinLevel) -> None:
    best = state.levels[state.halves[level.half].best]
    index = _take_node(state, capacity_at(level.rank - best.rank))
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
    free = state.free_nodes[capacity]
    index = free.first
    if index != NIL:
        free.first = state.nodes[index].behind
        return index
    arena = state.arena
    arena.nodes += 1
    node = state.nodes[arena.nodes]
    node.first_slot = arena.slots
    node.capacity = capacity
    node.free_slots = (1 << capacity) - 1
    node.head = node.tail = NO_SLOT
    arena.slots += capacity
    return arena.nodes


@inline
def drop_node(state: PinTables, level: PinLevel, index: int) -> None:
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
    free = state.free_nodes[node.capacity]
    node.behind = free.first
    free.first = index
