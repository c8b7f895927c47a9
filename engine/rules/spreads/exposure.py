"""What a spread order means to its account's risk limits, leg by leg."""

from twinbook.engine.jit import compiled
from twinbook.engine.pool import NIL
from twinbook.engine.records import ABSENT, MAX_LEG_PRICE, MAX_PRICE
from twinbook.engine.resting import half_at, opposite, rank_of
from twinbook.engine.rows import Instrument, Lane, Order
from twinbook.engine.rules.bands import reference_of, width
from twinbook.engine.rules.spreads.legs import bounded, legs_of, side_on
from twinbook.engine.state import State


@compiled
def largest_ratio(state: State, market: Instrument) -> int:
    """Return the most lots that one lot trades on any leg; for an outright, 1."""
    largest = 1
    for index in legs_of(market):
        largest = max(largest, abs(state.legs[index].ratio))
    return largest


@compiled
def gross_price(state: State, order: Order) -> int:
    """Add up the sizes of the legs' prices: each one's last, or its best quote if that is more."""
    total = 0
    for index in legs_of(state.instruments[order.instrument]):
        leg = state.legs[index]
        reference = reference_of(state.instruments[leg.instrument])
        price = 0 if reference == ABSENT else abs(reference)
        best = half_at(state, leg.instrument, Lane.SHOWN, opposite(side_on(leg, order.side))).best
        if best != NIL:
            price = max(price, abs(state.levels[best].rank))
        total += leg.weight * bounded(price)
    return total if order.price == ABSENT else max(total, abs(order.price))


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
