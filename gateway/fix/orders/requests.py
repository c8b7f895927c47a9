"""The general path for a trading session's requests: orders, cancels, replaces and status."""

import itertools
import secrets
from dataclasses import replace

from twinbook.engine.records import TEXT_BYTES, UNKNOWN
from twinbook.gateway.fix.orders import commands, multileg, order_terms, reports
from twinbook.gateway.fix.orders.cl_ord_ids import Use
from twinbook.gateway.fix.orders.instruments import FixInstrument
from twinbook.gateway.fix.orders.order_cache import Found, OrderCache, Request
from twinbook.gateway.fix.orders.order_terms import Fields
from twinbook.gateway.fix.orders.reports import ExecType
from twinbook.gateway.fix.orders.router import OrderRouter, unavailable
from twinbook.gateway.fix.session.codec import Message, from_wire, prefix
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.rejects import (
    BusinessRejectReason,
    RequestRejected,
    business_reject,
)
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.store import MassCancelProgress
from twinbook.replication.access.rate_limits import RateLimits

ONE_SECURITY, ALL_ORDERS = "1", "7"  # MassCancelRequestType
STATUS_EXEC_ID = "0"  # as FIX prescribes
NO_KEY = 0

_ACCOUNT = prefix(Tag.ACCOUNT)

# What a rejection repeats: only fields whose values have been checked, or may be any text.
_REJECTED_TERMS = (
    Tag.SYMBOL,
    Tag.SIDE,
    Tag.ORD_TYPE,
    Tag.ORDER_QTY,
    Tag.PRICE,
    Tag.STOP_PX,
    Tag.PEG_OFFSET_VALUE,
    *order_terms.ON_ARRIVAL,
)
_MASS_CANCEL_TERMS = (Tag.MASS_CANCEL_REQUEST_TYPE, Tag.SYMBOL, Tag.SIDE)


