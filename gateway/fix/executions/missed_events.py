"""The catch-up of the store's orders with a later state, when the events in between are gone.

The state shows each live order's quantities. It shows neither the prices of its fills, nor how any
other order ended, nor whose trades were busted, so every report made here says that it is
incomplete.
"""

from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from twinbook.engine.matcher import Matcher
from twinbook.engine.model.batches import decode_text
from twinbook.engine.records import ABSENT, EventKind
from twinbook.engine.state.rows import QueueKind
from twinbook.engine.structs import Rows
from twinbook.gateway.fix.executions import report_fields
from twinbook.gateway.fix.executions.dispatch import Executions
from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.executions.order_events import BY_THE_MARKET, move_to_book
from twinbook.gateway.fix.orders import order_terms, reports
from twinbook.gateway.fix.orders.model import Order, Status
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.orders.reports import ExecType
from twinbook.gateway.fix.session.codec import field, to_wire
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.tags import Tag

CHANGED = field(Tag.TEXT, "history_gone: reports are lost, and AvgPx is an estimate")
ENDED = field(Tag.TEXT, "history_gone: the order has ended, and CumQty may lack fills")
UNANSWERED = "history_gone: the request ran, and its answer is lost"

_DECIMALS = (Tag.ORDER_QTY, Tag.PRICE, Tag.STOP_PX, Tag.PEG_OFFSET_VALUE)
_BLANK = EventTuple._make([0] * len(EventTuple._fields))


class MissedEvents:
    """One partition's catch-up with a state, which takes one turn. The backlog must be empty."""

    def __init__(
        self, cache: OrderCache, executions: Executions, state: Matcher, sender: int
    ) -> None:
        self._cache = cache
        self._executions = executions
        self._state = state
        self._sender = sender
        self._now = _BLANK._replace(seq=state.seq, time=state.time, kind=EventKind.MODIFIED.value)

    def report(self) -> None:
        """Bring orders and requests to the state, and tell the sessions what has changed."""
        cache, publisher = self._cache, self._executions.publisher
        accounts = range(len(cache.instruments.catalog.accounts))
        publisher.review()
        publisher.recipients = {each: publisher.recipients_of(each) for each in accounts}
        for session in {one for each in publisher.recipients.values() for one in each.drop_copies}:
            session.send(MsgType.NEWS, session.route + self._notice())
        unseen = dict(cache.by_number)
        unseen.pop(0, None)  # an order that awaits its answer has no number
        entered = {(order.account, order.id): order for order in self._end_requests()}
        copied = {account for account, each in publisher.recipients.items() if each.is_copied}
        for row, cl_ord_id in self._orders_of(cache.accounts | copied):
            account, order = int(row["account"]), unseen.pop(int(row["number"]), None)
            if order is None and row["sender"] == self._sender:
                order = entered.pop((account, cl_ord_id), None)
            if order:
                self._restate(order, row)
            elif account in copied:
                self._adopt(row, cl_ord_id)
        for order in (*unseen.values(), *entered.values()):
            order.leaves, order.status = 0, Status.DONE_FOR_DAY
            self._publish(order, ExecType.DONE_FOR_DAY, ENDED)

    def _end_requests(self) -> Iterator[Order]:
        """Answer the requests that had run by the state. Yield the orders that they entered."""
        cache, senders = self._cache, self._state.senders
        is_known = self._sender < len(senders) and (
            self._state.text(senders[self._sender]["name"]) == cache.sender
        )
        last = int(senders[self._sender]["last_request"]) if is_known else 0
        for number in [number for number in cache.unanswered if number <= last]:
            request = cache.unanswered.pop(number)
            if request.type != MsgType.NEW_ORDER:
                self._executions.order_events.refuse(request, self._now, UNANSWERED)
            elif order := cache.order(request.key):
                yield order

    def _orders_of(self, accounts: set[int]) -> Iterator[tuple[Rows, str]]:
        """Yield some accounts' live orders, oldest first, each with its id as a ClOrdID."""
        tables = self._state.image().tables
        rows = tables["orders"][np.isin(tables["orders"]["account"], list(accounts))]
        for row in rows[np.argsort(rows["number"])]:
            id = decode_text(tables["texts"][row["name"] - 1]) if row["name"] else str(row["id"])
            yield row, to_wire(id)

    def _restate(self, order: Order, row: Rows) -> None:
        before, event = _facts(order), self._as_event(row)
        event = event._replace(qty=event.qty - order.busted_qty)  # the venue counts that as filled
        if order.instrument != event.instrument:
            move_to_book(order, event)
        terms = report_fields.amounts(self._cache.instruments, event, event.qty, order.price_sign)
        old = order_terms.fields_of(order.terms)
        terms += report_fields.triggers(self._cache.instruments, event, old)
        if Tag.STOP_PX in old and event.stop_price == ABSENT:
            terms += order_terms.TRIGGERED
        order.terms = order_terms.restate(order.terms, terms)
        _take_totals(order, event)
        if _facts(order) != before:
            self._publish(order, ExecType.RESTATED, BY_THE_MARKET + CHANGED)

    def _adopt(self, row: Rows, cl_ord_id: str) -> None:
        event = self._as_event(row)
        order = self._executions.follower.adopt(event, cl_ord_id)
        _take_totals(order, event)
        self._publish(order, ExecType.RESTATED, BY_THE_MARKET + CHANGED)

    def _as_event(self, row: Rows) -> EventTuple:
        """Describe a live order as an event would. `qty` is its total, with what has filled."""
        same = ("account", "instrument", "side", "price", "tif")
        return self._now._replace(
            order=int(row["number"]),
            qty=int(row["qty"] + row["filled"]),
            leaves=int(row["qty"]),
            maker_id=int(row["hidden"]) if row["lane"] == QueueKind.TRAILING_STOP else 0,
            maker_order=int(row["stop_price"]) if row["lane"] == QueueKind.STOP else ABSENT,
            maker_leaves=int(row["expires"]),
            **{name: int(row[name]) for name in same},
        )

    def _notice(self) -> str:
        first, last, name = self._cache.seq + 1, self._state.seq, self._cache.name
        return reports.news(
            "history_gone", f"Reports of commands {first} to {last} of {name} are lost"
        )

    def _publish(self, order: Order, exec_type: str, more: str) -> None:
        exec_id = f"G{self._state.seq}-{order.number or f'R{order.key}'}"
        self._executions.publisher.publish(order, self._now, exec_type, more, exec_id)


def _facts(order: Order) -> tuple[object, ...]:
    """Return what a report would say of an order, however its client wrote the numbers."""
    fields = order_terms.fields_of(order.terms)
    terms = {tag: Decimal(text) if tag in _DECIMALS else text for tag, text in fields.items()}
    return order.number, order.leaves, order.cum_qty, terms


def _take_totals(order: Order, event: EventTuple) -> None:
    """The fills that were missed count at the order's limit, where a resting order trades."""
    filled = event.qty - event.leaves
    if event.price != ABSENT:
        order.notional += order.price_sign * event.price * (filled - order.cum_qty)
    order.number, order.leaves, order.cum_qty = event.order, event.leaves, filled
    order.first_trade = 0
    order.status = Status.PARTLY_FILLED if filled else Status.NEW
