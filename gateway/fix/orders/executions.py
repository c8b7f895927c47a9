"""The conversion of one partition's events into FIX reports.

Reports cover the orders that came through this acceptor, and all orders of an account that has a
drop-copy key. Other events are dropped a batch at a time, and cost no Python.

An account with very many events at once has them put in the backlog, as are all its later ones
until that is empty. They are reported a run at a time, so other accounts do not wait for them.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from twinbook.engine.records import (
    ABSENT,
    UNKNOWN,
    VENUE,
    Column,
    EventFlag,
    EventKind,
    Reason,
    Side,
)
from twinbook.engine.structs import Rows
from twinbook.gateway.fix.orders import commands, event_tuples, report_fields, reports
from twinbook.gateway.fix.orders.event_tuples import EventTuple
from twinbook.gateway.fix.orders.order_cache import Found, Order, OrderCache, Request, Status
from twinbook.gateway.fix.orders.reports import ExecType
from twinbook.gateway.fix.session.codec import field, prefix, then, to_wire
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.state import Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import MassCancelProgress, Store
from twinbook.replication.access.keys import KeyRole, Keys

MAX_EVENTS_AT_ONCE = 512  # of one account, beyond those that its own requests allow
MAX_EVENTS_IN_CROWD = 32  # the same, when all accounts together have over CROWD_EVENTS
CROWD_EVENTS = 4096
EVENTS_PER_REQUEST = 4
KEPT_SPREADS = 32  # of each account; a leg is reported soon after its spread's fill

COPY = field(Tag.COPY_MSG_INDICATOR, "Y")
BY_THE_MARKET = field(Tag.EXEC_RESTATEMENT_REASON, 8)
STOP_TRIGGERED = BY_THE_MARKET + field(Tag.TEXT, "triggered")
ADDED, REMOVED, AUCTIONED = field(Tag.LAST_LIQUIDITY_IND, 1), field(Tag.LAST_LIQUIDITY_IND, 2), ""

_ACCOUNT, _ORIG_CL_ORD_ID = prefix(Tag.ACCOUNT), prefix(Tag.ORIG_CL_ORD_ID)
_SYMBOL, _THEN_SIDE, _THEN_ORDER_QTY = prefix(Tag.SYMBOL), then(Tag.SIDE), then(Tag.ORDER_QTY)

_AUCTION = EventFlag.AUCTION.value
_TAKER_LEG, _TAKER_HIDDEN = EventFlag.TAKER_LEG.value, EventFlag.TAKER_HIDDEN.value
_MAKER_LEG, _MAKER_HIDDEN = EventFlag.MAKER_LEG.value, EventFlag.MAKER_HIDDEN.value
_BOTH_SIDES = Side.BUY + Side.SELL
_REASON_TEXTS = {reason.value: reason.name.lower() for reason in Reason}
_REASON_FIELDS = {reason: field(Tag.TEXT, word) for reason, word in _REASON_TEXTS.items()}


class Recipients(NamedTuple):
    """The sessions that get one account's reports."""

    account_field: str
    trader: Session | None
    drop_copy: Session | None
    is_copied: bool  # it has a drop-copy key, though that may not have logged on yet


