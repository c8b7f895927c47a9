"""What each account has at stake: its positions and, if a limit needs it, what it has open.

A holding is made on first use and found through a chained hash table.
"""

import numpy as np

from twinbook.engine.catalog import MAX_STEP_DIGITS
from twinbook.engine.intrinsics import fold_multiply
from twinbook.engine.jit import compiled, entry, inline
from twinbook.engine.pool import NIL
from twinbook.engine.records import ABSENT, Side
from twinbook.engine.rows import Holding, HoldingChain, Instrument, Order
from twinbook.engine.state import State
from twinbook.engine.wide import join, load, split, store, wide

PLACES = MAX_STEP_DIGITS  # of an exact price or quantity; a notional has twice as many
POWERS_OF_TEN = 10 ** np.arange(PLACES + 1)
AMPLE = 2**31


@inline
def holding_of(state: State, account: int, instrument: int) -> Holding:
    """Return an account's holding of an instrument, making an empty one if there is none."""
    index = _chain(state, account, instrument).first
    while index != NIL:
        holding = state.holdings[index]
        if holding.account == account and holding.instrument == instrument:
            return holding
        index = holding.next
    state.venue.holdings += 1
    holding = state.holdings[state.venue.holdings]
    holding.account = account
    holding.instrument = instrument
    _link(state, state.venue.holdings)
    return holding


@inline
def add_fill(state: State, order: Order, qty: int) -> None:
    """Move an account's position by a fill of one of its orders."""
    holding = holding_of(state, order.account, order.instrument)
    change = qty if order.side == Side.BUY else -qty
    position = join(holding.position_high, holding.position_low) + change
    holding.position_high, holding.position_low = split(position)


@compiled
def add_open(state: State, order: Order, qty: int) -> None:
    """Count more of an order as open, or less."""
    holding = holding_of(state, order.account, order.instrument)
    if order.side == Side.BUY:
        holding.open_buys += qty
    else:
        holding.open_sells += qty
    total = state.open_notionals[order.account]
    store(total, load(total) + open_notional(state, order, qty))


@inline
def open_notional(state: State, order: Order, qty: int) -> int:
    """Return the notional of part of a live order: at its limit, or else at its stop price."""
    price = order.stop_price if order.price == ABSENT else order.price
    return notional(state.instruments[order.instrument], price, qty)


@compiled
def notional(instrument: Instrument, price: int, qty: int) -> int:
    """Return the size of price times quantity as a wide number, exact to 2 * PLACES places."""
    scale = int(POWERS_OF_TEN[PLACES - instrument.tick_places])
    return exact_qty(instrument, wide(qty)) * abs(price) * instrument.tick_units * scale


@inline
def exact_qty(instrument: Instrument, lots: int) -> int:
    """Turn a wide number of lots into a quantity, exact to PLACES places."""
    return lots * instrument.lot_units * int(POWERS_OF_TEN[PLACES - instrument.lot_places])


@inline
def room(state: State) -> int:
    """Return how many commands can run. Each adds an order, and any order may need a holding."""
    venue, capacity = state.venue, len(state.holdings) - 1
    if capacity >= venue.accounts * venue.instruments:
        return AMPLE
    return (capacity - venue.holdings - state.order_pool.live) // 2


def reserve(state: State, count: int) -> None:
    """Make `room` at least `count`."""
    venue = state.row("venue")
    needed = int(venue["holdings"]) + int(state.row("order_pool")["live"]) + 2 * count
    needed = min(needed, int(venue["accounts"]) * int(venue["instruments"]))
    state.reserve("holdings", 1 << needed.bit_length())
    if len(state.arrays["holding_chains"]) < len(state.arrays["holdings"]):
        state.attach("holding_chains", HoldingChain.zeros(len(state.arrays["holdings"])))
        _link_all(state)


@entry
def _link_all(state: State) -> None:
    for index in range(1, state.venue.holdings + 1):
        _link(state, index)


@inline
def _link(state: State, index: int) -> None:
    holding = state.holdings[index]
    chain = _chain(state, holding.account, holding.instrument)
    holding.next = chain.first
    chain.first = index


@inline
def _chain(state: State, account: int, instrument: int) -> HoldingChain:
    mixed = fold_multiply((account << 32 | instrument) ^ state.hash_key.first, state.hash_key.third)
    return state.holding_chains[mixed & (len(state.holding_chains) - 1)]
