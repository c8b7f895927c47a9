"""The answers to OrderMassStatusRequests, a bounded number in each turn."""

from collections.abc import Iterator
from itertools import compress

from msgspec.structs import replace

from twinbook.gateway.fix.orders import commands, echo, order_terms, reports
from twinbook.gateway.fix.orders.model import Order
from twinbook.gateway.fix.orders.order_cache import Found, OrderCache
from twinbook.gateway.fix.orders.order_terms import Fields
from twinbook.gateway.fix.orders.reports import ALL_ORDERS, ONE_SECURITY, STATUS_EXEC_ID, ExecType
from twinbook.gateway.fix.orders.router import OrderRouter
from twinbook.gateway.fix.orders.trader import Trader
from twinbook.gateway.fix.session.codec import Message, field, then
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.rejects import RequestRejected
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.replication.access.rate_limits import RateLimits

REPORTS_PER_SLICE = 256
ORDERS_PER_SLICE = 2048  # that are only compared with the request
UNDISCLOSED = "7"  # Side, which an ExecutionReport must have even if it tells of no order

_LAST = field(Tag.LAST_RPT_REQUESTED, "Y")


class MassStatus:
    """The mass status requests that are being answered, one at most for each session."""

    def __init__(self, router: OrderRouter, limits: RateLimits, clock: Clock) -> None:
        self._router = router
        self._limits = limits
        self._clock = clock
        self._answers: dict[Session, Iterator[bool]] = {}  # each step does one slice

    def __bool__(self) -> bool:
        return bool(self._answers)

    def is_busy(self, session: Session) -> bool:
        """Tell whether a session's next request must wait. Even a short answer takes its turn."""
        return session in self._answers

    def receive(self, trader: Trader, message: Message) -> None:
        """Begin to answer a request. The first slice, which is usually all, goes at once."""
        session, fields = trader.session, message.fields
        try:
            if not self._limits.allow(trader.account_in(fields), self._clock.now):
                raise RequestRejected("rate_limit")
            if len(echo.of(message)) + len(fields[Tag.MASS_STATUS_REQ_ID]) > echo.MAX_BYTES:
                raise reports.echo_too_long()
            self._answers[session] = self._answer(trader, message, self._scope(fields))
            next(self._answers[session], False)
        except RequestRejected as rejection:
            self._send_none(trader, message, reports.rejection(str(rejection)))

    def send_some(self) -> bool:
        """Go on with the answer that has waited longest, and return whether there was one."""
        session = next((each for each in self._answers if each.is_flowing), None)
        if session:
            answer = self._answers.pop(session)
            if next(answer, False):
                self._answers[session] = answer
        return session is not None

    def forget(self, session: Session) -> None:
        """Give up the answer to a session that has gone."""
        self._answers.pop(session, None)

    def _scope(self, fields: Fields) -> dict[OrderCache, int | None]:
        """Return the partitions that a request covers, each with its one instrument or None."""
        if fields.get(Tag.SIDE, UNDISCLOSED) not in (*commands.SIDES, UNDISCLOSED):
            raise RequestRejected("unsupported", "Side must be one that an order can have")
        if fields[Tag.MASS_STATUS_REQ_TYPE] == ALL_ORDERS:
            return dict.fromkeys(self._router.caches)
        if fields[Tag.MASS_STATUS_REQ_TYPE] != ONE_SECURITY:
            raise RequestRejected("unsupported", "MassStatusReqType must be 1 or 7")
        cache, instrument = self._router.find(fields.get(Tag.SYMBOL, reports.NO_SYMBOL))
        return {} if instrument.leg_records else {cache: instrument.number}

    def _answer(
        self, trader: Trader, message: Message, scope: dict[OrderCache, int | None]
    ) -> Iterator[bool]:
        """Find the orders, since every report gives their number, and then report them."""
        session, fields = trader.session, message.fields
        live = {cache: [*cache.by_session[session.number].values()] for cache in scope}
        found: list[Found] = []
        for cache, orders in live.items():
            for start in range(0, len(orders), ORDERS_PER_SLICE):
                if start:
                    yield True
                some = _matching(orders[start : start + ORDERS_PER_SLICE], trader, fields, cache)
                found += (Found(cache, o) for o in some if scope[cache] in (None, o.instrument))
        if not found:
            self._send_none(trader, message, field(Tag.TEXT, "no live order matches"))
        route, more = echo.only(echo.of(message), echo.ROUTES), _numbering(fields, len(found))
        for count, (cache, order) in enumerate(found, 1):
            shown = replace(order, echo=echo.merge(order.echo, route)) if route else order
            rest = cache.instruments.account_field(order.account) + more
            rest += _LAST * (count == len(found))
            status = (STATUS_EXEC_ID, ExecType.STATUS, self._clock.utc_ns, rest)
            session.send(
                MsgType.EXECUTION_REPORT, reports.execution(shown, cache.instruments, *status)
            )
            if count % REPORTS_PER_SLICE == 0 and count < len(found):
                yield True

    def _send_none(self, trader: Trader, message: Message, why: str) -> None:
        fields = {Tag.SYMBOL: reports.NO_SYMBOL, Tag.SIDE: UNDISCLOSED} | message.fields
        terms = order_terms.format_fields(fields, (Tag.SYMBOL, Tag.SIDE))
        more = field(Tag.ACCOUNT, trader.shown_account(fields)) + _numbering(fields, 0)
        status = (STATUS_EXEC_ID, ExecType.STATUS, self._clock.utc_ns, more + _LAST + why)
        report = echo.of(message) + reports.no_order("", terms, *status)
        trader.session.send(MsgType.EXECUTION_REPORT, report)


def _matching(
    orders: list[Order], trader: Trader, fields: Fields, cache: OrderCache
) -> list[Order]:
    """Return the orders that have a request's Account and Side, where it gives them."""
    if Tag.ACCOUNT in fields:
        account = cache.instruments.catalog.account_number(trader.account_in(fields))
        orders = [each for each in orders if each.account == account]
    if side := commands.SIDES.get(fields.get(Tag.SIDE, "")):
        sides = (commands.SIDES[each.terms.partition(then(Tag.SIDE))[2][0]] for each in orders)
        orders = [*compress(orders, (each == side for each in sides))]
    return orders


def _numbering(fields: Fields, total: int) -> str:
    request = field(Tag.MASS_STATUS_REQ_ID, fields[Tag.MASS_STATUS_REQ_ID])
    return request + field(Tag.TOT_NUM_REPORTS, total)
