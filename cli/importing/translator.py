"""The translation of an exchange's messages to the commands that would cause them.

The translator keeps the book that the engine will have, so it knows before it writes a taker that
the taker will meet the order that the exchange executed.
"""

from collections.abc import Iterator

import numpy as np

from twinbook.cli.importing import changes, window
from twinbook.cli.importing.books import (
    LANES,
    Books,
    RowKind,
    dequeue,
    enqueue,
    find_order,
    first_order,
    new_order,
    opposite,
    scope_of,
)
from twinbook.cli.importing.messages import NO_STOCK, PRICE_PLACES, Kind, Message, Reading
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.records import MAX_PRICE, MAX_QTY, Side
from twinbook.engine.structs import Rows

CENT = 10 ** (PRICE_PLACES - 2)
MAX_REQUEUED = 1024  # orders of one level, to put an inferred order before them
SLICE_ROWS = 2**15
NO_DEPTH = np.zeros((0, 0), np.int64)

_SPARE_ROWS = 2 * MAX_REQUEUED + 16


class Translator:
    """A translator of one file's messages to rows, in order."""

    def __init__(self, reading: Reading) -> None:
        self._symbols = reading.symbols
        self._books = Books(reading.has_ids_by_stock)
        run = self._books.row("run")
        run["has_window"], run["has_depth"] = reading.has_window, reading.depth is not None
        run["price_step"] = CENT

    @property
    def counts(self) -> dict[str, int]:
        """How often each thing that is worth reporting has happened."""
        counts = self._books.arrays["counts"]
        return dict(zip(counts.dtype.names or (), counts[0].tolist(), strict=True))

    @property
    def price_step(self) -> int:
        """The largest tick, up to a cent, that every price so far is on."""
        return int(self._books.row("run")["price_step"])

    def translate(self, messages: Rows, depth: Rows = NO_DEPTH) -> Iterator[Rows]:
        """Yield rows, each array valid until the next. `depth` has a line for each real message."""
        books, position, line = self._books, 0, 0
        books.attach("messages", messages)
        books.reserve("stocks", len(self._symbols.names))
        books.reserve("lanes", LANES * len(self._symbols.names))
        while position < len(messages):
            books.make_room(SLICE_ROWS + depth.shape[1])
            room = 3 * len(books.arrays["orders"]) + _SPARE_ROWS
            books.reserve("events", room + SLICE_ROWS)
            position, line = _translate(books, depth, position, line)
            yield books.arrays["events"][: books.row("run")["rows"]]

    def finish(self) -> Rows:
        """Return the last taker, if it has yet to be written."""
        taker = self._books.arrays["taker"]
        return taker[taker["qty"] > 0]


@entry
def _translate(books: Books, depth: Rows, position: int, line: int) -> tuple[int, int]:
    """Go on from a message and its line of `depth`, until there is little room left."""
    run, room = books.run, len(books.orders) - depth.shape[1] - 2
    run.rows = 0
    while position < len(books.messages) and run.rows < SLICE_ROWS and books.pools.orders < room:
        message = books.messages[position]
        position += 1
        if message.kind != Kind.OTHER:
            run.time = max(run.time, message.time)
            stock = _apply(books, message)
            changes.release_held(books, stock)
        if run.has_depth and not message.is_inferred:
            window.correct(books, message.stock, depth, line)
            line += 1
    return position, line


@compiled
def _apply(books: Books, message: Message) -> int:
    """Apply a message, and return the stock that it was about."""
    if message.kind > Kind.MODIFY:
        _apply_to_stock(books, message)
        return message.stock
    index = find_order(books, scope_of(books, message.stock), message.id)
    stock = books.orders[index].stock if index else message.stock
    if message.kind == Kind.ADD:
        if index:
            changes.cancel(books, index)
            changes.release_held(books, stock)
        _add(books, message, message.qty, message.is_inferred)
        return message.stock
    if message.kind == Kind.REPLACE:
        _replace(books, message, index, stock)
    elif message.kind == Kind.MODIFY:
        _modify(books, message, index)
    else:
        _take(books, message, index)
    return stock


@compiled
def _apply_to_stock(books: Books, message: Message) -> None:
    counts, stock, kind = books.counts, books.stocks[message.stock], message.kind
    counts.hidden += kind == Kind.HIDDEN_TRADE
    counts.crosses += kind == Kind.CROSS
    counts.broken += kind == Kind.BROKEN_TRADE
    if kind == Kind.HALT or kind == Kind.RESUME:
        counts.halts += kind == Kind.HALT and not stock.is_halted
        stock.is_halted = kind == Kind.HALT
    elif kind == Kind.CLEAR:
        before = books.pools.orders
        for is_held in range(2):
            for side in (Side.BUY.value, Side.SELL.value):
                while first_order(books, message.stock, side, is_held):
                    changes.cancel(books, first_order(books, message.stock, side, is_held))
        counts.clears += books.pools.orders < before


@inline
def _is_usable(message: Message, qty: int) -> bool:
    is_placed = message.side != Side.NONE and message.stock != NO_STOCK
    return is_placed and 0 < message.price <= MAX_PRICE and 0 < qty <= MAX_QTY


