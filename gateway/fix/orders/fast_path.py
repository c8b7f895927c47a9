"""The fast path for runs of new orders, with exactly the effect of `RequestHandler`.

Most of a client's orders differ from an earlier one only in ClOrdID, OrderQty and Price. All else
is checked once, by the general code, and kept as a template. The first order of a run that is in
any way unusual ends the fast path, and it and the rest go to `RequestHandler`.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import groupby, takewhile
from operator import attrgetter
from typing import NamedTuple

from twinbook.engine.records import TEXT_BYTES, Command
from twinbook.gateway.fix.orders import commands, echo, order_terms
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.model import Request
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.orders.requests import account_at
from twinbook.gateway.fix.orders.router import OrderRouter
from twinbook.gateway.fix.orders.trader import Trader, order_id
from twinbook.gateway.fix.session.codec import SOH, Run, then
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.replication.access.rate_limits import RateLimits

REMEMBERED_TEMPLATES = 4096

_VARYING_TAGS = (Tag.CL_ORD_ID, Tag.ORDER_QTY, Tag.PRICE)
_UNUSUAL_TAGS = frozenset((Tag.NO_LEGS, Tag.POSS_RESEND, Tag.MAX_FLOOR))
_TEMPLATE_TAGS = (commands.READ | {Tag.ACCOUNT}) - set(_VARYING_TAGS)
_THEN_ORDER_QTY, _THEN_PRICE = then(Tag.ORDER_QTY), then(Tag.PRICE)
_PLACEHOLDERS = f"{_THEN_ORDER_QTY}1{_THEN_PRICE}1{SOH}"
_ID_PRICE_QTY = struct.Struct("<Qqq")
_ID_AT = Command.offset_of("id")


class OrderTemplate(NamedTuple):
    """A new order's command and report terms, less its ClOrdID, OrderQty and Price."""

    cache: OrderCache
    owner: str
    id_prefix: str
    account: int
    instrument: FixInstrument
    command_start: bytes
    command_end: bytes
    terms_start: str  # up to the value of OrderQty
    terms_end: str  # after the value of Price


_Values = tuple[OrderTemplate, str, str, str, str]  # then ClOrdID, OrderQty, Price and echo


