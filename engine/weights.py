"""What commands will cost, worked out before they are sequenced. The unit is one plain command.

A command's *weight* is certain, and its sender pays it: one, plus an iceberg's hidden slices. Its
*load* is an estimate from the book as it now is, and only limits the size of a frame.
"""

from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.compiler.memory import rows_in
from twinbook.engine.records import (
    ABSENT,
    MAX_PRICE,
    MAX_QTY,
    NO_RANK,
    TERM_FLAGS,
    Action,
    Allocation,
    Command,
    CommandFlag,
    OrderType,
    Side,
    TimeInForce,
)
from twinbook.engine.rules.shares import slice_share
from twinbook.engine.state import order_groups
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import (
    best_within,
    book_side_at,
    note_slice,
    opposite,
    rank_of,
)
from twinbook.engine.state.rows import InstrumentRow, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import STEPS_PER_COMMAND
from twinbook.engine.structs import Rows

MAX_LOAD = 2**40  # of one command, so that no sum overflows
SMALL_BOOK = 16_384  # orders or hidden slices, which one frame may end all at once
SMALL_QTY = 16
LEVELS_LOOKED_AT = 16


@entry
def take(
    state: State, data: memoryview, max_records: int, max_weight: int, max_load: int
) -> tuple[int, int, int, int]:
    """Take commands from the start of `data` until a limit is reached, and at least one.

    Return the records and the commands taken, their weight, and their load.
    """
    records = rows_in(data, Command)
    position = commands = weight = load = 0
    while position < len(records):
        command = records[position]
        position += 1
        if command.action != Action.TEXT:
            own_weight = _weight(state, command)
            commands += 1
            weight += own_weight
            load += own_weight + min(MAX_LOAD, _further_load(state, command))
            if position >= max_records or weight >= max_weight or load >= max_load:
                break
    return position, commands, weight, max(load, position)


@entry
def weigh_each(state: State, data: memoryview, weights: Rows) -> None:
    """Write the weight of each record of `data`; a text record has none."""
    records = rows_in(data, Command)
    for position in range(len(records)):
        command = records[position]
        weights[position] = 0 if command.action == Action.TEXT else _weight(state, command)


@inline
def _weight(state: State, command: Command) -> int:
    if command.display_qty <= 0 or command.action != Action.NEW or command.qty <= 0:
        return 1
    slices = (command.qty - 1) // command.display_qty
    limit = state.venue.max_hidden_slices + 1
    if 0 <= command.account < state.venue.accounts:
        limit = slice_share(state, state.accounts[command.account]) + 1
    if 0 <= command.instrument < state.venue.instruments:
        limit = min(limit, state.instruments[command.instrument].max_slices)
    return 1 + slices if slices < limit else 1  # the matcher rejects one of more


