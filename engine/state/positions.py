"""Each account's positions and, if a limit needs them, its open quantities and notional.

A position's row is made on first use and found through a chained hash table.
"""

from twinbook.engine.compiler.int512 import join, split
from twinbook.engine.compiler.intrinsics import fold_multiply, unlikely, view_at
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.records import MAX_LEGS, Side
from twinbook.engine.state.amounts import change_open_notional
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import AccountPosition, Chain, OpenLots, Order
from twinbook.engine.state.tables import State

MIN_POSITIONS = 256
CHAINS_PER_POSITION = 2
MIN_CHAINS = 2**13  # so that in a small venue nearly every position is the first of its chain
UNLIMITED = 2**31
BUYS_AT, SELLS_AT = map(AccountPosition.offset_of, ("buys_high", "sells_high"))


@inline
def position_of(state: State, account: int, instrument_id: int) -> AccountPosition:
    """Return an account's position in an instrument, making an empty one if there is none."""
    return state.positions[_find(state, account, instrument_id)]


@inline
def position_behind(state: State, order: Order) -> AccountPosition:
    """Return the position that an outright order would move. The order remembers it."""
    if order.position == NIL:
        order.position = _find(state, order.account, order.instrument)
    return state.positions[order.position]


@inline
def _find(state: State, account: int, instrument_id: int) -> int:
    index = chain_of(state, account, instrument_id).first
    while index != NIL:
        position = state.positions[index]
        if position.account == account and position.instrument == instrument_id:
            return index
        index = position.next
    return _new_position(state, account, instrument_id)


@compiled
def _new_position(state: State, account: int, instrument_id: int) -> int:
    state.venue.positions += 1
    position = state.positions[state.venue.positions]
    position.account = account
    position.instrument = instrument_id
    _link(state, state.venue.positions)
    return state.venue.positions


@inline
def add_fill(state: State, order: Order, qty: int) -> None:
    """Move an account's position by a fill of one of its orders."""
    move_position(state, order.account, order.instrument, qty if order.side == Side.BUY else -qty)


@inline
def move_position(state: State, account: int, instrument_id: int, change: int) -> None:
    """Add lots to an account's position."""
    position = position_of(state, account, instrument_id)
    net = join(position.position_high, position.position_low) + change
    position.position_high, position.position_low = split(net)


@inline
def add_open(state: State, order: Order, qty: int) -> None:
    """Count more of an order as open."""
    _change_open(state, order, qty)
    change_open_notional(state, order, qty, True)


@inline
def remove_open(state: State, order: Order, qty: int) -> None:
    """Count less of an order as open."""
    _change_open(state, order, -qty)
    change_open_notional(state, order, qty, False)


@inline
def open_lots(position: AccountPosition, side: int) -> int:
    """Return how many lots a position has open on one side, as a wide number."""
    lots = _open_on(position, side)
    return join(lots.high, lots.low)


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
    state.reserve("positions", max(MIN_POSITIONS, 1 << needed.bit_length()))
    if len(state.arrays["position_chains"]) < CHAINS_PER_POSITION * len(state.arrays["positions"]):
        link_afresh(state)


def link_afresh(state: State) -> None:
    """Make the chains of all the positions that there are."""
    chains = max(MIN_CHAINS, CHAINS_PER_POSITION * len(state.arrays["positions"]))
    state.attach("position_chains", Chain.zeros(chains))
    _link_all(state)


@inline
def _change_open(state: State, order: Order, qty: int) -> None:
    if unlikely(state.instruments[order.instrument].legs != 0):
        _change_open_legs(state, order, qty)
    else:
        _add_lots(position_behind(state, order), order.side, qty)


@compiled
def _change_open_legs(state: State, order: Order, qty: int) -> None:
    spread = state.instruments[order.instrument]
    for index in range(spread.first_leg, spread.first_leg + spread.legs):
        leg = state.legs[index]
        side = Side.BUY if (order.side == Side.BUY) == (leg.ratio > 0) else Side.SELL
        _add_lots(position_of(state, order.account, leg.instrument), side, qty * abs(leg.ratio))


@inline
def _add_lots(position: AccountPosition, side: int, lots: int) -> None:
    total = _open_on(position, side)
    total.high, total.low = split(join(total.high, total.low) + lots)


@inline
def _open_on(position: AccountPosition, side: int) -> OpenLots:
    return view_at(position, BUYS_AT + (side - Side.BUY) * (SELLS_AT - BUYS_AT), OpenLots)


@entry
def _link_all(state: State) -> None:
    for index in range(1, state.venue.positions + 1):
        _link(state, index)


@inline
def _link(state: State, index: int) -> None:
    position = state.positions[index]
    chain = chain_of(state, position.account, position.instrument)
    position.next = chain.first
    chain.first = index


@inline
def chain_of(state: State, account: int, instrument_id: int) -> Chain:
    """Return the chain that has an account's position in an instrument, if it has one."""
    mixed = fold_multiply(
        (account << 32 | instrument_id) ^ state.hash_key.first, state.hash_key.third
    )
    return state.position_chains[mixed & (len(state.position_chains) - 1)]
