"""The tables of the `pin` book."""

from twinbook.engine.state.rows import Level, Order
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Struct, Table, i8, i16, i32, i64

MAX_CAPACITY = 32
NO_SLOT = -1
HINTS = 2**14


class Node(Struct):
    """A run of contiguous slots, whose place and capacity never change."""

    free_slots: i64  # a bit for each
    ahead: i32  # the neighbours in the level's chain
    behind: i32
    first_slot: i32
    capacity: i8
    head: i8  # the slots of the node's highest and lowest priority
    tail: i8
    spare8: i8


class Slot(Struct):
    """An order, and its priority indicator: the slots that rank just before and after it."""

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
    height: i32


class Arena(Struct):
    """How many nodes and slots have been made."""

    nodes: i32
    slots: i32


class FreeNodes(Struct):
    """The unused nodes of one capacity, linked by `behind`."""

    first: i32


class Hint(Struct):
    """The level last used among the prices that share this row. It may have gone since."""

    level: i32


class PinTables(State):
    orders: Table[PinOrder]
    levels: Table[PinLevel]
    nodes: Table[Node]
    slots: Table[Slot]
    free_nodes: Table[FreeNodes]
    hints: Table[Hint]
    arena: Arena
