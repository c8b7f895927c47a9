"""Prints events as they come."""

import sys
from typing import BinaryIO, Self

from twinbook.cli.output.formats import Csv, JsonLines, LineFormat, Table
from twinbook.engine.catalog import Catalog
from twinbook.engine.events import decode_events, without_answers
from twinbook.engine.layout import Rows

_FORMATS: dict[str, type[LineFormat | Table]] = {"table": Table, "csv": Csv, "jsonl": JsonLines}
_SLICE_RECORDS = 4096


class EventPrinter:
    """Prints UTF-8 to standard output, or to `stream`, and flushes after every write.

    Without a format it prints a table on a terminal and CSV elsewhere. CSV's header comes with the
    first write, or at a clean exit, so a command that fails before any event prints nothing.
    """

    def __init__(self, format: str | None = None, stream: BinaryIO | None = None) -> None:
        self._stream = stream or sys.stdout.buffer
        self.on_terminal = self._stream.isatty()
        self._format = _FORMATS[format or ("table" if self.on_terminal else "csv")]()
        self._header = self._format.header.encode()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self._put(b"")
            self._stream.flush()

    def write(self, events: Rows, catalog: Catalog) -> None:
        """Print event records, each with its text records. Answers to control commands are not."""
        events = without_answers(events)
        self._put(self._format.lines(decode_events(events, catalog)).encode())
        self._stream.flush()

    def _put(self, data: bytes | memoryview) -> None:
        header, self._header = self._header, b""
        for part in (header, data):
            rest = memoryview(part)
            while rest:  # an unbuffered stream may take only some
                rest = rest[self._stream.write(rest) :]
