"""The work of `twinbook send`: sending an order file through a client, and printing its events."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from twinbook.cli.orders import Listings, OrderFile
from twinbook.cli.output import EventPrinter, progress_bar
from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import (
    EVERYONE,
    FIRST_CONTROL,
    VENUE,
    Action,
    EventFlag,
    EventKind,
    Reason,
)
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.gateway.client.session import WINDOW_COMMANDS
from twinbook.ops.venue import Venue

log = logging.getLogger("twinbook.send")

READ_AHEAD_BATCHES = 8
IDLE_S = 0.002


def send_file(
    venue: Venue, orders: OrderFile, printer: EventPrinter, rate: float | None, **options: Any
) -> None:
    """Send it all, and return when all is answered. The options are those of `Client`."""
    accounts = _check_file(venue, orders, printer.on_terminal) if orders.rereadable else []
    with venue.connect(accounts or _any_account(venue), timeout_s=options["timeout_s"]) as probe:
        catalog = probe.catalog
    with progress_bar(orders.name, orders.size, hidden=printer.on_terminal) as show_progress:
        sender = _Sender(venue, catalog, accounts, printer, rate, options)
        try:
            for batch in _read_ahead(orders.batches(catalog), sender.print_events):
                sender.send(batch)
                show_progress(orders.position)
            sender.wait()
        except InputError:
            sender.wait()
            raise
        finally:
            sender.close()


class _Sender:
    """A client that sends one file's commands, at a given rate if any, and prints their events.

    The client logs on only for the accounts that the file uses, so it sees no other account's ids.
    """

    def __init__(
        self,
        venue: Venue,
        catalog: Catalog,
        accounts: list[str],
        printer: EventPrinter,
        rate: float | None,
        options: dict[str, Any],
    ) -> None:
        self._venue = venue
        self._catalog = catalog
        self._accounts = accounts
        self._printer = printer
        self._rate = rate
        self._options = options
        self._client: Client | None = None
        self._next_due = 0.0

    def send(self, batch: Rows) -> None:
        client = self._client_for(_accounts_in(batch, self._catalog))
        while len(batch):
            count = self._wait_until_due(self._rate) if self._rate else len(batch)
            while count < len(batch) and batch[count - 1]["action"] == Action.TEXT:
                count += 1
            self.wait(WINDOW_COMMANDS - 1)
            client.send(batch[:count])
            self._next_due += count_commands(batch[:count]) / self._rate if self._rate else 0
            batch = batch[count:]
            self.print_events()

    def print_events(self, timeout_s: float = 0.0) -> None:
        if self._client:
            self._print(self._client.receive(timeout_s), self._client.catalog)

    def wait(self, unanswered: int = 0) -> None:
        while self._client and self._client.unanswered > unanswered:
            self._print(self._client.receive_answers(), self._client.catalog)

    def close(self) -> None:
        if client := self._client:
            try:
                if client.unanswered:
                    first, last = client.first_unanswered, client.last_request
                    some = f"{client.unanswered} of the " * (client.unanswered <= last - first)
                    message = "%srequests %d to %d were sent but not answered, and may have run"
                    log.error(message, some, first, last)
            finally:
                client.close()

    def _print(self, events: Rows, catalog: Catalog) -> None:
        if len(events):
            self._printer.write(_of_this_file(events), catalog)

    def _client_for(self, accounts: list[str]) -> Client:
        missing = [name for name in accounts if name not in self._accounts]
        self._accounts += missing
        if self._client is None:
            self._accounts = self._accounts or _any_account(self._venue)
            self._client = self._venue.connect(
                self._accounts, catalog=self._catalog, whole_commands=False, **self._options
            )
            self._next_due = time.monotonic()
        else:
            for name in missing:
                self._client.add_key(name, self._venue.key_of(name))
        return self._client

    def _wait_until_due(self, rate: float) -> int:
        """Return how many commands are due. After a long stall the schedule starts afresh."""
        while (early := self._next_due - time.monotonic()) > 0:
            self.print_events(early)
        self._next_due = max(self._next_due, time.monotonic() - 1)
        return 1 + int(min(-early, 1) * rate)


def _check_file(venue: Venue, orders: OrderFile, hidden: bool) -> list[str]:
    """Read it all, so that a bad row stops it before anything is sent. Return its accounts."""
    catalog = venue.settings.catalog()
    listed, used = len(catalog.accounts), dict[str, None]()
    with progress_bar(f"checking {orders.name}", orders.size, hidden=hidden) as show_progress:
        for batch in orders.batches(catalog, Listings(accounts=True)):
            used |= dict.fromkeys(_accounts_in(batch, catalog))
            show_progress(orders.position)
    # One that venue.toml lacks may have been opened since; without a key it is simply unknown.
    return [name for name in used if catalog.account_number(name) < listed or _has_key(venue, name)]


def _has_key(venue: Venue, account: str) -> bool:
    path = venue.settings.account_key_file(account)
    return path is not None and path.exists()


def _any_account(venue: Venue) -> list[str]:
    for account in venue.settings.accounts:
        if _has_key(venue, account.name):
            return [account.name]
    raise InputError(f"no account of the venue has a key in {venue.settings.secrets}")


def _accounts_in(batch: Rows, catalog: Catalog) -> list[str]:
    action = batch["action"]
    numbers = batch["account"][(action != Action.TEXT.value) & (action < FIRST_CONTROL)]
    return [
        catalog.accounts[number] for number in np.flatnonzero(np.bincount(numbers[numbers >= 0]))
    ]


def _of_this_file(events: Rows) -> Rows:
    """Leave out what other clients of the same accounts do, unless it may affect our orders."""
    wanted = events["sender"] != VENUE
    if wanted.all():
        return events
    kind, reason = events["kind"], events["reason"]
    wanted |= events["account"] == EVERYONE
    wanted |= (kind == EventKind.TRADE) & (events["flags"] & EventFlag.MAKER_HIDDEN == 0)
    wanted |= (kind == EventKind.CANCELLED) & ~np.isin(reason, [Reason.REQUESTED, Reason.UNFILLED])
    # Partitions number their commands alike, so the time helps to tell one from the next.
    is_next = np.diff(events["seq"], prepend=0) | np.diff(events["time"], prepend=0) != 0
    commands = np.cumsum(is_next)
    return np.compress(np.isin(commands, commands[wanted]), events)


def _read_ahead(batches: Iterator[Rows], while_waiting: Callable[[], None]) -> Iterator[Rows]:
    """Read in a thread, since events must be printed while standard input is silent."""
    ready: queue.Queue[Rows | Exception | None] = queue.Queue(READ_AHEAD_BATCHES)

    def read() -> None:
        try:
            for batch in batches:
                ready.put(batch)
            ready.put(None)
        except Exception as error:
            ready.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        try:
            item = ready.get(timeout=IDLE_S)
        except queue.Empty:
            while_waiting()
            continue
        if item is None:
            return
        if isinstance(item, Exception):
            raise item
        yield item
