"""The handler of each control command, and those for epochs, listings, accounts and senders."""

from twinbook.engine.compiler.intrinsics import clear, view_as
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.catalog import MAX_STEP_DIGITS
from twinbook.engine.records import (
    FIRST_RULES,
    RULES_VERSION,
    UNKNOWN,
    VENUE,
    Action,
    AssetListing,
    Bust,
    CalendarChange,
    Column,
    Command,
    Epoch,
    EventKind,
    Funding,
    Listing,
    Opening,
    Phase,
    PhaseChange,
    Reason,
    Scheduling,
    Setting,
)
from twinbook.engine.rules.cascade import cancel_among_many, cascade_dirty
from twinbook.engine.rules.control import assets, calendars, configuration, life_cycle, movements
from twinbook.engine.rules.spreads.legs import is_combination
from twinbook.engine.rules.spreads.listing import (
    draft_legs,
    find_spread,
    has_delisted_leg,
    has_funded_leg,
    link,
    weigh,
)
from twinbook.engine.rules.time import sessions
from twinbook.engine.rules.time.phases import adopt_schedule, apply_breaker
from twinbook.engine.state.event_writer import report
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import InstrumentRow
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import NO_TEXT, find_text, release_text, take_text
from twinbook.engine.state.versions import is_upgraded
from twinbook.engine.state.work import spend


@compiled
def control(state: State, command: Command) -> None:
    """Carry out a control command, and answer with what a feed must know of it."""
    if _apply(state, command):
        cascade_dirty(state)
        answer = report(state, EventKind.APPLIED, UNKNOWN, UNKNOWN)
    else:
        answer = report(state, EventKind.REFUSED, UNKNOWN, UNKNOWN)
        answer.reason = Reason.INVALID_FIELD
    answer.column = command.action
    if command.action == Action.EPOCH:
        answer.order = state.venue.epoch
        answer.maker_leaves = state.venue.rules_version if is_upgraded(state) else 0
    elif command.action == Action.SET and answer.kind == EventKind.APPLIED:
        setting = view_as(command, Setting)
        answer.instrument = setting.instrument
        answer.order, answer.maker_leaves = setting.parameter, setting.value
        answer.maker_account = setting.account if is_upgraded(state) else UNKNOWN


@compiled
def _apply(state: State, command: Command) -> bool:
    if command.action == Action.EPOCH:
        return _begin_epoch(state, view_as(command, Epoch))
    if command.action == Action.LIST_INSTRUMENT:
        return _list_instrument(state, view_as(command, Listing))
    if command.action == Action.OPEN_ACCOUNT:
        return _open_account(state, command.account)
    if command.action == Action.SET:
        return configuration.set_parameter(state, view_as(command, Setting))
    if command.action == Action.SET_PHASE:
        return configuration.set_phase(state, view_as(command, PhaseChange))
    if command.action == Action.SET_SCHEDULE:
        return calendars.set_schedule(state, view_as(command, Scheduling))
    if command.action == Action.OPEN_SENDER:
        return _open_sender(state, view_as(command, Opening))
    if command.action == Action.CLOSE_SENDER:
        return _close_sender(state, view_as(command, Opening).number)
    if command.action == Action.CANCEL_SENDER_ORDERS:
        return _cancel_sender_orders(state, view_as(command, Opening).number)
    if command.action == Action.TICK:
        return True  # whatever was due has been done, as before any command
    return is_upgraded(state) and _apply_since_upgrade(state, command)


@compiled
def _apply_since_upgrade(state: State, command: Command) -> bool:
    if command.action == Action.DELIST:
        return life_cycle.delist(state, command.instrument)
    if command.action == Action.CLOSE_ACCOUNT:
        return life_cycle.close_account(state, command.account)
    if command.action == Action.CANCEL_ALL:
        return life_cycle.cancel_all(state, command.instrument, Reason.OPERATOR)
    if command.action == Action.BUST:
        return life_cycle.bust(state, view_as(command, Bust))
    if command.action == Action.SET_CALENDAR:
        return calendars.set_calendar(state, view_as(command, CalendarChange))
    if command.action == Action.ADD_ASSET:
        return assets.add_asset(state, view_as(command, AssetListing))
    if command.action == Action.FUND_INSTRUMENT:
        return assets.fund_instrument(state, view_as(command, Funding))
    if Action.DEPOSIT <= command.action <= Action.RECEIVE_TRANSFER:
        return movements.move_funds(state, command)
    if Action.CONFIRM_TRANSFER <= command.action <= Action.RETURN_TRANSFER:
        return movements.end_transfer(state, command)
    return False


@compiled
def _begin_epoch(state: State, command: Epoch) -> bool:
    if not FIRST_RULES <= command.rules_version <= RULES_VERSION:
        raise ValueError("the journal uses matching rules that this twinbook lacks; upgrade it")
    venue = state.venue
    present = RULES_VERSION if venue.rules_version == 0 and venue.seq > 1 else venue.rules_version
    venue.epoch, venue.rules_version = command.epoch, max(present, command.rules_version)
    venue.catalog_changes += venue.rules_version != present
    return True


@compiled
def _list_instrument(state: State, listing: Listing) -> bool:
    if (
        listing.instrument != state.venue.instruments
        or not _is_step(listing.tick_units, listing.tick_places)
        or not _is_step(listing.lot_units, listing.lot_places)
    ):
        return False
    instrument = state.instruments[listing.instrument]
    legs = draft_legs(state)
    if legs and not _make_way_for_spread(state, instrument, legs, listing):
        clear(instrument)
        return False
    instrument.name = take_text(state, Column.SYMBOL)
    instrument.tick_units = listing.tick_units
    instrument.tick_places = listing.tick_places
    instrument.lot_units = listing.lot_units
    instrument.lot_places = listing.lot_places
    configuration.set_defaults(instrument)
    sessions.measure(state, instrument)
    state.venue.instruments += 1
    if legs:
        link(state, listing.instrument)
    if state.venue.days:
        calendars.inherit_schedule(state, listing.instrument)
    else:
        adopt_schedule(state, listing.instrument, Phase.CONTINUOUS)
    apply_breaker(state, listing.instrument)
    return True


@inline
def _make_way_for_spread(state: State, spread: InstrumentRow, legs: int, listing: Listing) -> bool:
    """Tell whether a spread can be listed. With a name, it replaces a combination of its legs."""
    if not (
        weigh(state, spread, legs)
        and not (has_delisted_leg(state, spread) or has_funded_leg(state, spread))
        and (spread.tick_units, spread.tick_places) == (listing.tick_units, listing.tick_places)
        and (spread.lot_units, spread.lot_places) == (listing.lot_units, listing.lot_places)
    ):
        return False
    existing, _ = find_spread(state, spread)
    return existing == UNKNOWN or (
        is_upgraded(state)
        and is_combination(state.instruments[existing])
        and find_text(state, Column.SYMBOL) != NO_TEXT
        and life_cycle.delist(state, existing)
    )


@inline
def _is_step(units: int, places: int) -> bool:
    return 0 < units < 10**MAX_STEP_DIGITS and 0 <= places <= MAX_STEP_DIGITS


@compiled
def _open_account(state: State, number: int) -> bool:
    if number != state.venue.accounts:
        return False
    state.accounts[number].name = take_text(state, Column.ACCOUNT)
    state.venue.accounts += 1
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
        spend(state, state.senders[sender].account, 1)
        if state.orders[index].sender == sender:
            cancel_among_many(state, index, Reason.DISCONNECTED)
        index = older
