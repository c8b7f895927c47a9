"""The implied prices of a book: the routes by which other books can fill its orders.

A route is a spread's order and the best level of each of its legs. The order that asks is either
that spread order, or an outright order that stands in for one leg, `near`. In a calendar, a second
calendar and its other outright may stand in for a leg too; `far` is that calendar's shared leg.

A FOK check follows the same routes under a `probe` number, whose cursors hide what it has used up.
"""

from typing import NamedTuple

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import NO_RANK, UNKNOWN, Side
from twinbook.engine.rules.bands import is_inside
from twinbook.engine.rules.spreads.legs import is_trading, legs_of, price_range, side_on
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, opposite, rank_of
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.state.tables import State

NO_PROBE = 0


class Route(NamedTuple):
    rank: int  # NO_RANK if there is none
    near: int  # rows of `legs`, or NIL
    far: int


NO_ROUTE = Route(NO_RANK, NIL, NIL)


@compiled
def best_route(state: State, instrument_id: int, side: int, qty: int, probe: int) -> Route:
    """Return the best implied price on one side of a book, for an order of `qty`.

    At one price a first generation goes before a second, and then the spread listed first.
    """
    instrument = state.instruments[instrument_id]
    if instrument.legs:
        return _best_through(state, instrument_id, opposite(side), NIL, probe)
    best, near = NO_ROUTE, instrument.last_use
    while near != NIL:
        leg = state.legs[near]
        spread_side = side_on(leg, side)
        if abs(leg.ratio) <= qty and top_level(state, leg.spread, spread_side, probe) != NIL:
            route = _best_through(state, leg.spread, spread_side, near, probe)
            if route.rank < best.rank or (route.rank == best.rank and _is_as_short(route, best)):
                best = route
        near = leg.earlier_use
    return best


@compiled
def price_route(state: State, spread: int, side: int, near: int, far: int, probe: int) -> int:
    """Return a route's rank for the order that asks, or NO_RANK if it cannot trade.

    `side` is the spread order's. Each leg and each spread is left with its `trade_price`.
    """
    instrument, total = state.instruments[spread], 0
    for index in legs_of(instrument):
        leg = state.legs[index]
        if index == near:
            continue
        other_side = opposite(side_on(leg, side))
        if far != NIL and state.legs[far].instrument == leg.instrument:
            rank = _calendar_rank(state, far, other_side, probe)
        else:
            rank = _book_rank(state, leg.instrument, other_side, abs(leg.ratio), probe)
        if not _set_leg_price(state, leg.instrument, other_side, rank):
            return NO_RANK
        total += leg.weight * rank
    rank = total
    if near != NIL:
        leg = state.legs[near]
        total += state.levels[top_level(state, spread, side, probe)].rank
        lowest, highest = price_range(state.instruments[leg.instrument])
        edge = -highest if side_on(leg, side) == Side.BUY else lowest
        rank = max(edge, -(-total // leg.weight))  # both in the spread order's favour
        if not _set_leg_price(state, leg.instrument, side_on(leg, side), rank):
            return NO_RANK
        total -= leg.weight * rank + state.levels[top_level(state, spread, side, probe)].rank
    return rank if _set_spread_price(state, spread, opposite(side), total) else NO_RANK


@inline
def top(state: State, instrument_id: int, side: int, probe: int) -> tuple[int, int]:
    """Return the best level of shown orders, or NIL, and the quantity that is left there."""
    level, used = book_side_at(state, instrument_id, QueueKind.SHOWN, side).best, 0
    if probe != NO_PROBE:
        cursor = state.cursors[2 * instrument_id + side - Side.BUY]
        if cursor.probe == probe:
            level, used = cursor.level, cursor.used
    return level, state.levels[level].qty - used


@inline
def top_level(state: State, instrument_id: int, side: int, probe: int) -> int:
    """Return the level of `top` alone."""
    level, _ = top(state, instrument_id, side, probe)
    return level


@compiled
def use_up(state: State, instrument_id: int, side: int, qty: int, probe: int) -> None:
    """Hide some of the best level from the rest of a probe."""
    level, left = top(state, instrument_id, side, probe)
    cursor = state.cursors[2 * instrument_id + side - Side.BUY]
    cursor.probe, cursor.level, cursor.used = probe, level, state.levels[level].qty - left + qty
    if qty == left:
        cursor.level, cursor.used = state.book.next_level(state, level), 0


@compiled
def _best_through(state: State, spread: int, side: int, near: int, probe: int) -> Route:
    """Return the best route that has an order on one side of a spread."""
    best = _route(price_route(state, spread, side, near, NIL, probe), near, NIL)
    for index in legs_of(state.instruments[spread]):
        leg = state.legs[index]
        if index == near or leg.partner == UNKNOWN:
            continue
        far = state.instruments[leg.instrument].last_use
        while far != NIL:
            if far != index and state.legs[far].partner != UNKNOWN:
                rank = price_route(state, spread, side, near, far, probe)
                if rank < best.rank or (rank == best.rank and far < best.far):
                    best = _route(rank, near, far)
            far = state.legs[far].earlier_use
    return best


@inline
def _route(rank: int, near: int, far: int) -> Route:
    """A call widens its integers, which gives every route one compiled type."""
    return Route(rank, near, far)


@inline
def _is_as_short(route: Route, other: Route) -> bool:
    return route.far == NIL or other.far != NIL


@inline
def _book_rank(state: State, instrument_id: int, side: int, qty: int, probe: int) -> int:
    level, left = top(state, instrument_id, side, probe)
    return state.levels[level].rank if level != NIL and left >= qty else NO_RANK


@inline
def _calendar_rank(state: State, far: int, side: int, probe: int) -> int:
    """Return the rank that a calendar and its other outright imply on one side of leg `far`."""
    leg = state.legs[far]
    own = _book_rank(state, leg.spread, side_on(leg, side), 1, probe)
    other = _book_rank(state, leg.partner, side, 1, probe)
    if own == NO_RANK or not _set_spread_price(state, leg.spread, side_on(leg, side), own):
        return NO_RANK
    return own + other if _set_leg_price(state, leg.partner, side, other) else NO_RANK


@inline
def _set_leg_price(state: State, instrument_id: int, side: int, rank: int) -> bool:
    instrument = state.instruments[instrument_id]
    lowest, highest = price_range(instrument)
    instrument.trade_price = rank_of(side, rank)
    return is_trading(instrument) and lowest <= instrument.trade_price <= highest


@inline
def _set_spread_price(state: State, spread: int, side: int, rank: int) -> bool:
    instrument = state.instruments[spread]
    instrument.trade_price = rank_of(side, rank)
    return is_trading(instrument) and is_inside(instrument, instrument.trade_price)
