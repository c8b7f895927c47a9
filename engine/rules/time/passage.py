"""The passing of time between two commands.

Version 2 of the rules visits each time at which something fell due, in order, so the outcome does
not depend on how time was stepped. Version 1 does it all at the later command's time.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import DAY
from twinbook.engine.records import NEVER, Reason
from twinbook.engine.rules.auctions.pricing import coming_kind, publish_imbalance
from twinbook.engine.rules.cascade import cancel_among_many, cascade_dirty
from twinbook.engine.rules.time.phases import run_timers
from twinbook.engine.rules.time.sessions import CLOSE, OPEN, next_time
from twinbook.engine.rules.time.timers import first_change, first_timer, wake_by
from twinbook.engine.state import expiries
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import is_upgraded

QUIET_TIME = 31 * DAY  # sessions that have done nothing to any order for so long never will


@compiled
def pass_time(state: State) -> None:
    """Do all that is due."""
    if is_upgraded(state):
        _catch_up(state)
    _do_what_is_due(state, False)


@compiled
def _catch_up(state: State) -> None:
    """Do what fell due before now, each thing at its own time, but skip sessions that are idle."""
    venue, now = state.venue, state.venue.time
    has_scanned = now - venue.due > QUIET_TIME
    if has_scanned:  # what is skipped must not depend on a bound that may be early
        venue.instruments_due = _first_change(state)
    quiet_since = _next_due(state)
    while _next_due(state) < now:
        venue.time, before = _next_due(state), (venue.trades, state.order_pool.live)
        target = min(now, expiries.soonest(state))
        is_quiet = state.order_pool.live == 0 or venue.time - quiet_since > QUIET_TIME
        if is_quiet and target - venue.time > QUIET_TIME and _is_idle(state, quiet_since):
            if target == now:
                break
            venue.time = target
        has_scanned |= venue.instruments_due <= venue.time
        _do_what_is_due(state, True)
        if (venue.trades, state.order_pool.live) != before:
            quiet_since = venue.time
    venue.time = now
    if has_scanned:  # which left the imbalance timers out
        wake_by(state, now)


@compiled
def _first_change(state: State) -> int:
    soonest = NEVER
    for instrument_id in range(state.venue.instruments):
        soonest = min(soonest, first_change(state.instruments[instrument_id]))
    return soonest


@compiled
def _next_due(state: State) -> int:
    return min(expiries.soonest(state), state.venue.instruments_due)


@compiled
def _is_idle(state: State, since: int) -> bool:
    """Tell whether only schedules wait, and each book with orders has been through a session."""
    for instrument_id in range(state.venue.instruments):
        instrument = state.instruments[instrument_id]
        if min(instrument.phase_due, instrument.average_due) != NEVER:
            return False
        opens = next_time(state, instrument, OPEN, since) if instrument.orders else NEVER
        if opens != NEVER:
            closes = next_time(state, instrument, CLOSE, opens)
            if (opens if closes == NEVER else closes) >= state.venue.time:
                return False
    return state.venue.halted_until <= state.venue.time


@compiled
def _do_what_is_due(state: State, is_past: bool) -> None:
    """Orders expire first, so that none trades at its time. A past imbalance is not published."""
    venue = state.venue
    while expiries.soonest(state) <= venue.time:
        cancel_among_many(state, state.expiries[expiries.TOP].order, Reason.EXPIRED)
    if venue.instruments_due <= venue.time:
        venue.instruments_due = NEVER
        for instrument_id in range(venue.instruments):
            instrument = state.instruments[instrument_id]
            if _timer_of(instrument, is_past) <= venue.time:
                run_timers(state, instrument_id)
            if instrument.imbalance_due <= venue.time and not is_past:
                publish_imbalance(state, instrument_id, coming_kind(state, instrument_id))
            wake_by(state, _timer_of(instrument, is_past))
    expiries.update_due(state)
    cascade_dirty(state)


@inline
def _timer_of(instrument: InstrumentRow, is_past: bool) -> int:
    return first_change(instrument) if is_past else first_timer(instrument)
