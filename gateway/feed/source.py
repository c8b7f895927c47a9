"""One partition's books as their readers reach them, whichever protocol those speak."""

import asyncio
from typing import Protocol

from twinbook.gateway.feed.books import BookUpdate
from twinbook.gateway.feed.pipeline import Pipeline, Update


class BookListener(Protocol):
    """A follower of one book. The feed waits for its methods, so they only take note."""

    def take(self, update: BookUpdate) -> None:
        """Note an update that the book already reflects. One that delists it is the last."""

    def lose_history(self) -> None:
        """Note that the book was wrong, since the venue has lost commands. Nothing follows."""


class BookSource:
    """A partition's pipeline while it is up to date, and the listener of each book that has one."""

    def __init__(self, label: str | None = None) -> None:
        """`label` is the partition's name, where the venue has several."""
        self.label = label
        self.pipeline: Pipeline | None = None
        self.opened = asyncio.Event()
        self.wanted = asyncio.Event()
        """A feed that runs on demand starts once this is set."""
        self.has_failed = False
        """Whether such a feed has just failed, so that waiting for it is of no use."""
        self.listeners: dict[int, BookListener] = {}

    @property
    def seq(self) -> int:
        """The last command that the books reflect in full."""
        return self.pipeline.seq if self.pipeline else 0

    def close(self) -> None:
        """Drop a pipeline whose history the venue has lost."""
        self.pipeline = None
        self.opened.clear()
        while self.listeners:
            self.listeners.popitem()[1].lose_history()

    def publish(self, update: Update) -> None:
        """Tell the listeners of the books that have changed."""
        for number in update.book_updates.keys() & self.listeners.keys():
            self.listeners[number].take(book_update := update.book_updates[number])
            if book_update.is_delisted:
                del self.listeners[number]
