"""The sink's connection to PostgreSQL: the check of its tables, its lock and its transactions."""

import hashlib
import re
from uuid import UUID

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.gateway.client.place import Place
from twinbook.ops.sink import schema
from twinbook.ops.sink.cells import timestamp
from twinbook.ops.sink.rows import Batch

try:
    import psycopg
    from psycopg import errors
    from psycopg.conninfo import conninfo_to_dict, make_conninfo
except ImportError:
    raise InputError("the sink needs psycopg: pip install 'twinbook[postgres]'") from None

DatabaseError = psycopg.Error

# A host that has vanished is noticed within half a minute, by either end.
_DEFAULTS = {
    "fallback_application_name": "twinbook sink",
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
}
_SESSION = """
SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
SET default_transaction_isolation = 'read committed';
-- Find each order by its key, whatever the statistics say of a table that grows so fast.
SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_seqscan = off; SET jit = off
"""
_OUTAGES = (
    psycopg.OperationalError,
    errors.ReadOnlySqlTransaction,  # a standby that has yet to be promoted
    errors.IdleInTransactionSessionTimeout,
)
# An error in connecting has no code.
_REFUSED_LOGON = re.compile(
    "authentication failed|no password supplied|does not exist|pg_hba|permission denied"
    "|not permitted to log in|invalid .*value"
)


def parse_url(url: str) -> str:
    """Return the connection string for a URL. No error repeats the URL, as it may be secret."""
    bad_url = InputError(
        "the database must be given as postgresql://USER@HOST:PORT/DATABASE, with libpq's"
        " parameters only, and with any @, / or % in a password percent-encoded"
    )
    try:
        given = conninfo_to_dict(url)
    except (psycopg.Error, UnicodeError):
        raise bad_url from None
    # A password's bare @ or / puts a part of it in these, which errors would show.
    host, port, name = (str(given.get(key, "")) for key in ("host", "port", "dbname"))
    if not url or "@" in host + name or not re.fullmatch(r"[\d,]*", port):
        raise bad_url
    return make_conninfo("", **(_DEFAULTS | given | {"client_encoding": "UTF8"}))  # type: ignore[arg-type]


def describe(error: DatabaseError) -> str:
    """Return an error of the database as one line."""
    return " ".join((error.diag.message_primary or str(error)).split())


def is_outage(error: DatabaseError) -> bool:
    """Tell whether an error may pass with time."""
    return isinstance(error, _OUTAGES)


def is_refused_logon(error: DatabaseError) -> bool:
    """Tell whether an error blames the URL, such as its user, its password or its database."""
    return error.sqlstate is None and bool(_REFUSED_LOGON.search(str(error)))


class Database:
    """A connection that writes one partition's rows. Closing it undoes what is not committed."""

    def __init__(self, conninfo: str, partition: str) -> None:
        self._connection = psycopg.connect(conninfo)
        self._cursor = self._connection.cursor()
        self._partition = partition
        self.place = Place(0)  # as committed

    def close(self) -> None:
        """Disconnect, which frees the lock."""
        self._connection.close()

    def prepare(self, venue: UUID) -> None:
        """Create the tables, or check that they are this venue's and of a known version."""
        self._cursor.execute(_SESSION)
        self._connection.commit()
        if (encoding := self._connection.info.parameter_status("server_encoding")) != "UTF8":
            raise InputError(f"the database's encoding is {encoding}; the sink needs UTF8")
        self._cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_lock_key("schema")])
        if self._value("SELECT to_regclass('sink_schema')") is None:
            self._create(venue)
        if (version := self._value("SELECT version FROM sink_schema")) != schema.VERSION:
            raise TwinbookError(
                f"the database's tables are of version {version}, and this release of twinbook"
                f" knows only version {schema.VERSION}; run the release that made them"
            )
        if (owner := self._value("SELECT venue FROM sink_schema")) != venue:
            raise TwinbookError(
                f"the database holds another venue, {owner}, and this one is {venue}; give each"
                " venue a database or a schema of its own"
            )
        self._cursor.execute(schema.CREATE_ORDER_CHANGES)
        self._connection.commit()

    def try_lock(self) -> bool:
        """Become the partition's only writer and read its place, unless another sink is that."""
        table = self._value("SELECT 'sink_places'::regclass::oid")
        key = _lock_key(f"{table} {self._partition}")
        if is_locked := bool(self._value("SELECT pg_try_advisory_lock(%s)", key)):
            own, cursor = [self._partition], self._cursor
            cursor.execute("INSERT INTO sink_places VALUES (%s) ON CONFLICT DO NOTHING", own)
            cursor.execute("SELECT seq, hash FROM sink_places WHERE partition = %s", own)
            self.place = Place(*cursor.fetchall()[0])
        self._connection.commit()
        return is_locked

    def write(self, batch: Batch) -> None:
        """Add a batch to the open transaction."""
        self._copy(schema.COPY_ORDERS, batch.new_orders)
        if batch.order_changes:
            self._copy(schema.COPY_ORDER_CHANGES, batch.order_changes)
            self._cursor.execute(schema.APPLY_ORDER_CHANGES)
            if self._cursor.rowcount < batch.order_changes.count("\n"):
                self._cursor.execute(schema.ADD_MISSED_ORDERS)
            self._cursor.execute(schema.CLEAR_ORDER_CHANGES)
        self._copy(schema.COPY_TRADES, batch.trades)
        self._copy(schema.COPY_BALANCE_CHANGES, batch.balance_changes)
        for trade_id, seq, time in batch.busts:
            self._cursor.execute(
                schema.BUST, [seq, timestamp(time), time, self._partition, trade_id]
            )

    def write_gap(self, last_seq: int) -> None:
        """Add to the open transaction that the commands from the place to this one are missed."""
        gap = [self._partition, self.place.seq + 1, last_seq]
        self._cursor.execute("INSERT INTO sink_gaps VALUES (%s, %s, %s)", gap)
        self._cursor.execute(
            "UPDATE orders SET status = 'unknown' WHERE partition = %s AND status = 'open'",
            [self._partition],
        )

    def commit(self, place: Place) -> None:
        """Commit the rows with the place after them, unless someone else has moved the place."""
        self._cursor.execute(
            "UPDATE sink_places SET seq = %s, hash = %s, written = clock_timestamp()"
            " WHERE partition = %s AND seq = %s AND hash = %s",
            [*place, self._partition, *self.place],
        )
        if self._cursor.rowcount != 1:
            raise TwinbookError(
                f"something else has changed the place of {self._partition} in sink_places, so"
                " the sink has undone its last rows and stopped"
            )
        self._connection.commit()
        self.place = place

    def roll_back(self) -> None:
        """Undo all that was written since the last commit."""
        self._connection.rollback()

    def _create(self, venue: UUID) -> None:
        try:
            self._cursor.execute(schema.CREATE)
        except errors.DuplicateTable as error:
            raise TwinbookError(
                f"the database has a table that is not the sink's ({describe(error)}); give the"
                " sink a database or a schema of its own"
            ) from None
        self._cursor.execute("INSERT INTO sink_schema VALUES (%s, %s)", [schema.VERSION, venue])

    def _copy(self, statement: str, rows: str) -> None:
        if rows:
            with self._cursor.copy(statement) as copy:
                copy.write(rows)

    def _value(self, query: str, *parameters: object) -> object:
        row = self._cursor.execute(query, parameters).fetchone()
        return row[0] if row else None


def _lock_key(name: str) -> int:
    digest = hashlib.sha256(f"twinbook sink {name}".encode()).digest()
    return int.from_bytes(digest[:8], signed=True)
