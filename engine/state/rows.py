"""The rows of the matcher's tables.

A class named `...Facts` holds logical state, which snapshots store and the state hash covers. The
class that extends it adds links and totals that can be rebuilt, and may change freely. A field
named after a `Parameter` holds its value. A class named `First...` has the facts of version 1 of
the rules, under which the later ones stay zero and are neither stored nor hashed.
"""

from enum import IntEnum

from twinbook.engine.structs import Struct, Words, i8, i16, i32, i64, u64


class QueueKind(IntEnum):
    """The kind of queue in which an order waits. An instrument has two book sides of each kind."""

    SHOWN = 0
    ALL_OR_NONE = 1
    STOP = 2  # by stop price
    TRAILING_STOP = 3  # by time, as one level; see `trails.py`
    AT_OPEN = 4  # by price, behind a level of market orders
    AT_CLOSE = 5
    NONE = 6  # it trades at once or never


BOOK_SIDES = 12  # of an instrument
FIRST_BOOK_SIDES = 6  # those that version 1 of the rules uses
PERIODS = 10  # into which an instrument's band window is cut


class FirstVenueFacts(Struct):
    seq: i64
    time: i64
    epoch: i64
    rules_version: i64
    trades: i64
    max_orders: i64
    utc_offset: i64  # in minutes
    breaker_1_bp: i64
    breaker_2_bp: i64
    breaker_3_bp: i64
    breaker_halt_ms: i64
    index_reference: i64
    index_value: i64
    breaker_level: i64  # the highest tripped since the reference was set
    halted_until: i64
    max_hidden_slices: i64
    max_combinations: i64


class VenueFacts(FirstVenueFacts):
    days: i64  # the schedule of instruments that have none of their own
    opening_auction: i64
    open: i64
    closing_auction: i64
    close: i64
    time_zone: i64  # a row of `calendar_lists` for each `CalendarPart`, or NIL
    holidays: i64
    early_closes: i64


class VenueRow(VenueFacts):
    due: i64  # no timer of any kind is due before then
    instruments_due: i64  # nor any instrument's
    hidden_slices: i64  # of all the icebergs that rest or wait
    instruments: i32
    accounts: i32
    catalog_changes: i32  # other than new instruments and accounts, since this state was made
    senders: i32
    positions: i32
    expiries: i32
    may_requeue: i32  # waiting stops and icebergs, which any command may make join a queue
    last_dirty: i32  # 1 + the top of the stack of dirty instruments; 0 if it is empty
    last_crossed: i32  # likewise, of the spreads whose best order may meet an implied price
    legs: i32
    max_spread_legs: i32  # that any spread has
    combinations: i32  # spreads that a client made, which have no name
    owned_combinations: i32
    linked_legs: i32  # those that are among the uses of their outright
    calendar_lists: i32
    calendar_entries: i32
    busts: i32
    assets: i32
    balances: i32
    movements: i32


class FirstInstrumentFacts(Struct):
    tick_units: i64
    tick_places: i64
    lot_units: i64
    lot_places: i64
    name: i32  # a row of `texts`, here and wherever a name or a text id is kept
    limit_side: i32  # in a limit state, the side whose best order is outside the bands
    max_slices: i64
    reference_price: i64
    band_window_ms: i64
    limit_state_ms: i64
    halt_ms: i64
    auction_ms: i64
    imbalance_ms: i64
    days: i64  # the schedule, as in `Scheduling`
    opening_auction: i64
    open: i64
    closing_auction: i64
    close: i64
    schedule_due: i64  # the four timers
    phase_due: i64
    average_due: i64
    imbalance_due: i64
    band_centre: i64  # ABSENT while there are no bands
    band_bp: i64
    allocation: i64
    last_price: i64
    negative_prices: i64
    max_orders: i64
    phase: i64
    interrupted: i64  # the operator's phase that a timed halt goes back to; if none, continuous


class InstrumentFacts(FirstInstrumentFacts):
    min_order_qty: i64
    min_order_notional: i64
    time_zone: i64  # its own lists, like the venue's
    holidays: i64
    early_closes: i64
    inherits_schedule: i32  # its schedule is a copy of the venue's
    owner: i32  # of a combination: 1 + the account of its first order, whose share it takes
    delisted: i64  # the command that delisted it, or 0
    maker_fee_rate: i64
    taker_fee_rate: i64
    unfunded_trades: i64  # the venue's trades before it was funded
    base: i32  # rows of `assets`; both NIL unless it is funded
    quote: i32


