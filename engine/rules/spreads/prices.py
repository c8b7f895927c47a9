"""The prices of the legs when two orders of one spread trade with each other.

Each leg in turn stays as near to its own market as the others allow, and the last takes the rest.
All are kept within their quotes if that gives a solution, and otherwise within their bands.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, MAX_PRICE, Side
from twinbook.engine.rules.bands import reference_of
from twinbook.engine.rules.spreads.legs import bounded, common_factor, legs_of, price_range, side_on
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, rank_of
from twinbook.engine.state.rows import InstrumentRow, LegRow, QueueKind
from twinbook.engine.state.tables import State


@compiled
def anchor_legs(state: State, spread: InstrumentRow) -> None:
    """Note each leg's market for a whole sweep: its last price, brought within its quotes."""
    for index in legs_of(spread):
        leg = state.legs[index]
        leg.anchor = reference_of(state.instruments[leg.instrument])
        leg.bid, leg.ask = -MAX_PRICE, MAX_PRICE
        for side in (Side.BUY.value, Side.SELL.value):
            best = book_side_at(state, leg.instrument, QueueKind.SHOWN, side).best
            rank = state.levels[best].rank
            if best != NIL and side == Side.BUY:
                leg.bid = bounded(-rank)
            elif best != NIL:
                leg.ask = bounded(rank)
            if best != NIL and (leg.anchor == ABSENT or rank < rank_of(side, leg.anchor)):
                leg.anchor = rank_of(side, rank)


@compiled
def split_price(state: State, spread: InstrumentRow, price: int) -> bool:
    """Give the legs trade prices that add up to `price`. False if their bands allow none."""
    start = 0
    for offset in range(spread.legs):
        if state.legs[spread.first_leg + offset].anchor == ABSENT:
            start = offset + 1  # so that a leg without a market comes last
    for turn in range(2 * spread.legs):
        if _split_from(state, spread, start + turn, price, turn < spread.legs):
            return True
    return False


@compiled
def worst_rank(state: State, spread: InstrumentRow, side: int) -> int:
    """Return the worst rank on one side of a spread that its legs' prices can add up to."""
    total = 0
    for index in legs_of(spread):
        leg = state.legs[index]
        lowest, highest = price_range(state.instruments[leg.instrument])
        total += leg.weight * (highest if side_on(leg, side) == Side.SELL else -lowest)
    return total


@inline
def _split_from(
    state: State, spread: InstrumentRow, start: int, rest: int, in_quotes: bool
) -> bool:
    """Count in signed prices: those of the legs that the spread's buyer sells are negated."""
    for turn in range(spread.legs):
        minimum = maximum = step = 0  # of what the later legs can add up to
        for later in range(turn + 1, spread.legs):
            leg = _leg_at(state, spread, start + later)
            lowest, highest = _signed_range(state, leg, in_quotes)
            minimum, maximum = minimum + leg.weight * lowest, maximum + leg.weight * highest
            step = common_factor(step, leg.weight)
        leg = _leg_at(state, spread, start + turn)
        lowest, highest = _signed_range(state, leg, in_quotes)
        lowest = max(lowest, -((maximum - rest) // leg.weight))
        highest = min(highest, (rest - minimum) // leg.weight)
        price = _nearest(leg, lowest, highest, rest, max(1, step))
        if price == ABSENT:
            return False
        state.instruments[leg.instrument].trade_price = price if leg.ratio > 0 else -price
        rest -= leg.weight * price
    return True


@inline
def _nearest(leg: LegRow, lowest: int, highest: int, rest: int, step: int) -> int:
    """Return the signed price nearest the anchor that leaves a multiple of `step`, or ABSENT."""
    anchor = 0 if leg.anchor == ABSENT else leg.anchor if leg.ratio > 0 else -leg.anchor
    anchor = max(lowest, min(anchor, highest))
    for distance in range(step):
        for price in (anchor + distance, anchor - distance):
            if lowest <= price <= highest and (rest - leg.weight * price) % step == 0:
                return price
    return ABSENT


@inline
def _signed_range(state: State, leg: LegRow, in_quotes: bool) -> tuple[int, int]:
    lowest, highest = price_range(state.instruments[leg.instrument])
    if in_quotes:
        lowest, highest = max(lowest, leg.bid), min(highest, leg.ask)
    return (lowest, highest) if leg.ratio > 0 else (-highest, -lowest)


@inline
def _leg_at(state: State, spread: InstrumentRow, offset: int) -> LegRow:
    return state.legs[spread.first_leg + offset % spread.legs]
