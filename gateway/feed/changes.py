"""Changes: the public part of events. A change has no field that could hold anything private."""

from enum import IntEnum

import numpy as np

from twinbook.engine.structs import Rows, Struct, i8, i16, i32, i64


class ChangeKind(IntEnum):
    ADD = 0  # an order joins the back of its price
    CANCEL = 1  # `qty` of an order is withdrawn
    EXECUTE = 2  # `qty` of an order trades
    TRADE = 3  # a trade that took nothing from the shown book
    CROSS = 4  # the price and volume of a whole auction, after its trades from `reference` on
    BUST = 5  # an earlier trade is undone
    PHASE = 6  # with the reason DELISTED, it is the instrument's last
    IMBALANCE = 7  # `qty` would trade at `price`, and `leaves` be left over on `side`
    BAND = 8  # the furthest price at which `side` may trade
    NEGATIVE_PRICES = 9  # `qty` is 1 if an outright now takes zero and negative prices, and else 0
    EPOCH = 10  # the epoch is `qty` and the rules' version `leaves`; it concerns no instrument


class TradeCondition(IntEnum):
    """A flag that sets a trade apart from one between two orders of its book."""

    IMPLIED = 1  # it is part of a match across books
    LEG = 2  # it is a leg between two spread orders, so no book set its price
    BUSTED = 4


LAST_ORDER_CHANGE = ChangeKind.EXECUTE.value


class Change(Struct):
    """One public change to a book.

    Prices count ticks and quantities count lots. In a trade, `side` is the resting order's.
    """

    seq: i64
    time: i64
    reference: i64  # the order's public number, new each time that it joins a queue
    price: i64
    qty: i64
    leaves: i64  # what the order still shows
    trade_price: i64
    trade_id: i64
    instrument: i32
    kind: i8
    side: i8
    phase: i8
    reason: i8  # for the phase
    is_print: i8  # it reports a trade; an auction's trade changes two orders but prints once
    in_auction: i8
    conditions: i16
    spare32: i32


CHANGE_BYTES = Change.dtype.itemsize


def bytes_of(rows: Rows) -> memoryview:
    """Return the memory of contiguous rows. `view` would run Python code to check their type."""
    return np.frombuffer(rows, np.uint8).data
