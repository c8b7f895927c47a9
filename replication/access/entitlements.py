"""Entitlements, which keep a connection to its own accounts in commands and in events."""

from array import array
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from twinbook.engine.compiler.intrinsics import copy
from twinbook.engine.compiler.jit import entry, inline
from twinbook.engine.compiler.memory import rows_in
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
from twinbook.engine.structs import Rows, Struct, Table, i32, i64
from twinbook.replication.access.old_clients import is_left_out, restate_decrement, use_known_codes
from twinbook.replication.transport.codec import ProtocolError


class Access(IntEnum):
    NONE = 0
    WATCH = 1
    TRADE = 2


class Principal(Struct):
    opened_seq: i64  # earlier events of this sender's number were another client's
    sender: i64
    is_operator: i64  # or has a read-only key, whose commands never get this far
    is_old_client: i64  # it knows only version 1 of the rules


class Grant(Struct):
    account: i32
    access: i32


class LinkWord(Struct):
    """A word of an index's links; see `event_index.py`."""

    value: i32


_PRINCIPAL_GRANTS = Principal.dtype.itemsize // Grant.dtype.itemsize


class Entitlements:
    """What one connection may send and see.

    The operator is entitled to every account, and to the commands that change the venue. A
    read-only key sees what the operator does, and may send nothing.
    """

    def __init__(
        self,
        accounts: Mapping[int, Access],
        is_operator: bool,
        sender: int,
        opened_seq: int,
        is_old_client: bool = False,
        is_read_only: bool = False,
    ) -> None:
        self.accounts = accounts
        self.is_operator = is_operator
        self.is_read_only = is_read_only
        self.sees_all = is_operator or is_read_only
        self.sender = sender
        self.only_account = next(iter(accounts)) if len(accounts) == 1 and not is_operator else None
        grants = [number for grant in sorted(accounts.items()) for number in grant]
        # A `Principal`, and then a `Grant` for each account in order.
        self._table = array("q", [opened_seq, sender, self.sees_all, is_old_client]).tobytes()
        self._table += array("i", grants).tobytes()

    def admit(self, commands: memoryview, first_request: int) -> int:
        """Stamp records in place with sender and request, and return how many are commands.

        An account that it may not trade for becomes unknown, for the engine to reject.
        """
        if self.is_read_only:
            raise ProtocolError("a read-only key cannot send commands")
        count = _admit(commands, self._table, first_request)
        if count <= 0:
            raise ProtocolError("a batch must end with a command, and hold only permitted actions")
        return count

    def select(self, events: Rows, after: int) -> Rows:
        """Return a copy of the events after a command that may be seen, less what may not."""
        selected = np.empty(len(events), Event.dtype)
        output = selected.view(np.uint8).data
        count, _ = self.select_into(output, len(events), events.tobytes(), b"", 0, 0, after)
        return selected[:count]

    def select_into(
        self,
        output: memoryview,
        wanted: int,
        events: bytes,
        links: bytes,
        key_number: int,
        row: int,
        after: int,
    ) -> tuple[int, int]:
        """Select from a row on, until about `wanted` are found. Return those and the next row.

        With `links`, it looks only at the chain of one key. `output` must have space for them all.
        """
        return _select(events, links, key_number, row, self._table, after, output, wanted)


def warm_up() -> None:
    """Compile or load both passes."""
    entitlements = Entitlements({}, False, VENUE, 0)
    entitlements.admit(memoryview(bytearray(Command.dtype.itemsize)), 1)
    entitlements.select(Event.zeros(1), 0)


@inline
def _has(principal: Principal, grants: Table[Grant], account: int, access: int) -> bool:
    if principal.is_operator:
        return True
    low, high = _PRINCIPAL_GRANTS, len(grants)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if grants[middle].account <= account else (low, middle)
    return low < high and grants[low].account == account and grants[low].access >= access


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
def _admit(data: memoryview, table: bytes, first_request: int) -> int:
    commands = rows_in(data, Command)
    principal, grants = rows_in(table, Principal)[0], rows_in(table, Grant)
    count, ends_with_text = 0, False
    for row in range(len(commands)):
        command = commands[row]
        command.sender = principal.sender
        command.request = first_request + count
        ends_with_text = command.action == Action.TEXT
        if ends_with_text:
            continue
        if not _may_send(principal, command.action):
            return -1
        if not _has(principal, grants, command.account, Access.TRADE):
            command.account = UNKNOWN
        count += 1
    return -1 if ends_with_text else count


@entry
def _select(
    data: bytes,
    link_data: bytes,
    key_number: int,
    first_row: int,
    table: bytes,
    after: int,
    output: memoryview,
    wanted: int,
) -> tuple[int, int]:
    events, links, selected = (
        rows_in(data, Event),
        rows_in(link_data, LinkWord),
        rows_in(output, Event),
    )
    principal, grants = rows_in(table, Principal)[0], rows_in(table, Grant)
    following_at = len(links) - 2 * len(events)
    link, count = links[key_number].value if len(links) else 2 * first_row, 0
    while 0 <= link < 2 * len(events):
        event, row = events[link >> 1], link >> 1
        link = links[following_at + link].value if len(links) else link + 2
        if (
            row >= first_row
            and event.seq > after
            and _show(event, principal, grants, selected, count)
        ):
            if principal.is_old_client:
                if is_left_out(events, row):
                    continue
                use_known_codes(selected[count])
                restate_decrement(events, row, selected[count])
            count += 1
            if count >= wanted and event.kind != EventKind.TEXT:
                return count, row + 1
    return count, len(events)


@inline
def _show(
    event: Event, principal: Principal, grants: Table[Grant], selected: Table[Event], row: int
) -> bool:
    """Write what may be seen of an event to a row of `selected`. Return whether any may."""
    is_reply = event.sender == principal.sender and event.seq > principal.opened_seq
    is_ours = _has(principal, grants, event.account, Access.WATCH)
    is_trade = event.kind == EventKind.TRADE or event.kind == EventKind.BUSTED
    is_maker = is_trade and _has(principal, grants, event.maker_account, Access.WATCH)
    is_open = event.account == EVERYONE or (is_reply and event.account == UNKNOWN and not is_trade)
    if not (is_ours or is_maker or is_open):
        return False
    shown = selected[row]
    copy(shown, event)
    if not is_reply:
        shown.sender = VENUE
        shown.request = event.request if principal.is_operator else 0
    if is_trade and not is_ours:
        _hide_taker(shown)
    if is_trade and not is_maker:
        _hide_maker(shown)
    return True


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
