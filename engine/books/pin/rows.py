"""The tables of the `pin` book."""

from typing import Annotated

from twinbook.engine.state.rows import Level, Order
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Struct, Table, i8, i16, i32, i64

MAX_CAPACITY = 32
NO_SLOT = -1
HINTS = 2**16
HINT_BITS = 64  # in a row of `valid_hints`
RECENT_LEVELS = 256  # a power of two


class Node(Struct):
    """A run of contiguous slots, whose place and capacity never change."""

    free_slots: i64  # a bit for each
    ahead: i32  # the neighbours in the level's chain
    behind: i32
    first_slot: i32
    capacity: i32


class Slot(Struct):
    """An order, and its priority indicator: the slots that rank just before and after it.

    Before each node's slots is one at position NO_SLOT, which has no order and closes the ring.
    """

    order: i32
    ahead: i8
    behind: i8
    spare16: i16


class PinOrder(Order):
    node: i32
    slot: i32  # a row of `slots`


class PinLevel(Level):
    head: i32  # the ends of the chain of nodes
    tail: i32
    better: i32  # the neighbours in price order
    worse: i32
    parent: i32
    left: i32  # towards better prices
    right: i32
    height: i16  # 0 until it joins the tree
    recent: i16  # until then, its row of `recent_levels`


class Arena(Struct):
    """How many nodes and slots have been made, and where the next new level is noted."""

    nodes: i32
    slots: i32
    next_recent: i32


class Unused(Struct):
    """The unused nodes of one capacity, and the unused levels that have such a node."""

    node: i32  # linked by `behind`
    level: i32  # linked by `worse`


class LevelRef(Struct):
    level: i32


class Bits(Struct):
    bits: i64


class PinTables(State):
    orders: Table[PinOrder]
    levels: Table[PinLevel]
    nodes: Table[Node]
    slots: Table[Slot]
    unused: Annotated[Table[Unused], MAX_CAPACITY + 1]  # by capacity
    arena: Arena
    recent_levels: Annotated[Table[LevelRef], RECENT_LEVELS]  # a ring; NIL for one that has gone
    valid_hints: Annotated[Table[Bits], HINTS // HINT_BITS]  # set only if the level is still there
    hints: Annotated[Table[LevelRef], HINTS]  # the level last used among the prices of a row
