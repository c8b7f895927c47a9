"""A cache of the partition in which an order id was used, for a command with no symbol.

The table has a fixed size, and a new id may push an old one out. That costs only time, since a
command with no known route goes to every partition.
"""

import numpy as np

from twinbook.engine.records import TEXT_BYTES, Column
from twinbook.engine.structs import Rows

EVERYWHERE = 2**16 - 1

_SLOT_BITS = 20
_PARTITION = np.uint64(EVERYWHERE)  # a slot's low bits; the rest are those of the key
_WORDS = TEXT_BYTES // 8
_WEIGHTS = np.random.default_rng(0).integers(0, 2**64, _WORDS + 2, np.uint64) | np.uint64(1)


def order_keys(records: Rows, is_text: Rows) -> Rows:
    """Hash the account and the id of each command or event. Text records get none."""
    ids = records["id"].copy()
    if len(texts := np.flatnonzero(is_text & (records["column"] == Column.ID.value))):
        words = records.view(np.uint64).reshape(len(records), -1)[texts, -_WORDS:]
        owners = np.flatnonzero(~is_text)
        ids[owners[np.searchsorted(owners, texts)]] = _mix(words) @ _WEIGHTS[:_WORDS]
    keys = _mix(_mix(ids) * _WEIGHTS[-1] + records["account"].astype(np.uint64)) * _WEIGHTS[-2]
    wanted: Rows = keys[~is_text] & ~_PARTITION
    return wanted


def _mix(words: Rows) -> Rows:
    mixed: Rows = words ^ (words >> np.uint64(29))
    return mixed


class RouteCache:
    """A fixed hash table from order keys to partitions."""

    def __init__(self) -> None:
        self._table = np.full(2**_SLOT_BITS, _PARTITION, np.uint64)

    def note(self, keys: Rows, partitions: Rows) -> None:
        """Note new orders. An id that has been used in two partitions may be in any."""
        slots, entries = _slots(keys), keys | partitions.astype(np.uint64)
        before = self._table[slots]
        self._table[slots] = entries
        for other in (before, self._table[slots]):
            clash = (other & ~_PARTITION == keys) & (other != entries)
            self._table[slots[clash]] = keys[clash] | _PARTITION

    def follow(self, keys: Rows, partitions: Rows, is_new: Rows, is_sought: Rows) -> Rows:
        """Note a batch's new orders, and return where to seek those that its other commands mean.

        A new order says nothing of where its id was before it.
        """
        before = self.find(keys[is_sought])
        self.note(keys[is_new], partitions[is_new])
        after = self.find(keys[is_sought])
        if (before == after).all():
            return after
        _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
        began_here = is_new[firsts][kinds[is_sought]]
        return np.where(began_here | (before == after), after, _PARTITION)

    def find(self, keys: Rows) -> Rows:
        """Return each order's partition, or EVERYWHERE."""
        entries = self._table[_slots(keys)]
        return np.where(entries & ~_PARTITION == keys, entries & _PARTITION, _PARTITION)


def _slots(keys: Rows) -> Rows:
    return (keys >> np.uint64(64 - _SLOT_BITS)).astype(np.intp)
