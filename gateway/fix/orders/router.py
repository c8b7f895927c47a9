"""All the partitions behind a session: where a symbol trades, and whether there is room.

A partition that falls behind holds up every session, which is how the venue pushes back. One that
stays without room is taken to be down: the sessions go on, and requests for it are refused.
"""

from collections.abc import Sequence

from twinbook.engine.model.legs import SEPARATOR
from twinbook.engine.records import MAX_LEGS, TEXT_BYTES
from twinbook.gateway.client.routing import Router, SplitLegs
from twinbook.gateway.fix.orders.cl_ord_ids import ClOrdIds
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.order_cache import Found, OrderCache, Request
from twinbook.gateway.fix.session.codec import from_wire, to_wire
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.store import REQUEST_BITS, Store
from twinbook.gateway.upstream import Partition

PATIENCE_S = 2.0
MAX_LEG_BYTES = TEXT_BYTES + 16  # a symbol and its ratio; this bounds the work of reading one


class OrderRouter:
    def __init__(self, store: Store, clock: Clock, partitions: Sequence[Partition]) -> None:
        self.blotters = [OrderCache(store, clock, each.name, each.venue) for each in partitions]
        self.names = ClOrdIds(store)
        self.store = store
        self.is_ready = False  # for another request; until it is, messages wait
        self._clock = clock
        self._router = Router(partitions)
        self._catalogs = [each.market.catalog for each in self.blotters]
        self._numbered = {each.number: each for each in self.blotters}
        self._had_room_at = dict.fromkeys(self.blotters, clock.now)
        for blotter in self.blotters:
            for _, day, request in blotter.stored_requests():
                self.names.restore(request.session, request.name, request.key, day)
        store.commit()  # a new partition's sender, before the venue hears of it

    def review(self) -> None:
        """Work out `is_ready` again, now that events have come and time has passed."""
        now, cramped = self._clock.now, [each for each in self.blotters if not each.has_room]
        are_all_cramped = len(cramped) == len(self.blotters)
        for each in self.blotters:
            if each.has_room or are_all_cramped:
                self._had_room_at[each] = now
        self.is_ready = all(now - self._had_room_at[each] > PATIENCE_S for each in cramped)

    def find(self, symbol: str) -> tuple[OrderCache, FixInstrument]:
        """Return where a Symbol trades and how, or raise Refusal."""
        parts = symbol.split(SEPARATOR)
        if len(parts) > MAX_LEGS:
            raise RequestRejected("invalid_legs", f"a spread has {MAX_LEGS} legs at most")
        if max(map(len, parts)) > MAX_LEG_BYTES:
            raise RequestRejected("unknown_symbol")
        try:
            index = self._router.find(from_wire(symbol), self._catalogs)
        except SplitLegs as error:
            raise RequestRejected("legs_apart", to_wire(str(error))) from None
        if index is not None:
            blotter = self.blotters[index]
            if listing := blotter.market.find(symbol):
                return blotter, listing
            if not blotter.seq:
                raise unavailable([blotter])
        raise RequestRejected("unknown_symbol")

    def find_if_any(self, symbol: str) -> tuple[OrderCache, FixInstrument] | None:
        """Like `find`, for a Symbol that may be only a label."""
        try:
            return self.find(symbol)
        except RequestRejected:
            return None

    def order(self, key: int) -> Found | None:
        """Return an order that came through this acceptor, live or ended."""
        blotter = self._numbered.get(key >> REQUEST_BITS)
        order = blotter.order(key) if blotter else None
        return Found(blotter, order) if blotter and order else None

    def order_named(self, session: int, name: str) -> Found | None:
        """Return the order that has a ClOrdID in its chain."""
        use = self.names.use_of(session, name)
        return self.order(use.key) if use else None

    def request(self, blotter: OrderCache, request: Request, command: bytes) -> None:
        """Take a request's ClOrdID, and queue its command for a partition that has room."""
        self.names.add(request.session, request.name, request.key, self._clock.day)
        blotter.request(request, command)
        if not blotter.has_room:
            self.is_ready = False

    def save(self, is_thorough: bool = False) -> None:
        """Write a turn's changes, after the sessions'. To be thorough is to tidy up as well."""
        is_thorough |= self.names.are_many_unfiled
        for blotter in self.blotters:
            blotter.save()
        if is_thorough:
            self.names.file()
        if is_thorough or self.store.has_changes:
            for blotter in self.blotters:
                blotter.save_place()
                if is_thorough:
                    blotter.forget_answered()


def unavailable(blotters: Sequence[OrderCache]) -> RequestRejected:
    """Return the refusal of a request for partitions that have no room."""
    return RequestRejected(
        "unavailable", f"no answer from {', '.join(each.name for each in blotters)}"
    )
