"""Self-trade prevention in an auction, which acts before the price is chosen.

An account's offers, in priority order, each meet its bids that cross them: first the bids that have
a mode, and then the rest if the offer has one. So each crossed order is looked at about once.
"""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import Side, Stp
from twinbook.engine.rules.auctions.priority import first_of, front, makes, rank_at
from twinbook.engine.rules.self_trade import prevent_between, stp_of
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.resting_orders import first_in, next_in_side, opposite
from twinbook.engine.state.rows import OwnBids, QueueKind
from twinbook.engine.state.tables import State


@compiled
def may_have_modes(state: State, instrument_id: int) -> bool:
    """Tell whether any order of an instrument may prevent self-trades, without reading them."""
    has_mode = state.instruments[instrument_id].has_had_stp != 0
    for account in range(state.venue.accounts):
        has_mode |= state.accounts[account].stp != Stp.NONE
    return has_mode


@compiled
def prevent_self_trades(state: State, instrument_id: int, queue_kind: int) -> None:
    """Cancel or reduce orders until no account has two that cross and may not trade."""
    state.batch.searches += 1
    for side in (Side.BUY.value, Side.SELL.value):
        best = front(state, instrument_id, queue_kind, opposite(side))
        if best == NIL:
            return
        limit = -rank_at(state, best)
        shown = first_in(state, instrument_id, QueueKind.SHOWN, side)
        waiting = first_in(state, instrument_id, queue_kind, side)
        index = first_of(state, shown, waiting)
        while index != NIL and rank_at(state, index) <= limit:
            if index == shown:
                shown = next_in_side(state, index)
            else:
                waiting = next_in_side(state, index)
            if side == Side.BUY:
                _list_bid(state, index)
            else:
                _meet_own_bids(state, index)
            index = first_of(state, shown, waiting)


@inline
def _own_bids(state: State, account: int, has_mode: bool) -> OwnBids:
    bids = state.own_bids[2 * account + has_mode]
    if bids.search != state.batch.searches:
        bids.search, bids.first = state.batch.searches, NIL
    return bids


@compiled
def _list_bid(state: State, index: int) -> None:
    bid = state.orders[index]
    bids = _own_bids(state, bid.account, stp_of(state, bid) != Stp.NONE)
    if bids.first == NIL:
        bids.first = index
    else:
        state.rare_links[bids.last].next_bid = index
    bids.last, state.rare_links[index].next_bid = index, NIL


@compiled
def _meet_own_bids(state: State, ask: int) -> None:
    for has_mode in (True, False):
        if not has_mode and stp_of(state, state.orders[ask]) == Stp.NONE:
            return
        bids = _own_bids(state, state.orders[ask].account, has_mode)
        while bids.first != NIL and rank_at(state, bids.first) + rank_at(state, ask) <= 0:
            bid = bids.first
            if _decides(state, bid, ask):
                bid_ends, ask_ends = prevent_between(state, bid, ask)
            else:
                ask_ends, bid_ends = prevent_between(state, ask, bid)
            if bid_ends:
                bids.first = state.rare_links[bid].next_bid
            if ask_ends:
                return


@inline
def _decides(state: State, index: int, other: int) -> bool:
    """Tell whether an order stands as the taker: the only one with a mode, or as in a trade."""
    order, other_order = state.orders[index], state.orders[other]
    if stp_of(state, order) == Stp.NONE or stp_of(state, other_order) == Stp.NONE:
        return stp_of(state, order) != Stp.NONE
    return makes(other_order, order)
