"""A short way for the commands that most flow is made of: plain orders that trade nothing.

Each function does exactly what the general rules would, or else changes nothing and returns False.
"""

from twinbook.engine.compiler.intrinsics import clear
from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import (
    ABSENT,
    MAX_QTY,
    MAX_TOTAL_QTY,
    Action,
    Command,
    CommandFlag,
    Event,
    EventKind,
    Phase,
    Reason,
    Side,
    TimeInForce,
)
from twinbook.engine.rules.all_or_none import may_take
from twinbook.engine.rules.validation import is_plain
from twinbook.engine.state import order_index
from twinbook.engine.state.event_writer import report
from twinbook.engine.state.pool import NIL, give_back, take
from twinbook.engine.state.resting_orders import (
    best_within,
    delist,
    dequeue,
    enlist,
    enqueue,
    half_at,
    opposite,
    rank_of,
)
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State


@inline
def serve_plain(state: State, command: Command, id_hash: int) -> bool:
    """Serve a command that has no text. The caller then settles the instrument that it names."""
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
    account, instrument, side = command.account, command.instrument, command.side
    number, price, qty, tif = command.id, command.price, command.qty, command.tif
    if not (is_plain(command) and Side.BUY <= side <= Side.SELL and 0 < qty <= MAX_QTY):
        return False
    place = order_index.search(state, id_hash, account, number, NIL)
    if place.order != NIL:
        return False
    if not _is_passive(state, instrument, side, price, qty):
        return False
    seq, market = state.venue.seq, state.instruments[instrument]
    if tif == TimeInForce.IOC:
        accepted = _report(state, EventKind.ACCEPTED, account, instrument, side, number, seq)
        _give_terms(accepted, price, qty, 0)
        accepted.tif = tif
        cancelled = _report(state, EventKind.CANCELLED, account, instrument, side, number, seq)
        cancelled.price, cancelled.qty, cancelled.reason = price, qty, Reason.UNFILLED
        return True
    if market.orders >= market.max_orders or state.order_pool.live >= state.venue.max_orders:
        return False
    index = take(state.order_pool, state.orders)
    order_index.put(place, id_hash, index)
    order = state.orders[index]
    clear(order)
    order.id, order.number, order.price, order.qty = number, seq, price, qty
    order.account, order.instrument, order.side = account, instrument, side
    order.sender, order.id_hash = state.batch.sender, id_hash
    accepted = _report(state, EventKind.ACCEPTED, account, instrument, side, number, seq)
    _give_terms(accepted, price, qty, qty)
    enlist(state, index, account, instrument)
    enqueue(state, index, instrument, QueueKind.SHOWN, side, rank_of(side, price), qty)
    return True


@inline
def _cancel(state: State, command: Command, id_hash: int) -> bool:
    account, instrument, number = command.account, command.instrument, command.id
    place = order_index.search(state, id_hash, account, number, NIL)
    index = place.order
    order = state.orders[index]
    if index == NIL or not _is_ordinary(order, instrument):
        return False
    side, price, qty = order.side, order.price, order.qty
    order_index.vacate(place)
    cancelled = _report(state, EventKind.CANCELLED, account, instrument, side, number, order.number)
    cancelled.price, cancelled.qty, cancelled.reason = price, qty, Reason.REQUESTED
    dequeue(state, index, instrument, side, qty)
    delist(state, index, account, instrument)
    give_back(state.order_pool, state.orders, index)
    return True


@inline
def _modify(state: State, command: Command, id_hash: int) -> bool:
    """Give an order a new price and quantity, with which it loses its place."""
    account, instrument, number = command.account, command.instrument, command.id
    price, qty = command.price, command.qty
    index = order_index.find(state, id_hash, account, number, NIL)
    order = state.orders[index]
    if index == NIL or order.post_only:
        return False
    if not (is_plain(command) and _is_ordinary(order, instrument)):
        return False
    side, old_qty = order.side, order.qty
    if (
        command.tif | command.flags & CommandFlag.TOTAL_QTY | order.tif | order.reversed
        or not (command.side == Side.NONE or command.side == side)
        or not 0 < qty <= MAX_QTY - order.filled
        or (price == order.price and qty <= old_qty)
        or not _is_passive(state, instrument, side, price, qty)
    ):
        return False
    dequeue(state, index, instrument, side, old_qty)
    order.price, order.qty = price, qty
    modified = _report(state, EventKind.MODIFIED, account, instrument, side, number, order.number)
    _give_terms(modified, price, qty, qty)
    enqueue(state, index, instrument, QueueKind.SHOWN, side, rank_of(side, price), qty)
    return True


@inline
def _is_ordinary(order: Order, instrument: int) -> bool:
    return order.lane | order.display_qty | order.expires == 0 and order.instrument == instrument


@inline
def _is_passive(state: State, instrument: int, side: int, price: int, qty: int) -> bool:
    """Tell whether a market admits an order at this price, and has nothing for it to trade."""
    market, other = state.instruments[instrument], opposite(side)
    limit = rank_of(other, price)
    return (
        market.phase | market.linked == Phase.CONTINUOUS
        and price > 0
        and market.lower_band <= price <= market.upper_band
        and half_at(state, instrument, QueueKind.SHOWN, side).qty <= MAX_TOTAL_QTY - MAX_QTY
        and best_within(state, instrument, QueueKind.SHOWN, other, limit) == NIL
        and not may_take(state, instrument, other, limit, qty)
    )


@inline
def _report(
    state: State, kind: int, account: int, instrument: int, side: int, id: int, order: int
) -> Event:
    event = report(state, kind, account, instrument)
    event.side, event.id, event.order = side, id, order
    return event


@inline
def _give_terms(event: Event, price: int, qty: int, shown: int) -> None:
    event.price, event.qty, event.leaves, event.shown = price, qty, qty, shown
    event.maker_order = ABSENT
