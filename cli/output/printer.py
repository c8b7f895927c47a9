"""The printer of events, which switches to the compiled formatter once there are many."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Self

from twinbook.cli.output.files import write_all
from twinbook.cli.output.formats import Csv, JsonLines, LineFormat, Table
from twinbook.cli.terminal import width_of
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.events import decode_events, without_answers
from twinbook.engine.records import EventKind
from twinbook.engine.structs import Rows

if TYPE_CHECKING:
    from twinbook.cli.output.fast_formatter import FastFormatter

_FORMATS: dict[str, type[LineFormat]] = {"csv": Csv, "jsonl": JsonLines}

COMPILE_AFTER_RECORDS = 2000  # fewer are printed sooner than compiled code is loaded
_SLICE_RECORDS = 4096


class EventPrinter:
    """A printer of events, in UTF-8, to standard output or `stream`. Every write is flushed.

    Without a format it prints a table on a terminal and CSV elsewhere. CSV's header comes with the
    first write, or at a normal exit, so a command that fails before any event prints nothing.
    """

    def __init__(self, format: str | None = None, stream: BinaryIO | None = None) -> None:
        self._stream = stream or sys.stdout.buffer
        self.on_terminal = self._stream.isatty()
        format = format or ("table" if self.on_terminal else "csv")
        self._format = Table(width_of(self._stream)) if format == "table" else _FORMATS[format]()
        self._header = self._format.header.encode()
        self._records = 0
        self._fast_formatter: FastFormatter | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self._put(b"")
            self._stream.flush()

    def append(self) -> None:
        """If the output is a file with text in it, leave out the header, and end a cut line."""
        with suppress(OSError):
            number = self._stream.fileno()
            if stat.S_ISREG((status := os.fstat(number)).st_mode) and status.st_size:
                self._header = b""
                with Path(f"/dev/fd/{number}").open("rb") as file:
                    is_cut = os.pread(file.fileno(), 1, status.st_size - 1) != b"\n"
                self._header = b"\n" * is_cut

    def abandon(self) -> None:
        """Drop what is yet to be written, or the process would block or fail on it at its exit."""
        with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, events: Rows, catalog: Catalog) -> None:
        """Print event records, each with its text records. Answers to control commands are not."""
        events = without_answers(events)
        self._count(len(events))
        self._put(b"")
        while len(events):
            done = 0
            if self._fast_formatter:
                done, lines = self._fast_formatter.format(events, catalog)
                self._put(lines)
            if not done:
                done = _event_boundary(events, 1 if self._fast_formatter else _SLICE_RECORDS)
                self._put(self._format.lines(decode_events(events[:done], catalog)).encode())
            events = events[done:]
        self._stream.flush()

    def _count(self, records: int) -> None:
        self._records += records
        worthwhile = self._records >= COMPILE_AFTER_RECORDS
        if worthwhile and self._fast_formatter is None and isinstance(self._format, LineFormat):
            from twinbook.cli.output.fast_formatter import FastFormatter

            self._fast_formatter = FastFormatter(self._format)

    def _put(self, data: bytes | memoryview) -> None:
        header, self._header = self._header, b""
        write_all(self._stream, header)
        write_all(self._stream, data)


def _event_boundary(events: Rows, count: int) -> int:
    """Return the smallest count, from `count` up, that parts no text record from its event."""
    while count < len(events) and events[count - 1]["kind"] == EventKind.TEXT:
        count += 1
    return count
