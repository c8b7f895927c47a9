"""The two changes that can leave open orders unpaid for: a higher fee, and a bust."""

from twinbook.engine.compiler.int512 import join, split, wide
from twinbook.engine.compiler.intrinsics import text_of, view_as
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import FEE_ACCOUNT, UNKNOWN, Bust, Column, Funds, Reason, Side
from twinbook.engine.rules.cascade import cancel_among_many
from twinbook.engine.rules.funds.budget import has_no_limit
from twinbook.engine.rules.funds.settlement import move, report_fee
from twinbook.engine.state.balances import debt_in, find_balance, is_short
from twinbook.engine.state.holds import (
    base_amount,
    held_asset,
    hold,
    max_amount,
    quote_amount,
    release,
)
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import first_in, is_funded, next_in_side
from twinbook.engine.state.rows import Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.texts import NO_TEXT, find_text


@compiled
def cancel_unpaid(state: State, account: int) -> None:
    """Cancel an account's orders, newest first, until none holds an asset that it is short of."""
    index = state.accounts[account].newest_order
    while index != NIL:
        order = state.orders[index]
        older, asset = order.older, held_asset(state.instruments[order.instrument], order)
        if asset != NIL and not has_no_limit(order) and _is_short_of(state, account, asset):
            cancel_among_many(state, index, Reason.INSUFFICIENT_FUNDS)
        index = older


@compiled
def set_bids_held(state: State, account: int, instrument_id: int, is_held: bool) -> None:
    """Free or hold the funds of the bids of an account, or else of an instrument."""
    index = NIL if account == UNKNOWN else state.accounts[account].oldest_order
    while index != NIL:
        _set_held(state, state.orders[index], is_held)
        index = state.orders[index].newer
    for queue_kind in range(QueueKind.NONE.value if account == UNKNOWN else 0):
        index = first_in(state, instrument_id, queue_kind, Side.BUY)
        while index != NIL:
            _set_held(state, state.orders[index], is_held)
            index = next_in_side(state, index)


@compiled
def hold_at_new_fee(state: State, account: int, instrument_id: int) -> None:
    """Hold again what `set_bids_held` has freed, and cancel the orders that are now unpaid for."""
    set_bids_held(state, account, instrument_id, True)
    if account != UNKNOWN:
        cancel_unpaid(state, account)
        return
    for number in range(state.venue.accounts):
        if _is_short_of(state, number, state.instruments[instrument_id].quote):
            cancel_unpaid(state, number)


@inline
def was_settled(state: State, trade: Bust) -> bool:
    """Tell whether a trade took place after its instrument was funded."""
    instrument = state.instruments[trade.instrument]
    return instrument.quote != NIL and trade.trade_id > instrument.unfunded_trades


@compiled
def reverse_settlement(state: State, trade: Bust) -> bool:
    """Give back both assets and both fees. False, with no change, if they cannot be a trade's."""
    instrument, terms = state.instruments[trade.instrument], state.funded_terms[trade.instrument]
    if trade.price <= 0 or base_amount(terms, trade.qty) > max_amount():
        return False
    worth = quote_amount(terms, trade.price, trade.qty)
    if worth > max_amount() or not (
        _has_fee(state, Column.FEE, worth) and _has_fee(state, Column.MAKER_FEE, worth)
    ):
        return False
    _move_back(state, trade, 1)
    base_debt, quote_debt = debt_in(state, instrument.base), debt_in(state, instrument.quote)
    if base_debt > max_amount() or quote_debt > max_amount():  # no sum of balances may overflow
        _move_back(state, trade, -1)
        return False
    base, quote = state.assets[instrument.base], state.assets[instrument.quote]
    base.debt_high, base.debt_low = split(base_debt)
    quote.debt_high, quote.debt_low = split(quote_debt)
    for column, account in (
        (Column.MAKER_FEE.value, trade.maker_account),
        (Column.FEE.value, trade.account),
    ):
        high, low = split(_fee_in(state, column))
        report_fee(state, column, account, trade.instrument, high, low)
    return True


@inline
def _is_short_of(state: State, account: int, asset: int) -> bool:
    return is_short(state.balances[find_balance(state, account, asset)])


@inline
def _set_held(state: State, order: Order, is_held: bool) -> None:
    if order.side == Side.BUY and is_funded(state, order):
        if is_held:
            hold(state, order, order.qty)
        else:
            release(state, order, order.qty)


@compiled
def _fee_in(state: State, column: int) -> int:
    """Return the wide amount of the current command's fee record."""
    fee = view_as(text_of(state.commands[find_text(state, column)]), Funds)
    return join(fee.amount_high, fee.amount_low)


@compiled
def _has_fee(state: State, column: int, worth: int) -> bool:
    if find_text(state, column) == NO_TEXT:
        return False
    fee = _fee_in(state, column)
    return not (fee > worth or wide(0) - fee > worth)


@compiled
def _move_back(state: State, trade: Bust, sign: int) -> None:
    instrument, terms = state.instruments[trade.instrument], state.funded_terms[trade.instrument]
    buyer, seller = trade.account, trade.maker_account
    if trade.side == Side.SELL:
        buyer, seller = seller, buyer
    quote = instrument.quote
    move(state, instrument.base, buyer, seller, base_amount(terms, trade.qty) * sign)
    move(state, quote, seller, buyer, quote_amount(terms, trade.price, trade.qty) * sign)
    move(state, quote, FEE_ACCOUNT, trade.account, _fee_in(state, Column.FEE) * sign)
    move(state, quote, FEE_ACCOUNT, trade.maker_account, _fee_in(state, Column.MAKER_FEE) * sign)
