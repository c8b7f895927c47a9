"""One match along a route: every leg trades, or an order is cancelled and none does."""

from typing import NamedTuple

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Allocation, EventFlag, Reason, Side, Stp
from twinbook.engine.rules.allocation import take_from
from twinbook.engine.rules.fills import after_fill, cancel, note_price, record_trade, shown
from twinbook.engine.rules.self_trade import avoids, first_avoided, stp_of
from twinbook.engine.rules.spreads import crossings
from twinbook.engine.rules.spreads.exposure import breaks_collar
from twinbook.engine.rules.spreads.leg_orders import borrow_leg, return_leg, trade_leg
from twinbook.engine.rules.spreads.legs import legs_of, side_on
from twinbook.engine.rules.spreads.routes import (
    NO_PROBE,
    NO_ROUTE,
    Route,
    best_route,
    price_route,
    top_level,
)
from twinbook.engine.state.event_writer import report_spread_fill
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import cut_slice, mark_dirty, opposite, reduce
from twinbook.engine.state.rows import LegRow, Order
from twinbook.engine.state.tables import State

IMPLIED = EventFlag.IMPLIED.value
TAKING = IMPLIED | EventFlag.TAKER_LEG.value
MAKING = IMPLIED | EventFlag.MAKER_LEG.value


class _Match(NamedTuple):
    """The orders of a route, but for those in the legs' own books."""

    arriving: Order  # unless all of them rest: `order` itself, or an outright order
    order: Order  # the spread order
    resting: int  # its row, or NIL if it is arriving
    near: int
    far: int
    calendar: int  # the order on the spread of `far`, or NIL


@compiled
def take_route(state: State, taker: Order, route: Route) -> Reason:
    """Match an arriving order once. Return why it must end, if it must."""
    resting = NIL
    if route.near != NIL:
        leg = state.legs[route.near]
        resting = _first(state, leg.spread, side_on(leg, opposite(taker.side)))
    return _match(state, taker, resting, route)


@compiled
def match_resting(state: State) -> bool:
    """Match the oldest of the spreads' first orders that a route can fill. False if none can."""
    crossings.prune(state)
    oldest, chosen = NIL, NO_ROUTE
    following = state.venue.last_crossed
    while following:
        spread, following = following - 1, state.instruments[following - 1].crossed_before
        for side in (Side.BUY.value, Side.SELL.value):
            index = _first(state, spread, side)
            order = state.orders[index]
            if index != NIL and (oldest == NIL or order.number < state.orders[oldest].number):
                route = best_route(state, spread, opposite(side), order.qty, NO_PROBE)
                if route.rank + state.levels[order.level].rank <= 0:
                    oldest, chosen = index, route
    if oldest != NIL:
        _match(state, state.orders[oldest], oldest, chosen)
    return oldest != NIL


@inline
def is_shared(state: State, leg: LegRow, far: int) -> bool:
    """Tell whether a route has a second calendar in place of a leg's own book."""
    return far != NIL and state.legs[far].instrument == leg.instrument


@inline
def outer_leg(state: State, far: int) -> LegRow:
    """Return the second calendar's other leg."""
    first = state.instruments[state.legs[far].spread].first_leg
    return state.legs[first + (far == first)]


@compiled
def _match(state: State, arriving: Order, resting: int, route: Route) -> Reason:
    order = arriving if resting == NIL else state.orders[resting]
    price_route(state, order.instrument, order.side, route.near, route.far, NO_PROBE)
    calendar = NIL
    mark_dirty(state, order.instrument)
    for index in legs_of(state.instruments[order.instrument]):
        leg = state.legs[index]
        mark_dirty(state, leg.instrument)
        if is_shared(state, leg, route.far):
            far = state.legs[route.far]
            calendar = _first(state, far.spread, side_on(far, opposite(side_on(leg, order.side))))
            mark_dirty(state, far.spread)
            mark_dirty(state, far.partner)
    if breaks_collar(state, order):
        return _end(state, resting, Reason.PRICE_COLLAR)
    if calendar != NIL and breaks_collar(state, state.orders[calendar]):
        return _end(state, calendar, Reason.PRICE_COLLAR)
    match = _Match(arriving, order, resting, route.near, route.far, calendar)
    units = _units(state, match)
    taking, making = _self_trade(state, match, units)
    if making == NIL:
        _trade(state, match, units)
        return Reason.NONE
    stp = stp_of(state, arriving if taking == NIL else state.orders[taking])
    if stp == Stp.NONE:
        taking, making, stp = making, taking, state.orders[making].stp
    if stp != Stp.CANCEL_TAKER:
        cancel(state, making, Reason.SELF_TRADE)
    return Reason.NONE if stp == Stp.CANCEL_MAKER else _end(state, taking, Reason.SELF_TRADE)