class Executions:
    """The handler of one partition's events, which updates orders and sends their reports."""

    def __init__(self, cache: OrderCache, store: Store, sessions: SessionTable, keys: Keys) -> None:
        self._cache = cache
        self._instruments = cache.instruments
        self._store = store
        self._sessions = sessions
        self._keys = keys
        self._sender = VENUE
        self._events: Rows = np.empty(0)
        self._position = 0  # of the event in hand
        self._recipients: dict[int, Recipients] = {}
        self._requests = cache.unanswered  # that the events in hand may answer
        # The spread orders that filled last, and perhaps ended, by account and number.
        self._spreads: defaultdict[int, dict[int, Order]] = defaultdict(dict)
        self._unsaved_spreads: set[int] = set()
        for account, order_keys in store.spread_fills(cache.number).items():
            orders = filter(None, map(cache.order, order_keys))
            self._spreads[account] = {order.number: order for order in orders}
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

    @property
    def has_drop_copies(self) -> bool:
        """Whether some session is owed reports of orders that the acceptor has yet to hear of."""
        return self._sessions.has_any(KeyRole.DROP_COPY)

    def take(self, events: Rows, sender: int) -> None:
        """Report the next events, or put them in the backlog. Those of `sender` are answers."""
        self._sender, self._requests = sender, self._cache.unanswered
        positions = _reportable(events)
        takers, makers = events["account"][positions], events["maker_account"][positions]
        is_answer = events["sender"][positions] == sender
        wanted = self._find_recipients(takers, makers, is_answer)
        deferred = self._recipients.keys() & self._cache.backlog.accounts.keys()
        if len(positions) > MAX_EVENTS_AT_ONCE:
            requests = np.where(is_answer, events["request"][positions], 0)
            deferred.update(_busy_accounts(takers, makers, requests, wanted))
        if deferred:
            self._defer(events, deferred)
            wanted[list(deferred)] = False
        self._report(events, positions[wanted[takers] | wanted[makers] | is_answer & (takers < 0)])

    def take_backlog(self) -> bool:
        """Report a run of the backlog that someone can read. Return whether there was one."""
        cache, names = self._cache, self._instruments.catalog.accounts
        for account in cache.backlog.accounts:
            if _can_take_more(recipients := self._recipients_of(names[account])):
                break
        else:
            return False
        events = cache.backlog.take(account)
        self._recipients, self._requests = {account: recipients}, cache.deferred.get(account, {})
        numbers = set(self._requests)
        self._report(events, _reportable(events))
        cache.forget_deferred(account, numbers - self._requests.keys())
        return True

    def copied_accounts(self) -> set[int]:
        """Return the accounts that have a drop-copy key."""
        names = self._instruments.catalog.accounts
        return {number for number, name in enumerate(names) if self._recipients_of(name).is_copied}

    def tell_drop_copies(self, message_type: str, fields: str) -> None:
        """Send a message to every drop-copy session."""
        for name in self._instruments.catalog.accounts:
            if drop_copy := self._recipients_of(name).drop_copy:
                drop_copy.send(message_type, fields)

    def announce(
        self, order: Order, event: EventTuple, exec_type: str, more: str, exec_id: str
    ) -> None:
        """Save and report a change of an order that is not among the events in hand."""
        name = self._instruments.catalog.accounts[order.account]
        self._recipients = {order.account: self._recipients_of(name)}
        self._publish(order, event, exec_type, more, exec_id)

    def refuse(self, request: Request, event: EventTuple, text: str) -> None:
        """Answer a cancel, a replace or a mass cancel with its reject."""
        if request.type == MsgType.MASS_CANCEL:
            self._end_part(request, event, text)
        else:
            self._reject_change(request, event, text)

    def _find_recipients(self, takers: Rows, makers: Rows, is_answer: Rows) -> Rows:
        """Find the recipients of the accounts whose events matter, and mark those accounts."""
        names = self._instruments.catalog.accounts
        # Two spare places at the end stand for UNKNOWN and EVERYONE.
        wanted, has_answer = np.zeros((2, len(names) + 2), bool)
        wanted[takers] = wanted[makers] = has_answer[takers[is_answer]] = True
        wanted[len(names) :] = False
        self._recipients = {}
        for account in np.flatnonzero(wanted).tolist():
            recipients = self._recipients_of(names[account])
            is_followed = recipients.is_copied or account in self._cache.accounts
            if is_followed or (recipients.trader and has_answer[account]):
                self._recipients[account] = recipients
            else:
                wanted[account] = False
        return wanted

    def _defer(self, events: Rows, accounts: set[int]) -> None:
        """Put some accounts' events in the backlog, with the requests that they answer."""
        cache, takers = self._cache, events["account"].copy()
        # In a text record, those bytes are part of the text.
        makers = np.where(events["kind"] == EventKind.TRADE.value, events["maker_account"], UNKNOWN)
        ours = events["sender"] == self._sender
        for account in accounts:
            is_taker, trader = takers == account, self._recipients.pop(account).trader
            cache.backlog.add(account, np.compress(is_taker | (makers == account), events))
            numbers = np.unique(events["request"][is_taker & ours]).tolist()
            requests = ((number, cache.unanswered.get(number)) for number in numbers)
            own = [n for n, each in requests if each and trader and each.session == trader.number]
            if own:
                cache.defer(account, own)

    def _report(self, events: Rows, positions: Rows) -> None:
        """Report some events, and save what the rest of their last command will need."""
        self._events, handlers = events, self._handlers
        selected = event_tuples.read(events, positions)
        for position, event in zip(positions.tolist(), selected, strict=True):
            self._position = position
            if handler := handlers.get(event.kind):
                handler(event)
        for number, orders in self._mass_cancelled.items():
            if (request := self._requests.get(number)) and request.type == MsgType.MASS_CANCEL:
                so_far = self._store.take_mass_cancel(request.key)
                so_far = so_far._replace(orders=so_far.orders + orders)
                self._store.keep_mass_cancel(request.key, so_far)
        self._mass_cancelled.clear()
        while self._unsaved_spreads:
            account = self._unsaved_spreads.pop()
            keys = [order.key for order in self._spreads[account].values()]
            self._store.keep_spread_fills(self._cache.number, account, keys)

    def _recipients_of(self, name: str) -> Recipients:
        is_copied = any(key.role is KeyRole.DROP_COPY for key in self._keys.of(name))
        drop_copy = self._sessions.find(name, KeyRole.DROP_COPY) if is_copied else None
        account_field = f"{_ACCOUNT}{to_wire(name)}\x01"
        return Recipients(
            account_field, self._sessions.find(name, KeyRole.TRADE), drop_copy, is_copied
        )

    def _accepted(self, event: EventTuple) -> None:
        request = self._answered(event)
        order = self._order_of(request) if request else self._followed(event)
        if order is None:
            return
        if order.instrument != event.instrument:
            move_to_book(order, event)
        order.number, order.leaves, order.status = event.order, event.leaves, Status.NEW
        self._publish(order, event, ExecType.NEW)

    def _rejected(self, event: EventTuple) -> None:
        why = reports.rejection(_REASON_TEXTS[event.reason])
        if request := self._answered(event):
            order = self._order_of(request)
            order.leaves, order.status = 0, Status.REJECTED
            self._publish(order, event, ExecType.REJECTED, why)
            return
        recipients = self._recipients.get(event.account)
        if recipients and recipients.drop_copy and event.side in (Side.BUY, Side.SELL):
            exec_id = f"{self._instruments.prefix}{event.seq}-0-{event.kind}"
            rest = (exec_id, ExecType.REJECTED, event.time, recipients.account_field + why + COPY)
            report = reports.no_order(
                self._id(Column.ID), report_fields.order(self._instruments, event), *rest
            )
            recipients.drop_copy.send(MsgType.EXECUTION_REPORT, report)

    def _traded(self, event: EventTuple) -> None:
        if event.account in self._recipients:
            self._fill_taker(event)
        if event.maker_account in self._recipients:
            self._fill_maker(event)

    def _fill_taker(self, event: EventTuple) -> None:
        flags = event.flags
        if flags & _TAKER_LEG:
            self._fill_leg(event.account, event.order, event, "T", event.side)
        elif not flags & _TAKER_HIDDEN and (taker := self._followed(event)):
            self._fill(taker, event, event.leaves, "T", AUCTIONED if flags & _AUCTION else REMOVED)

    def _fill_maker(self, event: EventTuple) -> None:
        flags = event.flags
        if flags & _MAKER_LEG:
            side = _BOTH_SIDES - event.side
            self._fill_leg(event.maker_account, event.maker_order, event, "M", side)
        elif not flags & _MAKER_HIDDEN and (maker := self._followed_maker(event)):
            liquidity = AUCTIONED if flags & _AUCTION else ADDED
            self._fill(maker, event, event.maker_leaves, "M", liquidity)

    def _fill(
        self, order: Order, event: EventTuple, leaves: int, role: str, liquidity: str
    ) -> None:
        order.leaves = leaves
        order.cum_qty += event.qty
        order.notional += order.price_sign * event.price * event.qty
        order.status = Status.PARTLY_FILLED if leaves else Status.FILLED
        if self._instruments[order.instrument].is_spread:
            self._remember_spread(order)
        more = report_fields.trade(self._instruments, event, order.price_sign) + liquidity
        self._publish(order, event, ExecType.TRADE, more, f"{role}{event.trade_id}")

    def _remember_spread(self, order: Order) -> None:
        spreads = self._spreads[order.account]
        spreads.pop(order.number, None)
        spreads[order.number] = order
        if len(spreads) > KEPT_SPREADS:
            del spreads[next(iter(spreads))]
        self._unsaved_spreads.add(order.account)

    def _fill_leg(self, account: int, number: int, event: EventTuple, role: str, side: int) -> None:
        """Report what a spread order's fill traded on a leg. The totals stay the spread order's."""
        if order := self._spreads[account].get(number):
            symbol = self._instruments[event.instrument].symbol
            qty = self._instruments[order.instrument].lot.format(order.cum_qty + order.leaves)
            terms = f"{_SYMBOL}{symbol}{_THEN_SIDE}{side}{_THEN_ORDER_QTY}{qty}\x01"
            leg = replace(order, terms=terms + commands.ONE_LEG)
            self._send(
                leg,
                event,
                ExecType.TRADE,
                report_fields.trade(self._instruments, event, 1),
                f"{role}{event.trade_id}",
            )

    def _cancelled(self, event: EventTuple) -> None:
        order = self._followed(event)
        request = self._answered_for(order, event)
        if not request and event.sender == self._sender and event.reason == Reason.REQUESTED:
            self._mass_cancelled[event.request] += 1
        if order is None:
            return
        more = self._advance_cl_ord_id(order, request) + _REASON_FIELDS[event.reason]
        order.leaves = 0
        if event.reason == Reason.TOTAL_REACHED:
            self._restate(order, event, request, more)
        elif event.reason == Reason.EXPIRED:
            order.status = Status.EXPIRED
            self._publish(order, event, ExecType.EXPIRED, more)
        else:
            order.status = Status.CANCELLED
            self._publish(order, event, ExecType.CANCELLED, more)

    def _modified(self, event: EventTuple) -> None:
        order = self._followed(event)
        request = self._answered_for(order, event)
        if order:
            order.leaves = event.leaves
            self._restate(order, event, request, self._advance_cl_ord_id(order, request))

    def _restate(self, order: Order, event: EventTuple, request: Request | None, more: str) -> None:
        changes = request.terms if request else ""
        changes += report_fields.amounts(
            self._instruments, event, order.cum_qty + order.leaves, order.price_sign
        )
        if event.kind == EventKind.MODIFIED and not request:
            changes += report_fields.triggers(
                self._instruments, event, commands.expiry_of(commands.fields_of(order.terms))
            )
        order.terms = commands.restate(order.terms, changes)
        if not order.leaves:
            order.status = Status.FILLED
        if request or order.key < 0:
            self._publish(order, event, ExecType.REPLACED, more)
        else:
            self._publish(order, event, ExecType.RESTATED, more + BY_THE_MARKET)

    def _triggered(self, event: EventTuple) -> None:
        if order := self._followed(event):
            order.terms = commands.restate(order.terms, commands.TRIGGERED)
            self._publish(order, event, ExecType.RESTATED, STOP_TRIGGERED)

    def _change_rejected(self, event: EventTuple) -> None:
        if request := self._answered(event):
            self.refuse(request, event, _REASON_TEXTS[event.reason])

    def _reject_change(self, request: Request, event: EventTuple, text: str) -> None:
        order = self._cache.order(request.key)
        text = "too_late" if order and order.last_day else text
        found = Found(self._cache, order) if order else None
        report = reports.cancel_reject(request, found, text, event.time)
        self._reply(request, MsgType.CANCEL_REJECT, report)

    def _mass_cancel_done(self, event: EventTuple) -> None:
        if request := self._answered(event):
            self._end_part(request, event)

    def _end_part(self, request: Request, event: EventTuple, error: str = "") -> None:
        """Count this partition's part of a mass cancel, and report the whole if it was the last."""
        orders = self._mass_cancelled[event.request]
        if total := _count_part(self._store, request, orders, error):
            number = f"{self._instruments.prefix}{event.seq}"
            report = _mass_cancel_report(request, total, number, event.time)
            self._reply(request, MsgType.MASS_CANCEL_REPORT, report)

    def _answered(self, event: EventTuple) -> Request | None:
        """Return the request that an event answers, which is then no longer unanswered."""
        if event.sender != self._sender:
            return None
        return self._requests.pop(event.request, None)

    def _answered_for(self, order: Order | None, event: EventTuple) -> Request | None:
        """Like `_answered`, for a cancel or a replace of `order`."""
        request = self._requests.get(event.request)
        if not request or request.type == MsgType.MASS_CANCEL or not self._answered(event):
            return None
        if order and order.key == request.key:
            return request
        # Ours had ended, and the command reached another channel's order with the same id.
        self._reject_change(request, event, "too_late")
        return None

    def _order_of(self, request: Request) -> Order:
        order = self._cache.order(request.key)
        assert order, "an order is saved with its request"
        return order

    def _advance_cl_ord_id(self, order: Order, request: Request | None) -> str:
        """Move an order along its chain, and return its OrigClOrdID field."""
        if request is None:
            return ""
        orig_cl_ord_id, order.cl_ord_id = order.cl_ord_id, request.cl_ord_id
        return f"{_ORIG_CL_ORD_ID}{orig_cl_ord_id}\x01"

    def _followed(self, event: EventTuple) -> Order | None:
        if order := self._cache.by_number.get(event.order):
            return order
        if not self._recipients[event.account].is_copied:
            return None
        if event.kind == EventKind.TRADE:  # whose price is not the order's
            event = event._replace(price=ABSENT, qty=event.qty + event.leaves)
        return self.adopt(event, self._id(Column.ID))

    def _followed_maker(self, trade: EventTuple) -> Order | None:
        if order := self._cache.by_number.get(trade.maker_order):
            return order
        if not self._recipients[trade.maker_account].is_copied:
            return None
        as_maker = trade._replace(
            account=trade.maker_account,
            order=trade.maker_order,
            side=_BOTH_SIDES - trade.side,
            price=ABSENT,
            qty=trade.qty + trade.maker_leaves,
        )
        return self.adopt(as_maker, self._id(Column.MAKER_ID))

    def adopt(self, event: EventTuple, cl_ord_id: str) -> Order:
        """Begin to follow another channel's order."""
        key = -(self._cache.first_key + event.order)
        identity = (
            key,
            event.account,
            event.instrument,
            cl_ord_id,
            cl_ord_id,
            report_fields.order(self._instruments, event),
        )
        order = Order(*identity, event.qty, event.order, Status.NEW)
        self._cache.add(order)
        return order

    def _id(self, column: Column) -> str:
        """Return an id of the event in hand as a ClOrdID."""
        return to_wire(event_tuples.id_at(self._events, self._position, column)) or reports.NO_ID

    def _publish(
        self, order: Order, event: EventTuple, exec_type: str, more: str = "", exec_id: str = ""
    ) -> None:
        """Save an order and report it. An ExecID depends on the journal alone."""
        self._cache.update(order)
        exec_id = exec_id or f"{event.seq}-{order.number}-{event.kind}"
        self._send(order, event, exec_type, more, exec_id)

    def _send(
        self, order: Order, event: EventTuple, exec_type: str, more: str, exec_id: str
    ) -> None:
        account_field, trader, drop_copy, _ = self._recipients[order.account]
        instruments = self._instruments
        exec_id = instruments.prefix + exec_id
        report = reports.execution(
            order, instruments, exec_id, exec_type, event.time, account_field + more
        )
        if trader and order.key > 0:
            trader.send(MsgType.EXECUTION_REPORT, report)
        if drop_copy:
            drop_copy.send(MsgType.EXECUTION_REPORT, report + COPY)

    def _reply(self, request: Request, message_type: str, report: str) -> None:
        self._sessions.numbered(request.session).send(message_type, report)


