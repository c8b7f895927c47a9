"""Waiting for sockets: Linux's epoll as it is, and the same calls on other systems."""

import select
import selectors
from typing import Protocol

READ, WRITE = select.POLLIN, select.POLLOUT  # epoll has the same bits


class Poller(Protocol):
    """The calls of `select.epoll` that a reactor uses."""

    def register(self, descriptor: int, events: int, /) -> None: ...

    def modify(self, descriptor: int, events: int, /) -> None: ...

    def unregister(self, descriptor: int, /) -> None: ...

    def poll(self, timeout_s: float, max_events: int, /) -> list[tuple[int, int]]: ...

    def fileno(self) -> int: ...

    def close(self) -> None: ...


def new_poller() -> Poller:
    """Return this system's poller."""
    return select.epoll() if hasattr(select, "epoll") else SelectorPoller()


class SelectorPoller:
    """A `Poller` over the standard library's best selector, which costs more for each call."""

    def __init__(self) -> None:
        self._selector = selector = selectors.DefaultSelector()
        self.fileno, self.close = selector.fileno, selector.close

    def register(self, descriptor: int, events: int) -> None:
        """Watch a descriptor."""
        reads, writes = bool(events & READ), bool(events & WRITE)
        wanted = selectors.EVENT_READ * reads | selectors.EVENT_WRITE * writes
        self._selector.register(descriptor, wanted)

    def modify(self, descriptor: int, events: int) -> None:
        """Change what a descriptor is watched for."""
        self.unregister(descriptor)
        self.register(descriptor, events)

    def unregister(self, descriptor: int) -> None:
        """Stop watching a descriptor."""
        self._selector.unregister(descriptor)

    def poll(self, timeout_s: float, max_events: int) -> list[tuple[int, int]]:
        """Return every descriptor that is ready, since leaving some out could starve them."""
        return [
            (key.fd, READ if ready & selectors.EVENT_READ else WRITE)
            for key, ready in self._selector.select(max(0, timeout_s))
        ]
