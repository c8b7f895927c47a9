"""The writers of event records. A row of `events` is valid only until the next is written."""

from twinbook.engine import records
from twinbook.engine.compiler.intrinsics import choose, clear, copy, text_of, unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.compiler.memory import grow_output
from twinbook.engine.records import (
    ABSENT,
    UNKNOWN,
    Action,
    Column,
    EventFlag,
    EventKind,
    Reason,
    Text,
)
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import opposite
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import first_record
from twinbook.engine.state.trails import trail_of


@inline
def report(state: State, kind: int, account: int, instrument_id: int) -> records.Event:
    """Append an otherwise blank event, caused by the current command."""
    batch = state.batch
    if unlikely(batch.events == len(state.events)) and not grow_output(state):
        raise MemoryError("no memory for more events")
    event = state.events[batch.events]
    batch.events += 1
    clear(event)
    event.seq = state.venue.seq
    event.time = state.venue.time
    event.request = batch.request
    event.sender = batch.sender
    event.account = account
    event.instrument = instrument_id
    event.kind = kind
    event.maker_account = UNKNOWN
    return event


@inline
def report_order(state: State, kind: int, order: Order) -> records.Event:
    """Append an event that describes an order as it now is."""
    if order.name != NIL:
        report_text(state, Column.ID, order.account, order.instrument, state.texts[order.name])
    event = report(state, kind, order.account, order.instrument)
    event.side = order.side
    event.id = order.id
    event.order = order.number
    event.price = order.price
    event.qty = order.qty
    event.leaves = order.qty
    event.shown = choose(order.lane == QueueKind.SHOWN, order.qty - order.hidden, 0)
    return event


@inline
def report_terms(state: State, kind: int, order: Order) -> records.Event:
    """Append an event that gives an order new terms, the rarer of them in the maker's fields."""
    event = report_order(state, kind, order)
    event.tif = order.tif
    event.maker_order = choose(order.lane == QueueKind.STOP, order.stop_price, ABSENT)
    event.maker_leaves = order.expires
    if unlikely(order.lane == QueueKind.TRAILING_STOP):
        event.maker_id = trail_of(order)
    return event


@inline
def report_cancelled(state: State, order: Order, reason: int) -> None:
    """Report the end of an order that has quantity left."""
    event = report_order(state, EventKind.CANCELLED, order)
    event.leaves = event.shown = 0
    event.reason = reason


@inline
def report_trade(
    state: State, taker: Order, maker: Order, price: int, qty: int, flags: int
) -> None:
    """Report a fill that both orders' quantities already reflect."""
    _report_maker_name(state, maker)
    event = report_order(state, EventKind.TRADE, taker)
    _describe_maker(event, maker)
    _describe_trade(state, event, price, qty, flags)


@compiled
def report_spread_fill(state: State, order: Order, rests: bool, price: int, qty: int) -> None:
    """Report a spread order's fill by other books. The other party is blank: see the legs."""
    if rests:
        _report_maker_name(state, order)
        event = report(state, EventKind.TRADE, UNKNOWN, order.instrument)
        event.side = opposite(order.side)
        _describe_maker(event, order)
    else:
        event = report_order(state, EventKind.TRADE, order)
    blank = EventFlag.TAKER_HIDDEN.value if rests else EventFlag.MAKER_HIDDEN.value
    _describe_trade(state, event, price, qty, blank | EventFlag.IMPLIED.value)


@compiled
def report_bare(state: State, kind: int, account: int, instrument_id: int) -> records.Event:
    """Append an event that concerns no order, and so far has no price and no quantity."""
    event = report(state, kind, account, instrument_id)
    event.price = event.qty = event.leaves = ABSENT
    return event


@compiled
def report_rejected(state: State, reason: int) -> None:
    """Answer the current command, which changed nothing, repeating what it said."""
    venue, batch = state.venue, state.batch
    command = state.commands[batch.position]
    account = command.account if 0 <= command.account < venue.accounts else UNKNOWN
    instrument_id = command.instrument if 0 <= command.instrument < venue.instruments else UNKNOWN
    for position in range(first_record(state, batch.position), batch.position):
        text = state.commands[position]
        if text.column != Column.LEGS:
            report_text(state, text.column, account, instrument_id, text_of(text))
    event = report(state, _rejection_of(command.action), account, instrument_id)
    event.reason = reason
    event.side = command.side
    event.id = command.id
    event.price = command.price
    event.qty = command.qty


@inline
def _report_maker_name(state: State, maker: Order) -> None:
    if maker.name != NIL:
        name = state.texts[maker.name]
        report_text(state, Column.MAKER_ID, maker.account, maker.instrument, name)


@inline
def _describe_maker(trade: records.Event, maker: Order) -> None:
    trade.maker_id = maker.id
    trade.maker_order = maker.number
    trade.maker_leaves = maker.qty
    trade.maker_account = maker.account


@inline
def _describe_trade(state: State, trade: records.Event, price: int, qty: int, flags: int) -> None:
    trade.flags = flags
    if flags >= EventFlag.IMPLIED:
        trade.reason = Reason.IMPLIED + flags // EventFlag.TAKER_LEG.value
    trade.price = price
    trade.qty = qty
    trade.trade_id = state.venue.trades = state.venue.trades + 1


@inline
def _rejection_of(action: int) -> int:
    if action == Action.CANCEL or action == Action.MASS_CANCEL:
        return EventKind.CANCEL_REJECTED
    if action == Action.MODIFY:
        return EventKind.MODIFY_REJECTED
    return EventKind.REJECTED


@inline
def report_text(state: State, column: int, account: int, instrument_id: int, text: Text) -> None:
    """Append a text record, which belongs to the next event that is not one."""
    event = report(state, EventKind.TEXT, account, instrument_id)
    event.column = column
    copy(text_of(event), text)
