"""Each account's positions and, if a limit needs them, its open quantities and notional.

A position's row is made on first use and found through a chained hash table.
"""

import numpy as np

from twinbook.engine.compiler.int512 import join, load, split, store, wide
from twinbook.engine.compiler.intrinsics import fold_multiply
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.model.catalog import MAX_STEP_DIGITS
from twinbook.engine.records import ABSENT, MAX_LEGS, Side
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import AccountPosition, InstrumentRow, Order, PositionChain
from twinbook.engine.state.tables import State

PLACES = MAX_STEP_DIGITS  # of an exact price or quantity; a notional has twice as many
POWERS_OF_TEN = 10 ** np.arange(PLACES + 1)
UNLIMITED = 2**31


@inline
def position_of(state: State, account: int, instrument_id: int) -> AccountPosition:
    """Return an account's position in an instrument, making an empty one if there is none."""
    index = _chain(state, account, instrument_id).first
    while index != NIL:
        position = state.positions[index]
        if position.account == account and position.instrument == instrument_id:
            return position
        index = position.next
    state.venue.positions += 1
    position = state.positions[state.venue.positions]
    position.account = account
    position.instrument = instrument_id
    _link(state, state.venue.positions)
    return position


@inline
def add_fill(state: State, order: Order, qty: int) -> None:
    """Move an account's position by a fill of one of its orders."""
    position = position_of(state, order.account, order.instrument)
    change = qty if order.side == Side.BUY else -qty
    net = join(position.position_high, position.position_low) + change
    position.position_high, position.position_low = split(net)


@compiled
def add_open(state: State, order: Order, qty: int) -> None:
    """Count more of an order as open, or less."""
    instrument = state.instruments[order.instrument]
    if not instrument.legs:
        _add_open(position_of(state, order.account, order.instrument), order.side == Side.BUY, qty)
    for index in range(instrument.first_leg, instrument.first_leg + instrument.legs):
        leg = state.legs[index]
        buys = (order.side == Side.BUY) == (leg.ratio > 0)
        _add_open(position_of(state, order.account, leg.instrument), buys, qty * abs(leg.ratio))
    total = state.open_notionals[order.account]
    store(total, load(total) + open_notional(state, order, qty))


@inline
def open_notional(state: State, order: Order, qty: int) -> int:
    """Return the notional of part of a live order: at its limit, stop price or gross price."""
    instrument = state.instruments[order.instrument]
    price = order.stop_price if order.price == ABSENT or instrument.legs else order.price
    return notional(instrument, price, qty)


@compiled
def notional(instrument: InstrumentRow, price: int, qty: int) -> int:
    """Return the size of price times quantity as a wide number, exact to 2 * PLACES places."""
    scale = int(POWERS_OF_TEN[PLACES - instrument.tick_places])
    return exact_qty(instrument, wide(qty)) * abs(price) * instrument.tick_units * scale


@inline
def exact_qty(instrument: InstrumentRow, lots: int) -> int:
    """Turn a wide number of lots into a quantity, exact to PLACES places."""
    return lots * instrument.lot_units * int(POWERS_OF_TEN[PLACES - instrument.lot_places])


@inline
def free_capacity(state: State) -> int:
    """Return how many commands can run. Each adds an order, which may need one row per leg."""
    venue, capacity = state.venue, len(state.positions) - 1
    if capacity >= venue.accounts * venue.instruments:
        return UNLIMITED
    orders = (capacity - venue.positions - MAX_LEGS) // max(1, venue.max_spread_legs)
    return (orders - state.order_pool.live) // 2


def reserve(state: State, count: int) -> None:
    """Make `free_capacity` at least `count`."""
    venue = state.row("venue")
    orders = int(state.row("order_pool")["live"]) + 2 * count
    needed = int(venue["positions"]) + MAX_LEGS + orders * max(1, int(venue["max_spread_legs"]))
    needed = min(needed, int(venue["accounts"]) * int(venue["instruments"]))
    state.reserve("positions", 1 << needed.bit_length())
    if len(state.arrays["position_chains"]) < len(state.arrays["positions"]):
        state.attach("position_chains", PositionChain.zeros(len(state.arrays["positions"])))
        _link_all(state)


@inline
def _add_open(position: AccountPosition, buys: bool, qty: int) -> None:
    if buys:
        total = join(position.buys_high, position.buys_low) + qty
        position.buys_high, position.buys_low = split(total)
    else:
        total = join(position.sells_high, position.sells_low) + qty
        position.sells_high, position.sells_low = split(total)


@entry
def _link_all(state: State) -> None:
    for index in range(1, state.venue.positions + 1):
        _link(state, index)


@inline
def _link(state: State, index: int) -> None:
    position = state.positions[index]
    chain = _chain(state, position.account, position.instrument)
    position.next = chain.first
    chain.first = index


@inline
def _chain(state: State, account: int, instrument_id: int) -> PositionChain:
    mixed = fold_multiply(
        (account << 32 | instrument_id) ^ state.hash_key.first, state.hash_key.third
    )
    return state.position_chains[mixed & (len(state.position_chains) - 1)]
