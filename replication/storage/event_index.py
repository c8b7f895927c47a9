"""The index of a slice of events by the accounts that may see them, made in one compiled pass."""

from typing import NamedTuple

import numpy as np

from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.compiler.memory import rows_in
from twinbook.engine.records import UNKNOWN, VENUE, Event, EventKind
from twinbook.engine.structs import Rows

MIN_LINKED_EVENTS = 64  # fewer are simply scanned
NO_LINK = -1
_FIRST_SENDER_KEY = -16
_EVENT_BYTES = Event.dtype.itemsize
_KEYS, _FIRSTS, _FOLLOWING, _SLOTS_USED, _HASH_TABLE = range(5)  # the rows of the scratch table


class EventIndex(NamedTuple):
    """Who is concerned by a slice, and where.

    A key is an account, EVERYONE, or the `sender_key` of a reply that names no account. `links`
    holds the first link of each key, and then the next link after each. A link is twice an event's
    row, plus one for a trade's maker. It is empty where a reader must scan the slice.
    """

    keys: dict[int, int]  # each with its number
    links: bytes


def sender_key(sender: int) -> int:
    """Return the key of the replies to a sender that name no account."""
    return _FIRST_SENDER_KEY - sender


class Indexer:
    """The maker of indexes, with its scratch tables."""

    def __init__(self) -> None:
        self._reserve(1)

    def index(self, events: bytes) -> EventIndex:
        """Index some events."""
        count = len(events) // _EVENT_BYTES
        if count > self._capacity:
            self._reserve(1 << count.bit_length())
        found = _index(events, self._scratch)
        keys = dict(zip(self._keys[:found], range(found), strict=True))
        if count < MIN_LINKED_EVENTS or min(keys, default=0) < 0:
            return EventIndex(keys, b"")
        links = self._scratch[_FIRSTS, :found], self._scratch[_FOLLOWING, : 2 * count]
        return EventIndex(keys, b"".join([each.data for each in links]))

    def _reserve(self, capacity: int) -> None:
        self._capacity = capacity
        self._scratch = np.zeros((5, 4 * capacity), np.int32)
        self._keys = self._scratch[_KEYS].data


@entry
def _index(data: bytes, scratch: Rows) -> int:
    """Return the number of keys. It goes backwards, so that each chain runs forwards."""
    events, found = rows_in(data, Event), 0
    for row in range(len(events) - 1, -1, -1):
        event = events[row]
        is_trade = event.kind == EventKind.TRADE or event.kind == EventKind.BUSTED
        if event.account != UNKNOWN:
            found = _link(scratch, found, event.account, 2 * row)
        elif event.sender != VENUE and not is_trade:
            found = _link(scratch, found, _FIRST_SENDER_KEY - event.sender, 2 * row)
        if is_trade and event.maker_account != UNKNOWN and event.maker_account != event.account:
            found = _link(scratch, found, event.maker_account, 2 * row + 1)
    for number in range(found):
        scratch[_HASH_TABLE, scratch[_SLOTS_USED, number]] = 0
    return found


@inline
def _link(scratch: Rows, found: int, key: int, link: int) -> int:
    """Put a link at the head of its key's chain, and return the number of keys."""
    mask = scratch.shape[1] - 1
    slot = key * 0x9E3779B1 >> 8 & mask
    while scratch[_HASH_TABLE, slot] and scratch[_KEYS, scratch[_HASH_TABLE, slot] - 1] != key:
        slot = slot + 1 & mask
    if scratch[_HASH_TABLE, slot] == 0:
        scratch[_KEYS, found], scratch[_FIRSTS, found] = key, NO_LINK
        scratch[_HASH_TABLE, slot], scratch[_SLOTS_USED, found] = found + 1, slot
        found += 1
    number = scratch[_HASH_TABLE, slot] - 1
    scratch[_FOLLOWING, link], scratch[_FIRSTS, number] = scratch[_FIRSTS, number], link
    return found
