"""Turns a trading session's messages into commands, or answers them on the spot."""

import itertools
import secrets
from dataclasses import replace

from twinbook.engine.records import TEXT_BYTES, UNKNOWN
from twinbook.gateway.fix import reports, terms
from twinbook.gateway.fix.blotter import NO_ORDER, Blotter, Order, Request
from twinbook.gateway.fix.dictionary import MsgType, Tag
from twinbook.gateway.fix.market import Listing, Market
from twinbook.gateway.fix.rejects import BusinessProblem, business_reject
from twinbook.gateway.fix.reports import ExecType
from twinbook.gateway.fix.session import Clock, Session
from twinbook.gateway.fix.terms import Fields, Refusal
from twinbook.gateway.fix.wire import Message, from_wire
from twinbook.gateway.limits import RateLimits

ONE_SECURITY, ALL_ORDERS = "1", "7"  # MassCancelRequestType
STATUS_EXEC_ID = "0"  # as FIX prescribes

# What a refusal repeats: only fields whose values have been checked, or may be any text.
_REFUSED_TERMS = (Tag.SYMBOL, Tag.SIDE, Tag.ORD_TYPE, Tag.ORDER_QTY, Tag.PRICE)
_MASS_CANCEL_TERMS = (Tag.MASS_CANCEL_REQUEST_TYPE, Tag.SYMBOL, Tag.SIDE)


