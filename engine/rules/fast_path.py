"""The fast path for the commands that most flow is made of: simple orders that trade nothing.

Each function does exactly what the general rules would, or else changes nothing and returns False.
"""

from twinbook.engine import records
from twinbook.engine.compiler.intrinsics import clear
from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import (
    ABSENT,
    MAX_QTY,
    MAX_TOTAL_QTY,
    Action,
    Command,
    CommandFlag,
    EventKind,
    Phase,
    Reason,
    Side,
    TimeInForce,
)
from twinbook.engine.rules.all_or_none import may_take
from twinbook.engine.rules.validation import is_simple
from twinbook.engine.state import order_index
from twinbook.engine.state.event_writer import report
from twinbook.engine.state.pool import NIL, give_back, take
from twinbook.engine.state.resting_orders import (
    best_within,
    book_side_at,
    dequeue,
    enqueue,
    link_to_account,
    opposite,
    rank_of,
    unlink_from_account,
)
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State


@inline
def serve_fast(state: State, command: Command, id_hash: int) -> bool:
    """Serve a command that has no text. The caller then runs its instrument's cascade."""
    venue = state.venue
    if not (0 <= command.account < venue.accounts and 0 <= command.instrument < venue.instruments):
        return False
    if state.accounts[command.account].checked:
        return False
    if command.action == Action.NEW:
        return _enter(state, command, id_hash)
    if command.action == Action.CANCEL:
        return _cancel(state, command, id_hash)
    return command.action == Action.MODIFY and _modify(state, command, id_hash)


@inline
def _enter(state: State, command: Command, id_hash: int) -> bool:
    account, instrument_id, side = command.account, command.instrument, command.side
    number, price, qty, tif = command.id, command.price, command.qty, command.tif
    if not (is_simple(command) and Side.BUY <= side <= Side.SELL and 0 < qty <= MAX_QTY):
        return False
    slot_ref = order_index.search(state, id_hash, account, number, NIL)
    if slot_ref.order != NIL:
        return False
    if not _is_passive(state, instrument_id, side, price, qty):
        return False
    seq, instrument = state.venue.seq, state.instruments[instrument_id]
    if tif == TimeInForce.IOC:
        accepted = _report(state, EventKind.ACCEPTED, account, instrument_id, side, number, seq)
        _give_terms(accepted, price, qty, 0)
        accepted.tif = tif
        cancelled = _report(state, EventKind.CANCELLED, account, instrument_id, side, number, seq)
        cancelled.price, cancelled.qty, cancelled.reason = price, qty, Reason.UNFILLED
        return True
    if (
        instrument.orders >= instrument.max_orders
        or state.order_pool.live >= state.venue.max_orders
    ):
        return False
    index = take(state.order_pool, state.orders)
    order_index.put(slot_ref, id_hash, index)
    order = state.orders[index]
    clear(order)
    order.id, order.number, order.price, order.qty = number, seq, price, qty
    order.account, order.instrument, order.side = account, instrument_id, side
    order.sender, order.id_hash = state.batch.sender, id_hash
    accepted = _report(state, EventKind.ACCEPTED, account, instrument_id, side, number, seq)
    _give_terms(accepted, price, qty, qty)
    link_to_account(state, index, account, instrument_id)
    enqueue(state, index, instrument_id, QueueKind.SHOWN, side, rank_of(side, price), qty)
    return True


@inline
def _cancel(state: State, command: Command, id_hash: int) -> bool:
    account, instrument_id, number = command.account, command.instrument, command.id
    slot_ref = order_index.search(state, id_hash, account, number, NIL)
    index = slot_ref.order
    order = state.orders[index]
    if index == NIL or not _is_ordinary(order, instrument_id):
        return False
    side, price, qty = order.side, order.price, order.qty
    order_index.vacate(slot_ref)
    cancelled = _report(
        state, EventKind.CANCELLED, account, instrument_id, side, number, order.number
    )
    cancelled.price, cancelled.qty, cancelled.reason = price, qty, Reason.REQUESTED
    dequeue(state, index, instrument_id, side, qty)
    unlink_from_account(state, index, account, instrument_id)
    give_back(state.order_pool, state.orders, index)
    return True


@inline
def _modify(state: State, command: Command, id_hash: int) -> bool:
    """Give an order a new price and quantity, with which it loses its place."""
    account, instrument_id, number = command.account, command.instrument, command.id
    price, qty = command.price, command.qty
    index = order_index.find(state, id_hash, account, number, NIL)
    order = state.orders[index]
    if index == NIL or order.post_only:
        return False
    if not (is_simple(command) and _is_ordinary(order, instrument_id)):
        return False
    side, old_qty = order.side, order.qty
    if (
        command.tif | command.flags & CommandFlag.TOTAL_QTY | order.tif | order.reversed
        or not (command.side == Side.NONE or command.side == side)
        or not 0 < qty <= MAX_QTY - order.filled
        or (price == order.price and qty <= old_qty)
        or not _is_passive(state, instrument_id, side, price, qty)
    ):
        return False
    dequeue(state, index, instrument_id, side, old_qty)
    order.price, order.qty = price, qty
    modified = _report(
        state, EventKind.MODIFIED, account, instrument_id, side, number, order.number
    )
    _give_terms(modified, price, qty, qty)
    enqueue(state, index, instrument_id, QueueKind.SHOWN, side, rank_of(side, price), qty)
    return True


@inline
def _is_ordinary(order: Order, instrument_id: int) -> bool:
    return order.lane | order.display_qty | order.expires == 0 and order.instrument == instrument_id


@inline
def _is_passive(state: State, instrument_id: int, side: int, price: int, qty: int) -> bool:
    """Tell whether an instrument admits an order at this price, and has nothing for it to trade."""
    instrument, other = state.instruments[instrument_id], opposite(side)
    limit = rank_of(other, price)
    return (
        instrument.phase | instrument.linked == Phase.CONTINUOUS
        and price > 0
        and instrument.lower_band <= price <= instrument.upper_band
        and book_side_at(state, instrument_id, QueueKind.SHOWN, side).qty <= MAX_TOTAL_QTY - MAX_QTY
        and best_within(state, instrument_id, QueueKind.SHOWN, other, limit) == NIL
        and not may_take(state, instrument_id, other, limit, qty)
    )


@inline
def _report(
    state: State, kind: int, account: int, instrument_id: int, side: int, id: int, order: int
) -> records.Event:
    event = report(state, kind, account, instrument_id)
    event.side, event.id, event.order = side, id, order
    return event


@inline
def _give_terms(event: records.Event, price: int, qty: int, shown: int) -> None:
    event.price, event.qty, event.leaves, event.shown = price, qty, qty, shown
    event.maker_order = ABSENT
