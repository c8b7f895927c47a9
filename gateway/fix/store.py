"""The acceptor's durable state, in one SQLite database that changes in one commit a turn."""

import json
import secrets
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import zstandard

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.model.catalog import Catalog, Instrument, Leg, Step
from twinbook.engine.records import EVERYONE, FIRST_RULES
from twinbook.gateway.fix import store_format
from twinbook.gateway.fix.session.state import RUN_MESSAGES, Clock, SavedSession, Unnumbered
from twinbook.gateway.fix.store_cl_ord_ids import StoredClOrdIds
from twinbook.gateway.fix.store_database import Database
from twinbook.gateway.fix.store_format import FORMAT_VERSION, REQUEST_BITS
from twinbook.gateway.generations import Generation
from twinbook.journal.disk import make_folder

FILE_NAME = "fix.sqlite"
KEEP_DAYS = 7
PURGE_ROWS = 10_000  # of each table, at a time
PURGE_RUNS = 500
STATEMENT_ROWS = 32
PLAIN_BYTES = 4096  # a longer value is compressed, which costs less than the pages it saves
CACHE_KIB = 65_536
CHECKPOINT_PAGES = 8192

_compress = zstandard.ZstdCompressor(level=-1).compress
_decompress = zstandard.ZstdDecompressor().decompress

VENUE_QUERY = "SELECT venue FROM gateway"

Row = tuple[Any, ...]


class PartitionProgress(NamedTuple):
    """The acceptor's position in one partition's events, and in its requests to that partition."""

    seq: int  # events through this command have been made into reports
    hash: bytes  # of the history there
    answered: int
    offered: int  # no later request can have left the gateway
    last_request: int


class Batch(NamedTuple):
    """The requests that one turn made of one partition."""

    last_key: int
    day: int
    commands: bytes
    requests: bytes


class MassCancelProgress(NamedTuple):
    """The progress of a mass cancel, which has a part for each partition."""

    parts: int  # not yet answered
    orders: int
    error: str


@contextmanager
def store_errors(folder: Path) -> Iterator[None]:
    """Turn a failure of the store into an error that names it. None is ever retried."""
    try:
        yield
    except sqlite3.Error as error:
        raise TwinbookError(f"cannot use the FIX store {folder / FILE_NAME}: {error}") from error


