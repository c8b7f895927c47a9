"""A spread order's exposure under its account's risk limits, leg by leg."""

from twinbook.engine.compiler.jit import compiled
from twinbook.engine.records import ABSENT, MAX_LEG_PRICE, MAX_PRICE
from twinbook.engine.rules.bands import reference_of, width
from twinbook.engine.rules.spreads.legs import bounded, legs_of, side_on
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, opposite, rank_of
from twinbook.engine.state.rows import InstrumentRow, LegRow, Order, QueueKind
from twinbook.engine.state.tables import State


@compiled
def largest_ratio(state: State, instrument: InstrumentRow) -> int:
    """Return the most lots that one lot trades on any leg; for an outright, 1."""
    largest = 1
    for index in legs_of(instrument):
        largest = max(largest, abs(state.legs[index].ratio))
    return largest


@compiled
def gross_price(state: State, order: Order) -> int:
    """Add up the sizes of the legs' prices. It is at least that of the order's own."""
    total = 0
    for index in legs_of(state.instruments[order.instrument]):
        total += state.legs[index].weight * max(0, _leg_price(state, order, state.legs[index]))
    return total if order.price == ABSENT else max(total, abs(order.price))


@compiled
def has_unpriced_leg(state: State, order: Order) -> bool:
    """Tell whether an order's notional is unknown."""
    unpriced = False
    for index in legs_of(state.instruments[order.instrument]):
        unpriced |= _leg_price(state, order, state.legs[index]) < 0
    return unpriced


@compiled
def breaks_collar(state: State, order: Order) -> bool:
    """Tell whether a leg's price in the match at hand is beyond its collar for this order."""
    collar_bp, breaks = state.accounts[order.account].collar_bp, False
    for index in legs_of(state.instruments[order.instrument]):
        leg = state.legs[index]
        outright = state.instruments[leg.instrument]
        if collar_bp and outright.collar_reference != ABSENT:
            beyond = outright.trade_price - outright.collar_reference
            reach = width(outright.collar_reference, collar_bp)
            breaks |= rank_of(opposite(side_on(leg, order.side)), beyond) > reach
    return breaks


@compiled
def collar_of_legs(state: State, order: Order, collar_bp: int) -> int:
    """Return the rank that the legs add up to with each at its collar, if all have one."""
    total = 0
    for index in legs_of(state.instruments[order.instrument]):
        leg = state.legs[index]
        reference = reference_of(state.instruments[leg.instrument])
        if not -MAX_LEG_PRICE <= reference <= MAX_LEG_PRICE:
            return MAX_PRICE
        rank = rank_of(opposite(side_on(leg, order.side)), reference)
        total += leg.weight * (rank + width(reference, collar_bp))
    return min(total, MAX_PRICE)


@compiled
def _leg_price(state: State, order: Order, leg: LegRow) -> int:
    """Return the larger in size of the last price and the quote that the order meets, or -1."""
    reference = reference_of(state.instruments[leg.instrument])
    price = -1 if reference == ABSENT else abs(reference)
    side = opposite(side_on(leg, order.side))
    best = book_side_at(state, leg.instrument, QueueKind.SHOWN, side).best
    return bounded(price if best == NIL else max(price, abs(state.levels[best].rank)))
