"""Commands and events: the records that the journal stores and the protocol carries.

`records.capnp` describes the same bytes for other languages, and `docs/formats.md` explains them.
Prices count ticks and quantities count lots.
"""

from enum import IntEnum

from twinbook.engine.structs import Struct, Words, i8, i16, i32, i64, u64

FIRST_RULES = 1  # the matching rules of release 0.1.0
RULES_VERSION = 2  # the newest, which apply until an `EPOCH` command names a version

MAX_PRICE = 10**18
MAX_QTY = 10**18
MAX_TOTAL_QTY = 2**63 - 1  # all that rests on one side of one book
TEXT_BYTES = 64
MAX_LEGS = 16
MAX_RATIO = 1000
MAX_WEIGHT = 10**4  # how many of a spread's ticks one tick of each leg may add up to
MAX_LEG_PRICE = MAX_PRICE // MAX_WEIGHT
LEGS_PER_RECORD = 8
MAX_CALENDAR_ENTRIES = 512  # in one list
QUOTE_BASE = 10**18  # see `Command.spare32`
MAX_QUOTE_HIGH = 10**9  # an amount of money is less than so many times QUOTE_BASE
ASSET_PLACES = 18  # every amount of an asset is counted in so many places, whatever its own are
ASSET_NAME_BYTES = 16
MAX_ASSETS = 10_000
MAX_FUNDS = 10**18 * 10**ASSET_PLACES  # of one asset in all, and so of any amount
WHOLE_RATE = 10**8  # the fee rate of 100%
NEVER = 2**63 - 1  # a time
LATEST_TIME = 9 * 10**18  # any timer can be added without overflow

# Stand-ins for a price or a quantity.
ABSENT = -(2**63)  # not given; a modify leaves the field as it is
OFF_GRID = ABSENT + 1  # not a whole number of ticks or lots
NO_RANK = MAX_PRICE + 1  # worse than any level's

# Stand-ins for an account or an instrument.
UNKNOWN = -1
EVERYONE = -2  # the account of a public event; as an instrument, all of them
BY_LEGS = -3  # the instrument of a command whose text records give a combination's legs
FEE_ACCOUNT = -3  # the account that collects fees and pays rebates

VENUE = 0  # the sender of commands that the venue itself makes


class WordEnum(IntEnum):
    """A number in a record that also equals its word, as objects hold it: BUY equals "buy".

    NONE equals None. A member hashes as its number, so a set of members does not find a word.
    """

    def __eq__(self, other: object) -> bool:
        if other is None or isinstance(other, str):
            return other == (None if self._name_ == "NONE" else self._name_.lower())
        return int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        if other is None or isinstance(other, str):
            return not self.__eq__(other)
        return int.__ne__(self, other)

    __hash__ = int.__hash__


class Action(WordEnum):
    """What a command asks for. Clients may send those below `FIRST_CONTROL`."""

    NEW = 0
    CANCEL = 1
    MODIFY = 2
    MASS_CANCEL = 3
    TEXT = 15

    EPOCH = 32
    LIST_INSTRUMENT = 33
    OPEN_ACCOUNT = 34
    SET = 35
    OPEN_SENDER = 36
    CLOSE_SENDER = 37
    CANCEL_SENDER_ORDERS = 38
    TICK = 39
    SET_PHASE = 40
    SET_SCHEDULE = 41
    DELIST = 42  # version 1 of the rules refuses this one and the rest
    CLOSE_ACCOUNT = 43
    CANCEL_ALL = 44
    BUST = 45
    SET_CALENDAR = 46
    ADD_ASSET = 47
    FUND_INSTRUMENT = 48
    DEPOSIT = 49  # these four come after their `MovedFunds` and their reference
    WITHDRAW = 50
    SEND_TRANSFER = 51
    RECEIVE_TRANSFER = 52
    CONFIRM_TRANSFER = 53  # and these two after the reference alone
    RETURN_TRANSFER = 54


FIRST_CONTROL = 32


class Side(WordEnum):
    NONE = 0
    BUY = 1
    SELL = 2


class OrderType(WordEnum):
    LIMIT = 0
    MARKET = 1
    STOP = 2
    STOP_LIMIT = 3
    TRAILING_STOP = 4


