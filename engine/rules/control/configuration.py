"""The control commands that set parameters and phases."""

import numpy as np

from twinbook.engine.compiler.int512 import split, wide
from twinbook.engine.compiler.intrinsics import store_word
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.parameters import SPECS, Scope, Spec
from twinbook.engine.model.times import DAY_MS
from twinbook.engine.records import (
    ABSENT,
    EVERYONE,
    FIRST_RULES,
    NEVER,
    UNKNOWN,
    Parameter,
    Phase,
    PhaseChange,
    Reason,
    Setting,
    Side,
    Stp,
)
from twinbook.engine.rules import bands, risk
from twinbook.engine.rules.cascade import forget_trades
from twinbook.engine.rules.control.calendars import follow_calendars
from twinbook.engine.rules.control.life_cycle import cancel_account_orders, is_listed
from twinbook.engine.rules.funds.shortfalls import hold_at_new_fee, set_bids_held
from twinbook.engine.rules.time import phases
from twinbook.engine.rules.time.timers import after
from twinbook.engine.state import amounts, trails
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.positions import position_of
from twinbook.engine.state.resting_orders import forget_searches, mark_dirty
from twinbook.engine.state.rows import Account, InstrumentRow, VenueRow
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import is_upgraded
from twinbook.engine.structs import Struct, i64

_ROWS: dict[Scope, type[Struct]] = {
    Scope.VENUE: VenueRow,
    Scope.INSTRUMENT: InstrumentRow,
    Scope.ACCOUNT: Account,
}


class _Rule(Struct):
    """A `Spec` as compiled code reads it."""

    scope: i64
    parameter: i64
    lowest: i64
    highest: i64
    default: i64
    since: i64
    offset: i64  # of its field in the scope's row


def _offset(spec: Spec) -> int:
    return _ROWS[spec.scope].offset_of(spec.field) if spec.scope in _ROWS else 0


_RULES = np.array(
    [(s.scope, s.parameter, s.lowest, s.highest, s.default, s.since, _offset(s)) for s in SPECS],
    _Rule.dtype,
)


@compiled
def set_defaults(instrument: InstrumentRow) -> None:
    """Prepare the row of a new instrument, which is blank but for its tick, lot and legs."""
    for position in range(len(_RULES)):
        if _RULES[position].scope == Scope.INSTRUMENT:
            store_word(instrument, _RULES[position].offset, _RULES[position].default)
    instrument.schedule_due = instrument.phase_due = NEVER
    instrument.average_due = instrument.imbalance_due = NEVER
    instrument.band_centre = instrument.last_price = ABSENT
    amounts.measure(instrument)
    bands.measure(instrument)
    forget_trades(instrument)


@compiled
def set_parameter(state: State, setting: Setting) -> bool:
    """Change a parameter of the account, the instrument, both or neither that a command names."""
    account, instrument_id, value = setting.account, setting.instrument, setting.value
    venue = state.venue
    if not (UNKNOWN <= account < venue.accounts and UNKNOWN <= instrument_id < venue.instruments):
        return False
    scope = Scope.ACCOUNT * (account != UNKNOWN) + Scope.INSTRUMENT * (instrument_id != UNKNOWN)
    offset = _find_field(state, scope, setting.parameter, value)
    if offset < 0 or not _may_change(state, scope, setting):
        return False
    is_fee = Parameter.MAKER_FEE_RATE <= setting.parameter <= Parameter.TAKER_FEE_RATE
    if is_fee:
        set_bids_held(state, account, instrument_id, False)
    if scope == Scope.VENUE:
        store_word(venue, offset, value)
        _after_venue_change(state, setting.parameter)
    elif scope == Scope.INSTRUMENT:
        store_word(state.instruments[instrument_id], offset, value)
        _after_instrument_change(state, instrument_id, setting.parameter)
    elif scope == Scope.ACCOUNT:
        store_word(state.accounts[account], offset, value)
        _after_account_change(state, account, setting.parameter)
    else:
        position = position_of(state, account, instrument_id)
        position.position_high, position.position_low = split(wide(value))
    if is_fee:
        hold_at_new_fee(state, account, instrument_id)
    return True


