"""Finds a live order by its account and id: open addressing with linear probing.

An id is a number or, where `name` is not NIL, that row of `texts`.
"""

import numpy as np

from twinbook.engine.intrinsics import fold_multiply
from twinbook.engine.jit import compiled, entry, inline
from twinbook.engine.pool import NIL
from twinbook.engine.records import Text
from twinbook.engine.rows import IdSlot, Order
from twinbook.engine.state import State

SLOTS_PER_ORDER = 4  # at least, so that most look-ups end at the first; lengths are powers of two
HASH_MASK = 2**31 - 1


@inline
def hash_id(state: State, account: int, number: int, name: int) -> int:
    """Return the keyed hash of an account's id."""
    key = state.hash_key
    value = int(np.int64(number)) if name == NIL else _fold_text(state, state.texts[name])
    mixed = fold_multiply(value ^ key.first, account ^ key.second)
    return fold_multiply(mixed, key.third) & HASH_MASK


@inline
def find(state: State, id_hash: int, account: int, number: int, name: int) -> int:
    """Return the account's live order with this id, or NIL."""
    mask = len(state.ids) - 1
    position = id_hash & mask
    while state.ids[position].order != NIL:
        slot = state.ids[position]
        if slot.id_hash == id_hash and _has_id(
            state, state.orders[slot.order], account, number, name
        ):
            return slot.order
        position = (position + 1) & mask
    return NIL


@inline
def add(state: State, order: int) -> None:
    """Index an order whose id is free."""
    id_hash = state.orders[order].id_hash
    mask = len(state.ids) - 1
    position = id_hash & mask
    while state.ids[position].order != NIL:
        position = (position + 1) & mask
    state.ids[position].order = order
    state.ids[position].id_hash = id_hash


@inline
def remove(state: State, order: int) -> None:
    """Forget an order, moving back any entry that the gap would cut off from its home."""
    mask = len(state.ids) - 1
    gap = state.orders[order].id_hash & mask
    while state.ids[gap].order != order:
        gap = (gap + 1) & mask
    position = (gap + 1) & mask
    while state.ids[position].order != NIL:
        slot = state.ids[position]
        if (position - slot.id_hash) & mask >= (position - gap) & mask:
            state.ids[gap].order = slot.order
            state.ids[gap].id_hash = slot.id_hash
            gap = position
        position = (position + 1) & mask
    state.ids[gap].order = NIL


@inline
def room(state: State) -> int:
    """Return how many more orders the index can take."""
    return len(state.ids) // SLOTS_PER_ORDER - state.order_pool.live


def reserve(state: State, count: int) -> None:
    """Make `room` at least `count`."""
    needed = SLOTS_PER_ORDER * (int(state.row("order_pool")["live"]) + count)
    if len(state.arrays["ids"]) < needed:
        state.attach("ids", IdSlot.zeros(1 << (needed - 1).bit_length()))
        _index_all(state)


@entry
def _index_all(state: State) -> None:
    for account in range(state.venue.accounts):
        order = state.accounts[account].oldest_order
        while order != NIL:
            add(state, order)
            order = state.orders[order].newer


@inline
def _has_id(state: State, order: Order, account: int, number: int, name: int) -> bool:
    if order.account != account:
        return False
    if name == NIL or order.name == NIL:
        return order.name == name and order.id == number
    return _same_text(state.texts[name], state.texts[order.name])


@inline
def _words(text: Text) -> tuple[int, ...]:
    return (
        text.word0, text.word1, text.word2, text.word3,
        text.word4, text.word5, text.word6, text.word7,
    )  # fmt: skip


@compiled
def _same_text(first: Text, second: Text) -> bool:
    return _words(first) == _words(second)


@compiled
def _fold_text(state: State, text: Text) -> int:
    folded = state.hash_key.second
    for word in _words(text):
        folded = fold_multiply(folded ^ word, state.hash_key.third) + state.hash_key.first
    return folded