def move_to_book(order: Order, event: EventTuple) -> None:
    """Note the book that an order which went by its legs has found."""
    side = commands.SIDES[commands.fields_of(order.terms)[Tag.SIDE]]
    order.instrument, order.price_sign = event.instrument, 1 if side == event.side else -1


def _reportable(events: Rows) -> Rows:
    """Return the positions of the events of which FIX may have something to say."""
    kinds = events["kind"].copy()
    return np.flatnonzero((kinds < EventKind.TEXT.value) & (kinds != EventKind.REFILLED.value))


def _busy_accounts(takers: Rows, makers: Rows, requests: Rows, wanted: Rows) -> list[int]:
    """Return the wanted accounts that have too many events. `requests` is 0 where not ours."""
    counts = np.bincount(np.concatenate([takers, makers]) % len(wanted), minlength=len(wanted))
    is_first = np.diff(requests, prepend=0) > 0
    counts -= EVENTS_PER_REQUEST * np.bincount(takers[is_first] % len(wanted), None, len(wanted))
    counts[~wanted] = 0
    limit = MAX_EVENTS_IN_CROWD if counts.sum() > CROWD_EVENTS else MAX_EVENTS_AT_ONCE
    busy: list[int] = np.flatnonzero(counts > limit).tolist()
    return busy


def _can_take_more(recipients: Recipients) -> bool:
    """Reports are made at the pace of the quicker reader. With none, they wait in the store."""
    sessions = (recipients.trader, recipients.drop_copy)
    reading = [each for each in sessions if each and each.output is not None]
    return not reading or any(each.is_flowing for each in reading)


def _count_part(
    store: Store, request: Request, orders: int, error: str
) -> MassCancelProgress | None:
    """Count the orders that one partition has cancelled. Return the total if it was the last."""
    before = store.take_mass_cancel(request.key)
    progress = MassCancelProgress(before.parts - 1, before.orders + orders, before.error or error)
    if progress.parts:
        store.keep_mass_cancel(request.key, progress)
        return None
    return progress


def _mass_cancel_report(request: Request, total: MassCancelProgress, number: str, time: int) -> str:
    """Return the OrderMassCancelReport of a request that every partition has answered."""
    if total.error:
        return reports.mass_cancel_rejected(request, total.error, time)
    scope = commands.fields_of(request.terms)[Tag.MASS_CANCEL_REQUEST_TYPE]
    return reports.mass_cancelled(request, scope, number, total.orders, time)
