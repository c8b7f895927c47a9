"""The bookkeeping of live orders: their queues, the id index, accounts' lists and every total."""

from twinbook.engine.compiler.intrinsics import choose, unlikely, view_at
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import ABSENT, NO_RANK, OrderType, Side, TimeInForce
from twinbook.engine.state import expiries, holds, order_groups, order_index, positions, trails
from twinbook.engine.state.order_index import IdSlotRef
from twinbook.engine.state.pool import NIL, give_back
from twinbook.engine.state.rows import (
    BOOK_SIDES,
    Account,
    BookSide,
    InstrumentRow,
    Order,
    QueueKind,
    SideTotal,
)
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import release_text

BUY_QTY_AT, TOTAL_BYTES = InstrumentRow.offset_of("buy_qty"), SideTotal.dtype.itemsize
MARKET_RANK = -NO_RANK  # of a market order that waits for an auction


@inline
def opposite(side: int) -> int:
    """Return the side that `side` trades with."""
    return Side.BUY + Side.SELL - side


@inline
def book_side_index(instrument_id: int, queue_kind: int, side: int) -> int:
    """Return the row of `halves` for one side of an instrument, in one kind of queue."""
    return BOOK_SIDES * instrument_id + 2 * queue_kind + side - Side.BUY


@inline
def book_side_at(state: State, instrument_id: int, queue_kind: int, side: int) -> BookSide:
    """Return the row that `book_side_index` names."""
    return state.halves[book_side_index(instrument_id, queue_kind, side)]


@inline
def total_of(instrument: InstrumentRow, side: int) -> SideTotal:
    """Return all that one side of an instrument has open, with no branch on the side."""
    return view_at(instrument, BUY_QTY_AT + (side - Side.BUY) * TOTAL_BYTES, SideTotal)


@inline
def first_in(state: State, instrument_id: int, queue_kind: int, side: int) -> int:
    """Return the first order of a book side, or NIL."""
    best = book_side_at(state, instrument_id, queue_kind, side).best
    return NIL if best == NIL else state.book.first_order(state, best)


@compiled
def next_in_side(state: State, index: int) -> int:
    """Return the order behind this one in its book side, at this price or the next; or NIL."""
    following = state.book.next_order(state, index)
    if following != NIL:
        return following
    level = state.book.next_level(state, state.orders[index].level)
    return NIL if level == NIL else state.book.first_order(state, level)


@inline
def rank_of(side: int, price: int) -> int:
    """Turn a price into a rank, in which lower is better on both sides, or a rank into a price."""
    return choose(side == Side.BUY, -price, price)


@inline
def queue_rank(order: Order) -> int:
    """Return the rank of an order's level. Of stops, the first to be reached ranks best."""
    if unlikely(order.lane >= QueueKind.STOP):
        return _waiting_rank(order)
    return rank_of(order.side, order.price)


@compiled
def _waiting_rank(order: Order) -> int:
    if order.lane == QueueKind.STOP:
        return -rank_of(order.side, order.stop_price)
    return MARKET_RANK if order.price == ABSENT else rank_of(order.side, order.price)


@inline
def is_waiting(order: Order) -> bool:
    """Tell whether an order can trade only after a trigger, or only in an auction."""
    return QueueKind.STOP <= order.lane < QueueKind.NONE


@inline
def is_funded(state: State, order: Order) -> bool:
    """Tell whether an order's instrument has assets, so that the order must be paid for."""
    return unlikely(state.instruments[order.instrument].quote != NIL)