class InstrumentRow(InstrumentFacts):
    lower_band: i64
    upper_band: i64
    buy_qty: i64  # the total of each side, over all kinds of queue
    sell_qty: i64
    orders: i32
    all_or_none: i32  # how many of its orders are in that kind of queue
    needs_cascade: i8  # a stop or an all-or-none order may be ready, or a limit state over
    dirty: i8  # it is on the stack of instruments whose cascade is yet to run
    linked: i8  # it is a spread, or a leg of one
    crossed: i8  # it is on the list of crossed spreads
    has_minimum: i8
    in_use: i8  # a spread's legs are among the uses of their outrights
    has_had_stp: i8  # an order with a mode of its own may rest in it
    spare8: i8
    trailing_stops: i32
    dirty_before: i32
    first_leg: i32
    legs: i32  # 0 for an outright
    last_use: i32  # the latest row of `legs` that names this outright
    crossed_before: i32
    trade_price: i64  # in the match across books that is being worked out
    collar_reference: i64  # its last or reference price after its last cascade, for legs' collars
    highest_trade: i64  # since its last cascade, counting the last price then
    lowest_trade: i64
    icebergs: i64  # that rest or wait
    short_lot: i64  # see `amounts.py`; 0 if it does not fit
    short_notional: i64  # of one lot at one tick
    min_steps_high: i64  # its minimum notional in ticks times lots, as a 128-bit number
    min_steps_low: i64
    last_led: i32  # 1 + the latest spread whose first leg this is, whether in use or not
    led_before: i32
    zone_list: i64  # the calendar that applies to it: its own, its first leg's or the venue's
    holiday_list: i64
    early_close_list: i64
    utc_offset: i64


class LegFacts(Struct):
    """One leg of a spread. A spread's legs are adjacent rows, in the order of their outrights."""

    spread: i32
    instrument: i32
    ratio: i64


class LegRow(LegFacts):
    weight: i64  # by how many ticks one tick of this leg moves the spread; positive
    anchor: i64  # the outright's market as the current sweep began; ABSENT if it had none
    bid: i64  # its quotes then, or the widest possible
    ask: i64
    earlier_use: i32  # of the same outright
    partner: i32  # the other outright if the spread is a calendar, or else UNKNOWN


class SideTotal(Struct):
    """A view of an instrument's `buy_qty` or `sell_qty`."""

    qty: i64


class RouteCursor(Struct):
    """How far one FOK check has got in one side of a book."""

    probe: i64
    level: i64
    used: i64


class Period(Struct):
    """The trades of one tenth of an instrument's band window. All of it is logical state."""

    number: i64  # counted from 1970
    trades: i64
    sum_high: i64  # of their prices, as the two halves of a 128-bit number
    sum_low: i64


class FirstAccountFacts(Struct):
    name: i32
    spare32: i32
    max_order_qty: i64  # a limit of 0 is no limit
    max_order_notional: i64
    collar_bp: i64
    max_open_orders: i64
    max_open_notional: i64
    max_position: i64
    blocked: i64
    stp: i64


class AccountFacts(FirstAccountFacts):
    max_hidden_slices: i64  # a share of 0 is the venue's setting
    max_combinations: i64
    listing_day: i64  # the last day since 1970 on which it made a combination,
    listed_combinations: i64  # and how many it made then
    closed: i64  # the command that closed it, or 0
    maker_fee_rate: i64  # OVERRIDE_ZERO more than its own rate, or 0 for each instrument's
    taker_fee_rate: i64


class Account(AccountFacts):
    oldest_order: i32
    newest_order: i32
    orders: i32
    checked: i8  # it is blocked or has a limit
    tracked: i8  # its open notional and its positions' open quantities are kept
    has_wide_notional: i8  # it has had an order in an instrument with no `short_notional`
    spare8: i8
    indexed_orders: i32  # those that are in `groups`
    combinations: i32  # that it owns
    last_search: i64  # twice the number of the last that met it, plus 1 if it prevents self-trades
    buys_cancelled_at: i64  # no buy order from before this command is live
    sells_cancelled_at: i64
    finest_slice: i64  # the least that an iceberg of this account has shown; 0 if it had none
    hidden_slices: i64  # which makes three cache lines


class HoldingFacts(Struct):
    """An account's position in an instrument: lots bought less lots sold, in 128 bits."""

    account: i32
    instrument: i32
    position_high: i64
    position_low: i64


class AccountPosition(HoldingFacts):
    buys_high: i64  # what is open, spreads' legs included
    buys_low: i64
    sells_high: i64
    sells_low: i64
    next: i32  # in its chain
    spare32: i32


class OpenLots(Struct):
    """A view of the buys or the sells of an `AccountPosition`."""

    high: i64
    low: i64


class Chain(Struct):
    """The start of a list of the rows that have one hash."""

    first: i32


class SenderRow(Struct):
    """A numbered stream of requests. All of it is logical state."""

    last_request: i64
    opened_seq: i64  # 0 while the row is free
    token: i64
    cancel_after_ms: i64
    account: i32
    name: i32


