"""Parquet output, converted from JSON Lines as they are written, a row group at a time."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from twinbook.cli.output.files import create
from twinbook.engine.errors import InputError

try:
    import pyarrow
    import pyarrow.json
    import pyarrow.parquet
except ImportError:
    raise InputError("Parquet needs pyarrow: pip install pyarrow") from None

GROUP_BYTES = 32 * 2**20

# Types are fixed before all rows are known. These may be empty in the first; others go by that.
_COUNTS = (
    "seq", "time", "request", "trade_id", "epoch", "sender", "place", "entered", "orders",
    "first_seq", "last_seq", "offset", "bytes", "height", "nodes", "node", "capacity",
    "delisted", "closed", "listed_combinations", "unfunded_trades",
)  # fmt: skip


class ParquetSink(io.RawIOBase):
    """A stream that writes Parquet from JSON Lines, whole or partial. Call `declare` first."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._pending = bytearray()
        self._columns: Sequence[str] = ()
        self._schema: Any = None
        self._writer: Any = None

    def declare(self, columns: Sequence[str]) -> None:
        """Name the columns."""
        self._columns = columns

    def write(self, data: Any) -> int:
        """Take more JSON Lines."""
        self._pending += data
        if len(self._pending) >= GROUP_BYTES:
            self.write_group()
        return len(data)

    def write_group(self) -> None:
        """Write the whole lines that wait."""
        end = self._pending.rfind(b"\n") + 1
        lines, self._pending = bytes(self._pending[:end]), self._pending[end:]
        if self._schema is None:
            first = lines[: lines.find(b"\n")]
            self._schema = pyarrow.schema([(name, _type_of(name, first)) for name in self._columns])
        table = self._schema.empty_table()
        if lines:
            options = pyarrow.json.ParseOptions(explicit_schema=self._schema)
            table = pyarrow.json.read_json(pyarrow.BufferReader(lines), parse_options=options)
        if "time" in self._columns:
            times = table["time"].cast(pyarrow.timestamp("ns", "UTC"))
            table = table.set_column(self._columns.index("time"), "time", times)
        if self._writer is None:
            self._writer = pyarrow.parquet.ParquetWriter(
                self._file, table.schema, compression="zstd"
            )
        self._writer.write_table(table)

    def close(self) -> None:
        """Write the footer."""
        if self._writer:
            self._writer.close()
        super().close()


@contextmanager
def parquet_file(path: Path) -> Iterator[ParquetSink]:
    """Open a file that takes its name only once it is complete."""
    with create(path) as file, ParquetSink(file) as sink:
        yield sink
        sink.write_group()


def _type_of(name: str, line: bytes) -> Any:
    if name == "post_only":
        return pyarrow.bool_()
    value = line.partition(f'"{name}":'.encode())[2]
    is_count = name in _COUNTS or value.lstrip(b"-")[:1].isdigit()
    return pyarrow.int64() if is_count else pyarrow.string()
