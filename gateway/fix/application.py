"""The application behind each FIX connection: who may log on, and where their messages go."""

from dataclasses import dataclass

from twinbook.engine.records import TEXT_BYTES
from twinbook.gateway.fix.market.service import MARKET_REQUESTS, MarketData
from twinbook.gateway.fix.orders.disconnects import Disconnects
from twinbook.gateway.fix.orders.fast_path import FastPath
from twinbook.gateway.fix.orders.mass_status import MassStatus
from twinbook.gateway.fix.orders.requests import RequestHandler
from twinbook.gateway.fix.orders.router import OrderRouter
from twinbook.gateway.fix.orders.trader import Trader
from twinbook.gateway.fix.session.codec import Message, Run, from_wire
from twinbook.gateway.fix.session.connection import Connection
from twinbook.gateway.fix.session.dictionary import MsgType
from twinbook.gateway.fix.session.header_checks import LogonRejected, password_of
from twinbook.gateway.fix.session.rejects import BusinessRejectReason, business_reject
from twinbook.gateway.fix.session.state import Clock, Session
from twinbook.gateway.fix.session.tags import Tag
from twinbook.gateway.fix.session_table import COMP_ID, SessionTable
from twinbook.replication.access.keys import VENUE_ROLES, Key, KeyRole, Keys
from twinbook.replication.access.rate_limits import RateLimits


class Handlers:
    """What the applications of all connections share."""

    def __init__(
        self,
        keys: Keys,
        sessions: SessionTable,
        router: OrderRouter,
        market_data: MarketData,
        limits: RateLimits,
        clock: Clock,
        cancels_on_disconnect: bool = False,
    ) -> None:
        self.keys = keys
        self.sessions = sessions
        self.router = router
        self.market_data = market_data
        self.cancels_on_disconnect = cancels_on_disconnect  # unless a Logon says otherwise
        self.requests = RequestHandler(router, sessions, limits, clock)
        self.fast_path = FastPath(router, sessions, limits, clock)
        self.mass_status = MassStatus(router, limits, clock)
        self.disconnects = Disconnects(router, sessions)

    def continue_work(self) -> bool:
        """In a turn, go on with what takes several. Return whether more can be done at once."""
        self.market_data.send_some()
        has_more = bool(self.disconnects) and self.disconnects.cancel_some()
        return (bool(self.mass_status) and self.mass_status.send_some()) or has_more


@dataclass(slots=True)
class _Logon:
    """A Logon whose key is right. The session layer may yet refuse it."""

    session: Session
    key: Key
    cancels_on_disconnect: bool
    earlier_logons: int
    is_accepted: bool = False