@inline
def queue_kind_of(order_type: int, tif: int) -> int:
    """Return where an order with these terms waits."""
    if order_type >= OrderType.STOP:
        is_trailing = order_type == OrderType.TRAILING_STOP
        return QueueKind.TRAILING_STOP.value if is_trailing else QueueKind.STOP.value
    if tif >= TimeInForce.AT_OPEN:
        return QueueKind.AT_OPEN.value if tif == TimeInForce.AT_OPEN else QueueKind.AT_CLOSE.value
    if order_type == OrderType.MARKET or TimeInForce.IOC <= tif <= TimeInForce.FOK:
        return QueueKind.NONE.value
    return QueueKind.ALL_OR_NONE.value if tif == TimeInForce.AON else QueueKind.SHOWN.value


@inline
def best_within(state: State, instrument_id: int, queue_kind: int, side: int, limit: int) -> int:
    """Return a book side's best level if its rank is `limit` or better, or else NIL."""
    best = book_side_at(state, instrument_id, queue_kind, side).best
    return best if state.levels[best].rank <= limit else NIL


@inline
def reaches(state: State, instrument_id: int, queue_kind: int, side: int, limit: int) -> bool:
    """Tell whether `best_within` finds a level, for a limit that is a price's rank."""
    return state.levels[book_side_at(state, instrument_id, queue_kind, side).best].rank <= limit


@inline
def cut_slice(order: Order) -> None:
    """Make an iceberg show a whole slice, or all that it has left."""
    if unlikely(order.display_qty != 0):
        order.hidden = max(0, order.qty - order.display_qty)


@inline
def hidden_slices(order: Order) -> int:
    """Return how many slices an order has beyond its first."""
    return max(0, order.qty - 1) // order.display_qty if order.display_qty else 0


@inline
def note_slice(account: Account, display_qty: int) -> None:
    """Remember how finely an account slices, which bounds what its modifies can cost."""
    if account.finest_slice == 0 or display_qty < account.finest_slice:
        account.finest_slice = display_qty


@inline
def join_book(state: State, index: int) -> None:
    """Queue an order behind the others at its price."""
    order = state.orders[index]
    instrument_id, side, qty = order.instrument, order.side, order.qty
    total_of(state.instruments[instrument_id], side).qty += qty
    side_index = book_side_index(instrument_id, order.lane, side)
    level = order.level = state.book.level_at(state, side_index, queue_rank(order))
    state.levels[level].orders += 1
    state.levels[level].qty += qty
    state.book.enqueue(state, level, index)
    if unlikely(state.instruments[instrument_id].all_or_none > 0) and order.lane < QueueKind.STOP:
        _note_liquidity(state, order)
    if state.accounts[order.account].tracked:
        positions.add_open(state, order, order.qty)
    if is_funded(state, order):
        holds.hold(state, order, order.qty)
    if _is_unusual(order):
        _note_unusual(state, index, 1)


@inline
def leave_book(state: State, index: int) -> None:
    """Take an order out of its queue; it stays live."""
    order = state.orders[index]
    if state.accounts[order.account].tracked:
        positions.remove_open(state, order, order.qty)
    if is_funded(state, order):
        holds.release(state, order, order.qty)
    if _is_unusual(order):
        _note_unusual(state, index, -1)
    _note_loss(state, order)
    level_index, level = order.level, state.levels[order.level]
    total_of(state.instruments[order.instrument], order.side).qty -= order.qty
    level.qty -= order.qty
    level.orders -= 1
    state.book.dequeue(state, level_index, index)
    if level.orders == 0:
        state.book.drop_level(state, level_index)


@inline
def reduce(state: State, order: Order, qty: int) -> None:
    """Take quantity off a queued order, which keeps its place."""
    if unlikely(order.display_qty != 0):
        _count_slices(state, order, -1)
    order.qty -= qty
    state.levels[order.level].qty -= qty
    total_of(state.instruments[order.instrument], order.side).qty -= qty
    if state.accounts[order.account].tracked:
        positions.remove_open(state, order, qty)
    if is_funded(state, order):
        holds.release(state, order, qty)
    _note_loss(state, order)
    if _is_unusual(order):
        _note_reduced(state, order)


