"""The candles' SQLite file. It derives from events alone, so losing its end costs only a replay.

Changes gather in one transaction, which is committed with the place in the events that it reflects.
A commit waits for no sync: `sync` does that, in another thread.
"""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.structs import Rows
from twinbook.gateway.client.place import Place
from twinbook.gateway.feed.candles.candle import Candle, Interval, Prices
from twinbook.journal.disk import disk_errors

log = logging.getLogger("twinbook.feed")

VERSION = 1
END_OF_TIME = 2**63 - 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE place (venue BLOB, seq INTEGER, hash BLOB, last_trade INTEGER);
-- Volume and turnover are decimal text, since a sum may exceed 64 bits.
CREATE TABLE candles (
    instrument INTEGER, length INTEGER, start INTEGER,
    volume TEXT, turnover TEXT, trades INTEGER,
    open INTEGER, high INTEGER, low INTEGER, close INTEGER,
    PRIMARY KEY (instrument, length, start)
) WITHOUT ROWID;
-- A run is some of one minute's trades. It lasts as long as the minute's candle.
CREATE TABLE runs (
    instrument INTEGER, last_trade INTEGER, first_trade INTEGER, minute INTEGER,
    PRIMARY KEY (instrument, last_trade)
) WITHOUT ROWID;
-- For the latest runs, the id and the price of each trade that set a price.
CREATE TABLE prices (last_trade INTEGER PRIMARY KEY, ids_and_prices BLOB);
CREATE TABLE busts (trade_id INTEGER PRIMARY KEY);
PRAGMA user_version = {VERSION};
"""
_OF_INTERVAL = "instrument = ? AND length = ?"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def store_errors(path: Path | None) -> Iterator[None]:
    """Name the file in any failure of SQLite."""
    try:
        yield
    except sqlite3.Error as error:
        raise TwinbookError(f"cannot use {path}: {error}") from error


class CandleStore:
    """One partition's candles, the trades that a bust needs, and how far they reach."""

    def __init__(self, path: Path, venue: bytes) -> None:
        """Open or make the file. One that is damaged or of another version is made anew."""
        self._path = path
        if path.exists() and (fault := _fault_of(path)):
            log.warning("the candles are rebuilt, as %s cannot be read: %s", path, fault)
            with disk_errors("delete", path):
                for suffix in ("-wal", "-shm", ""):
                    Path(f"{path}{suffix}").unlink(missing_ok=True)
        self._database = database = sqlite3.connect(path, check_same_thread=False)
        self._run = database.execute
        for setting in ("journal_mode = WAL", "synchronous = NORMAL", "wal_autocheckpoint = 0"):
            self._run(f"PRAGMA {setting}")
        if not self._run("PRAGMA user_version").fetchone()[0]:
            database.executescript(_SCHEMA)
            self._run("INSERT INTO place VALUES (?, 0, x'', 0)", (venue,))
            database.commit()
        if self._run("SELECT venue FROM place").fetchone()[0] != venue:
            self.close()
            raise InputError(f"{path} belongs to another venue")

    def close(self) -> None:
        """Drop what has not been committed."""
        self._database.close()

    def position(self) -> tuple[Place, int]:
        """Return the place in the events, and the last trade's id, as last committed."""
        seq, history_hash, last_trade = self._run(
            "SELECT seq, hash, last_trade FROM place"
        ).fetchone()
        return Place(seq, history_hash), last_trade

    def commit(self, place: Place, last_trade: int) -> None:
        """End the transaction, at a place that it reflects exactly."""
        self._run("UPDATE place SET seq = ?, hash = ?, last_trade = ?", (*place, last_trade))
        self._database.commit()

    def roll_back(self) -> None:
        """Go back to the last commit."""
        self._database.rollback()

    def sync(self) -> None:
        """Make the commits so far durable. Any thread may call it."""
        with closing(sqlite3.connect(self._path)) as database:
            database.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def get(self, instrument: int, interval: Interval, start: int) -> Candle:
        """Return a candle, which is empty if it is not stored."""
        return self.between(instrument, interval, start, start + 1).get(start, Candle())

    def between(
        self,
        instrument: int,
        interval: Interval,
        start: int,
        end: int = END_OF_TIME,
        limit: int = 0,
    ) -> dict[int, Candle]:
        """Return candles by their start, oldest first. A negative `limit` keeps the latest."""
        rows = self._run(
            "SELECT start, volume, turnover, trades, open, high, low, close FROM candles"
            f" WHERE {_OF_INTERVAL} AND start >= ? AND start < ?"
            f" ORDER BY start {'DESC' if limit < 0 else 'ASC'} LIMIT ?",
            (instrument, interval.length, start, end, abs(limit) or -1),
        )
        return {row[0]: _candle(*row[1:]) for row in sorted(rows)}

    def put(self, instrument: int, interval: Interval, start: int, candle: Candle) -> None:
        """Replace a candle. One that has no trades is deleted."""
        key = (instrument, interval.length, start)
        if not candle.trades:
            self._run(f"DELETE FROM candles WHERE {_OF_INTERVAL} AND start = ?", key)
            return
        totals = (str(candle.volume), str(candle.turnover), candle.trades)
        row = (*key, *totals, *(candle.prices or [None] * len(Prices._fields)))
        self._run("REPLACE INTO candles VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def add_run(self, instrument: int, minute: int, first: int, last: int, prices: bytes) -> None:
        """Keep some trades of a minute: their first and last id, and each id and price in turn."""
        self._run("INSERT INTO runs VALUES (?, ?, ?, ?)", (instrument, last, first, minute))
        self._run("INSERT INTO prices VALUES (?, ?)", (last, prices))

    def minute_of(self, instrument: int, trade_id: int) -> int | None:
        """Return the minute in which a trade was counted, if that is still known."""
        run = self._run(
            "SELECT first_trade, minute FROM runs WHERE instrument = ? AND last_trade >= ?"
            " ORDER BY last_trade LIMIT 1",
            (instrument, trade_id),
        ).fetchone()
        return run[1] if run and run[0] <= trade_id else None

    def add_bust(self, trade_id: int) -> bool:
        """Note that a trade is busted, and return whether that is news."""
        return self._run("INSERT OR IGNORE INTO busts VALUES (?)", (trade_id,)).rowcount > 0

    def standing_prices(self, instrument: int, minute: int, from_trade: int) -> Rows | None:
        """Return a minute's prices less those busted, or None if it began before a trade."""
        runs = self._run(
            "SELECT first_trade, ids_and_prices FROM runs LEFT JOIN prices USING (last_trade)"
            " WHERE instrument = ? AND minute = ? ORDER BY last_trade",
            (instrument, minute),
        ).fetchall()
        if any(first < from_trade or data is None for first, data in runs):
            return None
        ids, prices = np.frombuffer(b"".join(data for _, data in runs), "<i8").reshape(-1, 2).T
        busts = self._run("SELECT trade_id FROM busts WHERE trade_id >= ?", (runs[0][0],))
        standing: Rows = prices[~np.isin(ids, [trade_id for (trade_id,) in busts])]
        return standing

    def forget_prices(self, before_trade: int) -> None:
        """Delete the prices of old trades."""
        self._run("DELETE FROM prices WHERE last_trade < ?", (before_trade,))

    def forget_candles(self, instrument: int, interval: Interval, start: int, end: int) -> None:
        """Delete the candles that start in a range."""
        self._run(
            f"DELETE FROM candles WHERE {_OF_INTERVAL} AND start >= ? AND start < ?",
            (instrument, interval.length, start, end),
        )

    def forget_runs(self, instrument: int, start: int, end: int) -> None:
        """Delete the trades of the minutes in a range."""
        runs = "FROM runs WHERE instrument = ? AND minute >= ? AND minute < ?"
        terms = (instrument, start, end)
        self._run(f"DELETE FROM prices WHERE last_trade IN (SELECT last_trade {runs})", terms)
        self._run(f"DELETE {runs}", terms)

    def rewind(self) -> int:
        """Return the last trade of the runs that are left, and forget the busts of later ones."""
        last: int = self._run("SELECT coalesce(max(last_trade), 0) FROM runs").fetchone()[0]
        self._run("DELETE FROM busts WHERE trade_id > ?", (last,))
        return last

    def instruments(self) -> list[int]:
        """Return the instruments that have candles."""
        return [number for (number,) in self._run("SELECT DISTINCT instrument FROM candles")]


def _candle(volume: str, turnover: str, trades: int, *prices: Any) -> Candle:
    return Candle(
        None if prices[0] is None else Prices(*prices), int(volume), int(turnover), trades
    )


def _fault_of(path: Path) -> str | None:
    try:
        with closing(sqlite3.connect(path)) as database:
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                return f"its format is version {version}, not {VERSION}"
            verdict: str = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode not in _DAMAGE:
            raise
        verdict = str(error)
    return None if verdict == "ok" else verdict
