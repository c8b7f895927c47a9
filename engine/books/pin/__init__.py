"""The `pin` book: queues of Priority-Indicated Nodes under a neighbour-aware AVL tree of levels.

It follows section 4 of Jake Yoon's paper, arXiv:2606.01183. See the README's patent notice.
"""

from typing import Any, ClassVar

from twinbook.engine.books.pin import book
from twinbook.engine.books.pin.description import describe
from twinbook.engine.books.pin.rows import MAX_CAPACITY, PinTables
from twinbook.engine.structs import Rows


class PinState(PinTables):
    """The matcher's state with the `pin` book."""

    book: ClassVar[Any] = book

    def reserve_book(self, count: int) -> None:
        """Reserve enough for each order to need a new level and a new node of the widest kind."""
        super().reserve_book(count)
        arena = self.row("arena")
        self.reserve("nodes", 1 + int(arena["nodes"]) + count)
        self.reserve("slots", int(arena["slots"]) + count * (1 + MAX_CAPACITY))

    def book_layout(self) -> dict[str, Rows]:
        """Describe the trees and the chains."""
        return describe(self)
