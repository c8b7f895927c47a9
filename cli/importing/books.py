"""An exchange's books as the importer follows them: orders by id, and queues by price.

Row 0 of each table stands for none. A side's levels are linked from first to last, and also form a
treap, so that no order of prices makes finding one slow.
"""

import secrets
from enum import IntEnum

from twinbook.cli.importing.messages import Message
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.compiler.memory import Memory
from twinbook.engine.records import Side
from twinbook.engine.structs import Struct, Table, i8, i32, i64

UNNAMED = -1  # the scope of the ids that the importer makes up
LANES = 4  # of each stock: two sides, and on each the orders that are held back


class RowKind(IntEnum):
    NEW = 0
    CANCEL = 1
    MODIFY = 2
    TAKER = 3
    TRADE = 4  # one that the exchange made, which is not written; the next taker should make it


class OutputRow(Struct):
    time: i64
    id: i64
    price: i64
    qty: i64
    stock: i32
    kind: i8
    side: i8
    is_unnamed: i8
    spare: i8


class Order(Struct):
    id: i64
    price: i64
    qty: i64
    claimed: i64  # how much of it later messages take
    first_message: i64  # in the pass from the end: the earliest so far that names it,
    first_execution: i64  # and the earliest that executes it
    scope: i32  # within which its id is unique
    stock: i32
    level: i32
    previous: i32
    next: i32
    chain: i32  # the next in its bucket, or among the free rows
    side: i8
    is_inferred: i8  # so its place in the queue is an estimate
    is_held: i8  # back from the engine, since it would trade and the exchange did not trade it
    spare: i8
    spare32: i32


class Level(Struct):
    rank: i64  # the price, with the sign that puts the first level lowest
    qty: i64
    weight: i64
    count: i32
    head: i32
    tail: i32
    previous: i32
    next: i32  # also among the free rows
    left: i32
    right: i32
    spare: i32


class Lane(Struct):
    root: i32
    first: i32


class Bucket(Struct):
    order: i32


class Stock(Struct):
    is_halted: i8


class Pools(Struct):
    orders: i64  # in use
    last_order: i64  # the highest row that was ever used
    free_order: i64
    last_level: i64
    free_level: i64
    salt: i64  # odd and random; nothing that is written depends on it
    shift: i64
    draws: i64


class Run(Struct):
    """The state of a translation."""

    time: i64
    rows: i64
    has_window: i64
    has_depth: i64
    has_ids_by_stock: i64
    price_step: i64  # divides every price so far
    takers: i64


class Counts(Struct):
    """What a translation has met; `report.py` has the meaning of each."""

    executions: i64
    passed_over: i64
    inferred: i64
    unnamed: i64
    removed: i64
    moved_up: i64
    held: i64
    unknown: i64
    unusable: i64
    partial_cancels: i64
    replaces: i64
    hidden: i64
    crosses: i64
    cross_fills: i64
    broken: i64
    halts: i64
    clears: i64


class Books(Memory):
    """The books of all stocks, with the messages to apply and the rows that result."""

    pools: Pools
    run: Run
    counts: Counts
    taker: OutputRow  # one that further executions may still enlarge, if it has a quantity
    orders: Table[Order]
    levels: Table[Level]
    lanes: Table[Lane]
    buckets: Table[Bucket]
    stocks: Table[Stock]
    messages: Table[Message]
    events: Table[OutputRow]

    def __init__(self, has_ids_by_stock: bool) -> None:
        super().__init__()
        self.row("pools")["salt"] = secrets.randbits(63) | 1
        self.row("run")["has_ids_by_stock"] = has_ids_by_stock

    def make_room(self, more: int) -> None:
        """Make sure that so many more orders can be added."""
        pools = self.row("pools")
        needed = int(pools["orders"]) + more + 2
        self.reserve("orders", needed)
        self.reserve("levels", len(self.arrays["orders"]))
        if len(self.arrays["buckets"]) < needed:
            bits = needed.bit_length()
            self.attach("buckets", Bucket.zeros(2**bits))
            pools["shift"] = 64 - bits
            _fill_buckets(self)


@entry
def _fill_buckets(books: Books) -> None:
    for index in range(1, books.pools.last_order + 1):
        order = books.orders[index]
        if order.side:
            bucket = _bucket(books, order.scope, order.id)
            order.chain, bucket.order = bucket.order, index


@inline
def _mix(books: Books, number: int) -> int:
    mixed = number * books.pools.salt
    return (mixed ^ mixed >> 32 & 0xFFFFFFFF) * books.pools.salt


@inline
def _bucket(books: Books, scope: int, order_id: int) -> Bucket:
    mixed = _mix(books, order_id + _mix(books, scope))
    return books.buckets[mixed >> books.pools.shift & len(books.buckets) - 1]


@inline
def scope_of(books: Books, stock: int) -> int:
    """Return the scope of the ids of a stock's orders."""
    return stock if books.run.has_ids_by_stock else 0


@compiled
def find_order(books: Books, scope: int, order_id: int) -> int:
    """Return an order's row, or 0."""
    index = _bucket(books, scope, order_id).order
    while index and (books.orders[index].id != order_id or books.orders[index].scope != scope):
        index = books.orders[index].chain
    return index


@compiled
def new_order(books: Books, scope: int, order_id: int, stock: int, side: int) -> int:
    """Return the row of a new order, which is in no queue and has no size."""
    pools = books.pools
    index = pools.free_order
    if index:
        pools.free_order = books.orders[index].chain
    else:
        index = pools.last_order = pools.last_order + 1
    pools.orders += 1
    order, bucket = books.orders[index], _bucket(books, scope, order_id)
    order.id, order.scope, order.stock, order.side = order_id, scope, stock, side
    order.qty = order.claimed = order.first_execution = order.is_inferred = order.is_held = 0
    order.chain, bucket.order = bucket.order, index
    return index


