"""The changes to the importer's books, each with the row that makes the engine do the same."""

from twinbook.cli.importing.books import (
    UNNAMED,
    Books,
    Order,
    OutputRow,
    RowKind,
    dequeue,
    enqueue,
    first_order,
    free_order,
    opposite,
    rank_of,
)
from twinbook.engine.compiler.intrinsics import copy
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Side


@inline
def next_row(books: Books) -> OutputRow:
    """Return the next row of the output, to be filled in."""
    books.run.rows += 1
    return books.events[books.run.rows - 1]


@compiled
def end_taker(books: Books) -> None:
    """Write the taker of the latest executions, if it has not been written."""
    if books.taker.qty:
        copy(next_row(books), books.taker)
        books.taker.qty = 0


@compiled
def write(books: Books, kind: int, order: Order) -> None:
    """Write a command about an order, unless the engine does not have that order."""
    if order.is_held:
        return
    end_taker(books)
    row, run = next_row(books), books.run
    row.time, row.kind, row.id, row.stock = run.time, kind, order.id, order.stock
    row.side, row.price, row.qty = order.side, order.price, order.qty
    row.is_unnamed = order.scope == UNNAMED
    remainder = order.price % run.price_step
    while remainder:
        run.price_step, remainder = remainder, run.price_step % remainder


@compiled
def crossed_order(books: Books, stock: int, side: int, price: int) -> int:
    """Return the order that one at this price would trade with first, or 0."""
    best = first_order(books, stock, opposite(side), 0)
    return best if best and rank_of(side, price) <= rank_of(side, books.orders[best].price) else 0


@compiled
def rest(books: Books, index: int) -> None:
    """Queue a new order. One that would trade is held back until it would not."""
    order = books.orders[index]
    order.is_held = crossed_order(books, order.stock, order.side, order.price) != 0
    books.counts.held += order.is_held
    enqueue(books, index)
    write(books, RowKind.NEW, order)


@compiled
def release_held(books: Books, stock: int) -> None:
    """Enter the orders that were held back and would no longer trade."""
    for side in (Side.BUY.value, Side.SELL.value):
        index = first_order(books, stock, side, 1)
        while index and not crossed_order(books, stock, side, books.orders[index].price):
            dequeue(books, index)
            rest(books, index)
            index = first_order(books, stock, side, 1)


@compiled
def shrink(books: Books, index: int, qty: int) -> None:
    """Take up to `qty` from an order, with no row. At nothing, it leaves the book."""
    order = books.orders[index]
    if qty < order.qty:
        order.qty -= qty
        books.levels[order.level].qty -= qty
    else:
        dequeue(books, index)
        free_order(books, index)


@compiled
def reduce(books: Books, index: int, qty: int) -> None:
    """Cancel up to `qty` of an order. What is left keeps its place."""
    order = books.orders[index]
    if qty >= order.qty:
        write(books, RowKind.CANCEL, order)
        shrink(books, index, qty)
    elif qty > 0:
        shrink(books, index, qty)
        write(books, RowKind.MODIFY, order)


@inline
def cancel(books: Books, index: int) -> None:
    """Cancel all of an order."""
    reduce(books, index, books.orders[index].qty)


@compiled
def remove_unseen(books: Books, index: int) -> None:
    """Cancel an order that the exchange must have removed outside the file's window."""
    books.counts.removed += books.orders[index].scope != UNNAMED
    cancel(books, index)


@compiled
def send_back(books: Books, index: int) -> None:
    """Move an order to the back of its queue."""
    write(books, RowKind.CANCEL, books.orders[index])
    dequeue(books, index)
    enqueue(books, index)
    write(books, RowKind.NEW, books.orders[index])
