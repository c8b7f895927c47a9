"""The correction of a book to the levels that LOBSTER's order book file shows.

Size that no message explains becomes an order with an id of the importer's own. Size that is
missing is taken from those, and from orders of which later messages do not claim all.
"""

from twinbook.cli.importing import changes
from twinbook.cli.importing.books import UNNAMED, Books, lane_of, new_order, rank_of
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Side
from twinbook.engine.structs import Rows

MAX_VISITED = 1024  # orders of one level, for each message


@compiled
def correct(books: Books, stock: int, depth: Rows, line: int) -> None:
    """Make a stock's best levels those of one line of `depth`, unless that shows a crossed book."""
    if depth[line, 1] and depth[line, 3] and depth[line, 2] >= depth[line, 0]:
        return
    bids_lack = _trim(books, stock, Side.BUY, depth, line)
    asks_lack = _trim(books, stock, Side.SELL, depth, line)
    changes.release_held(books, stock)
    if bids_lack:
        _fill(books, stock, Side.BUY, depth, line)
    if asks_lack:
        _fill(books, stock, Side.SELL, depth, line)


@inline
def _first_column(side: int) -> int:
    return 2 if side == Side.BUY else 0


@compiled
def _trim(books: Books, stock: int, side: int, depth: Rows, line: int) -> bool:
    """Remove what the line does not show, and tell whether it shows more than there is."""
    levels, index, lacks = books.levels, lane_of(books, stock, side, 0).first, False
    for column in range(_first_column(side), depth.shape[1], 4):
        rank, size = rank_of(side, depth[line, column]), depth[line, column + 1]
        while index and (not size or levels[index].rank < rank):
            emptied, index = levels[index], levels[index].next
            for _ in range(emptied.count):
                changes.remove_unseen(books, emptied.head)
        if not size:
            break
        if index and levels[index].rank == rank:
            present, index, qty = index, levels[index].next, levels[index].qty
            if qty > size:
                _take_unclaimed(books, present, qty - size)
            lacks |= qty < size
        else:
            lacks = True
    return lacks


@compiled
def _take_unclaimed(books: Books, level: int, excess: int) -> None:
    """Take `excess`, which is less than all, from a level: from unnamed orders if they have it."""
    for only_unnamed in (True, False):
        index = books.levels[level].tail
        for _ in range(MAX_VISITED):
            if not index or not excess:
                break
            order = books.orders[index]
            before, qty = order.previous, min(excess, order.qty - order.claimed)
            if qty > 0 and (order.scope == UNNAMED) == only_unnamed:
                books.counts.removed += qty == order.qty and not only_unnamed
                changes.reduce(books, index, qty)
                excess -= qty
            index = before


@compiled
def _fill(books: Books, stock: int, side: int, depth: Rows, line: int) -> None:
    levels, index = books.levels, lane_of(books, stock, side, 0).first
    for column in range(_first_column(side), depth.shape[1], 4):
        price, missing = depth[line, column], depth[line, column + 1]
        while index and levels[index].rank <= rank_of(side, price):
            missing -= levels[index].qty if levels[index].rank == rank_of(side, price) else 0
            index = levels[index].next
        if missing > 0 and not changes.crossed_order(books, stock, side, price):
            books.counts.unnamed += 1
            added = new_order(books, UNNAMED, books.counts.unnamed, stock, side)
            order = books.orders[added]
            order.price, order.qty, order.is_inferred = price, missing, True
            changes.rest(books, added)
