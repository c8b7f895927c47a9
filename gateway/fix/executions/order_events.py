"""The reports of all that happens to an order but trades: its entry, its changes and its end."""

from twinbook.engine.records import Column, EventKind, Reason, Side, TimeInForce
from twinbook.gateway.fix.executions import report_fields
from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.executions.following import Follower
from twinbook.gateway.fix.executions.mass_cancels import MassCancels
from twinbook.gateway.fix.executions.publisher import COPY, Publisher
from twinbook.gateway.fix.orders import commands, echo, order_terms, reports, shared_field
from twinbook.gateway.fix.orders.model import DISCONNECT, Order, Request, Status
from twinbook.gateway.fix.orders.order_cache import Found, OrderCache
from twinbook.gateway.fix.orders.reports import ExecType
from twinbook.gateway.fix.session.codec import field, prefix
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.tags import Tag

BY_THE_MARKET = field(Tag.EXEC_RESTATEMENT_REASON, 8)
STOP_TRIGGERED = BY_THE_MARKET + field(Tag.TEXT, "triggered")
# The reason is "partial decline of OrderQty".
DECREMENTED = field(Tag.EXEC_RESTATEMENT_REASON, 5) + field(Tag.TEXT, "self_trade")

_ORIG_CL_ORD_ID = prefix(Tag.ORIG_CL_ORD_ID)
_AT_OPEN = TimeInForce.AT_OPEN.value
_BY_THE_OPERATOR = (Reason.OPERATOR, Reason.DELISTED, Reason.ACCOUNT_CLOSED)
_REASON_TEXTS = {reason.value: reason.name.lower() for reason in Reason}
_REASON_FIELDS = {
    reason: BY_THE_MARKET * (reason in _BY_THE_OPERATOR) + field(Tag.TEXT, word)
    for reason, word in _REASON_TEXTS.items()
}


