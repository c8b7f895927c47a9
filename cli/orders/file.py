"""The reader of an order file of any format, which yields batches of commands."""

import datetime
import os
import shlex
import stat
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import xxhash

from twinbook.cli.orders import binary, decompression
from twinbook.cli.orders.clock import NO_TIME, Clock
from twinbook.cli.orders.formats import foreign, json_array, workbook
from twinbook.cli.orders.formats.lines import LineError, Lines, in_utf8
from twinbook.cli.orders.symbols import Listings, NameResolver
from twinbook.cli.orders.text import BATCH_RECORDS, TextReader
from twinbook.cli.orders.vocabulary import Warnings
from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.times import format_time
from twinbook.engine.structs import Rows

_STANDARD_INPUT = 0
_PARQUET, _ZIP = b"PAR1", b"PK\x03\x04"
_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


class TimedBatch(NamedTuple):
    """Command records, and the time of each. Times never fall."""

    records: Rows
    times: Rows


class OrderFile:
    """An order file, or standard input for `-`.

    `size` is None unless the file is a regular one; `position` counts the same bytes, as stored.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        decimal_mark: str | None = None,
        date_order: str | None = None,
        ignore_columns: Sequence[str] = (),
    ) -> None:
        """The keywords decide what a file may leave ambiguous, as the options of that name do."""
        self._path = None if os.fspath(path) == "-" else Path(path)
        self.name = "standard input" if self._path is None else str(path)
        self._encoding = encoding
        self._decimal_mark = _DECIMAL_MARKS[decimal_mark]
        self._date_order = date_order
        self._ignored = ignore_columns
        given = {"encoding": encoding, "decimal-mark": decimal_mark, "date-order": date_order}
        options = [f"--{name} {value}" for name, value in given.items() if value]
        self.options = " ".join(
            [*options, *(f"--ignore-column {shlex.quote(each)}" for each in sorted(self._ignored))]
        )
        self._warnings = Warnings(self.name)
        self.position = 0
        self.size: int | None = None
        try:
            if self._path is not None and stat.S_ISREG((status := self._path.stat()).st_mode):
                self.size = status.st_size
            if encoding is not None:
                b"\n\0\0\0".decode(encoding, errors="ignore")
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        except (LookupError, UnicodeError):
            raise InputError(f"there is no text encoding {encoding!r}") from None

    @property
    def rereadable(self) -> bool:
        """Whether `batches` can be called again, which it cannot on standard input or a pipe."""
        return self.size is not None

    def digest(self) -> str:
        """Return a hash of the bytes of a file that is `rereadable`."""
        digest = xxhash.xxh3_128()
        try:
            for block in self._blocks():
                digest.update(block)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        return digest.hexdigest()

    def batches(
        self,
        catalog: Catalog,
        listings: Listings | None = None,
        latest: Callable[[], Catalog] | None = None,
    ) -> Iterator[Rows]:
        """Yield the commands in new arrays, none empty, with `request` left at 0.

        Whatever has arrived is yielded before waiting for more, and the rows before a bad one
        before its InputError. A name that `listings` allows is added to `catalog`, and the control
        command that makes it comes just before the first command to use it. Times are left out.
        `latest` gives the catalog for the next rows, where that may be replaced during the reading.
        """
        return self._read(catalog, listings, Clock(self._warnings, self._date_order, None), latest)

    def timed_batches(
        self,
        catalog: Catalog,
        listings: Listings | None = None,
        zone: datetime.tzinfo = datetime.UTC,
        day: datetime.date | None = None,
    ) -> Iterator[TimedBatch]:
        """Yield what `batches` does, with times, and with a tick for each row that only waits.

        A time with no offset is in `zone`, and the first with no date is on `day`. A row with no
        time, or with an earlier one than a row before it, has the latest time so far.
        """
        clock = Clock(self._warnings, self._date_order, zone, day)
        latest, has_warned = NO_TIME, False
        for records in self._read(catalog, listings, clock):
            given = records["request"].copy()
            records["request"] = 0
            times = np.maximum.accumulate(np.maximum(given, latest))
            latest = int(times[-1])
            if not has_warned and len(late := np.flatnonzero((given < times) & (given != NO_TIME))):
                has_warned = True
                self._warnings.warn(
                    f"its time runs backwards, from {format_time(int(times[late[0]]))} to "
                    f"{format_time(int(given[late[0]]))}; rows run in the file's order, "
                    "and such a row at the latest time so far"
                )
            yield TimedBatch(records, times)

    def _read(
        self,
        catalog: Catalog,
        listings: Listings | None,
        clock: Clock,
        latest: Callable[[], Catalog] | None = None,
    ) -> Iterator[Rows]:
        """Yield batches whose records have their rows' times in `request`."""
        resolver = NameResolver(catalog, listings or Listings(), self._warnings, latest)
        reader = TextReader(
            resolver, clock, self._warnings, self._decimal_mark, self._date_order, self._ignored
        )
        try:
            start, blocks = decompression.peek(decompression.decompressed(self._blocks()))
            if start.startswith(binary.MAGIC):
                yield from _binary_batches(blocks, resolver)
            elif start.startswith((_PARQUET, _ZIP)):
                with self._seekable(start, blocks) as file:
                    yield from self._batches_of(reader, self._table_lines(start, file), True)
            else:
                yield from self._batches_of(reader, self._text_lines(blocks), False, start)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None

    def _batches_of(
        self, reader: TextReader, lines: Lines, is_typed: bool, start: bytes = b""
    ) -> Iterator[Rows]:
        try:
            yield from reader.batches(lines, is_typed)
        except ValueError as error:
            name = str(self._path or "FILE")
            if not reader.has_header and (what := foreign.describe(name, start)):
                raise ValueError(f"this is {what}") from None
            if isinstance(error, LineError):
                place = f", {lines.unit} {lines.row_line}" * (lines.row_line > 0)
            else:
                place = f", after {lines.unit} {lines.count}" * (lines.count > 0)
            raise InputError(f"{self.name}{place}: {error}") from None

    def _text_lines(self, blocks: Iterator[bytes]) -> Lines:
        is_array, text = json_array.detect(in_utf8(blocks, self._encoding))
        return Lines(json_array.item_lines(text), "item") if is_array else Lines(text)

    def _table_lines(self, start: bytes, file: IO[bytes]) -> Lines:
        mark = self._decimal_mark or "."
        if start.startswith(_ZIP):
            return Lines(
                self._tracked(workbook.csv_blocks(file, mark, self._warnings), file), "row"
            )
        from twinbook.cli.orders.formats import parquet

        return Lines(self._tracked(parquet.csv_blocks(file, mark), file), "row", first=0)

    def _tracked(self, blocks: Iterator[bytes], file: IO[bytes]) -> Iterator[bytes]:
        """Let `position` follow a library that reads the file by itself."""
        for block in blocks:
            self.position = min(file.tell(), self.size or 0)
            yield block

    @contextmanager
    def _seekable(self, start: bytes, blocks: Iterator[bytes]) -> Iterator[IO[bytes]]:
        """Open the file itself, or a temporary copy if it is compressed or a pipe."""
        if self._path is not None and self.rereadable:
            with self._path.open("rb") as file:
                if os.pread(file.fileno(), len(start), 0) == start:
                    yield file
                    return
        with tempfile.TemporaryFile() as copy:
            copy.writelines(blocks)
            copy.seek(0)
            yield copy

    def _blocks(self) -> Iterator[bytes]:
        self.position = 0
        target = self._path or _STANDARD_INPUT
        with open(target, "rb", buffering=0, closefd=self._path is not None) as file:
            while block := os.read(file.fileno(), decompression.BLOCK_BYTES):
                self.position += len(block)
                yield block


def _binary_batches(blocks: Iterator[bytes], resolver: NameResolver) -> Iterator[Rows]:
    resolver.ensure_default_symbol()
    for records in binary.read_records(blocks):
        resolver.refresh()
        for start in range(0, len(records), BATCH_RECORDS):
            part = records[start : start + BATCH_RECORDS]
            yield resolver.after_listings(binary.to_commands(part, resolver.catalog))