@compiled
def set_phase(state: State, change: PhaseChange) -> bool:
    """Put one instrument, or all, in a phase."""
    timed = change.phase == Phase.AUCTION or change.phase == Phase.HALTED
    if not (
        Phase.CONTINUOUS <= change.phase <= Phase.CLOSED
        and 0 <= change.duration_ms <= (DAY_MS if timed else 0)
        and (change.instrument == EVERYONE or is_listed(state, change.instrument))
    ):
        return False
    until = after(state, change.duration_ms) if change.duration_ms else NEVER
    if change.instrument != EVERYONE:
        phases.enter_phase(state, change.instrument, change.phase, until, Reason.OPERATOR)
        return True
    state.venue.halted_until = 0  # the operator's word for the whole venue replaces a breaker's
    for instrument_id in range(state.venue.instruments):
        # A timed halt of the whole venue must not put an end to a halt that has none.
        if not (
            change.phase == Phase.HALTED and phases.is_suspended(state.instruments[instrument_id])
        ):
            phases.enter_phase(state, instrument_id, change.phase, until, Reason.OPERATOR)
    return True


@inline
def _may_change(state: State, scope: int, setting: Setting) -> bool:
    """Tell whether a setting's owner takes it. A funded instrument's prices must stay positive."""
    if scope == Scope.ACCOUNT:
        return state.accounts[setting.account].closed == 0
    if scope != Scope.INSTRUMENT:
        return True
    is_funded = state.instruments[setting.instrument].quote != NIL
    allows_negative = setting.parameter == Parameter.NEGATIVE_PRICES and setting.value != 0
    return is_listed(state, setting.instrument) and not (is_funded and allows_negative)


@inline
def _find_field(state: State, scope: int, parameter: int, value: int) -> int:
    """Return where a parameter is in its scope's row; -1 if it is not, or `value` is not valid."""
    for position in range(len(_RULES)):
        rule = _RULES[position]
        if rule.scope == scope and rule.parameter == parameter:
            valid = rule.lowest <= value <= rule.highest or value == rule.default
            is_new = rule.since > FIRST_RULES or (
                parameter == Parameter.STP and value == Stp.DECREMENT
            )
            return int(rule.offset) if valid and (is_upgraded(state) or not is_new) else -1
    return -1


@inline
def _after_venue_change(state: State, parameter: int) -> None:
    if parameter == Parameter.UTC_OFFSET:
        state.venue.time_zone = NIL
        follow_calendars(state)
    elif parameter == Parameter.INDEX_REFERENCE:
        state.venue.breaker_level = state.venue.index_value = 0
    elif parameter == Parameter.INDEX_VALUE:
        phases.check_breakers(state)


@inline
def _after_instrument_change(state: State, instrument_id: int, parameter: int) -> None:
    if parameter == Parameter.REFERENCE_PRICE:
        state.instruments[instrument_id].last_price = ABSENT
        forget_trades(state.instruments[instrument_id])
        price = state.instruments[instrument_id].reference_price
        if price != ABSENT:  # newer trailing stops start from it, so none may trail a worse one
            trails.follow(state, instrument_id, Side.BUY, price)
            trails.follow(state, instrument_id, Side.SELL, price)
    if parameter >= Parameter.MIN_ORDER_QTY:
        amounts.measure(state.instruments[instrument_id])
    if Parameter.REFERENCE_PRICE <= parameter <= Parameter.BAND_WINDOW_MS:
        bands.restart(state, instrument_id)
    forget_searches(state, instrument_id)
    mark_dirty(state, instrument_id)


@inline
def _after_account_change(state: State, number: int, parameter: int) -> None:
    risk.update_checks(state, number)
    if parameter == Parameter.STP:
        for instrument_id in range(state.venue.instruments):
            forget_searches(state, instrument_id)
            mark_dirty(state, instrument_id)
    if state.accounts[number].blocked:
        cancel_account_orders(state, number, Reason.ACCOUNT_BLOCKED)
