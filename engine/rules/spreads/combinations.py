"""A client's command that names its instrument by legs. A new order may list that combination."""

from twinbook.engine.compiler.intrinsics import clear, copy
from twinbook.engine.compiler.jit import compiled
from twinbook.engine.records import OFF_GRID, UNKNOWN, Action, Command, CommandFlag, Reason, Side
from twinbook.engine.rules import shares
from twinbook.engine.rules.control.calendars import copy_schedule
from twinbook.engine.rules.control.configuration import set_defaults
from twinbook.engine.rules.spreads.listing import (
    draft_legs,
    find_spread,
    has_delisted_leg,
    has_funded_leg,
    link,
    unlink,
    weigh,
)
from twinbook.engine.rules.time import sessions
from twinbook.engine.rules.time.timers import wake_by
from twinbook.engine.state.resting_orders import opposite
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import spend


@compiled
def resolve(state: State, command: Command) -> Reason:
    """Write the command to `state.resolved`, in the terms of the book that has its legs."""
    venue, resolved = state.venue, state.resolved
    state.batch.instruments, state.batch.max_spread_legs = venue.instruments, venue.max_spread_legs
    draft = state.instruments[venue.instruments]
    number, sign, reason = UNKNOWN, 1, Reason.NONE
    if not 0 <= command.account < venue.accounts:
        reason = Reason.UNKNOWN_ACCOUNT
    elif not weigh(state, draft, draft_legs(state)) or has_delisted_leg(state, draft):
        reason = Reason.INVALID_LEGS
    elif has_funded_leg(state, draft):
        reason = Reason.FUNDED_LEG
    else:
        number, sign = find_spread(state, draft)
        spend(state, command.account, 0)
    if reason == Reason.NONE and number == UNKNOWN and command.action == Action.NEW:
        if shares.may_list_combination(state, command.account):
            number = _list(state)
        else:
            reason = Reason.TOO_MANY_COMBINATIONS
    if not draft.linked:
        clear(draft)
    copy(resolved, command)
    resolved.instrument = number
    if sign < 0:
        resolved.flags |= CommandFlag.REVERSED.value
    if sign < 0 and Side.BUY <= command.side <= Side.SELL:
        resolved.side = opposite(command.side)
    if sign < 0 and command.price > OFF_GRID:
        resolved.price = -command.price
    return reason


@compiled
def withdraw(state: State) -> None:
    """Take back any combination that `resolve` has just listed, as its first order is rejected."""
    if state.venue.instruments > state.batch.instruments:
        state.venue.max_spread_legs = state.batch.max_spread_legs
        state.venue.instruments -= 1
        unlink(state, state.venue.instruments)
        clear(state.instruments[state.venue.instruments])


@compiled
def _list(state: State) -> int:
    """List the draft. It keeps its first leg's hours, so that DAY orders end with the leg's."""
    number = state.venue.instruments
    instrument = state.instruments[number]
    leg = state.instruments[state.legs[instrument.first_leg].instrument]
    set_defaults(instrument)
    copy_schedule(instrument, leg)
    sessions.measure(state, instrument)
    instrument.schedule_due = wake_by(state, sessions.next_change(state, instrument))
    state.venue.instruments += 1
    link(state, number)
    return number
