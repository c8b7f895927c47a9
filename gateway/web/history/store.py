"""The history's SQLite file: blocks of each account's entries, and a checkpoint to go on from.

Both are committed together, so a crash neither loses nor doubles an entry. Nothing is synced for a
commit, since the journal can give the latest ones again.
"""

import itertools
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zstandard

from twinbook.engine.errors import TwinbookError
from twinbook.engine.structs import Rows, join_rows
from twinbook.gateway.web.history.positions import Position
from twinbook.gateway.web.history.records import (
    LAST,
    Entry,
    Fill,
    OrderRecord,
    Place,
    hash_ids,
    ids_of,
    pick,
)
from twinbook.gateway.web.history.search import Search

FORMAT_VERSION = 1
FILE_NAME = "history.sqlite"
VENUE_QUERY = "SELECT venue FROM head"
KINDS: tuple[type[Entry], ...] = (OrderRecord, Fill)
BLOCK_ENTRIES = 1024
BLOCKS_AT_ONCE = 512  # to pass over, or to delete

_SCHEMA = f"""
BEGIN;
CREATE TABLE head (venue BLOB, seq INTEGER, hash BLOB, time INTEGER, since INTEGER);
CREATE TABLE blocks (
    account INTEGER, kind INTEGER, seq INTEGER, rank INTEGER,  -- the place of its last entry
    first_seq INTEGER, first_rank INTEGER, earliest INTEGER, latest INTEGER,
    id_hashes BLOB, entries BLOB
);
CREATE INDEX blocks_by_place ON blocks (account, kind, seq, rank);
CREATE TABLE order_changes (changed BLOB, ended BLOB);
CREATE TABLE positions (
    account INTEGER, instrument INTEGER, lots TEXT, PRIMARY KEY (account, instrument)
) WITHOUT ROWID;
CREATE TABLE busts (trade_id INTEGER PRIMARY KEY, seq INTEGER);
PRAGMA user_version = {FORMAT_VERSION};
"""
_BLOCKS = """
SELECT rowid, first_seq, first_rank, seq, rank,
    latest >= :earliest AND earliest <= :latest
    AND (:hash IS NULL OR instr(id_hashes, :hash) OR instr(id_hashes, :text_hash))
FROM blocks WHERE account = :account AND kind = :kind AND (seq, rank) {} LIMIT :limit
"""
_LATER_BLOCKS = _BLOCKS.format("> (:seq, :rank) ORDER BY seq, rank")
_EARLIER_BLOCKS = _BLOCKS.format("<= (:seq, :rank) ORDER BY seq DESC, rank DESC")


class Head(NamedTuple):
    """The last command of a checkpoint, and the time from which no entry is lacking."""

    seq: int = 0
    hash: bytes = b""
    time: int = 0
    since: int = 0


class Block(NamedTuple):
    """A stored run of one account's entries, as a search meets it."""

    number: int
    first: Place
    last: Place
    may_match: bool


