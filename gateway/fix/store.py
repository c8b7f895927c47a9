"""All that the acceptor must remember, in one SQLite file, changed in one transaction a turn."""

import json
import secrets
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.gateway.fix.session import RUN_MESSAGES, Clock, Unnumbered
from twinbook.journal.disk import make_folder

FORMAT_VERSION = 1
FILE_NAME = "fix.sqlite"
KEEP_DAYS = 7
PURGE_ROWS = 10_000  # of each table, at a time
PURGE_RUNS = 500
STATEMENT_ROWS = 32
CACHE_KIB = 65_536
CHECKPOINT_PAGES = 8192

_SCHEMA = """
CREATE TABLE gateway (
    venue BLOB, sender TEXT, seq INTEGER, answered INTEGER, last_request INTEGER);
CREATE TABLE sessions (
    number INTEGER PRIMARY KEY, account TEXT, role TEXT, next_in INTEGER, next_out INTEGER);
CREATE TABLE sent (session INTEGER, last_seq INTEGER, day INTEGER, messages BLOB);
CREATE UNIQUE INDEX sent_by_seq ON sent (session, last_seq);
CREATE INDEX sent_by_day ON sent (day);
CREATE TABLE waiting (place INTEGER PRIMARY KEY, session INTEGER, messages TEXT);
CREATE INDEX waiting_by_session ON waiting (session);
CREATE TABLE requests (last_request INTEGER PRIMARY KEY, commands BLOB, requests TEXT);
CREATE TABLE orders (
    key INTEGER PRIMARY KEY, account INTEGER, instrument INTEGER, id TEXT, name TEXT, terms TEXT,
    number INTEGER, status TEXT, leaves INTEGER, filled INTEGER, notional TEXT, last_day INTEGER);
CREATE INDEX orders_by_last_day ON orders (last_day);
CREATE TABLE names (
    account INTEGER, length INTEGER, name TEXT, key INTEGER, day INTEGER,
    PRIMARY KEY (account, length, name)) WITHOUT ROWID;
CREATE INDEX names_by_day ON names (day);
"""
_ONE_NAME = "account = ? AND length = ? AND name = ?"

Row = tuple[Any, ...]


class Place(NamedTuple):
    """Where the acceptor stands with the venue."""

    sender: str  # random, so that a new store never inherits another's numbering
    seq: int  # events through this command have been made into reports
    answered: int
    last_request: int


@contextmanager
def store_errors(folder: Path) -> Iterator[None]:
    """Turn a failure of the store into an error that names it. None is ever retried."""
    try:
        yield
    except sqlite3.Error as error:
        raise TwinbookError(f"cannot use the FIX store {folder / FILE_NAME}: {error}") from error