class RequestHandler:
    """The handler of application messages, which makes each a command or answers it at once."""

    def __init__(self, router: OrderRouter, limits: RateLimits, clock: Clock) -> None:
        self._router = router
        self._limits = limits or None
        self._clock = clock
        run = secrets.token_hex(6)
        self._exec_ids = (f"R{run}-{count}" for count in itertools.count(1))
        self._handlers = {
            MsgType.NEW_ORDER: self._enter,
            MsgType.NEW_MULTILEG: self._enter,
            MsgType.CANCEL: self._change,
            MsgType.REPLACE: self._change,
            MsgType.REPLACE_MULTILEG: self._change,
            MsgType.MASS_CANCEL: self._cancel_many,
            MsgType.STATUS_REQUEST: self._report_status,
        }

    def receive(self, session: Session, owner: str, message: Message) -> None:
        """Act on an application message for the account named `owner`."""
        if handler := self._handlers.get(message.type):
            handler(session, owner, message)
        else:
            reason = BusinessRejectReason.UNSUPPORTED_MESSAGE_TYPE
            text = "Unsupported message type"
            session.send(MsgType.BUSINESS_REJECT, business_reject(message, reason, text))

    def _enter(self, session: Session, owner: str, message: Message) -> None:
        fields = message.fields
        try:
            self._admit(session, owner, message)
            if session.follows_loss and fields.get(Tag.POSS_RESEND) == "Y":
                raise RequestRejected("history_gone", "the first attempt may have run")
            cache, instrument = self._find(fields)
            account = account_at(cache, owner)
            command = commands.new_order(fields, account, instrument, cache.instruments.catalog)
        except RequestRejected as rejection:
            self._reject_order(session, fields, rejection)
            return
        identity = (MsgType.NEW_ORDER, session.number, cache.next_key, fields[Tag.CL_ORD_ID], "")
        qty = max(0, instrument.lot.count(fields.get(Tag.ORDER_QTY, "0")))
        order = (order_terms.of_order(fields, instrument), account, instrument.number, qty)
        self._router.request(cache, owner, Request(*identity, *order), command)

    def _change(self, session: Session, owner: str, message: Message) -> None:
        fields = message.fields
        cl_ord_id, orig_cl_ord_id = fields[Tag.CL_ORD_ID], fields[Tag.ORIG_CL_ORD_ID]
        found = self._router.order_by_cl_ord_id(session.number, orig_cl_ord_id)
        try:
            self._admit(session, owner, message)
            if found is None or found.order.last_day:
                raise RequestRejected("too_late" if found else "unknown_order")
            command, changes = self._command_for(found, message)
        except RequestRejected as rejection:
            if not self._answer_repeat(session, fields, rejection):
                request = Request(message.type, session.number, NO_KEY, cl_ord_id, orig_cl_ord_id)
                report = reports.cancel_reject(request, found, str(rejection), self._clock.utc_ns)
                session.send(MsgType.CANCEL_REJECT, report)
            return
        request = Request(
            message.type, session.number, found.order.key, cl_ord_id, orig_cl_ord_id, changes
        )
        self._router.request(found.cache, owner, request, command)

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

    def _cancel_many(self, session: Session, owner: str, message: Message) -> None:
        """Send a part to each partition. The last part to be answered makes the report."""
        fields = message.fields
        cl_ord_id = fields[Tag.CL_ORD_ID]
        repeated = order_terms.format_fields(fields, _MASS_CANCEL_TERMS)
        request = Request(message.type, session.number, NO_KEY, cl_ord_id, terms=repeated)
        try:
            self._admit(session, owner, message)
            parts, error = self._parts_of_mass_cancel(owner, fields)
        except RequestRejected as rejection:
            report = reports.mass_cancel_rejected(request, str(rejection), self._clock.utc_ns)
            session.send(MsgType.MASS_CANCEL_REPORT, report)
            return
        request = request._replace(key=next(iter(parts)).next_key)
        self._router.store.keep_mass_cancel(request.key, MassCancelProgress(len(parts), 0, error))
        for cache, command in parts.items():
            self._router.request(cache, owner, request, command)

    def _parts_of_mass_cancel(
        self, owner: str, fields: Fields
    ) -> tuple[dict[OrderCache, bytes], str]:
        """Return the command for each partition that can take one, and why any cannot."""
        scope = fields[Tag.MASS_CANCEL_REQUEST_TYPE]
        if scope == ONE_SECURITY:
            cache, instrument = self._find(fields)
            return {cache: commands.mass_cancel(fields, account_at(cache, owner), instrument)}, ""
        if scope != ALL_ORDERS:
            raise RequestRejected("unsupported", "MassCancelRequestType must be 1 or 7")
        accounts = {
            each: each.instruments.catalog.account_number(owner) for each in self._router.caches
        }
        parts = {
            cache: commands.mass_cancel(fields, account, None)
            for cache, account in accounts.items()
            if cache.has_capacity and account != UNKNOWN
        }
        down = [each for each in accounts if not each.has_capacity]
        if not parts:
            raise unavailable(down) if down else RequestRejected("unknown_account")
        return parts, f"{unavailable(down)}; the other partitions have cancelled" if down else ""

    def _report_status(self, session: Session, _: str, message: Message) -> None:
        fields = message.fields
        found = self._router.order_by_cl_ord_id(session.number, fields[Tag.CL_ORD_ID])
        more = order_terms.format_fields(fields, (Tag.ORD_STATUS_REQ_ID,))
        if found is None:
            more += reports.rejection("unknown_order")
        self._report(session, found, fields, STATUS_EXEC_ID, ExecType.STATUS, more)

    def _admit(self, session: Session, owner: str, message: Message) -> None:
        """Check what every request has in common, and charge it to the rate limit."""
        fields = message.fields
        cl_ord_id = fields[Tag.CL_ORD_ID]
        check_account(fields, session)
        if len(cl_ord_id) > TEXT_BYTES or not from_wire(cl_ord_id).isprintable():
            raise RequestRejected(
                "invalid_field", f"ClOrdID must be printable, {TEXT_BYTES} bytes at most"
            )
        use = self._router.cl_ord_ids.use_of(session.number, cl_ord_id)
        if use and not self._may_reuse(use, fields):
            raise RequestRejected("duplicate", "the ClOrdID has been used")
        if self._limits and not self._limits.allow(owner, self._clock.now):
            raise RequestRejected("rate_limit")
        if Tag.NO_LEGS in fields:
            multileg.fold(message)

    def _may_reuse(self, use: Use, fields: Fields) -> bool:
        """A ClOrdID is free again on a later day, once its order has ended."""
        if use.day >= self._clock.day or _may_be_repeat(fields):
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

    def _reject_order(self, session: Session, fields: Fields, why: RequestRejected) -> None:
        """The rejection of a duplicate shows the first order's state, which it does not change."""
        if not self._answer_repeat(session, fields, why):
            cl_ord_id, is_duplicate = fields[Tag.CL_ORD_ID], why.reason == "duplicate"
            found = (
                self._router.order_by_cl_ord_id(session.number, cl_ord_id) if is_duplicate else None
            )
            more = reports.rejection(str(why))
            self._report(session, found, fields, next(self._exec_ids), ExecType.REJECTED, more)

    def _answer_repeat(self, session: Session, fields: Fields, why: RequestRejected) -> bool:
        """A duplicate that says it may be one gets the order's status in place of a rejection."""
        if why.reason != "duplicate" or not _may_be_repeat(fields):
            return False
        found = self._router.order_by_cl_ord_id(session.number, fields[Tag.CL_ORD_ID])
        self._report(session, found, fields, STATUS_EXEC_ID, ExecType.STATUS, "")
        return True

    def _report(
        self,
        session: Session,
        found: Found | None,
        fields: Fields,
        exec_id: str,
        exec_type: str,
        more: str,
    ) -> None:
        rest = (exec_id, exec_type, self._clock.utc_ns, f"{_ACCOUNT}{session.theirs}\x01{more}")
        cl_ord_id = fields[Tag.CL_ORD_ID]
        if found is None:
            repeated = order_terms.format_fields(
                {Tag.SYMBOL: reports.NO_SYMBOL} | fields, _REJECTED_TERMS
            )
            report = reports.no_order(cl_ord_id, repeated, *rest)
        else:
            cache, order = found
            shown = replace(order, cl_ord_id=cl_ord_id) if exec_type == ExecType.REJECTED else order
            report = reports.execution(shown, cache.instruments, *rest)
        session.send(MsgType.EXECUTION_REPORT, report)


def check_account(fields: Fields, session: Session) -> None:
    """Raise RequestRejected if a message names an account that is not its session's."""
    if fields.get(Tag.ACCOUNT, session.theirs) != session.theirs:
        raise RequestRejected("unknown_account", "it must be the SenderCompID")


def account_at(cache: OrderCache, owner: str) -> int:
    """Return an account's number at a partition that has capacity, or raise RequestRejected."""
    if not cache.has_capacity:
        raise unavailable([cache])
    account = cache.instruments.catalog.account_number(owner)
    if account == UNKNOWN:
        raise RequestRejected("unknown_account", "it is not open at the venue")
    return account


def _may_be_repeat(fields: Fields) -> bool:
    return "Y" in (fields.get(Tag.POSS_RESEND), fields.get(Tag.POSS_DUP_FLAG))
