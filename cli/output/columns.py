"""The alignment of cells under their headings, for a table that is printed as its rows come."""

from collections.abc import Container, Mapping, Sequence

from rich.cells import cell_len


class AlignedColumns:
    """The widths of a table's columns. When a column appears or widens, the headings repeat."""

    def __init__(self, names: Sequence[str], always_shown: Container[str] = ()) -> None:
        self._names = names
        self._always_shown = always_shown
        self._widths: dict[str, int] = {}

    def lines(self, rows: Sequence[Mapping[str, str]], right_aligned: Container[str]) -> str:
        """Return a line for each row. The columns named are padded on the left."""
        if not rows:
            return ""
        needed = {name: max(cell_len(row[name]) for row in rows) for name in self._names}
        widths = {
            name: max(len(name), width, self._widths.get(name, 0))
            for name, width in needed.items()
            if width or name in self._widths or name in self._always_shown
        }
        headings = [] if widths == self._widths else [{name: name for name in widths}]
        self._widths = widths
        return "".join(self._line(row, right_aligned) for row in (*headings, *rows))

    def _line(self, row: Mapping[str, str], right_aligned: Container[str]) -> str:
        cells = []
        for name, width in self._widths.items():
            padding = " " * (width - cell_len(row[name]))
            cells.append(padding + row[name] if name in right_aligned else row[name] + padding)
        return "  ".join(cells).rstrip() + "\n"
