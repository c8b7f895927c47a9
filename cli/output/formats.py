"""How an event is spelled in CSV, in JSON Lines and in a table."""

import json
from abc import ABC, abstractmethod

from rich.cells import cell_len

from twinbook.cli import spreadsheet
from twinbook.cli.orders.dates import write_time
from twinbook.engine.catalog import spell
from twinbook.engine.events import Event

COLUMNS = (
    "seq", "time", "request", "event", "symbol", "account", "id",
    "side", "price", "qty", "leaves", "maker_id", "trade_id", "reason",
)  # fmt: skip
COUNTERS = ("seq", "time", "request", "trade_id")  # the only numbers in JSON


def printable(text: str) -> str:
    """Escape whatever a terminal would obey instead of showing."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


class LineFormat(ABC):
    """A format for programs: each column's prefix and cell, and then the line's end."""

    header: str
    prefixes: tuple[str, ...]
    end: str
    nothing: str
    quote: str  # around an id or an amount that needs no escaping

    @abstractmethod
    def text(self, value: str) -> str:
        """Return the cell that holds any text."""

    def lines(self, events: list[Event]) -> str:
        """Return one line for each event."""
        return "".join(map(self._line, events))

    def _line(self, event: Event) -> str:
        parts = []
        for prefix, column in zip(self.prefixes, COLUMNS, strict=True):
            value = getattr(event, column)
            if value is None:
                cell = self.nothing
            elif isinstance(value, str):
                cell = self.text(value)
            else:
                cell = str(value) if column in COUNTERS else self.quote + spell(value) + self.quote
            parts.append(prefix + cell)
        return "".join(parts) + self.end


class Csv(LineFormat):
    header = ",".join(COLUMNS) + "\n"
    prefixes = ("", *"," * (len(COLUMNS) - 1))
    end = "\n"
    nothing = ""
    quote = ""

    def text(self, value: str) -> str:
        return spreadsheet.quote(spreadsheet.guard(printable(value)))


class JsonLines(LineFormat):
    header = ""
    prefixes = tuple(f'{"," if place else "{"}"{name}":' for place, name in enumerate(COLUMNS))
    end = "}\n"
    nothing = "null"
    quote = '"'

    def text(self, value: str) -> str:
        return json.dumps(value, ensure_ascii=not value.isprintable())


class Table:
    """Aligned columns for people. They widen as needed, under a new heading."""

    header = ""
    _RIGHT = frozenset(("seq", "request", "price", "qty", "leaves", "trade_id"))

    def __init__(self) -> None:
        self._widths: dict[str, int] = {}

    def lines(self, events: list[Event]) -> str:
        """Return one line for each event."""
        timed = "time" in self._widths or any(event.time for event in events)
        columns = [column for column in COLUMNS if timed or column != "time"]
        rows = [[self._cell(event, column) for column in columns] for event in events]
        widths = {
            column: max(self._widths.get(column, 0), *map(cell_len, cells))
            for column, cells in zip(columns, zip(columns, *rows, strict=True), strict=True)
        }
        if rows and widths != self._widths:
            self._widths = widths
            rows.insert(0, columns)
        return "".join("  ".join(map(self._pad, columns, row)).rstrip() + "\n" for row in rows)

    def _cell(self, event: Event, column: str) -> str:
        value = getattr(event, column)
        if value is None:
            return ""
        return write_time(value) if column == "time" else printable(spell(value))

    def _pad(self, column: str, cell: str) -> str:
        padding = " " * (self._widths[column] - cell_len(cell))
        return padding + cell if column in self._RIGHT else cell + padding
