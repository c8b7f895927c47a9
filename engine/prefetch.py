"""Work that is done for later commands: hashing their ids, and fetching the rows they will need.

Ids are hashed a block at a time. In a large state each command then takes further steps, and each
step reads only what the one before has fetched: its id slot and its book, its order, and that
order's links. Only `id_text` and `id_hash` bear on a result.
"""

from twinbook.engine.compiler.growth import CACHE_LINE_BYTES
from twinbook.engine.compiler.intrinsics import is_index, prefetch, text_of
from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import Action, Column, Command
from twinbook.engine.state import order_index
from twinbook.engine.state.rows import BOOK_SIDES, InstrumentRow, Prefetched
from twinbook.engine.state.tables import PREFETCHED_ROWS, State
from twinbook.engine.state.texts import NO_TEXT

# How many records ahead each step works.
SLOT_LEAD, ORDER_LEAD, LINKS_LEAD = 14, 8, 3
BLOCK = PREFETCHED_ROWS - SLOT_LEAD - 1
COMMAND_LEAD_BYTES = PREFETCHED_ROWS * Command.dtype.itemsize
# Up to about so many need no fetching.
CACHED_IDS, CACHED_ORDERS, CACHED_INSTRUMENTS = 2048, 65_536, 64
NOTHING, SLOTS, EVERYTHING = range(3)
HOT_OFFSET = InstrumentRow.offset_of("max_orders")  # what every order reads lies from here on


@inline
def hash_ids(state: State, end: int) -> None:
    """Hash the ids of the commands before `end`, and of as many more as `step` looks ahead."""
    start, end = state.batch.hashed, min(end + SLOT_LEAD, len(state.commands))
    text = state.batch.id_text if start else NO_TEXT
    for position in range(start, end):
        command, prefetched = state.commands[position], prefetched_at(state, position)
        if command.action == Action.TEXT:
            text = position if text == NO_TEXT and command.column == Column.ID else text
        elif text == NO_TEXT:
            prefetched.id_text = text
            prefetched.id_hash = order_index.hash_id(state, command.account, command.id)
        else:
            folded = order_index.fold_text(state, text_of(state.commands[text]))
            prefetched.id_text, text = text, NO_TEXT
            prefetched.id_hash = order_index.hash_id(state, command.account, folded)
    state.batch.hashed, state.batch.id_text = max(start, end), text


@inline
def what_to_fetch(state: State) -> int:
    """Tell how much of the state has outgrown the cache."""
    if state.order_pool.live > CACHED_ORDERS or state.venue.instruments > CACHED_INSTRUMENTS:
        return EVERYTHING
    return SLOTS if state.order_pool.live > CACHED_IDS else NOTHING


@inline
def step(state: State, position: int, fetched: int) -> None:
    """Prefetch for the records after this one. What a text record's row holds is stale."""
    prefetch(state.commands[position], COMMAND_LEAD_BYTES)
    if fetched != NOTHING:
        later = prefetched_at(state, position + SLOT_LEAD)
        prefetch(order_index.bucket_of(state, later.id_hash), 0)
        if fetched == EVERYTHING and position + SLOT_LEAD < len(state.commands):
            _fetch_book(state, state.commands[position + SLOT_LEAD].instrument)
            _fetch_order(state, prefetched_at(state, position + ORDER_LEAD))
            _fetch_links(state, prefetched_at(state, position + LINKS_LEAD).order)


@inline
def prefetched_at(state: State, position: int) -> Prefetched:
    """Return what has been worked out for a command."""
    return state.prefetched[position & (PREFETCHED_ROWS - 1)]


@inline
def _fetch_book(state: State, instrument_id: int) -> None:
    instruments = state.venue.instruments
    if instruments > CACHED_INSTRUMENTS and is_index(instrument_id, instruments):
        prefetch(state.instruments[instrument_id], HOT_OFFSET)
        prefetch(state.instruments[instrument_id], HOT_OFFSET + CACHE_LINE_BYTES)
        prefetch(state.halves[BOOK_SIDES * instrument_id], 0)
        prefetch(state.halves[BOOK_SIDES * instrument_id], CACHE_LINE_BYTES)


@inline
def _fetch_order(state: State, prefetched: Prefetched) -> None:
    order = prefetched.order = order_index.bucket_of(state, prefetched.id_hash).order
    prefetch(state.orders[order], 0)
    prefetch(state.orders[order], CACHE_LINE_BYTES)


@inline
def _fetch_links(state: State, order: int) -> None:
    prefetch(state.levels[state.orders[order].level], 0)
    prefetch(state.positions[state.orders[order].position], 0)
    prefetch(state.orders[state.orders[order].older], CACHE_LINE_BYTES)
    prefetch(state.orders[state.orders[order].newer], CACHE_LINE_BYTES)
    state.book.prefetch_links(state, order)
