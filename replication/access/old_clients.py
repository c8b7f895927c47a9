"""What a client of release 0.1.0 is sent in place of what it does not know.

Such a client raises an error on an event kind, a reason or a time in force of version 2 of the
rules. It is given the nearest that it knows, and no event of a new kind.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import Column, Event, EventFlag, EventKind, Reason, TimeInForce
from twinbook.engine.structs import Rows, Table

LEFT_OUT_KINDS = (
    EventKind.BUSTED,
    EventKind.DELISTED,
    EventKind.DEPOSITED,
    EventKind.WITHDRAWN,
    EventKind.FUNDS_REJECTED,
)
LAST_KNOWN_COLUMN = Column.LEGS.value
_OF_MOVEMENTS = range(Reason.UNKNOWN_ASSET, Reason.TRANSFER_RETURNED + 1)
NEAREST_REASONS = {
    Reason.QTY_TOO_SMALL: Reason.ORDER_QTY_LIMIT,
    Reason.NOTIONAL_TOO_SMALL: Reason.ORDER_NOTIONAL_LIMIT,
    Reason.ACCOUNT_CLOSED: Reason.ACCOUNT_BLOCKED,
    Reason.INSUFFICIENT_FUNDS: Reason.OPEN_NOTIONAL_LIMIT,
    Reason.FUNDED_LEG: Reason.INVALID_LEGS,
    Reason.DELISTED: Reason.OPERATOR,
    **dict.fromkeys(map(Reason, _OF_MOVEMENTS), Reason.INVALID_FIELD),
}
NEAREST_TIFS = {TimeInForce.AT_OPEN: TimeInForce.DAY, TimeInForce.AT_CLOSE: TimeInForce.DAY}

_LEFT_OUT = -1
_MAX_TEXTS = 2  # of an event that is left out: a busted trade's two ids
_CODES = 128


def _lookup(replacements: Mapping[Any, int]) -> Rows:
    return np.array([replacements.get(code, code) for code in range(_CODES)], np.int8)


_KINDS = _lookup(dict.fromkeys(LEFT_OUT_KINDS, _LEFT_OUT))
_REASONS, _TIFS = _lookup(NEAREST_REASONS), _lookup(NEAREST_TIFS)


@inline
def is_left_out(events: Table[Event], row: int) -> bool:
    """Tell whether a record is of a new kind or column, or is the text of a new kind of event."""
    if events[row].kind == EventKind.TEXT and not 0 <= events[row].column <= LAST_KNOWN_COLUMN:
        return True
    owner, last = row, min(row + _MAX_TEXTS, len(events) - 1)
    while owner < last and events[owner].kind == EventKind.TEXT:
        owner += 1
    return bool(_KINDS[events[owner].kind % _CODES] == _LEFT_OUT)


@inline
def use_known_codes(event: Event) -> None:
    """Replace a new reason or time in force by the nearest of release 0.1.0."""
    if event.kind != EventKind.TEXT:
        event.reason, event.tif = _REASONS[event.reason % _CODES], _TIFS[event.tif % _CODES]


@inline
def restate_decrement(events: Table[Event], row: int, shown: Event) -> None:
    """Show the decrement of an order that may go on trading as a modify that lost its place.

    The feed of 0.1.0 takes an order that kept its place to be resting, and would not take its later
    trades off the book. Such a decrement comes straight after the cancel of the smaller order.
    """
    if shown.kind != EventKind.MODIFIED or shown.reason != Reason.SELF_TRADE:
        return
    before = row - 1
    while before >= 0 and events[before].kind == EventKind.TEXT:
        before -= 1
    if before < 0 or (
        events[before].kind == EventKind.CANCELLED and events[before].reason == Reason.SELF_TRADE
    ):
        shown.flags &= ~EventFlag.KEPT_PLACE.value
