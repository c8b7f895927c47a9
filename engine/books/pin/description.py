"""The shape of the `pin` book's trees and chains, as a snapshot records it for an auditor."""

from twinbook.engine.books.pin.chain import head_of, slot_of
from twinbook.engine.books.pin.levels import join_tree
from twinbook.engine.books.pin.rows import NO_SLOT, PinTables
from twinbook.engine.compiler.jit import entry
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import BOOK_SIDES, FIRST_BOOK_SIDES
from twinbook.engine.state.versions import is_upgraded
from twinbook.engine.structs import Rows, Struct, i32, i64


class TreeLevel(Struct):
    """A level, in the order of the snapshot's orders. Ranks and heights determine the tree."""

    rank: i64
    half: i32  # see `resting_orders.book_side_index`; format 1 counts FIRST_BOOK_SIDES
    height: i32
    orders: i32
    nodes: i32


class ChainNode(Struct):
    """A node, in priority order, holding the next `orders` of the snapshot's orders."""

    capacity: i32
    orders: i32


def describe(state: PinTables) -> dict[str, Rows]:
    """Return every level and every node, having put the recent levels in their trees."""
    levels = TreeLevel.zeros(state.row("level_pool")["live"])
    nodes = ChainNode.zeros(state.row("arena")["nodes"])
    level_count, node_count = _describe(state, levels, nodes)
    return {"pin_levels": levels[:level_count], "pin_nodes": nodes[:node_count]}


@entry
def _describe(state: PinTables, levels: Rows, nodes: Rows) -> tuple[int, int]:
    for recent in range(len(state.recent_levels)):
        join_tree(state, recent)
    level_count = node_count = 0
    unused_sides = 0 if is_upgraded(state) else BOOK_SIDES - FIRST_BOOK_SIDES
    for side_index in range(BOOK_SIDES * state.venue.instruments):
        index = state.halves[side_index].best
        while index != NIL:
            level, row = state.levels[index], levels[level_count]
            row.rank, row.orders, row.height = level.rank, level.orders, level.height
            row.half = side_index - side_index // BOOK_SIDES * unused_sides
            node_index = level.head
            while node_index != NIL:
                node = state.nodes[node_index]
                nodes[node_count].capacity = node.capacity
                position = head_of(state, node)
                while position != NO_SLOT:
                    nodes[node_count].orders += 1
                    position = slot_of(state, node, position).behind
                row.nodes += 1
                node_count += 1
                node_index = node.behind
            level_count += 1
            index = level.worse
    return level_count, node_count
