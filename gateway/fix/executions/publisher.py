"""The sending of reports to the sessions of an order's account."""

from typing import NamedTuple

from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.orders import echo, reports
from twinbook.gateway.fix.orders.model import Order, Request
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.session.codec import field
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.state import Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import Store
from twinbook.gateway.fix.store_format import NO_SESSION
from twinbook.replication.access.keys import KeyRole, Keys

COPY = field(Tag.COPY_MSG_INDICATOR, "Y")


class Recipients(NamedTuple):
    """The sessions that get one account's reports."""

    account_field: str
    traders: list[Session]  # each gets those of its own orders
    drop_copies: list[Session]
    is_copied: bool  # it has a drop-copy key, though that may not have logged on yet


class Publisher:
    """The sender of one partition's reports, to trading sessions and to drop copies."""

    def __init__(self, cache: OrderCache, store: Store, sessions: SessionTable, keys: Keys) -> None:
        self.recipients: dict[int, Recipients] = {}
        """Those of each account whose events are being reported."""
        self._cache = cache
        self._instruments = cache.instruments
        self._sessions = sessions
        self._keys = keys
        self._store = store
        self._known: dict[int, Recipients] = {}
        self._versions = (keys.version, sessions.version)  # of which `_known` is true

    def review(self, rereads_keys: bool = True) -> None:
        """Have `recipients_of` notice the changes to the keys and the sessions so far."""
        if rereads_keys:
            self._keys.reread()
        if (versions := (self._keys.version, self._sessions.version)) != self._versions:
            self._known, self._versions = {}, versions

    def recipients_of(self, account: int) -> Recipients:
        """Look up the sessions that an account has."""
        if account not in self._known:
            name, sessions = self._instruments.catalog.accounts[account], self._sessions
            keys = self._keys.allowing(name)
            copiers = {key.account for key in keys if key.role is KeyRole.DROP_COPY}
            drop_copies = sessions.serving(name, KeyRole.DROP_COPY)
            self._known[account] = Recipients(
                self._instruments.account_field(account),
                sessions.serving(name, KeyRole.TRADE),
                [each for each in drop_copies if sessions.owner_of(each) in copiers],
                bool(copiers),
            )
        return self._known[account]

    def publish(
        self, order: Order, event: EventTuple, exec_type: str, more: str = "", exec_id: str = ""
    ) -> None:
        """Save an order and report it. An ExecID depends on the journal alone."""
        self._cache.update(order)
        exec_id = exec_id or f"{event.seq}-{order.number}-{event.kind}"
        self.send(order, event, exec_type, more, exec_id)

    def send(
        self,
        order: Order,
        event: EventTuple,
        exec_type: str,
        more: str,
        exec_id: str,
        to_all: bool = False,
    ) -> None:
        """Report an order without saving it, to its own session and to the drop copies.

        `to_all` is for an order that may be that of any of the account's trading sessions.
        """
        account_field, traders, drop_copies, _ = self.recipients[order.account]
        instruments = self._instruments
        exec_id = instruments.prefix + exec_id
        report = reports.execution(
            order, instruments, exec_id, exec_type, event.time, account_field + more
        )
        if order.session != NO_SESSION:
            self._sessions.numbered[order.session].send(MsgType.EXECUTION_REPORT, report)
        elif to_all:
            for session in traders:
                session.send(MsgType.EXECUTION_REPORT, session.route + report)
        for session in drop_copies:
            echoed = echo.merge(order.echo, session.route)  # the copy must reach its own reader
            session.send(MsgType.EXECUTION_REPORT, f"{echoed}{report[len(order.echo) :]}{COPY}")

    def reply(self, request: Request, message_type: str, report: str) -> None:
        """Answer a request with no ExecutionReport, and keep the answer for any copy of it."""
        self._sessions.numbered[request.session].send(message_type, report)
        answer = (message_type, report)
        self._store.keep_answer(request.session, request.cl_ord_id, request.key, answer)
