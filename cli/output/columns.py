"""The layout of a table that is printed as its rows come, under one header, to fit a width.

The first rows decide the columns. A table that is too wide gives up, in this order: empty columns;
the date, which moves to a line of its own, and the digits below a millisecond; columns that are the
same in every row, which move above the header; the second space between columns; and its emptiest
columns. A value that has no place under the header follows its row as `name=value`.
"""

from collections.abc import Container, Iterator, Mapping, Sequence

from rich.cells import cell_len

from twinbook.cli import terminal

Cells = Mapping[str, str]

# The columns that may move above the header, and those that are the last to lose their place.
_CONTEXT = (
    "partition", "symbol", "account", "maker_account", "other_account",
    "epoch", "sender", "book", "segment", "type", "tif",
)  # fmt: skip
_ESSENTIAL = ("seq", "time", "event", "action", "id", "side", "price", "qty", "leaves")
_SPARE_CELLS = 3  # at most, in each column, for longer values in later rows
_NOTE_INDENT = 4
_DATE, _CLOCK = slice(10), slice(11, 23)  # of a time in ISO 8601
_MOVED = "*"


class AlignedColumns:
    """The columns of one table."""

    def __init__(
        self,
        names: Sequence[str],
        always_shown: Container[str] = (),
        width: int = terminal.UNLIMITED,
    ) -> None:
        self._names = names
        self._always_shown = always_shown
        self._width = width
        self._widths: dict[str, int] = {}
        self._gap = 2
        self._common: dict[str, str] = {}
        self._date: str | None = None  # of the latest row, if rows show only the time of day

    def lines(
        self, rows: Sequence[Cells], right_aligned: Container[str], is_whole: bool = False
    ) -> str:
        """Return the lines of some rows. The columns named are padded on the left."""
        lines: list[str] = []
        if rows and not self._widths:
            self._choose_columns(rows)
            if not is_whole:
                self._share_spare_width()
            lines += self._new_date(rows[0])
            if self._common:
                words = self._words(self._common)
                lines += terminal.fill(
                    "Unless a row says otherwise:", words, self._width, _NOTE_INDENT
                )
            lines.append(self._aligned({name: name for name in self._widths}, right_aligned))
        for row in rows:
            lines += self._new_date(row)
            lines += self._row(row, right_aligned)
        return "".join(f"{line}\n" for line in lines)

    def _choose_columns(self, rows: Sequence[Cells]) -> None:
        filled = {name: sum(bool(row[name]) for row in rows) for name in self._names}
        shown = [name for name in self._names if filled[name] or name in self._always_shown]
        widths = self._widths = {
            name: max(len(name), *(cell_len(row[name]) for row in rows))
            for name in shown or self._names
        }
        _, *others = widths
        for name in reversed(others):
            if self._spare() < 0 and not filled[name]:
                del widths[name]
        if self._spare() < 0 and filled.get("time"):
            self._date, widths["time"] = "", _CLOCK.stop - _CLOCK.start
        if self._spare() < 0:
            for name in others:
                if name in _CONTEXT and filled[name] and len({row[name] for row in rows}) == 1:
                    self._common[name] = rows[0][name]
                    del widths[name]
        if self._spare() < 0:
            self._gap = 1
            self._keep_what_fits(filled)

    def _keep_what_fits(self, filled: Mapping[str, int]) -> None:
        """Keep the first column, then the essential ones, and then the fullest."""
        wanted = self._widths
        first, *others = wanted
        self._widths = {first: wanted[first]}
        for name in sorted(others, key=lambda name: (name not in _ESSENTIAL, -filled[name])):
            if self._spare() >= self._gap + wanted[name]:
                self._widths[name] = wanted[name]
        self._widths = {name: width for name, width in wanted.items() if name in self._widths}
        if self._spare() >= len(self._widths) - 1:
            self._gap = 2

    def _spare(self) -> int:
        return self._width - sum(self._widths.values()) - self._gap * (len(self._widths) - 1)

    def _share_spare_width(self) -> None:
        tight = [name for name, width in self._widths.items() if width <= 8 and name != "side"]
        for name in sorted(tight, key=lambda name: name not in _ESSENTIAL) * _SPARE_CELLS:
            self._widths[name] += self._spare() > 0

    def _new_date(self, row: Cells) -> Iterator[str]:
        if self._date is not None and row["time"] and row["time"][_DATE] != self._date:
            self._date = row["time"][_DATE]
            yield f"{self._date}, times in UTC"

    def _row(self, row: Cells, right_aligned: Container[str]) -> list[str]:
        cells = dict(row)
        if self._date is not None:
            cells["time"] = row["time"][_CLOCK]
        notes = {
            name: cells[name]
            for name in self._names
            if name not in self._widths and cells[name] != self._common.get(name, "")
        }
        line = self._aligned(cells, right_aligned)
        if cell_len(line) > self._width:
            for name, width in self._widths.items():
                if cell_len(cells[name]) > min(width, self._width):
                    notes[name], cells[name] = cells[name], _MOVED
            line = self._aligned(cells, right_aligned)
        if not notes:
            return [line]
        words = self._words(notes)
        beside = " " * (self._width - self._spare() - cell_len(line)) + "  " + " ".join(words)
        if cell_len(line + beside) <= self._width:
            return [line + beside]
        return [line, *terminal.fill(" " * _NOTE_INDENT, words, self._width, _NOTE_INDENT)]

    def _aligned(self, cells: Cells, right_aligned: Container[str]) -> str:
        """A cell that is too long pushes on only as many of the next as it must."""
        line, used, start = "", 0, 0
        for name, width in self._widths.items():
            if cell := cells[name]:
                size = cell_len(cell)
                place = start + width - size if name in right_aligned else start
                padding = max(place - used, 1 if used else 0)
                line += " " * padding + cell
                used += padding + size
            start += width + self._gap
        return line

    def _words(self, notes: Cells) -> list[str]:
        words = []
        for name, value in notes.items():
            is_plain = not any(each in value for each in ' ="')
            shown = value if is_plain else '"' + value.replace('"', '""') + '"'
            fits = cell_len(note := f"{name}={shown}") <= self._width - _NOTE_INDENT
            words += [note] if fits else [f"{name}=", *shown.split(" ")]
        return words