class Store:
    """The SQLite database of sessions, messages, requests, orders and ClOrdIDs.

    Reads see earlier writes, and nothing lasts until `commit`. One thread at a time may use it.
    """

    def __init__(self, folder: Path, venue: bytes, clock: Clock) -> None:
        make_folder(folder)
        self._clock = clock
        self.path = folder / FILE_NAME
        self._connection = sqlite3.connect(self.path, timeout=0, check_same_thread=False)
        try:
            _prepare(self._connection, self.path, venue)
            self._database = Database(self._connection, self.path)
            # A process killed in mid-commit may leave one that can be read and was never synced.
            self._checkpoint()
        except BaseException:
            self._connection.close()
            raise
        self._run, self._defer = self._database.execute, self._database.defer
        self.prepare_commit = self._database.prepare_commit
        self.cl_ord_ids = StoredClOrdIds(self._database)

    @property
    def has_changes(self) -> bool:
        """Whether `commit` has anything to do."""
        return self._database.has_changes

    def commit(self) -> None:
        """Make all changes durable together."""
        if self.has_changes:
            self.prepare_commit()()

    def prepare_checkpoint(self) -> Callable[[], None]:
        """Like `prepare_commit`, for a full commit after which SQLite's own log begins again.

        A commit that overwrites that log is synced sooner than one that makes it longer.
        """
        self._database.prepare_commit(is_full=True)
        return self._checkpoint

    def close(self) -> None:
        """Drop what has not been committed."""
        self._database.close()

    def partition(self, identity: bytes) -> tuple[int, str, PartitionProgress]:
        """Return a partition's number here, its sender and its progress, adding it if new."""
        sender = f"fix-{secrets.token_hex(8)}"  # so that no store inherits another's numbering
        self._run(
            "INSERT OR IGNORE INTO partitions SELECT count(*), ?, ?, 0, x'', 0, 0, 0"
            " FROM partitions",
            (identity, sender),
        )
        query = self._run("SELECT * FROM partitions WHERE id = ?", (identity,))
        number, _, sender, *progress = query.fetchone()
        return number, sender, PartitionProgress(*progress)

    def keep_progress(self, partition: int, progress: PartitionProgress) -> None:
        """Note how far events have been read, and requests answered, sent and numbered."""
        self._defer(
            "UPDATE partitions SET (seq, hash, answered, offered, last_request) = (?, ?, ?, ?, ?)"
            " WHERE number = ?",
            (*progress, partition),
            partition,
        )

    def generation(self, partition: int, gateway: str) -> Generation:
        """Return the store's generation. Its copies share the sender, whatever gateway has them."""
        row = (partition, f"fix#{gateway}")
        self._run("INSERT OR IGNORE INTO generations VALUES (?, ?, 0)", row)
        query = "SELECT sender, number FROM generations WHERE partition = ?"
        return Generation(*self._run(query, (partition,)).fetchone())

    def keep_generation(self, partition: int, number: int) -> None:
        """Change the number that `generation` returns."""
        self._run("UPDATE generations SET number = ? WHERE partition = ?", (number, partition))

    def follows_loss(self) -> bool:
        """Tell whether this store took the place of one whose sessions may still be remembered."""
        query = "SELECT 1 FROM losses WHERE day >= ?"
        return self._run(query, (self._clock.day - KEEP_DAYS,)).fetchone() is not None

    def keep_loss(self) -> None:
        """Note that an earlier store has just been given up."""
        self._run("INSERT INTO losses VALUES (?)", (self._clock.day,))

    def records_after(self, partition: int, seq: int) -> tuple[int, int]:
        """Return how many records after the progress's command were taken, and the last's time."""
        query = "SELECT records, last_time FROM offsets WHERE partition = ? AND seq = ?"
        row: tuple[int, int] | None = self._run(query, (partition, seq)).fetchone()
        return row or (0, 0)

    def keep_records_after(self, partition: int, seq: int, records: int, last_time: int) -> None:
        """Note what `records_after` returns."""
        self._run("REPLACE INTO offsets VALUES (?, ?, ?, ?)", (partition, seq, records, last_time))

    def backlog_accounts(self, partition: int) -> list[int]:
        """Return the accounts that have events in the backlog."""
        query = "SELECT DISTINCT account FROM backlog WHERE partition = ?"
        return [account for (account,) in self._run(query, (partition,))]

    def keep_backlog(self, partition: int, account: int, events: bytes) -> None:
        """Queue a run of an account's events."""
        self._run("INSERT INTO backlog VALUES (NULL, ?, ?, ?)", (partition, account, events))

    def take_backlog(self, partition: int, account: int) -> tuple[bytes, bool]:
        """Remove an account's oldest run. Return it, and whether there are more."""
        (place, events), *more = self._run(
            "SELECT place, events FROM backlog WHERE partition = ? AND account = ?"
            " ORDER BY place LIMIT 2",
            (partition, account),
        )
        self._run("DELETE FROM backlog WHERE place = ?", (place,))
        return events, bool(more)

    def backlog_requests(self, partition: int) -> list[Row]:
        """Return the key, account and fields of each request whose answer is in the backlog."""
        query = "SELECT * FROM backlog_requests WHERE key BETWEEN ? AND ? ORDER BY key"
        return self._run(query, _keys_of(partition)).fetchall()

    def keep_backlog_requests(self, account: int, requests: Iterable[tuple[int, bytes]]) -> None:
        """Add to `backlog_requests`, given the key and the fields of each."""
        rows = [(key, account, request) for key, request in requests]
        self._replace("backlog_requests", rows)

    def forget_backlog_requests(self, keys: Iterable[int]) -> None:
        """Undo `keep_backlog_requests`."""
        self._database.execute_many("DELETE FROM backlog_requests WHERE key = ?", zip(keys))

    def spread_fills(self, partition: int) -> dict[int, list[int]]:
        """Return the keys of each account's spread orders that filled last."""
        query = "SELECT account, keys FROM spread_fills WHERE partition = ?"
        return {account: json.loads(keys) for account, keys in self._run(query, (partition,))}

    def keep_spread_fills(self, partition: int, account: int, keys: list[int]) -> None:
        """Replace an account's part of `spread_fills`."""
        row = (partition, account, json.dumps(keys))
        self._run("REPLACE INTO spread_fills VALUES (?, ?, ?)", row)

    def catalog(self, partition: int) -> Catalog:
        """Return all that `keep_catalog` and the two methods after it have been given."""
        catalog = Catalog()
        query = "SELECT instruments, accounts FROM catalogs WHERE partition = ? ORDER BY rowid"
        for instruments, accounts in self._run(query, (partition,)):
            for symbol, tick, lot, legs in json.loads(instruments):
                terms = (Step(*tick), Step(*lot), tuple(map(Leg._make, legs)))
                catalog.add_instrument(Instrument(symbol, *terms))
            for name in json.loads(accounts):
                catalog.add_account(name)
        query = "SELECT instrument FROM delistings WHERE partition = ?"
        for (number,) in self._run(query, (partition,)):
            catalog.delist(number)
        row = self._run("SELECT version FROM rules WHERE partition = ?", (partition,)).fetchone()
        catalog.rules_version = row[0] if row else FIRST_RULES
        return catalog

    def keep_catalog(
        self, partition: int, instruments: list[Instrument], accounts: list[str]
    ) -> None:
        """Add to a partition's catalog."""
        listed = [
            (each.symbol, astuple(each.tick), astuple(each.lot), each.legs) for each in instruments
        ]
        row = (partition, json.dumps(listed), json.dumps(accounts))
        self._run("INSERT INTO catalogs VALUES (?, ?, ?)", row)

    def keep_delistings(self, partition: int, instruments: Iterable[int]) -> None:
        """Note that some instruments of a partition's catalog have been delisted."""
        self._replace("delistings", [(partition, number) for number in instruments])

    def keep_rules_version(self, partition: int, version: int) -> None:
        """Note the version of a partition's matching rules."""
        self._run("REPLACE INTO rules VALUES (?, ?)", (partition, version))

    def sessions(self) -> list[Row]:
        """Return what the next four methods have been given, in a row for each session."""
        return self._run(
            "SELECT number, account, role, comp_id, cancels_on_disconnect, route,"
            " next_in, next_out, state FROM sessions"
        ).fetchall()

    def add_session(self, number: int, account: str, role: str, comp_id: str) -> None:
        """Begin a session."""
        row = (number, account, role, comp_id)
        self._run("INSERT INTO sessions VALUES (?, ?, ?, 1, 1, NULL, ?, 0, '')", row)

    def keep_cancel_on_disconnect(self, number: int, is_on: bool) -> None:
        """Note whether a session's orders are to be cancelled when its logon ends."""
        self._run("UPDATE sessions SET cancels_on_disconnect = ? WHERE number = ?", (is_on, number))

    def keep_route(self, number: int, route: str) -> None:
        """Note the header fields that lead back to where a session's last Logon came from."""
        self._run("UPDATE sessions SET route = ? WHERE number = ?", (route, number))

    def keep_session(self, number: int, saved: SavedSession) -> None:
        """Note a session's numbers and state."""
        query = "UPDATE sessions SET next_in = ?, next_out = ?, state = ? WHERE number = ?"
        self._defer(query, (*saved, number), number)

    def session_accounts(self) -> list[Row]:
        """Return pairs of a session and an account that it serves beside its own."""
        return self._run("SELECT * FROM session_accounts").fetchall()

    def keep_session_account(self, number: int, account: str) -> None:
        """Add to `session_accounts`."""
        self._run("INSERT INTO session_accounts VALUES (?, ?)", (number, account))

    def keep_sent(self, session: int, last_seq: int, messages: bytes) -> None:
        """Add a run of sent messages. This and the next five implement `MessageStore`."""
        row = (session, last_seq, self._clock.day, _pack(messages))
        self._defer("INSERT INTO sent VALUES (?, ?, ?, ?)", row)

    def sent_from(self, session: int, seq: int) -> tuple[int, bytes] | None:
        """Return the first run that ends at `seq` or later."""
        run = self._run(
            "SELECT last_seq, messages FROM sent WHERE session = ? AND last_seq >= ?"
            " ORDER BY last_seq LIMIT 1",
            (session, seq),
        ).fetchone()
        return (run[0], _unpack(run[1])) if run else None

    def forget_sent(self, session: int) -> None:
        """Drop a session's runs."""
        self._run("DELETE FROM sent WHERE session = ?", (session,))

    def keep_waiting(self, session: int, messages: list[Unnumbered]) -> None:
        """Queue messages, in runs that are small enough to send at once."""
        for start in range(0, len(messages), RUN_MESSAGES):
            run = json.dumps(messages[start : start + RUN_MESSAGES])
            self._run("INSERT INTO waiting (session, messages) VALUES (?, ?)", (session, run))

    def keep_waiting_first(self, session: int, messages: list[Unnumbered]) -> None:
        """Like `keep_waiting`, at the front of the queue."""
        for start in reversed(range(0, len(messages), RUN_MESSAGES)):
            run = json.dumps(messages[start : start + RUN_MESSAGES])
            self._run(
                "INSERT INTO waiting VALUES ((SELECT min(place) - 1 FROM waiting), ?, ?)",
                (session, run),
            )

    def take_waiting(self, session: int) -> list[Unnumbered]:
        """Remove and return about a run's worth of the oldest."""
        query = "SELECT place, messages FROM waiting WHERE session = ? ORDER BY place LIMIT 1"
        messages: list[Unnumbered] = []
        while len(messages) < RUN_MESSAGES and (row := self._run(query, (session,)).fetchone()):
            self._run("DELETE FROM waiting WHERE place = ?", (row[0],))
            messages += map(tuple, json.loads(row[1]))
        return messages

    def batches(self, partition: int) -> list[Batch]:
        """Return a partition's batches, oldest first."""
        query = "SELECT * FROM batches WHERE last_key BETWEEN ? AND ? ORDER BY last_key"
        rows = self._run(query, _keys_of(partition))
        return [Batch(key, day, *map(_unpack, values)) for key, day, *values in rows]

    def keep_batch(self, batch: Batch) -> None:
        """Add a batch that is about to be sent."""
        row = (batch.last_key, batch.day, _pack(batch.commands), _pack(batch.requests))
        self._defer("INSERT INTO batches VALUES (?, ?, ?, ?)", row)

    def forget_batches(self, partition: int, answered: int) -> None:
        """Drop the batches that end at a request or before it."""
        first, _ = _keys_of(partition)
        self._run("DELETE FROM batches WHERE last_key BETWEEN ? AND ?", (first, first + answered))

    def keep_mass_cancel(self, key: int, progress: MassCancelProgress) -> None:
        """Note a mass cancel that is under way."""
        self._run("INSERT INTO tallies VALUES (?, ?, ?, ?)", (key, *progress))

    def has_mass_cancel(self, key: int) -> bool:
        """Tell whether a mass cancel is under way."""
        return self._run("SELECT 1 FROM tallies WHERE key = ?", (key,)).fetchone() is not None

    def take_mass_cancel(self, key: int) -> MassCancelProgress:
        """Undo `keep_mass_cancel`."""
        progress = MassCancelProgress(
            *self._run("SELECT * FROM tallies WHERE key = ?", (key,)).fetchone()[1:]
        )
        self._run("DELETE FROM tallies WHERE key = ?", (key,))
        return progress

    def answer(self, session: int, cl_ord_id: str, key: int) -> Unnumbered | None:
        """Return what `keep_answer` was given."""
        query = "SELECT type, fields FROM answers WHERE session = ? AND name = ? AND key = ?"
        row: Unnumbered | None = self._run(query, (session, cl_ord_id, key)).fetchone()
        return row

    def keep_answer(self, session: int, cl_ord_id: str, key: int, answer: Unnumbered) -> None:
        """Note the answer to a request, if no order's status would show it."""
        row = (session, cl_ord_id, key, self._clock.day, *answer)
        self._defer("REPLACE INTO answers VALUES (?, ?, ?, ?, ?, ?)", row)

    def disconnects(self, partition: int) -> list[Row]:
        """Return each session whose orders are being cancelled, and the key at which those end."""
        query = "SELECT session, end_key FROM disconnects WHERE partition = ?"
        return self._run(query, (partition,)).fetchall()

    def keep_disconnect(self, partition: int, session: int, end_key: int) -> None:
        """Add to `disconnects`."""
        self._run("REPLACE INTO disconnects VALUES (?, ?, ?)", (partition, session, end_key))

    def forget_disconnect(self, partition: int, session: int) -> None:
        """Undo `keep_disconnect`."""
        row = (partition, session)
        self._run("DELETE FROM disconnects WHERE partition = ? AND session = ?", row)

    def order_log(self, partition: int) -> Iterator[tuple[int, bytes]]:
        """Yield the place and the entries of each row of a partition's log, oldest first."""
        query = "SELECT key - ?1, entries FROM order_log WHERE key BETWEEN ?1 AND ?2 ORDER BY key"
        for place, entries in self._run(query, _keys_of(partition)):
            yield place, _unpack(entries)

    def append_to_order_log(self, partition: int, place: int, entries: bytes) -> None:
        """Add to `order_log`."""
        row = ((partition << REQUEST_BITS) + place, _pack(entries))
        self._defer("INSERT INTO order_log VALUES (?, ?)", row)

    def take_oldest_of_order_log(self, partition: int) -> tuple[int, bytes]:
        """Remove and return the first of `order_log`."""
        first, _ = _keys_of(partition)
        query = "SELECT key, entries FROM order_log WHERE key >= ? ORDER BY key LIMIT 1"
        key, entries = self._run(query, (first,)).fetchone()
        self._run("DELETE FROM order_log WHERE key = ?", (key,))
        return key - first, _unpack(entries)

    def live_orders(self, partition: int) -> Iterable[Row]:
        """Return the rows of a partition's orders that have not ended."""
        first, last = _keys_of(partition)
        query = "SELECT * FROM orders WHERE last_day = 0 AND key BETWEEN ? AND ?"
        return chain(self._run(query, (first, last)), self._run(query, (-last, -first)))

    def order(self, key: int) -> Row | None:
        """Return an order's row."""
        row: Row | None = self._run("SELECT * FROM orders WHERE key = ?", (key,)).fetchone()
        return row

    def numbered_order(self, partition: int, number: int) -> Row | None:
        """Return the row of an order that came through this acceptor, by the venue's number.

        Numbers rise with keys, so a binary search spares every order the cost of another index.
        """
        low, high = _keys_of(partition)
        while low <= high:
            middle = (low + high) // 2
            key, found = self._first_accepted(middle, high) or (high, number + 1)
            if found == number:
                return self.order(key)
            low, high = (key + 1, high) if found < number else (low, middle - 1)
        return None

    def may_have_forgotten(
        self, partition: int, account: int, number: int, live: Iterable[int]
    ) -> bool:
        """Tell whether an order may have been purged, or have been lost with an earlier store.

        `live` has the numbers of the orders that came through this store and have not ended.
        """
        query = "SELECT 1 FROM forgotten WHERE partition = ? AND account IN (?, ?) AND number >= ?"
        if self._run(query, (partition, account, EVERYONE, number)).fetchone():
            return True
        if not self._run("SELECT 1 FROM losses").fetchone():
            return False
        first = self._first_accepted(*_keys_of(partition))
        return (first is None or number < first[1]) and all(number < each for each in live if each)

    def keep_orders(self, rows: list[Row]) -> None:
        """Add or replace orders."""
        self._replace("orders", rows)

    def purge(self, is_open: Callable[[int], bool] = lambda _: True) -> None:
        """Drop some of what is too old to keep.

        A ClOrdID stays as long as its order does, or `is_open` is true of its key.
        """
        first_day = self._clock.day - KEEP_DAYS
        self._run(
            "DELETE FROM sent WHERE day < ?"
            " AND rowid IN (SELECT rowid FROM sent ORDER BY rowid LIMIT ?)",
            (first_day, PURGE_RUNS),
        )
        self._run(
            "DELETE FROM answers WHERE rowid IN (SELECT rowid FROM answers WHERE day < ? LIMIT ?)",
            (first_day, PURGE_ROWS),
        )
        old_orders = (
            "SELECT key FROM orders WHERE last_day > 0 AND last_day < ?"
            " ORDER BY last_day, key LIMIT ?"
        )
        self._run(
            f"INSERT INTO forgotten SELECT key >> {REQUEST_BITS}, account, max(number) FROM orders"
            f" WHERE key IN ({old_orders}) AND key > 0 GROUP BY 1, 2 ON CONFLICT"
            " (partition, account) DO UPDATE SET number = max(number, excluded.number)",
            (first_day, PURGE_ROWS),
        )
        self._run(f"DELETE FROM orders WHERE key IN ({old_orders})", (first_day, PURGE_ROWS))
        self.cl_ord_ids.purge(first_day, is_open)

    def _checkpoint(self) -> None:
        self._connection.commit()
        self._connection.execute("PRAGMA wal_checkpoint").fetchall()

    def _first_accepted(self, low: int, high: int) -> tuple[int, int] | None:
        """Return the key and the number of the first order between two keys that has a number."""
        row: tuple[int, int] | None = self._run(
            "SELECT key, number FROM orders WHERE key BETWEEN ? AND ? AND number > 0"
            " ORDER BY key LIMIT 1",
            (low, high),
        ).fetchone()
        return row

    def _replace(self, table: str, rows: list[Row]) -> None:
        """Write many rows with each statement, which costs less than `executemany`."""
        for start in range(0, len(rows), STATEMENT_ROWS):
            part = rows[start : start + STATEMENT_ROWS]
            blanks = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
            self._defer(f"REPLACE INTO {table} VALUES {blanks}", [*chain.from_iterable(part)])


