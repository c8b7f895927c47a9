"""The handlers of a client's commands, which reach only the orders of the client's own account."""

from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import (
    Action,
    Command,
    CommandFlag,
    EventKind,
    Reason,
)
from twinbook.engine.rules.cascade import cascade_after_order
from twinbook.engine.rules.fills import cancel_at
from twinbook.engine.rules.mass_cancel import mass_cancel
from twinbook.engine.rules.matching import cancel_unfilled, enter, modify
from twinbook.engine.rules.shares import claim_combination
from twinbook.engine.rules.sweep import can_fill
from twinbook.engine.rules.validation import check_cancel, check_names, draft_modify, draft_new
from twinbook.engine.state import order_index
from twinbook.engine.state.event_writer import report_terms
from twinbook.engine.state.pool import NIL, take
from twinbook.engine.state.resting_orders import discard, hidden_slices
from twinbook.engine.state.rows import Prefetched
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import keep_text, release_text
from twinbook.engine.state.versions import term_flags
from twinbook.engine.state.work import STEPS_PER_COMMAND, spend


@inline
def serve(state: State, command: Command, prefetched: Prefetched) -> Reason:
    """Apply a command and all that follows from it, or return why it is rejected."""
    reason = check_names(state, command)
    if reason == Reason.NONE:
        # Each looks its id up only now: a processor that guessed the action wrongly learns it here,
        # and not after waiting for the index.
        if command.action == Action.NEW:
            reason = _enter_if_valid(state, command, prefetched)
        elif command.action == Action.CANCEL or command.action == Action.MODIFY:
            reason = _change_if_valid(state, command, prefetched)
        else:
            reason = mass_cancel(state, command)
    return reason


@inline
def _enter_if_valid(state: State, command: Command, prefetched: Prefetched) -> Reason:
    name, id_hash = keep_text(state, prefetched.id_text), prefetched.id_hash
    slot_ref = order_index.search(state, id_hash, command.account, command.id, name)
    index = take(state.order_pool, state.orders)
    order = state.orders[index]
    reason = draft_new(state, command, order, slot_ref.order)
    order.name = name
    if unlikely(reason != Reason.NONE):
        discard(state, index)
        return reason
    if name == NIL:
        order.id = command.id
    order.id_hash = id_hash
    is_rare = command.flags & CommandFlag.MIN_QTY | state.instruments[command.instrument].legs != 0
    if not unlikely(is_rare) or _prepare_rare_order(state, command, index):
        enter(state, index, slot_ref)
    _cascade_if_needed(state, command.instrument)
    return reason


@compiled
def _prepare_rare_order(state: State, command: Command, index: int) -> bool:
    """Claim a valid order's combination. If its minimum cannot fill, end it and return False."""
    order = state.orders[index]
    claim_combination(state, order)
    if term_flags(state) != CommandFlag.MIN_QTY or can_fill(state, order, command.stop_price):
        return True
    report_terms(state, EventKind.ACCEPTED, order)
    cancel_unfilled(state, index)
    return False


@inline
def _change_if_valid(state: State, command: Command, prefetched: Prefetched) -> Reason:
    name = keep_text(state, prefetched.id_text)
    slot_ref = order_index.search(state, prefetched.id_hash, command.account, command.id, name)
    target = slot_ref.order
    release_text(state, name)
    reason = check_cancel(state, command, target)
    if unlikely(reason != Reason.NONE):
        return reason
    instrument_id = state.orders[target].instrument
    if command.action == Action.CANCEL:
        cancel_at(state, slot_ref, Reason.REQUESTED)
    else:
        reason = _modify_if_valid(state, command, target)
    if reason == Reason.NONE:
        _cascade_if_needed(state, instrument_id)
    return reason


@inline
def _cascade_if_needed(state: State, instrument_id: int) -> None:
    if unlikely(state.instruments[instrument_id].needs_cascade != 0):
        cascade_after_order(state, instrument_id)


@inline
def _modify_if_valid(state: State, command: Command, target: int) -> Reason:
    wanted = state.orders[NIL]  # no order has this row, so it can hold the draft
    reason = draft_modify(state, command, wanted, target)
    if reason == Reason.NONE:
        if unlikely(wanted.display_qty != 0):
            added_slices = hidden_slices(wanted) - hidden_slices(state.orders[target])
            spend(state, command.account, STEPS_PER_COMMAND * min(max(0, added_slices), 2**40))
        modify(state, target, wanted)
    return reason
