"""Exact quantities and notionals, and their comparison with an account's limits.

A lot, and a tick times a lot, nearly always fit 64 bits when counted in `SHORT_PLACES` places, and
then a product needs three words at most. Other instruments take 512 bits and twice `PLACES` places.
"""

import numpy as np

from twinbook.engine.compiler.int512 import (
    exceeds,
    join,
    load,
    narrow,
    split,
    store,
    unsigned,
    wide,
)
from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.catalog import MAX_STEP_DIGITS
from twinbook.engine.model.parameters import AMOUNT_PLACES, MINIMUM_PLACES
from twinbook.engine.records import ABSENT, MAX_PRICE, MAX_QTY, MAX_TOTAL_QTY
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import InstrumentRow, Order
from twinbook.engine.state.tables import State

PLACES = MAX_STEP_DIGITS  # of a wide price or quantity
SHORT_PLACES = 14
POWERS_OF_TEN = 10 ** np.arange(PLACES + 1)
ONE: int = 10**PLACES
LIMIT_TO_WIDE: int = 10 ** (PLACES - AMOUNT_PLACES)
MINIMUM_TO_WIDE: int = 10 ** (PLACES - MINIMUM_PLACES)
LIMIT_TO_SHORT: int = 10 ** (SHORT_PLACES - AMOUNT_PLACES)
SHORT_TO_WIDE: int = 10 ** (PLACES - SHORT_PLACES)


@compiled
def measure(instrument: InstrumentRow) -> None:
    """Work out an instrument's short units and its minimum notional from its tick and lot."""
    lot, places = wide(instrument.lot_units), instrument.lot_places
    instrument.short_lot = _shorten(lot, places)
    instrument.short_notional = _shorten(
        lot * instrument.tick_units, places + instrument.tick_places
    )
    instrument.has_minimum = instrument.min_order_qty + instrument.min_order_notional > 0
    steps = wide(0)
    if instrument.min_order_notional:
        minimum = wide(instrument.min_order_notional) * MINIMUM_TO_WIDE * ONE
        steps = (minimum - 1) // _wide_notional(instrument, 1, 1) + 1
    beyond_any = wide(MAX_PRICE) * MAX_QTY + 1
    halves = split(beyond_any if steps > beyond_any else steps)
    instrument.min_steps_high, instrument.min_steps_low = halves


@inline
def exceeds_qty(instrument: InstrumentRow, high: int, low: int, limit: int) -> bool:
    """Tell whether a number of lots, given as the halves of 128 bits, is more than a limit."""
    if unlikely(instrument.short_lot == 0 or high != low >> 63):
        return _exceeds_wide_qty(instrument, high, low, limit)
    return exceeds(unsigned(max(0, low)) * unsigned(instrument.short_lot), _short_limit(limit))


@inline
def exceeds_notional(instrument: InstrumentRow, price: int, qty: int, limit: int) -> bool:
    """Tell whether the size of a price times a quantity is more than a limit."""
    if unlikely(instrument.short_notional == 0):
        return _exceeds_wide_notional(instrument, price, qty, limit)
    return exceeds(_short_notional(instrument, price, qty), _short_limit(limit))


@inline
def exceeds_open_notional(state: State, order: Order, replaced: int, limit: int) -> bool:
    """Tell whether an order would raise its account's open notional, to more than a limit.

    It takes the place of `replaced`, unless that is NIL.
    """
    instrument = state.instruments[order.instrument]
    if instrument.short_notional and not state.accounts[order.account].has_wide_notional:
        added = _short_notional(instrument, _open_price(instrument, order), order.qty)
        if not exceeds(load(state.short_notionals[order.account]) + added, _short_limit(limit)):
            return False
    return _exceeds_wide_open_notional(state, order, replaced, limit)


@inline
def change_open_notional(state: State, order: Order, qty: int, is_added: bool) -> None:
    """Count part of an order into its account's open notional, or out of it."""
    instrument = state.instruments[order.instrument]
    if unlikely(instrument.short_notional == 0):
        _change_wide_notional(state, order, qty if is_added else -qty)
        return
    total = state.short_notionals[order.account]
    change = _short_notional(instrument, _open_price(instrument, order), qty)
    store(total, load(total) + change if is_added else load(total) - change)


@compiled
def open_notional_of(state: State, account: int) -> int:
    """Return the notional of all of an account's orders as a wide number, if it is being kept."""
    short = load(state.short_notionals[account])
    return short * SHORT_TO_WIDE * ONE + load(state.wide_notionals[account])


@compiled
def open_notional(state: State, order: Order, qty: int) -> int:
    """Return the notional of part of a live order, as a wide number."""
    instrument = state.instruments[order.instrument]
    return _wide_notional(instrument, _open_price(instrument, order), qty)


@inline
def _open_price(instrument: InstrumentRow, order: Order) -> int:
    """Return the price at which an open order counts: its limit, stop price or gross price."""
    return (
        order.stop_price if unlikely(order.price == ABSENT or instrument.legs != 0) else order.price
    )


@inline
def _shorten(units: int, places: int) -> int:
    """Return a wide number of units in `SHORT_PLACES` places; 0 if that would not be exact."""
    if places > SHORT_PLACES:
        return 0
    scaled = units * int(POWERS_OF_TEN[SHORT_PLACES - places])
    return 0 if scaled > MAX_TOTAL_QTY else narrow(scaled)


@inline
def _short_limit(limit: int) -> int:
    return unsigned(limit) * LIMIT_TO_SHORT


@inline
def _short_notional(instrument: InstrumentRow, price: int, qty: int) -> int:
    return unsigned(abs(price)) * unsigned(qty) * unsigned(instrument.short_notional)


@compiled
def _wide_qty(instrument: InstrumentRow, lots: int) -> int:
    return lots * instrument.lot_units * int(POWERS_OF_TEN[PLACES - instrument.lot_places])


@compiled
def _wide_notional(instrument: InstrumentRow, price: int, qty: int) -> int:
    scale = int(POWERS_OF_TEN[PLACES - instrument.tick_places])
    return _wide_qty(instrument, wide(qty)) * abs(price) * instrument.tick_units * scale


@compiled
def _exceeds_wide_qty(instrument: InstrumentRow, high: int, low: int, limit: int) -> bool:
    return _wide_qty(instrument, join(high, low)) > wide(limit) * LIMIT_TO_WIDE


@compiled
def _exceeds_wide_notional(instrument: InstrumentRow, price: int, qty: int, limit: int) -> bool:
    return _wide_notional(instrument, price, qty) > wide(limit) * LIMIT_TO_WIDE * ONE


@compiled
def _exceeds_wide_open_notional(state: State, order: Order, replaced: int, limit: int) -> bool:
    added = open_notional(state, order, order.qty)
    if replaced != NIL:
        added = added - open_notional(state, state.orders[replaced], state.orders[replaced].qty)
    total = open_notional_of(state, order.account) + added
    return added > 0 and total > wide(limit) * LIMIT_TO_WIDE * ONE


@compiled
def _change_wide_notional(state: State, order: Order, qty: int) -> None:
    state.accounts[order.account].has_wide_notional = True
    total = state.wide_notionals[order.account]
    store(total, load(total) + open_notional(state, order, qty))
