"""The sending of reports to the sessions of an order's account."""

from typing import NamedTuple

from twinbook.gateway.fix.executions.event_tuples import EventTuple
from twinbook.gateway.fix.orders import reports
from twinbook.gateway.fix.orders.order_cache import Order, OrderCache, Request
from twinbook.gateway.fix.session.codec import field, prefix, to_wire
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.state import Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.replication.access.keys import KeyRole, Keys

COPY = field(Tag.COPY_MSG_INDICATOR, "Y")

_ACCOUNT = prefix(Tag.ACCOUNT)


class Recipients(NamedTuple):
    """The sessions that get one account's reports."""

    account_field: str
    trader: Session | None
    drop_copy: Session | None
    is_copied: bool  # it has a drop-copy key, though that may not have logged on yet


class Publisher:
    """The sender of one partition's reports, to trading sessions and to drop copies."""

    def __init__(self, cache: OrderCache, sessions: SessionTable, keys: Keys) -> None:
        self.recipients: dict[int, Recipients] = {}
        """Those of each account whose events are being reported."""
        self._cache = cache
        self._instruments = cache.instruments
        self._sessions = sessions
        self._keys = keys

    def recipients_of(self, account: int) -> Recipients:
        """Look up the sessions that an account has now."""
        name = self._instruments.catalog.accounts[account]
        is_copied = any(key.role is KeyRole.DROP_COPY for key in self._keys.of(name))
        drop_copy = self._sessions.find(name, KeyRole.DROP_COPY) if is_copied else None
        account_field = f"{_ACCOUNT}{to_wire(name)}\x01"
        return Recipients(
            account_field, self._sessions.find(name, KeyRole.TRADE), drop_copy, is_copied
        )

    def publish(
        self, order: Order, event: EventTuple, exec_type: str, more: str = "", exec_id: str = ""
    ) -> None:
        """Save an order and report it. An ExecID depends on the journal alone."""
        self._cache.update(order)
        exec_id = exec_id or f"{event.seq}-{order.number}-{event.kind}"
        self.send(order, event, exec_type, more, exec_id)

    def send(
        self, order: Order, event: EventTuple, exec_type: str, more: str, exec_id: str
    ) -> None:
        """Report an order without saving it. Another channel's goes to the drop copy alone."""
        account_field, trader, drop_copy, _ = self.recipients[order.account]
        instruments = self._instruments
        exec_id = instruments.prefix + exec_id
        report = reports.execution(
            order, instruments, exec_id, exec_type, event.time, account_field + more
        )
        if trader and order.key > 0:
            trader.send(MsgType.EXECUTION_REPORT, report)
        if drop_copy:
            drop_copy.send(MsgType.EXECUTION_REPORT, report + COPY)

    def reply(self, request: Request, message_type: str, report: str) -> None:
        """Send a message to the session that made a request."""
        self._sessions.numbered(request.session).send(message_type, report)
