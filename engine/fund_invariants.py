"""The invariants of assets, balances and holds, which are true after every command."""

from twinbook.engine.compiler.int512 import WideRow, join, load, store
from twinbook.engine.compiler.jit import compiled, entry, inline
from twinbook.engine.records import MovementStatus
from twinbook.engine.state.balances import find_asset, find_balance, held_in, is_short, total_in
from twinbook.engine.state.holds import held_asset, hold_for
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.tables import State
from twinbook.engine.structs import Rows

_TOTAL, _DEBT, _IN_TRANSIT, _SUMS = range(4)  # of each asset


def check(state: State) -> None:
    """Raise AssertionError, saying what is wrong, if an invariant is broken."""
    venue = state.row("venue")
    if venue["assets"]:
        _check(
            state,
            WideRow.zeros(1 + venue["balances"]),
            WideRow.zeros(_SUMS * (1 + venue["assets"])),
        )


@entry
def _check(state: State, needs: Rows, sums: Rows) -> None:
    _add_up_needs(state, needs)
    for index in range(1, state.venue.balances + 1):
        balance = state.balances[index]
        assert _are_equal(held_in(balance), load(needs[index])), (
            "a hold differs from what the open orders need"
        )
        assert not (is_short(balance) and held_in(balance) > 0), "more is held than there is"
        _add(sums, _SUMS * balance.asset + _TOTAL, total_in(balance))
        if balance.total_high < 0:
            _add(sums, _SUMS * balance.asset + _DEBT, total_in(balance) * -1)
    for index in range(1, state.venue.movements + 1):
        movement = state.movements[index]
        if movement.status == MovementStatus.IN_TRANSIT:
            number = find_asset(state, movement.asset0, movement.asset1)
            _add(
                sums, _SUMS * number + _IN_TRANSIT, join(movement.amount_high, movement.amount_low)
            )
    for number in range(1, state.venue.assets + 1):
        asset, first = state.assets[number], _SUMS * number
        assert _are_equal(load(sums[first + _TOTAL]), join(asset.supply_high, asset.supply_low)), (
            "an asset's balances do not add up to its deposits less its withdrawals"
        )
        assert not load(sums[first + _DEBT]) > join(asset.debt_high, asset.debt_low), (
            "a balance is negative, and no bust has made it so"
        )
        in_transit = join(asset.in_transit_high, asset.in_transit_low)
        assert _are_equal(load(sums[first + _IN_TRANSIT]), in_transit), (
            "an asset's unfinished transfers do not add up to what it has in transit"
        )


@compiled
def _add_up_needs(state: State, needs: Rows) -> None:
    """Add what each open order needs to the row that has the number of its balance."""
    for account in range(state.venue.accounts):
        index = state.accounts[account].oldest_order
        while index != NIL:
            order = state.orders[index]
            asset = held_asset(state.instruments[order.instrument], order)
            if asset != NIL:
                _add(needs, find_balance(state, account, asset), hold_for(state, order, order.qty))
            index = order.newer
    assert not load(needs[NIL]) > 0, "an open order has no hold"


@inline
def _add(rows: Rows, index: int, amount: int) -> None:
    store(rows[index], load(rows[index]) + amount)


@inline
def _are_equal(first: int, second: int) -> bool:
    return not (first > second or second > first)
