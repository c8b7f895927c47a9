"""The general path for a trading session's requests: orders, cancels, replaces and status."""

import itertools
import secrets
from typing import NamedTuple

from msgspec.structs import replace

from twinbook.engine.records import TEXT_BYTES, UNKNOWN
from twinbook.gateway.fix.orders import commands, echo, multileg, order_terms, reports
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.model import Request
from twinbook.gateway.fix.orders.order_cache import Found, OrderCache
from twinbook.gateway.fix.orders.order_terms import Fields
from twinbook.gateway.fix.orders.reports import ALL_ORDERS, ONE_SECURITY, STATUS_EXEC_ID, ExecType
from twinbook.gateway.fix.orders.router import OrderRouter, unavailable
from twinbook.gateway.fix.orders.trader import Trader, order_id
from twinbook.gateway.fix.session.codec import Message, field, from_wire
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.rejects import (
    BusinessRejectReason,
    RequestRejected,
    business_reject,
)
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import MassCancelProgress
from twinbook.gateway.fix.store_cl_ord_ids import Use
from twinbook.replication.access.rate_limits import RateLimits

NO_KEY = 0

_POSS_RESEND = field(Tag.POSS_RESEND, "Y")

# What a rejection repeats: only fields whose values have been checked, or may be any text.
_REJECTED_TERMS = (
    Tag.SYMBOL,
    Tag.SIDE,
    Tag.ORD_TYPE,
    Tag.TIME_IN_FORCE,
    *order_terms.CHANGEABLE,
    *order_terms.ON_ARRIVAL,
)
_CHANGES = (MsgType.CANCEL, MsgType.REPLACE, MsgType.REPLACE_MULTILEG)
_MASS_CANCEL_TERMS = (Tag.MASS_CANCEL_REQUEST_TYPE, Tag.SYMBOL, Tag.SIDE)


class _Part(NamedTuple):
    """What a mass cancel asks of one partition for one account."""

    cache: OrderCache
    owner: str
    account: int
    command: bytes


