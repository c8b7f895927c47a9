"""The index of orders by account, instrument and side, for mass cancels.

An order joins the index only when its account first cancels by instrument, so other flow pays
nothing. Groups with the same hash share a list, in which each group's orders stand oldest first.
"""

from twinbook.engine.compiler.intrinsics import fold_multiply
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Side
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import spend

HASHES = 4096  # a power of two
GROUP_ROWS = 1 + 2 * HASHES


@inline
def group_of(state: State, account: int, instrument_id: int, side: int) -> int:
    """Return the row of `groups` that lists an account's orders on one side of an instrument."""
    key = state.hash_key
    mixed = fold_multiply(fold_multiply(instrument_id ^ key.first, account ^ key.second), key.third)
    return 1 + 2 * (mixed & (HASHES - 1)) + side - Side.BUY


@compiled
def add_account(state: State, account: int) -> None:
    """Index the account's orders that are not yet indexed, which are its newest."""
    index, older = NIL, state.accounts[account].newest_order
    while older != NIL and state.group_links[older].group == NIL:
        index, older = older, state.orders[older].older
        spend(state, account, 2)
    while index != NIL:
        order, link = state.orders[index], state.group_links[index]
        link.group = group_of(state, account, order.instrument, order.side)
        group = state.groups[link.group]
        link.older, link.newer = group.newest, NIL
        state.group_links[group.newest].newer = index
        state.accounts[account].indexed_orders += 1
        group.oldest = index if group.newest == NIL else group.oldest
        group.newest = index
        group.orders += 1
        index = order.newer


@compiled
def remove(state: State, index: int) -> None:
    """Take an order out, if it is indexed. Nothing reads the links of row NIL."""
    link = state.group_links[index]
    if link.group == NIL:
        return
    group, older, newer = state.groups[link.group], link.older, link.newer
    state.group_links[older].newer, state.group_links[newer].older = newer, older
    state.accounts[state.orders[index].account].indexed_orders -= 1
    link.group = NIL
    group.oldest = newer if older == NIL else group.oldest
    group.newest = older if newer == NIL else group.newest
    group.orders -= 1


@compiled
def next_of(state: State, index: int, account: int, instrument_id: int) -> int:
    """Return the first order in a list, from `index` on, of an account and an instrument."""
    while index != NIL:
        order = state.orders[index]
        if order.account == account and order.instrument == instrument_id:
            break
        spend(state, account, 1)
        index = state.group_links[index].newer
    return index
