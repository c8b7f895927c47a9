"""Limit-up and limit-down bands around the recent average price, and the limit state."""

from twinbook.engine.compiler.int512 import join, narrow, split, unsigned, wide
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
from twinbook.engine.rules.time.timers import after, wake_by
from twinbook.engine.state.event_writer import report_bare
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, forget_searches, rank_of
from twinbook.engine.state.rows import PERIODS, InstrumentRow, QueueKind
from twinbook.engine.state.tables import State


@inline
def reference_of(instrument: InstrumentRow) -> int:
    """Return the last trade price, or else the one that was set, or else ABSENT."""
    return instrument.reference_price if instrument.last_price == ABSENT else instrument.last_price


@inline
def width(price: int, basis_points: int) -> int:
    """Return a share of a price's size, rounded down, and one tick at least."""
    if abs(price) < MAX_PRICE // WHOLE_BP:  # then the product cannot overflow
        return max(1, narrow(unsigned(abs(price) * basis_points) // WHOLE_BP))
    whole, rest = abs(price) // WHOLE_BP, abs(price) % WHOLE_BP
    return max(1, whole * basis_points + rest * basis_points // WHOLE_BP)


@inline
def is_inside(instrument: InstrumentRow, price: int) -> bool:
    """Tell whether a trade may take place at a price."""
    return instrument.lower_band <= price <= instrument.upper_band


@inline
def is_through(instrument: InstrumentRow, side: int, price: int) -> bool:
    """Tell whether a bid is above the bands, or an offer below them."""
    return price > instrument.upper_band if side == Side.BUY else price < instrument.lower_band


@compiled
def measure(instrument: InstrumentRow) -> None:
    """Work out the bands from their centre."""
    instrument.lower_band, instrument.upper_band = -MAX_PRICE, MAX_PRICE
    if instrument.band_centre != ABSENT:
        reach = width(instrument.band_centre, instrument.band_bp)
        instrument.lower_band = max(-MAX_PRICE, instrument.band_centre - reach)
        instrument.upper_band = min(MAX_PRICE, instrument.band_centre + reach)


@compiled
def move(state: State, instrument_id: int, centre: int) -> None:
    """Centre the bands on a price, or remove them with ABSENT, and publish any change."""
    instrument = state.instruments[instrument_id]
    lower, upper = instrument.lower_band, instrument.upper_band
    instrument.band_centre = centre
    measure(instrument)
    if lower != instrument.lower_band or upper != instrument.upper_band:
        forget_searches(state, instrument_id)
        _report_band(state, instrument_id, Side.SELL, instrument.lower_band)
        _report_band(state, instrument_id, Side.BUY, instrument.upper_band)


@inline
def begin_if_priced(state: State, instrument_id: int) -> None:
    """Give its first bands to an instrument that had no price until it traded."""
    instrument = state.instruments[instrument_id]
    if instrument.band_bp and instrument.band_centre == ABSENT and instrument.last_price != ABSENT:
        move(state, instrument_id, instrument.last_price)


@compiled
def restart(state: State, instrument_id: int) -> None:
    """Forget the average, and centre the bands on the reference price."""
    instrument = state.instruments[instrument_id]
    for position in range(PERIODS):
        clear(state.periods[PERIODS * instrument_id + position])
    instrument.average_due = NEVER
    move(state, instrument_id, reference_of(instrument) if instrument.band_bp else ABSENT)


@compiled
def count_trade(state: State, instrument_id: int, price: int) -> None:
    """Add a trade to the average, which takes effect when the current period ends."""
    instrument = state.instruments[instrument_id]
    number = state.venue.time // _period_length(instrument)
    period = state.periods[PERIODS * instrument_id + number % PERIODS]
    if period.number != number:
        clear(period)
        period.number = number
    period.trades += 1
    period.sum_high, period.sum_low = split(join(period.sum_high, period.sum_low) + price)
    instrument.average_due = wake_by(state, (number + 1) * _period_length(instrument))


@compiled
def follow_average(state: State, instrument_id: int) -> None:
    """Centre the bands on the mean price of the window's trades, if it has any."""
    instrument = state.instruments[instrument_id]
    number = state.venue.time // _period_length(instrument)
    total, trades = wide(0), 0
    for position in range(PERIODS):
        period = state.periods[PERIODS * instrument_id + position]
        if period.number >= number - PERIODS:
            total = total + join(period.sum_high, period.sum_low)
            trades += period.trades
    instrument.average_due = NEVER
    if trades:
        instrument.average_due = wake_by(state, (number + 1) * _period_length(instrument))
        shifted = total + wide(MAX_PRICE) * trades  # so that no negative number is divided
        move(state, instrument_id, narrow(shifted // trades) - MAX_PRICE)


@compiled
def begin_limit_state(state: State, instrument_id: int, side: int) -> None:
    """Start the clock on a side whose best order could not trade for the bands."""
    instrument = state.instruments[instrument_id]
    if instrument.phase == Phase.CONTINUOUS:
        until = after(state, instrument.limit_state_ms)
        announce_phase(state, instrument_id, Phase.LIMIT_STATE, until, Reason.PRICE_BAND)
        instrument.limit_side = side


@compiled
def end_limit_state(state: State, instrument_id: int) -> None:
    """Go back to ordinary trading."""
    announce_phase(state, instrument_id, Phase.CONTINUOUS, NEVER, Reason.PRICE_BAND)


@inline
def is_limit_lifted(state: State, instrument_id: int) -> bool:
    """Tell whether the side that began a limit state has come back inside the bands."""
    instrument = state.instruments[instrument_id]
    best = book_side_at(state, instrument_id, QueueKind.SHOWN, instrument.limit_side).best
    return best == NIL or is_inside(
        instrument, rank_of(instrument.limit_side, state.levels[best].rank)
    )


@compiled
def announce_phase(state: State, instrument_id: int, phase: int, until: int, reason: int) -> None:
    """Record a phase and when it ends by itself, and publish it if it is a change."""
    instrument = state.instruments[instrument_id]
    if phase != instrument.phase:
        report_bare(state, EventKind.CONTINUOUS + phase, EVERYONE, instrument_id).reason = reason
    instrument.phase = phase
    instrument.phase_due = wake_by(state, until)
    instrument.imbalance_due = NEVER
    instrument.limit_side = Side.NONE
    instrument.needs_cascade = True
    forget_searches(state, instrument_id)


@compiled
def _report_band(state: State, instrument_id: int, side: int, price: int) -> None:
    event = report_bare(state, EventKind.BAND, EVERYONE, instrument_id)
    event.side = side
    if state.instruments[instrument_id].band_centre != ABSENT:
        event.price = price


@inline
def _period_length(instrument: InstrumentRow) -> int:
    return instrument.band_window_ms * (MILLISECOND // PERIODS)
