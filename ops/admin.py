"""An operator's changes to a live venue: routing to partitions, retries, and partial failure."""

import threading
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from twinbook.engine.errors import InputError, TwinbookError, Unavailable
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Leg
from twinbook.engine.model.fund_commands import NOT_FUNDABLE
from twinbook.engine.model.legs import SEPARATOR
from twinbook.engine.records import UNKNOWN, Action, EventKind
from twinbook.engine.structs import Rows
from twinbook.gateway.client.blocking import Client
from twinbook.gateway.client.routing import partition_of_legs
from twinbook.ops.settings.venue import load_venue
from twinbook.ops.venue import DOWN, Venue

Answer = TypeVar("Answer")
Build = Callable[[Catalog], list[Rows]]
"""A function that returns a change's commands for one partition; none if already applied."""

CONNECT_WAIT_S = 2.0
FAILOVER_WAIT_S = 30.0

_UNSENT = "the change was not sent"
_IN_DOUBT = (
    "the change may have been made, wholly or in part; see `twinbook replay --view commands`"
)
_MADE = "the change was made"
_ONCE_ONLY = (Action.CLOSE_ACCOUNT, Action.BUST)  # a repeat is refused, which the caller explains


class ChangeRefused(TwinbookError):
    """The error for a control command that the engine answered with `refused`."""


class Admin:
    """The operator's changes to a live venue, each routed to its partitions and retried.

    `report` is given lines of progress, and `show_events` the events of orders that a change ends.
    Partitions are changed at the same time, but only one calls either function at a time.
    """

    def __init__(
        self,
        config: Path,
        report: Callable[[str], None],
        show_events: Callable[[Rows, Catalog], None],
    ) -> None:
        self.venue = Venue(load_venue(config))
        self.is_partitioned = len(self.venue.partitions) > 1
        self._report = report
        self._show_events = show_events
        self._output_lock = threading.Lock()
        self._stages: dict[str, str] = {}  # of the present change, by partition
        self._is_cut_short = False
        self.event_counts = Counter[int]()  # by kind, of the present change

    def partition_of(self, symbol: str) -> str:
        """Return where a symbol is listed, or else was, without waiting long for the others."""
        if not self.is_partitioned:
            return self.venue.settings.partition
        configured = self._configured_partition(symbol)
        if configured and self._may_list(configured, symbol):
            return configured
        for is_patient in (False, True):
            catalogs = self.catalogs(is_patient)
            for name, catalog in catalogs.items():
                if catalog.instrument_number(symbol) != UNKNOWN:
                    return name
            if not (unreachable := self.missing_from(catalogs)):
                for name, catalog in catalogs.items():
                    if was_delisted(catalog, symbol):
                        return name
                raise InputError(f"there is no instrument {symbol!r}")
        raise Unavailable(f"no answer from {unreachable}, and no other partition has {symbol!r}")

    def partition_for(self, symbol: str, legs: Sequence[Leg], requested: str | None) -> str:
        """Choose a new instrument's partition: the file's, its legs', or else the emptiest."""
        configured = self._configured_partition(symbol)
        catalogs = self.catalogs(is_patient=not configured)
        if requested and configured and requested != configured:
            if not (configured in catalogs and was_delisted(catalogs[configured], symbol)):
                raise InputError(f"venue.toml puts {symbol} in {configured}, not {requested}")
            configured = None  # it is moving, and the file has yet to follow
        partition_by_symbol = {
            each.symbol: name for name in catalogs for each in catalogs[name].listed().values()
        }
        if symbol in partition_by_symbol:
            raise InputError(f"{symbol} is listed already, in {partition_by_symbol[symbol]}")
        if not configured and (unreachable := self.missing_from(catalogs)):
            raise Unavailable(
                f"no answer from {unreachable}, where {symbol} may be listed already; if it is not,"
                " write it in venue.toml first"
            )
        leg_partitions = {
            leg.symbol: partition_by_symbol[leg.symbol]
            for leg in legs
            if leg.symbol in partition_by_symbol
        }
        sizes = Counter(name for each, name in partition_by_symbol.items() if SEPARATOR not in each)
        return partition_of_legs(symbol, leg_partitions, requested or configured) or min(
            catalogs, key=sizes.__getitem__
        )

    def change(self, build: Build, partition: str | None = None, in_file: bool = True) -> bool:
        """Make a change in one partition or all at once, and return whether any needed it."""
        venue = self.venue if partition is None else self.venue.partition(partition)
        self._stages = {each.partition: _UNSENT for each in venue.settings.partitions}
        self.event_counts.clear()
        try:
            outcomes = venue.in_each(lambda pair: self._change_pair(pair, build))
        except (KeyboardInterrupt, SystemExit, OSError):
            self._report_stages()
            raise
        _require_success(outcomes)
        if in_file and any(outcomes.values()):
            self.report("Make the same change in venue.toml, or `status` will report it.")
        return any(outcomes.values())

    def connect(self, pair: Venue) -> Client:
        """Connect to one partition. Wait out a failover, but not long if no node is running."""
        if self.is_partitioned:
            try:
                client = _connect_quickly(pair)
            except Unavailable:
                if all(each.role == DOWN for each in pair.all_statuses()):
                    raise
            else:
                client.timeout_s = FAILOVER_WAIT_S
                return client
        return pair.connect_as_operator(timeout_s=FAILOVER_WAIT_S)

    def report(self, text: str) -> None:
        """Give the operator a line, from any thread."""
        with self._output_lock:
            self._report(text)

    def _configured_partition(self, symbol: str) -> str | None:
        listings = self.venue.settings.listings
        return next((name for name, each in listings if each.symbol == symbol), None)

    def _may_list(self, partition: str, symbol: str) -> bool:
        """Tell whether a partition lists a symbol, or cannot be asked."""
        try:
            with _connect_quickly(self.venue.partition(partition)) as client:
                return client.catalog.instrument_number(symbol) != UNKNOWN
        except Unavailable:
            return True

    def catalogs(self, is_patient: bool = True) -> dict[str, Catalog]:
        """Return the catalog of each partition that answers."""
        return self.ask_each(lambda client: client.catalog, is_patient)

    def ask_each(
        self, question: Callable[[Client], Answer], is_patient: bool = False
    ) -> dict[str, Answer]:
        """Return the answer of each partition that gives one, at once or after any failover."""

        def ask(pair: Venue) -> Answer:
            with self.connect(pair) if is_patient else _connect_quickly(pair) as client:
                return question(client)

        answers = {}
        for name, outcome in self.venue.in_each(ask).items():
            if not isinstance(outcome, TwinbookError):
                answers[name] = outcome
            elif not isinstance(outcome, Unavailable):
                raise outcome
        return answers

    def missing_from(self, catalogs: dict[str, Catalog]) -> str:
        """Name the partitions that have given no catalog."""
        names = (each.partition for each in self.venue.settings.partitions)
        return ", ".join(name for name in names if name not in catalogs)

    def _change_pair(self, pair: Venue, build: Build) -> bool:
        with self.connect(pair) as client:
            seq = self._build_and_journal(client, build)
            self._stages[pair.settings.partition] = _UNSENT if seq is None else _MADE
        if seq is None:
            return False
        where = f" in {pair.settings.partition}" * self.is_partitioned
        self.report(f"Done{where}, as command {seq}.")
        return True

    def _build_and_journal(self, client: Client, build: Build) -> int | None:
        """Build a change and send it. Return its last sequence number, or None if none was due.

        The first part goes alone, as any client's new combination may take its instrument number.
        """
        while True:
            listed = len(client.catalog.instruments)
            try:
                parts = [part for part in build(client.catalog) if len(part)]
            except ValueError as error:
                raise InputError(str(error)) from None
            if not parts:
                return None
            try:
                seq = self._journal(client, parts[0])
            except ChangeRefused:
                if len(client.catalog.instruments) == listed:
                    raise
            else:
                rest = join_commands(parts[1:])
                return self._journal(client, rest) if len(rest) else seq

    def _journal(self, client: Client, batch: Rows) -> int | None:
        self._stages[client.partitions[0]] = _IN_DOUBT
        if self._is_cut_short:  # read after the stage is set, so that no report says too little
            raise TwinbookError("the command was interrupted")
        try:
            events = client.process(batch)
        except Unavailable as error:
            raise Unavailable(f"{error}; the change was sent, and may have been made") from None
        events = events[events["sender"] == client.sender]
        kinds = events["kind"]
        refused = events["column"][kinds == EventKind.REFUSED]
        if Action.FUND_INSTRUMENT in refused and Action.LIST_INSTRUMENT not in refused:
            raise InputError(NOT_FUNDABLE)
        if not np.isin(refused, _ONCE_ONLY).all():
            raise _refusal(batch, client.catalog)
        with self._output_lock:
            self.event_counts.update(dict(enumerate(np.bincount(kinds).tolist())))
            if (kinds < EventKind.APPLIED).any():
                self._show_events(events, client.catalog)
        return int(events["seq"][-1]) if (kinds == EventKind.APPLIED).any() else None

    def _report_stages(self) -> None:
        """Say what became of a change that was cut short, and let no other thread send more."""
        self._is_cut_short = True
        for name, stage in self._stages.items():
            self._report(f"Cut short{f' in {name}' * self.is_partitioned}: {stage}.")


