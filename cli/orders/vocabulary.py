"""The names of columns and the words in them, with the other ways that people write them."""

import difflib
import functools
import logging
import re
from collections.abc import Sequence

log = logging.getLogger("twinbook.orders")

MAX_WARNINGS = 20
MAX_CELL_LENGTH = 256  # in a column that is read

_COLUMNS = {
    "action": "command, cmd, op, operation, msg type, message type",
    "symbol": "ticker, instrument, sym, security, contract, product, pair",
    "account": "acct, account id, account name, trader, owner",
    "id": "order id, order, order no, order number, order ref, oid, cl ord id, client order id",
    "side": "buy sell, b s, direction, order side",
    "price": "limit price, limit, px, order price, lmt price",
    "qty": "quantity, size, shares, volume, order qty, order quantity, order size",
    "total_qty": "total quantity",
    "type": "order type, ord type",
    "tif": "time in force, validity, duration",
    "stop_price": "stop, stop px, trigger price, trigger",
    "display_qty": "display quantity, display size, display, visible qty, peak size, max floor",
    "post_only": "maker only",
    "stp": "self trade prevention, stp mode",
    "expires": "expiry, expiration, expire time, expire date, expires at, expiry date, "
    "expiry time, good till, good until, valid until",
    "trail": "trail amount, trailing amount, trail price, trail value, trail offset, "
    "trailing offset, trail distance, trailing distance, peg offset value, peg difference",
    "min_qty": "min quantity, minimum qty, minimum quantity, min fill, minimum fill, min fill qty, "
    "min exec qty",
    "quote_qty": "quote quantity, quote order qty, quote size, quote amount, cash order qty, "
    "cash qty, cash quantity, funds",
}

# Of several headings for one of these, the first in its list is read.
_TIME_COLUMNS = {
    "time": "timestamp, date time, transact time, transaction time, event time, ts event, "
    "order time, entry time, ts, created at, created, create time, created time, creation time, "
    "submitted at, submitted, submit time, placed at, time placed, sending time, sent at, "
    "arrival time, received at, receive time, ts recv, exchange time, exchange timestamp, "
    "local time, local timestamp, time of day, epoch, epoch time, unix time, unix timestamp",
    "date": "order date, trade date, entry date, business date, trading day",
}
TIME_UNITS = {
    name: unit
    for unit, names in {
        10**9: "s sec secs seconds",
        10**6: "ms millis milliseconds",
        10**3: "us \u03bcs micros microseconds",
        1: "ns nanos nanoseconds",
    }.items()
    for name in names.split()
}
_TIME_SUFFIX = re.compile(rf"(.+?)(?:[\s_(\[-]+|(?!s$))({'|'.join(TIME_UNITS)}|utc|gmt)[)\]]?")

RELATIVE_TRAIL = "trail_percent"
"""A column that is known only so that a value in it is refused, and not ignored."""
_RELATIVE_TRAILS = (
    "trail pct, trail %, trailing percent, trailing pct, trailing %, trail bp, trail bps, "
    "trailing delta, callback rate"
)

# A word in either of the columns `type` and `tif` that stands for both.
_AUCTION_ORDERS = {
    "market at_open": "moo, market on open",
    "limit at_open": "loo, limit on open",
    "market at_close": "moc, market on close",
    "limit at_close": "loc, limit on close",
}

_WORDS = {
    "action": {
        "new": "n, add, submit, place, insert, enter, create, new order",
        "cancel": "c, cxl, delete, remove, cancel order",
        "modify": "m, amend, replace, change, update, cancel replace, modify order",
        "mass_cancel": "cancel all",
        "wait": "advance, tick",
    },
    "side": {"buy": "b, bid", "sell": "s, ask, offer"},
    "type": {
        "limit": "lmt",
        "market": "mkt",
        "stop": "stp, stop market",
        "stop_limit": "stp lmt",
        "trailing_stop": "trail, trailing, trail stop, trailing stop market",
    },
    "tif": {
        "gtc": "good till cancel, good till cancelled, good till canceled, good til cancelled",
        "ioc": "immediate or cancel, fak, fill and kill",
        "fok": "fill or kill",
        "aon": "all or none",
        "day": "good for day, gfd",
        "gtd": "good till date, good til date",
        "at_open": "opg, ato, on open, at the open, at the opening",
        "at_close": "cls, atc, on close, at the close",
    },
    "post_only": {"true": "t, yes, y, 1", "false": "f, no, n, 0"},
    "stp": {
        "cancel_taker": "cancel newest",
        "cancel_maker": "cancel oldest",
        "cancel_both": "",
        "decrement": "dc, decrement and cancel, decrement cancel",
    },
}

