"""An import from end to end: the choice of a reader, and the passes over its messages."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from twinbook.cli.importing import databento, days, detect, itch, lobster
from twinbook.cli.importing.books import RowKind
from twinbook.cli.importing.check import Check
from twinbook.cli.importing.inference import with_inferred_orders
from twinbook.cli.importing.messages import Reading
from twinbook.cli.importing.report import Report
from twinbook.cli.importing.source import Source
from twinbook.cli.importing.translator import Translator
from twinbook.cli.importing.writer import Writer
from twinbook.engine.errors import InputError
from twinbook.engine.structs import Rows


@dataclass
class Job:
    """A file to import, and what the user has said about it."""

    source: Source
    format: detect.Format
    book: Source | None
    symbols: list[str]
    date: str | None
    time_zone: str | None

    def open(self) -> Reading:
        """Return the file's messages, of which none has been read yet."""
        if self.format == "databento":
            if self.date or self.time_zone:
                raise InputError(
                    "Databento's times have their date, so leave out --date and --time-zone"
                )
            return databento.read(self.source, self.symbols)
        if self.format == "itch":
            zone = self.time_zone or itch.zone_of(self.source)
            return itch.read(self.source, self.symbols, days.midnight(self.source, self.date, zone))
        midnight = days.midnight(self.source, self.date, self.time_zone or days.NASDAQ_ZONE)
        return lobster.read(self.source, self.book, self.symbols, midnight)


def convert(
    job: Job,
    stream: IO[bytes],
    check: Check | None,
    folder: Path | None,
    show_progress: Callable[[int], None],
) -> Report:
    """Write a job's order file to `stream`, with any temporary files in `folder`."""
    reading, messages, commands = job.open(), 0, 0

    def counted(batches: Iterator[Rows]) -> Iterator[Rows]:
        nonlocal messages
        for batch in batches:
            messages += len(batch)
            show_progress(job.source.position)
            yield batch
        reading.symbols.require_wanted(job.source.name)

    batches = reading.batches = counted(reading.batches)
    if reading.describes_orders:
        batches = with_inferred_orders(reading, folder)
    first = list(itertools.islice(batches, 1))  # by now, any inference has met every symbol
    by_account = reading.has_ids_by_stock and len(reading.symbols.names[1:]) > 1
    writer, translator = Writer(stream, reading.symbols, by_account), Translator(reading)
    for rows in _rows(job, reading, translator, itertools.chain(first, batches)):
        writer.write(rows)
        commands += int((rows["kind"] != RowKind.TRADE).sum())
        if check:
            check.expect(rows)
    return Report(messages, commands, translator.counts, translator.price_step)


def _rows(
    job: Job, reading: Reading, translator: Translator, batches: Iterator[Rows]
) -> Iterator[Rows]:
    if job.book and reading.depth:
        for messages, depth in _with_depth(batches, reading.depth, job.book):
            yield from translator.translate(messages, depth)
    else:
        for messages in batches:
            yield from translator.translate(messages)
    yield translator.finish()


def _with_depth(
    batches: Iterator[Rows], tables: Iterator[Rows], book: Source
) -> Iterator[tuple[Rows, Rows]]:
    """Pair messages with the lines of the order book file: one for each that was not inferred."""
    lines, depth = 0, np.zeros((0, 0), np.int64)
    advice = "give the order book file of these messages, or --no-orderbook"
    for messages in batches:
        ends, start = np.flatnonzero(messages["is_inferred"] == 0) + 1, 0
        while len(ends):
            if not len(depth):
                depth = next(tables, depth)
            if not len(depth):
                raise book.error(f"after {lines:,} books", f"it ends before the messages; {advice}")
            count = min(len(ends), len(depth))
            end = ends[count - 1] if count < len(ends) else len(messages)
            yield messages[start:end], depth[:count]
            start, ends, depth, lines = end, ends[count:], depth[count:], lines + count
    if len(depth) or next(tables, None) is not None:
        raise book.error(f"after {lines:,} books", f"it goes on after the last message; {advice}")
