"""The routing of requests to partitions, and back-pressure from those that fall behind.

A partition that falls behind holds up every session, which is how the venue pushes back. One that
stays without capacity is taken to be down: the sessions go on, and requests for it are rejected.
"""

import struct
from collections.abc import Sequence

from twinbook.engine.model.legs import SEPARATOR
from twinbook.engine.records import MAX_LEGS, TEXT_BYTES, Command
from twinbook.gateway.client.routing import Router, SplitLegs
from twinbook.gateway.fix.orders.cl_ord_ids import ClOrdIds
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.local_time import ALL_UTC, LocalDay, Zones
from twinbook.gateway.fix.orders.model import DISCONNECT, Request
from twinbook.gateway.fix.orders.order_cache import Found, OrderCache
from twinbook.gateway.fix.session.codec import from_wire, to_wire
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.store import Store
from twinbook.gateway.fix.store_format import REQUEST_BITS
from twinbook.gateway.pacing import Pacer, weight_of
from twinbook.gateway.upstream import Partition
from twinbook.replication.access.rate_limits import RateLimits

DOWN_AFTER_S = 2.0
MAX_LEG_BYTES = TEXT_BYTES + 16  # a symbol and its ratio; this bounds the work of reading one
MAX_DEFERRED = 64  # of an account's requests, whose answers are in a backlog

_QTY_AND_DISPLAY = struct.Struct("<q8xq")
_QTY_AT = Command.offset_of("qty") - Command.dtype.itemsize  # from the end of a command


