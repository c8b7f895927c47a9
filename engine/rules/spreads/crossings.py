"""The list of crossed spreads: those whose best order meets a route by price alone.

Only an order that betters its side can add to that list. Whatever else lets a match happen (a
phase, a band, a level that has grown to a leg's ratio) needs no watching, because after each
command the few spreads on the list are tried again.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import NO_RANK, UNKNOWN, Side
from twinbook.engine.rules.spreads.legs import bounded, is_trading, legs_of, side_on
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, opposite, rank_of
from twinbook.engine.state.rows import InstrumentRow, Order, QueueKind
from twinbook.engine.state.tables import State


@compiled
def may_cross(state: State, order: Order) -> bool:
    """Tell whether a limit order that is in no queue may meet a route, and list those spreads."""
    rank = rank_of(order.side, order.price)
    if not state.venue.last_crossed and _best(state, order.instrument, order.side) <= rank:
        return False
    if state.instruments[order.instrument].legs:
        return _note(state, order.instrument, order.side, NIL, rank)
    crosses, near = False, state.instruments[order.instrument].last_use
    while near != NIL:
        leg = state.legs[near]
        side = side_on(leg, opposite(order.side))
        best = _best(state, leg.spread, side)
        if best != NO_RANK:
            crosses |= _note(state, leg.spread, side, near, best + leg.weight * bounded(rank))
        near = leg.earlier_use
    return crosses


@compiled
def prune(state: State) -> None:
    """Take the spreads that no longer cross off the list, but for those that cannot trade now."""
    following, state.venue.last_crossed = state.venue.last_crossed, 0
    while following:
        spread, instrument = following - 1, state.instruments[following - 1]
        following, instrument.crossed = instrument.crossed_before, False
        if instrument.orders and not _all_trading(state, instrument):
            add(state, spread)
            continue
        for side in (Side.BUY.value, Side.SELL.value):
            if _best(state, spread, side) != NO_RANK:
                _note(state, spread, side, NIL, _best(state, spread, side))


@inline
def add(state: State, spread: int) -> None:
    """Put a spread on the list."""
    instrument = state.instruments[spread]
    if not instrument.crossed:
        instrument.crossed = True
        instrument.crossed_before, state.venue.last_crossed = state.venue.last_crossed, spread + 1


@compiled
def _note(state: State, spread: int, side: int, near: int, total: int) -> bool:
    """List the spreads of each crossed route. `total` has the spread order and the leg `near`."""
    crosses = False
    for index in legs_of(state.instruments[spread]):
        leg = state.legs[index]
        if index != near and leg.partner != UNKNOWN:
            other_side = opposite(side_on(leg, side))
            rest = 0 if near != NIL else _best_leg(state, leg.partner, opposite(other_side))
            crosses |= rest != NO_RANK and _note_calendars(state, index, other_side, total + rest)
    for index in legs_of(state.instruments[spread]):
        leg = state.legs[index]
        rank = (
            0 if index == near else _best_leg(state, leg.instrument, opposite(side_on(leg, side)))
        )
        if rank == NO_RANK:
            total = NO_RANK
            break
        total += leg.weight * rank
    if crosses or total <= 0:
        add(state, spread)
    return crosses or total <= 0


@inline
def _note_calendars(state: State, shared: int, side: int, total: int) -> bool:
    """List the other calendars that imply a price on one side of a leg which `total` can meet."""
    crosses, far = False, state.instruments[state.legs[shared].instrument].last_use
    while far != NIL:
        leg = state.legs[far]
        if far != shared and leg.partner != UNKNOWN:
            own, other = (
                _best(state, leg.spread, side_on(leg, side)),
                _best_leg(state, leg.partner, side),
            )
            if total + own + other <= 0 and own != NO_RANK and other != NO_RANK:
                add(state, leg.spread)
                crosses = True
        far = leg.earlier_use
    return crosses


@inline
def _all_trading(state: State, spread: InstrumentRow) -> bool:
    trading = is_trading(spread)
    for index in legs_of(spread):
        trading = trading and is_trading(state.instruments[state.legs[index].instrument])
    return trading


@inline
def _best(state: State, instrument_id: int, side: int) -> int:
    level = book_side_at(state, instrument_id, QueueKind.SHOWN, side).best
    return NO_RANK if level == NIL else state.levels[level].rank


@inline
def _best_leg(state: State, instrument_id: int, side: int) -> int:
    level = book_side_at(state, instrument_id, QueueKind.SHOWN, side).best
    return NO_RANK if level == NIL else bounded(state.levels[level].rank)
