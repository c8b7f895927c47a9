"""Commands and events: the records that the journal stores and the protocol carries.

`records.capnp` describes the same bytes for other languages, and `docs/formats.md` explains them.
Prices count ticks and quantities count lots.
"""

from enum import IntEnum

from twinbook.engine.layout import Record, i8, i16, i32, i64, u64

RULES_VERSION = 1

MAX_PRICE = 10**18
MAX_QTY = 10**18
MAX_TOTAL_QTY = 2**63 - 1  # all that rests on one side of one book
TEXT_BYTES = 64

# Stand-ins for a price or a quantity.
ABSENT = -(2**63)  # not given; a modify leaves the field as it is
OFF_GRID = ABSENT + 1  # not a whole number of ticks or lots

# Stand-ins for an account or an instrument.
UNKNOWN = -1
EVERYONE = -2  # the account of a public event

VENUE = 0  # the sender of commands that the venue itself makes


class Action(IntEnum):
    """What a command asks for. Clients may send those below `FIRST_CONTROL`."""

    NEW = 0
    CANCEL = 1
    MODIFY = 2
    TEXT = 15

    EPOCH = 32
    LIST_INSTRUMENT = 33
    OPEN_ACCOUNT = 34
    SET = 35
    OPEN_SENDER = 36
    CLOSE_SENDER = 37
    CANCEL_SENDER_ORDERS = 38


FIRST_CONTROL = 32


class Side(IntEnum):
    NONE = 0
    BUY = 1
    SELL = 2


class OrderType(IntEnum):
    LIMIT = 0


class TimeInForce(IntEnum):
    GTC = 0
    IOC = 1


class CommandFlag(IntEnum):
    DEFAULT_SYMBOL = 1  # no symbol was given, so a cancel or modify may reach any instrument


class Column(IntEnum):
    """Which field of the next record a text record spells out.

    A text id travels this way. So does a value that a command could not express, such as an
    unknown symbol or a price off the tick, which the rejection then repeats.
    """

    ID = 0
    MAKER_ID = 1
    SYMBOL = 2
    ACCOUNT = 3
    PRICE = 4
    QTY = 5
    SENDER = 6


class Parameter(IntEnum):
    """What a `SET` command changes."""

    MAX_ORDERS = 0  # of the instrument, or of the venue where the instrument is UNKNOWN


class EventKind(IntEnum):
    ACCEPTED = 0
    TRADE = 1
    CANCELLED = 2
    MODIFIED = 3
    CANCEL_REJECTED = 4
    MODIFY_REJECTED = 5
    REJECTED = 6
    TEXT = 15

    APPLIED = 32  # the answers to a control command
    REFUSED = 33


class EventFlag(IntEnum):
    TAKER_HIDDEN = 1  # the gateway blanked the other account's part of a trade
    MAKER_HIDDEN = 2


class Reason(IntEnum):
    """Why a command was rejected or an order cancelled."""

    NONE = 0
    UNKNOWN_ACCOUNT = 1
    UNKNOWN_SYMBOL = 2
    UNKNOWN_ORDER = 3
    ID_IN_USE = 4
    PRICE_OFF_TICK = 5
    PRICE_OUT_OF_RANGE = 6
    QTY_OFF_LOT = 7
    QTY_NOT_POSITIVE = 8
    QTY_TOO_LARGE = 9
    TOTAL_OVERFLOW = 10
    BOOK_FULL = 11
    WRONG_SYMBOL = 12
    WRONG_SIDE = 13
    INVALID_FIELD = 14

    REQUESTED = 64
    UNFILLED = 65
    DISCONNECTED = 66


class Text(Record):
    """Up to 64 bytes of UTF-8, padded with zeros. It ends each text command and text event."""

    word0: i64
    word1: i64
    word2: i64
    word3: i64
    word4: i64
    word5: i64
    word6: i64
    word7: i64


class CommandHead(Record):
    """The start of every command. The classes that extend it are views of the same 80 bytes."""

    action: i8
    side: i8
    flags: i8
    column: i8  # of a text command
    sender: i32
    request: i64


class Command(CommandHead):
    """A new order, a cancel or a modify. Sequence number and time are the frame's."""

    account: i32
    instrument: i32
    id: u64
    price: i64
    qty: i64
    stop_price: i64
    display_qty: i64
    expires: i64
    type: i8
    tif: i8
    stp: i8
    spare8: i8
    spare32: i32


class Listing(CommandHead):
    """`LIST_INSTRUMENT`, after its symbol. A step is `units` / 10 ** `places`."""

    account: i32
    instrument: i32
    tick_units: i64
    tick_places: i64
    lot_units: i64
    lot_places: i64


class Setting(CommandHead):
    """`SET`."""

    account: i32
    instrument: i32
    parameter: i64
    value: i64


class Opening(CommandHead):
    """`OPEN_SENDER`, after the sender's name, if it has one."""

    account: i32
    number: i32
    token: i64  # the client that holds the sender from now on
    cancel_after_ms: i64  # how long its orders outlive a disconnect; negative for ever


class Epoch(CommandHead):
    """`EPOCH`: a node begins to lead, under a version of the matching rules."""

    epoch: i64
    rules_version: i64


class Event(Record):
    """One thing that a command caused."""

    seq: i64
    time: i64  # nanoseconds since 1970, UTC
    request: i64
    sender: i32
    account: i32
    instrument: i32
    kind: i8
    side: i8
    reason: i8
    column: i8  # of a text event
    id: u64
    order: i64  # the venue's number for the order: the `seq` that accepted it
    price: i64
    qty: i64
    leaves: i64
    maker_id: u64
    maker_order: i64
    maker_leaves: i64
    trade_id: i64
    spare64: i64
    maker_account: i32
    flags: i8
    spare8: i8
    spare16: i16
