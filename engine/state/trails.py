"""The index of trailing stops, in which a trade costs nothing unless it sets a new best price.

Prices are negated for buy stops, so that on either side a stop trails the highest since it arrived.
Each stop keeps only the highest from its own arrival to the next stop's. What it trails is then the
highest of its own and all newer ones, and a trade has only the newest to update.

The stops of one side are the leaves of a crit-bit tree, from oldest to newest. Each node sums up
its leaves, so the first stop that a trade reaches is found in one descent.
"""

from twinbook.engine.compiler.intrinsics import clear, highest_bit
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, MAX_PRICE, Side
from twinbook.engine.state.pool import NIL, give_back, take
from twinbook.engine.state.rows import Order, TrailTree
from twinbook.engine.state.tables import State

NODES_PER_STOP = 2
NO_TRADE = -2 * MAX_PRICE  # lower than any price


@inline
def trail_of(order: Order) -> int:
    """Return how many ticks a trailing stop stays from the best price."""
    return order.hidden


@compiled
def add(state: State, index: int) -> None:
    """Enter a stop as the newest of its side, trailing the last or else the reference price."""
    order, nodes = state.orders[index], state.trail_nodes
    tree, leaf = _tree_of(state, order.instrument, order.side), _new_node(state)
    state.rare_links[index].trail_node = leaf
    nodes[leaf].order, nodes[leaf].shortest = index, trail_of(order)
    if tree.root == NIL:
        tree.root = leaf
    else:
        nodes[leaf].key = nodes[tree.newest].key + 1
        bit, older = highest_bit(nodes[leaf].key ^ nodes[tree.newest].key), tree.newest
        while nodes[older].parent != NIL and nodes[nodes[older].parent].key < bit:
            older = nodes[older].parent
        branch = _new_node(state)
        _replace(state, tree, older, branch)
        nodes[branch].key, nodes[branch].older, nodes[branch].newer = bit, older, leaf
        nodes[older].parent = nodes[leaf].parent = branch
    tree.newest = leaf
    instrument = state.instruments[order.instrument]
    has_traded = instrument.last_price != ABSENT
    set_best_price(
        state, index, instrument.last_price if has_traded else instrument.reference_price
    )


@compiled
def remove(state: State, index: int) -> None:
    """Take a stop out, handing what it has seen to the one before it."""
    order, nodes, leaf = state.orders[index], state.trail_nodes, state.rare_links[index].trail_node
    tree, branch = _tree_of(state, order.instrument, order.side), nodes[leaf].parent
    previous = _previous(state, leaf)
    if branch == NIL:
        tree.root = NIL
    else:
        sibling = nodes[branch].older + nodes[branch].newer - leaf
        _replace(state, tree, branch, sibling)
        give_back(state.trail_pool, nodes, branch)
        _sum_up(state, sibling)
    if previous != NIL:
        nodes[previous].highest = max(nodes[previous].highest, nodes[leaf].highest)
        _sum_up(state, previous)
    if tree.newest == leaf:
        tree.newest = previous
    give_back(state.trail_pool, nodes, leaf)


@inline
def follow(state: State, instrument_id: int, side: int, price: int) -> bool:
    """Let one side's stops trail a price. Return whether it has reached any of them."""
    tree, signed = _tree_of(state, instrument_id, side), _signed(side, price)
    if tree.root == NIL:
        return False
    if signed > state.trail_nodes[tree.newest].highest:
        state.trail_nodes[tree.newest].highest = signed
        _sum_up(state, tree.newest)
    return state.trail_nodes[tree.root].stop >= signed


@compiled
def first_reached(state: State, instrument_id: int, side: int, price: int) -> tuple[int, int]:
    """Return the oldest stop that a trade has reached, and its stop price. There must be one."""
    nodes, later = state.trail_nodes, NO_TRADE
    index = _tree_of(state, instrument_id, side).root
    while nodes[index].order == NIL:
        branch = nodes[index]
        older, highest = nodes[branch.older], max(later, nodes[branch.newer].highest)
        if max(older.stop, highest - older.shortest) >= _signed(side, price):
            index, later = branch.older, highest
        else:
            index = branch.newer
    leaf = nodes[index]
    return leaf.order, _signed(side, max(later, leaf.highest) - leaf.shortest)


@compiled
def best_price_of(state: State, index: int) -> int:
    """Return the price that a stop trails, or ABSENT if there has been none."""
    nodes, node = state.trail_nodes, state.rare_links[index].trail_node
    highest = nodes[node].highest
    while nodes[node].parent != NIL:
        branch = nodes[nodes[node].parent]
        if branch.older == node:
            highest = max(highest, nodes[branch.newer].highest)
        node = nodes[node].parent
    return ABSENT if highest == NO_TRADE else _signed(state.orders[index].side, highest)


@compiled
def set_best_price(state: State, index: int, price: int) -> None:
    """Make a stop trail a price, or ABSENT, that is no better than any older stop's."""
    leaf = state.rare_links[index].trail_node
    signed = NO_TRADE if price == ABSENT else _signed(state.orders[index].side, price)
    state.trail_nodes[leaf].highest = signed
    _sum_up(state, leaf)


@inline
def _signed(side: int, price: int) -> int:
    return -price if side == Side.BUY else price


@inline
def _tree_of(state: State, instrument_id: int, side: int) -> TrailTree:
    return state.trail_trees[2 * instrument_id + side - Side.BUY]


@inline
def _new_node(state: State) -> int:
    index = take(state.trail_pool, state.trail_nodes)
    clear(state.trail_nodes[index])
    return index


@inline
def _replace(state: State, tree: TrailTree, old: int, new: int) -> None:
    """Hang a node where another hangs."""
    parent = state.trail_nodes[new].parent = state.trail_nodes[old].parent
    if parent == NIL:
        tree.root = new
    elif state.trail_nodes[parent].older == old:
        state.trail_nodes[parent].older = new
    else:
        state.trail_nodes[parent].newer = new


@inline
def _previous(state: State, index: int) -> int:
    """Return the leaf before a leaf, or NIL."""
    nodes = state.trail_nodes
    while nodes[index].parent != NIL and nodes[nodes[index].parent].older == index:
        index = nodes[index].parent
    if nodes[index].parent == NIL:
        return NIL
    index = nodes[nodes[index].parent].older
    while nodes[index].order == NIL:
        index = nodes[index].newer
    return index


@compiled
def _sum_up(state: State, index: int) -> None:
    """Work out the sums of a node, and of each node above it."""
    while index != NIL:
        node = state.trail_nodes[index]
        if node.order != NIL:
            node.stop = node.highest - node.shortest
        else:
            older, newer = state.trail_nodes[node.older], state.trail_nodes[node.newer]
            node.highest = max(older.highest, newer.highest)
            node.shortest = min(older.shortest, newer.shortest)
            node.stop = max(max(older.stop, newer.stop), newer.highest - older.shortest)
        index = node.parent