class OrderFacts(Struct):
    id: u64
    number: i64
    price: i64  # ABSENT if it has no limit
    qty: i64  # still open
    filled: i64
    account: i32
    instrument: i32
    sender: i32
    name: i32  # its text id, if it has one
    side: i8
    tif: i8
    type: i8  # a triggered stop becomes a market or a limit order
    stp: i8
    post_only: i8
    lane: i8  # a `QueueKind`
    reversed: i8  # see `CommandFlag.REVERSED`
    spare8: i8
    hidden: i64  # the part of `qty` that is an iceberg's reserve; but a trailing stop's trail
    display_qty: i64  # this and the next two are 0 where they do not apply
    stop_price: i64  # or the price at which risk limits count a spread or an unpriced order
    expires: i64


class Order(OrderFacts):
    level: i32
    id_hash: i32
    older: i32  # among the account's orders, by number
    newer: i32
    expiry: i32  # its place in `expiries`
    position: i32  # its account's row of `positions`, once a limit has needed it


class GroupLink(Struct):
    """An order's place in `groups`, kept apart so that an order fills just two cache lines."""

    group: i32  # NIL until a mass cancel has indexed the order
    older: i32
    newer: i32


class RareLink(Struct):
    """The links that few orders need, kept apart for the same reason."""

    trail_node: i32
    next_bid: i32  # in a list of `own_bids`


class OwnBids(Struct):
    """A list of one account's crossed bids in an auction; see `auctions/own_orders.py`."""

    search: i64
    first: i32
    last: i32


class TrailFacts(Struct):
    """The price that a trailing stop trails: the best since it arrived, or ABSENT if none."""

    best_price: i64


class TrailNode(Struct):
    """A trailing stop, or a branch over older and newer ones; see `trails.py`."""

    order: i32  # NIL in a branch
    parent: i32
    older: i32
    newer: i32
    key: i64  # which grows from leaf to leaf; in a branch, the bit in which its two sides differ
    highest: i64
    shortest: i64  # trail
    stop: i64  # the highest, by the trades of these leaves alone


class TrailTree(Struct):
    """The trailing stops on one side of an instrument."""

    root: i32
    newest: i32


class CalendarListRow(Words):
    """A list that never changes, after the name of its time zone. All of it is logical state."""

    first: i32  # row of `calendar_entries`
    count: i32


class CalendarEntry(Struct):
    """An entry as `CalendarPart` describes it. All of it is logical state."""

    key: i32
    value: i32


class BustedTrade(Struct):
    """A trade that cannot be busted again. All of it is logical state."""

    trade_id: i64


class OrderGroup(Struct):
    """A list of indexed orders; see `order_groups.py`."""

    oldest: i32
    newest: i32
    orders: i32


class Expiry(Struct):
    """An entry of a binary heap, whose top is row 1."""

    time: i64
    number: i64
    order: i64


class Level(Struct):
    """The orders at one price in one book side."""

    rank: i64  # the price, negated for bids: on either side, lower is better
    qty: i64  # reserves included
    smallest: i64  # in an all-or-none queue: no order here is smaller
    orders: i32
    half: i32  # the row of its book side


class BookSide(Struct):
    """The bids or the asks of one instrument, in one kind of queue."""

    best: i32
    root: i32  # of the book's index of levels
    # The rest serves the all-or-none kind.
    smallest: i64  # no order here is smaller
    shortfall: i64  # at least this much must join the other side before an order here can fill
    largest: i64  # no order here is larger
    stale: i8  # an order has left since `smallest` was measured
    searched: i8  # no order here can fill, and nothing that decides it has changed since
    spare16: i16
    spare32: i32


class AllOrNoneMiss(Struct):
    """The terms of an all-or-none order that one search of a level found unable to fill."""

    search: i64
    qty: i64
    owner: i64  # its account and mode, if it prevents self-trades


class IdSlot(Struct):
    order: i32
    id_hash: i32


class IdIndex(Struct):
    """Where the index of ids is in its move from `old_ids` to `ids`."""

    moved: i64  # the hashes below it are in `ids`
    shift: i64  # from a hash to its bucket in `ids`
    old_shift: i64


class Prefetched(Struct):
    """What is worked out for a command while earlier ones run."""

    position: i32  # in `commands`
    id_text: i32  # where its text id is in `commands`, or NO_TEXT
    id_hash: i32
    order: i32  # the one that it probably names


class HashKey(Words):
    """Random, so that nobody can choose ids that collide. No event depends on it.

    It begins with a word for each word of a text.
    """

    first: i64
    second: i64
    third: i64


class Batch(Struct):
    """Where the matcher is in the commands that it was given."""

    position: i64  # of the current command
    done: i64  # commands, which text records are not
    listed: i64  # commands that have had a row of `prefetched`
    scanned: i64  # the records that hold those
    events: i64
    request: i64
    sender: i64
    searches: i64  # of levels, ever
    probes: i64  # FOK checks, ever
    steps: i64  # of work since the last pause; see `work.py`
    payer: i64
    instruments: i64  # these two are the venue's, before the last command that gave legs
    max_spread_legs: i64