class Entry:
    def __init__(self, blotter: Blotter, market: Market, limits: RateLimits, clock: Clock) -> None:
        self._blotter = blotter
        self._market = market
        self._limits = limits or None
        self._clock = clock
        run = secrets.token_hex(6)
        self._exec_ids = (f"R{run}-{count}" for count in itertools.count(1))
        self._handlers = {
            MsgType.NEW_ORDER: self._enter,
            MsgType.CANCEL: self._change,
            MsgType.REPLACE: self._change,
            MsgType.MASS_CANCEL: self._cancel_many,
            MsgType.STATUS_REQUEST: self._tell_status,
        }

    def receive(self, session: Session, owner: str, message: Message) -> None:
        """Act on an application message for the account named `owner`."""
        if handler := self._handlers.get(message.type):
            handler(session, owner, self._market.catalog.account_number(owner), message)
        else:
            problem = BusinessProblem.UNSUPPORTED_MESSAGE_TYPE
            text = "Unsupported message type"
            session.send(MsgType.BUSINESS_REJECT, business_reject(message, problem, text))

    def _enter(self, session: Session, owner: str, account: int, message: Message) -> None:
        fields, blotter = message.fields, self._blotter
        try:
            self._admit(session, owner, account, fields)
            listing = self._listing(fields)
            command = terms.new_order(fields, account, listing)
        except Refusal as refusal:
            self._refuse_order(session, account, fields, refusal)
            return
        qty = max(0, listing.lot.count(fields[Tag.ORDER_QTY]))
        key, name, spelled = blotter.last_request + 1, fields[Tag.CL_ORD_ID], terms.spell(fields)
        request = Request(MsgType.NEW_ORDER, account, key, name, "", spelled, listing.number, qty)
        blotter.request(request, command)

    def _change(self, session: Session, owner: str, account: int, message: Message) -> None:
        fields = message.fields
        name, previous = fields[Tag.CL_ORD_ID], fields[Tag.ORIG_CL_ORD_ID]
        order = self._order_named(account, previous)
        try:
            self._admit(session, owner, account, fields)
            if order is None or order.last_day:
                raise Refusal("too_late" if order else "unknown_order")
            if message.type == MsgType.CANCEL:
                command, changes = terms.cancel(fields, order), ""
            else:
                command, changes = terms.replace(fields, order, self._market[order.instrument])
        except Refusal as refusal:
            if not self._answer_repeat(session, account, fields, refusal):
                request = Request(message.type, account, NO_ORDER, name, previous)
                report = reports.cancel_reject(request, order, str(refusal), self._clock.utc_ns)
                session.send(MsgType.CANCEL_REJECT, report)
            return
        request = Request(message.type, account, order.key, name, previous, changes)
        self._blotter.request(request, command)

    def _cancel_many(self, session: Session, owner: str, account: int, message: Message) -> None:
        fields = message.fields
        scope, repeated = (
            fields[Tag.MASS_CANCEL_REQUEST_TYPE],
            terms.spell(fields, _MASS_CANCEL_TERMS),
        )
        request = Request(message.type, account, NO_ORDER, fields[Tag.CL_ORD_ID], terms=repeated)
        try:
            self._admit(session, owner, account, fields)
            if scope not in (ONE_SECURITY, ALL_ORDERS):
                raise Refusal("unsupported", "MassCancelRequestType must be 1 or 7")
            listing = self._listing(fields) if scope == ONE_SECURITY else None
            self._blotter.request(request, terms.mass_cancel(fields, account, listing))
        except Refusal as refusal:
            report = reports.mass_cancel_rejected(request, str(refusal), self._clock.utc_ns)
            session.send(MsgType.MASS_CANCEL_REPORT, report)

    def _tell_status(self, session: Session, _: str, account: int, message: Message) -> None:
        fields = message.fields
        order = self._order_named(account, fields[Tag.CL_ORD_ID])
        more = terms.spell(fields, (Tag.ORD_STATUS_REQ_ID,))
        if order is None:
            more += reports.rejection("unknown_order")
        self._report(session, order, fields, STATUS_EXEC_ID, ExecType.STATUS, more)

    def _admit(self, session: Session, owner: str, account: int, fields: Fields) -> None:
        """Check what every request has in common, and charge it to the rate limit."""
        name = fields[Tag.CL_ORD_ID]
        if account == UNKNOWN or fields.get(Tag.ACCOUNT, session.theirs) != session.theirs:
            raise Refusal("unknown_account", "it must be the SenderCompID, and open at the venue")
        if len(name) > TEXT_BYTES or not from_wire(name).isprintable():
            raise Refusal("invalid_field", f"ClOrdID must be printable, {TEXT_BYTES} bytes at most")
        if (use := self._blotter.use_of(account, name)) and not self._may_reuse(*use, fields):
            raise Refusal("duplicate", "the ClOrdID has been used")
        if self._limits and not self._limits.allow(owner, self._clock.now):
            raise Refusal("rate_limit")

    def _may_reuse(self, key: int, day: int, fields: Fields) -> bool:
        """A ClOrdID is free again on a later day, once its order has ended."""
        if day >= self._clock.day or _may_be_repeat(fields):
            return False
        order = self._blotter.order(key)
        return order is None or order.last_day != 0

    def _listing(self, fields: Fields) -> Listing:
        if listing := self._market.find(fields.get(Tag.SYMBOL, "")):
            return listing
        raise Refusal("unknown_symbol")

    def _order_named(self, account: int, name: str) -> Order | None:
        use = self._blotter.use_of(account, name)
        return self._blotter.order(use[0]) if use else None

    def _refuse_order(self, session: Session, account: int, fields: Fields, why: Refusal) -> None:
        """The rejection of a duplicate shows the first order's state, which it does not change."""
        if not self._answer_repeat(session, account, fields, why):
            is_duplicate = why.reason == "duplicate"
            order = self._order_named(account, fields[Tag.CL_ORD_ID]) if is_duplicate else None
            more = reports.rejection(str(why))
            self._report(session, order, fields, next(self._exec_ids), ExecType.REJECTED, more)

    def _answer_repeat(self, session: Session, account: int, fields: Fields, why: Refusal) -> bool:
        """A duplicate that says it may be one gets the order's status in place of a rejection."""
        if why.reason != "duplicate" or not _may_be_repeat(fields):
            return False
        order = self._order_named(account, fields[Tag.CL_ORD_ID])
        self._report(session, order, fields, STATUS_EXEC_ID, ExecType.STATUS, "")
        return True

    def _report(
        self,
        session: Session,
        order: Order | None,
        fields: Fields,
        exec_id: str,
        exec_type: str,
        more: str,
    ) -> None:
        rest = (exec_id, exec_type, self._clock.utc_ns, f"1={session.theirs}\x01{more}")
        name = fields[Tag.CL_ORD_ID]
        if order is None:
            repeated = terms.spell({Tag.SYMBOL: reports.NO_SYMBOL} | fields, _REFUSED_TERMS)
            report = reports.no_order(name, repeated, *rest)
        else:
            shown = replace(order, name=name) if exec_type == ExecType.REJECTED else order
            report = reports.execution(shown, self._market[order.instrument], *rest)
        session.send(MsgType.EXECUTION_REPORT, report)


def _may_be_repeat(fields: Fields) -> bool:
    return "Y" in (fields.get(Tag.POSS_RESEND), fields.get(Tag.POSS_DUP_FLAG))
