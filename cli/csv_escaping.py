"""CSV escaping, which keeps users' text from being run as a formula or mistaken for a number."""

import re
import string

import numpy as np

# Two rows mark the bytes that may start safe text, and those that may follow. Such text needs no
# guard, quote or escape in any format, and `check_id` always accepts it.
MAY_START, MAY_FOLLOW = range(2)
_FIRST = (string.ascii_letters + string.digits).encode()
_FOLLOWING = _FIRST + b"_-:/#"
SAFE_BYTES = np.array([np.isin(np.arange(256), list(each)) for each in (_FIRST, _FOLLOWING)])

_FORMULA = re.compile(r"'*\s*[=+\-@]")
_GUARDED = re.compile(r"'+\s*[=+\-@0-9]")
_AS_FORMULA = re.compile(r'="((?:[^"]|"")+)"')
_ROUNDED = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+")
_FORMATTED = re.compile(r"[0-9]+[.,]0+|[1-9][0-9]{0,2}([,.'\s][0-9]{3})+([.,]0+)?")


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return f"'{text}" if _FORMULA.match(text) else text


def guard_for_reading(text: str) -> str:
    """Guard text so that `unguard` gives it back, and `check_id` lets it pass."""
    if text != text.strip():  # a reader drops the spaces around a cell
        return '="' + text.replace('"', '""') + '"'
    risky = _GUARDED.match(text) or _ROUNDED.fullmatch(text) or _FORMATTED.fullmatch(text)
    return f"'{text}" if risky else guard(text)


def unguard(cell: str) -> str:
    """Undo either of the usual ways to mark a cell as text: `'007` and `="007"`."""
    if found := _AS_FORMULA.fullmatch(cell):
        return found[1].replace('""', '"')
    return cell[1:] if _GUARDED.match(cell) else cell


def check_id(cell: str) -> None:
    """Raise ValueError for an id that a spreadsheet seems to have treated as an amount."""
    if _ROUNDED.fullmatch(cell):
        raise ValueError(
            f"the id {cell!r} is ambiguous: a spreadsheet has rounded it, and its digits are lost; "
            "format the column as text and export it again"
        )
    if _FORMATTED.fullmatch(cell):
        raise ValueError(
            f"the id {cell!r} is ambiguous: it looks like a number that a spreadsheet formatted; "
            "write its digits alone, or put an apostrophe before it to keep it as text"
        )


def quote(cell: str) -> str:
    """Quote a cell that holds anything that some spreadsheet splits at."""
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', cell) else cell
