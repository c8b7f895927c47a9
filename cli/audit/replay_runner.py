"""The work of `twinbook replay` on one data folder: running checks and printing views."""

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import starmap

from twinbook.cli.audit.json_document import as_lines
from twinbook.cli.audit.options import journal_progress
from twinbook.cli.audit.tables import Output, declare_columns, print_batches, print_report
from twinbook.cli.output import COLUMNS, EventPrinter
from twinbook.engine.errors import InputError
from twinbook.engine.image import Image
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.structs import Rows
from twinbook.ops.audit import checks, dump, order_history, statement, views
from twinbook.ops.audit.formatting import Report, Row
from twinbook.ops.audit.playback import (
    ENDLESS,
    Playback,
    StopPoint,
    first_command_from,
    snapshot_before,
)
from twinbook.ops.audit.selection import Selection
from twinbook.snapshot.data_folder import DataFolder

VIEWS = ("events", "trades", "commands", "life", "statement", *views.VIEWS)


@dataclass(frozen=True, kw_only=True)
class Replay:
    """A replay of one data folder, with its range, filters and checks."""

    folder: DataFolder
    book: str
    first: int | None
    until: StopPoint
    follow: bool
    selection: Selection
    verify: bool
    invariant_stride: int | None
    compare_books: bool
    since: int = 0  # earlier events are left out, though their command may be in range

    @property
    def has_checks(self) -> bool:
        return self.verify or self.compare_books or self.invariant_stride is not None

    def of_folder(self, folder: DataFolder) -> "Replay":
        """Return the same replay of a folder, whose journal says at which command a time begins."""
        first = first_command_from(folder, self.since) if self.since else self.first
        return replace(self, folder=folder, first=first)

    def begin(self) -> Playback:
        """Return a playback that stands before the first command wanted."""
        before = StopPoint(self.first - 1, self.until.time) if self.first else StopPoint(0)
        playback = Playback(
            self.folder, self.book, snapshot_before(self.folder, before), self.follow
        )
        playback.require_start_by(before if self.first else self.until)
        if playback.start and not self.first:
            print_notice(
                f"the journal is shortened: replaying from the snapshot at {playback.start}"
            )
        return playback

    def results(self) -> list[str]:
        """Run the checks, and return what they found."""
        results: list[str] = []
        deque(self._events(self.begin(), False, results), maxlen=0)
        return results

    def show(self, view: str, output: Output, levels: int | None) -> None:
        """Print one of `VIEWS`. What any checks found goes to standard error."""
        results: list[str] = []
        if view in views.VIEWS:
            print_report(output, *self.state(view, levels, results))
        elif view == "events":
            batches = self.events(results, output.on_terminal)
            declare_columns(output, COLUMNS)
            with (
                as_lines(output, view) as lines,
                EventPrinter(lines.format, lines.stream) as printer,
            ):
                for events, catalog in batches:
                    printer.write(events, catalog)
        else:
            columns, rows = self.history(view, results, output.on_terminal)
            print_batches(output, view, columns, rows, is_live=self.follow)
        for result in results:
            print_notice(result)

    def state(self, view: str, levels: int | None, results: list[str]) -> tuple[Report, Row]:
        """Return a view of the state at the end of the range, and the facts that go with it."""
        image, facts = self.image(results)
        return views.report(image, view, self.selection, levels), facts

    def image(self, results: list[str]) -> tuple[Image, Row]:
        """Return the state at the end of the range, and the facts that go with it."""
        if self.has_checks or self.first:
            playback = self.begin()
        else:
            playback = Playback(self.folder, self.book, snapshot_before(self.folder, self.until))
            playback.require_start_by(self.until)
        deque(self._events(playback, False, results), maxlen=0)
        if shortfall := self._shortfall(playback):
            raise InputError(shortfall)
        image = playback.matcher.image()
        facts: Row = {
            "seq": image.seq,
            "time": playback.matcher.time,
            "state_hash": image.state_hash(),
        }
        if playback.has_due_work(self.until):
            image = playback.image_at(self.until.time)
        return image, facts

    def events(self, results: list[str], quiet: bool = True) -> Iterator[tuple[Rows, Catalog]]:
        """Yield the selected events, each batch valid until the next."""
        playback = self.begin()
        batches = self._selected(playback, results, quiet)
        return ((events, playback.matcher.catalog) for events in batches)

    def history(
        self, view: str, results: list[str], quiet: bool = True
    ) -> tuple[tuple[str, ...], Iterator[Iterable[Row]]]:
        """Return the columns and the batches of rows of a view of the history but `events`."""
        if view == "commands":
            frames = dump.command_rows(
                self.folder, self.first or 1, self.until, self.selection, self.follow, self.book
            )
            return dump.COMMAND_COLUMNS, (
                rows for rows in frames if rows and int(rows[0]["time"] or 0) >= self.since
            )
        if view == "trades":
            return order_history.TRADE_COLUMNS, starmap(
                order_history.trade_rows, self.events(results, quiet)
            )
        playback = self.begin()
        if view == "statement":  # whose totals need the earlier events too
            everything = replace(self, first=None, since=0)
            own = statement.Statement(
                playback.matcher, self.selection.accounts, self.first or 0, self.since
            )
            return statement.COLUMNS, own.rows(everything._selected(playback, results, quiet))
        selected = self._selected(playback, results, quiet)
        return order_history.LIFE_COLUMNS, order_history.life_of_order(
            playback, selected, self.selection
        )

    def _selected(self, playback: Playback, results: list[str], quiet: bool) -> Iterator[Rows]:
        for events in self._events(playback, quiet, results):
            yield self._pick(events, playback.matcher.catalog)
        if playback.seq + 1 >= (self.first or 0):
            for events in playback.due_events(self.until):
                yield self._pick(events, playback.matcher.catalog)
        if shortfall := self._shortfall(playback):
            print_notice(shortfall)

    def _pick(self, events: Rows, catalog: Catalog) -> Rows:
        if self.since and len(events) and events[0]["time"] < self.since:
            events = events[events["time"] >= self.since]
        return self.selection.pick(events, catalog)

    def _shortfall(self, playback: Playback) -> str:
        is_short = playback.has_ended and playback.seq < self.until.seq < ENDLESS
        return f"the journal ends at command {playback.seq}, before {self.until.seq}" * is_short

    def _events(self, playback: Playback, quiet: bool, results: list[str]) -> Iterator[Rows]:
        """Yield the events in range, and at the end add the checks' results to a list."""
        wanted = self._checks(playback)
        first = self.first or 0
        with journal_progress(self.folder, "replaying", quiet or self.follow) as progress:
            for events in checks.checked_events(playback, self.until, wanted):
                progress(playback.seq)
                if playback.begun >= first:
                    is_whole = not len(events) or events[0]["seq"] >= first
                    yield events if is_whole else events[events["seq"] >= first]
        results += [check.conclude() for check in wanted]
        self.selection.require_names(playback.matcher.catalog)

    def _checks(self, playback: Playback) -> list[checks.Check]:
        wanted: list[checks.Check] = []
        if self.verify:
            wanted.append(checks.LiveRecord(playback))
        if self.invariant_stride:
            wanted.append(checks.Invariants(playback, self.invariant_stride))
        if self.compare_books:
            wanted.append(checks.OtherBooks(playback))
        return wanted


def print_notice(message: str) -> None:
    """Tell the user, on standard error."""
    print(f"twinbook: {message}", file=sys.stderr)
