"""The inference of orders that a file names but never adds.

The messages go to a temporary file, and are read from last to first. That pass sums what later
messages take from each order, and forgets the order at its ADD, so it holds only orders that were
resting. One that has no ADD rested before the file began, or arrived outside LOBSTER's window.
Nasdaq's ids rise with time, so there it is added just before the first order with a higher id.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from twinbook.cli.importing.books import Books, find_order, free_order, new_order, scope_of
from twinbook.cli.importing.messages import Kind, Message, Reading
from twinbook.engine.compiler.jit import entry
from twinbook.engine.records import MAX_QTY
from twinbook.engine.structs import Rows

CHUNK_MESSAGES = 2**16

_MESSAGE_BYTES = Message.dtype.itemsize
_NEVER = 2**62


def with_inferred_orders(reading: Reading, folder: Path | None) -> Iterator[Rows]:
    """Yield the messages with `claimed` filled in, and among them an ADD for each missing one."""
    with tempfile.TemporaryFile(dir=folder) as spool, tempfile.TemporaryFile(dir=folder) as found:
        for batch in reading.batches:
            spool.write(batch.data)
        chunks = -(-spool.tell() // (CHUNK_MESSAGES * _MESSAGE_BYTES))
        highest = [-1]  # of the ids that were added before each chunk
        for chunk in range(chunks - 1 if reading.has_window else 0):
            highest.append(int(_highest_ids(_load(spool, chunk), highest[-1])[-1]))
        books, offsets = Books(reading.has_ids_by_stock), []
        for chunk in reversed(range(chunks)):
            messages = _load(spool, chunk)
            books.make_room(len(messages))
            books.attach("messages", messages)
            _sum_claims(books, chunk * CHUNK_MESSAGES)
            spool.seek(-messages.nbytes, os.SEEK_CUR)
            spool.write(messages.data)
            offsets.append(found.tell())
            for array in _take_arrivals(books, chunk, highest if reading.has_window else None):
                np.save(found, array)
        del books
        for chunk, offset in enumerate(reversed(offsets)):
            found.seek(offset)
            positions, adds = np.load(found), np.load(found)
            whole = f"V{_MESSAGE_BYTES}"  # which is copied faster than field by field
            merged = np.insert(_load(spool, chunk).view(whole), positions, adds.view(whole))
            yield merged.view(Message.dtype)


def _load(spool: IO[bytes], chunk: int) -> Rows:
    spool.seek(chunk * CHUNK_MESSAGES * _MESSAGE_BYTES)
    return np.frombuffer(bytearray(spool.read(CHUNK_MESSAGES * _MESSAGE_BYTES)), Message.dtype)


def _highest_ids(messages: Rows, before: int) -> Rows:
    """Return the highest id that has been added, as of each message."""
    added = np.where(messages["kind"] == Kind.ADD, messages["id"], before)
    return np.maximum(np.maximum.accumulate(added), before)


def _take_arrivals(books: Books, chunk: int, highest: list[int] | None) -> tuple[Rows, Rows]:
    """Forget the orders that arrived unseen in a chunk. Return their places and their ADDs."""
    messages, orders = books.arrays["messages"], books.arrays["orders"]
    is_first = chunk == 0
    orders = orders[: books.row("pools")["last_order"] + 1 if highest or is_first else 0]
    has_arrived = (orders["side"] != 0) & (orders["is_inferred"] != 0)
    if highest:
        has_arrived &= orders["id"] > highest[chunk]
    rows = np.flatnonzero(has_arrived)
    orders = orders[rows]
    _forget(books, rows)
    if highest:
        positions = np.searchsorted(_highest_ids(messages, highest[chunk]), orders["id"])
        positions = np.minimum(positions, orders["first_message"] - chunk * CHUNK_MESSAGES)
        order = np.lexsort((orders["id"], positions))
    else:
        positions = _starts_of_books(messages, orders["stock"])
        order = np.lexsort((orders["id"], orders["first_execution"], positions))
    orders, positions = orders[order], positions[order]
    adds = Message.zeros(len(orders))
    for field in ("id", "price", "claimed", "stock", "side", "is_inferred"):
        adds[field] = orders[field]
    adds["qty"], adds["kind"] = orders["claimed"], Kind.ADD
    adds["time"] = messages["time"][np.minimum(positions, len(messages) - 1)]
    return positions, adds


def _starts_of_books(messages: Rows, stocks: Rows) -> Rows:
    """Return the file's start for each stock, or the place after a CLEAR that opens its book."""
    present, firsts = np.unique(messages["stock"], return_index=True)
    is_cleared = messages["kind"][firsts] == Kind.CLEAR
    starts = np.zeros(max(present.max(), stocks.max(initial=0), 0) + 1, np.int64)
    starts[present[is_cleared]] = firsts[is_cleared] + 1
    return starts[stocks]


@entry
def _forget(books: Books, rows: Rows) -> None:
    for index in rows:
        free_order(books, index)


@entry
def _sum_claims(books: Books, start: int) -> None:
    for position in range(len(books.messages) - 1, -1, -1):
        message = books.messages[position]
        kind, scope = message.kind, scope_of(books, message.stock)
        if not (Kind.ADD <= kind <= Kind.MODIFY and message.side):
            continue
        index = find_order(books, scope, message.id)
        order = books.orders[index]
        # A modify tells the size that an order had only if it left the price alone.
        if index and kind != Kind.DELETE and (order.is_inferred or order.price == message.price):
            message.claimed = order.claimed
        if kind == Kind.ADD:
            if index:
                free_order(books, index)
            continue
        if not index:
            order = books.orders[new_order(books, scope, message.id, message.stock, message.side)]
            order.first_execution = _NEVER
        order.is_inferred = kind != Kind.MODIFY
        order.claimed = min(message.qty + (message.claimed if order.is_inferred else 0), MAX_QTY)
        order.side, order.price, order.first_message = message.side, message.price, start + position
        if kind == Kind.EXECUTE:
            order.first_execution = start + position
