"""A session's queries of one pair: their pages so far, and whose turn it is. It does no I/O."""

from collections import deque
from dataclasses import dataclass, field, replace

from twinbook.replication.messages.queries import Page, Query
from twinbook.replication.transport.handshake import unexpected


@dataclass(eq=False)
class Inquiry:
    """One query, and the pages of its answer."""

    query: Query
    pages: list[Page] = field(default_factory=list)
    is_over: bool = False
    is_unsupported: bool = False  # the primary runs release 0.1.0


class Inquiries:
    """The open inquiries of a session. They take turns, since a node gives one page at a time."""

    def __init__(self) -> None:
        self._waiting: deque[Inquiry] = deque()
        self._asked: Inquiry | None = None

    def add(self, query: Query) -> Inquiry:
        """Open an inquiry."""
        self._waiting.append(inquiry := Inquiry(query))
        return inquiry

    def abandon(self, inquiry: Inquiry) -> None:
        """Ask no more for an inquiry, if it is still open."""
        inquiry.is_over = True
        if inquiry in self._waiting:
            self._waiting.remove(inquiry)

    def next_query(self, is_supported: bool) -> Query | None:
        """Return what to send now, if anything."""
        while self._waiting and not is_supported:
            inquiry = self._waiting.popleft()
            inquiry.is_over = inquiry.is_unsupported = True
        if self._asked or not self._waiting:
            return None
        asked = self._asked = self._waiting.popleft()
        return replace(asked.query, start=asked.pages[-1].next if asked.pages else 0)

    def take(self, page: Page) -> None:
        """Take the answer to the last query."""
        asked, self._asked = self._asked, None
        if asked is None:
            raise unexpected(page)
        asked.pages.append(page)
        asked.is_over |= not page.next
        if not asked.is_over:
            self._waiting.append(asked)

    def restart(self) -> None:
        """Begin each again, since a place between pages holds only for one connection."""
        asked, self._asked = self._asked, None
        if asked and not asked.is_over:
            self._waiting.appendleft(asked)
        for inquiry in self._waiting:
            inquiry.pages.clear()
