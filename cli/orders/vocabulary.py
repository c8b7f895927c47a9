"""The names of columns and the words in them, with the other ways that people write them."""

import functools
import logging
import re
import unicodedata
from collections.abc import Iterable

log = logging.getLogger("twinbook.orders")

MAX_WARNINGS = 20
MAX_TITLE_LINES = 20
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

ORIGINAL_ID = "original_id"  # the order that a cancel with an id of its own is about
_ORIGINAL_IDS = "orig cl ord id, orig id, orig order id, original order id, orig client order id"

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
    "side": {"buy": "b, bid, buy to cover", "sell": "s, ask, offer, sell short, short sell"},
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
ID_COLUMNS = ("id", ORIGINAL_ID)
TEXT_COLUMNS = ("symbol", "account", *ID_COLUMNS)


@functools.lru_cache(maxsize=1024)
def normalize(text: str) -> str:
    """Drop what does not tell one word from another: case, width, spaces and joining marks."""
    return re.sub(r"[\s\udca0_/.:#']+|(?<=\w)-", "", unicodedata.normalize("NFKC", text)).casefold()


def _by_alias(meanings: dict[str, str]) -> dict[str, str]:
    return {
        normalize(alias): meaning
        for meaning, others in meanings.items()
        for alias in (meaning, *others.split(", "))
        if alias
    }


_COLUMN_ALIASES = _by_alias(_COLUMNS | {ORIGINAL_ID: _ORIGINAL_IDS})
_TIME_ALIASES = _by_alias(_TIME_COLUMNS)
_AUCTION_ORDER_ALIASES = _by_alias(_AUCTION_ORDERS)
_WORD_ALIASES = {column: _by_alias(words) for column, words in _WORDS.items()}


def column_of(heading: str) -> str | None:
    """Return the column that a heading names, if any."""
    return _COLUMN_ALIASES.get(normalize(heading)) or _TIME_ALIASES.get(_split_time(heading)[0])


def time_suffix(heading: str) -> str:
    """Return the unit or the zone that ends a heading such as `time_ms` or `Time (UTC)`."""
    return _split_time(heading)[1]


def _split_time(heading: str) -> tuple[str, str]:
    found = _TIME_SUFFIX.fullmatch(heading[:64].casefold())
    if found and normalize(found[1]) in _TIME_ALIASES:
        return normalize(found[1]), found[2]
    return normalize(heading), ""


def time_rank(heading: str) -> int:
    """Return a number that is lowest for the heading whose times are to be read."""
    return list(_TIME_ALIASES).index(_split_time(heading)[0])


def header_strength(cells: Iterable[str]) -> int:
    """Return how many of an order's columns a row names, or 0 if it is no header."""
    columns = set(map(column_of, cells)) - {None, *TIME_COLUMNS}
    return len(columns) if len(columns) >= 2 and columns & {"id", "action", "side", "price"} else 0


def word_of(column: str, text: str) -> str | None:
    """Return the word that `text` stands for in a column, if any."""
    return _WORD_ALIASES[column].get(normalize(text))


def auction_order_of(text: str) -> dict[str, str]:
    """Return the `type` and the `tif` that a word such as MOC stands for, or nothing."""
    words = _AUCTION_ORDER_ALIASES.get(normalize(text), "").split()
    return dict(zip(("type", "tif"), words, strict=False))


def read_word(column: str, text: str) -> str:
    """Return the word that `text` stands for, or raise ValueError."""
    word = word_of(column, text)
    if word is None:
        fault = f"{column} must be one of {', '.join(_WORDS[column])}, not {text!r}"
        if text.removeprefix("-").isdigit() and column in ("side", "type", "tif"):
            fault += (
                "; a number is ambiguous, since systems count differently. Write the word, "
                "or name the id column ClOrdID if the numbers are FIX's"
            )
        raise ValueError(fault)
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

    @property
    def is_full(self) -> bool:
        """Whether no more will be logged."""
        return len(self._logged) >= MAX_WARNINGS

    def warn(self, message: str) -> None:
        """Log a warning, unless it is a repeat or `MAX_WARNINGS` have been logged."""
        if message not in self._logged and not self.is_full:
            self._logged.add(message)
            log.warning("%s: %s", self._file_name, message)