class OrderRouter:
    """The order caches of all partitions, and the ClOrdIDs that are unique across them."""

    def __init__(
        self,
        store: Store,
        clock: Clock,
        partitions: Sequence[Partition],
        iceberg_limits: RateLimits,
        zones: Zones = ALL_UTC,
    ) -> None:
        self.caches = [
            OrderCache(store, clock, each.name, each.venue, zones) for each in partitions
        ]
        self.pacers = {each: Pacer(iceberg_limits) for each in self.caches}
        self.paced: list[Pacer] = []  # those of the partitions that are up
        self.store = store
        self.is_ready = False  # for another request; until it is, messages wait
        self.today = LocalDay.at(clock.utc_ns, zones.venue)
        self.cl_ord_ids = ClOrdIds(store.cl_ord_ids, self.today.number)
        self._zone = zones.venue
        self._clock = clock
        self._symbols = Router(partitions)
        self._catalogs = [each.instruments.catalog for each in self.caches]
        self._numbered = {each.number: each for each in self.caches}
        self._had_capacity_at = dict.fromkeys(self.caches, clock.now)
        for cache in self.caches:
            for _, day, request in cache.stored_requests():
                if request.type != DISCONNECT:
                    self.cl_ord_ids.restore(request.session, request.cl_ord_id, request.key, day)
        store.commit()  # a new partition's sender, before the venue hears of it

    @property
    def delistings(self) -> int:
        """How many instruments have been delisted. With each, a symbol may change its meaning."""
        return sum(len(each.delisted) for each in self._catalogs)

    def review(self) -> None:
        """Work out `is_ready` and `today` again, now that events have come and time has passed."""
        if self._clock.utc_ns >= self.today.ends_ns:
            self.today = LocalDay.at(self._clock.utc_ns, self._zone)
            self.cl_ord_ids.save()
            self.cl_ord_ids.day = self.today.number
        now, full = self._clock.now, [each for each in self.caches if not each.has_capacity]
        are_all_full = len(full) == len(self.caches)
        for each in self.caches:
            if each.has_capacity or are_all_full:
                self._had_capacity_at[each] = now
        self.is_ready = all(now - self._had_capacity_at[each] > DOWN_AFTER_S for each in full)

    def may_send(self, owner: str) -> bool:
        """Tell whether an account's next request need not wait, whichever partition it is for."""
        for pacer in self.paced:
            if not pacer.may_send(owner, self._clock.now):
                return False
        for cache in self.caches:
            if cache.deferred:
                account = cache.instruments.catalog.account_number(owner)
                if len(cache.deferred.get(account, ())) >= MAX_DEFERRED:
                    return False
        return True

    def room_for(self, cache: OrderCache, owner: str) -> int:
        """Return how many plain orders of an account could go to a partition without waiting."""
        if not (self.is_ready and self.may_send(owner)):
            return 0
        pacer = self.pacers[cache]
        return max(0, min(cache.room, pacer.room(owner)) if pacer in self.paced else cache.room)

    def find(self, symbol: str) -> tuple[OrderCache, FixInstrument]:
        """Return where a Symbol trades and how, or raise RequestRejected."""
        parts = symbol.split(SEPARATOR)
        if len(parts) > MAX_LEGS:
            raise RequestRejected("invalid_legs", f"a spread has {MAX_LEGS} legs at most")
        if max(map(len, parts)) > MAX_LEG_BYTES:
            raise RequestRejected("unknown_symbol")
        try:
            index = self._symbols.find(from_wire(symbol), self._catalogs)
        except SplitLegs as error:
            raise RequestRejected("legs_apart", to_wire(str(error))) from None
        if index is not None:
            cache = self.caches[index]
            if instrument := cache.instruments.find(symbol):
                return cache, instrument
            if not cache.seq:
                raise unavailable([cache])
        raise RequestRejected("unknown_symbol")

    def find_if_any(self, symbol: str) -> tuple[OrderCache, FixInstrument] | None:
        """Like `find`, for a Symbol that may be only a label."""
        try:
            return self.find(symbol)
        except RequestRejected:
            return None

    def order(self, key: int) -> Found | None:
        """Return an order that came through this acceptor, live or ended."""
        cache = self._numbered.get(key >> REQUEST_BITS)
        order = cache.order(key) if cache else None
        return Found(cache, order) if cache and order else None

    def order_by_cl_ord_id(self, session: int, cl_ord_id: str) -> Found | None:
        """Return the order that has a ClOrdID in its chain."""
        use = self.cl_ord_ids.use_of(session, cl_ord_id)
        return self.order(use.key) if use else None

    def request(self, cache: OrderCache, owner: str, request: Request, command: bytes) -> None:
        """Take a request's ClOrdID, and queue its command for a partition that has capacity."""
        self.cl_ord_ids.add(request.session, (request.cl_ord_id,), request.key)
        self.queue(cache, owner, request, command)

    def queue(self, cache: OrderCache, owner: str, request: Request, command: bytes) -> None:
        """Like `request`, for one of the gateway's own, which has no ClOrdID."""
        weight = weight_of(*_QTY_AND_DISPLAY.unpack_from(command, _QTY_AT))
        self.pacers[cache].add(cache.next_key - cache.first_key, owner, weight)
        cache.request(request, command)
        if not cache.has_capacity:
            self.is_ready = False

    def request_orders(
        self, cache: OrderCache, owner: str, requests: list[Request], commands: bytes
    ) -> None:
        """Like `request`, for many of one session's plain orders, for which there is room."""
        cl_ord_ids = [each.cl_ord_id for each in requests]
        self.cl_ord_ids.add(requests[0].session, cl_ord_ids, cache.next_key)
        self.pacers[cache].add_plain(cache.next_key - cache.first_key, len(requests), owner)
        cache.request_orders(requests, commands)
        if not cache.has_capacity:
            self.is_ready = False

    def purge(self) -> None:
        """Drop from the store some of what is too old to keep."""
        self.store.purge(lambda key: any(cache.is_open(key) for cache in self.caches))

    def save(self, with_upkeep: bool = False) -> None:
        """Write a turn's changes, after the sessions'. Upkeep also drops answered requests."""
        with_upkeep |= self.cl_ord_ids.are_many_unsaved
        for cache in self.caches:
            cache.save(self.today.number)
        if with_upkeep:
            self.cl_ord_ids.save()
        if with_upkeep or self.store.has_changes:
            for cache in self.caches:
                cache.save_progress()
                if with_upkeep:
                    cache.tidy()


def unavailable(caches: Sequence[OrderCache]) -> RequestRejected:
    """Return the rejection of a request for partitions that have no capacity."""
    return RequestRejected(
        "unavailable", f"no answer from {', '.join(each.name for each in caches)}"
    )
