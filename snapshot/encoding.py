"""A snapshot as keys and values: Cap'n Proto messages, each compressed with zstd.

pycapnp is too slow for a million rows, but a list of data-only structs is laid out like a numpy
array, so a chunk is those bytes behind four words of framing.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import capnp
import numpy as np
import zstandard

from twinbook.engine.errors import TwinbookError
from twinbook.engine.image import LAYOUT_TABLES, TABLES, Image
from twinbook.engine.structs import Rows, Struct, join_rows
from twinbook.journal.frames import Position
from twinbook.snapshot.schemas import load_schema

FORMAT_VERSION = 1
CHUNK_ROWS = 65_536
SCHEMA = load_schema(Path(__file__).with_name("snapshot.capnp"))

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


@dataclass(frozen=True)
class Snapshot:
    """An image of the matcher's state, with the header that says where it was taken."""

    header: Header
    image: Image

    @classmethod
    def of(
        cls, image: Image, venue: bytes, position: Position, digest: bytes, book: str
    ) -> "Snapshot":
        """Label an image."""
        rows = {name: len(table) for name, table in (image.tables | image.layout).items()}
        time = int(image.tables["venue"]["time"][0])
        return cls(Header(venue, position, digest, image.state_hash(), time, book, rows), image)


def encode(snapshot: Snapshot) -> Iterator[tuple[bytes, bytes]]:
    """Yield each key and its value."""
    compress = zstandard.ZstdCompressor(level=1, write_checksum=True).compress
    header = snapshot.header
    message = SCHEMA.Header.new_message(
        formatVersion=FORMAT_VERSION,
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
    yield b"header", compress(message.to_bytes())
    for name, table in (snapshot.image.tables | snapshot.image.layout).items():
        for start in range(0, len(table), CHUNK_ROWS):
            yield _chunk_key(name, start), compress(_pack_chunk(table[start : start + CHUNK_ROWS]))


def decode_header(get: Callable[[bytes], bytes | None]) -> Header:
    """Read the header, given a way to look values up."""
    try:
        with SCHEMA.Header.from_bytes(_value(get, b"header")) as message:
            if message.formatVersion != FORMAT_VERSION:
                raise SnapshotError(
                    f"it has snapshot format {message.formatVersion}, and this twinbook reads"
                    f" format {FORMAT_VERSION}; upgrade it"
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


def decode(get: Callable[[bytes], bytes | None]) -> Snapshot:
    """Read a whole snapshot, and check it against its state hash."""
    header = decode_header(get)

    def read_table(name: str, record: type[Struct]) -> Rows:
        keys = (_chunk_key(name, start) for start in range(0, header.rows.get(name, 0), CHUNK_ROWS))
        return join_rows([_unpack_chunk(_value(get, key), record) for key in keys], record)

    layout = {name: record for name, record in LAYOUT_TABLES.items() if name in header.rows}
    image = Image(
        {name: read_table(name, record) for name, record in TABLES.items()},
        {name: read_table(name, record) for name, record in layout.items()},
    )
    if image.state_hash() != header.state_hash or image.seq != header.position.seq:
        raise SnapshotDamage("its content does not match its state hash")
    return Snapshot(header, image)


def _chunk_key(table: str, start: int) -> bytes:
    return f"{table}/{start // CHUNK_ROWS:08}".encode()


def _value(get: Callable[[bytes], bytes | None], key: bytes) -> bytes:
    value = get(key)
    if value is None:
        raise SnapshotDamage(f"it lacks {key.decode()}")
    try:
        return zstandard.decompress(value)
    except (zstandard.ZstdError, MemoryError) as error:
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
