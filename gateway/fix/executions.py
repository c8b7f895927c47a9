"""Turns the venue's events into reports.

It follows the orders that came through this acceptor, and all orders of an account that has a
drop-copy key. Other events are dropped a batch at a time, and cost no Python.
"""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from twinbook.engine.commands import decode_text
from twinbook.engine.layout import Rows
from twinbook.engine.records import (
    ABSENT,
    MAX_PRICE,
    MAX_QTY,
    Column,
    EventFlag,
    EventKind,
    Reason,
    Side,
)
from twinbook.gateway.fix import reports, terms
from twinbook.gateway.fix.blotter import Blotter, Order, Request, Status
from twinbook.gateway.fix.dictionary import MsgType, Tag
from twinbook.gateway.fix.market import Market
from twinbook.gateway.fix.reports import ExecType
from twinbook.gateway.fix.roster import Roster
from twinbook.gateway.fix.session import Session
from twinbook.gateway.fix.wire import to_wire
from twinbook.gateway.keys import KeyRole, Keys

COPY = "797=Y\x01"  # CopyMsgIndicator
BY_THE_MARKET = "378=8\x01"  # ExecRestatementReason
ADDED, REMOVED, AUCTIONED = "851=1\x01", "851=2\x01", ""  # LastLiquidityInd

_AUCTION = EventFlag.AUCTION.value
_WORDS = {reason.value: reason.name.lower() for reason in Reason}


class Happening(NamedTuple):
    """The fields of an event that reports need, and where it is in its batch."""

    position: int
    kind: int
    seq: int
    time: int
    sender: int
    request: int
    account: int
    instrument: int
    side: int
    reason: int
    flags: int
    order: int
    price: int
    qty: int
    leaves: int
    maker_account: int
    maker_order: int
    maker_leaves: int
    trade_id: int


_happening = partial(tuple.__new__, Happening)  # `_make`, with no Python in it


class Audience(NamedTuple):
    """Who hears of one account."""

    label: str  # the Account field
    trader: Session | None
    copier: Session | None
    is_copied: bool  # it has a drop-copy key, though that may not have logged on yet