class FastPath:
    """The handler of runs of NewOrderSingles, which fills in cached templates."""

    def __init__(
        self, router: OrderRouter, sessions: SessionTable, limits: RateLimits, clock: Clock
    ) -> None:
        self._router = router
        self._sessions = sessions
        self._limits = limits or None
        self._clock = clock
        self._template = lru_cache(REMEMBERED_TEMPLATES)(self._make_template)
        self._delistings = router.delistings  # when the templates were made

    def receive(self, trader: Trader, run: Run) -> int:
        """Enter the first orders of a run, and return how many."""
        if not _is_eligible(run):
            return 0
        rows, read_echo = run.rows[: self._most_that_can_go(trader, run)], echo.reader(run.tags)
        echoes = [*map(read_echo, rows)] if read_echo else [""] * len(rows)
        if read_echo and max(map(len, echoes), default=0) > echo.MAX_BYTES:
            echoes = [*takewhile(lambda each: len(each) <= echo.MAX_BYTES, echoes)]
        cl_ord_ids, qtys, prices = (run.columns[tag] for tag in _VARYING_TAGS)
        session, templates = trader.session.number, self._templates_of(trader, run, len(echoes))
        orders: list[_Values] = [*zip(templates, cl_ord_ids, qtys, prices, echoes, strict=False)]
        entered = 0
        for (cache, owner), alike in groupby(templates, attrgetter("cache", "owner")):
            end = entered + len([*alike])
            count = self._admit(cache, owner, session, cl_ord_ids[entered:end])
            if count > 0:
                self._enter(session, orders[entered : entered + count])
                entered += count
            if entered < end:
                break
        return entered

    def _most_that_can_go(self, trader: Trader, run: Run) -> int:
        """Bound the work on a run of which the most part will have to wait."""
        accounts = set(run.columns.get(Tag.ACCOUNT, ()))
        owners = {trader.accounts.get(each, trader.default) for each in accounts}
        router = self._router
        return sum(
            router.room_for(cache, owner)
            for owner in owners or (trader.default,)
            for cache in router.caches
        )

    def _templates_of(self, trader: Trader, run: Run, count: int) -> list[OrderTemplate]:
        """Return the templates of the first orders, up to one that can have none."""
        if self._delistings != self._router.delistings:
            self._delistings = self._router.delistings
            self._template.cache_clear()
        tags = tuple(tag for tag in run.columns if tag in _TEMPLATE_TAGS)
        templates, template_of = [], partial(self._template, trader, tags)
        with suppress(RequestRejected):
            for values in zip(*(run.columns[tag][:count] for tag in tags), strict=True):
                templates.append(template_of(values))
        return templates

    def _admit(self, cache: OrderCache, owner: str, session: int, cl_ord_ids: Sequence[str]) -> int:
        """Return how many of some orders may go, and charge those to the rate limit."""
        router, limits, now = self._router, self._limits, self._clock.now
        room = router.room_for(cache, owner)
        count = router.cl_ord_ids.count_unused(session, cl_ord_ids[:room])
        if limits is None:
            return count
        return next((each for each in range(count) if not limits.allow(owner, now)), count)

    def _enter(self, session: int, orders: list[_Values]) -> None:
        """Enter orders of one account at one partition."""
        cache, owner, prefix, account, *_ = orders[0][0]
        identify, pack = commands.identify, _ID_PRICE_QTY.pack
        requests, records = [], list[bytes]()
        for key, (template, cl_ord_id, qty, price, echoed) in enumerate(orders, cache.next_key):
            _, _, _, _, instrument, start, end, terms_start, terms_end = template
            lots = instrument.lot.count(qty)
            id = prefix and order_id(prefix, cl_ord_id)
            text, id_number = identify(id or cl_ord_id)
            records += text, start, pack(id_number, instrument.tick.count(price), lots), end
            terms = f"{terms_start}{qty}{_THEN_PRICE}{price}{terms_end}"
            request = Request(
                MsgType.NEW_ORDER, session, key, cl_ord_id, "", terms,
                account, instrument.number, lots if lots > 0 else 0, echoed, id,
            )  # fmt: skip
            requests.append(request)
        self._router.request_orders(cache, owner, requests, b"".join(records))

    def _make_template(
        self, trader: Trader, tags: tuple[str, ...], values: tuple[str, ...]
    ) -> OrderTemplate:
        """Build a template, which stays valid until its symbol is delisted."""
        fields = dict(zip(tags, values, strict=True)) | dict.fromkeys(_VARYING_TAGS, "1")
        owner = trader.account_in(fields)
        cache, instrument = self._router.find(fields[Tag.SYMBOL])
        if instrument.leg_records:
            raise RequestRejected("unsupported", "a combination may get a number at any time")
        account = account_at(cache, owner)
        command = commands.new_order(fields, account, instrument, cache.instruments.catalog)
        ends = command[:_ID_AT], command[_ID_AT + _ID_PRICE_QTY.size :]
        before, _, after = order_terms.of_order(fields, instrument).partition(_PLACEHOLDERS)
        self._sessions.add_accounts(trader.session, (owner,))
        return OrderTemplate(
            cache,
            owner,
            trader.id_prefix(owner),
            account,
            instrument,
            *ends,
            before + _THEN_ORDER_QTY,
            SOH + after,
        )


def _is_eligible(run: Run) -> bool:
    columns = run.columns
    if run.type != MsgType.NEW_ORDER or not _UNUSUAL_TAGS.isdisjoint(columns):
        return False
    if not columns.keys() >= {Tag.SYMBOL, *_VARYING_TAGS}:
        return False
    cl_ord_ids = "".join(columns[Tag.CL_ORD_ID])
    longest = max(map(len, columns[Tag.CL_ORD_ID]))
    return cl_ord_ids.isascii() and cl_ord_ids.isprintable() and longest <= TEXT_BYTES
