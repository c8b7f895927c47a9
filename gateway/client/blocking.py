"""The Python client of a running venue."""

import time
from types import TracebackType
from typing import Any, Self

import numpy as np

from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.events import Event
from twinbook.engine.model.order_entry import OrderEntry
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.base import (
    GOODBYE_TIMEOUT_S,
    Awaited,
    BaseClient,
    ProgressTimeout,
    log,
)


class Client(BaseClient, OrderEntry[list[Event]]):
    """A client that trades through any failover: each command runs once, each event comes once.

    It has no thread, so it does its work, reconnecting included, only during calls. Use it from one
    thread at a time.
    """

    def send(self, batch: Rows) -> int:
        """Send an array of `COMMAND_DTYPE` and return the request number of its last command.

        It waits only while many earlier commands are unanswered. If that times out, this batch has
        not been sent.
        """
        self._wait_for(lambda: self._session.too_full_for(batch))
        self._session.submit(batch)
        self._turn(0)
        return self._session.last_request

    def receive(self, timeout_s: float = 0.0) -> Rows:
        """Return the events that have come, as `EVENT_DTYPE`, waiting up to `timeout_s` for one."""
        deadline, inbox = time.monotonic() + timeout_s, self._session.inbox
        self._turn(0)
        while not inbox and (left := deadline - time.monotonic()) > 0:
            self._turn(left)
        return self._take_inbox()

    def wait(self, unanswered: int = 0) -> None:
        """Wait until at most that many commands are unanswered."""
        self._wait_for(lambda: self._owing_more_than(unanswered))

    def receive_answers(self) -> Rows:
        """Like `receive`, but while a command is unanswered, wait for events as `wait` would."""
        self._wait_for(lambda: [] if self._session.inbox else self._owing_more_than(0))
        return self._take_inbox()

    def process(self, batch: Rows) -> Rows:
        """Send a batch, wait for its answers, and return all events not yet returned."""
        first, last = self.last_request + 1, self.send(batch)
        self._wait_for(lambda: self._session.owing(first, last))
        return self.receive()

    def events(self, timeout_s: float = 0.0) -> list[Event]:
        """Like `receive`, as objects: fills of resting orders, and all else not yet returned."""
        return self.decode(self.receive(timeout_s))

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
            self._driver.reactor.close()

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
        request = self.send(self._command(action, id, fields))
        self._wait_for(lambda: self._session.owing(request, request))
        events = self.receive()
        is_answer = (events["request"] == request) & (events["sender"] == self._session.sender)
        if not is_answer.all():
            self._session.inbox.append(np.compress(~is_answer, events))
            events = np.compress(is_answer, events)
        return self.decode(events)

    def _begin(self) -> None:
        try:
            self._wait_for(lambda: self._unless(self.connected))
        except BaseException:
            self._driver.reactor.close()
            raise

    def _wait_for(self, awaited: Awaited) -> None:
        timeout = ProgressTimeout(self.timeout_s)
        while sessions := awaited():
            timeout.check(sessions)
            self._turn(self.timeout_s)
