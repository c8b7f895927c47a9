"""The web service's SQLite file: idempotency keys, and a checkpoint of orders and events.

The keys cannot be had again from the journal, so they are synced before they are used. So are the
reserved request numbers and the generation, by which an old copy of the file is known.
"""

import asyncio
import dataclasses
import math
import operator
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zstandard

from twinbook.engine.errors import TwinbookError
from twinbook.engine.records import Event
from twinbook.gateway.generations import Generation
from twinbook.gateway.http.errors import ApiError, Code
from twinbook.gateway.http.responses import Answer, to_json
from twinbook.gateway.upstream import Partition, file_of
from twinbook.gateway.web.event_buffer import EventBuffer
from twinbook.gateway.web.live_orders import LiveOrders, Order
from twinbook.gateway.web.spans import Splitter
from twinbook.journal.disk import disk_errors, sync_file, sync_folder

FORMAT_VERSION = 2
FILE_NAME = "web.sqlite"
MAX_EXPIRED_AT_ONCE = 20_000
MAX_DROPPED_AT_ONCE = 5_000
QUICK_SYNC_S = 0.0005  # one so short is made on the event loop, as a thread would cost as much
MAX_RESERVED = 1024  # request numbers, beyond those that have been used

_SCHEMA = """
BEGIN;
CREATE TABLE head (venue BLOB, sender TEXT, seq INTEGER, hash BLOB);
CREATE TABLE receipts (
    request INTEGER PRIMARY KEY, account TEXT, key TEXT, fingerprint BLOB, time REAL,
    status INTEGER, body TEXT, UNIQUE (account, key)
);
CREATE INDEX receipts_by_time ON receipts (time);
CREATE INDEX receipts_unanswered ON receipts (request) WHERE status IS NULL;
CREATE TABLE orders (
    number INTEGER PRIMARY KEY, account INTEGER, instrument INTEGER, id TEXT,
    side INTEGER, price INTEGER, leaves INTEGER, shown INTEGER,
    tif INTEGER, stop_price INTEGER, expires INTEGER, filled INTEGER
);
CREATE TABLE spans (through INTEGER PRIMARY KEY, after INTEGER, events BLOB);
CREATE TABLE activity (account INTEGER PRIMARY KEY, seq INTEGER);
"""
# The ended orders whose rows are yet to be dropped. Format 2 adds this table.
_ENDED_SCHEMA = "CREATE TABLE IF NOT EXISTS ended (numbers BLOB)"
# Format 2 adds this one too. A store of format 1 has reserved NULL, and is taken on trust once.
_USAGE_SCHEMA = "CREATE TABLE IF NOT EXISTS usage AS SELECT 0 AS generation, NULL AS reserved"
# And it adds a column to each of these tables.
_NEW_COLUMNS = {"orders": "trail", "spans": "is_compressed"}
VENUE_QUERY = "SELECT venue FROM head"
_ORDER_FIELDS = [field.name for field in dataclasses.fields(Order)]
_ORDER_COLUMNS = ", ".join(_ORDER_FIELDS)
_columns_of = operator.attrgetter(*_ORDER_FIELDS)


class IdempotencyClaim(NamedTuple):
    """An account's idempotency key, and a hash of the request that it stands for."""

    account: str
    key: str
    fingerprint: bytes


@contextmanager
def open_store(path: Path, venue: bytes, sender: str) -> Iterator["Store"]:
    """Open or make a store. Any failure of it within the block is a TwinbookError."""
    try:
        with closing(sqlite3.connect(path)) as database, ExitStack() as files:
            yield Store(path, database, venue, sender, files)
    except (sqlite3.Error, zstandard.ZstdError) as error:
        raise TwinbookError(f"cannot use {path}: {error}") from error


def open_partition_store(
    folder: Path, partition: Partition, gateway: str
) -> AbstractContextManager["Store"]:
    """Open a gateway's store for one partition."""
    path = file_of(partition.name, folder / FILE_NAME)
    return open_store(path, partition.venue, f"web/{gateway}")


