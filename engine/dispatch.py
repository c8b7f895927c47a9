"""The matcher's loop: hands each command to its rule while there is memory for it."""

from twinbook.engine import ids
from twinbook.engine.control import control
from twinbook.engine.intrinsics import prefetch
from twinbook.engine.jit import entry, inline
from twinbook.engine.matching import cancel, enter, modify
from twinbook.engine.pool import spare
from twinbook.engine.records import FIRST_CONTROL, VENUE, Action, Column, Command, Reason
from twinbook.engine.reports import report_rejected
from twinbook.engine.state import State
from twinbook.engine.texts import release_text, take_text
from twinbook.engine.validation import check_cancel, check_modify, check_names, check_new

HEADROOM = 512  # commands; each takes at most one row of any pool
LOOKAHEAD = 12  # commands; about as many as run while one is fetched from main memory


def run(state: State, time: int) -> int:
    """Apply `state.commands`, growing memory as needed, and return the number of events."""
    count = _run(state, time, True)
    while count < 0:
        reserve(state, HEADROOM)
        count = _run(state, time, False)
    return count


def reserve(state: State, count: int) -> None:
    """Make room for `count` more orders, and for one more instrument, account and sender."""
    venue = state.row("venue")
    for name in ("instruments", "accounts", "senders"):
        state.reserve(name, int(venue[name]) + 1)
    state.reserve("halves", 2 * len(state.arrays["instruments"]))
    state.reserve_pool("orders", "order_pool", count)
    state.reserve_pool("texts", "text_pool", count)
    state.reserve_book(count)
    ids.reserve(state, count)


@entry
def _run(state: State, time: int, from_start: bool) -> int:
    """Return the number of events, or -1 on stopping for want of memory."""
    batch = state.batch
    if from_start:
        batch.position = batch.texts = batch.events = 0
        state.venue.time = max(state.venue.time, time)
    while batch.position < len(state.commands):
        end = min(len(state.commands), batch.position + _room(state))
        if end <= batch.position:
            return -1
        _run_until(state, end)
    return batch.events


@inline
def _run_until(state: State, end: int) -> None:
    """Apply commands up to `end`, or through the first control command, which may use up room."""
    batch = state.batch
    while batch.position < end:
        command = state.commands[batch.position]
        prefetch(state.commands[min(batch.position + LOOKAHEAD, len(state.commands) - 1)])
        if command.action == Action.TEXT:
            batch.texts += 1
        else:
            _begin(state, command)
            if command.action < FIRST_CONTROL:
                _trade(state, command)
            else:
                control(state, command)
                end = batch.position
            batch.texts = 0
        batch.position += 1


@inline
def _begin(state: State, command: Command) -> None:
    """Number the command, and note that its sender's request has been dealt with."""
    state.venue.seq += 1
    sender = command.sender if VENUE < command.sender < state.venue.senders else VENUE
    state.batch.sender = sender
    state.batch.request = command.request
    state.senders[sender].last_request = command.request


@inline
def _trade(state: State, command: Command) -> None:
    reason = check_names(state, command)
    if reason == Reason.NONE:
        reason = _apply_if_valid(state, command)
    if reason != Reason.NONE:
        report_rejected(state, command, reason)


@inline
def _apply_if_valid(state: State, command: Command) -> Reason:
    name = take_text(state, Column.ID)
    id_hash = ids.hash_id(state, command.account, command.id, name)
    target = ids.find(state, id_hash, command.account, command.id, name)
    reason = Reason.INVALID_FIELD
    if command.action == Action.NEW:
        reason = check_new(state, command, target)
        if reason == Reason.NONE:
            enter(state, command, name, id_hash)
            return reason  # the order now owns the text
    elif command.action == Action.CANCEL:
        reason = check_cancel(state, command, target)
        if reason == Reason.NONE:
            cancel(state, target, Reason.REQUESTED)
    elif command.action == Action.MODIFY:
        reason = check_modify(state, command, target)
        if reason == Reason.NONE:
            modify(state, command, target)
    release_text(state, name)
    return reason


@inline
def _room(state: State) -> int:
    """Return how many commands can run before some table may be full."""
    venue = state.venue
    if (
        venue.instruments == len(state.instruments)
        or venue.accounts == len(state.accounts)
        or venue.senders == len(state.senders)
    ):
        return 0
    orders, texts = spare(state.order_pool, state.orders), spare(state.text_pool, state.texts)
    return min(orders, texts, ids.room(state), state.book.room(state))