class Store:
    """Reads see earlier writes, and nothing lasts until `commit`. One thread at a time uses it."""

    def __init__(self, folder: Path, venue: bytes, clock: Clock) -> None:
        make_folder(folder)
        self._clock = clock
        self._database = sqlite3.connect(folder / FILE_NAME, timeout=0, check_same_thread=False)
        self._run = self._database.execute
        try:
            self._prepare(folder / FILE_NAME, venue)
        except BaseException:
            self.close()
            raise

    @property
    def has_changes(self) -> bool:
        """Whether `commit` has anything to do."""
        return self._database.in_transaction

    def commit(self) -> None:
        """Make all changes durable together."""
        self._database.commit()

    def close(self) -> None:
        """Drop what has not been committed."""
        self._database.close()

    def place(self) -> Place:
        """Return what `keep_place` last kept."""
        return Place(*self._run("SELECT * FROM gateway").fetchone()[1:])

    def keep_place(self, seq: int, answered: int, last_request: int) -> None:
        """Note how far events have been read and requests answered and numbered."""
        row = (seq, answered, last_request)
        self._run("UPDATE gateway SET seq = ?, answered = ?, last_request = ?", row)

    def sessions(self) -> list[Row]:
        """Return each session's number, account, role, and next numbers in and out."""
        return self._run("SELECT * FROM sessions").fetchall()

    def keep_session(self, row: Row) -> None:
        """Add or replace a row of `sessions`."""
        self._run("REPLACE INTO sessions VALUES (?, ?, ?, ?, ?)", row)

    def keep_sent(self, session: int, last_seq: int, messages: bytes) -> None:
        """See `Archive`, as for the next four."""
        row = (session, last_seq, self._clock.day, messages)
        self._run("INSERT INTO sent VALUES (?, ?, ?, ?)", row)

    def sent_from(self, session: int, seq: int) -> tuple[int, bytes] | None:
        """Return the first run that ends at `seq` or later."""
        run: tuple[int, bytes] | None = self._run(
            "SELECT last_seq, messages FROM sent WHERE session = ? AND last_seq >= ?"
            " ORDER BY last_seq LIMIT 1",
            (session, seq),
        ).fetchone()
        return run

    def forget_sent(self, session: int) -> None:
        """Drop a session's runs."""
        self._run("DELETE FROM sent WHERE session = ?", (session,))

    def keep_waiting(self, session: int, messages: list[Unnumbered]) -> None:
        """Queue messages, in runs that are small enough to send at once."""
        for start in range(0, len(messages), RUN_MESSAGES):
            run = json.dumps(messages[start : start + RUN_MESSAGES])
            self._run("INSERT INTO waiting (session, messages) VALUES (?, ?)", (session, run))

    def take_waiting(self, session: int) -> list[Unnumbered]:
        """Remove and return about a run's worth of the oldest."""
        query = "SELECT place, messages FROM waiting WHERE session = ? ORDER BY place LIMIT 1"
        messages: list[Unnumbered] = []
        while len(messages) < RUN_MESSAGES and (row := self._run(query, (session,)).fetchone()):
            self._run("DELETE FROM waiting WHERE place = ?", (row[0],))
            messages += map(tuple, json.loads(row[1]))
        return messages

    def batches(self) -> list[tuple[int, bytes, list[Row]]]:
        """Return the last number, commands and requests of each batch not wholly answered."""
        rows = self._run("SELECT * FROM requests ORDER BY last_request")
        return [(last, commands, json.loads(requests)) for last, commands, requests in rows]

    def keep_batch(self, last_request: int, commands: bytes, requests: Iterable[Row]) -> None:
        """Add a batch that is about to be sent."""
        row = (last_request, commands, json.dumps(requests))
        self._run("INSERT INTO requests VALUES (?, ?, ?)", row)

    def forget_batches(self, answered: int) -> None:
        """Drop the batches that end at a request or before it."""
        self._run("DELETE FROM requests WHERE last_request <= ?", (answered,))

    def live_orders(self) -> Iterable[Row]:
        """Return the rows of the orders that have not ended."""
        return self._run("SELECT * FROM orders WHERE last_day = 0")

    def order(self, key: int) -> Row | None:
        """Return an order's row."""
        row: Row | None = self._run("SELECT * FROM orders WHERE key = ?", (key,)).fetchone()
        return row

    def keep_orders(self, rows: list[Row]) -> None:
        """Add or replace orders."""
        self._replace("orders", rows)

    def name(self, account: int, name: str) -> tuple[int, int] | None:
        """Return the key of a ClOrdID's order, and the day on which it was used."""
        row: tuple[int, int] | None = self._run(
            f"SELECT key, day FROM names WHERE {_ONE_NAME}", (account, len(name), name)
        ).fetchone()
        return row

    def highest_name(self, account: int) -> tuple[int, str]:
        """Return the last of an account's ClOrdIDs, by length and then by text, with its length."""
        row: tuple[int, str] | None = self._run(
            "SELECT length, name FROM names WHERE account = ?"
            " ORDER BY length DESC, name DESC LIMIT 1",
            (account,),
        ).fetchone()
        return row or (0, "")

    def keep_names(self, rows: list[Row]) -> None:
        """Add or replace ClOrdIDs: the account, length, name, order's key and day of each."""
        self._replace("names", rows)

    def purge(self) -> None:
        """Drop some of what is too old to keep. A ClOrdID stays as long as its order does."""
        first_day = self._clock.day - KEEP_DAYS
        self._run(
            "DELETE FROM sent WHERE rowid IN (SELECT rowid FROM sent WHERE day < ? LIMIT ?)",
            (first_day, PURGE_RUNS),
        )
        self._run(
            "DELETE FROM orders WHERE key IN"
            " (SELECT key FROM orders WHERE last_day > 0 AND last_day < ? LIMIT ?)",
            (first_day, PURGE_ROWS),
        )
        names = self._run(
            "SELECT names.account, length, names.name, orders.key FROM names LEFT JOIN orders"
            " ON orders.key = names.key AND (last_day = 0 OR last_day >= ?1)"
            " WHERE day < ?1 AND names.key <= (SELECT answered FROM gateway) LIMIT ?2",
            (first_day, PURGE_ROWS),
        ).fetchall()
        self.keep_names([(*row, first_day) for row in names if row[-1] is not None])
        dropped = (row[:-1] for row in names if row[-1] is None)
        self._database.executemany(f"DELETE FROM names WHERE {_ONE_NAME}", dropped)

    def _replace(self, table: str, rows: list[Row]) -> None:
        """Write many rows with each statement, which costs less than `executemany`."""
        for start in range(0, len(rows), STATEMENT_ROWS):
            part = rows[start : start + STATEMENT_ROWS]
            blanks = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
            self._run(f"REPLACE INTO {table} VALUES {blanks}", [*chain.from_iterable(part)])

    def _prepare(self, path: Path, venue: bytes) -> None:
        for setting in (
            "locking_mode = EXCLUSIVE",
            "journal_mode = WAL",
            "synchronous = FULL",
            f"cache_size = -{CACHE_KIB}",
            f"wal_autocheckpoint = {CHECKPOINT_PAGES}",
        ):
            self._run(f"PRAGMA {setting}")
        (version,) = self._run("PRAGMA user_version").fetchone()
        if version == 0:
            self._database.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {FORMAT_VERSION}")
            sender = f"fix-{secrets.token_hex(8)}"
            self._run("INSERT INTO gateway VALUES (?, ?, 0, 0, 0)", (venue, sender))
            self.commit()
        elif version != FORMAT_VERSION:
            raise InputError(f"{path} has format {version}, which is from a newer twinbook")
        elif self._run("SELECT venue FROM gateway").fetchone() != (venue,):
            raise InputError(f"{path} belongs to another venue")
