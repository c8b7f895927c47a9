"""The reports of busted trades, each of which cancels a fill that was reported before.

The venue does not reopen a busted quantity. So it leaves CumQty, and a live order's OrderQty too,
which keeps LeavesQty their difference.
"""

from twinbook.engine.records import Column, EventFlag
from twinbook.gateway.fix.executions import report_fields
from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.executions.fills import FEE_OF, MAKER, TAKER
from twinbook.gateway.fix.executions.following import Follower
from twinbook.gateway.fix.executions.publisher import Publisher
from twinbook.gateway.fix.orders import order_terms
from twinbook.gateway.fix.orders.model import Order, Status
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.orders.reports import ExecType
from twinbook.gateway.fix.session.codec import field
from twinbook.gateway.fix.session.tags import Tag

BUSTED = field(Tag.TEXT, "busted")
WITHOUT_TOTALS = field(Tag.TEXT, "busted: the gateway does not have the order's status and totals")


class Busts:
    """The handler of one partition's BUSTED events."""

    def __init__(self, cache: OrderCache, publisher: Publisher, follower: Follower) -> None:
        self._cache = cache
        self._instruments = cache.instruments
        self._publisher = publisher
        self._follower = follower

    def busted(self, event: EventTuple) -> None:
        """Report a bust to each of the trade's parties that has recipients."""
        for party, role, column, leg_flag in (
            (event, TAKER, Column.ID, EventFlag.TAKER_LEG),
            (event.for_maker(), MAKER, Column.MAKER_ID, EventFlag.MAKER_LEG),
        ):
            if party.account in self._publisher.recipients:
                self._cancel_fill(party, role, column, bool(event.flags & leg_flag))

    def _cancel_fill(self, event: EventTuple, role: str, column: Column, is_leg: bool) -> None:
        order, text = self._cache.numbered(event.order), BUSTED
        may_be_ours = False
        if order is None or order.account != event.account:
            may_be_ours = self._cache.may_have_forgotten(event.account, event.order)
            order, text = self._stand_in(event, column, is_leg), WITHOUT_TOTALS
        elif is_leg:  # the bust of the spread's own trade changes the totals
            order = report_fields.leg(self._instruments, event, order)
        else:
            self._take_back(order, event)
        fill = f"{role}{event.trade_id}"
        more = field(Tag.EXEC_REF_ID, self._instruments.prefix + fill)
        more += report_fields.trade(self._instruments, event, order.price_sign)
        more += self._follower.commission(FEE_OF[role]) + text
        self._publisher.send(order, event, ExecType.TRADE_CANCEL, more, f"B{fill}", may_be_ours)

    def _take_back(self, order: Order, event: EventTuple) -> None:
        """Take a fill out of an order's totals, unless they never had it, and save the order."""
        order.busted_qty += event.qty
        if event.trade_id >= order.first_trade and event.qty <= order.cum_qty:
            order.cum_qty -= event.qty
            order.notional -= order.price_sign * event.price * event.qty
        if not order.cum_qty:
            order.notional = 0  # which after missed events was an estimate
        if order.leaves:
            order.status = Status.PARTLY_FILLED if order.cum_qty else Status.NEW
            changes = report_fields.order_qty(self._instruments, order)
            order.terms = order_terms.restate(order.terms, changes)
        elif order.status == Status.FILLED:
            order.status = Status.CANCELLED
        self._cache.update(order)

    def _stand_in(self, event: EventTuple, column: Column, is_leg: bool) -> Order:
        """Describe an order that the store lacks."""
        terms = report_fields.symbol_and_side(self._instruments, event)
        if is_leg:
            terms += order_terms.ONE_LEG
        elif self._instruments[event.instrument].is_spread:
            terms += order_terms.WHOLE_SPREAD
        cl_ord_id = self._follower.cl_ord_id(column)
        identity = (
            self._cache.adopted_key(event.order),
            event.account,
            event.instrument,
            cl_ord_id,
            cl_ord_id,
        )
        return Order(*identity, terms, 0, event.order, Status.DONE_FOR_DAY)