@compiled
def _add(books: Books, message: Message, qty: int, is_inferred: int) -> int:
    """Add the order that a message describes, and return its row, or 0 if there can be none."""
    stock, side = message.stock, message.side
    if not _is_usable(message, qty):
        books.counts.unusable += 1
        return 0
    is_exact = not message.is_inferred  # in its time
    while books.run.has_window and not books.stocks[stock].is_halted:
        crossed = changes.crossed_order(books, stock, side, message.price)
        other = books.orders[crossed]
        if not crossed or not is_exact or (other.claimed and not other.is_inferred):
            break
        changes.remove_unseen(books, crossed)
    index = new_order(books, scope_of(books, stock), message.id, stock, side)
    order = books.orders[index]
    order.price, order.qty, order.claimed = message.price, qty, message.claimed
    order.is_inferred = is_inferred
    books.counts.inferred += is_inferred
    changes.rest(books, index)
    return index


@compiled
def _replace(books: Books, message: Message, index: int, stock: int) -> None:
    """An order that was never added has the one side on which its replacement does not trade."""
    if index:
        message.side = books.orders[index].side
        changes.cancel(books, index)
    else:
        could_buy = not changes.crossed_order(books, stock, Side.BUY, message.price)
        could_sell = not changes.crossed_order(books, stock, Side.SELL, message.price)
        if could_buy == could_sell:
            books.counts.unknown += 1
            return
        message.side = Side.BUY if could_buy else Side.SELL
        books.counts.inferred += 1
    books.counts.replaces += 1
    message.kind, message.id, message.stock = Kind.ADD, message.new_id, stock
    in_use = find_order(books, scope_of(books, stock), message.id)
    if in_use:
        changes.cancel(books, in_use)
    _add(books, message, message.qty, 0)


@compiled
def _modify(books: Books, message: Message, index: int) -> None:
    order, stock = books.orders[index], message.stock
    if not index:
        if message.qty:
            _add(books, message, message.qty, 1)
    elif message.price == order.price and message.side == order.side and message.qty <= order.qty:
        books.counts.partial_cancels += 0 < message.qty < order.qty
        changes.reduce(books, index, order.qty - message.qty)
    else:
        books.counts.replaces += 1
        is_plain = (
            message.side == order.side and _is_usable(message, message.qty) and not order.is_held
        )
        if is_plain and not changes.crossed_order(books, stock, order.side, message.price):
            dequeue(books, index)
            order.price, order.qty, order.is_inferred = message.price, message.qty, False
            enqueue(books, index)
            changes.write(books, RowKind.MODIFY, order)
        else:
            changes.cancel(books, index)
            _add(books, message, message.qty, 0)


@compiled
def _take(books: Books, message: Message, index: int) -> None:
    """Apply a message that cancels or executes an order."""
    counts, kind = books.counts, message.kind
    if not index and message.side and (kind == Kind.EXECUTE or message.claimed):
        index = _add(books, message, message.qty + message.claimed, 1)
    if not index:
        counts.unknown += not message.side
        counts.executions += kind == Kind.EXECUTE
        return
    order = books.orders[index]
    order.claimed = message.claimed
    if kind == Kind.DELETE:
        changes.cancel(books, index)
    elif kind == Kind.REDUCE:
        counts.partial_cancels += message.qty < order.qty
        changes.reduce(books, index, message.qty)
    elif kind == Kind.CROSS_FILL or (message.price and message.price != order.price):
        counts.cross_fills += 1
        changes.reduce(books, index, message.qty)
    elif message.qty:
        counts.executions += 1
        counts.hidden += message.qty > order.qty
        if _put_first(books, index):
            _execute(books, index, min(message.qty, order.qty))
        else:
            counts.passed_over += 1
            changes.reduce(books, index, message.qty)


@compiled
def _put_first(books: Books, index: int) -> bool:
    """Make an order the next to trade, if only what the importer assumed stands before it."""
    order, run = books.orders[index], books.run
    first = first_order(books, order.stock, order.side, 0)
    while first != index and run.has_window:
        other = books.orders[first]
        if order.is_held:
            first = changes.crossed_order(books, order.stock, order.side, order.price)
            if not first or books.orders[first].claimed:
                break
        elif other.level == order.level:
            if other.claimed or run.has_depth or order.is_inferred:
                break
        elif other.claimed and not other.is_inferred:
            break
        changes.remove_unseen(books, first)
        changes.release_held(books, order.stock)
        first = first_order(books, order.stock, order.side, 0)
    if first == index:
        return True
    count = books.levels[order.level].count
    if order.is_held or books.orders[first].level != order.level or count > MAX_REQUEUED:
        return False
    ahead = first
    while ahead != index and not order.is_inferred:
        other = books.orders[ahead]
        if not other.is_inferred and (other.claimed or not run.has_window):
            return False
        ahead = other.next
    books.counts.moved_up += 1
    for _ in range(count - 1):
        first = books.levels[order.level].head
        changes.send_back(books, order.next if first == index else first)
    return True


@compiled
def _execute(books: Books, index: int, qty: int) -> None:
    """Executions in a row, of one side and at one time, have one taker until one is partial."""
    order, taker, run = books.orders[index], books.taker, books.run
    is_same = taker.time == run.time and taker.stock == order.stock and taker.side != order.side
    if not (is_same and 0 < taker.qty <= MAX_QTY - qty):
        changes.end_taker(books)
        run.takers += 1
        taker.time, taker.kind, taker.id = run.time, RowKind.TAKER, run.takers
        taker.stock, taker.side = order.stock, opposite(order.side)
    taker.price = order.price
    taker.qty += qty
    trade = changes.next_row(books)
    trade.kind, trade.id, trade.price, trade.qty = RowKind.TRADE, order.id, order.price, qty
    if qty < order.qty:
        changes.end_taker(books)
    changes.shrink(books, index, qty)