class TimeInForce(WordEnum):
    GTC = 0
    IOC = 1
    FOK = 2
    AON = 3
    DAY = 4
    GTD = 5
    AT_OPEN = 6
    AT_CLOSE = 7


class Stp(WordEnum):
    """What self-trade prevention does when an order meets one of its own account."""

    NONE = 0  # on an order, whatever its account is set to
    CANCEL_TAKER = 1
    CANCEL_MAKER = 2
    CANCEL_BOTH = 3
    DECREMENT = 4


class Allocation(IntEnum):
    PRICE_TIME = 0
    PRO_RATA = 1


class Phase(IntEnum):
    CONTINUOUS = 0
    AUCTION = 1
    HALTED = 2
    CLOSED = 3
    LIMIT_STATE = 4  # continuous trading that has met a price band; no command sets it


class CommandFlag(IntEnum):
    DEFAULT_SYMBOL = 1  # no symbol was given, so a cancel or modify may reach any instrument
    POST_ONLY = 2
    TOTAL_QTY = 4  # a modify's quantity includes what has been filled
    REVERSED = 8  # the engine sets it, where a new order gave its book's legs all negated
    MIN_QTY = 16  # `stop_price` holds the least that must fill on arrival
    QUOTE_QTY = 32  # `stop_price` and `spare32` hold an amount of money, in place of `qty`
    CONFLICTING = 64  # the client gave terms that one record cannot hold together


TERM_FLAGS = CommandFlag.MIN_QTY.value | CommandFlag.QUOTE_QTY.value | CommandFlag.CONFLICTING.value


