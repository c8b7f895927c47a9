"""A bounded set of connections, which nodes and gateways share."""

from collections.abc import Iterator
from typing import Generic, TypeVar

Connection = TypeVar("Connection")


class ConnectionTable(Generic[Connection]):
    """A bounded set of connections. When it is full, the oldest that has not logged on goes."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._all: dict[Connection, None] = {}
        self._unauthenticated: dict[Connection, None] = {}

    def __len__(self) -> int:
        return len(self._all)

    def __contains__(self, connection: Connection) -> bool:
        return connection in self._all

    def __iter__(self) -> Iterator[Connection]:
        """Go through a copy, oldest first, so that the caller may discard connections."""
        return iter(list(self._all))

    @property
    def oldest_unauthenticated(self) -> Connection | None:
        """The connection that has taken longest to log on, if any has yet to."""
        return next(iter(self._unauthenticated), None)

    def add(self, connection: Connection) -> Connection | None:
        """Add a connection. If that passes the limit, return one that the caller must close.

        The one returned has left the table. It is the new one if all the others have logged on.
        """
        self._all[connection] = self._unauthenticated[connection] = None
        if len(self._all) <= self._limit:
            return None
        oldest = next(iter(self._unauthenticated))
        self.discard(oldest)
        return oldest

    def is_unauthenticated(self, connection: Connection) -> bool:
        """Tell whether a connection is here and has yet to log on."""
        return connection in self._unauthenticated

    def authenticate(self, connection: Connection) -> None:
        """Note that a connection has logged on, so that no newer one displaces it."""
        self._unauthenticated.pop(connection, None)

    def discard(self, connection: Connection) -> None:
        """Forget a connection, if it is here."""
        self._all.pop(connection, None)
        self._unauthenticated.pop(connection, None)
