"""Small queries on a spread's legs, shared by the rules."""

from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import MAX_LEG_PRICE, Phase
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import opposite
from twinbook.engine.state.rows import InstrumentRow, LegRow


@inline
def legs_of(spread: InstrumentRow) -> range:
    """Return a spread's rows of `legs`; an outright has none."""
    return range(spread.first_leg, spread.first_leg + spread.legs)


@inline
def is_combination(instrument: InstrumentRow) -> bool:
    """Tell whether an instrument is a spread that has only its legs for a name."""
    return instrument.legs != 0 and instrument.name == NIL


@inline
def side_on(leg: LegRow, side: int) -> int:
    """Turn a spread order's side into its side on a leg, or back."""
    return side if leg.ratio > 0 else opposite(side)


@inline
def is_trading(instrument: InstrumentRow) -> bool:
    """Tell whether orders trade as they arrive."""
    return instrument.phase == Phase.CONTINUOUS or instrument.phase == Phase.LIMIT_STATE


@inline
def price_range(outright: InstrumentRow) -> tuple[int, int]:
    """Return the lowest and the highest price at which a spread may trade this leg."""
    floor = -MAX_LEG_PRICE if outright.negative_prices else 1
    return max(floor, outright.lower_band), min(MAX_LEG_PRICE, outright.upper_band)


@inline
def bounded(price: int) -> int:
    """Bring a leg's price, or its rank, to where no weighted sum of such overflows."""
    return max(-MAX_LEG_PRICE, min(price, MAX_LEG_PRICE))


@inline
def common_factor(first: int, second: int) -> int:
    """Return the greatest common divisor."""
    while second:
        first, second = second, first % second
    return abs(first)
