"""The capture of a matcher's state at one moment, for a snapshot or for a full status.

Matching pauses only for the capture, and any thread collects the result later.

the state                            who reads it
is small                             the collecting thread, from a copy
is large                             a forked child, which sends back only the result
is large, and the fork fails         the caller, at once, unless the pause would be too long
"""

import functools
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator

import numpy as np

from twinbook.engine.image import TABLES, Image
from twinbook.engine.image_chunks import StateHash, drop_unexported, export_chunks, whole_table
from twinbook.engine.matcher import Matcher
from twinbook.engine.state.pool import NIL
from twinbook.snapshot.child import CaptureError, Child
from twinbook.snapshot.encoding import EncodedSnapshot, Header, Item, encode_header, encode_tables
from twinbook.snapshot.state_machine import StateMachine

log = logging.getLogger("twinbook.snapshot")

FORK_FROM_BYTES = 2**24  # less is copied in about the time of a fork
MAX_ORDERS_WITHOUT_FORK = 1_000_000  # about a second, well within the stall timeout

_Describe = Callable[[Matcher, StateHash], Iterator[Item]]
_HASH, _ROWS = b"state hash", b"rows"  # keys that are not stored
_MARKET_TABLES = (
    "venue",
    "instruments",
    "accounts",
    "periods",
    "legs",
    "calendar_lists",
    "calendar_entries",
    "assets",
)


def capture_snapshot(machine: StateMachine) -> EncodedSnapshot:
    """Capture the state now, as a snapshot that any thread can store."""
    captured = _capture(machine.matcher, _describe_all)
    venue, position, digest = machine.venue, machine.position, machine.digest
    time, book = machine.matcher.time, machine.matcher.book

    def items() -> Generator[Item, None, None]:
        facts = {}
        for key, value in captured:
            if key in (_HASH, _ROWS):
                facts[key] = value.decode()
            else:
                yield key, value
        rows = json.loads(facts[_ROWS])
        yield encode_header(Header(venue, position, digest, facts[_HASH], time, book, rows))

    return EncodedSnapshot(position.seq, items())


def capture_summary(matcher: Matcher) -> Callable[[], tuple[str, Matcher]]:
    """Capture the state now, and return a call for one use in any thread.

    The call gives the state hash, and a matcher with the venue's instruments, accounts and
    parameters, but no orders, positions, balances or senders.
    """
    captured, book = _capture(matcher, _describe_market), matcher.book

    def collect() -> tuple[str, Matcher]:
        values: dict[bytes, bytearray] = defaultdict(bytearray)
        for key, value in captured:
            values[key] += value
        tables = {
            name: np.frombuffer(values[name.encode()], record.dtype)
            for name, record in TABLES.items()
        }
        tables["senders"] = TABLES["senders"].zeros(1)
        return values[_HASH].decode(), Matcher(book, Image(tables))

    return collect


def _capture(matcher: Matcher, describe: _Describe) -> Iterable[Item]:
    digest = StateHash()  # made before any fork, because OpenSSL takes a lock to set one up
    if sum(rows.nbytes for rows in matcher.memory().values()) < FORK_FROM_BYTES:
        return describe(matcher.clone(), digest)
    _compile_export(matcher.book)
    try:
        return Child(_in_child(matcher, describe, digest))
    except OSError as error:
        if matcher.resting_orders > MAX_ORDERS_WITHOUT_FORK:
            raise CaptureError(f"cannot fork: {error.strerror}") from error
        log.warning("cannot fork (%s), so matching pauses while its state is read", error)
    return list(describe(matcher, digest))


@functools.cache
def _compile_export(book: str) -> None:
    """Compile all that a child runs, because the compiler takes a lock."""
    Matcher(book).image()


def _in_child(matcher: Matcher, describe: _Describe, digest: StateHash) -> Iterator[Item]:
    # Each page that the node writes is copied while the child shares it, and trading soon writes
    # to every page of the index of ids.
    drop_unexported(matcher.state)
    yield from describe(matcher, digest)


def _describe_all(matcher: Matcher, digest: StateHash) -> Iterator[Item]:
    rows: dict[str, int] = {}
    yield from encode_tables(matcher, digest, rows)
    yield _ROWS, json.dumps(rows).encode()
    yield _HASH, digest.hexdigest().encode()


def _describe_market(matcher: Matcher, digest: StateHash) -> Iterator[Item]:
    names = 0  # of instruments and accounts, which come first in `texts`
    for chunk in export_chunks(matcher.state):
        digest.add(chunk)
        if chunk.table in ("instruments", "accounts"):
            names += int(np.count_nonzero(chunk.rows["name"] != NIL))
        if chunk.table in _MARKET_TABLES:
            yield chunk.table.encode(), whole_table(chunk.table, chunk.rows).tobytes()
        elif chunk.table == "texts" and chunk.start < names:
            yield b"texts", chunk.rows[: names - chunk.start].tobytes()
    yield _HASH, digest.hexdigest().encode()
