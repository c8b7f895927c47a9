"""Each account's balance of each asset. A row is made on first use, and found by a chained hash."""

from twinbook.engine.compiler.int512 import join, join_unsigned, split
from twinbook.engine.compiler.intrinsics import fold_multiply, unlikely
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.state.fund_rows import BalanceRow
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.positions import UNLIMITED
from twinbook.engine.state.rows import Chain
from twinbook.engine.state.tables import State

MIN_BALANCES = 256
CHAINS_PER_BALANCE = 4
ROWS_PER_ORDER = 2  # its account's balances of the base and of the quote
ROWS_PER_COMMAND = 5  # a bust reaches both parties' and the fee account's


@inline
def balance_of(state: State, account: int, asset: int) -> BalanceRow:
    """Return an account's balance of an asset, making an empty one if there is none."""
    index = find_balance(state, account, asset)
    if unlikely(index == NIL):
        index = _new_balance(state, account, asset)
    return state.balances[index]


@inline
def find_balance(state: State, account: int, asset: int) -> int:
    """Return the row of an account's balance of an asset, or else NIL, whose row is empty."""
    index = _chain_of(state, account, asset).first
    while index != NIL:
        balance = state.balances[index]
        if balance.account == account and balance.asset == asset:
            break
        index = balance.next
    return index


@inline
def total_in(balance: BalanceRow) -> int:
    """Return a balance's total, as a wide number."""
    return join(balance.total_high, balance.total_low)


@inline
def held_in(balance: BalanceRow) -> int:
    """Return the part of a balance that is held, as a wide number."""
    return join(balance.held_high, balance.held_low)


@inline
def available_in(balance: BalanceRow) -> int:
    """Return the part of a balance that is not held, as a wide number. A debt counts as none."""
    high, low = split(total_in(balance) - held_in(balance))
    return join_unsigned(max(0, high), low if high >= 0 else 0)


@inline
def is_short(balance: BalanceRow) -> bool:
    """Tell whether more is held than there is."""
    return held_in(balance) > total_in(balance)


@inline
def credit(state: State, account: int, asset: int, amount: int) -> None:
    """Add a wide amount, which may be negative, to an account's total."""
    balance = balance_of(state, account, asset)
    balance.total_high, balance.total_low = split(total_in(balance) + amount)


@inline
def debit(state: State, account: int, asset: int, amount: int) -> None:
    """Take a wide amount off an account's total."""
    balance = balance_of(state, account, asset)
    balance.total_high, balance.total_low = split(total_in(balance) - amount)


@compiled
def debt_in(state: State, asset: int) -> int:
    """Return what the negative balances of an asset owe in all, as a wide number."""
    debt = join(0, 0)
    for index in range(1, state.venue.balances + 1):
        balance = state.balances[index]
        if balance.asset == asset and balance.total_high < 0:
            debt = debt - total_in(balance)
    return debt


@compiled
def find_asset(state: State, name0: int, name1: int) -> int:
    """Return the row of `assets` that has a name, or NIL."""
    for index in range(1, state.venue.assets + 1):
        if state.assets[index].name0 == name0 and state.assets[index].name1 == name1:
            return index
    return NIL


@inline
def free_capacity(state: State) -> int:
    """Return how many commands can run, if every order that is live should trade meanwhile."""
    venue, capacity = state.venue, len(state.balances) - 1
    if capacity >= (venue.accounts + 1) * venue.assets:
        return UNLIMITED
    needed = venue.balances + venue.assets + ROWS_PER_ORDER * state.order_pool.live
    return (capacity - needed) // ROWS_PER_COMMAND


def reserve(state: State, count: int) -> None:
    """Make `free_capacity` at least `count`."""
    venue, orders = state.row("venue"), int(state.row("order_pool")["live"])
    needed = int(venue["balances"] + venue["assets"]) + ROWS_PER_ORDER * orders
    every = (int(venue["accounts"]) + 1) * int(venue["assets"])
    needed = min(needed + ROWS_PER_COMMAND * count, every)
    state.reserve("balances", max(MIN_BALANCES, 1 << needed.bit_length()))
    if len(state.arrays["balance_chains"]) < CHAINS_PER_BALANCE * len(state.arrays["balances"]):
        link_afresh(state)


def link_afresh(state: State) -> None:
    """Make the chains of all the balances that there are."""
    rows = 1 << (len(state.arrays["balances"]) - 1).bit_length()
    state.attach("balance_chains", Chain.zeros(CHAINS_PER_BALANCE * rows))
    _link_all(state)


@compiled
def _new_balance(state: State, account: int, asset: int) -> int:
    index = state.venue.balances = state.venue.balances + 1
    state.balances[index].account, state.balances[index].asset = account, asset
    _link(state, index)
    return index


@entry
def _link_all(state: State) -> None:
    for index in range(1, state.venue.balances + 1):
        _link(state, index)


@inline
def _link(state: State, index: int) -> None:
    balance = state.balances[index]
    chain = _chain_of(state, balance.account, balance.asset)
    balance.next, chain.first = chain.first, index


@inline
def _chain_of(state: State, account: int, asset: int) -> Chain:
    mixed = fold_multiply((account << 32 | asset) ^ state.hash_key.first, state.hash_key.third)
    return state.balance_chains[mixed & (len(state.balance_chains) - 1)]
