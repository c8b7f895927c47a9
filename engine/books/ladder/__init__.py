"""The `ladder` book: direct-indexed pages of prices, with an intrusive queue at each level.

It uses neither of the patented structures of the `pin` book.
"""

from typing import Any, ClassVar

from twinbook.engine.books.ladder import book
from twinbook.engine.books.ladder.rows import RUNGS, LadderTables


class LadderState(LadderTables):
    """The matcher's state with the `ladder` book."""

    book: ClassVar[Any] = book

    def reserve_book(self, count: int) -> None:
        """Reserve enough for each order to need a new level and a new page."""
        super().reserve_book(count)
        self.reserve_pool("pages", "page_pool", count)
        self.reserve("rungs", RUNGS * len(self.arrays["pages"]))
