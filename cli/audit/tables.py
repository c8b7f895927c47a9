"""Output of rows: a table for people, or CSV, JSON Lines, JSON or Parquet for programs."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from twinbook.cli.output.columns import AlignedColumns
from twinbook.cli.output.files import create, write_all
from twinbook.cli.output.formats import Csv, JsonLines, printable
from twinbook.cli.terminal import width_of
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.ops.audit.formatting import Cell, Report, Row, format_cell, format_optional_time

_SUFFIXES = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "json"}
_CHUNK_ROWS = 1000
_CSV, _JSON = Csv(), JsonLines()


class Output(NamedTuple):
    """The stream that results go to, and their format."""

    stream: BinaryIO
    format: str

    @property
    def on_terminal(self) -> bool:
        return self.stream.isatty()


@contextmanager
def open_output(path: Path | None, format: str | None, as_json: bool = False) -> Iterator[Output]:
    """Open standard output, or a file that takes its name only once it is complete."""
    if as_json and format:
        raise InputError("--json and --format do not go together")
    format = "json" if as_json else format
    if path is None or str(path) == "-":
        yield Output(sys.stdout.buffer, format or ("table" if sys.stdout.isatty() else "csv"))
    elif path.suffix.lower() == ".parquet":
        from twinbook.cli.audit.parquet import parquet_file

        if format:
            raise InputError(f"{path} is a Parquet file, which takes no other format")
        with parquet_file(path) as sink:
            yield Output(cast(BinaryIO, sink), "jsonl")
    else:
        named = (_SUFFIXES.get(suffix.lower()) for suffix in reversed(path.suffixes))
        with create(path) as file:
            yield Output(cast(BinaryIO, file), format or next(filter(None, named), "csv"))


def print_report(output: Output, report: Report, facts: Row | None = None) -> None:
    """Print a whole report. A table and JSON also carry `facts`, which hold for every row."""
    print_batches(output, report.name, report.columns, [report.rows], facts)


def print_batches(
    output: Output,
    name: str,
    columns: Sequence[str],
    batches: Iterable[Iterable[Row]],
    facts: Row | None = None,
    is_live: bool = False,
) -> None:
    """Print rows as they come. Unless they are live, a table sees many before it is laid out."""
    declare_columns(output, columns)
    table = _Table(columns, width_of(output.stream), is_live)
    if output.format == "table" and not is_live:
        batches = _joined(batches)
    header, footer = _header_and_footer(output.format, name, columns, facts or {})
    between = ",\n" if output.format == "json" else ""
    is_empty = True
    for batch in batches:
        rest = iter(batch)
        while rows := list(islice(rest, _CHUNK_ROWS)):
            text = table.lines(rows) if output.format == "table" else _lines(output, columns, rows)
            _put(output, (header if is_empty else between) + text)
            is_empty = False
    if is_empty:
        _put(output, header + (f"no {name}\n" if output.format == "table" else ""))
    _put(output, footer)


def _joined(batches: Iterable[Iterable[Row]]) -> Iterator[list[Row]]:
    """Yield full chunks of rows and then the rest, also before an error."""
    rows: list[Row] = []
    try:
        for row in chain.from_iterable(batches):
            rows.append(row)
            if len(rows) == _CHUNK_ROWS:
                yield rows
                rows = []
    except TwinbookError:
        yield rows
        raise
    yield rows


def declare_columns(output: Output, columns: Sequence[str]) -> None:
    """Tell a Parquet file its columns, which it needs even if there is no row."""
    if declare := getattr(output.stream, "declare", None):
        declare(columns)


def _header_and_footer(
    format: str, name: str, columns: Sequence[str], facts: Row
) -> tuple[str, str]:
    if format == "json":
        return f'{{{_members(facts, list(facts))}{"," if facts else ""}"{name}":[\n', "\n]}\n"
    if format == "table":
        lines = [f"{each.replace('_', ' ')}: {_table_cell(each, facts[each])}\n" for each in facts]
        return "".join(lines) + ("\n" if facts else ""), ""
    return (",".join(columns) + "\n" if format == "csv" else ""), ""


def _lines(output: Output, columns: Sequence[str], rows: list[Row]) -> str:
    if output.format == "csv":
        return "".join(",".join(_csv(row.get(name)) for name in columns) + "\n" for row in rows)
    objects = (f"{{{_members(row, columns)}}}" for row in rows)
    return ",\n".join(objects) if output.format == "json" else "\n".join(objects) + "\n"


def _put(output: Output, text: str) -> None:
    put(output, text.encode())


def put(output: Output, data: bytes) -> None:
    """Write it all, at once."""
    write_all(output.stream, data)
    output.stream.flush()


def _csv(value: Cell) -> str:
    return _CSV.text(value) if isinstance(value, str) else format_cell(value)


def _members(row: Row, columns: Sequence[str]) -> str:
    return ",".join(f'"{column}":{_json(row.get(column))}' for column in columns)


def _json(value: Cell) -> str:
    """Amounts are strings, so that no reader turns them into floats."""
    return (
        _JSON.text(format_cell(value))
        if isinstance(value, str | Decimal)
        else format_cell(value) or "null"
    )


def _table_cell(column: str, value: Cell) -> str:
    return printable(
        format_cell(
            format_optional_time(value) if column == "time" and isinstance(value, int) else value
        )
    )


class _Table:
    """A table for people. A column that has held a number is aligned to the right."""

    def __init__(self, columns: Sequence[str], width: int, is_live: bool) -> None:
        self._columns = columns
        self._is_live = is_live
        self._aligned = AlignedColumns(columns, width=width)
        self._numeric: set[str] = set()

    def lines(self, rows: list[Row]) -> str:
        self._numeric.update(
            name for row in rows for name in row if isinstance(row[name], int | Decimal)
        )
        cells = [{name: _table_cell(name, row.get(name)) for name in self._columns} for row in rows]
        is_whole = len(rows) < _CHUNK_ROWS and not self._is_live
        return self._aligned.lines(cells, self._numeric - {"time"}, is_whole)
