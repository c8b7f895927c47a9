"""A snapshot as keys and values: Cap'n Proto messages, each compressed with zstd.

pycapnp is too slow for a million rows, but a list of data-only structs is laid out like a numpy
array, so a chunk is those bytes behind four words of framing.
"""

import struct
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import capnp
import numpy as np
import zstandard

from twinbook.engine.errors import TwinbookError
from twinbook.engine.image import LAYOUT_TABLES, TABLES, Image, load_chunks
from twinbook.engine.image_chunks import (
    CHUNK_ROWS,
    FIRST_TABLES,
    Chunk,
    StateHash,
    as_bytes,
    export_chunks,
    spans,
    split,
)
from twinbook.engine.matcher import Matcher
from twinbook.engine.structs import Rows, Struct
from twinbook.journal.frames import Position
from twinbook.snapshot.schemas import load_schema

FORMAT_VERSION = 2
FIRST_FORMAT = 1  # which a venue writes for as long as it is under version 1 of the rules
SCHEMA = load_schema(Path(__file__).with_name("snapshot.capnp"))

HEADER_KEY = b"header"

Item = tuple[bytes, bytes]
"""A key and its value."""
Lookup = Callable[[bytes], bytes | None]
"""A call that returns a key's value, if there is one."""

_RECORDS = {FIRST_FORMAT: FIRST_TABLES | LAYOUT_TABLES, FORMAT_VERSION: TABLES | LAYOUT_TABLES}
_MAX_VALUE_BYTES = 2**26  # more than any chunk, so that a MemoryError is never put down to damage
_WORD = 8
# segments - 1, words in the segment; then three pointers: to the root, to its list, the list's tag
_FRAMING = struct.Struct("<II IHH II IHH")
_LIST_POINTER, _STRUCT_ELEMENTS = 1, 7


class SnapshotError(TwinbookError):
    """A snapshot cannot be used by this version, this venue or this journal."""


class SnapshotDamage(SnapshotError):
    """A snapshot is incomplete or corrupt. An older one, or the journal, can stand in for it."""


@dataclass(frozen=True)
class Header:
    """Where in which history a snapshot was taken."""

    venue: bytes
    position: Position
    event_digest: bytes
    state_hash: str
    time: int
    book: str
    rows: dict[str, int]  # of each table

    @property
    def format_version(self) -> int:
        """The oldest format that has all its tables."""
        return FIRST_FORMAT if self.rows.keys() <= _RECORDS[FIRST_FORMAT].keys() else FORMAT_VERSION


@dataclass(frozen=True)
class Snapshot:
    """An image of the matcher's state, with the header that says where it was taken."""

    header: Header
    image: Image


class EncodedSnapshot(NamedTuple):
    """A snapshot that is ready to be stored. Its items are made as they are read, and only once."""

    seq: int
    items: Generator[Item, None, None]


def encode_tables(matcher: Matcher, digest: StateHash, rows: dict[str, int]) -> Iterator[Item]:
    """Yield every item but the header, while hashing the state and noting each table's `rows`."""
    compress = _compressor()
    for chunk in _all_chunks(matcher):
        rows[chunk.table] = chunk.total
        if chunk.table in TABLES:
            digest.add(chunk)
        if chunk.total:
            yield _chunk_key(chunk.table, chunk.start), compress(_pack_chunk(chunk.rows))


def encode_header(header: Header) -> Item:
    """Return the item that holds a header."""
    message = SCHEMA.Header.new_message(
        formatVersion=header.format_version,
        venue=header.venue,
        seq=header.position.seq,
        epoch=header.position.epoch,
        frameHash=header.position.hash,
        eventDigest=header.event_digest,
        stateHash=header.state_hash,
        time=header.time,
        book=header.book,
        tables=[{"name": name, "rows": rows} for name, rows in header.rows.items()],
    )
    return HEADER_KEY, _compressor()(message.to_bytes())


def decode_header(get: Lookup) -> Header:
    """Read the header, given a way to look values up."""
    try:
        with SCHEMA.Header.from_bytes(_value(get, HEADER_KEY)) as message:
            if not FIRST_FORMAT <= message.formatVersion <= FORMAT_VERSION:
                raise SnapshotError(
                    f"it has snapshot format {message.formatVersion}, and this twinbook reads"
                    f" formats up to {FORMAT_VERSION}; upgrade it"
                )
            return Header(
                venue=message.venue,
                position=Position(message.seq, message.epoch, message.frameHash),
                event_digest=message.eventDigest,
                state_hash=message.stateHash,
                time=message.time,
                book=message.book,
                rows={table.name: table.rows for table in message.tables},
            )
    except (capnp.KjException, ValueError) as error:
        raise SnapshotDamage("its header cannot be read") from error