def was_delisted(catalog: Catalog, symbol: str) -> bool:
    """Tell whether a partition has delisted a symbol, and not listed it again."""
    return catalog.instrument_number(symbol) == UNKNOWN and bool(catalog.listings_of(symbol))


def _refusal(batch: Rows, catalog: Catalog) -> TwinbookError:
    """Explain a refusal. The catalog does not say which accounts are closed, but this shows it."""
    action, instrument, account = batch[["action", "instrument", "account"]][0].item()
    if action == Action.SET and instrument == UNKNOWN and account != UNKNOWN:
        return InputError(f"the account {catalog.accounts[account]} is closed for good")
    return ChangeRefused("the venue refused the change; was another made at the same time?")


def _connect_quickly(pair: Venue) -> Client:
    return pair.connect_as_operator(timeout_s=CONNECT_WAIT_S)


def _require_success(outcomes: dict[str, bool | TwinbookError]) -> None:
    failed = {name: each for name, each in outcomes.items() if isinstance(each, TwinbookError)}
    if not failed:
        return
    done = [name for name in outcomes if name not in failed]
    input_errors = [each for each in failed.values() if isinstance(each, InputError)]
    if len(outcomes) == 1 or (input_errors and not done):
        raise next(iter(input_errors or failed.values()))
    causes = "".join(f"\n  {name}: {error}" for name, error in failed.items())
    raise TwinbookError(
        f"the change holds in {', '.join(done) or 'no partition'}, but NOT in {', '.join(failed)}:"
        f"{causes}\nNothing will make it there later; run the same command again."
    )
