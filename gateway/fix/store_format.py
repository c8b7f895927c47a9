"""The tables of the FIX store, and the conversion of a store from an earlier release."""

import json
import sqlite3
from collections import defaultdict
from itertools import count

from twinbook.engine.records import EVERYONE

FORMAT_VERSION = 3
NO_SESSION = -1  # that of another channel's order
# A key is a partition's number, and below it the number of one of that partition's requests.
REQUEST_BITS = 48

_SESSION_AT, _ACCOUNT_AT = 1, 6  # among the fields of a request

_SCHEMA = """
CREATE TABLE gateway (venue BLOB);
CREATE TABLE partitions (
    number INTEGER PRIMARY KEY, id BLOB UNIQUE, sender TEXT,
    seq INTEGER, hash BLOB, answered INTEGER, offered INTEGER, last_request INTEGER);
CREATE TABLE catalogs (partition INTEGER, instruments TEXT, accounts TEXT);
CREATE TABLE sessions (
    number INTEGER PRIMARY KEY, account TEXT, role TEXT, next_in INTEGER, next_out INTEGER);
CREATE TABLE sent (session INTEGER, last_seq INTEGER, day INTEGER, messages BLOB);
CREATE UNIQUE INDEX sent_by_seq ON sent (session, last_seq);
CREATE TABLE waiting (place INTEGER PRIMARY KEY, session INTEGER, messages TEXT);
CREATE INDEX waiting_by_session ON waiting (session);
CREATE TABLE batches (last_key INTEGER PRIMARY KEY, day INTEGER, commands BLOB, requests TEXT);
CREATE TABLE tallies (key INTEGER PRIMARY KEY, parts INTEGER, count INTEGER, trouble TEXT);
CREATE TABLE orders (
    key INTEGER PRIMARY KEY, account INTEGER, instrument INTEGER, id TEXT, name TEXT, terms TEXT,
    leaves INTEGER, number INTEGER, status TEXT, filled INTEGER, notional TEXT, sign INTEGER,
    last_day INTEGER);
CREATE INDEX orders_by_last_day ON orders (last_day);
CREATE TABLE names (
    session INTEGER, length INTEGER, name TEXT, key INTEGER, day INTEGER,
    PRIMARY KEY (session, length, name)) WITHOUT ROWID;
CREATE INDEX names_by_day ON names (day);
"""
# The tables that format 2 adds.
_FORMAT_2_SCHEMA = """
CREATE TABLE IF NOT EXISTS offsets (
    partition INTEGER PRIMARY KEY, seq INTEGER, records INTEGER, last_time INTEGER);
CREATE TABLE IF NOT EXISTS backlog (
    place INTEGER PRIMARY KEY, partition INTEGER, account INTEGER, events BLOB);
CREATE INDEX IF NOT EXISTS backlog_by_account ON backlog (partition, account);
CREATE TABLE IF NOT EXISTS backlog_requests (
    key INTEGER PRIMARY KEY, account INTEGER, request TEXT);
CREATE TABLE IF NOT EXISTS spread_fills (
    partition INTEGER, account INTEGER, keys TEXT, PRIMARY KEY (partition, account));
CREATE TABLE IF NOT EXISTS generations (partition INTEGER PRIMARY KEY, sender TEXT, number INTEGER);
CREATE TABLE IF NOT EXISTS losses (day INTEGER);
"""
# `forgotten` has the highest number among each account's purged orders. An earlier format kept no
# such note, so any order from its time may have been purged.
_FORMAT_3_SCHEMA = f"""
ALTER TABLE orders ADD COLUMN busted INTEGER DEFAULT 0;
ALTER TABLE orders ADD COLUMN first_trade INTEGER DEFAULT 0;
CREATE TABLE rules (partition INTEGER PRIMARY KEY, version INTEGER);
CREATE TABLE delistings (partition INTEGER, instrument INTEGER);
CREATE TABLE forgotten (
    partition INTEGER, account INTEGER, number INTEGER, PRIMARY KEY (partition, account));
INSERT INTO forgotten SELECT number, {EVERYONE}, seq FROM partitions;
ALTER TABLE orders ADD COLUMN session INTEGER DEFAULT {NO_SESSION};
ALTER TABLE orders ADD COLUMN echo TEXT DEFAULT '';
ALTER TABLE sessions ADD COLUMN state TEXT;
ALTER TABLE sessions ADD COLUMN comp_id TEXT;
ALTER TABLE sessions ADD COLUMN cancels_on_disconnect INTEGER DEFAULT 0;
ALTER TABLE sessions ADD COLUMN route TEXT DEFAULT '';
UPDATE sessions SET comp_id = account;
CREATE TABLE redo (seed INTEGER);
INSERT INTO redo VALUES (0);
CREATE TABLE order_log (key INTEGER PRIMARY KEY, entries BLOB);
CREATE TABLE name_runs (
    session INTEGER, length INTEGER, name TEXT, day INTEGER, names TEXT, keys BLOB);
CREATE INDEX name_runs_by_last ON name_runs (session, length, name);
CREATE TABLE session_accounts (session INTEGER, account TEXT);
CREATE TABLE disconnects (
    partition INTEGER, session INTEGER, end_key INTEGER, PRIMARY KEY (partition, session));
CREATE TABLE answers (
    session INTEGER, name TEXT, key INTEGER, day INTEGER, type TEXT, fields TEXT,
    PRIMARY KEY (session, name));
CREATE INDEX answers_by_day ON answers (day);
"""


def create(database: sqlite3.Connection, venue: bytes) -> None:
    """Make the tables of format 1 in an empty database."""
    database.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = 1")
    database.execute("INSERT INTO gateway VALUES (?)", (venue,))
    database.commit()


def convert(database: sqlite3.Connection) -> None:
    """Bring a store of an earlier format to the present one, in one transaction."""
    database.executescript(f"BEGIN; {_FORMAT_2_SCHEMA} {_FORMAT_3_SCHEMA}")
    _link_sessions_and_accounts(database)
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    database.commit()


def _link_sessions_and_accounts(database: sqlite3.Connection) -> None:
    """Give each order its session, and each request its account. The two used to be one."""
    run = database.execute
    session_of = dict(run("SELECT account, number FROM sessions WHERE role = 'trade'"))
    numbers: defaultdict[int, count[int]] = defaultdict(count)
    sessions = {
        (partition, next(numbers[partition])): session_of.get(name, NO_SESSION)
        for partition, names in run("SELECT partition, accounts FROM catalogs ORDER BY rowid")
        for name in json.loads(names)
    }
    database.create_function("session_of", 2, lambda *of: sessions.get(of, NO_SESSION))
    run(f"UPDATE orders SET session = session_of(key >> {REQUEST_BITS}, account) WHERE key > 0")
    accounts = {(partition, session): account for (partition, account), session in sessions.items()}
    for last_key, text in run("SELECT last_key, requests FROM batches").fetchall():
        requests = json.loads(text)
        for each in requests:
            each[_ACCOUNT_AT] = accounts[last_key >> REQUEST_BITS, each[_SESSION_AT]]
        run("UPDATE batches SET requests = ? WHERE last_key = ?", (json.dumps(requests), last_key))
