"""The comparison of two streams of events that are cut at different places."""

from collections.abc import Callable

import numpy as np

from twinbook.engine.records import Event
from twinbook.engine.structs import Rows


class EventComparer:
    """A comparer that is given our events piece by piece, and fetches theirs as it needs them."""

    def __init__(self, fetch: Callable[[], Rows | None]) -> None:
        """`fetch` returns their next events, or None if they have no more for now."""
        self._fetch = fetch
        self._theirs = Event.zeros(0)

    def first_difference(self, ours: Rows, completed: int) -> int | None:
        """Take our next events, which complete the commands through `completed`.

        Return the first command whose events are not the same in both streams.
        """
        while len(ours):
            if not self._has_more():
                return int(ours["seq"][0])
            theirs, shared = self._theirs, min(len(ours), len(self._theirs))
            unequal = ours[:shared].view(np.int64) != theirs[:shared].view(np.int64)
            if unequal.any():
                index = int(unequal.argmax()) * 8 // ours.itemsize
                return int(min(ours["seq"][index], theirs["seq"][index]))
            ours, self._theirs = ours[shared:], theirs[shared:]
        if self._has_more() and (seq := int(self._theirs["seq"][0])) <= completed:
            return seq
        return None

    def _has_more(self) -> bool:
        while not len(self._theirs):
            if (events := self._fetch()) is None:
                return False
            self._theirs = events
        return True