class Column(IntEnum):
    """The field of the next record whose value a text record carries.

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
    LEGS = 7  # not text, but an i32 instrument and an i32 ratio for each of up to eight legs
    ENTRIES = 8  # not text, but an i32 key and an i32 value for each of up to eight
    TIME_ZONE = 9
    ORDERS = 10  # not text, but `BustedOrders`
    FEE = 11  # not text, but the taker's fee as `Funds`
    MAKER_FEE = 12
    FUNDS = 13  # not text, but `MovedFunds`
    REFERENCE = 14


class MovementStatus(IntEnum):
    DONE = 0
    IN_TRANSIT = 1  # a transfer that has left, and is not known to have arrived
    RETURNED = 2  # a transfer that its destination has turned down for good


class CalendarPart(IntEnum):
    """The list that a `SET_CALENDAR` command replaces, whose entries are sorted by key."""

    TIME_ZONE = 0  # from the minute since 1970 in its key, local time is so many seconds ahead
    HOLIDAYS = 1  # the key is a local date, in days since 1970
    EARLY_CLOSES = 2  # likewise, and the value is seconds after that date's midnight


class Parameter(IntEnum):
    """What a `SET` command changes. `parameters.py` gives the scope and range of each."""

    MAX_ORDERS = 0  # of the instrument, or of the venue where the instrument is UNKNOWN

    UTC_OFFSET = 1
    BREAKER_1_BP = 2
    BREAKER_2_BP = 3
    BREAKER_3_BP = 4
    BREAKER_HALT_MS = 5
    INDEX_REFERENCE = 6
    INDEX_VALUE = 7
    MAX_HIDDEN_SLICES = 8  # this one and the next are an account's too
    MAX_COMBINATIONS = 9

    ALLOCATION = 16
    NEGATIVE_PRICES = 17
    MAX_SLICES = 18
    REFERENCE_PRICE = 19
    BAND_BP = 20
    BAND_WINDOW_MS = 21
    LIMIT_STATE_MS = 22
    HALT_MS = 23
    AUCTION_MS = 24
    IMBALANCE_MS = 25
    MIN_ORDER_QTY = 26
    MIN_ORDER_NOTIONAL = 27
    MAKER_FEE_RATE = 28  # this one and the next are an account's too
    TAKER_FEE_RATE = 29

    STP = 32
    BLOCKED = 33
    MAX_ORDER_QTY = 34
    MAX_ORDER_NOTIONAL = 35
    COLLAR_BP = 36
    MAX_OPEN_ORDERS = 37
    MAX_OPEN_NOTIONAL = 38
    MAX_POSITION = 39

    POSITION = 48


class EventKind(WordEnum):
    ACCEPTED = 0
    TRADE = 1
    CANCELLED = 2
    MODIFIED = 3
    CANCEL_REJECTED = 4
    MODIFY_REJECTED = 5
    REJECTED = 6
    TRIGGERED = 7
    REFILLED = 8
    MASS_CANCELLED = 9
    BUSTED = 10  # it repeats a trade, but for what the orders had left
    TEXT = 15

    CONTINUOUS = 16  # public events: first one for each `Phase`, in its order
    AUCTION = 17
    HALTED = 18
    CLOSED = 19
    LIMIT_STATE = 20
    IMBALANCE = 24
    BAND = 25
    DELISTED = 26

    DEPOSITED = 28  # an account's own again, after their reference and their `MovedFunds`
    WITHDRAWN = 29
    FUNDS_REJECTED = 30

    APPLIED = 32  # the answers to a control command
    REFUSED = 33


class EventFlag(IntEnum):
    TAKER_HIDDEN = 1  # that party is blank: another account's, or the legs that filled a spread
    MAKER_HIDDEN = 2
    KEPT_PLACE = 4  # of a modify
    AUCTION = 8  # of a trade between two resting orders
    IMPLIED = 16  # of each trade in a match that spans several books
    TAKER_LEG = 32  # that party is a spread order, and the trade one leg of its fill
    MAKER_LEG = 64


# The flags of a trade that says nothing of an order on that side.
NO_TAKER = EventFlag.TAKER_LEG.value | EventFlag.TAKER_HIDDEN.value
NO_MAKER = EventFlag.MAKER_LEG.value | EventFlag.MAKER_HIDDEN.value


class Reason(WordEnum):
    """Why a command was rejected, an order cancelled, a phase begun, or a leg traded."""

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
    CONFLICTING_TERMS = 15
    EXPIRY_PASSED = 16
    TOO_MANY_SLICES = 17
    WOULD_TAKE = 18
    MARKET_CLOSED = 19
    MARKET_HALTED = 20
    AUCTION_ONLY = 21
    PRICE_BAND = 22
    IN_AUCTION = 23
    INVALID_LEGS = 24
    TOO_MANY_COMBINATIONS = 25
    LEGS_APART = 26  # given by a client of several partitions, never by the engine
    QTY_TOO_SMALL = 27
    NOTIONAL_TOO_SMALL = 28
    FUNDED_LEG = 29

    ACCOUNT_BLOCKED = 32
    ORDER_QTY_LIMIT = 33
    ORDER_NOTIONAL_LIMIT = 34
    PRICE_COLLAR = 35
    OPEN_ORDERS_LIMIT = 36
    OPEN_NOTIONAL_LIMIT = 37
    POSITION_LIMIT = 38
    ACCOUNT_CLOSED = 39
    INSUFFICIENT_FUNDS = 40

    UNKNOWN_ASSET = 48  # of a deposit, a withdrawal or a transfer
    INVALID_AMOUNT = 49
    ALREADY_DONE = 50
    REFERENCE_IN_USE = 51
    TRANSFER = 52
    TRANSFER_RETURNED = 53

    REQUESTED = 64
    UNFILLED = 65
    DISCONNECTED = 66
    EXPIRED = 67
    SELF_TRADE = 68
    TOTAL_REACHED = 69
    DELISTED = 70

    OPERATOR = 96
    SCHEDULE = 97
    BREAKER = 98
    TIME_ELAPSED = 99

    IMPLIED = 112  # of a trade, as its flags also say: a spread's fill by other books,
    TAKER_LEG = 113  # or whose part in it is a leg of such a fill
    MAKER_LEG = 114
    BOTH_LEGS = 115


class Text(Words):
    """Up to 64 bytes of UTF-8, padded with zeros. It ends each text command and text event."""


class CommandHead(Struct):
    """The start of every command. The classes that extend it are views of the same 80 bytes."""

    action: i8
    side: i8
    flags: i8
    column: i8  # of a text command
    sender: i32
    request: i64


class Command(CommandHead):
    """A new order, a cancel, a modify or a mass cancel. Number and time are the frame's."""

    account: i32
    instrument: i32
    id: u64
    price: i64
    qty: i64
    stop_price: i64  # or a trailing stop's trail, or what a flag says; otherwise 0 or ABSENT
    display_qty: i64  # 0 or ABSENT if not given
    expires: i64  # likewise; nanoseconds since 1970, UTC
    type: i8
    tif: i8
    stp: i8
    spare8: i8
    spare32: i32  # under QUOTE_QTY, `spare32` * QUOTE_BASE + `stop_price` counts ticks times lots