@inline
def _end(state: State, index: int, reason: int) -> Reason:
    """Cancel a resting order, or for NIL, return why the arriving one ends."""
    if index != NIL:
        cancel(state, index, reason)
        return Reason.NONE
    return Reason.SELF_TRADE if reason == Reason.SELF_TRADE else Reason.PRICE_COLLAR


@inline
def _units(state: State, match: _Match) -> int:
    """Return how much of the spread the first orders of all the books can trade."""
    order = match.order
    units = order.qty if match.resting == NIL else shown(order)
    for index in legs_of(state.instruments[order.instrument]):
        leg = state.legs[index]
        if index == match.near:
            units = min(units, match.arriving.qty // abs(leg.ratio))
        elif is_shared(state, leg, match.far):
            calendar = state.orders[match.calendar]
            units = min(
                units, shown(calendar), _offered(state, calendar, outer_leg(state, match.far))
            )
        else:
            units = min(units, _offered(state, order, leg))
    return units


@compiled
def _offered(state: State, order: Order, leg: LegRow) -> int:
    """A first order that is smaller than the ratio is made up by those behind it."""
    level = _level_met(state, order, leg)
    qty = state.levels[level].qty
    if state.instruments[leg.instrument].allocation == Allocation.PRICE_TIME:
        qty = shown(state.orders[state.book.first_order(state, level)])
    return max(1, qty // abs(leg.ratio))


@inline
def _self_trade(state: State, match: _Match, units: int) -> tuple[int, int]:
    """Return the taker (NIL if it is arriving) and maker of the first leg trade to prevent."""
    order = match.order
    for index in legs_of(state.instruments[order.instrument]):
        leg, taker, taking = state.legs[index], order, match.resting
        if index == match.near:
            if avoids(state, match.arriving, order, False):
                return NIL, match.resting
            continue
        if is_shared(state, leg, match.far):
            leg, taker, taking = (
                outer_leg(state, match.far),
                state.orders[match.calendar],
                match.calendar,
            )
            if avoids(state, order, taker, match.resting != NIL):
                return match.resting, match.calendar
        level, qty = _level_met(state, taker, leg), units * abs(leg.ratio)
        own = first_avoided(state, taker, level, qty, taking != NIL)
        if own != NIL:
            return taking, own
    return NIL, NIL


@inline
def _trade(state: State, match: _Match, units: int) -> None:
    order = match.order
    _fill_spread(state, order, match.resting, units)
    for index in legs_of(state.instruments[order.instrument]):
        leg = state.legs[index]
        if index == match.near:
            _give_leg(state, order, leg, match.arriving, units)
        elif is_shared(state, leg, match.far):
            calendar = state.orders[match.calendar]
            _fill_spread(state, calendar, match.calendar, units)
            trade_leg(state, order, leg, calendar, state.legs[match.far], units, IMPLIED)
            _take_leg(state, calendar, outer_leg(state, match.far), units)
            after_fill(state, match.calendar)
        else:
            _take_leg(state, order, leg, units)
    if match.resting != NIL:
        after_fill(state, match.resting)


@compiled
def _fill_spread(state: State, order: Order, resting: int, units: int) -> None:
    if resting == NIL:
        order.qty -= units
        cut_slice(order)
    else:
        reduce(state, order, units)
    order.filled += units
    price = state.instruments[order.instrument].trade_price
    note_price(state, order.instrument, price)
    report_spread_fill(state, order, resting != NIL, price, units)


@compiled
def _take_leg(state: State, order: Order, leg: LegRow, units: int) -> None:
    part = borrow_leg(state, order, leg, units)
    take_from(
        state, state.orders[part], _level_met(state, order, leg), units * abs(leg.ratio), TAKING
    )
    return_leg(state, part)


@compiled
def _give_leg(state: State, order: Order, leg: LegRow, taker: Order, units: int) -> None:
    part, qty = borrow_leg(state, order, leg, units), units * abs(leg.ratio)
    state.orders[part].qty -= qty
    taker.qty -= qty
    cut_slice(taker)
    price = state.instruments[leg.instrument].trade_price
    record_trade(state, taker, state.orders[part], price, qty, MAKING)
    return_leg(state, part)


@inline
def _level_met(state: State, order: Order, leg: LegRow) -> int:
    return top_level(state, leg.instrument, opposite(side_on(leg, order.side)), NO_PROBE)


@inline
def _first(state: State, instrument_id: int, side: int) -> int:
    level = top_level(state, instrument_id, side, NO_PROBE)
    return NIL if level == NIL else state.book.first_order(state, level)
