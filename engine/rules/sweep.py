"""An order meets the other side: best price first, shown orders before all-or-none ones.

`can_fill` is `sweep` without its effects, and the two must be changed together.
"""

from twinbook.engine.jit import compiled, inline
from twinbook.engine.pool import NIL
from twinbook.engine.records import ABSENT, Allocation, Phase, Reason, Stp
from twinbook.engine.resting import best_within, opposite, rank_of
from twinbook.engine.rows import Lane, Order
from twinbook.engine.rules import bands
from twinbook.engine.rules.all_or_none import first_to_take, next_to_take
from twinbook.engine.rules.fills import cancel, fill, shown
from twinbook.engine.rules.risk import collar_rank
from twinbook.engine.state import State
from twinbook.engine.wide import narrow, wide

SMALL_FACTOR = 2**31  # the product of two numbers below it needs no wide arithmetic


@inline
def limit_rank(state: State, taker: Order) -> int:
    """Return the worst rank of the other side at which an order may trade."""
    if taker.price == ABSENT:
        return collar_rank(state, taker)
    return rank_of(opposite(taker.side), taker.price)


@compiled
def sweep(state: State, taker: Order) -> Reason:
    """Trade an order that is in no queue as far as it goes. Return why it must end, if it must."""
    instrument, side, limit = taker.instrument, opposite(taker.side), limit_rank(state, taker)
    market = state.instruments[instrument]
    filled = taker.filled
    whole = first_to_take(state, instrument, side, limit, taker.qty)
    reason = Reason.NONE
    while taker.qty > 0 and reason == Reason.NONE:
        if whole != NIL and state.orders[whole].qty > taker.qty:
            whole = next_to_take(state, whole, limit, taker.qty)
        level = best_within(state, instrument, Lane.SHOWN, side, limit)
        if _goes_first(state, whole, level):
            maker, whole = whole, next_to_take(state, whole, limit, taker.qty)
            reason = _meet(state, taker, maker)
        elif level == NIL:
            break
        elif not bands.is_inside(market, rank_of(side, state.levels[level].rank)):
            reason = Reason.PRICE_BAND
        elif market.allocation == Allocation.PRO_RATA:
            reason = _share_out(state, taker, level)
        else:
            reason = _meet(state, taker, state.book.first_order(state, level))
    if taker.filled > filled and market.band_bp:
        _after_trading_inside(state, instrument)
    return reason


@compiled
def can_fill(state: State, taker: Order) -> bool:
    """Tell whether `sweep` would fill all of an order."""
    instrument, side, limit = taker.instrument, opposite(taker.side), limit_rank(state, taker)
    market = state.instruments[instrument]
    stp, wanted = stp_of(state, taker), taker.qty
    whole = first_to_take(state, instrument, side, limit, wanted)
    level = best_within(state, instrument, Lane.SHOWN, side, limit)
    while wanted > 0:
        if whole != NIL and state.orders[whole].qty > wanted:
            whole = next_to_take(state, whole, limit, wanted)
        if _goes_first(state, whole, level):
            if stp == Stp.NONE or state.orders[whole].account != taker.account:
                wanted -= state.orders[whole].qty
            elif stp != Stp.CANCEL_MAKER:
                return False
            whole = next_to_take(state, whole, limit, wanted)
        elif level == NIL or not bands.is_inside(market, rank_of(side, state.levels[level].rank)):
            return False
        else:
            offered = state.levels[level].qty
            if stp != Stp.NONE:
                offered = _offered_by_others(state, taker, level, wanted)
            if offered < 0:
                return False
            wanted -= offered
            level = state.book.next_level(state, level)
            if level != NIL and state.levels[level].rank > limit:
                level = NIL
    return True


@compiled
def _offered_by_others(state: State, taker: Order, level: int, wanted: int) -> int:
    """Return what a level gives under self-trade prevention, or -1 if that cancels the taker."""
    in_turn = state.instruments[taker.instrument].allocation == Allocation.PRICE_TIME
    total = on_show = 0
    index = state.book.first_order(state, level)
    # An iceberg's next slice would stand behind the taker's own order, so only slices count here.
    while index != NIL and not (in_turn and on_show >= wanted):
        maker = state.orders[index]
        if maker.account != taker.account:
            total += maker.qty
            on_show += shown(maker)
        elif stp_of(state, taker) != Stp.CANCEL_MAKER:
            return -1
        index = state.book.next_order(state, index)
    return total


@inline
def _goes_first(state: State, whole: int, level: int) -> bool:
    """Tell whether an all-or-none order is at a better price than a level of shown orders."""
    if whole == NIL:
        return False
    return level == NIL or state.levels[state.orders[whole].level].rank < state.levels[level].rank


@inline
def stp_of(state: State, taker: Order) -> int:
    """Return the self-trade prevention that applies to an order."""
    return taker.stp if taker.stp else state.accounts[taker.account].stp


@inline
def _meet(state: State, taker: Order, index: int) -> Reason:
    maker = state.orders[index]
    if maker.account == taker.account and stp_of(state, taker) != Stp.NONE:
        return _prevent(state, taker, index)
    fill(state, taker, index, min(taker.qty, shown(maker)))
    return Reason.NONE


@compiled
def _prevent(state: State, taker: Order, index: int) -> Reason:
    stp = stp_of(state, taker)
    if stp != Stp.CANCEL_TAKER:
        cancel(state, index, Reason.SELF_TRADE)
    return Reason.NONE if stp == Stp.CANCEL_MAKER else Reason.SELF_TRADE


@compiled
def _share_out(state: State, taker: Order, level: int) -> Reason:
    """Trade with a level pro rata. That reaches all its orders at once, the taker's own first."""
    count, prevents = state.levels[level].orders, stp_of(state, taker) != Stp.NONE
    total, met_own, reason = 0, False, Reason.NONE
    following = state.book.first_order(state, level)
    for _ in range(count):
        index, following = following, state.book.next_order(state, following)
        total += shown(state.orders[index])
        if prevents and state.orders[index].account == taker.account:
            met_own, reason = True, _prevent(state, taker, index)
    if not met_own:
        _allocate(state, taker, level, total)
    return reason


@inline
def _allocate(state: State, taker: Order, level: int, total: int) -> None:
    """Give each order its share rounded down, and what is left one lot each, oldest first."""
    count, qty = state.levels[level].orders, min(taker.qty, total)
    left_over = qty
    following = index = state.book.first_order(state, level)
    for _ in range(count):
        left_over -= _share(qty, shown(state.orders[index]), total)
        index = state.book.next_order(state, index)
    for position in range(count):
        index, following = following, state.book.next_order(state, following)
        share = _share(qty, shown(state.orders[index]), total) + (position < left_over)
        if share:
            fill(state, taker, index, share)


@compiled
def _share(qty: int, size: int, total: int) -> int:
    if qty < SMALL_FACTOR and size < SMALL_FACTOR:
        return qty * size // total
    return narrow(wide(qty) * size // total)


@compiled
def _after_trading_inside(state: State, instrument: int) -> None:
    """A trade ends a limit state, and gives its first bands to an instrument that had no price."""
    market = state.instruments[instrument]
    if market.band_centre == ABSENT:
        bands.move(state, instrument, market.last_price)
    if market.phase == Phase.LIMIT_STATE:
        bands.end_limit_state(state, instrument)
