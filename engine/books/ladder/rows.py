"""The tables of the `ladder` book."""

from twinbook.engine.state.pool import Pool
from twinbook.engine.state.rows import Level, Order
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Struct, Table, i32, i64

DIGIT_BITS = 6
RUNGS = 1 << DIGIT_BITS  # of a page: one for each bit of its occupancy word


class Page(Struct):
    """A radix node: two or more keys that agree above one base-64 digit, indexed by that digit."""

    occupied: i64  # a bit for each rung
    key: i64  # any key that belongs here
    page: i32  # the page that holds this one
    shift: i32  # where the digit is in a key


class Rung(Struct):
    """One child slot of a page."""

    child: i32  # a level, the negated number of a page, or NIL; so is a book side's `root`


class LadderOrder(Order):
    ahead: i32
    behind: i32


class LadderLevel(Level):
    head: i32
    tail: i32
    page: i32
    spare32: i32


class LadderTables(State):
    orders: Table[LadderOrder]
    levels: Table[LadderLevel]
    pages: Table[Page]
    page_pool: Pool
    rungs: Table[Rung]
