"""The control commands that move funds in or out: deposits, withdrawals and transfers.

A transfer between two partitions is three commands, any of which may be repeated. The source sends
it, and keeps it in transit. The destination then receives it or turns it down, once and for good.
Last, the source confirms it or takes it back.
"""

from twinbook.engine.compiler.int512 import join, split, wide
from twinbook.engine.compiler.intrinsics import (
    copy,
    is_index,
    same_bytes,
    text_of,
    view_as,
    view_at,
)
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import (
    FEE_ACCOUNT,
    TEXT_BYTES,
    UNKNOWN,
    Action,
    Column,
    Command,
    EventKind,
    MovedFunds,
    MovementStatus,
    Reason,
    Text,
)
from twinbook.engine.state.balances import available_in, credit, find_asset, find_balance
from twinbook.engine.state.event_writer import report_bare, report_text
from twinbook.engine.state.fund_rows import AssetFacts, MovementRow
from twinbook.engine.state.holds import max_amount, smallest_amount
from twinbook.engine.state.movements import add_movement, find_movement
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import NO_TEXT, find_text


@compiled
def move_funds(state: State, command: Command) -> bool:
    """Run a deposit, a withdrawal, or the sending or receiving of a transfer; or reject it."""
    is_transfer = command.action >= Action.SEND_TRANSFER
    reference, given = find_text(state, Column.REFERENCE), find_text(state, Column.FUNDS)
    if given == NO_TEXT or (is_transfer and reference == NO_TEXT):
        return False
    funds = view_as(text_of(state.commands[given]), MovedFunds)
    is_known = command.account == FEE_ACCOUNT or is_index(command.account, state.venue.accounts)
    account = command.account if is_known else UNKNOWN
    reason: int = _check(state, command.action, account, funds).value
    if reference != NO_TEXT:
        text = text_of(state.commands[reference])
        reason = _use_reference(state, text, command.action, account, funds, reason)
        report_text(state, Column.REFERENCE, account, UNKNOWN, text)
    if reason != Reason.NONE:
        _report(state, EventKind.FUNDS_REJECTED, account, funds, reason)
        return True
    is_outward = _is_outward(command.action)
    _change_supply(state, account, funds, -1 if is_outward else 1)
    if command.action == Action.SEND_TRANSFER:
        _change_in_transit(state, funds, 1)
    kind = EventKind.WITHDRAWN if is_outward else EventKind.DEPOSITED
    _report(state, kind, account, funds, Reason.TRANSFER if is_transfer else Reason.NONE)
    return True


@compiled
def end_transfer(state: State, command: Command) -> bool:
    """Confirm a transfer that this partition sent, or take it back. A repeat changes nothing."""
    reference = find_text(state, Column.REFERENCE)
    if reference == NO_TEXT:
        return False
    text, is_return = text_of(state.commands[reference]), command.action == Action.RETURN_TRANSFER
    movement = state.movements[find_movement(state, text)]
    ended = MovementStatus.RETURNED if is_return else MovementStatus.DONE
    if movement.action != Action.SEND_TRANSFER or movement.status != MovementStatus.IN_TRANSIT:
        return movement.action == Action.SEND_TRANSFER and movement.status == ended
    movement.status, funds = ended, _funds_of(movement)
    _change_in_transit(state, funds, -1)
    if is_return:
        _change_supply(state, movement.account, funds, 1)
        report_text(state, Column.REFERENCE, movement.account, UNKNOWN, text)
        _report(state, EventKind.DEPOSITED, movement.account, funds, Reason.TRANSFER_RETURNED)
    return True


@compiled
def _check(state: State, action: int, account: int, funds: MovedFunds) -> Reason:
    number, amount = find_asset(state, funds.asset0, funds.asset1), _amount_of(funds)
    asset = state.assets[number]
    if account == UNKNOWN:
        return Reason.UNKNOWN_ACCOUNT
    if number == NIL:
        return Reason.UNKNOWN_ASSET
    unit = smallest_amount(asset.places)
    if not amount > 0 or amount > amount // unit * unit:
        return Reason.INVALID_AMOUNT
    if _is_outward(action):
        available = available_in(state.balances[find_balance(state, account, number)])
        return Reason.INSUFFICIENT_FUNDS if amount > available else Reason.NONE
    if account != FEE_ACCOUNT and state.accounts[account].closed:
        return Reason.ACCOUNT_CLOSED
    is_too_much = _supply_of(asset) + _in_transit(asset) + amount > max_amount()
    return Reason.TOTAL_OVERFLOW if is_too_much else Reason.NONE


@compiled
def _use_reference(
    state: State, reference: Text, action: int, account: int, funds: MovedFunds, reason: int
) -> int:
    """Return a movement's reason for rejection, if it has one, given what its reference was for.

    A rejected movement leaves its reference free, unless it is a transfer that must now go back.
    """
    index = find_movement(state, reference)
    if index != NIL:
        earlier = state.movements[index]
        is_same = earlier.action == action and earlier.account == account
        if not (is_same and same_bytes(_funds_of(earlier), funds)):
            return Reason.REFERENCE_IN_USE.value
        is_returned = earlier.status == MovementStatus.RETURNED
        return Reason.TRANSFER_RETURNED.value if is_returned else Reason.ALREADY_DONE.value
    if reason == Reason.NONE or action == Action.RECEIVE_TRANSFER:
        movement = add_movement(state, reference)
        copy(_funds_of(movement), funds)
        movement.seq, movement.account, movement.action = state.venue.seq, account, action
        if reason != Reason.NONE:
            movement.status = MovementStatus.RETURNED
        elif action == Action.SEND_TRANSFER:
            movement.status = MovementStatus.IN_TRANSIT
    return reason


@inline
def _is_outward(action: int) -> bool:
    return action == Action.WITHDRAW or action == Action.SEND_TRANSFER


@inline
def _funds_of(movement: MovementRow) -> MovedFunds:
    return view_at(movement, TEXT_BYTES, MovedFunds)


@inline
def _amount_of(funds: MovedFunds) -> int:
    return join(funds.amount_high, funds.amount_low)


@inline
def _supply_of(asset: AssetFacts) -> int:
    return join(asset.supply_high, asset.supply_low)


@inline
def _in_transit(asset: AssetFacts) -> int:
    return join(asset.in_transit_high, asset.in_transit_low)


@compiled
def _change_supply(state: State, account: int, funds: MovedFunds, sign: int) -> None:
    number, change = find_asset(state, funds.asset0, funds.asset1), wide(sign) * _amount_of(funds)
    asset = state.assets[number]
    asset.supply_high, asset.supply_low = split(_supply_of(asset) + change)
    credit(state, account, number, change)


@compiled
def _change_in_transit(state: State, funds: MovedFunds, sign: int) -> None:
    asset = state.assets[find_asset(state, funds.asset0, funds.asset1)]
    in_transit = _in_transit(asset) + wide(sign) * _amount_of(funds)
    asset.in_transit_high, asset.in_transit_low = split(in_transit)


@compiled
def _report(state: State, kind: int, account: int, funds: MovedFunds, reason: int) -> None:
    report_text(state, Column.FUNDS, account, UNKNOWN, view_as(funds, Text))
    report_bare(state, kind, account, UNKNOWN).reason = reason
