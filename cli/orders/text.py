"""The reading of lines of CSV or JSON as batches of commands, by the general or the fast path."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from twinbook.cli.orders.clock import Clock
from twinbook.cli.orders.formats.delimited import DelimitedRows
from twinbook.cli.orders.formats.jsonl import JsonRows
from twinbook.cli.orders.formats.lines import LineError, Lines
from twinbook.cli.orders.header import Header
from twinbook.cli.orders.numbers import Numbers
from twinbook.cli.orders.rows import RowReader, Values
from twinbook.cli.orders.symbols import NameResolver
from twinbook.cli.orders.vocabulary import Warnings
from twinbook.engine.model.batches import join_commands
from twinbook.engine.structs import Rows

BATCH_RECORDS = 8192  # at most, besides a few control commands
COMPILE_AFTER_BYTES = 2**17  # less is read sooner than compiled code is loaded

_JSON_START = re.compile(r'\s*(\{\s*("|$)|\[\s*(\{|$))')


@dataclass
class TextReader:
    """One reading of a file's lines, with the options that decide what it leaves ambiguous."""

    resolver: NameResolver
    clock: Clock
    warnings: Warnings
    decimal_mark: str | None
    date_order: str | None
    ignored_columns: Collection[str]
    has_header: bool = False  # whether the lines have proved to be an order file

    def batches(self, lines: Lines, is_typed: bool = False) -> Iterator[Rows]:
        """Yield what has arrived, and the rows before a bad one before its ValueError.

        `is_typed` lines stand for cells that were stored as either text or numbers.
        """
        parts: list[Rows] = []
        count = 0
        failure = None
        try:
            for records in self._commands(lines, is_typed):
                parts.append(records)
                count += len(records)
                if count >= BATCH_RECORDS // 4 or (count and not lines.has_arrived()):
                    yield join_commands(parts) if len(parts) > 1 else records
                    parts, count = [], 0
        except ValueError as error:
            failure = error
        if count:
            yield join_commands(parts)
        if failure:
            raise failure

    def _commands(self, lines: Lines, is_typed: bool) -> Iterator[Rows]:
        """Yield the records of one or more rows at a time, even if they have none."""
        line = ""
        while not line.strip():
            if not lines.wait():
                self.warnings.warn("it is empty")
                return
            line = lines.begin_row()
        rows: JsonRows | DelimitedRows
        if _JSON_START.match(line):
            rows, numbers = JsonRows(self._header_of), Numbers(self.decimal_mark)
        else:
            rows = DelimitedRows(line, lines, self.warnings, self._header_of, is_typed)
            numbers = Numbers(self.decimal_mark, point_is_usual=rows.delimiter == ",")
        if is_typed:
            numbers.assume_point()
        reader = RowReader(self.resolver, numbers, self.date_order, self.clock, self.warnings)
        if isinstance(rows, JsonRows):
            self.resolver.refresh()
            yield _read_row(rows, reader, line).records
        while lines.wait() and lines.bytes_arrived < COMPILE_AFTER_BYTES:
            self.resolver.refresh()
            yield _read_row(rows, reader, lines.begin_row()).records
        if lines.wait():
            yield from _fast_commands(rows, reader, lines)

    def _header_of(self, headings: Sequence[str]) -> Header:
        self.has_header = True
        return Header(headings, self.warnings, self.ignored_columns)


def _fast_commands(
    rows: JsonRows | DelimitedRows, reader: RowReader, lines: Lines
) -> Iterator[Rows]:
    from twinbook.cli.orders.fast.parser import FastParser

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
        return _Row(values, reader.command(values, rows.header) if values else join_commands([]))
    except ValueError as error:
        raise LineError(error) from None
