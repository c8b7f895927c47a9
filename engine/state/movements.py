"""The deposits, withdrawals and transfers that have run, each kept for good by its reference."""

from twinbook.engine.compiler.intrinsics import copy, fold_multiply, same_bytes, view_as
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.records import Text
from twinbook.engine.state.fund_rows import MovementRow
from twinbook.engine.state.order_index import fold_text
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.rows import Chain
from twinbook.engine.state.tables import State

MIN_MOVEMENTS = 64


@compiled
def find_movement(state: State, reference: Text) -> int:
    """Return the row of the movement that has a reference, or NIL."""
    index = _chain_of(state, reference).first
    while index != NIL and not same_bytes(view_as(state.movements[index], Text), reference):
        index = state.movements[index].next
    return index


@compiled
def add_movement(state: State, reference: Text) -> MovementRow:
    """Return a blank row for a reference that is not yet in use."""
    state.venue.movements += 1
    copy(state.movements[state.venue.movements], reference)
    _link(state, state.venue.movements)
    return state.movements[state.venue.movements]


def reserve(state: State) -> None:
    """Reserve a row for one more movement."""
    state.reserve("movements", max(MIN_MOVEMENTS, 2 + int(state.row("venue")["movements"])))
    if len(state.arrays["movement_chains"]) < len(state.arrays["movements"]):
        link_afresh(state)


def link_afresh(state: State) -> None:
    """Make the chains of all the movements that there are."""
    state.attach("movement_chains", Chain.zeros(1 << len(state.arrays["movements"]).bit_length()))
    _link_all(state)


@entry
def _link_all(state: State) -> None:
    for index in range(1, state.venue.movements + 1):
        _link(state, index)


@inline
def _link(state: State, index: int) -> None:
    movement = state.movements[index]
    chain = _chain_of(state, view_as(movement, Text))
    movement.next, chain.first = chain.first, index


@inline
def _chain_of(state: State, reference: Text) -> Chain:
    mixed = fold_multiply(fold_text(state, reference), state.hash_key.third)
    return state.movement_chains[mixed & (len(state.movement_chains) - 1)]
