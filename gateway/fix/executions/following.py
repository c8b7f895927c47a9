"""The matching of events to the orders that the acceptor follows, and to its own requests."""

import numpy as np

from twinbook.engine.records import ABSENT, NEVER, VENUE, Column, EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.fix.executions import event_tuples, report_fields
from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.executions.publisher import Publisher
from twinbook.gateway.fix.orders import reports
from twinbook.gateway.fix.orders.model import Order, Request, Status
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.session.codec import to_wire


class Follower:
    """The events in hand, and the look-up of the order and the request that each is about."""

    def __init__(self, cache: OrderCache, publisher: Publisher) -> None:
        self.events: Rows = np.empty(0)
        self.may_have_fees = False  # in `events`
        self.position = 0  # of the event in hand
        self.sender = VENUE  # the acceptor's
        self.requests = cache.unanswered  # that the events in hand may answer
        self._cache = cache
        self._publisher = publisher

    def answered(self, event: EventTuple) -> Request | None:
        """Return the request that an event answers, which is then no longer unanswered."""
        if event.sender != self.sender:
            return None
        return self.requests.pop(event.request, None)

    def order(self, event: EventTuple) -> Order | None:
        """Return an event's order. Another channel's is taken up if its account is copied."""
        return self._cache.by_number.get(event.order) or self._take_up(event, Column.ID)

    def maker(self, trade: EventTuple) -> Order | None:
        """Like `order`, for the maker of a trade."""
        order = self._cache.by_number.get(trade.maker_order)
        return order or self._take_up(trade.for_maker(), Column.MAKER_ID)

    def adopt(self, event: EventTuple, cl_ord_id: str) -> Order:
        """Begin to follow another channel's order."""
        terms = report_fields.order(self._cache.instruments, event)
        identity = (event.account, event.instrument, cl_ord_id, cl_ord_id, terms)
        key = self._cache.adopted_key(event.order)
        order = Order(key, *identity, event.qty, event.order, Status.NEW)
        self._cache.add(order)
        return order

    def cl_ord_id(self, column: Column) -> str:
        """Return an id of the event in hand as a ClOrdID."""
        return to_wire(event_tuples.id_at(self.events, self.position, column)) or reports.NO_ID

    def commission(self, column: Column) -> str:
        """Return the fields of one party's fee in the trade or the bust in hand, if it has any."""
        fee = self.may_have_fees and event_tuples.fee_at(self.events, self.position, column)
        return report_fields.commission(fee) if fee else ""

    def _take_up(self, event: EventTuple, column: Column) -> Order | None:
        if not self._publisher.recipients[event.account].is_copied:
            return None
        if event.kind == EventKind.TRADE:  # whose price is not the order's
            event = event._replace(price=ABSENT, qty=event.qty + event.leaves)
        order = self.adopt(event, self.cl_ord_id(column))
        if event.kind != EventKind.ACCEPTED:
            order.first_trade = NEVER  # until the next fill, as any earlier ones are unknown
        return order
