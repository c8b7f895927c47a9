"""What `twinbook replay` does, once its options have been read."""

import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from twinbook.cli.audit.options import journal_progress
from twinbook.cli.audit.tables import Output, declare_columns, print_batches, print_report
from twinbook.cli.output import COLUMNS, EventPrinter
from twinbook.engine.errors import InputError
from twinbook.engine.layout import Rows
from twinbook.ops.audit import checks, dump, history, state
from twinbook.ops.audit.playback import ENDLESS, Moment, Playback, snapshot_before
from twinbook.ops.audit.selection import Selection
from twinbook.ops.audit.spelling import Row
from twinbook.snapshot.data_folder import DataFolder

VIEWS = ("events", "trades", "commands", "life", *state.VIEWS)


@dataclass(frozen=True, kw_only=True)
class Replay:
    folder: DataFolder
    book: str
    first: int | None
    until: Moment
    follow: bool
    selection: Selection
    verify: bool
    invariant_stride: int | None
    compare_books: bool

    @property
    def has_checks(self) -> bool:
        return self.verify or self.compare_books or self.invariant_stride is not None

    def begin(self) -> Playback:
        """Return a playback that stands before the first command wanted."""
        before = Moment(self.first - 1, self.until.time) if self.first else Moment(0)
        playback = Playback(
            self.folder, self.book, snapshot_before(self.folder, before), self.follow
        )
        playback.require_start_by(before if self.first else self.until)
        if playback.start and not self.first:
            _say(f"the journal is shortened: replaying from the snapshot at {playback.start}")
        return playback

    def check(self) -> None:
        """Run the checks, and print only what they found."""
        verdicts: list[str] = []
        deque(self._events(self.begin(), False, verdicts), maxlen=0)
        print("\n".join(verdicts))

    def show(self, view: str, output: Output, levels: int | None) -> None:
        """Print one of `VIEWS`. What any checks found goes to standard error."""
        verdicts: list[str] = []
        if view == "commands":
            rows = dump.command_rows(
                self.folder, self.first or 1, self.until, self.selection, self.follow
            )
            print_batches(output, view, dump.COMMAND_COLUMNS, rows)
        elif view in state.VIEWS:
            self._show_state(view, output, levels, verdicts)
        else:
            self._show_history(view, output, verdicts)
        for verdict in verdicts:
            _say(verdict)

    def _show_state(
        self, view: str, output: Output, levels: int | None, verdicts: list[str]
    ) -> None:
        if self.has_checks or self.first:
            playback = self.begin()
        else:
            playback = Playback(self.folder, self.book, snapshot_before(self.folder, self.until))
            playback.require_start_by(self.until)
        deque(self._events(playback, False, verdicts), maxlen=0)
        if shortfall := self._shortfall(playback):
            raise InputError(shortfall)
        image = playback.matcher.image()
        facts: Row = {
            "seq": image.seq,
            "time": playback.matcher.time,
            "state_hash": image.state_hash(),
        }
        print_report(output, state.StateView(image, self.selection).report(view, levels), facts)

    def _show_history(self, view: str, output: Output, verdicts: list[str]) -> None:
        playback = self.begin()
        matcher = playback.matcher
        batches = self._events(playback, output.on_terminal, verdicts)
        picked = (self.selection.pick(events, matcher.catalog) for events in batches)
        if view == "life":
            lives = history.life_of_order(playback, picked, self.selection)
            print_batches(output, view, history.LIFE_COLUMNS, lives)
        elif view == "trades":
            trades = (history.trade_rows(events, matcher.catalog) for events in picked)
            print_batches(output, view, history.TRADE_COLUMNS, trades)
        else:
            declare_columns(output, COLUMNS)
            with EventPrinter(output.format, output.stream) as printer:
                for events in picked:
                    printer.write(events, matcher.catalog)
        if shortfall := self._shortfall(playback):
            _say(shortfall)

    def _shortfall(self, playback: Playback) -> str:
        is_short = playback.has_ended and playback.seq < self.until.seq < ENDLESS
        return f"the journal ends at command {playback.seq}, before {self.until.seq}" * is_short

    def _events(self, playback: Playback, quiet: bool, verdicts: list[str]) -> Iterator[Rows]:
        """Yield the events in range, and at the end add the checks' verdicts to a list."""
        wanted = self._checks(playback)
        first = self.first or 0
        with journal_progress(self.folder, "replaying", quiet or self.follow) as progress:
            for events in checks.checked_events(playback, self.until, wanted):
                progress(playback.seq)
                if playback.seq >= first:
                    is_whole = not len(events) or events[0]["seq"] >= first
                    yield events if is_whole else events[events["seq"] >= first]
        verdicts += [check.conclude() for check in wanted]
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


def _say(message: str) -> None:
    print(f"twinbook: {message}", file=sys.stderr)
