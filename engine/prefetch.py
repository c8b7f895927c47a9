"""Work that is done for later commands: hashing their ids, and fetching the rows they will need.

Commands are listed a block at a time. In a large state each then takes further steps, and each step
reads only what the one before has fetched: its id slot and its book, its order and its position,
and that order's links. Those steps bear on no result.
"""

from twinbook.engine.compiler.growth import CACHE_LINE_BYTES
from twinbook.engine.compiler.intrinsics import is_index, prefetch, text_of
from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import Action, Column, Command
from twinbook.engine.state import order_index, positions
from twinbook.engine.state.rows import BOOK_SIDES, InstrumentRow, Prefetched
from twinbook.engine.state.tables import PREFETCHED_ROWS, State
from twinbook.engine.state.texts import NO_TEXT

# How many commands ahead each step works.
SLOT_LEAD, ORDER_LEAD, LINKS_LEAD = 14, 8, 3
COMMAND_BYTES = Command.dtype.itemsize
COMMAND_LEAD_BYTES = 2 * PREFETCHED_ROWS * COMMAND_BYTES
# Up to about so many need no fetching.
CACHED_IDS, CACHED_ORDERS, CACHED_INSTRUMENTS, CACHED_POSITIONS = 2048, 65_536, 64, 1024
NOTHING, SLOTS, EVERYTHING = range(3)  # what is fetched
# What every order reads lies in a cache line from each of these on.
HOT_FACTS, HOT_TOTALS = map(InstrumentRow.offset_of, ("max_orders", "buy_qty"))


@inline
def list_commands(state: State) -> int:
    """List the next commands, each with its id's hash. Return how many may now run."""
    batch, records = state.batch, state.commands
    position, listed, text = batch.scanned, batch.listed, NO_TEXT
    while position < len(records) and listed < batch.done + PREFETCHED_ROWS:
        command = records[position]
        if command.action == Action.TEXT:
            text = position if text == NO_TEXT and command.column == Column.ID else text
        else:
            prefetched = prefetched_at(state, listed)
            prefetched.position, prefetched.id_text = position, text
            if text == NO_TEXT:
                prefetched.id_hash = order_index.hash_id(state, command.account, command.id)
            else:
                folded = order_index.fold_text(state, text_of(records[text]))
                prefetched.id_hash = order_index.hash_id(state, command.account, folded)
            listed, text = listed + 1, NO_TEXT
        position += 1
    batch.scanned, batch.listed = position, listed
    return listed - batch.done - (SLOT_LEAD if position < len(records) else 0)


@inline
def what_to_fetch(state: State) -> int:
    """Tell how much of the state has outgrown the cache."""
    venue = state.venue
    if (
        state.order_pool.live > CACHED_ORDERS
        or venue.instruments > CACHED_INSTRUMENTS
        or venue.positions > CACHED_POSITIONS
    ):
        return EVERYTHING
    return SLOTS if state.order_pool.live > CACHED_IDS else NOTHING


@inline
def step(state: State, number: int, command: Command, fetched: int) -> None:
    """Prefetch for the commands after this one, which is the batch's `number`th."""
    prefetch(command, COMMAND_LEAD_BYTES)
    prefetch(command, COMMAND_LEAD_BYTES + COMMAND_BYTES)  # a text record, where there are any
    if fetched != NOTHING:
        later = prefetched_at(state, number + SLOT_LEAD)
        prefetch(order_index.bucket_of(state, later.id_hash), 0)
        if fetched == EVERYTHING and number + SLOT_LEAD < state.batch.listed:
            _fetch_book(state, state.commands[later.position])
            _fetch_order(state, prefetched_at(state, number + ORDER_LEAD))
            _fetch_links(state, prefetched_at(state, number + LINKS_LEAD).order)


@inline
def prefetched_at(state: State, number: int) -> Prefetched:
    """Return what has been worked out for a batch's `number`th command."""
    return state.prefetched[number & (PREFETCHED_ROWS - 1)]


@inline
def _fetch_book(state: State, command: Command) -> None:
    instrument_id, instruments = command.instrument, state.venue.instruments
    if state.venue.positions > CACHED_POSITIONS:
        prefetch(positions.chain_of(state, command.account, instrument_id), 0)
    if instruments > CACHED_INSTRUMENTS and is_index(instrument_id, instruments):
        prefetch(state.instruments[instrument_id], HOT_FACTS)
        prefetch(state.instruments[instrument_id], HOT_TOTALS)
        prefetch(state.halves[BOOK_SIDES * instrument_id], 0)
        prefetch(state.halves[BOOK_SIDES * instrument_id], CACHE_LINE_BYTES)


@inline
def _fetch_order(state: State, prefetched: Prefetched) -> None:
    order = prefetched.order = order_index.bucket_of(state, prefetched.id_hash).order
    prefetch(state.orders[order], 0)
    prefetch(state.orders[order], CACHE_LINE_BYTES)
    if state.venue.positions > CACHED_POSITIONS:
        command = state.commands[prefetched.position]
        first = positions.chain_of(state, command.account, command.instrument).first
        prefetch(state.positions[first], 0)


@inline
def _fetch_links(state: State, order: int) -> None:
    prefetch(state.texts[state.orders[order].name], 0)
    prefetch(state.levels[state.orders[order].level], 0)
    prefetch(state.orders[state.orders[order].older], CACHE_LINE_BYTES)
    prefetch(state.orders[state.orders[order].newer], CACHE_LINE_BYTES)
    state.book.prefetch_links(state, order)
