"""What the orders of a funded instrument cost, and the funds that are held for them.

An order holds the same amount for each open lot, so its hold follows from its quantity alone. Every
amount here is a wide number, and is exact for any price and quantity that an order may have.
"""

from twinbook.engine.compiler.int512 import exceeds, join_unsigned, narrow, split, unsigned, wide
from twinbook.engine.compiler.intrinsics import unlikely
from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.parameters import OVERRIDE_ZERO
from twinbook.engine.records import ABSENT, ASSET_PLACES, MAX_FUNDS, MAX_TOTAL_QTY, WHOLE_RATE, Side
from twinbook.engine.state.amounts import ONE, POWERS_OF_TEN
from twinbook.engine.state.balances import balance_of, held_in
from twinbook.engine.state.fund_rows import FundedTerms
from twinbook.engine.state.rows import InstrumentRow, Order
from twinbook.engine.state.tables import State

_MAX_WHOLE = MAX_FUNDS // ONE


@compiled
def measure_terms(state: State, instrument_id: int, base: int, quote: int) -> bool:
    """Work out an instrument's `FundedTerms`. False if its assets cannot count a lot or a tick."""
    instrument, terms = state.instruments[instrument_id], state.funded_terms[instrument_id]
    base_places, quote_places = state.assets[base].places, state.assets[quote].places
    lot_units = _in_places(wide(instrument.lot_units), instrument.lot_places, base_places)
    step_units = _in_places(
        wide(instrument.lot_units) * instrument.tick_units,
        instrument.lot_places + instrument.tick_places,
        quote_places,
    )
    terms.quote_unit = smallest_amount(quote_places)
    lot, step = lot_units * smallest_amount(base_places), step_units * terms.quote_unit
    if not (lot > 0 and step > 0) or lot > max_amount() or step > max_amount():
        return False
    terms.lot_high, terms.lot_low = split(lot)
    terms.step_high, terms.step_low = split(step)
    terms.step_units_high, terms.step_units_low = split(step_units)
    may_round = step_units > step_units // WHOLE_RATE * WHOLE_RATE
    terms.fee_step_high, terms.fee_step_low = split(wide(0) if may_round else step // WHOLE_RATE)
    return True


@inline
def max_amount() -> int:
    """Return MAX_FUNDS as a wide number."""
    return wide(_MAX_WHOLE) * ONE


@inline
def smallest_amount(places: int) -> int:
    """Return the smallest amount of an asset that has so many decimal places."""
    return int(POWERS_OF_TEN[ASSET_PLACES - places])


@inline
def base_amount(terms: FundedTerms, qty: int) -> int:
    """Return the amount of the base asset in some lots."""
    return join_unsigned(terms.lot_high, terms.lot_low) * unsigned(qty)


@inline
def quote_amount(terms: FundedTerms, price: int, qty: int) -> int:
    """Return the worth of some lots in the quote asset."""
    return unsigned(price) * unsigned(qty) * join_unsigned(terms.step_high, terms.step_low)


@inline
def fee_on(terms: FundedTerms, price: int, qty: int, rate: int) -> int:
    """Return the size of the fee on a trade, rounded up; or of a rebate, rounded down."""
    if unlikely(terms.fee_step_high | terms.fee_step_low == 0):
        return _rounded_fee(terms, price, qty, rate)
    return unsigned(price) * unsigned(qty) * _exact_fee_step(terms, abs(rate))


@inline
def fee_rate(state: State, order: Order, is_maker: bool) -> int:
    """Return the rate that an order pays: its account's own, or else its instrument's."""
    account, instrument = state.accounts[order.account], state.instruments[order.instrument]
    own = account.maker_fee_rate if is_maker else account.taker_fee_rate
    if own:
        return own - OVERRIDE_ZERO
    return instrument.maker_fee_rate if is_maker else instrument.taker_fee_rate


@inline
def cost_of(state: State, order: Order, price: int, qty: int) -> int:
    """Return the most that buying some lots at a price can cost, even in trades of one lot each."""
    terms = state.funded_terms[order.instrument]
    rate = max(0, fee_rate(state, order, True), fee_rate(state, order, False))
    if unlikely(terms.fee_step_high | terms.fee_step_low == 0):
        return _rounded_cost(terms, price, qty, rate)
    return unsigned(price) * unsigned(qty) * _exact_fee_step(terms, WHOLE_RATE + rate)


@inline
def held_asset(instrument: InstrumentRow, order: Order) -> int:
    """Return the asset that an order pays with."""
    return instrument.quote if order.side == Side.BUY else instrument.base


@inline
def hold_for(state: State, order: Order, qty: int) -> int:
    """Return what some lots of an order hold. A buy order without a limit holds nothing."""
    if order.side == Side.SELL:
        return base_amount(state.funded_terms[order.instrument], qty)
    return cost_of(state, order, 0 if order.price == ABSENT else order.price, qty)


@compiled
def hold(state: State, order: Order, qty: int) -> None:
    """Hold the funds for some lots of an order."""
    asset = held_asset(state.instruments[order.instrument], order)
    balance = balance_of(state, order.account, asset)
    balance.held_high, balance.held_low = split(held_in(balance) + hold_for(state, order, qty))


@compiled
def release(state: State, order: Order, qty: int) -> None:
    """Free the funds that are held for some lots of an order."""
    asset = held_asset(state.instruments[order.instrument], order)
    balance = balance_of(state, order.account, asset)
    balance.held_high, balance.held_low = split(held_in(balance) - hold_for(state, order, qty))


@inline
def _exact_fee_step(terms: FundedTerms, rate: int) -> int:
    """Return a rate's share of one lot at one tick, which fits in 128 bits."""
    high, low = split(join_unsigned(terms.fee_step_high, terms.fee_step_low) * unsigned(rate))
    return join_unsigned(high, low)


@compiled
def _rounded_cost(terms: FundedTerms, price: int, qty: int, rate: int) -> int:
    return quote_amount(terms, price, qty) + _rounded_fee(terms, price, 1, rate) * unsigned(qty)


@compiled
def _rounded_fee(terms: FundedTerms, price: int, qty: int, rate: int) -> int:
    step_units = join_unsigned(terms.step_units_high, terms.step_units_low)
    exact = unsigned(price) * unsigned(qty) * step_units * unsigned(abs(rate))
    exact = exact + unsigned(WHOLE_RATE - 1 if rate > 0 else 0)
    if exceeds(exact, unsigned(MAX_TOTAL_QTY)):
        return exact // WHOLE_RATE * terms.quote_unit
    return unsigned(narrow(exact) // WHOLE_RATE) * unsigned(terms.quote_unit)


@compiled
def _in_places(units: int, places: int, wanted: int) -> int:
    """Return a wide count of 10 ** -places as one of 10 ** -wanted; 0 if that is not whole."""
    scaled, divisor = units * int(POWERS_OF_TEN[wanted]), wide(1)
    for _ in range(places):
        divisor = divisor * 10
    whole = scaled // divisor
    return wide(0) if scaled > whole * divisor else whole