COLUMNS = tuple(_COLUMNS)  # those that a command holds
TIME_COLUMNS = tuple(_TIME_COLUMNS)
WORD_COLUMNS = tuple(_WORDS)
TEXT_COLUMNS = ("symbol", "account", "id")


@functools.lru_cache(maxsize=1024)
def _normalize(text: str) -> str:
    """Drop what does not tell one word from another: case, spaces and joining marks."""
    return re.sub(r"[\s\udca0_/.:#']+|(?<=\w)-", "", text).casefold()


def _by_alias(meanings: dict[str, str]) -> dict[str, str]:
    return {
        _normalize(alias): meaning
        for meaning, others in meanings.items()
        for alias in (meaning, *others.split(", "))
        if alias
    }


_COLUMN_ALIASES = _by_alias(_COLUMNS | {RELATIVE_TRAIL: _RELATIVE_TRAILS})
_TIME_ALIASES = _by_alias(_TIME_COLUMNS)
_AUCTION_ORDER_ALIASES = _by_alias(_AUCTION_ORDERS)
_WORD_ALIASES = {column: _by_alias(words) for column, words in _WORDS.items()}


def column_of(heading: str) -> str | None:
    """Return the column that a heading names, if any."""
    return _COLUMN_ALIASES.get(_normalize(heading)) or _TIME_ALIASES.get(_split_time(heading)[0])


def time_suffix(heading: str) -> str:
    """Return the unit or the zone that ends a heading such as `time_ms` or `Time (UTC)`."""
    return _split_time(heading)[1]


def _split_time(heading: str) -> tuple[str, str]:
    found = _TIME_SUFFIX.fullmatch(heading[:64].casefold())
    if found and _normalize(found[1]) in _TIME_ALIASES:
        return _normalize(found[1]), found[2]
    return _normalize(heading), ""


def time_heading(headings: Sequence[str], columns: Sequence[str | None]) -> str:
    """Return the heading under which rows have their times, or nothing."""
    return next((headings[columns.index(each)] for each in TIME_COLUMNS if each in columns), "")


def word_of(column: str, text: str) -> str | None:
    """Return the word that `text` stands for in a column, if any."""
    return _WORD_ALIASES[column].get(_normalize(text))


def auction_order_of(text: str) -> dict[str, str]:
    """Return the `type` and the `tif` that a word such as MOC stands for, or nothing."""
    words = _AUCTION_ORDER_ALIASES.get(_normalize(text), "").split()
    return dict(zip(("type", "tif"), words, strict=False))


def read_word(column: str, text: str) -> str:
    """Return the word that `text` stands for, or raise ValueError."""
    word = word_of(column, text)
    if word is None:
        raise ValueError(f"{column} must be one of {', '.join(_WORDS[column])}, not {text!r}")
    return word


def check_length(column: str, cell: str) -> None:
    """Raise ValueError for a cell that is too long to be meant."""
    if len(cell) > MAX_CELL_LENGTH and column not in TIME_COLUMNS:
        raise ValueError(f"the {column} is longer than {MAX_CELL_LENGTH} characters")


class Warnings:
    """The warnings about one file, each logged once however often the file is read."""

    def __init__(self, file_name: str) -> None:
        self._file_name = file_name
        self._logged: set[str] = set()

    def warn(self, message: str) -> None:
        """Log a warning, unless it is a repeat or `MAX_WARNINGS` have been logged."""
        if message not in self._logged and len(self._logged) < MAX_WARNINGS:
            self._logged.add(message)
            log.warning("%s: %s", self._file_name, message)


def find_columns(headings: tuple[str, ...], warnings: Warnings) -> list[str | None]:
    """Return the column that each heading names, warning of those that name none."""
    columns = [column_of(heading) for heading in headings]
    for position, (heading, column) in enumerate(zip(headings, columns, strict=True)):
        if column is None and heading:
            close = difflib.get_close_matches(heading.lower(), COLUMNS, n=1, cutoff=0.7)
            hint = f"; did you mean {close[0]}?" if close else ""
            warnings.warn(f"ignoring the unknown column {heading[:64]!r}{hint}")
        elif column not in (None, *TIME_COLUMNS) and (first := columns.index(column)) != position:
            raise ValueError(f"both {headings[first]!r} and {heading!r} name the column {column}")
    ranks = list(_TIME_ALIASES)
    for column in TIME_COLUMNS:
        positions = [position for position, each in enumerate(columns) if each == column]
        positions.sort(key=lambda position: ranks.index(_split_time(headings[position])[0]))
        for position in positions[1:]:
            columns[position] = None
            warnings.warn(
                f"ignoring the column {headings[position]!r}: "
                f"the {column} is under {headings[positions[0]]!r}"
            )
    return columns
