"""What each account has at stake: its positions and, if a limit needs it, what it has open.

A holding is made on first use and found through a chained hash table.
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
AMPLE = 2**31


@inline
def holding_of(state: State, account: int, instrument: int) -> AccountPosition:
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
    market = state.instruments[order.instrument]
    if not market.legs:
        _add_open(holding_of(state, order.account, order.instrument), order.side == Side.BUY, qty)
    for index in range(market.first_leg, market.first_leg + market.legs):
        leg = state.legs[index]
        buys = (order.side == Side.BUY) == (leg.ratio > 0)
        _add_open(holding_of(state, order.account, leg.instrument), buys, qty * abs(leg.ratio))
    total = state.open_notionals[order.account]
    store(total, load(total) + open_notional(state, order, qty))


@inline
def open_notional(state: State, order: Order, qty: int) -> int:
    """Return the notional of part of a live order: at its limit, stop price or gross price."""
    market = state.instruments[order.instrument]
    price = order.stop_price if order.price == ABSENT or market.legs else order.price
    return notional(market, price, qty)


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
def room(state: State) -> int:
    """Return how many commands can run. Each adds an order, which may need a holding a leg."""
    venue, capacity = state.venue, len(state.holdings) - 1
    if capacity >= venue.accounts * venue.instruments:
        return AMPLE
    orders = (capacity - venue.holdings - MAX_LEGS) // max(1, venue.most_legs)
    return (orders - state.order_pool.live) // 2


def reserve(state: State, count: int) -> None:
    """Make `room` at least `count`."""
    venue = state.row("venue")
    orders = int(state.row("order_pool")["live"]) + 2 * count
    needed = int(venue["holdings"]) + MAX_LEGS + orders * max(1, int(venue["most_legs"]))
    needed = min(needed, int(venue["accounts"]) * int(venue["instruments"]))
    state.reserve("holdings", 1 << needed.bit_length())
    if len(state.arrays["holding_chains"]) < len(state.arrays["holdings"]):
        state.attach("holding_chains", PositionChain.zeros(len(state.arrays["holdings"])))
        _link_all(state)


@inline
def _add_open(holding: AccountPosition, buys: bool, qty: int) -> None:
    if buys:
        holding.buys_high, holding.buys_low = split(join(holding.buys_high, holding.buys_low) + qty)
    else:
        total = join(holding.sells_high, holding.sells_low) + qty
        holding.sells_high, holding.sells_low = split(total)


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
def _chain(state: State, account: int, instrument: int) -> PositionChain:
    mixed = fold_multiply((account << 32 | instrument) ^ state.hash_key.first, state.hash_key.third)
    return state.holding_chains[mixed & (len(state.holding_chains) - 1)]
