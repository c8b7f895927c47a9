"""The matcher's loop, which hands each command to its rule and grows the tables as they fill."""

from collections.abc import Callable
from typing import Any, cast

from twinbook.engine import prefetch
from twinbook.engine.compiler.intrinsics import is_index, unlikely
from twinbook.engine.compiler.jit import compiled, entry, inline, specialize
from twinbook.engine.records import (
    BY_LEGS,
    FIRST_CONTROL,
    MAX_CALENDAR_ENTRIES,
    MAX_LEGS,
    VENUE,
    Command,
    Reason,
)
from twinbook.engine.rules.control.commands import control
from twinbook.engine.rules.requests import serve
from twinbook.engine.rules.spreads import combinations
from twinbook.engine.rules.spreads.leg_orders import LEG_ORDERS
from twinbook.engine.rules.time.passage import pass_time
from twinbook.engine.rules.validation import names_delisted
from twinbook.engine.state import balances, movements, order_groups, order_index, positions
from twinbook.engine.state.event_writer import report_rejected
from twinbook.engine.state.pool import spare
from twinbook.engine.state.rows import BOOK_SIDES, PERIODS
from twinbook.engine.state.tables import State
from twinbook.engine.state.trails import NODES_PER_STOP

HEADROOM = 512  # commands; each takes at most one row of any pool
# Tables cannot grow inside a command, so the book keeps capacity for each order that may yet join
# a queue: on arrival, when its stop is triggered, and as an iceberg. Refills are always at the best
# price, where the space that one frees serves the next.
JOINS_PER_ORDER = 3
FIRST_ROWS = 16  # of instruments, accounts and senders
ALL_OR_NONE_MISSES = 1024  # a power of two

_loops: dict[type[State], Callable[[State, int, bool], int]] = {}


def run(state: State, time: int) -> int:
    """Apply `state.commands`, growing memory as needed, and return the number of events."""
    if (loop := _loops.get(type(state))) is None:
        loop = _loops[type(state)] = specialize(_run, state, 0, True)
    count = loop(state, time, True)
    while count < 0:
        reserve(state, HEADROOM)
        count = loop(state, time, False)
    return count


def reserve(state: State, count: int, joins: int = JOINS_PER_ORDER) -> None:
    """Reserve rows for `count` more orders, and for one more instrument, account and sender."""
    venue = state.row("venue")
    for name in ("instruments", "accounts", "senders"):
        state.reserve(name, max(FIRST_ROWS, int(venue[name]) + 1))
    state.reserve("halves", BOOK_SIDES * len(state.arrays["instruments"]))
    for name in ("cursors", "trail_trees"):
        state.reserve(name, 2 * len(state.arrays["instruments"]))
    state.reserve("own_bids", 2 * len(state.arrays["accounts"]))
    state.reserve("calendar_lists", 2 + int(venue["calendar_lists"]))
    state.reserve("calendar_entries", int(venue["calendar_entries"]) + MAX_CALENDAR_ENTRIES)
    state.reserve("busts", 1 + int(venue["busts"]))
    state.reserve("assets", 2 + int(venue["assets"]))
    state.reserve("funded_terms", len(state.arrays["instruments"]))
    state.reserve("legs", 1 + int(venue["legs"]) + MAX_LEGS)
    state.reserve("periods", PERIODS * len(state.arrays["instruments"]))
    for name in ("short_notionals", "wide_notionals"):
        state.reserve(name, len(state.arrays["accounts"]))
    state.reserve("expiries", 1 + int(venue["expiries"]) + count)
    state.reserve("all_or_none_misses", ALL_OR_NONE_MISSES)
    state.reserve("groups", order_groups.GROUP_ROWS)
    state.reserve_pool("orders", "order_pool", count + LEG_ORDERS)
    for name in ("group_links", "rare_links"):
        state.reserve(name, len(state.arrays["orders"]))
    state.reserve_pool("trail_nodes", "trail_pool", NODES_PER_STOP * count)
    state.reserve_pool("texts", "text_pool", count)
    state.reserve_book(int(venue["may_requeue"]) + joins * count)
    positions.reserve(state, count)
    balances.reserve(state, count)
    movements.reserve(state)
    order_index.reserve(state, count)


