"""The work of `twinbook send`: sending an order file through a client, and printing its events."""

import copy
import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from twinbook.cli.orders import Listings, OrderFile
from twinbook.cli.orders.event_filter import EventFilter
from twinbook.cli.orders.sender_accounts import accounts_in, file_catalog, has_key, opened, renumber
from twinbook.cli.output import EventPrinter, progress_bar
from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.records import Action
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
        listed = probe.catalog
    with progress_bar(orders.name, orders.size, hidden=printer.on_terminal) as show_progress:
        sender = _Sender(venue, listed, accounts, printer, rate, options)
        try:
            for batch in _read_ahead(orders.batches(sender.catalog), sender.print_events):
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
        listed: Catalog,
        accounts: list[str],
        printer: EventPrinter,
        rate: float | None,
        options: dict[str, Any],
    ) -> None:
        self._venue = venue
        self._listed = self._names = listed
        self.catalog = file_catalog(venue, listed)  # for reading the file
        self._accounts = accounts
        self._met = set(accounts)
        self._filter = EventFilter()
        self._printer = printer
        self._rate = rate
        self._options = options
        self._client: Client | None = None
        self._next_due = 0.0

    def send(self, batch: Rows) -> None:
        accounts = accounts_in(batch, self.catalog)
        client = self._client_for(accounts)
        batch = renumber(batch, accounts, client.catalog)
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
            self._print(self._client.receive(timeout_s))

    def wait(self, unanswered: int = 0) -> None:
        while self._client and self._client.unanswered > unanswered:
            self._print(self._client.receive_answers())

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

    def _print(self, events: Rows) -> None:
        if len(events):
            self._printer.write(self._filter.select(events), self._names)

    def _client_for(self, accounts: Iterable[str]) -> Client:
        """Return the client, once it has the keys of those accounts that the venue has."""
        missing = [name for name in accounts if name not in self._met]
        self._met.update(missing)
        if any(name not in self._listed.named_accounts() for name in missing):
            missing = opened(self._venue, missing, self._options["timeout_s"])
        if self._client is None:
            self._client = self._venue.connect(
                self._accounts + missing or _any_account(self._venue),
                catalog=self._listed,
                whole_commands=False,
                **self._options,
            )
            self._next_due = time.monotonic()
        elif missing:
            self.wait()  # or the new logon would have to hold all the events still to come
            self._client.add_keys({name: self._venue.key_of(name) for name in missing})
            self._client.wait()  # raises what `add_keys` has met
        else:
            return self._client
        # A printer keeps the names that it has seen, blanks too, until it is given another catalog.
        self._names = copy.copy(self._client.catalog)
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
            used |= dict.fromkeys(accounts_in(batch, catalog))
            show_progress(orders.position)
    # One that venue.toml lacks may have been opened since; without a key it is simply unknown.
    return [name for name in used if catalog.account_number(name) < listed or has_key(venue, name)]


def _any_account(venue: Venue) -> list[str]:
    for account in venue.settings.accounts:
        if has_key(venue, account.name):
            return [account.name]
    raise InputError(f"no account of the venue has a key in {venue.settings.secrets}")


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
