"""The settlement of a trade: both assets change hands, and each party pays its fee."""

from twinbook.engine.compiler.int512 import join, split, wide
from twinbook.engine.compiler.intrinsics import text_of, unlikely, view_as
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import FEE_ACCOUNT, Column, EventKind, Funds, Side
from twinbook.engine.rules.funds.budget import has_no_limit, spend_budget
from twinbook.engine.state.balances import available_in, balance_of, credit, debit
from twinbook.engine.state.event_writer import report
from twinbook.engine.state.holds import base_amount, fee_on, fee_rate, quote_amount
from twinbook.engine.state.rows import Order
from twinbook.engine.state.tables import State


@compiled
def settle(state: State, taker: Order, maker: Order, price: int, qty: int) -> None:
    """Settle a trade whose holds are freed, and write the fee records that come before its event.

    Fees are collected before rebates are paid, since those come out of the fee account.
    """
    if unlikely(has_no_limit(taker)):
        spend_budget(state, taker, price, qty)
    instrument, terms = state.instruments[taker.instrument], state.funded_terms[taker.instrument]
    buyer, seller = taker.account, maker.account
    if taker.side == Side.SELL:
        buyer, seller = seller, buyer
    move(state, instrument.base, seller, buyer, base_amount(terms, qty))
    move(state, instrument.quote, buyer, seller, quote_amount(terms, price, qty))
    maker_rate, taker_rate = fee_rate(state, maker, True), fee_rate(state, taker, False)
    if maker_rate < 0 < taker_rate:
        taker_high, taker_low = _charge(state, taker, price, qty, taker_rate)
        maker_high, maker_low = _charge(state, maker, price, qty, maker_rate)
    else:
        maker_high, maker_low = _charge(state, maker, price, qty, maker_rate)
        taker_high, taker_low = _charge(state, taker, price, qty, taker_rate)
    report_fee(state, Column.MAKER_FEE, maker.account, maker.instrument, maker_high, maker_low)
    report_fee(state, Column.FEE, taker.account, taker.instrument, taker_high, taker_low)


@inline
def move(state: State, asset: int, payer: int, payee: int, amount: int) -> None:
    """Move a wide amount from one account's total to another's."""
    debit(state, payer, asset, amount)
    credit(state, payee, asset, amount)


@inline
def report_fee(
    state: State, column: int, account: int, instrument_id: int, high: int, low: int
) -> None:
    """Append the record of one party's fee, which belongs to the next trade or bust."""
    quote = state.assets[state.instruments[instrument_id].quote]
    record = report(state, EventKind.TEXT, account, instrument_id)
    record.column = column
    record.maker_account = 0  # it lies within the text
    fee = view_as(text_of(record), Funds)
    fee.amount_high, fee.amount_low = high, low
    fee.asset0, fee.asset1 = quote.name0, quote.name1


@compiled
def _charge(state: State, order: Order, price: int, qty: int, rate: int) -> tuple[int, int]:
    """Take a fee or pay a rebate, and return the halves of the fee. A rebate is a negative one."""
    if rate == 0:
        return 0, 0
    quote = state.instruments[order.instrument].quote
    high, low = split(fee_on(state.funded_terms[order.instrument], price, qty, rate))
    if rate < 0:
        rebate, funds = join(high, low), available_in(balance_of(state, FEE_ACCOUNT, quote))
        high, low = split(wide(0) - (funds if rebate > funds else rebate))
    move(state, quote, order.account, FEE_ACCOUNT, join(high, low))
    return high, low
