"""Entitlements, which keep a connection to its own accounts in commands and in events."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from twinbook.engine.compiler.intrinsics import copy
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.records import (
    EVERYONE,
    FIRST_CONTROL,
    UNKNOWN,
    VENUE,
    Action,
    Command,
    Event,
    EventFlag,
    EventKind,
)
from twinbook.engine.structs import Rows, Struct, i32, i64
from twinbook.replication.transport.codec import ProtocolError


class Access(IntEnum):
    NONE = 0
    WATCH = 1
    TRADE = 2


class Principal(Struct):
    opened_seq: i64  # earlier events of this sender's number were another client's
    sender: i32
    is_operator: i32


class Entitlements:
    """What one connection may send and see.

    The operator is entitled to every account, and to the commands that change the venue.
    """

    def __init__(
        self, accounts: Mapping[int, Access], is_operator: bool, sender: int, opened_seq: int
    ) -> None:
        self._accounts = np.zeros(max(accounts, default=0) + 1, np.int8)
        self._accounts[list(accounts)] = list(accounts.values())
        self._principal = np.array([(opened_seq, sender, is_operator)], Principal.dtype)

    def admit(self, commands: Rows, first_request: int) -> int:
        """Stamp commands in place with sender and request, and return how many there are.

        An account that it may not trade for becomes unknown, for the engine to reject.
        """
        count = _admit(commands, self._accounts, self._principal, first_request)
        if count <= 0:
            raise ProtocolError("a batch must end with a command, and hold only permitted actions")
        return count

    def select(self, events: Rows, after: int) -> Rows:
        """Return a copy of the events after a command that may be seen, less what may not."""
        selected = np.empty(len(events), Event.dtype)
        return selected[: _select(events, self._accounts, self._principal, after, selected)]


def warm_up() -> None:
    """Compile or load both passes."""
    entitlements = Entitlements({}, False, VENUE, 0)
    entitlements.admit(Command.zeros(1), 1)
    entitlements.select(Event.zeros(1), 0)


@inline
def _has(accounts: Rows, principal: Principal, account: int, access: int) -> bool:
    return principal.is_operator != 0 or (
        0 <= account < len(accounts) and accounts[account] >= access
    )


@inline
def _may_send(principal: Principal, action: int) -> bool:
    if action < FIRST_CONTROL:
        return True
    is_the_nodes = (
        action == Action.EPOCH
        or action == Action.OPEN_SENDER
        or action == Action.CLOSE_SENDER
        or action == Action.CANCEL_SENDER_ORDERS
    )
    return principal.is_operator != 0 and not is_the_nodes


@entry
def _admit(commands: Rows, accounts: Rows, principals: Rows, first_request: int) -> int:
    principal = principals[0]
    count, ends_with_text = 0, False
    for command in commands:
        command.sender = principal.sender
        command.request = first_request + count
        ends_with_text = command.action == Action.TEXT
        if ends_with_text:
            continue
        if not _may_send(principal, command.action):
            return -1
        if not _has(accounts, principal, command.account, Access.TRADE):
            command.account = UNKNOWN
        count += 1
    return -1 if ends_with_text else count


@entry
def _select(events: Rows, accounts: Rows, principals: Rows, after: int, selected: Rows) -> int:
    principal = principals[0]
    count = 0
    for event in events:
        is_reply = event.sender == principal.sender and event.seq > principal.opened_seq
        is_ours = _has(accounts, principal, event.account, Access.WATCH)
        is_trade = event.kind == EventKind.TRADE
        is_maker = is_trade and _has(accounts, principal, event.maker_account, Access.WATCH)
        is_open = event.account == EVERYONE or (
            is_reply and event.account == UNKNOWN and not is_trade
        )
        if event.seq <= after or not (is_ours or is_maker or is_open):
            continue
        shown = selected[count]
        count += 1
        copy(shown, event)
        if not is_reply:
            shown.sender = VENUE
            shown.request = event.request if principal.is_operator else 0
        if is_trade and not is_ours:
            _hide_taker(shown)
        if is_trade and not is_maker:
            _hide_maker(shown)
    return count


@inline
def _hide_taker(trade: Event) -> None:
    trade.flags |= EventFlag.TAKER_HIDDEN
    trade.account = UNKNOWN
    trade.id = trade.order = trade.leaves = trade.shown = 0


@inline
def _hide_maker(trade: Event) -> None:
    trade.flags |= EventFlag.MAKER_HIDDEN
    trade.maker_account = UNKNOWN
    trade.maker_id = trade.maker_order = trade.maker_leaves = 0
