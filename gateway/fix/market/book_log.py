"""A book's recent updates, which its FIX subscriptions share and each read at their own pace.

The feed only appends to the log and wakes the readers that had caught up. So a reader that is
behind costs the feed nothing, and holds no memory of its own.
"""

from collections.abc import Callable

from twinbook.gateway.feed.books import Book, BookUpdate
from twinbook.gateway.feed.source import BookSource
from twinbook.gateway.fix.market.entries import Entries

MAX_ROWS = 100_000  # beyond this, the older half of a log is dropped
ROWS_PER_READ = 1000  # or a little more, as updates are never cut

Wake = Callable[[], None]


class BookLog:
    """The updates of one book that some reader has yet to take, numbered from 0."""

    def __init__(self, source: BookSource, book: Book, id_prefix: str) -> None:
        self.book = book
        self.entries = Entries(book, id_prefix)
        self.first = self.end = 0
        self.is_delisted = self.has_lost_history = False
        self._source = source
        self._updates: list[BookUpdate] = []
        self._rows = 0
        self._readers = 0
        self._waiting: dict[Wake, None] = {}

    @classmethod
    def join(cls, source: BookSource, book: Book, id_prefix: str) -> "BookLog":
        """Return a book's log, with one more reader."""
        log = source.listeners.get(book.number)
        if not isinstance(log, cls):
            log = source.listeners[book.number] = cls(source, book, id_prefix)
        log._readers += 1
        return log

    def leave(self, wake: Wake) -> None:
        """Count one reader less. With the last, the book is no longer followed."""
        self._waiting.pop(wake, None)
        self._readers -= 1
        if not self._readers and self._source.listeners.get(self.book.number) is self:
            del self._source.listeners[self.book.number]

    def wait(self, wake: Wake) -> None:
        """Have a reader that has taken every update called once, when there is news."""
        self._waiting[wake] = None

    def read(self, position: int) -> list[BookUpdate]:
        """Return some updates from a position, which must not be before `first`."""
        start = end = position - self.first
        rows = 0
        while end < len(self._updates) and rows < ROWS_PER_READ:
            rows += _rows_in(self._updates[end])
            end += 1
        return self._updates[start:end]

    def take(self, update: BookUpdate) -> None:
        """Add an update."""
        if len(self._waiting) == self._readers:
            self.first, self._updates, self._rows = self.end, [], 0
        elif self._rows > MAX_ROWS:
            self._drop_older_half()
        self._updates.append(update)
        self._rows += _rows_in(update)
        self.end += 1
        self.is_delisted = update.is_delisted
        self._wake_readers()

    def lose_history(self) -> None:
        """Have the readers end their subscriptions."""
        self.has_lost_history = True
        self._wake_readers()

    def _drop_older_half(self) -> None:
        count = 0
        while self._rows > MAX_ROWS // 2:
            self._rows -= _rows_in(self._updates[count])
            count += 1
        del self._updates[:count]
        self.first += count

    def _wake_readers(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for wake in waiting:
            wake()


def _rows_in(update: BookUpdate) -> int:
    """An update itself counts as one, so that empty ones cannot pile up."""
    return 1 + len(update.levels) + len(update.trades) + len(update.busts) + len(update.statuses)
