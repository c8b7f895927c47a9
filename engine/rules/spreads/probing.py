"""A dry run of a route for a FOK order, level by level and without trading."""

from twinbook.engine.compiler.jit import compiled
from twinbook.engine.records import MAX_TOTAL_QTY
from twinbook.engine.rules.self_trade import any_avoided, first_avoided
from twinbook.engine.rules.spreads.exposure import breaks_collar
from twinbook.engine.rules.spreads.implied import is_shared
from twinbook.engine.rules.spreads.legs import legs_of, side_on
from twinbook.engine.rules.spreads.routes import Route, price_route, top, use_up
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import opposite
from twinbook.engine.state.rows import Order
from twinbook.engine.state.tables import State


@compiled
def probe_route(state: State, taker: Order, route: Route, wanted: int, probe: int) -> int:
    """Use up a route's levels, and return how much of `wanted` that fills.

    Return -1 if a collar or self-trade prevention could cancel any order of those levels, since
    which of them would be reached is not known here.
    """
    spread, side, ratio, level = taker.instrument, taker.side, 1, NIL
    units = wanted
    if route.near != NIL:
        near = state.legs[route.near]
        spread, side, ratio = near.spread, side_on(near, opposite(taker.side)), abs(near.ratio)
        level, left = top(state, spread, side, probe)
        units = min(wanted // ratio, left)
        if _meets_own(state, taker, NIL, level):
            return -1
    price_route(state, spread, side, route.near, route.far, probe)
    if _breaks_a_collar(state, taker, level):
        return -1
    for using in (False, True):
        for index in legs_of(state.instruments[spread]):
            leg, taking = state.legs[index], level
            if index == route.near:
                continue
            instrument_id, met_side = leg.instrument, opposite(side_on(leg, side))
            if is_shared(state, leg, route.far):
                far = state.legs[route.far]
                taking, left = top(state, far.spread, side_on(far, met_side), probe)
                instrument_id, units = far.partner, min(units, left)
                if using:
                    use_up(state, far.spread, side_on(far, met_side), units, probe)
                elif _meets_own(state, taker, level, taking) or _breaks_a_collar(
                    state, taker, taking
                ):
                    return -1
            met, left = top(state, instrument_id, met_side, probe)
            units = min(units, left // abs(leg.ratio))
            if using:
                use_up(state, instrument_id, met_side, units * abs(leg.ratio), probe)
            elif _meets_own(state, taker, taking, met):
                return -1
    if route.near != NIL:
        use_up(state, spread, side, units, probe)
    return units * ratio


@compiled
def _meets_own(state: State, arriving: Order, taking: int, met: int) -> bool:
    """Tell whether any order of one level, or if that is NIL the arriving one, avoids another's."""
    if taking == NIL:
        return first_avoided(state, arriving, met, MAX_TOTAL_QTY, False) != NIL
    return any_avoided(state, taking, met)


@compiled
def _breaks_a_collar(state: State, arriving: Order, level: int) -> bool:
    if level == NIL:
        return breaks_collar(state, arriving)
    index = state.book.first_order(state, level)
    while index != NIL and not breaks_collar(state, state.orders[index]):
        index = state.book.next_order(state, index)
    return index != NIL
