"""Carries an operator's change to the partitions that it concerns, and says how far it got."""

import sys
import threading
from collections.abc import Callable
from pathlib import Path

from twinbook.cli.output import EventPrinter
from twinbook.engine import commands
from twinbook.engine.catalog import Catalog
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.layout import Rows
from twinbook.engine.records import UNKNOWN, EventKind
from twinbook.gateway.client import Client, Unavailable
from twinbook.ops.settings import load_venue
from twinbook.ops.venue import DOWN, Venue

Build = Callable[[Catalog], list[Rows]]
"""Returns a change's commands for one partition; none if that has the change already."""

FIRST_WAIT_S = 2.0
FAILOVER_WAIT_S = 30.0


class Changer:
    def __init__(self, config: Path) -> None:
        self.venue = Venue(load_venue(config))
        self.is_divided = len(self.venue.partitions) > 1
        self._printer = EventPrinter(None)
        self._printing = threading.Lock()

    def catalogs(self) -> dict[str, Catalog]:
        """Return each partition's catalog. For one that is down, `venue.toml` is believed."""

        def read(pair: Venue) -> Catalog:
            try:
                with self._connect(pair) as client:
                    return client.catalog
            except Unavailable:
                if not self.is_divided:
                    raise
                self._say(f"{pair.settings.partition} does not answer; going by venue.toml for it")
                return pair.settings.catalog()

        catalogs = {}
        for name, outcome in self.venue.in_each(read).items():
            if isinstance(outcome, TwinbookError):
                raise outcome
            catalogs[name] = outcome
        return catalogs

    def home_of(self, symbol: str) -> str:
        """Return the name of an instrument's partition."""
        if not self.is_divided:
            return self.venue.settings.partition
        for name, instrument in self.venue.settings.listings:
            if instrument.symbol == symbol:
                return name
        for name, catalog in self.catalogs().items():
            if catalog.instrument_number(symbol) != UNKNOWN:
                return name
        raise InputError(f"there is no instrument {symbol!r}")

    def change(self, build: Build, partition: str | None = None, in_file: bool = True) -> bool:
        """Make a change in one partition or all at once, and return whether any needed it."""
        venue = self.venue if partition is None else self.venue.partition(partition)
        outcomes = venue.in_each(lambda pair: self._change_pair(pair, build))
        _require_success(outcomes)
        if in_file and any(outcomes.values()):
            self._say("Make the same change in venue.toml, or `status` will report it.")
        return any(outcomes.values())

    def _change_pair(self, pair: Venue, build: Build) -> bool:
        with self._connect(pair) as client:
            try:
                parts = [part for part in build(client.catalog) if len(part)]
            except ValueError as error:
                raise InputError(str(error)) from None
            if not parts:
                return False
            # The first goes alone: if its number is taken meanwhile, the rest change another's.
            for batch in filter(len, (parts[0], commands.join_commands(parts[1:]))):
                seq = self._journal(client, batch)
        where = f" in {pair.settings.partition}" * self.is_divided
        self._say(f"Done{where}, as command {seq}.")
        return True

    def _journal(self, client: Client, batch: Rows) -> int:
        try:
            events = client.process(batch)
        except Unavailable as error:
            raise Unavailable(f"{error}; the change was sent, and may have been made") from None
        events = events[events["sender"] == client.sender]
        if (events["kind"] == EventKind.REFUSED).any():
            raise TwinbookError("the venue refused the change; was another made at the same time?")
        if (events["kind"] < EventKind.APPLIED).any():
            with self._printing:
                self._printer.write(events, client.catalog)
        return int(events["seq"][-1])

    def _connect(self, pair: Venue) -> Client:
        """Wait out a failover, but not long for a partition that has no node running."""
        if self.is_divided:
            try:
                client = pair.connect_as_operator(timeout_s=FIRST_WAIT_S)
            except Unavailable:
                if all(each.role == DOWN for each in pair.statuses()):
                    raise
            else:
                client.timeout_s = FAILOVER_WAIT_S
                return client
        return pair.connect_as_operator(timeout_s=FAILOVER_WAIT_S)

    def _say(self, text: str) -> None:
        with self._printing:
            print(text, file=sys.stderr)


def _require_success(outcomes: dict[str, bool | TwinbookError]) -> None:
    failed = {name: each for name, each in outcomes.items() if isinstance(each, TwinbookError)}
    if not failed:
        return
    done = [name for name in outcomes if name not in failed]
    mistakes = [each for each in failed.values() if isinstance(each, InputError)]
    if len(outcomes) == 1 or (mistakes and not done):
        raise next(iter(mistakes or failed.values()))
    causes = "".join(f"\n  {name}: {error}" for name, error in failed.items())
    raise TwinbookError(
        f"the change holds in {', '.join(done) or 'no partition'}, but NOT in {', '.join(failed)}:"
        f"{causes}\nNothing will make it there later; run the same command again."
    )
