"""The reports of trades: each party's fill, and what a spread order's fill traded on its legs."""

from collections import defaultdict

from twinbook.engine.records import Column, EventFlag
from twinbook.gateway.fix.executions import report_fields
from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.executions.following import Follower
from twinbook.gateway.fix.executions.publisher import Publisher
from twinbook.gateway.fix.orders.model import Order, Status
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.orders.reports import ExecType
from twinbook.gateway.fix.session.codec import field
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.store import Store

KEPT_SPREADS = 32  # of each account; a leg is reported soon after its spread's fill

TAKER, MAKER = "T", "M"  # with the trade's id, the ExecID of that party's fill
FEE_OF = {TAKER: Column.FEE, MAKER: Column.MAKER_FEE}
ADDED, REMOVED, AUCTIONED = field(Tag.LAST_LIQUIDITY_IND, 1), field(Tag.LAST_LIQUIDITY_IND, 2), ""

_AUCTION = EventFlag.AUCTION.value
_TAKER_LEG, _TAKER_HIDDEN = EventFlag.TAKER_LEG.value, EventFlag.TAKER_HIDDEN.value
_MAKER_LEG, _MAKER_HIDDEN = EventFlag.MAKER_LEG.value, EventFlag.MAKER_HIDDEN.value


class Fills:
    """The handler of one partition's TRADE events."""

    def __init__(
        self, cache: OrderCache, store: Store, publisher: Publisher, follower: Follower
    ) -> None:
        self._partition = cache.number
        self._instruments = cache.instruments
        self._store = store
        self._publisher = publisher
        self._follower = follower
        # The spread orders that filled last, and perhaps ended, by account and number.
        self._spreads: defaultdict[int, dict[int, Order]] = defaultdict(dict)
        self._unsaved_spreads: set[int] = set()
        for account, order_keys in store.spread_fills(cache.number).items():
            orders = filter(None, map(cache.order, order_keys))
            self._spreads[account] = {order.number: order for order in orders}

    def traded(self, event: EventTuple) -> None:
        """Report a trade to each of its parties that has recipients."""
        recipients = self._publisher.recipients
        if event.account in recipients:
            self._fill_taker(event)
        if event.maker_account in recipients:
            self._fill_maker(event)

    def save(self) -> None:
        """Store the spread orders whose legs may be yet to come."""
        while self._unsaved_spreads:
            account = self._unsaved_spreads.pop()
            keys = [order.key for order in self._spreads[account].values()]
            self._store.keep_spread_fills(self._partition, account, keys)

    def _fill_taker(self, event: EventTuple) -> None:
        flags = event.flags
        if flags & _TAKER_LEG:
            self._fill_leg(event, TAKER)
        elif not flags & _TAKER_HIDDEN and (taker := self._follower.order(event)):
            liquidity = AUCTIONED if flags & _AUCTION else REMOVED
            self._fill(taker, event, event.leaves, TAKER, liquidity)

    def _fill_maker(self, event: EventTuple) -> None:
        flags = event.flags
        if flags & _MAKER_LEG:
            self._fill_leg(event.for_maker(), MAKER)
        elif not flags & _MAKER_HIDDEN and (maker := self._follower.maker(event)):
            liquidity = AUCTIONED if flags & _AUCTION else ADDED
            self._fill(maker, event, event.maker_leaves, MAKER, liquidity)

    def _fill(
        self, order: Order, event: EventTuple, leaves: int, role: str, liquidity: str
    ) -> None:
        order.leaves = leaves
        order.cum_qty += event.qty
        order.notional += order.price_sign * event.price * event.qty
        order.status = Status.PARTLY_FILLED if leaves else Status.FILLED
        if order.first_trade > event.trade_id:
            order.first_trade = event.trade_id
        if self._instruments[order.instrument].is_spread:
            self._remember_spread(order)
        more = report_fields.trade(self._instruments, event, order.price_sign) + liquidity
        if self._follower.may_have_fees:
            more += self._follower.commission(FEE_OF[role])
        self._publisher.publish(order, event, ExecType.TRADE, more, f"{role}{event.trade_id}")

    def _remember_spread(self, order: Order) -> None:
        spreads = self._spreads[order.account]
        spreads.pop(order.number, None)
        spreads[order.number] = order
        if len(spreads) > KEPT_SPREADS:
            del spreads[next(iter(spreads))]
        self._unsaved_spreads.add(order.account)

    def _fill_leg(self, event: EventTuple, role: str) -> None:
        """Report what a spread order's fill traded on a leg. The totals stay the spread order's."""
        if order := self._spreads[event.account].get(event.order):
            leg = report_fields.leg(self._instruments, event, order)
            more = report_fields.trade(self._instruments, event, 1)
            self._publisher.send(leg, event, ExecType.TRADE, more, f"{role}{event.trade_id}")
