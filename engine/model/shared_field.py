"""The three terms that travel in a command's `stop_price`: `trail`, `min_qty` and `quote_qty`.

No order may have two of them, or one of them and a stop price. Version 1 of the rules rejects every
order that has one, so no node can take such an order and overlook its term.
"""

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from twinbook.engine.model.catalog import (
    MAX_PLAIN_DIGITS,
    Catalog,
    Instrument,
    Number,
    Step,
    amount,
    to_decimal,
)
from twinbook.engine.records import MAX_QUOTE_HIGH, OFF_GRID, QUOTE_BASE, CommandFlag, OrderType


class SharedField(NamedTuple):
    """A command's `stop_price` and `spare32`, and the flags that say what they hold."""

    value: int
    quote_high: int
    flags: int


def pack_shared_field(
    catalog: Catalog,
    instrument: Instrument | None,
    order_type: int,
    trail: Number | None,
    min_qty: Number | None,
    quote_qty: Number | None,
) -> SharedField:
    """Return the fields for at least one of the three terms."""
    terms = {"trail": trail, "min_qty": min_qty, "quote_qty": quote_qty}
    given = {name: to_decimal(value, name) for name, value in terms.items() if value is not None}
    name, value = next(iter(given.items()))
    catalog.require_upgrade(name)
    conflicts = len(given) > 1 or (name == "trail" and order_type != OrderType.TRAILING_STOP)
    flags = CommandFlag.CONFLICTING * conflicts
    if name == "trail":
        return SharedField(instrument.tick.count(value) if instrument else OFF_GRID, 0, flags)
    if name == "min_qty":
        lots = instrument.lot.count(value) if instrument else OFF_GRID
        return SharedField(lots, 0, flags | CommandFlag.MIN_QTY)
    high, low = divmod(_quote_steps(value, instrument) if instrument else 0, QUOTE_BASE)
    return SharedField(low, high, flags | CommandFlag.QUOTE_QTY)


def read_shared_field(command: Any, instrument: Instrument) -> tuple[str, Decimal | None]:
    """Return the name and the value of the term in a command's `stop_price`."""
    value, flags = int(command["stop_price"]), int(command["flags"])
    if flags & CommandFlag.QUOTE_QTY:
        steps = int(command["spare32"]) * QUOTE_BASE + value
        return "quote_qty", _notional_step(instrument).times(steps)
    if flags & CommandFlag.MIN_QTY:
        return "min_qty", amount(instrument.lot, value)
    is_trail = command["type"] == OrderType.TRAILING_STOP
    return "trail" if is_trail else "stop_price", amount(instrument.tick, value)


def _notional_step(instrument: Instrument) -> Step:
    tick, lot = instrument.tick, instrument.lot
    return Step(tick.units * lot.units, tick.places + lot.places)


def _quote_steps(value: Decimal, instrument: Instrument) -> int:
    """Count an amount in ticks times lots. Every trade is worth a whole number, so round down."""
    too_large, step = MAX_QUOTE_HIGH * QUOTE_BASE, _notional_step(instrument)
    if value <= 0 or value.adjusted() < -MAX_PLAIN_DIGITS:
        return 0
    if value.adjusted() > MAX_PLAIN_DIGITS:
        return too_large
    return min(too_large, math.floor(Fraction(value) * 10**step.places / step.units))