class Executions:
    def __init__(
        self, blotter: Blotter, market: Market, roster: Roster, keys: Keys, sender: int
    ) -> None:
        self._blotter = blotter
        self._market = market
        self._roster = roster
        self._keys = keys
        self._sender = sender
        self._events: Rows = np.empty(0)
        self._audiences: dict[int, Audience] = {}
        self._mass_cancelled: Counter[int] = Counter()  # by request
        self._handlers = {
            EventKind.ACCEPTED.value: self._accepted,
            EventKind.TRADE.value: self._traded,
            EventKind.CANCELLED.value: self._cancelled,
            EventKind.MODIFIED.value: self._modified,
            EventKind.CANCEL_REJECTED.value: self._change_rejected,
            EventKind.MODIFY_REJECTED.value: self._change_rejected,
            EventKind.REJECTED.value: self._rejected,
            EventKind.TRIGGERED.value: self._triggered,
            EventKind.MASS_CANCELLED.value: self._mass_cancel_done,
        }

    def take(self, events: Rows) -> None:
        """Report the events of some whole commands."""
        positions = self._select(events)
        columns = [events[name][positions].tolist() for name in Happening._fields[1:]]
        self._events, handlers = events, self._handlers
        for event in map(_happening, zip(positions.tolist(), *columns, strict=True)):
            if handler := handlers.get(event.kind):
                handler(event)

    def _select(self, events: Rows) -> Rows:
        """Return the positions of the events that matter, and find their audiences."""
        names = self._market.catalog.accounts
        positions = np.flatnonzero(events["kind"] < EventKind.TEXT.value)
        takers, makers = events["account"][positions], events["maker_account"][positions]
        # Two spare places at the end stand for UNKNOWN and EVERYONE.
        wanted = np.zeros(len(names) + 2, bool)
        wanted[takers] = wanted[makers] = True
        wanted[len(names) :] = False
        self._audiences = {}
        for account in np.flatnonzero(wanted).tolist():
            audience = self._audiences[account] = self._audience_of(names[account])
            wanted[account] = audience.is_copied or account in self._blotter.accounts
        is_answer = events["sender"][positions] == self._sender
        return np.compress(wanted[takers] | wanted[makers] | is_answer, positions)

    def _audience_of(self, name: str) -> Audience:
        is_copied = any(key.role is KeyRole.DROP_COPY for key in self._keys.of(name))
        copier = self._roster.find(name, KeyRole.DROP_COPY) if is_copied else None
        label = f"1={to_wire(name)}\x01"
        return Audience(label, self._roster.find(name, KeyRole.TRADE), copier, is_copied)

    def _accepted(self, event: Happening) -> None:
        request = self._answered(event)
        order = self._order_of(request) if request else self._followed(event)
        if order:
            order.number, order.leaves, order.status = event.order, event.leaves, Status.NEW
            self._publish(order, event, ExecType.NEW)

    def _rejected(self, event: Happening) -> None:
        why = reports.rejection(_WORDS[event.reason])
        if request := self._answered(event):
            order = self._order_of(request)
            order.leaves, order.status = 0, Status.REJECTED
            self._publish(order, event, ExecType.REJECTED, why)
            return
        audience = self._audiences.get(event.account)
        if audience and audience.copier and event.side in (Side.BUY, Side.SELL):
            name, exec_id = self._id_at(event.position, Column.ID), f"{event.seq}-0-8"
            rest = (exec_id, ExecType.REJECTED, event.time, audience.label + why + COPY)
            report = reports.no_order(name, self._terms(event), *rest)
            audience.copier.send(MsgType.EXECUTION_REPORT, report)

    def _traded(self, event: Happening) -> None:
        in_auction = event.flags & _AUCTION
        if taker := self._followed(event):
            self._fill(taker, event, event.leaves, "T", AUCTIONED if in_auction else REMOVED)
        if maker := self._blotter.by_number.get(event.maker_order) or self._adopt_maker(event):
            self._fill(maker, event, event.maker_leaves, "M", AUCTIONED if in_auction else ADDED)

    def _fill(self, order: Order, event: Happening, leaves: int, role: str, liquidity: str) -> None:
        order.leaves = leaves
        order.filled += event.qty
        order.notional += event.price * event.qty
        order.status = Status.PARTLY_FILLED if leaves else Status.FILLED
        _, _, tick, lot = self._market[order.instrument]
        more = (
            f"32={lot.spell(event.qty)}\x0131={tick.spell(event.price)}\x01"
            f"527={event.trade_id}\x01{liquidity}"
        )
        self._publish(order, event, ExecType.TRADE, more, f"{role}{event.trade_id}")

    def _cancelled(self, event: Happening) -> None:
        order = self._followed(event)
        request = self._answered_for(order, event)
        if not request and event.sender == self._sender and event.reason == Reason.REQUESTED:
            self._mass_cancelled[event.request] += 1
        if order is None:
            return
        more = self._rename(order, request) + f"58={_WORDS[event.reason]}\x01"
        order.leaves = 0
        if event.reason == Reason.TOTAL_REACHED:
            self._restate(order, event, request, more)
        elif event.reason == Reason.EXPIRED:
            order.status = Status.EXPIRED
            self._publish(order, event, ExecType.EXPIRED, more)
        else:
            order.status = Status.CANCELLED
            self._publish(order, event, ExecType.CANCELLED, more)

    def _modified(self, event: Happening) -> None:
        order = self._followed(event)
        request = self._answered_for(order, event)
        if order:
            order.leaves = event.leaves
            self._restate(order, event, request, self._rename(order, request))

    def _restate(self, order: Order, event: Happening, request: Request | None, more: str) -> None:
        changes = request.terms if request else ""
        changes += self._amounts(event, order.filled + order.leaves)
        order.terms = terms.restate(order.terms, changes)
        if not order.leaves:
            order.status = Status.FILLED
        if request or order.key < 0:
            self._publish(order, event, ExecType.REPLACED, more)
        else:
            self._publish(order, event, ExecType.RESTATED, more + BY_THE_MARKET)

    def _triggered(self, event: Happening) -> None:
        if order := self._followed(event):
            more = f"{BY_THE_MARKET}636=Y\x0158=triggered\x01"
            self._publish(order, event, ExecType.RESTATED, more, f"{event.seq}-{order.number}-L")

    def _change_rejected(self, event: Happening) -> None:
        request, text = self._answered(event), _WORDS[event.reason]
        if request and request.type == MsgType.MASS_CANCEL:
            report = reports.mass_cancel_rejected(request, text, event.time)
            self._tell(request, MsgType.MASS_CANCEL_REPORT, report)
        elif request:
            self._reject_change(request, event, text)

    def _reject_change(self, request: Request, event: Happening, text: str) -> None:
        order = self._blotter.order(request.key)
        text = "too_late" if order and order.last_day else text
        report = reports.cancel_reject(request, order, text, event.time)
        self._tell(request, MsgType.CANCEL_REJECT, report)

    def _mass_cancel_done(self, event: Happening) -> None:
        if request := self._answered(event):
            count = self._mass_cancelled.pop(event.request, 0)
            scope = terms.fields_of(request.terms)[Tag.MASS_CANCEL_REQUEST_TYPE]
            report = reports.mass_cancelled(request, scope, event.seq, count, event.time)
            self._tell(request, MsgType.MASS_CANCEL_REPORT, report)

    def _answered(self, event: Happening) -> Request | None:
        """Return the request that an event answers, which is then no longer unanswered."""
        if event.sender != self._sender:
            return None
        return self._blotter.unanswered.pop(event.request, None)

    def _answered_for(self, order: Order | None, event: Happening) -> Request | None:
        """Like `_answered`, for a cancel or a replace of `order`."""
        request = self._blotter.unanswered.get(event.request)
        if not request or request.type == MsgType.MASS_CANCEL or not self._answered(event):
            return None
        if order and order.key == request.key:
            return request
        # Ours had ended, and the command reached another channel's order with the same id.
        self._reject_change(request, event, "too_late")
        return None

    def _order_of(self, request: Request) -> Order:
        order = self._blotter.order(request.key)
        assert order, "an order is saved with its request"
        return order

    def _rename(self, order: Order, request: Request | None) -> str:
        """Move an order along its chain, and return its OrigClOrdID field."""
        if request is None:
            return ""
        previous, order.name = order.name, request.name
        return f"41={previous}\x01"

    def _followed(self, event: Happening) -> Order | None:
        if order := self._blotter.by_number.get(event.order):
            return order
        if not self._audiences[event.account].is_copied:
            return None
        if event.kind == EventKind.TRADE:  # whose price is not the order's
            event = event._replace(price=ABSENT, qty=event.qty + event.leaves)
        return self._adopt(event, Column.ID)

    def _adopt_maker(self, trade: Happening) -> Order | None:
        if not self._audiences[trade.maker_account].is_copied:
            return None
        as_maker = trade._replace(
            account=trade.maker_account,
            order=trade.maker_order,
            side=Side.BUY + Side.SELL - trade.side,
            price=ABSENT,
            qty=trade.qty + trade.maker_leaves,
        )
        return self._adopt(as_maker, Column.MAKER_ID)

    def _adopt(self, event: Happening, column: Column) -> Order:
        """Begin to follow another channel's order."""
        name, shown = self._id_at(event.position, column), self._terms(event)
        identity = (-event.order, event.account, event.instrument, name, name, shown)
        order = Order(*identity, event.order, Status.NEW, event.qty)
        self._blotter.add(order)
        return order

    def _id_at(self, position: int, column: Column) -> str:
        """Return an event's id as a ClOrdID. A text id is in a record just before it."""
        for earlier in range(position - 1, -1, -1):
            record = self._events[earlier]
            if record["kind"] != EventKind.TEXT.value:
                break
            if record["column"] == column.value:
                return to_wire(decode_text(record)) or reports.NO_ID
        return str(self._events[position][column.name.lower()])

    def _terms(self, event: Happening) -> str:
        if event.instrument < 0:
            return f"55={reports.NO_SYMBOL}\x0154={event.side:d}\x01"
        symbol = self._market[event.instrument].symbol
        return f"55={symbol}\x0154={event.side:d}\x01{self._amounts(event, event.qty)}"

    def _amounts(self, event: Happening, qty: int) -> str:
        _, _, tick, lot = self._market[event.instrument]
        fields = f"38={lot.spell(qty)}\x01" if abs(qty) <= MAX_QTY else ""
        return fields + (
            f"44={tick.spell(event.price)}\x01" if abs(event.price) <= MAX_PRICE else ""
        )

    def _publish(
        self, order: Order, event: Happening, exec_type: str, more: str = "", exec_id: str = ""
    ) -> None:
        """Save an order and report it. An ExecID depends on the journal alone."""
        self._blotter.update(order)
        label, trader, copier, _ = self._audiences[order.account]
        exec_id = exec_id or f"{event.seq}-{order.number}-{exec_type}"
        listing = self._market[order.instrument]
        report = reports.execution(order, listing, exec_id, exec_type, event.time, label + more)
        if trader and order.key > 0:
            trader.send(MsgType.EXECUTION_REPORT, report)
        if copier:
            copier.send(MsgType.EXECUTION_REPORT, report + COPY)

    def _tell(self, request: Request, message_type: str, report: str) -> None:
        owner = self._market.catalog.accounts[request.account]
        self._roster.open(owner, KeyRole.TRADE).send(message_type, report)
