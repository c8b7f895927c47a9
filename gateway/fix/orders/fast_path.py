"""The fast path for runs of new orders, with exactly the effect of `RequestHandler`.

Most of a client's orders differ from an earlier one only in ClOrdID, OrderQty and Price. All else
is checked once, by the general code, and kept as a template. The first order of a run that is in
any way unusual ends the fast path, and it and the rest go to `RequestHandler`.
"""

import struct
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

from twinbook.engine.records import TEXT_BYTES, Command
from twinbook.gateway.fix.orders import commands, echo, order_terms
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.order_cache import OrderCache, Request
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
_TEMPLATE_TAGS = (commands.READ | {Tag.ACCOUNT}) - set(_VARYING_TAGS)
_THEN_ORDER_QTY, _THEN_PRICE = then(Tag.ORDER_QTY), then(Tag.PRICE)
_PLACEHOLDERS = f"{_THEN_ORDER_QTY}1{_THEN_PRICE}1{SOH}"
_ID_PRICE_QTY = struct.Struct("<Qqq")
_ID_AT = Command.offset_of("id")

_request = partial(tuple.__new__, Request)  # `_make`, with no Python in it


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
        if self._delistings != self._router.delistings:
            self._delistings = self._router.delistings
            self._template.cache_clear()
        tags = tuple(tag for tag in run.columns if tag in _TEMPLATE_TAGS)
        keys = zip(*(run.columns[tag] for tag in tags), strict=True)
        templates = map(partial(self._template, trader, tags), keys)
        cl_ord_ids, qtys, prices = (run.columns[tag] for tag in _VARYING_TAGS)
        read_echo = echo.reader(run.tags)
        echoes = map(read_echo, run.rows) if read_echo else [""] * len(run.rows)
        router, limits, number, count = self._router, self._limits, trader.session.number, 0
        use_of, identify, pack = router.cl_ord_ids.use_of, commands.identify, _ID_PRICE_QTY.pack
        with suppress(RequestRejected):
            for template, cl_ord_id, qty, price, echoed in zip(
                templates, cl_ord_ids, qtys, prices, echoes, strict=True
            ):
                cache, owner, prefix, account, instrument, start, end, terms_start, terms_end = (
                    template
                )
                if not (router.is_ready and cache.has_capacity) or use_of(number, cl_ord_id):
                    break
                if not router.may_send(owner) or len(echoed) > echo.MAX_BYTES:
                    break
                if limits and not limits.allow(owner, self._clock.now):
                    break
                lots = instrument.lot.count(qty)
                id = prefix and order_id(prefix, cl_ord_id)
                text, id_number = identify(id or cl_ord_id)
                command = text + start + pack(id_number, instrument.tick.count(price), lots) + end
                terms = f"{terms_start}{qty}{_THEN_PRICE}{price}{terms_end}"
                request = (
                    MsgType.NEW_ORDER, number, cache.next_key, cl_ord_id, "", terms,
                    account, instrument.number, lots if lots > 0 else 0, echoed, id,
                )  # fmt: skip
                router.request(cache, owner, _request(request), command)
                count += 1
        return count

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
    if run.type != MsgType.NEW_ORDER or Tag.NO_LEGS in columns or Tag.POSS_RESEND in columns:
        return False
    if not columns.keys() >= {Tag.SYMBOL, *_VARYING_TAGS}:
        return False
    cl_ord_ids = "".join(columns[Tag.CL_ORD_ID])
    longest = max(map(len, columns[Tag.CL_ORD_ID]))
    return cl_ord_ids.isascii() and cl_ord_ids.isprintable() and longest <= TEXT_BYTES
