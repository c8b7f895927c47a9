"""The Python client of a running venue."""

import logging
import ssl
import time
from collections.abc import Callable, Mapping, Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np

from twinbook.engine import records
from twinbook.engine.catalog import Catalog, check_text
from twinbook.engine.commands import OrderId, order_command
from twinbook.engine.entry import OrderEntry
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


class Client(OrderEntry):
    """Trades through any failover: each command runs once, and each event comes once.

    It has no thread, so it does its work, reconnecting included, only during calls. Use it from one
    thread at a time.
    """

    def __init__(
        self,
        nodes: Sequence[str] | Mapping[str, str],
        keys: Mapping[str, str],
        *,
        operator_key: str | None = None,
        sender: str = "",
        after: int | None = None,
        cancel_on_disconnect_s: float | None = None,
        timeout_s: float = 30.0,
        tls: ssl.SSLContext | None = None,
        venue: bytes | None = None,
    ) -> None:
        """Connect to the nodes, each "HOST:PORT", with a key for each account.

        The first account is the default.
        `sender` names the stream of requests, so that a later client can go on with it. `after`
        asks for the events after that sequence number, however old. `cancel_on_disconnect_s` has
        this client's orders cancelled once it has been away that long, or when it closes.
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
            cancel_after_ms=NEVER
            if cancel_on_disconnect_s is None
            else round(cancel_on_disconnect_s * 1000),
        )
        try:
            self._wait_until(lambda: self._session.connected)
        except BaseException:
            self._line.reactor.close()
            raise

    @property
    def catalog(self) -> Catalog:
        """The venue's instruments and accounts, whose numbers batches use."""
        return self._session.catalog

    @property
    def connected(self) -> bool:
        """Whether a primary was serving this client at the end of the last call."""
        return self._session.connected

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

    def send(self, batch: Rows) -> int:
        """Send an array of `COMMAND_DTYPE` and return the request number of its last command.

        It waits only while many earlier commands are unanswered. If that times out, this batch has
        not been sent.
        """
        self._wait_until(lambda: self.unanswered < WINDOW_COMMANDS)
        self._session.submit(batch)
        self._turn(0)
        return self._session.last_request

    def receive(self, timeout_s: float = 0.0) -> Rows:
        """Return the events that have come, as `EVENT_DTYPE`, waiting up to `timeout_s` for one."""
        deadline, inbox = time.monotonic() + timeout_s, self._session.inbox
        self._turn(0)
        while not inbox and (left := deadline - time.monotonic()) > 0:
            self._turn(left)
        events = inbox[0] if len(inbox) == 1 else join_rows(list(inbox), records.Event)
        inbox.clear()
        return events

    def wait(self, unanswered: int = 0) -> None:
        """Wait until at most that many commands are unanswered."""
        self._wait_until(lambda: self.unanswered <= unanswered)

    def process(self, batch: Rows) -> Rows:
        """Send a batch, wait for its answers, and return all events not yet returned."""
        self.send(batch)
        self.wait()
        return self.receive()

    def events(self, timeout_s: float = 0.0) -> list[Event]:
        """Like `receive`, as objects: fills of resting orders, and all else not yet returned."""
        return self.decode(self.receive(timeout_s))

    def decode(self, events: Rows) -> list[Event]:
        """Turn records into objects."""
        return decode_events(events, self.catalog)

    def add_key(self, account: str, key: str) -> None:
        """Trade for one more account from now on."""
        self._session.add_credential(Credential(Authority.ACCOUNT, account, key))

    def close(self) -> None:
        """Leave. Unanswered commands may or may not run; `wait` first to be sure."""
        if self._closed:
            return
        deadline = time.monotonic() + GOODBYE_TIMEOUT_S
        try:
            self._session.say_goodbye()
            while self._session.connected and time.monotonic() < deadline:
                self._turn(GOODBYE_TIMEOUT_S)
        except TwinbookError as error:
            log.debug("while closing: %s", error)
        finally:
            self._closed = True
            self._line.reactor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.close()

    def _request(self, action: Action, id: OrderId, **fields: Any) -> list[Event]:
        fields["account"] = fields.get("account") or self._account
        request = self.send(order_command(self.catalog, action, id, **fields))
        self.wait()
        events = self.receive()
        is_answer = (events["request"] == request) & (events["sender"] == self._session.sender)
        if not is_answer.all():
            self._session.inbox.append(np.compress(~is_answer, events))
            events = np.compress(is_answer, events)
        return self.decode(events)

    def _turn(self, timeout_s: float) -> None:
        if self._closed:
            raise ValueError("the client is closed")
        self._line.turn(timeout_s)
        self._session.step()

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        """The timeout runs from the last sign of progress."""
        session = self._session
        progress, since, complained = None, 0.0, False
        while not condition():
            self._turn(self._timeout_s)
            now, mark = time.monotonic(), (session.answered, len(session.inbox))
            if mark != progress:
                progress, since = mark, now
            elif now - since > self._timeout_s and not condition():
                raise Unavailable(f"no answer in {self._timeout_s:g} s ({session.trouble})")
            elif now - since > COMPLAIN_AFTER_S and not complained:
                complained = True
                log.warning("waiting for the venue (%s)", session.trouble)
