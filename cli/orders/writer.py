"""Writes commands as an order file that reads back as the same commands."""

import functools
import gzip
import json
import lzma
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from enum import IntEnum
from pathlib import Path
from typing import IO, Any

import numpy as np
import zstandard

from twinbook.cli import spreadsheet
from twinbook.cli.orders import binary
from twinbook.cli.orders.rows import is_request
from twinbook.cli.orders.vocabulary import COLUMNS
from twinbook.engine.catalog import Catalog, Step
from twinbook.engine.commands import decode_text
from twinbook.engine.errors import InputError
from twinbook.engine.layout import Rows
from twinbook.engine.records import (
    ABSENT,
    OFF_GRID,
    Action,
    Column,
    CommandFlag,
    Side,
    TimeInForce,
)

Cells = dict[str, list[str]]
"""Rows by column; an empty cell is an empty string."""

_TEXT_COLUMNS = ("symbol", "account", "id")
_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".bin": "bin"}
_PACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0),
    ".xz": functools.partial(lzma.LZMAFile, mode="wb", preset=1),
    ".zst": lambda file: zstandard.ZstdCompressor(write_checksum=True).stream_writer(
        file, closefd=False
    ),
}


def format_of(path: str | os.PathLike[str]) -> str:
    """Return "csv", "jsonl" or "bin" as a file's name suggests, and "csv" if it does not."""
    name = Path(os.fspath(path).lower())
    return _FORMATS.get(Path(name.stem).suffix if name.suffix in _PACKERS else name.suffix, "csv")


@contextmanager
def create(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file, compressed as its suffix says, that takes its name only once it is complete."""
    if os.fspath(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    pack = _PACKERS.get(Path(path).suffix.lower(), nullcontext)
    in_place = Path(path).exists() and not Path(path).is_file()  # a device or a pipe
    target = Path(path) if in_place else Path(os.path.realpath(path))
    draft = target if in_place else target.with_name(f".{target.name}.{os.getpid()}")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file, pack(file) as stream:
            yield stream
        if not in_place:
            draft.replace(target)
    finally:
        if not in_place:
            draft.unlink(missing_ok=True)


def write_csv(
    stream: IO[bytes], batches: Iterable[Rows], catalog: Catalog, columns: Sequence[str] = COLUMNS
) -> None:
    """Write the clients' commands among `batches`; control commands have no row."""
    stream.write(f"{','.join(columns)}\n".encode())
    for batch in batches:
        cells = _cells(batch, catalog)
        for column in set(_TEXT_COLUMNS).intersection(columns):
            cells[column] = [text if text.isalnum() else _csv_text(text) for text in cells[column]]
        rows = zip(*(cells[column] for column in columns), strict=True)
        stream.write("".join(",".join(row) + "\n" for row in rows).encode())


def write_jsonl(
    stream: IO[bytes], batches: Iterable[Rows], catalog: Catalog, columns: Sequence[str] = COLUMNS
) -> None:
    """Like `write_csv`, with every value a string and empty ones left out."""
    for batch in batches:
        cells = _cells(batch, catalog)
        members = (
            [text and f'"{column}":{_json_text(text)}' for text in cells[column]]
            for column in columns
        )
        rows = zip(*members, strict=True)
        stream.write("".join("{" + ",".join(filter(None, row)) + "}\n" for row in rows).encode())


def write_binary(stream: IO[bytes], batches: Iterable[Rows], count: int) -> None:
    """Write `count` plain commands of one book, with numbers for ids, in the benchmark's layout."""
    stream.write(binary.HEADER.pack(binary.MAGIC, binary.VERSION, count))
    done = 0
    for batch in batches:
        stream.write(binary.from_commands(batch, done).tobytes())
        done += len(batch)


def _cells(records: Rows, catalog: Catalog) -> Cells:
    action = records["action"]
    has_row = is_request(records)
    cells = _plain_cells(records.compress(has_row), catalog)
    rows_before = np.cumsum(has_row)
    commands = np.flatnonzero(action != Action.TEXT.value)
    texts = np.flatnonzero(action == Action.TEXT.value)
    for position in texts[has_row[commands[np.searchsorted(commands, texts)]]]:
        column = Column(records[position]["column"]).name.lower()
        cells[column][rows_before[position]] = decode_text(records[position])
    return cells


def _plain_cells(commands: Rows, catalog: Catalog) -> Cells:
    symbols = {number: each.symbol for number, each in enumerate(catalog.instruments)}
    ticks = {number: each.tick for number, each in enumerate(catalog.instruments)}
    lots = {number: each.lot for number, each in enumerate(catalog.instruments)}
    instruments = commands["instrument"]
    named = commands["flags"] & CommandFlag.DEFAULT_SYMBOL.value == 0
    is_new = commands["action"] == Action.NEW.value
    cells = {column: [""] * len(commands) for column in COLUMNS}
    return cells | {
        "action": _look_up(_words(Action), commands["action"]),
        "symbol": _look_up(symbols, np.where(named, instruments, -1)),
        "account": _look_up(dict(enumerate(catalog.accounts)), commands["account"]),
        "id": list(map(str, commands["id"].tolist())),
        "side": _look_up(_words(Side), commands["side"]),
        "price": _amounts(commands["price"], instruments, ticks),
        "qty": _amounts(commands["qty"], instruments, lots),
        "tif": _look_up(_words(TimeInForce), np.where(is_new, commands["tif"], -1)),
    }


def _words(choices: type[IntEnum]) -> dict[int, str]:
    return {each.value: each.name.lower() for each in choices if each.name != "NONE"}


def _look_up(texts: dict[int, str], numbers: Rows) -> list[str]:
    return [texts.get(number, "") for number in numbers.tolist()]


def _amounts(counts: Rows, instruments: Rows, steps: dict[int, Step]) -> list[str]:
    return [
        "" if count in (ABSENT, OFF_GRID) or number not in steps else _amount(steps[number], count)
        for count, number in zip(counts.tolist(), instruments.tolist(), strict=True)
    ]


@functools.lru_cache(maxsize=2**16)
def _amount(step: Step, count: int) -> str:
    return f"{step.times(count):f}"


def _json_text(text: str) -> str:
    return f'"{text}"' if text.isalnum() else json.dumps(text, ensure_ascii=False)


def _csv_text(text: str) -> str:
    if text != text.strip():
        raise InputError(f"CSV cannot keep the spaces around {text!r}; write JSON Lines instead")
    return spreadsheet.quote(spreadsheet.guard_for_reading(text))