class HistoryStore:
    """One partition's open file of history. Changes last only once they are committed."""

    def __init__(self, path: Path, venue: bytes) -> None:
        self._database = database = sqlite3.connect(path)
        self._compressor = zstandard.ZstdCompressor(1, write_checksum=True)
        self._decompressor = zstandard.ZstdDecompressor()
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise TwinbookError(f"{path} is from a newer twinbook")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = NORMAL")
        database.execute("PRAGMA fullfsync = ON")
        if not version:
            database.executescript(_SCHEMA)
            database.execute("INSERT INTO head VALUES (?, ?, ?, ?, ?)", (venue, *Head()))
            database.commit()
        if database.execute(VENUE_QUERY).fetchone() != (venue,):
            raise TwinbookError(f"{path} belongs to another venue")

    def close(self) -> None:
        """Close the file, without what is not committed."""
        self._database.close()

    def commit(self, head: Head) -> None:
        """Make a checkpoint of all changes so far."""
        self._database.execute("UPDATE head SET seq = ?, hash = ?, time = ?, since = ?", head)
        self._database.commit()

    def roll_back(self) -> Head:
        """Go back to the checkpoint."""
        self._database.rollback()
        return Head(*self._database.execute("SELECT seq, hash, time, since FROM head").fetchone())

    def load_orders(self) -> Rows:
        """Return the live orders, by number."""
        orders, ended = [], []
        for changed, numbers in self._database.execute(
            "SELECT * FROM order_changes ORDER BY rowid"
        ):
            orders.append(self._unpack(changed, OrderRecord))
            ended.append(numbers)
        versions = join_rows(orders, OrderRecord)
        numbers, from_end = np.unique(versions["order"][::-1], return_index=True)
        is_live = ~np.isin(numbers, np.frombuffer(b"".join(ended), "<i8"))
        return pick(versions, len(versions) - 1 - from_end[is_live])

    def save_orders(self, changed: Rows, ended: bytes) -> None:
        """Add the live orders that have changed, and the numbers of saved ones that have ended."""
        row = self._compressor.compress(changed.data), ended
        self._database.execute("INSERT INTO order_changes VALUES (?, ?)", row)

    def replace_orders(self, live: Rows) -> None:
        """Put all live orders in place of the changes."""
        self._database.execute("DELETE FROM order_changes")
        self.save_orders(live, b"")

    def load_positions(self) -> list[Position]:
        """Return every position."""
        rows = self._database.execute("SELECT * FROM positions")
        return [(account, instrument, int(lots)) for account, instrument, lots in rows]

    def save_positions(self, changed: Iterable[Position]) -> None:
        """Keep some positions, as text, since they may need 128 bits."""
        rows = ((account, instrument, str(lots)) for account, instrument, lots in changed)
        self._database.executemany("REPLACE INTO positions VALUES (?, ?, ?)", rows)

    def load_busts(self) -> frozenset[int]:
        """Return the ids of the busted trades."""
        return frozenset(id for (id,) in self._database.execute("SELECT trade_id FROM busts"))

    def save_busts(self, busts: Rows) -> None:
        """Note some trades as busted."""
        rows = busts[["trade_id", "seq"]].tolist()
        self._database.executemany("REPLACE INTO busts VALUES (?, ?)", rows)

    def append(self, kind: type[Entry], entries: Rows) -> None:
        """Add the next entries, of any accounts."""
        if len(entries):
            rows = self._blocks_of(kind, pick(entries, entries["account"].argsort(kind="stable")))
            self._database.executemany(f"INSERT INTO blocks VALUES ({', '.join('?' * 10)})", rows)

    def next_blocks(self, search: Search) -> list[Block]:
        """Return the first blocks that a search has yet to go through, in its direction."""
        terms = {
            "account": search.account,
            "kind": KINDS.index(search.kind),
            "earliest": search.times[0],
            "latest": search.times[1],
            **dict(zip(("hash", "text_hash"), search.id_hashes, strict=True)),
            "limit": 1 if search.is_newest_first else BLOCKS_AT_ONCE,
        }
        blocks = self._select(_LATER_BLOCKS, search.after, terms)
        if not search.is_newest_first:
            return blocks
        last = blocks[0].last if blocks else Place(LAST)  # that block may begin before the place
        blocks = self._select(_EARLIER_BLOCKS, last, terms | {"limit": BLOCKS_AT_ONCE + 2})
        return [block for block in blocks if block.first < search.after]

    def read(self, number: int, kind: type[Entry]) -> Rows:
        """Return a block's entries."""
        query = "SELECT entries FROM blocks WHERE rowid = ?"
        return self._unpack(self._database.execute(query, (number,)).fetchone()[0], kind)

    def expire(self, before: int, max_bytes: int) -> int:
        """Delete the oldest blocks, up to a time or down to a size. Return their latest time."""
        database, latest = self._database, 0
        query = "SELECT rowid, latest FROM blocks ORDER BY rowid LIMIT ?"
        while True:
            for count, (number, time) in enumerate(
                database.execute(query, (BLOCKS_AT_ONCE,)).fetchall(), 1
            ):
                if time >= before and self._used_bytes() <= max_bytes:
                    return latest
                database.execute("DELETE FROM blocks WHERE rowid = ?", (number,))
                latest = max(latest, time)
                if count == BLOCKS_AT_ONCE:
                    break
            else:
                return latest

    def truncate(self, seq: int) -> None:
        """Forget the positions, and the entries and busts after a command."""
        database = self._database
        query = "SELECT rowid, kind FROM blocks WHERE first_seq <= ?1 AND seq > ?1"
        cut = [
            (KINDS[kind], self.read(number, KINDS[kind]))
            for number, kind in database.execute(query, (seq,)).fetchall()
        ]
        database.execute("DELETE FROM blocks WHERE seq > ?", (seq,))
        database.execute("DELETE FROM busts WHERE seq > ?", (seq,))
        database.execute("DELETE FROM positions")
        for kind, entries in cut:
            self.append(kind, pick(entries, entries["seq"] <= seq))

    def _blocks_of(self, kind: type[Entry], entries: Rows) -> Iterator[tuple[object, ...]]:
        """Cut entries that are sorted by account into the rows of `blocks`."""
        changes = (np.diff(entries["account"]).nonzero()[0] + 1).tolist()
        runs = itertools.pairwise([0, *changes, len(entries)])
        starts = [at for start, end in runs for at in range(start, end, BLOCK_ENTRIES)]
        ends = [*starts[1:], len(entries)]
        heads = zip(
            entries["account"][starts].tolist(),
            [KINDS.index(kind)] * len(starts),
            *(entries[name][np.array(ends) - 1].tolist() for name in ("seq", "rank")),
            *(entries[name][starts].tolist() for name in ("seq", "rank")),
            *(each.reduceat(entries["time"], starts).tolist() for each in (np.minimum, np.maximum)),
            strict=True,
        )
        hashes = hash_ids(ids_of(entries))
        data = entries.view(np.uint8).reshape(len(entries), -1)
        for head, start, end in zip(heads, starts, ends, strict=True):
            yield *head, hashes[start:end].data, self._compressor.compress(data[start:end].data)

    def _select(
        self, query: str, place: Place, terms: dict[str, int | bytes | None]
    ) -> list[Block]:
        rows = self._database.execute(query, terms | place._asdict())
        return [Block(row[0], Place(*row[1:3]), Place(*row[3:5]), bool(row[5])) for row in rows]

    def _unpack(self, data: bytes, kind: type[Entry]) -> Rows:
        return np.frombuffer(self._decompressor.decompress(data), kind.dtype)

    def _used_bytes(self) -> int:
        pages, free, size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)
