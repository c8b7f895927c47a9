"""The one form to which every exchange's messages are brought, and the symbols that they name."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import check_text
from twinbook.engine.structs import Rows, Struct, i8, i32, i64

PRICE_PLACES = 9
NASDAQ_PRICE_UNIT = 10**5  # Nasdaq counts ten-thousandths
NO_STOCK = 0  # of a message that names only an order
LEFT_OUT = -1  # a stock that was not asked for
MAX_STOCKS = 2**21
NAMES_SHOWN = 10


class Kind(IntEnum):
    OTHER = 0  # says nothing about orders
    ADD = 1
    REDUCE = 2
    DELETE = 3
    EXECUTE = 4
    CROSS_FILL = 5  # an order's part in an auction
    REPLACE = 6  # by an order with `new_id`, at the back of its queue
    MODIFY = 7  # to a new price and size
    HIDDEN_TRADE = 8
    CROSS = 9
    BROKEN_TRADE = 10
    HALT = 11
    RESUME = 12
    CLEAR = 13


class Message(Struct):
    """One change to an exchange's book. A side or a price that the format leaves out is 0."""

    time: i64  # nanoseconds since 1970
    id: i64  # the bits of a u64
    new_id: i64
    price: i64  # with PRICE_PLACES
    qty: i64
    claimed: i64  # how much of the order later messages take
    stock: i32
    kind: i8
    side: i8
    is_inferred: i8  # an ADD that the file does not have
    spare: i8


class Symbols:
    """The numbers of a file's symbols, from 1. With any `wanted`, the others are left out."""

    def __init__(self, wanted: list[str]) -> None:
        self.names = [""]
        self._wanted = wanted
        self._numbers: dict[str, int] = {}

    def number(self, name: str) -> int:
        """Return a symbol's number, or LEFT_OUT. Raise ValueError if it cannot be a symbol."""
        if name not in self._numbers:
            if len(self._numbers) >= MAX_STOCKS:
                raise ValueError(f"it has over {MAX_STOCKS:,} symbols")
            if self._wanted and name not in self._wanted:
                self._numbers[name] = LEFT_OUT
            else:
                self._numbers[name] = len(self.names)
                self.names.append(check_text(name, "a symbol"))
        return self._numbers[name]

    def require_wanted(self, file: str) -> None:
        """Raise an InputError if a symbol that was asked for has not appeared."""
        if missing := [name for name in self._wanted if name not in self._numbers]:
            known = sorted(self._numbers)
            shown = ", ".join(map(repr, known[:NAMES_SHOWN])) or "none"
            more = f" and {len(known) - NAMES_SHOWN:,} more" if len(known) > NAMES_SHOWN else ""
            raise InputError(f"{file} has no symbol {missing[0]!r}; it has {shown}{more}")


@dataclass
class Reading:
    """A file's messages, in arrays as they are read, and what its format says about them."""

    batches: Iterator[Rows]
    symbols: Symbols
    describes_orders: bool = False  # each message repeats its order's side and price
    has_window: bool = False  # what happens beyond the best few levels is missing
    has_ids_by_stock: bool = False  # two stocks may use one id
    depth: Iterator[Rows] | None = None  # LOBSTER's book after each message