class RequestHandler:
    """The handler of application messages, which makes each a command or answers it at once."""

    def __init__(
        self, router: OrderRouter, sessions: SessionTable, limits: RateLimits, clock: Clock
    ) -> None:
        self._router = router
        self._sessions = sessions
        self._limits = limits or None
        self._clock = clock
        run = secrets.token_hex(6)
        self._exec_ids = (f"R{run}-{count}" for count in itertools.count(1))
        self._handlers = {
            MsgType.NEW_ORDER: self._enter,
            MsgType.NEW_MULTILEG: self._enter,
            **dict.fromkeys(_CHANGES, self._change),
            MsgType.MASS_CANCEL: self._cancel_many,
            MsgType.STATUS_REQUEST: self._report_status,
        }

    def receive(self, trader: Trader, message: Message) -> None:
        """Act on an application message."""
        if handler := self._handlers.get(message.type):
            handler(trader, message)
        else:
            reason = BusinessRejectReason.UNSUPPORTED_MESSAGE_TYPE
            reject = business_reject(message, reason, "Unsupported message type")
            trader.session.send(MsgType.BUSINESS_REJECT, reject)

    def account_to_pace(self, trader: Trader, message: Message) -> str:
        """Return the account that a message would count against."""
        if len(trader.accounts) == 1:
            return trader.default
        fields = message.fields
        if found := self._order_of(trader, fields.get(Tag.ORIG_CL_ORD_ID, "")):
            return _owner_of(found)
        return trader.accounts.get(fields.get(Tag.ACCOUNT, ""), trader.default)

    def _enter(self, trader: Trader, message: Message) -> None:
        session, fields, echoed = trader.session, message.fields, echo.of(message)
        try:
            owner = trader.account_in(fields)
            self._admit(trader, owner, message, echoed)
            if session.follows_loss and fields.get(Tag.POSS_RESEND) == "Y":
                raise RequestRejected("history_gone", "the first attempt may have run")
            cache, instrument = self._find(fields)
            account, prefix = account_at(cache, owner), trader.id_prefix(owner)
            catalog = cache.instruments.catalog
            command = commands.new_order(fields, account, instrument, catalog, prefix)
        except RequestRejected as rejection:
            self._reject_order(trader, message, rejection)
            return
        cl_ord_id = fields[Tag.CL_ORD_ID]
        identity = (MsgType.NEW_ORDER, session.number, cache.next_key, cl_ord_id, "")
        qty = max(0, instrument.lot.count(fields.get(Tag.ORDER_QTY, "0")))
        order = (order_terms.of_order(fields, instrument), account, instrument.number, qty)
        request = Request(*identity, *order, echoed, prefix and order_id(prefix, cl_ord_id))
        self._sessions.add_accounts(session, (owner,))
        self._router.request(cache, owner, request, command)

    def _change(self, trader: Trader, message: Message) -> None:
        session, fields, echoed = trader.session, message.fields, echo.of(message)
        chain = fields[Tag.CL_ORD_ID], fields[Tag.ORIG_CL_ORD_ID]
        found = self._order_of(trader, fields[Tag.ORIG_CL_ORD_ID])
        try:
            named = trader.account_in(fields)
            owner = _owner_of(found) if found else named
            self._admit(trader, owner, message, echoed)
            if found is None or found.order.last_day:
                raise RequestRejected("too_late" if found else "unknown_order")
            if Tag.ACCOUNT in fields and named != owner:
                raise RequestRejected("unknown_account", "it must be the order's")
            command, changes = self._command_for(found, message)
        except RequestRejected as rejection:
            if not self._answer_repeat(trader, message, rejection):
                request = Request(message.type, session.number, NO_KEY, *chain, echo=echoed)
                rest = (str(rejection), self._clock.utc_ns, trader.shown_account(fields))
                session.send(MsgType.CANCEL_REJECT, reports.cancel_reject(request, found, *rest))
            return
        cache, order = found
        identity = (message.type, session.number, order.key, *chain)
        request = Request(*identity, changes, order.account, echo=echoed)
        self._router.request(cache, owner, request, command)

    def _command_for(self, found: Found, message: Message) -> tuple[bytes, str]:
        """Return the command of a cancel or a replace, and the terms that it changes."""
        (cache, order), fields = found, message.fields
        if not cache.has_capacity:
            raise unavailable([cache])
        if order.instrument in cache.instruments.catalog.delisted:
            raise RequestRejected("too_late", "the instrument has been delisted")
        instrument = cache.instruments[order.instrument]
        if order_terms.WHOLE_SPREAD in order.terms:  # as the client named it, which may be reversed
            _, instrument = self._find(order_terms.fields_of(order.terms))
        if Tag.NO_LEGS in fields:
            if self._find(fields)[1] != instrument:
                raise RequestRejected("wrong_symbol", "the legs must be the order's")
            del fields[Tag.SYMBOL]
        if message.type == MsgType.CANCEL:
            return commands.cancel(fields, order, instrument), ""
        return commands.replace(fields, order, instrument, cache.instruments.catalog)

    def _cancel_many(self, trader: Trader, message: Message) -> None:
        """Send a part for each partition and account. The last to be answered makes the report."""
        session, fields = trader.session, message.fields
        terms = order_terms.format_fields(fields, _MASS_CANCEL_TERMS)
        echoed = echo.only(echo.of(message), echo.IN_MASS_CANCEL_REPORT)
        identity = (message.type, session.number, NO_KEY, fields[Tag.CL_ORD_ID])
        request = Request(*identity, terms=terms, echo=echoed)
        try:
            owner = trader.account_in(fields)
            self._admit(trader, owner, message, echoed)
            others = set() if Tag.ACCOUNT in fields else self._sessions.accounts_of(session)
            parts, error = self._parts_of_mass_cancel(sorted({owner, *others}), fields)
        except RequestRejected as rejection:
            if not self._repeat_mass_cancel(trader, message, rejection):
                report = reports.mass_cancel_rejected(request, str(rejection), self._clock.utc_ns)
                session.send(MsgType.MASS_CANCEL_REPORT, report)
            return
        key, owners = parts[0].cache.next_key, {each.owner for each in parts}
        self._router.store.keep_mass_cancel(key, MassCancelProgress(len(parts), 0, error))
        self._sessions.add_accounts(session, owners)
        if self._limits:
            for other in owners - {owner}:
                self._limits.charge(other, 1, self._clock.now)
        for part in parts:
            for_part = replace(request, key=key, account=part.account)
            self._router.request(part.cache, part.owner, for_part, part.command)

    def _parts_of_mass_cancel(self, owners: list[str], fields: Fields) -> tuple[list[_Part], str]:
        """Return the parts that partitions can take, and why any partition cannot."""
        scope, caches, instrument = fields[Tag.MASS_CANCEL_REQUEST_TYPE], self._router.caches, None
        if scope == ONE_SECURITY:
            cache, instrument = self._find(fields)
            caches = [cache]
        elif scope != ALL_ORDERS:
            raise RequestRejected("unsupported", "MassCancelRequestType must be 1 or 7")
        parts = [
            _Part(cache, owner, account, commands.mass_cancel(fields, account, instrument))
            for cache in caches
            for owner in owners
            if cache.has_capacity
            and (account := cache.instruments.catalog.account_number(owner)) != UNKNOWN
        ]
        down = [each for each in caches if not each.has_capacity]
        if not parts:
            raise unavailable(down) if down else _not_open()
        return parts, f"{unavailable(down)}; the other partitions have cancelled" if down else ""

    def _report_status(self, trader: Trader, message: Message) -> None:
        found = self._order_of(trader, message.fields[Tag.CL_ORD_ID])
        more = order_terms.format_fields(message.fields, (Tag.ORD_STATUS_REQ_ID,))
        if found is None:
            more += reports.rejection("unknown_order")
        self._report(trader, found, message, ExecType.STATUS, more)

    def _order_of(self, trader: Trader, cl_ord_id: str) -> Found | None:
        return self._router.order_by_cl_ord_id(trader.session.number, cl_ord_id)

    def _admit(self, trader: Trader, owner: str, message: Message, echoed: str) -> None:
        """Check what every request has in common, and charge it to the rate limit."""
        fields = message.fields
        cl_ord_id = fields[Tag.CL_ORD_ID]
        if len(cl_ord_id) > TEXT_BYTES or not from_wire(cl_ord_id).isprintable():
            raise RequestRejected(
                "invalid_field", f"ClOrdID must be printable, {TEXT_BYTES} bytes at most"
            )
        if len(echoed) > echo.MAX_BYTES:
            raise reports.echo_too_long()
        use = self._router.cl_ord_ids.use_of(trader.session.number, cl_ord_id)
        if use and not self._may_reuse(use, fields):
            raise RequestRejected("duplicate", "the ClOrdID has been used")
        if self._limits and not self._limits.allow(owner, self._clock.now):
            raise RequestRejected("rate_limit")
        if Tag.NO_LEGS in fields:
            multileg.fold(message)

    def _may_reuse(self, use: Use, fields: Fields) -> bool:
        """A ClOrdID is free again on a later local day, once its order has ended."""
        if use.day >= self._router.today.number or _may_be_repeat(fields):
            return False
        found = self._router.order(use.key)
        return found is None or found.order.last_day != 0

    def _find(self, fields: Fields) -> tuple[OrderCache, FixInstrument]:
        """Return what a message trades. Beside legs, its Symbol may be any label but another's."""
        found = self._router.find(multileg.symbol_of(fields))
        if Tag.NO_LEGS in fields:
            named = self._router.find_if_any(fields[Tag.SYMBOL])
            if named and (named[0] is not found[0] or named[1] != found[1]):
                raise RequestRejected("conflicting_terms", "the legs are not those of the Symbol")
        return found

    def _reject_order(self, trader: Trader, message: Message, why: RequestRejected) -> None:
        """The rejection of a duplicate shows the first order's state, which it does not change."""
        if not self._answer_repeat(trader, message, why):
            is_duplicate = why.reason == "duplicate"
            found = self._order_of(trader, message.fields[Tag.CL_ORD_ID]) if is_duplicate else None
            self._report(trader, found, message, ExecType.REJECTED, reports.rejection(str(why)))

    def _answer_repeat(self, trader: Trader, message: Message, why: RequestRejected) -> bool:
        """Answer a request marked as a copy with the first's reject, or else the order's status."""
        use = self._first_use(trader, message.fields, why)
        if use is None:
            return False
        if message.type in _CHANGES and self._resend(trader, message, use, MsgType.CANCEL_REJECT):
            return True
        if found := self._router.order(use.key):
            self._report(trader, found, message, ExecType.STATUS, "")
        return found is not None

    def _repeat_mass_cancel(self, trader: Trader, message: Message, why: RequestRejected) -> bool:
        """Likewise send a mass cancel's report again. One that is under way will answer both."""
        use = self._first_use(trader, message.fields, why)
        return use is not None and (
            self._router.store.has_mass_cancel(use.key)
            or self._resend(trader, message, use, MsgType.MASS_CANCEL_REPORT)
        )

    def _first_use(self, trader: Trader, fields: Fields, why: RequestRejected) -> Use | None:
        if why.reason != "duplicate" or not _may_be_repeat(fields):
            return None
        return self._router.cl_ord_ids.use_of(trader.session.number, fields[Tag.CL_ORD_ID])

    def _resend(self, trader: Trader, message: Message, use: Use, answer_type: str) -> bool:
        session, cl_ord_id = trader.session, message.fields[Tag.CL_ORD_ID]
        answer = self._router.store.answer(session.number, cl_ord_id, use.key)
        if answer is None or answer[0] != answer_type:
            return False
        session.send(answer_type, _POSS_RESEND + answer[1])
        return True

    def _report(
        self, trader: Trader, found: Found | None, message: Message, exec_type: str, more: str
    ) -> None:
        """Answer a request with a report that no event has caused."""
        fields, echoed = message.fields, echo.of(message)
        cl_ord_id, is_rejection = fields[Tag.CL_ORD_ID], exec_type == ExecType.REJECTED
        exec_id = next(self._exec_ids) if is_rejection else STATUS_EXEC_ID
        rest = (exec_id, exec_type, self._clock.utc_ns)
        if found is None:
            terms = {Tag.SYMBOL: reports.NO_SYMBOL} | fields
            repeated = order_terms.format_fields(terms, _REJECTED_TERMS)
            more = field(Tag.ACCOUNT, trader.shown_account(fields)) + more
            report = echoed + reports.no_order(cl_ord_id, repeated, *rest, more)
        else:
            order, instruments = found.order, found.cache.instruments
            shown = replace(order, echo=echo.merge(order.echo, echoed))
            if is_rejection:
                shown.cl_ord_id = cl_ord_id
            more = instruments.account_field(order.account) + more
            report = reports.execution(shown, instruments, *rest, more)
        trader.session.send(MsgType.EXECUTION_REPORT, report)


def account_at(cache: OrderCache, owner: str) -> int:
    """Return an account's number at a partition that has capacity, or raise RequestRejected."""
    if not cache.has_capacity:
        raise unavailable([cache])
    account = cache.instruments.catalog.account_number(owner)
    if account == UNKNOWN:
        raise _not_open()
    return account


def _not_open() -> RequestRejected:
    return RequestRejected("unknown_account", "it is not open at the venue")


def _owner_of(found: Found) -> str:
    return found.cache.instruments.catalog.accounts[found.order.account]


def _may_be_repeat(fields: Fields) -> bool:
    return "Y" in (fields.get(Tag.POSS_RESEND), fields.get(Tag.POSS_DUP_FLAG))
