"""The writers of order files, whose output reads back as the same commands."""

import io
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from twinbook.cli import csv_escaping
from twinbook.cli.orders import binary
from twinbook.cli.orders.formatting import cells_of
from twinbook.cli.orders.vocabulary import COLUMNS, TEXT_COLUMNS
from twinbook.cli.output.files import COMPRESSORS
from twinbook.engine.model.batches import is_request
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.times import format_time
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows

_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".bin": "bin"}


def format_of(path: str | os.PathLike[str]) -> str:
    """Return "csv", "jsonl" or "bin" as a file's name suggests, and "csv" if it does not."""
    name = Path(os.fspath(path).lower())
    return _FORMATS.get(
        Path(name.stem).suffix if name.suffix in COMPRESSORS else name.suffix, "csv"
    )


def write_csv(
    stream: IO[bytes], batches: Iterable[Rows], catalog: Catalog, columns: Sequence[str] = COLUMNS
) -> None:
    """Write the clients' commands among `batches`; control commands have no row."""
    stream.write(f"{','.join(columns)}\n".encode())
    for batch in batches:
        cells = cells_of(batch, catalog, columns)
        for column in set(TEXT_COLUMNS).intersection(columns):
            cells[column] = [text if text.isalnum() else _csv_text(text) for text in cells[column]]
        rows = zip(*(cells[column] for column in columns), strict=True)
        stream.write("".join(",".join(row) + "\n" for row in rows).encode())


def write_timed_csv(stream: IO[bytes], records: Rows, times: Rows, catalog: Catalog) -> None:
    """Like `write_csv`, given the time of each command. Ticks are rows that only wait."""
    lines = io.BytesIO()
    write_csv(lines, [records], catalog)
    header, *orders = lines.getvalue().decode().split("\n")
    commands, rows = records[records["action"] != Action.TEXT.value], iter(orders)
    has_row = is_request(commands) | (commands["action"] == Action.TICK.value)
    stream.write(f"time,{header}\n".encode())
    for action, time in zip(commands["action"][has_row], times[has_row].tolist(), strict=True):
        row = "wait" + "," * header.count(",") if action == Action.TICK else next(rows)
        stream.write(f"{format_time(time)},{row}\n".encode())


def write_jsonl(
    stream: IO[bytes], batches: Iterable[Rows], catalog: Catalog, columns: Sequence[str] = COLUMNS
) -> None:
    """Like `write_csv`, with every value a string and empty ones left out."""
    for batch in batches:
        cells = cells_of(batch, catalog, columns)
        members = (
            [text and f'"{column}":{_json_text(text)}' for text in cells[column]]
            for column in columns
        )
        rows = zip(*members, strict=True)
        stream.write("".join("{" + ",".join(filter(None, row)) + "}\n" for row in rows).encode())


def write_binary(stream: IO[bytes], batches: Iterable[Rows], count: int) -> None:
    """Write `count` simple commands of one book, with numeric ids, in the benchmark's layout."""
    stream.write(binary.HEADER.pack(binary.MAGIC, binary.VERSION, count))
    done = 0
    for batch in batches:
        stream.write(binary.from_commands(batch, done).tobytes())
        done += len(batch)


def _json_text(text: str) -> str:
    return f'"{text}"' if text.isalnum() else json.dumps(text, ensure_ascii=False)


def _csv_text(text: str) -> str:
    return csv_escaping.quote(csv_escaping.guard_for_reading(text))
