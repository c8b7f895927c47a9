"""Decimals as people write them: with a point or a comma, and with or without thousands."""

import re
from decimal import Decimal

MAX_NUMBER_LENGTH = 60

_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
# Spaces of several widths and apostrophes can only separate thousands. U+DCA0 is the no-break
# space of every Windows code page, undecoded.
_NORMALIZE = str.maketrans("\xa0\u202f\u2009\udca0'\u2019\u2212", "      -")
_NORMALIZE |= {0xFEE0 + code: code for code in b"0123456789+-.,"}  # their full-width forms


def _pattern(mark: str) -> re.Pattern[str]:
    other = re.escape(_OTHER[mark])
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} ])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}" if mark == "." else "(?!)"
    return re.compile(
        rf"(?P<sign>[+-]?)(?=\D?\d)(?P<whole>\d*|{thousands}|{lakhs})"
        rf"(?:{re.escape(mark)}(?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )


_PATTERNS = {mark: _pattern(mark) for mark in _NAMES}
# U+DC80, U+DCA3 and U+DCA5 are the euro, the pound and the yen of Windows, undecoded.
_CURRENCY = (
    r"(?:(?:US|CA?|AU?|HK|NZ|S|R)?\$|[€£¥₹₩\udc80\udca3\udca5]"
    r"|USD[TC]?|EUR|GBP|JPY|CHF|CAD|AUD|NZD|HKD|SGD|CNY|INR|SEK|NOK|DKK|PLN|BRL|MXN|ZAR|KRW)"
)
_MONEY = re.compile(
    rf"(?P<sign>[-+\u2212]?)(?:{_CURRENCY}[\s\udca0]*(?P<after>.+)|(?P<before>.+?)[\s\udca0]*{_CURRENCY})"
)


def without_currency(text: str) -> str:
    """Drop the currency from `$12.50`, `-$3`, `12,50 €` or `USD 12.50`."""
    found = _MONEY.fullmatch(text)
    return found["sign"] + (found["after"] or found["before"]) if found else text


class Numbers:
    """The parser of one file's decimals, which must all use the same decimal mark.

    `1,250` and `1.250` each have two readings. They are read only if the user named the mark, or
    an earlier number has shown what that very separator does in this file.
    """

    def __init__(self, mark: str | None = None, *, point_is_usual: bool = True) -> None:
        self._mark = mark
        self._source = "--decimal-mark says"
        self._known_separators = set(_NAMES) if mark else set()
        self._point_is_usual = point_is_usual

    @property
    def known_mark(self) -> str | None:
        """The decimal mark, once the user has named it or a number has used it."""
        return self._mark if self._mark in self._known_separators else None

    def assume_point(self) -> None:
        """Unless the user has named a mark, expect the point with which stored numbers come."""
        if self._mark is None:
            self._mark, self._source = ".", "without --decimal-mark comma, this kind of file has"
            self._known_separators = {"."}

    def read(self, text: str, what: str) -> Decimal:
        """Return the exact value, or raise a ValueError that names `what`."""
        if len(text) > MAX_NUMBER_LENGTH:
            raise ValueError(f"{what} is longer than {MAX_NUMBER_LENGTH} characters")
        if text.isascii() and text.isdigit():
            return Decimal(text)
        normalized = text.translate(_NORMALIZE)
        readings = {
            mark: found for mark in _NAMES if (found := _PATTERNS[mark].fullmatch(normalized))
        }
        if not readings:
            raise ValueError(f"{what} {text!r} is not a number")
        separators = _NAMES.keys() & normalized
        found = readings[
            self._choose(readings, separators, f"{what} {text!r}") if separators else "."
        ]
        if found["exponent"] and int(found["exponent"][1:]) > len(found["fraction"] or ""):
            raise ValueError(
                f"{what} {text!r} may have been rounded by a spreadsheet; write all its digits"
            )
        return _value(found)

    def _choose(self, readings: dict[str, re.Match[str]], separators: set[str], what: str) -> str:
        if len(readings) == 1:
            (mark,) = readings
        elif self._mark and separators <= self._known_separators:
            mark = self._mark
        elif separators == {"."} and self._point_is_usual and self._mark != ",":
            mark = "."
        else:
            values = " or ".join(str(_value(found)) for found in readings.values())
            raise ValueError(
                f"{what} is ambiguous: it could be {values}; "
                "give --decimal-mark point or --decimal-mark comma"
            )
        if self._mark is None:
            self._mark, self._source = mark, f"the earlier {what} implies"
        elif mark != self._mark:
            raise ValueError(
                f"{what} needs a decimal {_NAMES[mark]}, "
                f"but {self._source} a decimal {_NAMES[self._mark]}"
            )
        self._known_separators |= separators
        return mark


def _value(found: re.Match[str]) -> Decimal:
    whole = re.sub(r"\D", "", found["whole"])
    return Decimal(f"{found['sign']}0{whole}.{found['fraction'] or ''}{found['exponent'] or ''}")
