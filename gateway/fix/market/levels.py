"""The levels that a client holds of one side of a book, and the changes that keep them right."""

from collections.abc import Sequence

from twinbook.gateway.feed.books import BUY, NO_LEVEL, BookSide, BookUpdate, LevelChange, Totals
from twinbook.gateway.fix.market.requests import MAX_DEPTH


class BestLevels:
    """The best levels, down to a depth. It compares them with those that were last sent."""

    is_complete = True

    def __init__(self, side: int, levels: BookSide, depth: int) -> None:
        self.side = side
        self._levels = levels
        self._depth = depth
        self._sent: dict[int, Totals] = {}

    def snapshot(self) -> dict[int, Totals]:
        """Return the levels as they are now, best first, in place of all that were sent."""
        self._sent = self._levels.top(self._depth)
        return self._sent

    def changes(self, updates: Sequence[BookUpdate], is_current: bool) -> list[LevelChange]:
        """Return the net changes since the last call, whichever updates brought them."""
        before = self._sent
        if (after := self.snapshot()) == before:
            return []
        changes = [
            (self.side, price, before.get(price, NO_LEVEL), totals)
            for price, totals in after.items()
            if totals != before.get(price)
        ]
        gone = (price for price in before if price not in after)
        return changes + [(self.side, price, before[price], NO_LEVEL) for price in gone]


class AllLevels:
    """Every level, with no copy of them: the snapshot has the best, and increments add the rest.

    Until the client has them all, changes beyond the worst price that it has are passed over.
    """

    def __init__(self, side: int, levels: BookSide) -> None:
        self.side = side
        self._levels = levels
        self._worst: int | None = None  # None once the client has every level

    @property
    def is_complete(self) -> bool:
        """Whether the client has been sent the deepest level."""
        return self._worst is None

    def snapshot(self) -> dict[int, Totals]:
        """Return the best levels as they are now, in place of all that were sent."""
        self._worst = None
        return self._next_levels()

    def changes(self, updates: Sequence[BookUpdate], is_current: bool) -> list[LevelChange]:
        """Return the net changes of some updates, and deeper levels if no update follows them."""
        first: dict[int, Totals] = {}
        last: dict[int, Totals] = {}
        for update in updates:
            for side, price, before, after in update.levels:
                if side == self.side and self._is_held(price):
                    first.setdefault(price, before)
                    last[price] = after
        if is_current and not self.is_complete:
            last |= self._next_levels()
        pairs = ((price, first.get(price, NO_LEVEL), after) for price, after in last.items())
        return [(self.side, price, old, new) for price, old, new in pairs if old != new]

    def _is_held(self, price: int) -> bool:
        worst = self._worst
        return worst is None or (price >= worst if self.side == BUY else price <= worst)

    def _next_levels(self) -> dict[int, Totals]:
        levels = self._levels.top(MAX_DEPTH, behind=self._worst)
        self._worst = next(reversed(levels)) if len(levels) == MAX_DEPTH else None
        return levels