def address_of_loop(state: State) -> int:
    """Return the machine code of `_run`, once it has run, for a benchmark's compiled loop."""
    overloads = cast(Any, _run).overloads
    (code,) = (each for types, each in overloads.items() if types[0] == state._numba_type_)
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))


@entry
def _run(state: State, time: int, from_start: bool) -> int:
    """Return the number of events, or -1 on stopping for want of memory."""
    batch = state.batch
    if from_start:
        batch.done = batch.listed = batch.scanned = batch.events = 0
        state.venue.time = max(state.venue.time, time)
    while True:
        ready = prefetch.list_commands(state)
        if ready == 0:
            return batch.events
        count = min(ready, _free_capacity(state))
        if count <= 0:
            return -1
        if order_index.is_moving(state):
            order_index.move_on(state, count)
        _run_until(state, batch.done + count)


@inline
def _run_until(state: State, end: int) -> None:
    """Apply commands until `end` are done, or through one that may take rows by listing."""
    batch, fetched = state.batch, prefetch.what_to_fetch(state)
    done = batch.done
    while done < end:
        prefetched = prefetch.prefetched_at(state, done)
        batch.position = prefetched.position
        command = state.commands[batch.position]
        prefetch.step(state, done, command, fetched)
        done += 1
        _begin(state, command)
        if unlikely(command.action >= FIRST_CONTROL or command.instrument == BY_LEGS):
            end = done
            if not _prepare(state, command):
                break
            command = state.resolved
        reason = serve(state, command, prefetched)
        if reason != Reason.NONE:
            _reject(state, reason)
    batch.done = done


@compiled
def _prepare(state: State, command: Command) -> bool:
    """Run a control command, or resolve a client's legs. Return whether there is more to do."""
    if command.action >= FIRST_CONTROL:
        control(state, command)
        return False
    reason = combinations.resolve(state, command)
    if reason != Reason.NONE:
        _reject(state, reason)
    return reason == Reason.NONE


@compiled
def _reject(state: State, reason: int) -> None:
    command = state.commands[state.batch.position]
    if command.instrument == BY_LEGS:
        combinations.withdraw(state)
    is_delisted = reason != Reason.UNKNOWN_ACCOUNT and names_delisted(state, command)
    report_rejected(state, Reason.UNKNOWN_SYMBOL if is_delisted else reason)


@inline
def _begin(state: State, command: Command) -> None:
    """Number the command, do what fell due before it, and note its sender's request."""
    state.venue.seq += 1
    if unlikely(state.venue.due <= state.venue.time):
        state.batch.sender, state.batch.request = VENUE, 0
        pass_time(state)
    sender = command.sender if is_index(command.sender, state.venue.senders) else VENUE
    state.batch.sender = sender
    state.batch.request = state.senders[sender].last_request = command.request


@inline
def _free_capacity(state: State) -> int:
    """Return how many commands can run before some table may be full."""
    venue = state.venue
    if (
        venue.instruments == len(state.instruments)
        or venue.accounts == len(state.accounts)
        or venue.senders == len(state.senders)
        or venue.legs + MAX_LEGS >= len(state.legs)
        or venue.calendar_lists + 1 == len(state.calendar_lists)
        or venue.calendar_entries + MAX_CALENDAR_ENTRIES > len(state.calendar_entries)
        or venue.busts == len(state.busts)
        or venue.assets + 1 == len(state.assets)
        or venue.movements + 1 == len(state.movements)
    ):
        return 0
    orders, texts = spare(state.order_pool, state.orders), spare(state.text_pool, state.texts)
    expiries = len(state.expiries) - 1 - venue.expiries
    joins = (state.book.free_capacity(state) - venue.may_requeue) // JOINS_PER_ORDER
    return min(
        orders - LEG_ORDERS,
        texts,
        expiries,
        joins,
        spare(state.trail_pool, state.trail_nodes) // NODES_PER_STOP,
        order_index.free_capacity(state),
        positions.free_capacity(state),
        balances.free_capacity(state),
    )