class OrderEvents:
    """The handler of one partition's events about single orders, and of the requests for them."""

    def __init__(
        self, cache: OrderCache, publisher: Publisher, follower: Follower, mass_cancels: MassCancels
    ) -> None:
        self._cache = cache
        self._instruments = cache.instruments
        self._publisher = publisher
        self._publish = publisher.publish
        self._follower = follower
        self._mass_cancels = mass_cancels

    def accepted(self, event: EventTuple) -> None:
        """Handle an ACCEPTED event."""
        request = self._follower.answered(event)
        order = self._cache.live[request.key] if request else self._follower.order(event)
        if order is None:
            return
        if order.instrument != event.instrument:
            move_to_book(order, event)
        if not order.leaves or event.tif >= _AT_OPEN:
            self._add_amounts(order, event)
        order.number, order.leaves, order.status = event.order, event.leaves, Status.NEW
        self._publish(order, event, ExecType.NEW)

    def rejected(self, event: EventTuple) -> None:
        """Handle a REJECTED event."""
        text = _REASON_TEXTS[event.reason]
        if request := self._follower.answered(event):
            order = self._cache.live[request.key]
            order.leaves, order.status = 0, Status.REJECTED
            text = shared_field.explain(text, order.terms)
            self._publish(order, event, ExecType.REJECTED, reports.rejection(text))
            return
        recipients = self._publisher.recipients.get(event.account)
        if recipients and recipients.drop_copies and event.side in (Side.BUY, Side.SELL):
            exec_id = f"{self._instruments.prefix}{event.seq}-0-{event.kind}"
            more = recipients.account_field + reports.rejection(text) + COPY
            terms = report_fields.order(self._instruments, event)
            cl_ord_id = self._follower.cl_ord_id(Column.ID)
            report = reports.no_order(
                cl_ord_id, terms, exec_id, ExecType.REJECTED, event.time, more
            )
            for session in recipients.drop_copies:
                session.send(MsgType.EXECUTION_REPORT, session.route + report)

    def cancelled(self, event: EventTuple) -> None:
        """Handle a CANCELLED event."""
        order = self._follower.order(event)
        request = self._answered_for(order, event)
        if not request and event.reason == Reason.REQUESTED:
            self._mass_cancels.count(event)
        if order is None:
            return
        if request and request.type == DISCONNECT:
            more = _REASON_FIELDS[Reason.DISCONNECTED]
        else:
            more = _advance_cl_ord_id(order, request) + _REASON_FIELDS[event.reason]
        order.leaves = 0
        if event.reason == Reason.TOTAL_REACHED:
            self._restate(order, event, request, more)
        elif event.reason == Reason.EXPIRED:
            order.status = Status.EXPIRED
            self._publish(order, event, ExecType.EXPIRED, more)
        else:
            order.status = Status.CANCELLED
            self._publish(order, event, ExecType.CANCELLED, more)

    def modified(self, event: EventTuple) -> None:
        """Handle a MODIFIED event. One that self-trade prevention caused answers no request."""
        order = self._follower.order(event)
        is_decrement = event.reason == Reason.SELF_TRADE
        request = None if is_decrement else self._answered_for(order, event)
        if order is None:
            return
        order.leaves = event.leaves
        if is_decrement:
            self._decrement(order, event)
        else:
            self._restate(order, event, request, _advance_cl_ord_id(order, request))

    def triggered(self, event: EventTuple) -> None:
        """Handle a TRIGGERED event."""
        if order := self._follower.order(event):
            order.terms = order_terms.restate(order.terms, order_terms.TRIGGERED)
            self._publish(order, event, ExecType.RESTATED, STOP_TRIGGERED)

    def change_rejected(self, event: EventTuple) -> None:
        """Handle a CANCEL_REJECTED or MODIFY_REJECTED event."""
        if request := self._follower.answered(event):
            self.refuse(request, event, _REASON_TEXTS[event.reason])

    def refuse(self, request: Request, event: EventTuple, text: str) -> None:
        """Answer a cancel, a replace or a mass cancel with its reject."""
        if request.type == DISCONNECT:
            if order := self._cache.order(request.key):
                order.is_abandoned = False
            return  # no client waits for an answer
        if request.type == MsgType.MASS_CANCEL:
            self._mass_cancels.end_part(request, event, text)
            return
        order = self._cache.order(request.key)
        text = "too_late" if order and order.last_day else text
        found = Found(self._cache, order) if order else None
        report = reports.cancel_reject(request, found, text, event.time)
        self._publisher.reply(request, MsgType.CANCEL_REJECT, report)

    def _add_amounts(self, order: Order, event: EventTuple) -> None:
        """Note the quantity that the venue gave a cash order, or the limit that a collar set."""
        if Tag.PRICE not in order_terms.fields_of(order.terms):
            amounts = report_fields.amounts(self._instruments, event, event.qty)
            order.terms = order_terms.restate(order.terms, amounts)

    def _decrement(self, order: Order, event: EventTuple) -> None:
        changes = report_fields.order_qty(self._instruments, order)
        order.terms = order_terms.restate(order.terms, changes)
        # One command can reduce an order many times, and so can an auction that ends before it.
        exec_id = f"{event.seq}-{order.number}-{event.kind}-{event.request}-{event.leaves}"
        self._publish(order, event, ExecType.RESTATED, DECREMENTED, exec_id)

    def _restate(self, order: Order, event: EventTuple, request: Request | None, more: str) -> None:
        changes = request.terms if request else ""
        changes += report_fields.amounts(
            self._instruments, event, order.cum_qty + order.leaves, order.price_sign
        )
        if event.kind == EventKind.MODIFIED and not request:
            known = order_terms.fields_of(order.terms)
            changes += report_fields.triggers(self._instruments, event, known)
        order.terms = order_terms.restate(order.terms, changes)
        if not order.leaves:
            is_all_busted = order.busted_qty and not order.cum_qty
            order.status = Status.CANCELLED if is_all_busted else Status.FILLED
        if request:
            self._publish(order, event, ExecType.REPLACED, more)
        elif order.key < 0:  # its id stays, but FIX requires an OrigClOrdID of a replace
            more += field(Tag.ORIG_CL_ORD_ID, order.cl_ord_id)
            self._publish(order, event, ExecType.REPLACED, more)
        else:
            self._publish(order, event, ExecType.RESTATED, more + BY_THE_MARKET)

    def _answered_for(self, order: Order | None, event: EventTuple) -> Request | None:
        """Return the cancel or the replace of `order` that an event answers."""
        request = self._follower.requests.get(event.request)
        if not request or request.type == MsgType.MASS_CANCEL or not self._follower.answered(event):
            return None
        if order and order.key == request.key:
            return request
        # Ours had ended, and the command reached another channel's order with the same id.
        self.refuse(request, event, "too_late")
        return None


def move_to_book(order: Order, event: EventTuple) -> None:
    """Note the book that an order which went by its legs has found."""
    side = commands.SIDES[order_terms.fields_of(order.terms)[Tag.SIDE]]
    order.instrument, order.price_sign = event.instrument, 1 if side == event.side else -1


def _advance_cl_ord_id(order: Order, request: Request | None) -> str:
    """Move an order along its chain, with the request's echo. Return its OrigClOrdID field."""
    if request is None:
        return ""
    orig_cl_ord_id, order.cl_ord_id = order.cl_ord_id, request.cl_ord_id
    order.echo = echo.merge(order.echo, request.echo)
    return f"{_ORIG_CL_ORD_ID}{orig_cl_ord_id}\x01"
