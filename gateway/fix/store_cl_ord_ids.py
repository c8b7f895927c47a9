"""The store's tables of ClOrdIDs, which are ordered by session, then length, then text.

Most clients count their ClOrdIDs up, and those are kept in runs, many to a row. Any other has a
row of its own in `names`, which overrides the runs.
"""

from array import array
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from twinbook.gateway.fix.session.codec import SOH
from twinbook.gateway.fix.store_database import Database

RUN_IDS = 128
PURGE_ROWS = 10_000
PURGE_RUNS = 64

_ONE = "session = ? AND length = ? AND name = ?"


class Use(NamedTuple):
    """The last use of a ClOrdID."""

    key: int  # of the order that a ClOrdID names
    day: int


class StoredClOrdIds:
    """The ClOrdIDs that have been saved."""

    def __init__(self, database: Database) -> None:
        self._run = database.execute
        self._run_many = database.execute_many

    def use_of(self, session: int, cl_ord_id: str) -> Use | None:
        """Return what a ClOrdID was last used for."""
        entry = (session, len(cl_ord_id), cl_ord_id)
        if row := self._run(f"SELECT key, day FROM names WHERE {_ONE}", entry).fetchone():
            return Use(*row)
        names, keys, day = self._run(
            "SELECT names, keys, day FROM name_runs WHERE session = ? AND (length, name) >= (?, ?)"
            " ORDER BY length, name LIMIT 1",
            entry,
        ).fetchone() or ("", b"", 0)
        if (position := names.find(SOH + cl_ord_id + SOH)) < 0:
            return None
        return Use(array("q", keys)[names.count(SOH, 0, position)], day)

    def highest(self, session: int) -> tuple[int, str]:
        """Return the last of a session's ClOrdIDs, after its length."""
        query = "SELECT length, name FROM {} WHERE session = ? ORDER BY 1 DESC, 2 DESC LIMIT 1"
        found = (self._run(query.format(table), (session,)) for table in ("names", "name_runs"))
        highest: tuple[int, str] = max(rows.fetchone() or (0, "") for rows in found)
        return highest

    def keep(self, session: int, uses: Iterable[tuple[str, int]], day: int) -> None:
        """Add or replace ClOrdIDs, each with its key."""
        rows = [(session, len(name), name, key, day) for name, key in uses]
        self._run_many("REPLACE INTO names VALUES (?, ?, ?, ?, ?)", rows)

    def keep_rising(
        self, session: int, cl_ord_ids: Sequence[str], keys: Sequence[int], day: int
    ) -> None:
        """Add ClOrdIDs of which each is higher than all before it."""
        for start in range(0, len(keys), RUN_IDS):
            names, packed = cl_ord_ids[start : start + RUN_IDS], keys[start : start + RUN_IDS]
            run = (SOH.join(["", *names, ""]), array("q", packed).tobytes())
            row = (session, len(names[-1]), names[-1], day, *run)
            self._run("INSERT INTO name_runs VALUES (?, ?, ?, ?, ?, ?)", row)

    def purge(self, first_day: int, is_open: Callable[[int], bool]) -> None:
        """Drop some from before a day, unless `is_open` has their key or their order is stored."""
        self._purge_runs(first_day, is_open)
        uses = self._run(
            "SELECT names.session, length, names.name, names.key, orders.key IS NOT NULL"
            " FROM names LEFT JOIN orders ON orders.key = names.key AND last_day >= ?1"
            " WHERE day < ?1 LIMIT ?2",
            (first_day, PURGE_ROWS),
        )
        for *entry, key, is_stored in uses.fetchall():
            if is_stored or is_open(key):
                self._run(f"UPDATE names SET day = ? WHERE {_ONE}", (first_day, *entry))
            else:
                self._run(f"DELETE FROM names WHERE {_ONE}", entry)

    def _purge_runs(self, first_day: int, is_open: Callable[[int], bool]) -> None:
        """The few ClOrdIDs of a run that stay get rows of their own."""
        runs = self._run(
            "SELECT rowid, session, names, keys FROM name_runs WHERE day < ?"
            " AND rowid IN (SELECT rowid FROM name_runs ORDER BY rowid LIMIT ?)",
            (first_day, PURGE_RUNS),
        )
        for place, session, names, packed in runs.fetchall():
            keys = array("q", packed)
            query = f"SELECT key FROM orders WHERE key IN ({','.join('?' * len(keys))})"
            stored = {
                key for (key,) in self._run(f"{query} AND +last_day >= ?", (*keys, first_day))
            }
            rows = [
                (session, len(name), name, key, first_day)
                for name, key in zip(names.split(SOH)[1:-1], keys, strict=True)
                if key in stored or is_open(key)
            ]
            self._run_many("INSERT OR IGNORE INTO names VALUES (?, ?, ?, ?, ?)", rows)
            self._run("DELETE FROM name_runs WHERE rowid = ?", (place,))