def decode(get: Lookup) -> Snapshot:
    """Read a whole snapshot, and check it against its state hash."""
    header, tables = decode_header(get), {}
    for chunk in _checked_chunks(get, header):
        if chunk.start == 0:
            tables[chunk.table] = np.zeros(chunk.total, chunk.rows.dtype)
        as_bytes(tables[chunk.table][chunk.start :])[: len(chunk.rows)] = as_bytes(chunk.rows)
    layout = {name: tables.pop(name) for name in LAYOUT_TABLES if name in tables}
    return Snapshot(header, Image.of_stored(tables, layout))


def check(get: Lookup) -> Header:
    """Check a snapshot as `decode` does, but keep only its header."""
    header = decode_header(get)
    for _ in _checked_chunks(get, header):
        pass
    return header


def load(get: Lookup, book: str) -> tuple[Header, Matcher]:
    """Check a snapshot while reading it into a new matcher. It may raise ImageError."""
    header, matcher = decode_header(get), Matcher(book)
    load_chunks(
        matcher.state, (each for each in _checked_chunks(get, header) if each.table in TABLES)
    )
    return header, matcher


def _all_chunks(matcher: Matcher) -> Iterator[Chunk]:
    yield from export_chunks(matcher.state, CHUNK_ROWS)
    for name, rows in matcher.state.book_layout().items():
        yield from split(name, rows, CHUNK_ROWS)


def _checked_chunks(get: Lookup, header: Header) -> Iterator[Chunk]:
    """Yield every chunk, and at the end raise SnapshotDamage unless they match the header."""
    digest, seqs = StateHash(), []
    for name, record in _RECORDS[header.format_version].items():
        if name not in TABLES and name not in header.rows:
            continue
        total = header.rows.get(name, 0)
        for start, stop in spans(total, CHUNK_ROWS):
            key = _chunk_key(name, start)
            rows = _unpack_chunk(_value(get, key), record) if total else record.zeros(0)
            if len(rows) != stop - start:
                raise SnapshotDamage(f"{key.decode()} does not match its state hash")
            chunk = Chunk(name, total, start, rows)
            if name in TABLES:
                digest.add(chunk)
            if name == "venue":
                seqs += rows["seq"].tolist()
            yield chunk
    if digest.hexdigest() != header.state_hash or seqs != [header.position.seq]:
        raise SnapshotDamage("its content does not match its state hash")


def _compressor() -> Callable[[bytes], bytes]:
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress


def _chunk_key(table: str, start: int) -> bytes:
    return f"{table}/{start // CHUNK_ROWS:08}".encode()


def _value(get: Lookup, key: bytes) -> bytes:
    value = get(key)
    if value is None:
        raise SnapshotDamage(f"it lacks {key.decode()}")
    try:
        if zstandard.frame_content_size(value) > _MAX_VALUE_BYTES:
            raise SnapshotDamage(f"{key.decode()} is corrupt")
        return zstandard.decompress(value)
    except zstandard.ZstdError as error:
        raise SnapshotDamage(f"{key.decode()} is corrupt") from error


def _framing(count: int, row_bytes: int) -> bytes:
    words = count * row_bytes // _WORD
    root = (0, 0, 1)  # right here: no data and one pointer
    elements = (_LIST_POINTER, _STRUCT_ELEMENTS | words << 3)
    tag = (count << 2, row_bytes // _WORD, 0)
    return _FRAMING.pack(0, 3 + words, *root, *elements, *tag)


def _pack_chunk(rows: Rows) -> bytes:
    return b"".join([_framing(len(rows), rows.itemsize), rows.data])


def _unpack_chunk(message: bytes, record: type[Struct]) -> Rows:
    count, rest = divmod(len(message) - _FRAMING.size, record.dtype.itemsize)
    if rest or count < 0 or not message.startswith(_framing(count, record.dtype.itemsize)):
        raise SnapshotDamage(f"a chunk is not a list of {record.__name__}")
    return np.frombuffer(message, record.dtype, offset=_FRAMING.size)