class Listing(CommandHead):
    """`LIST_INSTRUMENT`, after its symbol and any legs. A step is `units` / 10 ** `places`."""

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


class PhaseChange(CommandHead):
    """`SET_PHASE`."""

    account: i32
    instrument: i32
    phase: i64
    duration_ms: i64  # of a halt or an auction; 0 until further notice


class Scheduling(CommandHead):
    """`SET_SCHEDULE`. Times are seconds after the local midnight of the day a session begins."""

    account: i32
    instrument: i32  # UNKNOWN for the venue
    days: i64  # a bit for each, from Monday; 0 removes the schedule
    opening_auction: i64
    open: i64
    closing_auction: i64
    close: i64


class CalendarChange(CommandHead):
    """`SET_CALENDAR`, after its entries and any time zone's name."""

    account: i32
    instrument: i32  # UNKNOWN for the venue
    part: i64
    entries: i64  # how many; -1 takes the list away


class Bust(CommandHead):
    """`BUST`, after its `BustedOrders`, text ids and fees. `side` and `flags` are the trade's."""

    account: i32
    instrument: i32
    trade_id: i64
    price: i64
    qty: i64
    maker_account: i32
    spare32: i32


class BustedOrders(Struct):
    """The two orders of a trade that is to be busted, at the start of a text record's text."""

    id: u64
    order: i64
    maker_id: u64
    maker_order: i64


class AssetListing(CommandHead):
    """`ADD_ASSET`. An asset's name is UTF-8, padded with zeros to two words."""

    account: i32
    instrument: i32
    name0: i64
    name1: i64
    places: i64


class Funding(CommandHead):
    """`FUND_INSTRUMENT`, after the instrument's symbol. It has the names of both assets."""

    account: i32
    instrument: i32
    base0: i64
    base1: i64
    quote0: i64
    quote1: i64


class Funds(Struct):
    """An amount of an asset: a 128-bit count of 10 ** -ASSET_PLACES, and the asset's name.

    As a party's fee it starts a text record's text, and a rebate is negative. The maker's record
    and the taker's come before a funded trade or its bust, and before its text ids.
    """

    amount_high: i64
    amount_low: i64
    asset0: i64
    asset1: i64


class MovedFunds(Funds):
    """What a deposit, a withdrawal or a transfer moves, as the text of a text record."""

    partition0: i64  # the name of a transfer's other partition
    partition1: i64
    partition2: i64
    partition3: i64


class Opening(CommandHead):
    """`OPEN_SENDER`, after the sender's name, if it has one."""

    account: i32
    number: i32
    token: i64  # the client that holds the sender from now on
    cancel_after_ms: i64  # how long its orders outlive a disconnect; negative for ever


class Epoch(CommandHead):
    """`EPOCH`: a node becomes the primary, or upgrades the rules. Their version never falls."""

    epoch: i64
    rules_version: i64


class Event(Struct):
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
    column: i8  # of a text event; in the answer to a control command, its action
    id: u64
    order: i64  # the venue's number for the order: the `seq` that accepted it
    price: i64
    qty: i64
    leaves: i64
    maker_id: u64  # accepted, modified and triggered have a trailing stop's trail here, or 0,
    maker_order: i64  # here the stop price, or ABSENT,
    maker_leaves: i64  # and here when the order expires, or 0
    trade_id: i64
    shown: i64  # how much of `leaves` the public book shows
    maker_account: i32
    flags: i8
    tif: i8  # in those three kinds
    partition: i16  # 0, until a client of several partitions fills it in


COMMAND_DTYPE = Command.dtype
EVENT_DTYPE = Event.dtype
