"""A subscription to one book, which makes its next messages only when the client can take them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from twinbook.gateway.feed.books import BookUpdate, Trade
from twinbook.gateway.fix.market.book_log import BookLog
from twinbook.gateway.fix.market.entries import group_of
from twinbook.gateway.fix.market.levels import AllLevels, BestLevels
from twinbook.gateway.fix.market.requests import WHOLE_BOOK, BookTerms, Request
from twinbook.gateway.fix.session.codec import field
from twinbook.gateway.fix.session.dictionary import MsgType, Version
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Unnumbered
from twinbook.gateway.fix.session.tags import Tag

Schedule = Callable[["Subscription"], None]


class Subscription(ABC):
    """One request's place in the log of one book."""

    _may_skip = True  # a new snapshot can stand for updates that it has missed

    def __init__(self, request: Request, log: BookLog, schedule: Schedule) -> None:
        """`schedule` is called when a subscription that waits has more to send."""
        self.request = request
        self.log = log
        self._head = request.head
        self._schedule = schedule
        self._position: int | None = None  # until its snapshot

    @property
    def has_more(self) -> bool:
        """Whether `next_messages` has something to go through."""
        return self._position != self.log.end

    def next_messages(self, stamp: str) -> list[Unnumbered]:
        """Return a snapshot, or the next updates. Raise RequestRejected if it cannot go on."""
        log = self.log
        if log.has_lost_history:
            raise RequestRejected("history_changed", "the venue has lost commands; subscribe again")
        if self._position is None or self._position < log.first:
            if self._position is not None and not self._may_skip:
                raise RequestRejected("too_slow", "trades were missed; subscribe again")
            self._position = log.end
            return [self._snapshot(stamp)]
        updates = log.read(self._position)
        self._position += len(updates)
        return self._updates(updates, stamp)

    def wait(self) -> None:
        """Be scheduled at the book's next update."""
        self.log.wait(self._wake)

    def close(self) -> None:
        """Stop following the book."""
        self.log.leave(self._wake)

    def _wake(self) -> None:
        self._schedule(self)

    @abstractmethod
    def _snapshot(self, stamp: str) -> Unnumbered:
        """Return the message that shows the book as it is now."""

    @abstractmethod
    def _updates(self, updates: Sequence[BookUpdate], stamp: str) -> list[Unnumbered]:
        """Return the messages for the next updates."""


class StatusSubscription(Subscription):
    """A subscription to an instrument's phase, bands and indicative auction."""

    _sent = ""  # the last status, as an update

    def _snapshot(self, stamp: str) -> Unnumbered:
        status, version = self.log.book.status, self.request.version
        self._sent = self.log.entries.status(status, version, True)
        return MsgType.SECURITY_STATUS, self._head + self.log.entries.status(status, version, False)

    def _updates(self, updates: Sequence[BookUpdate], stamp: str) -> list[Unnumbered]:
        messages = []
        for status in (each for update in updates for each in update.statuses):
            fields = self.log.entries.status(status, self.request.version, True)
            if fields != self._sent:
                self._sent = fields
                messages.append((MsgType.SECURITY_STATUS, self._head + fields))
        return messages


class BookSubscription(Subscription):
    """A subscription to a book's levels and trades."""

    def __init__(
        self, request: Request, log: BookLog, schedule: Schedule, terms: BookTerms
    ) -> None:
        super().__init__(request, log, schedule)
        self._terms = terms
        self._may_skip = not (terms.has_trades and terms.is_incremental)
        self._last_trade: Trade | None = None  # of the last snapshot
        self._sides = [
            AllLevels(side, log.book.side(side))
            if terms.depth == WHOLE_BOOK
            else BestLevels(side, log.book.side(side), terms.depth)
            for side in terms.sides
        ]

    @property
    def has_more(self) -> bool:
        """Whether there are updates to go through, or deeper levels to send."""
        return super().has_more or not all(each.is_complete for each in self._sides)

    def _snapshot(self, stamp: str) -> Unnumbered:
        entries, version = self.log.entries, self.request.version
        rows = [row for each in self._sides for row in entries.levels(each.side, each.snapshot())]
        self._last_trade = self._latest_trade()
        if self._last_trade:
            rows.append(entries.last_trade(self._last_trade))
        time = field(Tag.LAST_UPDATE_TIME, stamp) if version is Version.FIX_50 else ""
        return MsgType.MARKET_DATA_SNAPSHOT, self._head + entries.symbol + time + group_of(rows)

    def _updates(self, updates: Sequence[BookUpdate], stamp: str) -> list[Unnumbered]:
        is_current = self._position == self.log.end
        changes = [change for each in self._sides for change in each.changes(updates, is_current)]
        if not self._terms.is_incremental:
            has_changed = changes or self._latest_trade() != self._last_trade
            return [self._snapshot(stamp)] if has_changed else []
        rows = self._trade_changes(updates) + self.log.entries.level_changes(changes)
        return [(MsgType.MARKET_DATA_INCREMENT, self._head + group_of(rows))] if rows else []

    def _latest_trade(self) -> Trade | None:
        return self.log.book.last_trade() if self._terms.has_trades else None

    def _trade_changes(self, updates: Sequence[BookUpdate]) -> list[str]:
        change, rows = self.log.entries.trade_change, []
        for update in updates if self._terms.has_trades else ():
            rows += [change(Trade(*fields), False) for fields in update.trades]
            rows += [change(trade, True) for trade in update.busts]
        return rows