@inline
def shrink(state: State, order: Order, qty: int) -> None:
    """Do what `reduce` does without a trade, which takes from an iceberg's reserve first."""
    if unlikely(order.display_qty != 0):
        order.hidden = max(0, order.hidden - qty)
    reduce(state, order, qty)


@compiled
def resize_slices(state: State, order: Order, display_qty: int) -> None:
    """Change what a queued iceberg shows, from its next slice."""
    _count_slices(state, order, -1)
    order.display_qty = display_qty
    note_slice(state.accounts[order.account], display_qty)
    _count_slices(state, order, 1)


@inline
def _count_slices(state: State, order: Order, sign: int) -> None:
    slices = sign * hidden_slices(order)
    state.venue.hidden_slices += slices
    state.accounts[order.account].hidden_slices += slices


@compiled
def forget_searches(state: State, instrument_id: int) -> None:
    """Have all-or-none orders looked at again, because the rules that they trade by changed."""
    book_side_at(state, instrument_id, QueueKind.ALL_OR_NONE, Side.BUY).searched = False
    book_side_at(state, instrument_id, QueueKind.ALL_OR_NONE, Side.SELL).searched = False


@compiled
def mark_dirty(state: State, instrument_id: int) -> None:
    """Have an instrument's cascade run before the command ends."""
    instrument = state.instruments[instrument_id]
    if not instrument.dirty:
        instrument.dirty = True
        instrument.dirty_before = state.venue.last_dirty
        state.venue.last_dirty = instrument_id + 1


@inline
def register(state: State, index: int, free_slot: IdSlotRef) -> None:
    """Make the account's newest order reachable by id, by account and by its time to expire."""
    order = state.orders[index]
    _link_to_account(state, index)
    order_index.put(free_slot, order.id_hash, index)
    if unlikely(order.expires != 0):
        expiries.add(state, index)


@inline
def retire(state: State, index: int) -> None:
    """End an order that is in no queue."""
    retire_at(state, order_index.slot_of(state, index))


@inline
def retire_at(state: State, slot_ref: IdSlotRef) -> None:
    """End an order that is in no queue, given its slot in the index of ids."""
    index, order = slot_ref.order, state.orders[slot_ref.order]
    _unlink_from_account(state, index)
    order_index.vacate(slot_ref)
    if unlikely(order.expires != 0):
        expiries.remove(state, index)
    discard(state, index)


@inline
def _link_to_account(state: State, index: int) -> None:
    """Put an order at the end of its account's list. Nothing reads the links of row NIL."""
    order = state.orders[index]
    account = state.accounts[order.account]
    older = account.newest_order
    order.older, order.newer = older, NIL
    state.orders[older].newer = account.newest_order = index
    account.oldest_order = choose(older == NIL, index, account.oldest_order)
    account.orders += 1
    state.instruments[order.instrument].orders += 1


@inline
def _unlink_from_account(state: State, index: int) -> None:
    """Take an order off its account's list."""
    order = state.orders[index]
    account = state.accounts[order.account]
    older, newer = order.older, order.newer
    state.orders[older].newer, state.orders[newer].older = newer, older
    account.newest_order = choose(newer == NIL, older, account.newest_order)
    account.oldest_order = choose(older == NIL, newer, account.oldest_order)
    account.orders -= 1
    state.instruments[order.instrument].orders -= 1
    if unlikely(account.indexed_orders != 0):
        order_groups.remove(state, index)


@inline
def discard(state: State, index: int) -> None:
    """Free an order that nothing refers to."""
    release_text(state, state.orders[index].name)
    give_back(state.order_pool, state.orders, index)


@inline
def _is_unusual(order: Order) -> bool:
    return unlikely(order.lane | order.display_qty != 0)


# All-or-none bookkeeping
#
# These functions keep the size bounds, `shortfall` and `searched` of each all-or-none book side, so
# that its orders are searched again only when one of them may be able to fill. `_note_unusual` and
# `_note_reduced` also keep the counts of stops and icebergs.


