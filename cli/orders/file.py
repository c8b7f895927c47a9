"""The reader of an order file of any format, which yields batches of commands."""

import os
import re
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import xxhash

from twinbook.cli.orders import binary, decompression
from twinbook.cli.orders.delimited import DelimitedRows
from twinbook.cli.orders.jsonl import JsonRows
from twinbook.cli.orders.lines import LineError, Lines
from twinbook.cli.orders.numbers import Numbers
from twinbook.cli.orders.rows import RowReader, Values
from twinbook.cli.orders.symbols import Listings, NameResolver
from twinbook.cli.orders.vocabulary import Warnings
from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.structs import Rows

BATCH_RECORDS = 8192  # at most, besides a few control commands
COMPILE_AFTER_BYTES = 2**17  # less is read sooner than compiled code is loaded

_STANDARD_INPUT = 0
_JSON_START = re.compile(r'\s*(\{\s*("|$)|\[\s*(\{|$))')
_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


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
    ) -> None:
        """The keywords decide what a file may leave ambiguous, as the options of that name do."""
        self._path = None if os.fspath(path) == "-" else Path(path)
        self.name = "standard input" if self._path is None else str(path)
        self._encoding = encoding
        self._decimal_mark = _DECIMAL_MARKS[decimal_mark]
        self._date_order = date_order
        given = {"encoding": encoding, "decimal-mark": decimal_mark, "date-order": date_order}
        self.options = " ".join(f"--{name} {value}" for name, value in given.items() if value)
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
        command that makes it comes just before the first command to use it. `latest` gives the
        catalog for the next rows, where that may be replaced while the file is read.
        """
        resolver = NameResolver(catalog, listings or Listings(), self._warnings, latest)
        try:
            start, blocks = decompression.peek(decompression.decompressed(self._blocks()))
            if start.startswith(binary.MAGIC):
                yield from _binary_batches(blocks, resolver)
            else:
                yield from self._text_batches(Lines(blocks, self._encoding), resolver)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None

    def _blocks(self) -> Iterator[bytes]:
        self.position = 0
        target = self._path or _STANDARD_INPUT
        with open(target, "rb", buffering=0, closefd=self._path is not None) as file:
            while block := os.read(file.fileno(), decompression.BLOCK_BYTES):
                self.position += len(block)
                yield block

    def _text_batches(self, lines: Lines, resolver: NameResolver) -> Iterator[Rows]:
        parts: list[Rows] = []
        count = 0
        failure = None
        try:
            for records in self._text_commands(lines, resolver):
                parts.append(records)
                count += len(records)
                if count >= BATCH_RECORDS // 4 or (count and not lines.has_arrived()):
                    yield join_commands(parts) if len(parts) > 1 else records
                    parts, count = [], 0
        except LineError as error:
            failure = InputError(f"{self.name}, line {lines.row_line}: {error}")
        except ValueError as error:
            failure = InputError(f"{self.name}, after line {lines.count}: {error}")
        if count:
            yield join_commands(parts)
        if failure:
            raise failure

    def _text_commands(self, lines: Lines, resolver: NameResolver) -> Iterator[Rows]:
        """Yield the records of one or more rows at a time, even if they have none."""
        line = ""
        while not line.strip():
            if not lines.wait():
                self._warnings.warn("it is empty")
                return
            line = lines.begin_row()
        if _JSON_START.match(line):
            rows: JsonRows | DelimitedRows = JsonRows(self._warnings)
            reader = RowReader(resolver, Numbers(self._decimal_mark), self._date_order)
            resolver.refresh()
            yield _read_row(rows, reader, line).records
        else:
            try:
                rows = DelimitedRows(line, lines, self._warnings)
            except ValueError as error:
                raise LineError(error) from None
            numbers = Numbers(self._decimal_mark, point_is_usual=rows.delimiter == ",")
            reader = RowReader(resolver, numbers, self._date_order)
        while lines.wait() and lines.bytes_arrived < COMPILE_AFTER_BYTES:
            resolver.refresh()
            yield _read_row(rows, reader, lines.begin_row()).records
        if lines.wait():
            yield from _fast_commands(rows, reader, lines)


def _fast_commands(
    rows: JsonRows | DelimitedRows, reader: RowReader, lines: Lines
) -> Iterator[Rows]:
    from twinbook.cli.orders.fast_parser import FastParser

    parser = FastParser(rows, reader, BATCH_RECORDS // 2)
    while lines.wait():
        if reader.resolver.refresh():  # its templates have the numbers of the old catalog
            parser = FastParser(rows, reader, BATCH_RECORDS // 2)
        records = parser.read(lines)
        if not len(records):
            line = lines.begin_row()
            values, records = _read_row(rows, reader, line)
            parser.add_template(line, values, records)
        yield records


class _Row(NamedTuple):
    values: Values
    records: Rows


def _read_row(rows: JsonRows | DelimitedRows, reader: RowReader, line: str) -> _Row:
    try:
        values = rows.values(line)
        return _Row(values, reader.command(values) if values else join_commands([]))
    except ValueError as error:
        raise LineError(error) from None


def _binary_batches(blocks: Iterator[bytes], resolver: NameResolver) -> Iterator[Rows]:
    resolver.ensure_default_symbol()
    for records in binary.read_records(blocks):
        resolver.refresh()
        for start in range(0, len(records), BATCH_RECORDS):
            part = records[start : start + BATCH_RECORDS]
            yield resolver.after_listings(binary.to_commands(part, resolver.catalog))