class Store:
    """One partition's open SQLite file of idempotency keys, live orders and recent events."""

    def __init__(
        self, path: Path, database: sqlite3.Connection, venue: bytes, sender: str, files: ExitStack
    ) -> None:
        self.path = path
        self.sender = sender
        self._database = database
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise TwinbookError(f"{path} is from a newer twinbook")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = NORMAL")  # `_sync` does the rest
        database.execute("PRAGMA fullfsync = ON")  # or macOS would stop at the drive's cache
        if not version:
            database.executescript(f"{_SCHEMA} PRAGMA user_version = {FORMAT_VERSION};")
            database.execute("INSERT INTO head VALUES (?, ?, 0, x'')", (venue, sender))
        head: tuple[bytes, str, int, bytes] = database.execute("SELECT * FROM head").fetchone()
        its_venue, its_sender, self.seq, self.hash = head
        if its_venue != venue:
            raise TwinbookError(f"{path} belongs to another venue")
        if its_sender != sender:  # a copy of another gateway's, whose request numbers are not ours
            database.execute("DELETE FROM receipts")
            database.execute("UPDATE head SET sender = ?", (sender,))
        database.execute(_ENDED_SCHEMA)
        database.execute(_USAGE_SCHEMA)
        for table, column in _NEW_COLUMNS.items():
            if column not in [row[1] for row in database.execute(f"PRAGMA table_info({table})")]:
                database.execute(f"ALTER TABLE {table} ADD COLUMN {column} INTEGER DEFAULT 0")
        if not version or its_sender != sender:
            database.execute("UPDATE usage SET generation = 0, reserved = 0")
        generation, reserved = database.execute("SELECT * FROM usage").fetchone()
        self.generation = Generation(sender.replace("/", "#", 1), generation)
        self.reserved: int = reserved or 0
        """No request with a higher number has been sent."""
        self._is_trusted = reserved is None
        (newest,) = database.execute("SELECT MAX(time) FROM receipts").fetchone()
        self._clock_offset: float = (newest or time.time()) - time.monotonic()
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.has_first_answer = False
        """Whether a checkpoint is due at once, to save the only sign that a request has run."""
        self.has_ended_orders = True
        """Whether `drop_ended_orders` may have more to do."""
        while self.has_ended_orders:
            self.drop_ended_orders()
        self._knows_answer = False  # spares `answer` a query
        self._sync_s = math.inf  # how long the last sync took
        with disk_errors("sync", path.parent):
            sync_folder(path.parent)
            # Closing a file drops the process's locks on it, but SQLite keeps none on its log.
            log = path.with_name(f"{path.name}-wal")
            self._log = files.enter_context(log.open("rb", buffering=0))

    def load_orders(self) -> LiveOrders:
        """Return the live orders at the checkpoint."""
        rows = self._database.execute(f"SELECT {_ORDER_COLUMNS} FROM orders ORDER BY number")
        return LiveOrders(Order(*row) for row in rows)

    def load_buffer(self, max_events: int) -> EventBuffer:
        """Return the events that led up to the checkpoint."""
        rows = self._database.execute("SELECT * FROM spans ORDER BY through").fetchall()
        latest = dict(self._database.execute("SELECT * FROM activity"))
        buffer = EventBuffer(max_events, rows[0][1] if rows else self.seq, latest)
        for through, after, stored, is_compressed in rows:
            data = zstandard.decompress(stored) if is_compressed else stored
            for span in Splitter(after).split(np.frombuffer(bytearray(data), Event.dtype), through):
                buffer.keep(span)
        return buffer

    def checkpoint(self, orders: LiveOrders, buffer: EventBuffer, history_hash: bytes) -> None:
        """Save what has changed since the last one. Call it between commands."""
        database = self._database
        changed, ended = orders.take_changes()
        self._drop_orders(ended[:MAX_DROPPED_AT_ONCE])
        for start in range(MAX_DROPPED_AT_ONCE, len(ended), MAX_DROPPED_AT_ONCE):
            numbers = np.array(ended[start : start + MAX_DROPPED_AT_ONCE], "<i8")
            database.execute("INSERT INTO ended VALUES (?)", (numbers.tobytes(),))
            self.has_ended_orders = True
        span = buffer.commands_after(self.seq)
        after, through, events = span.after, span.through, span.events
        oldest = after if after > self.seq else buffer.start.seq  # what is kept must have no gap
        database.execute("DELETE FROM spans WHERE through <= ?", (oldest,))
        if through > after:
            row = through, after, zstandard.compress(events.data, level=-3)
            database.execute("INSERT INTO spans VALUES (?, ?, ?, TRUE)", row)
        self._save(buffer.seq, history_hash, changed, buffer.take_activity())

    def drop_ended_orders(self) -> None:
        """Drop some of the rows that a checkpoint has only listed, as they were so many."""
        row = self._database.execute("SELECT rowid, numbers FROM ended LIMIT 1").fetchone()
        if row:
            self._drop_orders(np.frombuffer(row[1], "<i8").tolist())
            self._database.execute("DELETE FROM ended WHERE rowid = ?", row[:1])
        self._database.commit()
        self.has_ended_orders = bool(row)

    def reset(self, seq: int, accounts: int, orders: list[Order]) -> None:
        """Replace the checkpoint with another state. The keys stay."""
        for table in ("orders", "ended", "spans", "activity"):
            self._database.execute(f"DELETE FROM {table}")
        self._save(seq, b"", orders, [(account, seq) for account in range(accounts)])

    def find(self, idempotency: IdempotencyClaim) -> tuple[bytes, Answer | None] | None:
        """Return the fingerprint and the answer, if it has one, of a request with the same key."""
        row = self._database.execute(
            "SELECT fingerprint, status, body FROM receipts WHERE account = ? AND key = ?",
            idempotency[:2],
        ).fetchone()
        return (row[0], Answer(*row[1:]) if row[1] else None) if row else None

    def is_behind(self, last_request: int) -> bool:
        """Tell whether the venue has had requests that this store does not know of."""
        return last_request > self.reserved and not self._is_trusted

    def is_forgotten(self, last_request: int) -> bool:
        """Tell whether the venue counts none of this store's requests, though some are answered."""
        return not last_request and self._has_answer()

    def retire_numbers(self) -> None:
        """Move every key to a request number below 0, so that it holds as the count begins anew."""
        self._knows_answer = False
        query = "SELECT MIN(MIN(request), 0), MAX(request) FROM receipts"
        lowest, highest = self._database.execute(query).fetchone()
        self._database.execute(
            "UPDATE receipts SET request = request - ? WHERE request > 0", (highest - lowest + 1,)
        )

    async def keep_generation(self, number: int) -> None:
        """Note a new generation durably."""
        self.generation = self.generation._replace(number=number)
        self._database.execute("UPDATE usage SET generation = ?", (number,))
        await self._sync()

    async def give_up(self, generation: int, last_request: int) -> None:
        """Take the venue's numbers. An unanswered key's number may have gone to another request."""
        lost = ApiError(Code.HISTORY_GONE, "the gateway has lost track of whether the command ran")
        self._database.execute(
            "UPDATE receipts SET status = ?, body = ? WHERE status IS NULL",
            (lost.code.status, to_json(lost.body)),
        )
        self._reserve(last_request)
        await self.keep_generation(generation)

    async def record(self, keyed: dict[int, IdempotencyClaim], reserved: int) -> None:
        """Note durably which request each key is about to be sent as, and reserve numbers."""
        self._reserve(reserved)
        now = self._now()
        rows = [(request, *idempotency, now) for request, idempotency in keyed.items()]
        self._database.executemany("INSERT INTO receipts VALUES (?, ?, ?, ?, ?, NULL, NULL)", rows)
        await self._sync()

    def answer(self, request: int, answer: Answer) -> None:
        """Note a request's answer. Until a checkpoint saves it, the journal can give it again."""
        is_first = not (self._knows_answer or self._has_answer())
        noted = self._database.execute(
            "UPDATE receipts SET status = ?, body = ? WHERE request = ?", (*answer, request)
        )
        self.has_first_answer |= is_first and noted.rowcount > 0
        self._knows_answer |= noted.rowcount > 0

    async def recover(self, last_request: int) -> dict[int, IdempotencyClaim]:
        """Free the keys of requests that never reached the venue; return those still unanswered."""
        self._knows_answer = False
        self._database.execute("DELETE FROM receipts WHERE request > ?", (last_request,))
        self._reserve(max(last_request, min(self.reserved, last_request + MAX_RESERVED)))
        await self._sync()  # their numbers are about to be used again
        rows = self._database.execute(
            "SELECT request, account, key, fingerprint FROM receipts WHERE status IS NULL"
        )
        return {request: IdempotencyClaim(*idempotency) for request, *idempotency in rows}

    def expire(self, older_than_s: float) -> None:
        """Forget old keys."""
        self._knows_answer = False
        self._database.execute(
            "DELETE FROM receipts WHERE request IN"
            " (SELECT request FROM receipts WHERE time < ? AND status IS NOT NULL LIMIT ?)",
            (self._now() - older_than_s, MAX_EXPIRED_AT_ONCE),
        )
        self._database.commit()

    def _has_answer(self) -> bool:
        query = "SELECT 1 FROM receipts WHERE request > 0 AND status IS NOT NULL LIMIT 1"
        return bool(self._database.execute(query).fetchone())

    def _now(self) -> float:
        """Return the time by which keys age. No wrong wall clock can make one expire early."""
        return time.monotonic() + self._clock_offset

    def _reserve(self, request: int) -> None:
        self._database.execute("UPDATE usage SET reserved = ?", (request,))
        self.reserved, self._is_trusted = request, False

    def _drop_orders(self, numbers: list[int]) -> None:
        self._database.executemany("DELETE FROM orders WHERE number = ?", zip(numbers))

    def _save(
        self, seq: int, history_hash: bytes, orders: list[Order], activity: list[tuple[int, int]]
    ) -> None:
        database = self._database
        values = ", ".join("?" * len(_ORDER_FIELDS))
        database.executemany(
            f"REPLACE INTO orders ({_ORDER_COLUMNS}) VALUES ({values})",
            map(_columns_of, orders),
        )
        database.executemany("REPLACE INTO activity VALUES (?, ?)", activity)
        database.execute("UPDATE head SET seq = ?, hash = ?", (seq, history_hash))
        database.commit()
        self.seq, self.hash, self.has_first_answer = seq, history_hash, False

    async def _sync(self) -> None:
        self._database.commit()
        if self._sync_s < QUICK_SYNC_S:
            self._sync_log()
        else:
            await asyncio.to_thread(self._sync_log)

    def _sync_log(self) -> None:
        began = time.monotonic()
        with disk_errors("sync", self.path):
            sync_file(self._log.fileno(), data_only=True)
        self._sync_s = time.monotonic() - began
