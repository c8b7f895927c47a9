"""Cancel on disconnect: the cancels of the orders that a session leaves behind.

A disconnection is stored, for each partition, as the key below which the session's orders must end.
So the cancels go on after a restart, and spare what the session enters once it is back.
"""

import math
from collections import deque

from twinbook.gateway.fix.orders import commands
from twinbook.gateway.fix.orders.model import DISCONNECT, Order, Request
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.orders.router import OrderRouter
from twinbook.gateway.fix.session.state import Session
from twinbook.gateway.fix.session_table import SessionTable

ORDERS_PER_TURN = 1024


class Disconnects:
    """The orders of disconnected sessions whose cancels have yet to be requested."""

    def __init__(self, router: OrderRouter, sessions: SessionTable) -> None:
        """A session that was logged on when the gateway last ended has been disconnected."""
        self._router = router
        self._sessions = sessions
        self._queues: dict[tuple[OrderCache, int], deque[Order]] = {}
        for cache in router.caches:
            for number, end_key in router.store.disconnects(cache.number):
                self._queue(cache, number, end_key)
        for session in sessions.cancelling_on_disconnect():
            self.note(session)
        for cache, _ in self._queues:
            cache.current_at = math.inf

    def __bool__(self) -> bool:
        return bool(self._queues)

    def note(self, session: Session) -> None:
        """Begin to cancel the orders of a session that has gone, if its Logon asked for that."""
        if not self._sessions.set_cancel_on_disconnect(session, False):
            return
        for cache in self._router.caches:
            if cache.by_session.get(session.number):
                self._router.store.keep_disconnect(cache.number, session.number, cache.next_key)
                self._queue(cache, session.number, cache.next_key)

    def cancel_some(self) -> bool:
        """In a turn, request the cancels that may go now. Return whether more could go at once."""
        left = ORDERS_PER_TURN
        for cache, number in list(self._queues):
            orders = self._queues[cache, number]
            while left and orders and self._cancel(cache, orders[0]):
                orders.popleft()
                left -= 1
            if not orders:
                del self._queues[cache, number]
                self._router.store.forget_disconnect(cache.number, number)
        return not left

    def _queue(self, cache: OrderCache, session: int, end_key: int) -> None:
        orders = cache.by_session[session].values()
        self._queues[cache, session] = deque(each for each in orders if each.key < end_key)

    def _cancel(self, cache: OrderCache, order: Order) -> bool:
        """Request an order's cancel if it needs one, and return False if that has to wait.

        A cancel reaches whichever of the account's orders has the id. So it waits until the order
        is known to be live: until the venue has accepted it, and the events so far have been read.
        """
        if order.last_day or order.is_abandoned:
            return True
        owner = cache.instruments.catalog.accounts[order.account]
        is_known = order.number and cache.seq >= cache.current_at
        if not (is_known and cache.has_capacity and self._router.may_send(owner)):
            return False
        request = Request(DISCONNECT, order.session, order.key, "", account=order.account)
        command = commands.cancel_of(order, cache.instruments[order.instrument])
        self._router.queue(cache, owner, request, command)
        return True
