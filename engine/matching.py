"""The matching rules: price-time priority, with each trade at the resting order's price."""

from twinbook.engine.intrinsics import clear
from twinbook.engine.jit import compiled, inline
from twinbook.engine.pool import NIL, take
from twinbook.engine.records import Command, EventKind, Reason, TimeInForce
from twinbook.engine.reports import report_cancelled, report_order, report_trade
from twinbook.engine.resting import (
    discard,
    half_of,
    join_book,
    leave_book,
    opposite,
    rank_of,
    reduce,
    register,
    retire,
)
from twinbook.engine.state import Order, State
from twinbook.engine.validation import modified_terms


@inline
def enter(state: State, command: Command, name: int, id_hash: int) -> None:
    """Accept a valid order, trade what crosses, and rest or cancel the remainder."""
    index = _make_order(state, command, name, id_hash)
    order = state.orders[index]
    report_order(state, EventKind.ACCEPTED, order)
    if _best_within_limit(state, order) != NIL:
        _sweep(state, order)
    if order.qty == 0:
        discard(state, index)
    elif order.tif == TimeInForce.IOC:
        report_cancelled(state, order, Reason.UNFILLED)
        discard(state, index)
    else:
        register(state, index)
        join_book(state, index)


@inline
def cancel(state: State, index: int, reason: int) -> None:
    """End a resting order."""
    report_cancelled(state, state.orders[index], reason)
    leave_book(state, index)
    retire(state, index)


@inline
def modify(state: State, command: Command, index: int) -> None:
    """Apply a valid modify. The order keeps its place unless its price changes or it grows."""
    order = state.orders[index]
    price, qty = modified_terms(command, order)
    if price == order.price and qty <= order.qty:
        reduce(state, order, order.qty - qty)
        report_order(state, EventKind.MODIFIED, order)
        return
    leave_book(state, index)
    order.price = price
    order.qty = qty
    report_order(state, EventKind.MODIFIED, order)
    if _best_within_limit(state, order) != NIL:
        _sweep(state, order)
    if order.qty == 0:
        retire(state, index)
    else:
        join_book(state, index)


@inline
def _best_within_limit(state: State, incoming: Order) -> int:
    """Return the best level of the other side if the order may trade there, or else NIL."""
    side = opposite(incoming.side)
    best = state.halves[half_of(incoming.instrument, side)].best
    within = best != NIL and state.levels[best].rank <= rank_of(side, incoming.price)
    return best if within else NIL


@compiled
def _sweep(state: State, incoming: Order) -> None:
    """Trade with resting orders, best price first and oldest first, as far as the limit allows."""
    while incoming.qty > 0:
        level = _best_within_limit(state, incoming)
        if level == NIL:
            return
        _fill(state, incoming, state.book.first_order(state, level))


@inline
def _fill(state: State, incoming: Order, index: int) -> None:
    resting = state.orders[index]
    qty = min(incoming.qty, resting.qty)
    incoming.qty -= qty
    incoming.filled += qty
    reduce(state, resting, qty)
    resting.filled += qty
    state.venue.trades += 1
    report_trade(state, incoming, resting, resting.price, qty)
    if resting.qty == 0:
        leave_book(state, index)
        retire(state, index)


@inline
def _make_order(state: State, command: Command, name: int, id_hash: int) -> int:
    index = take(state.order_pool, state.orders)
    order = state.orders[index]
    clear(order)
    if name == NIL:
        order.id = command.id
    order.name = name
    order.id_hash = id_hash
    order.number = state.venue.seq
    order.account = command.account
    order.instrument = command.instrument
    order.sender = state.batch.sender
    order.side = command.side
    order.tif = command.tif
    order.price = command.price
    order.qty = command.qty
    return index
