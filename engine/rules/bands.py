"""Limit-up and limit-down bands around the recent average price, and the limit state."""

from twinbook.engine.compiler.int512 import join, narrow, split, wide
from twinbook.engine.compiler.intrinsics import clear
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.parameters import WHOLE_BP
from twinbook.engine.model.times import MILLISECOND
from twinbook.engine.records import (
    ABSENT,
    EVERYONE,
    MAX_PRICE,
    NEVER,
    EventKind,
    Phase,
    Reason,
    Side,
)
from twinbook.engine.rules.timers import after, wake_by
from twinbook.engine.state.event_writer import report_bare
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import forget_searches, half_at, rank_of
from twinbook.engine.state.rows import PERIODS, InstrumentRow, QueueKind
from twinbook.engine.state.tables import State


@inline
def reference_of(market: InstrumentRow) -> int:
    """Return the last trade price, or else the one that was set, or else ABSENT."""
    return market.reference_price if market.last_price == ABSENT else market.last_price


@inline
def width(price: int, basis_points: int) -> int:
    """Return a share of a price's size, rounded down, and one tick at least."""
    whole, rest = abs(price) // WHOLE_BP, abs(price) % WHOLE_BP
    return max(1, whole * basis_points + rest * basis_points // WHOLE_BP)


@inline
def is_inside(market: InstrumentRow, price: int) -> bool:
    """Tell whether a trade may take place at a price."""
    return market.lower_band <= price <= market.upper_band


@inline
def is_through(market: InstrumentRow, side: int, price: int) -> bool:
    """Tell whether a bid is above the bands, or an offer below them."""
    return price > market.upper_band if side == Side.BUY else price < market.lower_band


@compiled
def measure(market: InstrumentRow) -> None:
    """Work out the bands from their centre."""
    market.lower_band, market.upper_band = -MAX_PRICE, MAX_PRICE
    if market.band_centre != ABSENT:
        reach = width(market.band_centre, market.band_bp)
        market.lower_band = max(-MAX_PRICE, market.band_centre - reach)
        market.upper_band = min(MAX_PRICE, market.band_centre + reach)


@compiled
def move(state: State, instrument: int, centre: int) -> None:
    """Centre the bands on a price, or remove them with ABSENT, and publish any change."""
    market = state.instruments[instrument]
    lower, upper = market.lower_band, market.upper_band
    market.band_centre = centre
    measure(market)
    if lower != market.lower_band or upper != market.upper_band:
        forget_searches(state, instrument)
        _report_band(state, instrument, Side.SELL, market.lower_band)
        _report_band(state, instrument, Side.BUY, market.upper_band)


@inline
def begin_if_priced(state: State, instrument: int) -> None:
    """Give its first bands to an instrument that had no price until it traded."""
    market = state.instruments[instrument]
    if market.band_bp and market.band_centre == ABSENT and market.last_price != ABSENT:
        move(state, instrument, market.last_price)


@compiled
def restart(state: State, instrument: int) -> None:
    """Forget the average, and centre the bands on the reference price."""
    market = state.instruments[instrument]
    for position in range(PERIODS):
        clear(state.periods[PERIODS * instrument + position])
    market.average_due = NEVER
    move(state, instrument, reference_of(market) if market.band_bp else ABSENT)


@compiled
def count_trade(state: State, instrument: int, price: int) -> None:
    """Add a trade to the average, which takes effect when the current period ends."""
    market = state.instruments[instrument]
    number = state.venue.time // _period_length(market)
    period = state.periods[PERIODS * instrument + number % PERIODS]
    if period.number != number:
        clear(period)
        period.number = number
    period.trades += 1
    period.sum_high, period.sum_low = split(join(period.sum_high, period.sum_low) + price)
    market.average_due = wake_by(state, (number + 1) * _period_length(market))


@compiled
def follow_average(state: State, instrument: int) -> None:
    """Centre the bands on the mean price of the window's trades, if it has any."""
    market = state.instruments[instrument]
    number = state.venue.time // _period_length(market)
    total, trades = wide(0), 0
    for position in range(PERIODS):
        period = state.periods[PERIODS * instrument + position]
        if period.number >= number - PERIODS:
            total = total + join(period.sum_high, period.sum_low)
            trades += period.trades
    market.average_due = NEVER
    if trades:
        market.average_due = wake_by(state, (number + 1) * _period_length(market))
        lifted = total + wide(MAX_PRICE) * trades  # so that no negative number is divided
        move(state, instrument, narrow(lifted // trades) - MAX_PRICE)


@compiled
def begin_limit_state(state: State, instrument: int, side: int) -> None:
    """Start the clock on a side whose best order could not trade for the bands."""
    market = state.instruments[instrument]
    if market.phase == Phase.CONTINUOUS:
        until = after(state, market.limit_state_ms)
        announce_phase(state, instrument, Phase.LIMIT_STATE, until, Reason.PRICE_BAND)
        market.limit_side = side


@compiled
def end_limit_state(state: State, instrument: int) -> None:
    """Go back to ordinary trading."""
    announce_phase(state, instrument, Phase.CONTINUOUS, NEVER, Reason.PRICE_BAND)


@inline
def is_limit_lifted(state: State, instrument: int) -> bool:
    """Tell whether the side that began a limit state has come back inside the bands."""
    market = state.instruments[instrument]
    best = half_at(state, instrument, QueueKind.SHOWN, market.limit_side).best
    return best == NIL or is_inside(market, rank_of(market.limit_side, state.levels[best].rank))


@compiled
def announce_phase(state: State, instrument: int, phase: int, until: int, reason: int) -> None:
    """Record a phase and when it ends by itself, and publish it if it is a change."""
    market = state.instruments[instrument]
    if phase != market.phase:
        report_bare(state, EventKind.CONTINUOUS + phase, EVERYONE, instrument).reason = reason
    market.phase = phase
    market.phase_due = wake_by(state, until)
    market.imbalance_due = NEVER
    market.limit_side = Side.NONE
    market.unsettled = True
    forget_searches(state, instrument)


@compiled
def _report_band(state: State, instrument: int, side: int, price: int) -> None:
    event = report_bare(state, EventKind.BAND, EVERYONE, instrument)
    event.side = side
    if state.instruments[instrument].band_centre != ABSENT:
        event.price = price


@inline
def _period_length(market: InstrumentRow) -> int:
    return market.band_window_ms * (MILLISECOND // PERIODS)
