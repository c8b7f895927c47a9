"""A spread order's part in one leg, as an outright order that lasts for one trade."""

from twinbook.engine.compiler.intrinsics import copy
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import EventFlag
from twinbook.engine.rules.spreads.legs import legs_of, side_on
from twinbook.engine.state.event_writer import report_trade
from twinbook.engine.state.pool import give_back, take
from twinbook.engine.state.positions import add_fill
from twinbook.engine.state.rows import LegRow, Order, QueueKind
from twinbook.engine.state.tables import State

LEG_ORDERS = 2  # rows of `orders` that are borrowed at once
BOTH_LEGS = EventFlag.TAKER_LEG.value | EventFlag.MAKER_LEG.value


@compiled
def borrow_leg(state: State, order: Order, leg: LegRow, units: int) -> int:
    """Return the leg of an order that has just filled `units`, before the leg has traded them."""
    index = take(state.order_pool, state.orders)
    part = state.orders[index]
    copy(part, order)
    part.instrument, part.side, part.lane = leg.instrument, side_on(leg, order.side), QueueKind.NONE
    part.qty, part.display_qty, part.hidden = (order.qty + units) * abs(leg.ratio), 0, 0
    return index


@inline
def return_leg(state: State, index: int) -> None:
    """End what `borrow_leg` made."""
    give_back(state.order_pool, state.orders, index)


@compiled
def trade_legs(state: State, taker: Order, maker: Order, units: int) -> None:
    """Trade every leg between two orders of one spread."""
    for index in legs_of(state.instruments[taker.instrument]):
        trade_leg(state, taker, state.legs[index], maker, state.legs[index], units, 0)


@compiled
def trade_leg(
    state: State, taker: Order, leg: LegRow, maker: Order, maker_leg: LegRow, units: int, flags: int
) -> None:
    """Trade an outright between two spread orders. No book sets its price, so it is no last one."""
    taking, making = (
        borrow_leg(state, taker, leg, units),
        borrow_leg(state, maker, maker_leg, units),
    )
    price, qty = state.instruments[leg.instrument].trade_price, units * abs(leg.ratio)
    for part in (state.orders[taking], state.orders[making]):
        part.qty -= qty
        add_fill(state, part, qty)
    report_trade(state, state.orders[taking], state.orders[making], price, qty, flags | BOTH_LEGS)
    return_leg(state, making)
    return_leg(state, taking)
