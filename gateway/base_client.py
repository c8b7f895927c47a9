"""What the blocking client and the asyncio client share: all but how they wait."""

import logging
import ssl
import time
from collections.abc import Mapping, Sequence
from typing import Any

from twinbook.engine import records
from twinbook.engine.catalog import Catalog, check_text
from twinbook.engine.commands import OrderId, order_command
from twinbook.engine.errors import TwinbookError
from twinbook.engine.events import Event, decode_events
from twinbook.engine.layout import Rows, join_rows
from twinbook.engine.records import Action
from twinbook.gateway.line import Line
from twinbook.gateway.messages import FROM_NOW, NEVER
from twinbook.gateway.session import Session
from twinbook.gateway.sockets import Address
from twinbook.replication.handshake import Authority, Credential

log = logging.getLogger("twinbook.client")

WINDOW_COMMANDS = 50_000
COMPLAIN_AFTER_S = 2.0
GOODBYE_TIMEOUT_S = 1.0


class Unavailable(TwinbookError):
    """The venue has not answered in time. What was sent may yet run, once, on a later call."""


class Patience:
    """Watches over one wait. The timeout runs from the last sign of progress."""

    def __init__(self, session: Session, timeout_s: float) -> None:
        self._session = session
        self._timeout_s = timeout_s
        self._progress: tuple[int, int] | None = None
        self._since = 0.0
        self._complained = False

    def check(self) -> None:
        """Raise Unavailable if it is time to give up."""
        session = self._session
        now, mark = time.monotonic(), (session.answered, session.deliveries)
        if mark != self._progress:
            self._progress, self._since = mark, now
        elif now - self._since > self._timeout_s:
            raise Unavailable(f"no answer in {self._timeout_s:g} s ({session.trouble})")
        elif now - self._since > COMPLAIN_AFTER_S and not self._complained:
            self._complained = True
            log.warning("waiting for the venue (%s)", session.trouble)


class BaseClient:
    def __init__(
        self,
        nodes: Sequence[str] | Mapping[str, str],
        keys: Mapping[str, str],
        *,
        operator_key: str | None = None,
        sender: str = "",
        after: int | None = None,
        after_hash: bytes = b"",
        cancel_on_disconnect_s: float | None = None,
        timeout_s: float = 30.0,
        tls: ssl.SSLContext | None = None,
        venue: bytes | None = None,
    ) -> None:
        """Connect to the nodes, each "HOST:PORT", with a key for each account.

        The first account is the default.
        `sender` names the stream of requests, so that a later client can go on with it. `after`
        asks for the events after that sequence number, however old, and `after_hash` checks that
        the history there is the one that was seen. `cancel_on_disconnect_s` has this client's
        orders cancelled once it has been away that long, or when it closes.
        """
        named = nodes if isinstance(nodes, Mapping) else {node: node for node in nodes}
        credentials = [Credential(Authority.ACCOUNT, name, key) for name, key in keys.items()]
        if operator_key is not None:
            credentials.append(Credential(Authority.OPERATOR, "", operator_key))
        if not named or not credentials:
            raise ValueError("a client needs at least one node and one key")
        if (after or 0) < 0 or (cancel_on_disconnect_s or 0) < 0:
            raise ValueError("neither `after` nor `cancel_on_disconnect_s` may be negative")
        self._account = next(iter(keys), None)
        self._timeout_s = timeout_s
        self._closed = False
        self._line = Line({name: Address.parse(address) for name, address in named.items()}, tls)
        self._session = Session(
            self._line.world,
            list(named),
            credentials,
            venue=venue,
            name=sender and check_text(sender, "a sender's name"),
            after=FROM_NOW if after is None else after,
            after_hash=after_hash,
            cancel_after_ms=NEVER
            if cancel_on_disconnect_s is None
            else round(cancel_on_disconnect_s * 1000),
        )
        self._begin()

    @property
    def catalog(self) -> Catalog:
        """The venue's instruments and accounts, whose numbers batches use."""
        return self._session.catalog

    @property
    def connected(self) -> bool:
        """Whether a primary was serving this client when it last looked."""
        return self._session.connected

    @property
    def serving(self) -> bool:
        """Whether that primary was trading, and not halted for want of its standby."""
        return self._session.serving

    @property
    def seq(self) -> int:
        """All events through this command have been returned. Give it as `after` to go on later."""
        inbox = self._session.inbox
        return int(inbox[0]["seq"][0]) - 1 if inbox else self._session.through

    @property
    def last_request(self) -> int:
        """The number of the last command sent."""
        return self._session.last_request

    @property
    def unanswered(self) -> int:
        """How many commands have been sent whose events have not yet come."""
        return self._session.last_request - self._session.answered

    @property
    def seq_hash(self) -> bytes:
        """The history's hash at `seq`, to give as `after_hash`; empty where it is not known."""
        return b"" if self._session.inbox else self._session.through_hash

    @property
    def sender(self) -> int:
        """The number that events carry if this client's commands caused them."""
        return self._session.sender

    @property
    def epoch(self) -> int:
        """The epoch of the primary last heard from. It rises whenever the primary changes."""
        return self._session.epoch

    @property
    def trouble(self) -> str:
        """What each node last said, for when nothing is happening."""
        return self._session.trouble

    def decode(self, events: Rows) -> list[Event]:
        """Turn records into objects."""
        return decode_events(events, self.catalog)

    def add_key(self, account: str, key: str) -> None:
        """Trade for one more account from now on."""
        self._session.add_credential(Credential(Authority.ACCOUNT, account, key))

    def _begin(self) -> None:
        """Finish construction."""

    def _command(self, action: Action, id: OrderId, fields: dict[str, Any]) -> Rows:
        fields["account"] = fields.get("account") or self._account
        return order_command(self.catalog, action, id, **fields)

    def _has_room(self) -> bool:
        return self.unanswered < WINDOW_COMMANDS

    def _take_inbox(self) -> Rows:
        inbox = self._session.inbox
        events = inbox[0] if len(inbox) == 1 else join_rows(list(inbox), records.Event)
        inbox.clear()
        return events

    def _turn(self, timeout_s: float) -> None:
        self._require_open()
        self._line.turn(timeout_s)
        self._session.step()

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError("the client is closed")
