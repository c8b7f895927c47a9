"""The sending of an order file's commands through a client, and the printing of their events."""

import copy
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from twinbook.cli.orders import OrderFile
from twinbook.cli.output import EventPrinter, progress_bar
from twinbook.cli.sending.accounts import (
    accounts_in,
    any_account,
    file_catalog,
    opened,
    renumber,
    with_accounts,
)
from twinbook.cli.sending.event_filter import EventFilter
from twinbook.cli.sending.signals import Interrupted, Signals
from twinbook.engine.errors import InputError, TwinbookError, Unavailable
from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.legs import is_combination
from twinbook.engine.records import Action
from twinbook.engine.structs import Rows
from twinbook.gateway.client.checkpoint import Checkpoint
from twinbook.gateway.client.resumable import ResumableClient
from twinbook.ops.venue import Venue

READ_AHEAD_BATCHES = 8
IDLE_S = 0.002
CHECK_SIGNALS_S = 0.05


class OutputError(TwinbookError):
    """The error for events that cannot be printed."""


class Sender:
    """A client that sends one file's commands, at a given rate if any, and prints their events.

    The client logs on only for the accounts that the file uses, so it sees no other account's ids.
    `save` is given each checkpoint after its events are printed, and before more is sent.
    """

    def __init__(
        self,
        venue: Venue,
        accounts: list[str],
        printer: EventPrinter,
        rate: float | None,
        options: dict[str, Any],
        checkpoint: Checkpoint | None,
        save: Callable[[Checkpoint], None],
    ) -> None:
        self._venue = venue
        with venue.connect(accounts or any_account(venue), timeout_s=options["timeout_s"]) as probe:
            self._listed = self._names = probe.catalog
            self._resumed_at = probe.place if checkpoint else None
        self._catalog = file_catalog(venue, self._listed)  # for reading the file
        self._instruments_seen = len(self._listed.instruments)
        self._accounts = accounts
        self._met = set(accounts)
        self._filter = EventFilter()
        self._printer = printer
        self._rate = rate
        self._options = options
        self._save = save
        self._signals = Signals()
        self._next_due = 0.0
        self._has_saved = False
        self._checkpoint = checkpoint  # the last whose events have been printed
        self.client: ResumableClient | None = None

    @property
    def rules_version(self) -> int:
        """The venue's version of the matching rules, as far as is known."""
        return self._catalog.rules_version

    def send_all(self, orders: OrderFile) -> None:
        """Return once all is answered. At a signal or a bad row, first wait for what was sent."""
        hidden = self._printer.on_terminal
        with progress_bar(orders.name, orders.size, hidden=hidden) as show_progress, self._signals:
            try:
                batches = orders.batches(self._catalog, latest=lambda: self._catalog)
                for batch in _read_ahead(batches, self._idle):
                    self._send(batch)
                    show_progress(orders.position)
            except InputError:
                self._wait()
                raise
            except Interrupted:
                with suppress(Unavailable):
                    self._wait()
                raise
            self._wait()
            self._print_missed_events()

    def _send(self, batch: Rows) -> None:
        self._signals.check()
        accounts = accounts_in(batch, self._catalog)
        client = self._client_for(accounts)
        batch = client.without_sent(renumber(batch, accounts, client.catalog))
        if not self._has_saved:  # a later run must know the sender of anything that is sent
            self._print_events()
        while len(batch):
            count = self._wait_until_due(self._rate) if self._rate else len(batch)
            while count < len(batch) and batch[count - 1]["action"] == Action.TEXT:
                count += 1
            part, batch = batch[:count], batch[count:]
            while client.is_full_for(part):
                self._print(client, client.receive_while_full(part))
            self._signals.check()
            part = client.without_sent(part)  # the answers to an earlier run may have just come
            client.send(part)
            self._next_due += count_commands(part) / self._rate if self._rate else 0
            self._print_events()
            batch = client.without_sent(batch)

    def _idle(self, timeout_s: float = 0.0) -> None:
        self._signals.check()
        self._print_events(timeout_s)

    def _print_events(self, timeout_s: float = 0.0) -> None:
        if (client := self.client) and not client.is_repeating:
            self._print(client, client.receive(timeout_s))

    def _wait(self) -> None:
        self._print_events()
        while (client := self.client) and not (client.is_done or client.is_repeating):
            self._print(client, client.receive_while_full(None))

    def _print_missed_events(self) -> None:
        """A partition that had nothing left to answer may still owe fills from between the runs."""
        while (client := self.client) and (place := self._resumed_at) and client.is_before(place):
            self._signals.check()
            self._print(client, client.receive_while_before(place))

    def _print(self, client: ResumableClient, events: Rows) -> None:
        self._follow(client.catalog)
        if len(events):
            try:
                self._printer.write(self._filter.select(events), self._names)
            except OSError as error:
                raise OutputError(f"cannot print the events: {error.strerror}") from None
        if (checkpoint := client.checkpoint()) is not self._checkpoint:
            if self._checkpoint and checkpoint.unanswered < self._checkpoint.unanswered:
                self._signals.note_progress()
            self._save(checkpoint)
            self._checkpoint, self._has_saved = checkpoint, True
        client.release()

    def _follow(self, listed: Catalog) -> None:
        """Read later rows by the venue's present rules and listings.

        Another thread reads the file, so new listings go into a new catalog. A new combination
        needs none, as a row gives its legs.
        """
        added = listed.instruments[self._instruments_seen :]
        self._instruments_seen += len(added)
        if len(listed.delisted) > len(self._catalog.delisted) or not all(
            map(is_combination, added)
        ):
            self._catalog = with_accounts(listed, self._catalog.accounts)
        if listed.rules_version > self.rules_version:  # the venue has just been upgraded
            self._catalog.rules_version = listed.rules_version

    def _client_for(self, accounts: Iterable[str]) -> ResumableClient:
        """Return the client, once it has the keys of those accounts that the venue has."""
        missing = [name for name in accounts if name not in self._met]
        self._met.update(missing)
        if any(name not in self._listed.named_accounts() for name in missing):
            missing = opened(self._venue, missing, self._options["timeout_s"])
        if self.client is None:
            self.client = self._venue.client(
                ResumableClient,
                self._accounts + missing or any_account(self._venue),
                checkpoint=self._checkpoint,
                catalog=self._listed,
                whole_commands=False,
                **self._options,
            )
            self._next_due = time.monotonic()
        elif missing:
            self._wait()  # or the new logon would have to hold all the events still to come
            self.client.add_keys({name: self._venue.key_of(name) for name in missing})
            self.client.wait()  # raises what `add_keys` has met
        else:
            return self.client
        # A printer keeps the names that it has seen, blanks too, until it is given another catalog.
        self._names = copy.copy(self.client.catalog)
        return self.client

    def _wait_until_due(self, rate: float) -> int:
        """Return how many commands are due. After a long stall the schedule starts afresh."""
        while (early := self._next_due - time.monotonic()) > 0:
            self._idle(min(early, CHECK_SIGNALS_S))
        self._next_due = max(self._next_due, time.monotonic() - 1)
        return 1 + int(min(-early, 1) * rate)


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
