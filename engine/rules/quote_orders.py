"""Market orders by amount of money, each of which becomes an order for so many lots as it arrives.

Such an order trades only with the shown orders of its own book, whose prices are known beforehand.
"""

from twinbook.engine.compiler.int512 import narrow, wide
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import (
    MAX_QTY,
    MAX_TOTAL_QTY,
    QUOTE_BASE,
    Command,
    CommandFlag,
    Side,
    Stp,
)
from twinbook.engine.rules.self_trade import offered_by_others, stp_of
from twinbook.engine.state.holds import cost_of, quote_amount
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import book_side_at, is_funded, opposite, rank_of
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import term_flags
from twinbook.engine.state.work import spend


@inline
def is_by_quote(state: State, order: Order) -> bool:
    """Tell whether an order is the current command's, and that gave an amount of money."""
    return order.number == state.venue.seq and term_flags(state) == CommandFlag.QUOTE_QTY


@inline
def amount_of(command: Command) -> int:
    """Return a command's amount of money as a wide number of ticks times lots."""
    return wide(command.spare32) * QUOTE_BASE + command.stop_price


@compiled
def lots_for(state: State, order: Order, amount: int) -> int:
    """Return the most lots of the other side, best first, that an amount covers."""
    side, lots = opposite(order.side), 0
    level = book_side_at(state, order.instrument, QueueKind.SHOWN, side).best
    pays_fees = is_funded(state, order) and order.side == Side.BUY
    if pays_fees:
        amount = amount * quote_amount(state.funded_terms[order.instrument], 1, 1)
    while level != NIL and lots < MAX_QTY:
        spend(state, order.account, 1)
        price, offered = rank_of(side, state.levels[level].rank), state.levels[level].qty
        if price <= 0:  # from a time when the instrument took such prices
            break
        if stp_of(state, order) == Stp.CANCEL_MAKER:
            offered = offered_by_others(state, order, level, MAX_TOTAL_QTY)
        offered = min(offered, MAX_QTY - lots)
        lot_cost = cost_of(state, order, price, 1) if pays_fees else wide(price)
        if lot_cost * offered > amount:
            return lots + narrow(amount // lot_cost)
        lots, amount = lots + offered, amount - lot_cost * offered
        level = state.book.next_level(state, level)
    return lots