@inline
def _further_load(state: State, command: Command) -> int:
    venue = state.venue
    if command.action > Action.MASS_CANCEL or not 0 <= command.account < venue.accounts:
        return 0
    account = state.accounts[command.account]
    if command.display_qty > 0:
        note_slice(account, command.display_qty)  # a modify may follow before the matcher knows
    if not 0 <= command.instrument < venue.instruments:
        return venue.legs // STEPS_PER_COMMAND  # it may name a combination by its legs
    if command.action == Action.MASS_CANCEL:
        return _mass_cancel_load(state, command)
    instrument, load = state.instruments[command.instrument], 0
    if instrument.all_or_none:
        load += _all_or_none_load(state, command)
    if instrument.linked:
        load += _routes_load(state, instrument)
    if command.action == Action.MODIFY and account.finest_slice:
        qty = MAX_QTY if command.qty == ABSENT and command.display_qty > 0 else command.qty
        load += min(max(0, qty) // account.finest_slice, instrument.max_slices, MAX_LOAD)
    if command.action != Action.CANCEL and (
        TimeInForce.FOK <= command.tif <= TimeInForce.AON
        or command.flags & TERM_FLAGS
        or instrument.allocation == Allocation.PRO_RATA
        or (command.qty >= SMALL_QTY and instrument.orders + venue.hidden_slices > SMALL_BOOK)
    ):
        load += _taking_load(state, command)
    return load


@compiled
def _mass_cancel_load(state: State, command: Command) -> int:
    account, side = state.accounts[command.account], command.side
    newest = state.orders[account.newest_order]
    if command.flags & CommandFlag.DEFAULT_SYMBOL:
        swept_at = account.buys_cancelled_at if side == Side.BUY else account.sells_cancelled_at
        since = swept_at if Side.BUY <= side <= Side.SELL else 0
        return min(account.orders, max(0, newest.number - since))
    buys = order_groups.group_of(state, command.account, command.instrument, Side.BUY)
    load = 0 if side == Side.SELL else state.groups[buys].orders
    load += 0 if side == Side.BUY else state.groups[buys + 1].orders
    if account.indexed_orders < account.orders:
        load += min(account.orders, state.instruments[command.instrument].orders)
    return load


@compiled
def _taking_load(state: State, command: Command) -> int:
    """Estimate an order's fills, and the orders that it looks at. A modify may give no side."""
    instrument, load = state.instruments[command.instrument], 0
    qty = MAX_QTY if command.qty == ABSENT else command.qty
    for side in (Side.BUY.value, Side.SELL.value):
        if command.side == side or command.type >= OrderType.STOP or qty <= 0:
            continue
        orders, fills = _reach(state, command.instrument, side, _limit(command, side), qty)
        if instrument.allocation == Allocation.PRO_RATA:
            fills = min(qty, orders) + 3 * orders // STEPS_PER_COMMAND
        elif TimeInForce.FOK <= command.tif <= TimeInForce.AON or command.flags & TERM_FLAGS:
            fills += orders // STEPS_PER_COMMAND
        if orders and instrument.icebergs and state.venue.hidden_slices > SMALL_BOOK:
            fills += min(qty, state.venue.hidden_slices, MAX_LOAD)
        load = max(load, fills)
    return load


@compiled
def _all_or_none_load(state: State, command: Command) -> int:
    """Estimate the searches of resting all-or-none orders that a command may set off."""
    waiting, steps = state.instruments[command.instrument].all_or_none, 0
    for side in (Side.BUY.value, Side.SELL.value):
        book_side = book_side_at(state, command.instrument, QueueKind.ALL_OR_NONE, side)
        if book_side.best == NIL:
            continue
        rank = state.levels[book_side.best].rank
        meets = command.action != Action.CANCEL and command.side != side
        meets = meets and rank <= _limit(command, side)
        crossed, _ = _reach(state, command.instrument, opposite(side), -rank, MAX_QTY)
        if best_within(state, command.instrument, QueueKind.ALL_OR_NONE, opposite(side), -rank):
            crossed += waiting
        # Several orders of one frame may make up the shortfall between them.
        may_fill = meets and book_side.shortfall // 64 <= command.qty
        if may_fill or (crossed and book_side.shortfall == 0):
            steps += waiting * (1 + crossed)
        elif meets and command.qty >= book_side.smallest:
            steps += waiting
    return steps // STEPS_PER_COMMAND


@inline
def _routes_load(state: State, instrument: InstrumentRow) -> int:
    """Estimate the search of the spreads that share an outright."""
    leg = state.legs[instrument.first_leg]
    use = state.instruments[leg.instrument].last_use if instrument.legs else instrument.last_use
    for _ in range(LEVELS_LOOKED_AT if state.venue.linked_legs > 4 * LEVELS_LOOKED_AT else 0):
        use = state.legs[use].earlier_use
        if use == NIL:
            return 0
    return state.venue.linked_legs // STEPS_PER_COMMAND


@inline
def _limit(command: Command, side: int) -> int:
    """Return the worst rank of `side` that a command may reach."""
    if -MAX_PRICE <= command.price <= MAX_PRICE:
        return rank_of(side, command.price)
    return NO_RANK if command.action == Action.NEW else -NO_RANK


@compiled
def _reach(state: State, instrument_id: int, side: int, limit: int, qty: int) -> tuple[int, int]:
    """Return the orders in the levels that `qty` reaches, and its fills if those are all alike."""
    index = book_side_at(state, instrument_id, QueueKind.SHOWN, side).best
    orders = fills = 0
    for _ in range(LEVELS_LOOKED_AT):
        level = state.levels[index]
        if index == NIL or level.rank > limit or qty <= 0:
            return orders, fills
        orders += level.orders
        fills += min(level.orders, 1 + qty // max(1, level.qty // max(1, level.orders)))
        qty -= level.qty
        index = state.book.next_level(state, index)
    everything = state.instruments[instrument_id].orders
    return everything, fills + min(max(0, qty), everything)
