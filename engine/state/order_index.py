"""The index of live orders by account and id: open addressing with linear probing.

An id is a number or, where `name` is not NIL, that row of `texts`. A hash's top bits are its
bucket, so the index can move to a larger table from one end, a little before each command. Behind
the buckets is a slot for every order, so no run of full slots wraps round.
"""

from typing import NamedTuple

import numpy as np

from twinbook.engine.compiler.growth import blank_rows
from twinbook.engine.compiler.intrinsics import copy, fold_multiply, same_bytes, unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Text
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import IdSlot, Order
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Table

BUCKETS_PER_ORDER = 4  # at least, so that most look-ups end at the first
BUCKETS_PER_COMMAND = 32  # that move, so that a move ends long before the next is due
HASH_BITS = 31
HASHES = 1 << HASH_BITS


class IdSlotRef(NamedTuple):
    """A slot of the index. It is valid until the index next changes."""

    slots: Table[IdSlot]
    shift: int
    position: int
    order: int  # NIL if it is free


@inline
def hash_id(state: State, account: int, value: int) -> int:
    """Return the keyed hash of an account's id, which is a number or the fold of a text."""
    key = state.hash_key
    mixed = fold_multiply(int(np.int64(value)) ^ key.first, account ^ key.second)
    return fold_multiply(mixed, key.third) & (HASHES - 1)


@inline
def fold_text(state: State, text: Text) -> int:
    """Return a keyed hash of a text id."""
    key = state.hash_key
    return (
        fold_multiply(text.word0 ^ key.word0, text.word1 ^ key.word1)
        + fold_multiply(text.word2 ^ key.word2, text.word3 ^ key.word3)
        + fold_multiply(text.word4 ^ key.word4, text.word5 ^ key.word5)
        + fold_multiply(text.word6 ^ key.word6, text.word7 ^ key.word7)
    )


@inline
def hash_of(state: State, order: Order) -> int:
    """Return the hash of an order's id."""
    if order.name == NIL:
        return hash_id(state, order.account, order.id)
    return hash_id(state, order.account, fold_text(state, state.texts[order.name]))


@inline
def bucket_of(state: State, id_hash: int) -> IdSlot:
    """Return the slot where the search for a hash begins, once the index has moved."""
    return state.ids[id_hash >> state.id_index.shift]


@inline
def search(state: State, id_hash: int, account: int, number: int, name: int) -> IdSlotRef:
    """Return the slot of the account's live order with this id, or else the free one for it."""
    slots, shift = _table_of(state, id_hash)
    position = id_hash >> shift
    while True:
        order = slots[position].order
        if order == NIL or (
            slots[position].id_hash == id_hash
            and _has_id(state, state.orders[order], account, number, name)
        ):
            return IdSlotRef(slots, shift, position, order)
        position += 1


@inline
def put(slot_ref: IdSlotRef, id_hash: int, order: int) -> None:
    """Index an order in a free slot."""
    slot = slot_ref.slots[slot_ref.position]
    slot.order, slot.id_hash = order, id_hash


@inline
def vacate(slot_ref: IdSlotRef) -> None:
    """Free a slot, moving back any entry that the gap would cut off from its bucket."""
    slots, gap, position = slot_ref.slots, slot_ref.position, slot_ref.position + 1
    while unlikely(slots[position].order != NIL):
        if slots[position].id_hash >> slot_ref.shift <= gap:
            copy(slots[gap], slots[position])
            gap = position
        position += 1
    slots[gap].order = NIL


@inline
def slot_of(state: State, order: int) -> IdSlotRef:
    """Return the slot of a live order."""
    id_hash = state.orders[order].id_hash
    slots, shift = _table_of(state, id_hash)
    position = id_hash >> shift
    while unlikely(slots[position].order != order):
        position += 1
    return IdSlotRef(slots, shift, position, order)


@compiled
def move_on(state: State, commands: int) -> None:
    """Move the share of some commands, and then the rest of a run of full slots."""
    index, old = state.id_index, state.old_ids
    position = index.moved >> index.old_shift
    end = min(position + BUCKETS_PER_COMMAND * commands, HASHES >> index.old_shift)
    while position < end or old[position].order != NIL:
        slot = old[position]
        if slot.order != NIL:
            _insert(state.ids, slot.id_hash >> index.shift, slot.order, slot.id_hash)
            slot.order = NIL
        position += 1
    index.moved = min(HASHES, position << index.old_shift)


@inline
def is_moving(state: State) -> bool:
    """Tell whether part of the index is still in the old table."""
    return state.id_index.moved < HASHES


@inline
def free_capacity(state: State) -> int:
    """Return how many more orders the index can take; none until an emptied table is freed."""
    if len(state.old_ids) > 1 and not is_moving(state):
        return 0
    return (HASHES >> state.id_index.shift) // BUCKETS_PER_ORDER - state.order_pool.live


def reserve(state: State, count: int) -> None:
    """Make `free_capacity` at least `count`, except during a move, when there is plenty already."""
    index, live = state.row("id_index"), int(state.row("order_pool")["live"])
    needed = BUCKETS_PER_ORDER * (live + count)
    is_full = HASHES >> index["shift"] < needed and index["moved"] == HASHES
    if is_full or len(state.arrays["ids"]) == 1:
        bits = (needed - 1).bit_length()
        larger = blank_rows(IdSlot.dtype, 2**bits + 2**bits // BUCKETS_PER_ORDER + 1)
        state.attach("old_ids", state.arrays["ids"])
        state.attach("ids", larger)
        index["old_shift"], index["shift"] = index["shift"], HASH_BITS - bits
        index["moved"] = 0 if live else HASHES
    if index["moved"] == HASHES:
        state.attach("old_ids", IdSlot.zeros(1))


@inline
def _table_of(state: State, id_hash: int) -> tuple[Table[IdSlot], int]:
    if unlikely(id_hash >= state.id_index.moved):
        return _old_table(state)
    return state.ids, state.id_index.shift


@compiled
def _old_table(state: State) -> tuple[Table[IdSlot], int]:
    return state.old_ids, state.id_index.old_shift


@inline
def _insert(slots: Table[IdSlot], position: int, order: int, id_hash: int) -> None:
    while slots[position].order != NIL:
        position += 1
    slots[position].order = order
    slots[position].id_hash = id_hash


@inline
def _has_id(state: State, order: Order, account: int, number: int, name: int) -> bool:
    if order.account != account:
        return False
    if name == NIL or order.name == NIL:
        return order.name == name and order.id == number
    return same_bytes(state.texts[name], state.texts[order.name])
