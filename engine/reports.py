"""Writes events. A row of `events` is valid only until the next one is written."""

from twinbook.engine.intrinsics import clear, copy, text_of
from twinbook.engine.jit import compiled, inline
from twinbook.engine.memory import grow_output
from twinbook.engine.pool import NIL
from twinbook.engine.records import ABSENT, UNKNOWN, Action, Column, Command, Event, EventKind, Text
from twinbook.engine.rows import Lane, Order
from twinbook.engine.state import State


@inline
def report(state: State, kind: int, account: int, instrument: int) -> Event:
    """Append an otherwise blank event, caused by the current command."""
    batch = state.batch
    if batch.events == len(state.events) and not grow_output(state):
        raise MemoryError("no memory for more events")
    event = state.events[batch.events]
    batch.events += 1
    clear(event)
    event.seq = state.venue.seq
    event.time = state.venue.time
    event.request = batch.request
    event.sender = batch.sender
    event.account = account
    event.instrument = instrument
    event.kind = kind
    event.maker_account = UNKNOWN
    return event


@inline
def report_order(state: State, kind: int, order: Order) -> Event:
    """Append an event that describes an order as it now is."""
    if order.name != NIL:
        _report_text(state, Column.ID, order.account, order.instrument, state.texts[order.name])
    event = report(state, kind, order.account, order.instrument)
    event.side = order.side
    event.id = order.id
    event.order = order.number
    event.price = order.price
    event.qty = order.qty
    event.leaves = order.qty
    event.shown = order.qty - order.hidden if order.lane == Lane.SHOWN else 0
    return event


@inline
def report_cancelled(state: State, order: Order, reason: int) -> None:
    """Report the end of an order that has quantity left."""
    event = report_order(state, EventKind.CANCELLED, order)
    event.leaves = event.shown = 0
    event.reason = reason


@inline
def report_trade(state: State, taker: Order, maker: Order, price: int, qty: int) -> Event:
    """Report a fill that both orders' quantities already reflect."""
    if maker.name != NIL:
        name = state.texts[maker.name]
        _report_text(state, Column.MAKER_ID, maker.account, maker.instrument, name)
    event = report_order(state, EventKind.TRADE, taker)
    event.price = price
    event.qty = qty
    event.maker_id = maker.id
    event.maker_order = maker.number
    event.maker_leaves = maker.qty
    event.maker_account = maker.account
    event.trade_id = state.venue.trades
    return event


@compiled
def report_bare(state: State, kind: int, account: int, instrument: int) -> Event:
    """Append an event that concerns no order, and so far has no price and no quantity."""
    event = report(state, kind, account, instrument)
    event.price = event.qty = event.leaves = ABSENT
    return event


@compiled
def report_rejected(state: State, command: Command, reason: int) -> None:
    """Answer a command that changed nothing, repeating what it said."""
    venue, batch = state.venue, state.batch
    account = command.account if 0 <= command.account < venue.accounts else UNKNOWN
    instrument = command.instrument if 0 <= command.instrument < venue.instruments else UNKNOWN
    for position in range(batch.position - batch.texts, batch.position):
        text = state.commands[position]
        _report_text(state, text.column, account, instrument, text_of(text))
    event = report(state, _rejection_of(command.action), account, instrument)
    event.reason = reason
    event.side = command.side
    event.id = command.id
    event.price = command.price
    event.qty = command.qty


@inline
def _rejection_of(action: int) -> int:
    if action == Action.CANCEL or action == Action.MASS_CANCEL:
        return EventKind.CANCEL_REJECTED
    if action == Action.MODIFY:
        return EventKind.MODIFY_REJECTED
    return EventKind.REJECTED


@compiled
def _report_text(state: State, column: int, account: int, instrument: int, text: Text) -> None:
    event = report(state, EventKind.TEXT, account, instrument)
    event.column = column
    copy(text_of(event), text)