@compiled
def free_order(books: Books, index: int) -> None:
    """Forget an order that is in no queue."""
    order, pools = books.orders[index], books.pools
    bucket = _bucket(books, order.scope, order.id)
    if bucket.order == index:
        bucket.order = order.chain
    else:
        before = bucket.order
        while books.orders[before].chain != index:
            before = books.orders[before].chain
        books.orders[before].chain = order.chain
    order.side, order.chain, pools.free_order = Side.NONE, pools.free_order, index
    pools.orders -= 1


@inline
def opposite(side: int) -> int:
    """Return the other side."""
    return Side.BUY.value + Side.SELL.value - side


@inline
def rank_of(side: int, price: int) -> int:
    """Return a number that is lower for a better price."""
    return -price if side == Side.BUY else price


@inline
def lane_of(books: Books, stock: int, side: int, is_held: int) -> Lane:
    """Return a side's levels: the best first, but of orders that are held back the worst first."""
    return books.lanes[LANES * stock + 2 * is_held + side - Side.BUY.value]


@inline
def first_order(books: Books, stock: int, side: int, is_held: int) -> int:
    """Return the first order of a lane's first level, or 0."""
    return books.levels[lane_of(books, stock, side, is_held).first].head


@compiled
def enqueue(books: Books, index: int) -> None:
    """Put an order at the back of the queue at its price."""
    order = books.orders[index]
    lane, rank = (
        lane_of(books, order.stock, order.side, order.is_held),
        rank_of(order.side, order.price),
    )
    order.level = _level_at(books, lane, -rank if order.is_held else rank)
    level = books.levels[order.level]
    order.previous, order.next = level.tail, 0
    if level.tail:
        books.orders[level.tail].next = index
    else:
        level.head = index
    level.tail = index
    level.count += 1
    level.qty += order.qty


@compiled
def dequeue(books: Books, index: int) -> None:
    """Take an order out of its queue."""
    order = books.orders[index]
    level = books.levels[order.level]
    if order.previous:
        books.orders[order.previous].next = order.next
    else:
        level.head = order.next
    if order.next:
        books.orders[order.next].previous = order.previous
    else:
        level.tail = order.previous
    level.count -= 1
    level.qty -= order.qty
    if not level.count:
        _remove_level(books, lane_of(books, order.stock, order.side, order.is_held), order.level)


@compiled
def _level_at(books: Books, lane: Lane, rank: int) -> int:
    """Find a level, or make it."""
    levels, pools = books.levels, books.pools
    node, before = lane.root, 0
    while node:
        if levels[node].rank == rank:
            return node
        before = node if levels[node].rank < rank else before
        node = levels[node].right if levels[node].rank < rank else levels[node].left
    index = pools.free_level
    if index:
        pools.free_level = levels[index].next
    else:
        index = pools.last_level = pools.last_level + 1
    level = levels[index]
    pools.draws += 1
    level.rank, level.weight = rank, _mix(books, pools.draws)
    level.previous, level.next = before, levels[before].next if before else lane.first
    _join_levels(books, lane, index, level.next)
    _join_levels(books, lane, before, index)
    _insert_in_treap(books, lane, index)
    return index


@compiled
def _insert_in_treap(books: Books, lane: Lane, index: int) -> None:
    levels, level = books.levels, books.levels[index]
    node, parent, is_right = lane.root, 0, False
    while node and levels[node].weight > level.weight:
        parent, is_right = node, levels[node].rank < level.rank
        node = levels[node].right if is_right else levels[node].left
    _set_child(books, lane, parent, is_right, index)
    lower = higher = index  # where the two parts of the subtree that it displaces go on
    while node:
        if levels[node].rank < level.rank:
            _set_child(books, lane, lower, lower != index, node)
            lower, node = node, levels[node].right
        else:
            _set_child(books, lane, higher, higher == index, node)
            higher, node = node, levels[node].left
    _set_child(books, lane, lower, lower != index, 0)
    _set_child(books, lane, higher, higher == index, 0)


@compiled
def _remove_level(books: Books, lane: Lane, index: int) -> None:
    levels, level = books.levels, books.levels[index]
    node, parent, is_right = lane.root, 0, False
    while node != index:
        parent, is_right = node, levels[node].rank < level.rank
        node = levels[node].right if is_right else levels[node].left
    left, right = level.left, level.right
    while left and right:
        if levels[left].weight > levels[right].weight:
            _set_child(books, lane, parent, is_right, left)
            parent, is_right, left = left, True, levels[left].right
        else:
            _set_child(books, lane, parent, is_right, right)
            parent, is_right, right = right, False, levels[right].left
    _set_child(books, lane, parent, is_right, left or right)
    _join_levels(books, lane, level.previous, level.next)
    level.next, books.pools.free_level = books.pools.free_level, index


@inline
def _set_child(books: Books, lane: Lane, parent: int, is_right: bool, child: int) -> None:
    if not parent:
        lane.root = child
    elif is_right:
        books.levels[parent].right = child
    else:
        books.levels[parent].left = child


@inline
def _join_levels(books: Books, lane: Lane, before: int, after: int) -> None:
    if before:
        books.levels[before].next = after
    else:
        lane.first = after
    if after:
        books.levels[after].previous = before