def _prepare(connection: sqlite3.Connection, path: Path, venue: bytes) -> None:
    """Lock a store, and make it, convert it or refuse it."""
    run = connection.execute
    for setting in (
        "locking_mode = EXCLUSIVE",
        "journal_mode = WAL",
        "synchronous = FULL",
        "fullfsync = ON",  # or macOS would leave a commit in the drive's cache
        f"cache_size = -{CACHE_KIB}",
        f"wal_autocheckpoint = {CHECKPOINT_PAGES}",
    ):
        run(f"PRAGMA {setting}")
    (version,) = run("PRAGMA user_version").fetchone()
    if version == 0:
        store_format.create(connection, venue)
    elif version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, which is from a newer twinbook")
    elif run(VENUE_QUERY).fetchone() != (venue,):
        raise InputError(f"{path} belongs to another venue")
    if version < FORMAT_VERSION:
        store_format.convert(connection)


def _pack(value: bytes) -> bytes:
    return _compress(value) if len(value) > PLAIN_BYTES else value


def _unpack(value: bytes) -> bytes:
    """No message, command or JSON begins as a compressed value does."""
    return _decompress(value) if value[:4] == zstandard.FRAME_HEADER else value


def _keys_of(partition: int) -> tuple[int, int]:
    return partition << REQUEST_BITS, (partition + 1 << REQUEST_BITS) - 1
