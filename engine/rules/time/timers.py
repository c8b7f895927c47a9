"""An instrument's timers, and the one time by which the venue looks at all of them."""

from twinbook.engine.compiler.jit import inline
from twinbook.engine.model.times import MILLISECOND
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State


@inline
def after(state: State, milliseconds: int) -> int:
    """Return the time that long from now."""
    return state.venue.time + milliseconds * MILLISECOND


@inline
def wake_by(state: State, time: int) -> int:
    """Make sure that instruments' timers are looked at by `time`, and return it."""
    venue = state.venue
    venue.instruments_due = min(venue.instruments_due, time)
    venue.due = min(venue.due, time)
    return time


@inline
def first_change(instrument: InstrumentRow) -> int:
    """Return when a timer next changes an instrument, which an imbalance event does not."""
    return min(instrument.schedule_due, min(instrument.phase_due, instrument.average_due))


@inline
def first_timer(instrument: InstrumentRow) -> int:
    """Return when an instrument next has something to do."""
    return min(first_change(instrument), instrument.imbalance_due)
