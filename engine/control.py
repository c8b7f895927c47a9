"""Commands that change the venue itself. Each returns whether it was valid, and so applied."""

from twinbook.engine.intrinsics import clear, view_as
from twinbook.engine.jit import compiled
from twinbook.engine.matching import cancel
from twinbook.engine.pool import NIL
from twinbook.engine.records import (
    RULES_VERSION,
    UNKNOWN,
    VENUE,
    Action,
    Column,
    Command,
    Epoch,
    EventKind,
    Listing,
    Opening,
    Parameter,
    Reason,
    Setting,
)
from twinbook.engine.reports import report
from twinbook.engine.state import MOST_ORDERS, State
from twinbook.engine.texts import release_text, take_text


@compiled
def control(state: State, command: Command) -> None:
    """Carry out a control command and answer it."""
    if _apply(state, command):
        report(state, EventKind.APPLIED, UNKNOWN, UNKNOWN)
    else:
        report(state, EventKind.REFUSED, UNKNOWN, UNKNOWN).reason = Reason.INVALID_FIELD


@compiled
def _apply(state: State, command: Command) -> bool:
    if command.action == Action.EPOCH:
        return _begin_epoch(state, view_as(command, Epoch))
    if command.action == Action.LIST_INSTRUMENT:
        return _list_instrument(state, view_as(command, Listing))
    if command.action == Action.OPEN_ACCOUNT:
        return _open_account(state, command.account)
    if command.action == Action.SET:
        return _set(state, view_as(command, Setting))
    if command.action == Action.OPEN_SENDER:
        return _open_sender(state, view_as(command, Opening))
    if command.action == Action.CLOSE_SENDER:
        return _close_sender(state, view_as(command, Opening).number)
    if command.action == Action.CANCEL_SENDER_ORDERS:
        return _cancel_sender_orders(state, view_as(command, Opening).number)
    return False


@compiled
def _begin_epoch(state: State, command: Epoch) -> bool:
    if command.rules_version != RULES_VERSION:
        raise ValueError("the journal uses matching rules that this twinbook lacks; upgrade it")
    state.venue.epoch = command.epoch
    state.venue.rules_version = command.rules_version
    return True


@compiled
def _list_instrument(state: State, listing: Listing) -> bool:
    if (
        listing.instrument != state.venue.instruments
        or min(listing.tick_units, listing.lot_units) < 1
    ):
        return False
    instrument = state.instruments[listing.instrument]
    instrument.name = take_text(state, Column.SYMBOL)
    instrument.tick_units = listing.tick_units
    instrument.tick_places = listing.tick_places
    instrument.lot_units = listing.lot_units
    instrument.lot_places = listing.lot_places
    instrument.max_orders = MOST_ORDERS
    state.venue.instruments += 1
    return True


@compiled
def _open_account(state: State, number: int) -> bool:
    if number != state.venue.accounts:
        return False
    state.accounts[number].name = take_text(state, Column.ACCOUNT)
    state.venue.accounts += 1
    return True


@compiled
def _set(state: State, setting: Setting) -> bool:
    if setting.parameter != Parameter.MAX_ORDERS or not 0 <= setting.value <= MOST_ORDERS:
        return False
    if setting.instrument == UNKNOWN:
        state.venue.max_orders = setting.value
        return True
    if not 0 <= setting.instrument < state.venue.instruments:
        return False
    state.instruments[setting.instrument].max_orders = setting.value
    return True


@compiled
def _open_sender(state: State, opening: Opening) -> bool:
    """Give a sender to a client. One that was open already goes on from its last request."""
    if not VENUE < opening.number <= state.venue.senders:
        return False
    state.venue.senders = max(state.venue.senders, opening.number + 1)
    sender = state.senders[opening.number]
    if sender.opened_seq == 0:
        sender.opened_seq = state.venue.seq
        sender.account = opening.account
        sender.name = take_text(state, Column.SENDER)
    sender.token = opening.token
    sender.cancel_after_ms = opening.cancel_after_ms
    return True


@compiled
def _close_sender(state: State, number: int) -> bool:
    if not VENUE < number < state.venue.senders:
        return False
    release_text(state, state.senders[number].name)
    clear(state.senders[number])
    return True


@compiled
def _cancel_sender_orders(state: State, number: int) -> bool:
    if not VENUE < number < state.venue.senders or state.senders[number].opened_seq == 0:
        return False
    for account in range(state.venue.accounts):
        _cancel_since(state, account, number, state.senders[number].opened_seq)
    return True


@compiled
def _cancel_since(state: State, account: int, sender: int, seq: int) -> None:
    """Cancel newest first. Orders from before `seq` are those of the number's earlier holders."""
    index = state.accounts[account].newest_order
    while index != NIL and state.orders[index].number > seq:
        older = state.orders[index].older
        if state.orders[index].sender == sender:
            cancel(state, index, Reason.DISCONNECTED)
        index = older
