"""A queue that takes turns among groups, such as the connections of each account."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class FairQueue(Generic[Item]):
    """A queue without repeats, which gives one item of each group in turn."""

    def __init__(self) -> None:
        self.groups: OrderedDict[Hashable, OrderedDict[Item, None]] = OrderedDict()

    def add(self, group: Hashable, item: Item) -> None:
        """Queue an item, unless it is queued in that group already."""
        if (items := self.groups.get(group)) is None:
            items = self.groups[group] = OrderedDict()
        items[item] = None

    def pop(self) -> Item:
        """Remove and return the next item."""
        group, items = self.groups.popitem(False)
        item, _ = items.popitem(False)
        if items:
            self.groups[group] = items
        return item
