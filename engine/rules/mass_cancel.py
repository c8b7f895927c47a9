"""The mass cancel. Over any series of them, each order that stays is looked at a few times only."""

from twinbook.engine.compiler.jit import compiled, inline
from twinbook.engine.records import UNKNOWN, Action, Command, CommandFlag, EventKind, Reason, Side
from twinbook.engine.rules.cascade import cancel_among_many, cascade_dirty
from twinbook.engine.state import order_groups
from twinbook.engine.state.event_writer import report_bare
from twinbook.engine.state.pool import NIL
from twinbook.engine.state.tables import State
from twinbook.engine.state.work import spend


@compiled
def mass_cancel(state: State, command: Command) -> Reason:
    """Cancel an account's orders, oldest first, on one instrument or side if it names one."""
    if command.action != Action.MASS_CANCEL or not Side.NONE <= command.side <= Side.SELL:
        return Reason.INVALID_FIELD
    instrument_id = UNKNOWN if command.flags & CommandFlag.DEFAULT_SYMBOL else command.instrument
    if instrument_id == UNKNOWN:
        _cancel_everywhere(state, command.account, command.side)
    elif state.instruments[instrument_id].orders:
        _cancel_in(state, command.account, instrument_id, command.side)
    report_bare(state, EventKind.MASS_CANCELLED, command.account, instrument_id).side = command.side
    cascade_dirty(state)
    return Reason.NONE


@inline
def _cancel_everywhere(state: State, owner: int, side: int) -> None:
    account = state.accounts[owner]
    following = account.oldest_order
    if side == Side.BUY:
        following = _first_after(state, owner, account.buys_cancelled_at)
        account.buys_cancelled_at = state.venue.seq
    elif side == Side.SELL:
        following = _first_after(state, owner, account.sells_cancelled_at)
        account.sells_cancelled_at = state.venue.seq
    while following != NIL:
        index, order = following, state.orders[following]
        following = order.newer
        if side == Side.NONE or side == order.side:
            cancel_among_many(state, index, Reason.REQUESTED)


@compiled
def _first_after(state: State, owner: int, seq: int) -> int:
    """Return an account's oldest order that was accepted after a command."""
    index, older = NIL, state.accounts[owner].newest_order
    while older != NIL and state.orders[older].number > seq:
        index, older = older, state.orders[older].older
        spend(state, owner, 2)
    return index


@inline
def _cancel_in(state: State, owner: int, instrument_id: int, side: int) -> None:
    order_groups.add_account(state, owner)
    buy = NIL if side == Side.SELL else _oldest(state, owner, instrument_id, Side.BUY)
    sell = NIL if side == Side.BUY else _oldest(state, owner, instrument_id, Side.SELL)
    while buy != NIL or sell != NIL:
        is_buy = sell == NIL or (
            buy != NIL and state.orders[buy].number < state.orders[sell].number
        )
        index = buy if is_buy else sell
        newer = state.group_links[index].newer
        following = order_groups.next_of(state, newer, owner, instrument_id)
        buy, sell = (following if is_buy else buy), (sell if is_buy else following)
        cancel_among_many(state, index, Reason.REQUESTED)


@inline
def _oldest(state: State, owner: int, instrument_id: int, side: int) -> int:
    group = state.groups[order_groups.group_of(state, owner, instrument_id, side)]
    return order_groups.next_of(state, group.oldest, owner, instrument_id)
