"""The replay of several partitions side by side, with their rows printed in order of time.

Rows of equal time come in the order in which the partitions were named.
"""

import heapq
import io
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from twinbook.cli.audit.json_document import as_lines
from twinbook.cli.audit.replay_runner import Replay, print_notice
from twinbook.cli.audit.tables import Output, declare_columns, print_batches, put
from twinbook.cli.output import COLUMNS, EventPrinter
from twinbook.cli.output.formats import Csv, JsonLines
from twinbook.engine import records
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.model.events import decode_events, without_answers
from twinbook.engine.records import EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.audit import order_history, views
from twinbook.ops.audit.formatting import Row
from twinbook.ops.audit.selection import Selection

PARTITION = "partition"
BLOCKS_PER_WRITE = 64


@dataclass(frozen=True)
class _PartitionSelection(Selection):
    """A selection that accepts a name that one partition lacks, so long as another has it."""

    found: Catalog = field(default_factory=Catalog)

    def require_names(self, catalog: Catalog) -> None:
        for instrument in catalog.instruments:
            self.found.add_instrument(instrument)
        for account in catalog.accounts:
            self.found.add_account(account)


class MergedReplay:
    """One `Replay` for each partition, merged into one output with a `partition` column."""

    def __init__(self, replays: Mapping[str, Replay]) -> None:
        self._selection = next(iter(replays.values())).selection
        self._partition_selection = _PartitionSelection(**vars(self._selection))
        self._replays = {
            name: replace(replay, selection=self._partition_selection)
            for name, replay in replays.items()
        }
        self._results: dict[str, list[str]] = {name: [] for name in replays}

    def results(self) -> Iterator[str]:
        """Run the checks on each partition in turn, and yield what they found."""
        for name, replay in self._replays.items():
            try:
                yield from (f"{name}: {result}" for result in replay.results())
            except TwinbookError as error:
                raise TwinbookError(f"{name}: {error}") from error

    def show(self, view: str, output: Output, levels: int | None) -> None:
        """Print a view of all the partitions. What any checks found goes to standard error."""
        if view in views.VIEWS:
            self._show_states(view, output, levels)
        elif view == "events" and output.format != "table":
            with as_lines(output, view) as lines:
                self._show_lines(lines)
        else:
            self._show_rows(view, output)
        self._selection.require_names(self._partition_selection.found)
        for name, results in self._results.items():
            for result in results:
                print_notice(f"{name}: {result}")

    def _show_states(self, view: str, output: Output, levels: int | None) -> None:
        """A partition that has been upgraded has more columns than one that has not."""
        reports = {
            name: replay.state(view, levels, self._results[name])[0]
            for name, replay in self._replays.items()
        }
        columns = max((each.columns for each in reports.values()), key=len)
        batches = (_with_partition(name, [each.rows]) for name, each in reports.items())
        print_batches(output, view, (PARTITION, *columns), batches)

    def _show_rows(self, view: str, output: Output) -> None:
        streams = []
        columns: tuple[str, ...] = COLUMNS
        missing: list[InputError] = []
        for name, replay in self._replays.items():
            if view == "events":
                batches = _event_rows(replay.events(self._results[name]))
            else:
                columns, batches = replay.history(view, self._results[name])
            streams.append(_with_partition(name, _unless_no_such_order(batches, missing)))
        merged = heapq.merge(*streams, key=itemgetter("time"))
        print_batches(output, view, (PARTITION, *columns), [merged])
        if len(missing) == len(streams):
            raise missing[0]

    def _show_lines(self, output: Output) -> None:
        """Print events by the fast path: each partition formats its own, and lines are merged."""
        declare_columns(output, (PARTITION, *COLUMNS))
        streams = [
            _timed_lines(name, output.format, replay.events(self._results[name]))
            for name, replay in self._replays.items()
        ]
        put(output, f"{PARTITION},{Csv.header}".encode() * (output.format == "csv"))
        merged = heapq.merge(*streams, key=itemgetter(0))
        blocks: list[bytes] = []
        while True:
            try:
                blocks.extend(block for _, block in islice(merged, BLOCKS_PER_WRITE))
            finally:  # all that came before any damage is printed
                put(output, b"".join(blocks))
            if not blocks:
                return
            blocks.clear()


def _with_partition(name: str, batches: Iterable[Iterable[Row]]) -> Iterator[Row]:
    return (row | {PARTITION: name} for row in chain.from_iterable(batches))


def _unless_no_such_order(
    batches: Iterable[Iterable[Row]], missing: list[InputError]
) -> Iterator[Iterable[Row]]:
    try:
        yield from batches
    except order_history.NoSuchOrder as error:
        missing.append(error)


def _event_rows(batches: Iterator[tuple[Rows, Catalog]]) -> Iterator[Iterable[Row]]:
    for events, catalog in batches:
        decoded = decode_events(without_answers(events), catalog)
        yield ({column: getattr(event, column) for column in COLUMNS} for event in decoded)


def _timed_lines(
    name: str, format: str, batches: Iterator[tuple[Rows, Catalog]]
) -> Iterator[tuple[int, bytes]]:
    """Yield the lines of each timestamp, with the partition as their first column."""
    if format == "csv":
        old, new = b"\n", f"\n{Csv().text(name)},".encode()
    else:
        old, new = b"\n{", f'\n{{"{PARTITION}":{JsonLines().text(name)},'.encode()
    buffer = io.BytesIO()
    printer = EventPrinter(format, buffer)
    printer.write(records.Event.zeros(0), Catalog())  # to be rid of the header
    for events, catalog in batches:
        buffer.seek(0)
        buffer.truncate()
        printer.write(events, catalog)
        events = without_answers(events)
        if len(times := events["time"][events["kind"] != EventKind.TEXT.value]):
            text = (b"\n" + buffer.getvalue()[:-1]).replace(old, new)[1:] + b"\n"
            line_ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1
            lasts = np.flatnonzero(np.diff(times, append=-1))
            ends = line_ends[lasts].tolist()
            for time, start, end in zip(times[lasts].tolist(), [0, *ends], ends, strict=False):
                yield time, text[start:end]
