"""The Python client of a running venue."""

import time
from collections.abc import Mapping
from functools import partial
from types import TracebackType
from typing import Any, Self

from twinbook.engine.errors import TwinbookError, Unavailable
from twinbook.engine.model.batches import join_events
from twinbook.engine.model.commands import OrderId
from twinbook.engine.model.depth import Depth
from twinbook.engine.model.events import Event, decode_events
from twinbook.engine.model.funds import Balance, Movement, check_reference
from twinbook.engine.model.order_entry import OrderEntry
from twinbook.engine.model.orders import Order, Position
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.answers import take_answers
from twinbook.gateway.client.base import (
    GOODBYE_TIMEOUT_S,
    Awaited,
    BaseClient,
    ProgressTimeout,
    log,
)
from twinbook.gateway.client.lookups import Lookup
from twinbook.replication.messages.queries import Subject
from twinbook.replication.transport.reactor import SPIN_S

READ_EVERY_S = 0.001  # a program that only sends must still notice answers and failovers
CATALOG_AGE_S = 0.01  # after so long without a read, an order first looks for new listings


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
        last = self._submit(batch)
        if time.monotonic() >= self._read_by or self._driver.reactor.flush():
            self._read(0)
        return last

    def receive(self, timeout_s: float = 0.0) -> Rows:
        """Return the events that have come, as `EVENT_DTYPE`, waiting up to `timeout_s` for one."""
        deadline, inbox = time.monotonic() + timeout_s, self._session.inbox
        self._read(timeout_s if timeout_s > 0 and not inbox else 0)
        while not inbox and (left := deadline - time.monotonic()) > 0:
            self._read(left)
        return self._take_inbox()

    def wait(self, unanswered: int = 0) -> None:
        """Wait until at most that many commands are unanswered, and added accounts are named."""
        if self._added_accounts:
            self._wait_for(self._owing_names)
        self._wait_for(lambda: self._owing_more_than(unanswered))

    def receive_answers(self) -> Rows:
        """Like `receive`, but while a command is unanswered, wait for events as `wait` would."""
        self._wait_for(lambda: [] if self._session.inbox else self._owing_more_than(0))
        return self._take_inbox()

    def process(self, batch: Rows) -> Rows:
        """Send a batch, wait for its answers, and return all events not yet returned."""
        first = self._session.last_request + 1
        self._wait_for_answers(first, self._submit(batch))
        return self._take_inbox()

    def events(self, timeout_s: float = 0.0) -> list[Event]:
        """Like `receive`, as objects: fills of resting orders, and all else not yet returned."""
        return self.decode(self.receive(timeout_s))

    def orders(self, symbol: str | None = None, account: str | None = None) -> list[Order]:
        """List the open orders that this client's keys may see, or those of a symbol or an account.

        They come by instrument, shown orders first, bids before asks, by price and then by entry.
        """
        return self._ask(Subject.ORDERS, symbol, account).orders()

    def positions(self, symbol: str | None = None, account: str | None = None) -> list[Position]:
        """List the positions that are not flat, with the same limits and filters as `orders`."""
        return self._ask(Subject.POSITIONS, symbol, account).positions()

    def balances(self, account: str | None = None, asset: str | None = None) -> list[Balance]:
        """List the balances that are not zero, of the accounts that this client may see."""
        return self._ask(Subject.BALANCES, None, account).balances(asset)

    def movements(self, ref: str | None = None) -> list[Movement]:
        """List, for the operator, the unfinished transfers or else what has used a reference."""
        reference = "" if ref is None else check_reference(ref)
        return self._ask(Subject.MOVEMENTS, None, ref=reference).movements()

    def depth(self, symbol: str | None = None, levels: int = 10) -> Depth:
        """Return the best levels that a book shows, by default the first instrument's."""
        return self._ask(Subject.DEPTH, symbol, levels=levels).depth()

    def add_keys(self, keys: Mapping[str, str]) -> None:
        """Trade for more accounts from now on, and wait until the catalog names them.

        If the venue refuses a key or does not answer, it is the next call that says so.
        """
        super().add_keys(keys)
        if self._closed:
            return
        try:
            self._wait_for(self._owing_names)
        except Unavailable as error:
            log.debug("while adding keys: %s", error)
        except TwinbookError as error:
            self._failure = error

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
        if self._added_accounts:
            self._wait_for(self._owing_names)
        if time.monotonic() >= self._read_by + CATALOG_AGE_S:
            self._read(0)
        session = self._session
        request = self._submit(self._command(action, id, fields))
        inbox, unread = session.inbox, len(session.inbox)
        self._wait_for_answers(request, request)
        if len(inbox) == unread + 1 and len(inbox[-1]) == 1:  # the only event is the answer
            return decode_events(inbox.pop(), session.catalog)
        answer: list[Rows] = []
        take_answers(inbox, unread, session.sender, {request: answer})
        return decode_events(join_events(answer), session.catalog)

    def _ask(
        self,
        subject: Subject,
        symbol: str | None,
        account: str | None = None,
        levels: int = 0,
        ref: str = "",
    ) -> Lookup:
        self._wait_for(self._owing_names)
        with self._look_up(subject, symbol, account, levels, ref) as lookup:
            self._wait_for(lookup.owing)
        return lookup

    def _submit(self, batch: Rows) -> int:
        session = self._session
        if self._closed or self._failure:
            self._require_open()
        self._require_trading_key()
        if session.too_full_for(batch):
            self._wait_for(partial(session.too_full_for, batch))
        session.submit(batch)
        return session.last_request

    def _wait_for_answers(self, first: int, last: int) -> None:
        """As a rule one turn is enough: it sends, waits until the answer comes, and reads it."""
        self._turn(self.timeout_s if first <= last else 0, SPIN_S)
        if self._session.owing(first, last):
            self._wait_for(partial(self._session.owing, first, last))

    def _read(self, timeout_s: float) -> None:
        self._turn(timeout_s)
        self._read_by = time.monotonic() + READ_EVERY_S

    def _begin(self) -> None:
        self._read_by = 0.0  # from then on, `send` reads too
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
