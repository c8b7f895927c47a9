"""The formats of a printed event: CSV, JSON Lines and a table."""

import json
from abc import ABC, abstractmethod

from twinbook.cli import csv_escaping
from twinbook.cli.output.columns import AlignedColumns
from twinbook.engine.model.catalog import format_value
from twinbook.engine.model.events import Event
from twinbook.engine.model.times import format_time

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
    null: str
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
                cell = self.null
            elif isinstance(value, str):
                cell = self.text(value)
            else:
                cell = (
                    str(value)
                    if column in COUNTERS
                    else self.quote + format_value(value) + self.quote
                )
            parts.append(prefix + cell)
        return "".join(parts) + self.end


class Csv(LineFormat):
    """The CSV format of events, with text guarded against being run as a formula."""

    header = ",".join(COLUMNS) + "\n"
    prefixes = ("", *"," * (len(COLUMNS) - 1))
    end = "\n"
    null = ""
    quote = ""

    def text(self, value: str) -> str:
        return csv_escaping.quote(csv_escaping.guard(printable(value)))


class JsonLines(LineFormat):
    """The JSON Lines format of events, in which ids and amounts are strings."""

    header = ""
    prefixes = tuple(f'{"," if index else "{"}"{name}":' for index, name in enumerate(COLUMNS))
    end = "}\n"
    null = "null"
    quote = '"'

    def text(self, value: str) -> str:
        return json.dumps(value, ensure_ascii=not value.isprintable())


class Table:
    """Aligned columns for people. The time is left out until an event has one.

    It also shows what a funded trade, a deposit or a withdrawal adds to the columns.
    """

    header = ""
    _RIGHT = frozenset(("seq", "request", "price", "qty", "leaves", "trade_id"))
    _COLUMNS = (*COLUMNS, "fee", "maker_fee", "amount", "asset", "ref")

    def __init__(self, width: int) -> None:
        self._aligned = AlignedColumns(self._COLUMNS, set(COLUMNS) - {"time"}, width)

    def lines(self, events: list[Event]) -> str:
        """Return one line for each event."""
        rows = [{column: self._cell(event, column) for column in self._COLUMNS} for event in events]
        return self._aligned.lines(rows, self._RIGHT)

    def _cell(self, event: Event, column: str) -> str:
        if column == "time":
            return format_time(event.time) if event.time else ""
        value = getattr(event, column)
        return "" if value is None else printable(format_value(value))
