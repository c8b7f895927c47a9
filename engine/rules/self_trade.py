"""Self-trade prevention. The taker's mode decides."""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Allocation, EventFlag, EventKind, Reason, Stp
from twinbook.engine.rules.fills import cancel, shown
from twinbook.engine.state.event_writer import report_terms
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import cut_slice, shrink
from twinbook.engine.state.rows import Order
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import spend


@inline
def stp_of(state: State, taker: Order) -> int:
    """Return the self-trade prevention that applies to an order."""
    return taker.stp if taker.stp else state.accounts[taker.account].stp


@compiled
def prevent(state: State, taker: Order, index: int) -> Reason:
    """Keep an order from a resting one of its account. Return why the taker ends, if it does."""
    qty = min(taker.qty, state.orders[index].qty)
    taker_ends, _ = _prevent_at_maker(state, taker, index)
    if taker_ends:
        return Reason.SELF_TRADE
    if stp_of(state, taker) == Stp.DECREMENT:
        taker.qty -= qty
        cut_slice(taker)
        _report_decrement(state, taker)
    return Reason.NONE


@compiled
def prevent_between(state: State, taking: int, making: int) -> tuple[bool, bool]:
    """Keep two resting orders of one account apart. Return whether each of them has ended."""
    taker = state.orders[taking]
    qty = min(taker.qty, state.orders[making].qty)
    taker_ends, maker_ends = _prevent_at_maker(state, taker, making)
    if taker_ends:
        cancel(state, taking, Reason.SELF_TRADE)
    elif stp_of(state, taker) == Stp.DECREMENT:
        _decrement(state, taker, qty)
    return taker_ends, maker_ends


@compiled
def _prevent_at_maker(state: State, taker: Order, index: int) -> tuple[bool, bool]:
    """Cancel or reduce the maker. Return whether the taker must end, and whether the maker has."""
    stp, maker = stp_of(state, taker), state.orders[index]
    taker_ends, maker_ends = stp != Stp.CANCEL_MAKER, stp != Stp.CANCEL_TAKER
    if stp == Stp.DECREMENT:
        taker_ends, maker_ends = taker.qty <= maker.qty, maker.qty <= taker.qty
    if maker_ends:
        cancel(state, index, Reason.SELF_TRADE)
    elif stp == Stp.DECREMENT:
        _decrement(state, maker, taker.qty)
    return taker_ends, maker_ends


@compiled
def _decrement(state: State, order: Order, qty: int) -> None:
    shrink(state, order, qty)
    _report_decrement(state, order)


@compiled
def _report_decrement(state: State, order: Order) -> None:
    event = report_terms(state, EventKind.MODIFIED, order)
    event.flags, event.reason = EventFlag.KEPT_PLACE, Reason.SELF_TRADE


@inline
def avoids(state: State, taker: Order, maker: Order, both_rest: bool) -> bool:
    """Tell whether two orders may not trade. Where both rest, either one's mode counts."""
    if taker.account != maker.account:
        return False
    return stp_of(state, taker) != Stp.NONE or (both_rest and maker.stp != Stp.NONE)


@compiled
def first_avoided(state: State, taker: Order, level: int, qty: int, both_rest: bool) -> int:
    """Return the first order that `taker` avoids among those that `qty` reaches in a level."""
    index = state.book.first_order(state, level) if both_rest or stp_of(state, taker) else NIL
    while index != NIL and qty > 0:
        spend(state, taker.account, 1)
        maker = state.orders[index]
        if avoids(state, taker, maker, both_rest):
            return index
        if state.instruments[maker.instrument].allocation == Allocation.PRICE_TIME:
            qty -= shown(maker)
        index = state.book.next_order(state, index)
    return NIL


@compiled
def any_avoided(state: State, first_level: int, second_level: int) -> bool:
    """Tell whether any order of one level may not trade with one of another."""
    search = state.batch.searches = state.batch.searches + 1
    index = state.book.first_order(state, first_level)
    while index != NIL:
        order = state.orders[index]
        account = state.accounts[order.account]
        account.last_search = max(
            account.last_search, 2 * search + (stp_of(state, order) != Stp.NONE)
        )
        index = state.book.next_order(state, index)
    index = state.book.first_order(state, second_level)
    while index != NIL:
        order = state.orders[index]
        if state.accounts[order.account].last_search + (order.stp != Stp.NONE) > 2 * search:
            return True
        index = state.book.next_order(state, index)
    return False


@compiled
def offered_by_others(state: State, taker: Order, level: int, wanted: int) -> int:
    """Return what a level gives under self-trade prevention, or -1 if that cuts the taker."""
    in_turn = state.instruments[taker.instrument].allocation == Allocation.PRICE_TIME
    total = on_show = 0
    index = state.book.first_order(state, level)
    # An iceberg's next slice would stand behind the taker's own order, so only slices count here.
    while index != NIL and not (in_turn and on_show >= wanted):
        spend(state, taker.account, 1)
        maker = state.orders[index]
        if maker.account != taker.account:
            total += maker.qty
            on_show += shown(maker)
        elif stp_of(state, taker) != Stp.CANCEL_MAKER:
            return -1
        index = state.book.next_order(state, index)
    return total
