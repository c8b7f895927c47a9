"""Each account's share of what the venue caps, so that no account can use up another's.

Under version 1 of the rules all accounts draw on one allowance.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.model.times import DAY
from twinbook.engine.records import BY_LEGS, Side
from twinbook.engine.rules.spreads.legs import is_combination
from twinbook.engine.rules.spreads.listing import set_in_use
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import first_in
from twinbook.engine.state.rows import Account, InstrumentRow, Order, QueueKind
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import is_upgraded
from twinbook.engine.state.work import spend

FULL_SHARES = 16  # so many accounts can use their whole share at once
LISTINGS_PER_SHARE = 4  # in a day; a combination's number and row are never used for another
RESERVE_PARTS = 4  # a book that is full takes a quarter more,
RESERVE_SHARE_PARTS = 100  # from accounts that have less than a hundredth of it


@inline
def slice_share(state: State, account: Account) -> int:
    """Return how many hidden slices an account may have."""
    return account.max_hidden_slices if account.max_hidden_slices else state.venue.max_hidden_slices


@compiled
def free_slices(state: State, number: int) -> int:
    """Return how many more hidden slices an account may have."""
    venue, account = state.venue, state.accounts[number]
    if not is_upgraded(state):
        return max(0, venue.max_hidden_slices - venue.hidden_slices)
    share = slice_share(state, account)
    total = FULL_SHARES * max(share, venue.max_hidden_slices)
    return max(0, min(share - account.hidden_slices, total - venue.hidden_slices))


@compiled
def fits_reserve(state: State, order: Order) -> bool:
    """Tell whether a new order may rest, though its instrument or the venue has `max_orders`."""
    if not is_upgraded(state):
        return False
    instrument, limit = state.instruments[order.instrument], state.venue.max_orders
    live = state.order_pool.live - 1  # less the order itself
    if live >= limit and not _fits(limit, live, state.accounts[order.account].orders):
        return False
    limit = instrument.max_orders
    return instrument.orders < limit or (
        _fits(limit, instrument.orders, 0)
        and _fits(limit, instrument.orders, _count_own(state, order, limit // RESERVE_SHARE_PARTS))
    )


@compiled
def may_list_combination(state: State, number: int) -> bool:
    """Tell whether an account's order may make a combination that the venue has never had."""
    venue, account = state.venue, state.accounts[number]
    if not is_upgraded(state):
        return venue.combinations < venue.max_combinations
    listed = account.listed_combinations if account.listing_day == venue.time // DAY else 0
    return listed < LISTINGS_PER_SHARE * _combination_share(state, account)


@compiled
def may_rest_in(state: State, order: Order) -> bool:
    """Tell whether an order may rest in its spread: in an empty combination, it takes a share."""
    if not _is_empty_combination(state, state.instruments[order.instrument]):
        return True
    venue, account = state.venue, state.accounts[order.account]
    share = _combination_share(state, account)
    total = FULL_SHARES * max(share, venue.max_combinations)
    return account.combinations < share and venue.owned_combinations < total


@compiled
def claim_combination(state: State, order: Order) -> None:
    """Put an empty combination in use for a new order, and count its listing if that is new."""
    venue, account = state.venue, state.accounts[order.account]
    spread = state.instruments[order.instrument]
    if not _is_empty_combination(state, spread):
        return
    is_by_legs = state.commands[state.batch.position].instrument == BY_LEGS
    if is_by_legs and venue.instruments > state.batch.instruments:
        if account.listing_day != venue.time // DAY:
            account.listing_day, account.listed_combinations = venue.time // DAY, 0
        account.listed_combinations += 1
    set_in_use(state, spread, True)
    spend(state, order.account, 0)


@compiled
def update_owner(state: State, instrument_id: int) -> None:
    """Count a combination against the account of its first bid or offer. An empty one is freed."""
    spread = state.instruments[instrument_id]
    if not (is_upgraded(state) and is_combination(spread)):
        return
    first = first_in(state, instrument_id, QueueKind.SHOWN, Side.BUY)
    if first == NIL:
        first = first_in(state, instrument_id, QueueKind.SHOWN, Side.SELL)
    count_owner(state, spread, -1)
    spread.owner = 0 if first == NIL else state.orders[first].account + 1
    count_owner(state, spread, 1)
    set_in_use(state, spread, first != NIL)


@compiled
def count_owner(state: State, spread: InstrumentRow, change: int) -> None:
    """Count a combination into its owner's share (1) or out of it (-1), if it has an owner."""
    if spread.owner:
        state.accounts[spread.owner - 1].combinations += change
        state.venue.owned_combinations += change


@inline
def _is_empty_combination(state: State, instrument: InstrumentRow) -> bool:
    return is_upgraded(state) and is_combination(instrument) and instrument.orders == 0


@inline
def _combination_share(state: State, account: Account) -> int:
    return account.max_combinations if account.max_combinations else state.venue.max_combinations


@inline
def _fits(limit: int, total: int, own: int) -> bool:
    return own < limit // RESERVE_SHARE_PARTS and total < limit + limit // RESERVE_PARTS


@inline
def _count_own(state: State, order: Order, enough: int) -> int:
    """Count the account's orders in an order's instrument, unless there are too few to matter."""
    account, count = state.accounts[order.account], 0
    index = account.newest_order if account.orders >= enough else NIL
    while index != NIL and count < enough:
        spend(state, order.account, 1)
        count += state.orders[index].instrument == order.instrument
        index = state.orders[index].older
    return count