class FixApplication:
    """The application behind one connection, which may do what its key allows."""

    def __init__(self, handlers: Handlers) -> None:
        self._handlers = handlers
        self._logon: _Logon | None = None
        self._trader: Trader | None = None
        self._next_type = self._next_account = (
            ""  # of the last message that `is_ready` was asked about
        )

    def admit(self, logon: Message) -> Session:
        """Check the key. Its first account, its role and SenderCompID pick the session."""
        fields, handlers = logon.fields, self._handlers
        if fields[Tag.TARGET_COMP_ID] != COMP_ID:
            raise LogonRejected(f"TargetCompID must be {COMP_ID}")
        name = from_wire(fields[Tag.SENDER_COMP_ID])
        if len(fields[Tag.SENDER_COMP_ID]) > TEXT_BYTES or not name.isprintable():
            raise LogonRejected(f"SenderCompID must be printable, {TEXT_BYTES} bytes at most")
        key = self._key_in(logon, name)
        session = handlers.sessions.open(key.account, key.role, name)
        if lacking := self._lacking(key, session):
            raise LogonRejected(f"{lacking}; use a key that does, or another SenderCompID")
        asked = fields.get(Tag.CANCEL_ON_DISCONNECT)
        cancels = asked == "Y" if asked else handlers.cancels_on_disconnect
        self._logon = _Logon(session, key, cancels and key.role is KeyRole.TRADE, session.logons)
        self._trader = Trader(session, key.accounts) if key.role is KeyRole.TRADE else None
        return session

    def is_ready(self, message: Message | None = None) -> bool:
        """Tell whether the venue is in reach and not too far behind, and the account may send.

        Without a message, it answers again for the last one.
        """
        if message and message.type in MARKET_REQUESTS:
            return True
        handlers, trader = self._handlers, self._trader
        if trader is None:
            return handlers.router.is_ready
        if message:
            self._next_type = message.type
            self._next_account = handlers.requests.account_to_pace(trader, message)
        if self._next_type == MsgType.MASS_STATUS_REQUEST:
            return not handlers.mass_status.is_busy(trader.session)
        return handlers.router.is_ready and handlers.router.may_send(self._next_account)

    def receive(self, session: Session, message: Message) -> None:
        """Pass on a request for market data, or a trader's message."""
        if message.type in MARKET_REQUESTS:
            self._handlers.market_data.receive(session, message)
        elif self._trader is None:
            text = "A drop-copy session only listens"
            reject = business_reject(message, BusinessRejectReason.NOT_AUTHORIZED, text)
            session.send(MsgType.BUSINESS_REJECT, reject)
        elif message.type == MsgType.MASS_STATUS_REQUEST:
            self._handlers.mass_status.receive(self._trader, message)
        else:
            self._handlers.requests.receive(self._trader, message)

    def receive_run(self, session: Session, run: Run) -> int:
        """Pass on a trader's run."""
        return self._handlers.fast_path.receive(self._trader, run) if self._trader else 0

    def follow(self, connection: Connection) -> None:
        """Note that a logon has begun or ended. Call it after all that the connection does."""
        if (logon := self._logon) is None:
            return
        handlers, session = self._handlers, logon.session
        if not logon.is_accepted and session.logons > logon.earlier_logons:
            logon.is_accepted = True
            handlers.sessions.set_cancel_on_disconnect(session, logon.cancels_on_disconnect)
            handlers.sessions.keep_route(session)
            self._allow(logon, logon.key)
        if connection.session is None or not session.is_logged_on:
            self._logon = None
            if logon.is_accepted:
                handlers.mass_status.forget(session)
                handlers.disconnects.note(session)

    def check_key(self) -> str:
        """Take up any account that the key has gained. Return why the session must end, if so."""
        if (logon := self._logon) is None:
            return ""
        key = self._handlers.keys.by_verifier(logon.key.verifier)
        if key is None or key != logon.key:
            return "The key has been revoked"
        if self._lacking(key, logon.session):
            return "The key no longer allows all of the session's accounts"
        if key.accounts != logon.key.accounts:
            self._allow(logon, key)
        return ""

    def _key_in(self, logon: Message, name: str) -> Key:
        if not (password := from_wire(password_of(logon) or "")):
            raise LogonRejected(f"it has no Password ({Tag.PASSWORD})")
        keys = self._handlers.keys
        keys.reread()
        key = keys.find(password) if password.isprintable() else None
        if key is None or key.role in VENUE_ROLES:
            raise LogonRejected("the Password is not a key of any account")
        if name not in key.accounts and keys.allowing(name):
            raise LogonRejected("the Password is not a key of the account in SenderCompID")
        return key

    def _lacking(self, key: Key, session: Session) -> str:
        """A session's messages tell of all its accounts, so its key must allow every one."""
        others = self._handlers.sessions.accounts_of(session).difference(key.accounts)
        if not others:
            return ""
        return f"the session has served the account {min(others)!a}, which the key does not allow"

    def _allow(self, logon: _Logon, key: Key) -> None:
        logon.key = key
        if self._trader:
            self._trader = Trader(logon.session, key.accounts)
        else:
            self._handlers.sessions.add_accounts(logon.session, key.accounts)
