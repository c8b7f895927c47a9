"""Prefetching of the rows that later commands will need, while earlier commands run.

Each step reads only what the step before has fetched: the command, its id slot and its book, its
order, and that order's links. Only `id_text` and `id_hash` bear on a result.
"""

from twinbook.engine.compiler.growth import CACHE_LINE_BYTES
from twinbook.engine.compiler.intrinsics import prefetch, prefetch_once, text_of
from twinbook.engine.compiler.jit import inline
from twinbook.engine.records import Action, Column, Command
from twinbook.engine.state import order_index
from twinbook.engine.state.rows import BOOK_SIDES, InstrumentRow, Prefetched
from twinbook.engine.state.tables import PREFETCHED_ROWS, State
from twinbook.engine.state.texts import NO_TEXT, find_text

# How many commands ahead each step works.
COMMAND_LEAD, SLOT_LEAD, ORDER_LEAD, LINKS_LEAD = 48, 14, 8, 3
COMMAND_BYTES = Command.dtype.itemsize
CACHED_ORDERS = 65_536  # up to about so many need no fetching
CACHED_INSTRUMENTS = 64
HOT_OFFSET = InstrumentRow.offset_of("max_orders")  # what every order reads lies from here on


@inline
def begin(state: State, start: int) -> None:
    """Prepare to run commands from `start`."""
    for position in range(start, min(start + SLOT_LEAD, len(state.commands))):
        _fetch_slot(state, position)


@inline
def is_needed(state: State) -> bool:
    """Tell whether the books have outgrown the cache."""
    return state.order_pool.live > CACHED_ORDERS or state.venue.instruments > CACHED_INSTRUMENTS


@inline
def step(state: State, position: int, in_full: bool) -> Prefetched:
    """Prefetch for the commands after this one, and return what was worked out for it."""
    if position + SLOT_LEAD < len(state.commands):
        prefetch_once(state.commands[position], COMMAND_LEAD * COMMAND_BYTES)
        prefetch_once(state.commands[position], COMMAND_LEAD * COMMAND_BYTES + CACHE_LINE_BYTES)
        _fetch_slot(state, position + SLOT_LEAD)
        if in_full:
            _fetch_book(state, state.commands[position + SLOT_LEAD].instrument)
            _fetch_order(state, _prefetched_at(state, position + ORDER_LEAD))
            _fetch_links(state, _prefetched_at(state, position + LINKS_LEAD).order)
    return _prefetched_at(state, position)


@inline
def _prefetched_at(state: State, position: int) -> Prefetched:
    return state.prefetched[position & (PREFETCHED_ROWS - 1)]


@inline
def _fetch_slot(state: State, position: int) -> None:
    command = state.commands[position]
    if command.action == Action.TEXT:
        return
    text = find_text(state, position, Column.ID)
    if text == NO_TEXT:
        id_hash = order_index.hash_id(state, command.account, command.id)
    else:
        folded = order_index.fold_text(state, text_of(state.commands[text]))
        id_hash = order_index.hash_id(state, command.account, folded)
    prefetched = _prefetched_at(state, position)
    prefetched.id_text, prefetched.id_hash = text, id_hash
    prefetch(order_index.bucket_of(state, id_hash), 0)


@inline
def _fetch_book(state: State, instrument_id: int) -> None:
    if (
        state.venue.instruments > CACHED_INSTRUMENTS
        and 0 <= instrument_id < state.venue.instruments
    ):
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
    prefetch(state.orders[state.orders[order].older], CACHE_LINE_BYTES)
    prefetch(state.orders[state.orders[order].newer], CACHE_LINE_BYTES)
    state.book.prefetch_links(state, order)
