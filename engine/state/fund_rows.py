"""The rows of the tables that hold assets, balances and the references of movements of funds.

An amount is a 128-bit count of 10 ** -ASSET_PLACES of its asset, in a high and a low half. As in
`rows.py`, a class named `...Facts` holds logical state.
"""

from twinbook.engine.structs import Struct, Words, i8, i16, i32, i64


class AssetFacts(Struct):
    name0: i64
    name1: i64
    places: i64
    supply_high: i64  # deposits less withdrawals, which is what all its balances add up to
    supply_low: i64
    in_transit_high: i64  # what unfinished transfers have withdrawn
    in_transit_low: i64
    debt_high: i64  # what its negative balances added up to after its last bust
    debt_low: i64


class BalanceFacts(Struct):
    """What an account, or FEE_ACCOUNT, has of an asset."""

    account: i32
    asset: i32
    total_high: i64
    total_low: i64
    held_high: i64  # the part that its open orders need
    held_low: i64


class BalanceRow(BalanceFacts):
    next: i32  # in its chain
    spare32: i32


class MovementFacts(Words):
    """A reference, followed by the `MovedFunds` of the one movement that has used it."""

    amount_high: i64
    amount_low: i64
    asset0: i64
    asset1: i64
    partition0: i64
    partition1: i64
    partition2: i64
    partition3: i64
    seq: i64
    account: i32
    action: i8
    status: i8  # a `MovementStatus`
    spare16: i16


class MovementRow(MovementFacts):
    next: i32  # in its chain
    spare32: i32


class FundedTerms(Struct):
    """The amounts that follow from a funded instrument's tick, lot and assets."""

    lot_high: i64  # of the base asset in one lot
    lot_low: i64
    step_high: i64  # of the quote asset for one lot at one tick
    step_low: i64
    fee_step_high: i64  # the fee on that at a rate of 1; or 0 if a fee may need rounding
    fee_step_low: i64
    step_units_high: i64  # `step` as a count of `quote_unit`
    step_units_low: i64
    quote_unit: i64  # the smallest amount of the quote asset


class Budget(Struct):
    """What the buy order without a limit that is now trading may still spend."""

    high: i64
    low: i64
