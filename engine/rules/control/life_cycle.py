"""The control commands that end an instrument, an account, an instrument's orders or a trade."""

from twinbook.engine.compiler.intrinsics import is_index, text_of, view_as
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import (
    EVERYONE,
    MAX_PRICE,
    MAX_QTY,
    NEVER,
    UNKNOWN,
    Bust,
    BustedOrders,
    Column,
    EventFlag,
    EventKind,
    Phase,
    Reason,
    Side,
)
from twinbook.engine.rules import bands, risk
from twinbook.engine.rules.cascade import cancel_among_many, cancel_queue
from twinbook.engine.rules.funds.shortfalls import cancel_unpaid, reverse_settlement, was_settled
from twinbook.engine.rules.spreads.legs import legs_of
from twinbook.engine.rules.spreads.listing import set_in_use
from twinbook.engine.state.event_writer import report, report_bare, report_text
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.positions import move_position
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import NO_TEXT, find_text


@inline
def is_listed(state: State, instrument_id: int) -> bool:
    """Tell whether a number is an instrument's, and that is not delisted."""
    is_known = is_index(instrument_id, state.venue.instruments)
    return is_known and state.instruments[instrument_id].delisted == 0


@compiled
def delist(state: State, instrument_id: int) -> bool:
    """End the spreads on an instrument, in the order of their listing, and then the instrument."""
    if not is_listed(state, instrument_id):
        return False
    for number in range(instrument_id + 1, state.venue.instruments):
        for index in legs_of(state.instruments[number]):
            if state.legs[index].instrument == instrument_id and is_listed(state, number):
                _delist_alone(state, number)
    _delist_alone(state, instrument_id)
    return True


@compiled
def cancel_all(state: State, instrument_id: int, reason: int) -> bool:
    """Cancel an instrument's orders, queue by queue."""
    if not is_listed(state, instrument_id):
        return False
    for queue_kind in range(QueueKind.NONE.value):
        cancel_queue(state, instrument_id, queue_kind, reason)
    return True


@compiled
def close_account(state: State, number: int) -> bool:
    """Block an account for good."""
    if not is_index(number, state.venue.accounts) or state.accounts[number].closed:
        return False
    state.accounts[number].closed, state.accounts[number].blocked = state.venue.seq, True
    risk.update_checks(state, number)
    cancel_account_orders(state, number, Reason.ACCOUNT_CLOSED)
    return True


@compiled
def cancel_account_orders(state: State, number: int, reason: int) -> None:
    """Cancel an account's orders, oldest first."""
    while state.accounts[number].oldest_order != NIL:
        cancel_among_many(state, state.accounts[number].oldest_order, reason)


@compiled
def bust(state: State, trade: Bust) -> bool:
    """Reverse the positions and any settlement of a trade that the command repeats, once."""
    if not _is_trade(state, trade) or find_text(state, Column.ORDERS) == NO_TEXT:
        return False
    for index in range(state.venue.busts):
        if state.busts[index].trade_id == trade.trade_id:
            return False
    if was_settled(state, trade) and not reverse_settlement(state, trade):
        return False
    state.busts[state.venue.busts].trade_id = trade.trade_id
    state.venue.busts += 1
    if state.instruments[trade.instrument].legs == 0:  # a spread has no position of its own
        bought = trade.qty if trade.side == Side.BUY else -trade.qty
        move_position(state, trade.account, trade.instrument, -bought)
        move_position(state, trade.maker_account, trade.instrument, bought)
    _report_bust(state, trade)
    if was_settled(state, trade):
        cancel_unpaid(state, trade.account)
        cancel_unpaid(state, trade.maker_account)
    return True


@compiled
def _delist_alone(state: State, instrument_id: int) -> None:
    instrument = state.instruments[instrument_id]
    cancel_all(state, instrument_id, Reason.DELISTED)
    bands.announce_phase(state, instrument_id, Phase.CLOSED, NEVER, Reason.OPERATOR)
    instrument.delisted, instrument.interrupted = state.venue.seq, Phase.CONTINUOUS
    instrument.schedule_due = instrument.average_due = NEVER
    set_in_use(state, instrument, False)
    state.venue.catalog_changes += 1
    report_bare(state, EventKind.DELISTED, EVERYONE, instrument_id)


@inline
def _is_trade(state: State, trade: Bust) -> bool:
    """Tell whether a command's fields could be those of a trade that has taken place."""
    venue = state.venue
    if not is_index(trade.instrument, venue.instruments):
        return False
    is_spread = state.instruments[trade.instrument].legs != 0
    for account, hidden in (
        (trade.maker_account, EventFlag.MAKER_HIDDEN.value),
        (trade.account, EventFlag.TAKER_HIDDEN.value),
    ):
        is_blank = is_spread and account == UNKNOWN
        if (trade.flags & hidden != 0) != is_blank or not (
            is_blank or is_index(account, venue.accounts)
        ):
            return False
    return (
        0 < trade.trade_id <= venue.trades
        and Side.BUY <= trade.side <= Side.SELL
        and 0 < trade.qty <= MAX_QTY
        and -MAX_PRICE <= trade.price <= MAX_PRICE
    )


@inline
def _report_bust(state: State, trade: Bust) -> None:
    for column, account in (
        (Column.MAKER_ID.value, trade.maker_account),
        (Column.ID.value, trade.account),
    ):
        position = find_text(state, column)
        if position != NO_TEXT:
            report_text(state, column, account, trade.instrument, text_of(state.commands[position]))
    orders = view_as(text_of(state.commands[find_text(state, Column.ORDERS)]), BustedOrders)
    event = report(state, EventKind.BUSTED, trade.account, trade.instrument)
    event.side, event.flags, event.reason = trade.side, trade.flags, Reason.OPERATOR
    event.trade_id, event.price, event.qty = trade.trade_id, trade.price, trade.qty
    event.id, event.order, event.maker_account = orders.id, orders.order, trade.maker_account
    event.maker_id, event.maker_order = orders.maker_id, orders.maker_order
