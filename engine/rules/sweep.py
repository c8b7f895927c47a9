"""The sweep of the opposite side: best price first, then shown, all-or-none and implied orders.

`can_fill` is `sweep` without its effects, and the two must be changed together.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, NO_RANK, Allocation, Phase, Reason, Stp, TimeInForce
from twinbook.engine.rules import bands
from twinbook.engine.rules.all_or_none import first_to_take, next_to_take
from twinbook.engine.rules.allocation import trade_pro_rata, trade_with, trade_within_budget
from twinbook.engine.rules.fills import cancel
from twinbook.engine.rules.funds.budget import affordable_lots, begin_budget, spend_budget
from twinbook.engine.rules.quote_orders import is_by_quote
from twinbook.engine.rules.risk import collar_rank
from twinbook.engine.rules.self_trade import offered_by_others, stp_of
from twinbook.engine.rules.spreads.implied import take_route
from twinbook.engine.rules.spreads.prices import anchor_legs, split_price, worst_rank
from twinbook.engine.rules.spreads.probing import probe_route
from twinbook.engine.rules.spreads.routes import NO_PROBE, best_route
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import best_within, opposite, rank_of
from twinbook.engine.state.rows import InstrumentRow, Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import spend


@inline
def limit_rank(state: State, taker: Order) -> int:
    """Return the worst rank of the other side at which an order may trade."""
    if taker.price == ABSENT:
        return collar_rank(state, taker)
    return rank_of(opposite(taker.side), taker.price)


@compiled
def sweep(state: State, taker: Order) -> Reason:
    """Trade an order that is in no queue as far as it goes. Return why it must end, if it must."""
    instrument_id, side, limit = taker.instrument, opposite(taker.side), limit_rank(state, taker)
    instrument = state.instruments[instrument_id]
    filled, has_routes = taker.filled, _prepare_routes(state, instrument, taker)
    aon = first_to_take(state, instrument_id, side, limit, taker.qty)
    if (has_routes or aon != NIL) and is_by_quote(state, taker):
        has_routes, aon = False, NIL
    reason, has_budget = Reason.NONE, begin_budget(state, taker)
    while taker.qty > 0 and reason == Reason.NONE:
        if aon != NIL and state.orders[aon].qty > taker.qty:
            aon = next_to_take(state, aon, limit, taker.qty)
        level = best_within(state, instrument_id, QueueKind.SHOWN, side, limit)
        if has_routes:
            route = best_route(state, instrument_id, side, taker.qty, NO_PROBE)
            if route.rank <= limit and route.rank < _real_rank(state, aon, level):
                reason = take_route(state, taker, route)
                continue
        if _goes_first(state, aon, level):
            maker, aon = aon, next_to_take(state, aon, limit, taker.qty)
            if not has_budget or _is_affordable(state, taker, state.orders[maker]):
                reason = trade_with(state, taker, maker, taker.qty)
            elif not _may_afford_later(state, taker, state.orders[maker]):
                aon = NIL
        elif level == NIL:
            break
        elif _is_out_of_bands(state, instrument, side, level):
            reason = Reason.PRICE_BAND
        elif instrument.legs and not _has_leg_prices(state, instrument, side, level):
            cancel(state, state.book.first_order(state, level), Reason.PRICE_BAND)
        elif has_budget:
            reason = trade_within_budget(state, taker, level)
        elif instrument.allocation == Allocation.PRO_RATA:
            reason = trade_pro_rata(state, taker, level, taker.qty)
        else:
            reason = trade_with(state, taker, state.book.first_order(state, level), taker.qty)
    if taker.filled > filled and instrument.band_bp:
        _after_trading_inside(state, instrument_id)
    return reason


@compiled
def can_fill(state: State, taker: Order, minimum: int) -> bool:
    """Tell whether `sweep` would fill so much of an order, before any decrement of it."""
    instrument_id, side, limit = taker.instrument, opposite(taker.side), limit_rank(state, taker)
    instrument = state.instruments[instrument_id]
    stp, wanted, spare = stp_of(state, taker), taker.qty, taker.qty - minimum
    has_routes, has_budget = _prepare_routes(state, instrument, taker), begin_budget(state, taker)
    aon = first_to_take(state, instrument_id, side, limit, wanted)
    level = best_within(state, instrument_id, QueueKind.SHOWN, side, limit)
    probe = state.batch.probes = state.batch.probes + 1
    while wanted > spare:
        spend(state, taker.account, 1)
        if aon != NIL and state.orders[aon].qty > wanted:
            aon = next_to_take(state, aon, limit, wanted)
        if has_routes:
            route = best_route(state, instrument_id, side, wanted, probe)
            if route.rank <= limit and route.rank < _real_rank(state, aon, level):
                offered = probe_route(state, taker, route, wanted, probe)
                if offered < 0:
                    return False
                wanted -= offered
                continue
        if _goes_first(state, aon, level):
            maker = state.orders[aon]
            is_met = not has_budget or _is_affordable(state, taker, maker)
            if is_met and (stp == Stp.NONE or maker.account != taker.account):
                wanted -= maker.qty
                if has_budget:
                    spend_budget(state, taker, maker.price, maker.qty)
            elif is_met and stp != Stp.CANCEL_MAKER:
                return False
            goes_on = is_met or _may_afford_later(state, taker, maker)
            aon = next_to_take(state, aon, limit, wanted) if goes_on else NIL
        elif level == NIL or _is_out_of_bands(state, instrument, side, level):
            return False
        else:
            offered = state.levels[level].qty
            if instrument.legs and not _has_leg_prices(state, instrument, side, level):
                offered = 0
            elif stp != Stp.NONE:
                offered = offered_by_others(state, taker, level, wanted - spare)
            if offered < 0:
                return False
            if has_budget and not _try_to_spend(state, taker, level, min(offered, wanted - spare)):
                return False
            wanted -= offered
            level = state.book.next_level(state, level)
            if level != NIL and state.levels[level].rank > limit:
                level = NIL
    return True


@inline
def _is_affordable(state: State, taker: Order, maker: Order) -> bool:
    return affordable_lots(state, taker, maker.price, maker.qty) == maker.qty


@compiled
def _may_afford_later(state: State, taker: Order, passed: Order) -> bool:
    """Count the passing of an offer that costs too much, and tell whether a later one may not."""
    spend(state, taker.account, 1)
    return affordable_lots(state, taker, passed.price, 1) == 1


@compiled
def _try_to_spend(state: State, taker: Order, level: int, qty: int) -> bool:
    """Count some lots of a level of offers against the budget, if that pays for them all."""
    price = state.levels[level].rank
    is_affordable = affordable_lots(state, taker, price, qty) == qty
    if is_affordable:
        spend_budget(state, taker, price, qty)
    return is_affordable


@inline
def _prepare_routes(state: State, instrument: InstrumentRow, taker: Order) -> bool:
    """Tell whether other books may fill an order. An all-or-none order keeps to its own."""
    if instrument.legs:
        anchor_legs(state, instrument)
    return instrument.linked != 0 and taker.tif != TimeInForce.AON


@inline
def _real_rank(state: State, aon: int, level: int) -> int:
    if _goes_first(state, aon, level):
        return state.levels[state.orders[aon].level].rank
    return NO_RANK if level == NIL else state.levels[level].rank


@inline
def _goes_first(state: State, aon: int, level: int) -> bool:
    """Tell whether an all-or-none order is at a better price than a level of shown orders."""
    if aon == NIL:
        return False
    return level == NIL or state.levels[state.orders[aon].level].rank < state.levels[level].rank


@inline
def _is_out_of_bands(state: State, instrument: InstrumentRow, side: int, level: int) -> bool:
    """Tell whether a level stops an order. A spread's does only if it is worse than the bands."""
    rank = state.levels[level].rank
    if instrument.legs:
        is_beyond_band = bands.is_through(instrument, opposite(side), rank_of(side, rank))
        return is_beyond_band or rank > worst_rank(state, instrument, side)
    return not bands.is_inside(instrument, rank_of(side, rank))


@inline
def _has_leg_prices(state: State, spread: InstrumentRow, side: int, level: int) -> bool:
    price = rank_of(side, state.levels[level].rank)
    return bands.is_inside(spread, price) and split_price(state, spread, price)


@compiled
def _after_trading_inside(state: State, instrument_id: int) -> None:
    """A trade ends a limit state, and gives its first bands to an instrument that had no price."""
    bands.begin_if_priced(state, instrument_id)
    if state.instruments[instrument_id].phase == Phase.LIMIT_STATE:
        bands.end_limit_state(state, instrument_id)
