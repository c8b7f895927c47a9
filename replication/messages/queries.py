"""The messages with which a client asks for part of the live state, a page at a time."""

from dataclasses import dataclass
from enum import StrEnum

from twinbook.engine.structs import Struct, i64
from twinbook.replication.transport.codec import Control

MAX_LEVELS = 5000  # of one side; a page has one more, to show that the book goes on


class Subject(StrEnum):
    ORDERS = "orders"
    POSITIONS = "positions"
    DEPTH = "depth"
    BALANCES = "balances"
    MOVEMENTS = "movements"  # the unfinished transfers, or the one that has a reference


class LevelRecord(Struct):
    side: i64
    price: i64
    qty: i64
    orders: i64


@dataclass
class Query(Control, kind=41):
    """A request for one page. The next may be sent only once this one is answered."""

    subject: Subject
    symbol: str = ""  # empty for all
    account: str = ""  # empty for all that the connection may see
    levels: int = 0
    start: int = 0  # the last page's `next`, on this connection
    reference: str = ""


@dataclass
class Page(Control, kind=42):
    """Part of an answer, read from released state. Rows but levels are as in a snapshot."""

    next: int = 0  # 0 on the last page
    rows: bytes = b""
    texts: bytes = b""  # the id of each order whose `name` is not 0
    trails: bytes = b""  # the best price of each trailing stop