@compiled
def _note_unusual(state: State, index: int, change: int) -> None:
    """Count an iceberg or an unshown order into its queue (1) or out of it (-1)."""
    order = state.orders[index]
    instrument = state.instruments[order.instrument]
    if order.display_qty:
        state.venue.may_requeue += change
        _count_slices(state, order, change)
        instrument.icebergs += change
        note_slice(state.accounts[order.account], order.display_qty)
    if order.lane == QueueKind.STOP:
        state.venue.may_requeue += change
        instrument.needs_cascade = True
    elif order.lane == QueueKind.TRAILING_STOP:
        state.venue.may_requeue += change
        instrument.trailing_stops += change
        if change > 0:
            trails.add(state, index)
        else:
            trails.remove(state, index)
    elif order.lane == QueueKind.ALL_OR_NONE:
        instrument.all_or_none += change
        level = state.levels[order.level]
        book_side = state.halves[level.half]
        book_side.stale = True
        if change > 0:
            if level.orders == 1:
                level.smallest = order.qty
            # `searched` holds: the order was tried on arrival, or waits for another phase.
            _note_size(state, order)
        elif level.orders == 1 and _is_only_level(state, book_side, order.level):
            book_side.largest = 0


@inline
def _is_only_level(state: State, book_side: BookSide, level: int) -> bool:
    return book_side.best == level and state.book.next_level(state, level) == NIL


@compiled
def _note_reduced(state: State, order: Order) -> None:
    """Count a smaller iceberg. A smaller all-or-none order may fill, or be taken whole."""
    _count_slices(state, order, 1)
    if order.lane == QueueKind.ALL_OR_NONE and order.qty:
        _note_size(state, order)
        _note_liquidity(state, order)
        book_side_at(state, order.instrument, QueueKind.ALL_OR_NONE, order.side).searched = False


@compiled
def _note_size(state: State, order: Order) -> None:
    """Take account of an all-or-none order that is new or smaller, and so may be able to fill."""
    level = state.levels[order.level]
    book_side = state.halves[level.half]
    level.smallest = min(level.smallest, order.qty)
    book_side.smallest = min(book_side.smallest, order.qty)
    book_side.largest = max(book_side.largest, order.qty)
    book_side.shortfall = 0
    state.instruments[order.instrument].needs_cascade = True


@compiled
def _note_liquidity(state: State, order: Order) -> None:
    """Count a newly queued order towards what the other side's all-or-none orders lack."""
    if _is_reached(state, order):
        book_side = _opposite_all_or_none(state, order)
        book_side.searched = False
        book_side.shortfall = max(0, book_side.shortfall - order.qty)
        if book_side.shortfall == 0:
            state.instruments[order.instrument].needs_cascade = True


@inline
def _note_loss(state: State, order: Order) -> None:
    """Take account of an order that shrinks or leaves: it may have stood in another's way."""
    if (
        unlikely(state.instruments[order.instrument].all_or_none > 0)
        and _opposite_all_or_none(state, order).shortfall == 0
    ):
        _note_unblocked(state, order)


@compiled
def _note_unblocked(state: State, order: Order) -> None:
    if order.lane < QueueKind.STOP and _is_reached(state, order):
        _opposite_all_or_none(state, order).searched = False
        state.instruments[order.instrument].needs_cascade = True


@inline
def _opposite_all_or_none(state: State, order: Order) -> BookSide:
    return book_side_at(state, order.instrument, QueueKind.ALL_OR_NONE, opposite(order.side))


@inline
def _is_reached(state: State, order: Order) -> bool:
    """Tell whether an order is within the limit of an all-or-none order on the other side."""
    side = opposite(order.side)
    limit = rank_of(side, order.price)
    return best_within(state, order.instrument, QueueKind.ALL_OR_NONE, side, limit) != NIL
