"""`twinbook match`: an order file through the embedded engine."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from typing import Annotated, TypeVar

import typer

from twinbook.cli import options

log = logging.getLogger("twinbook.match")

Batch = TypeVar("Batch")


def match(
    file: options.OrderFileArgument,
    config: options.OptionalConfigOption = None,
    tick: options.TickOption = None,
    lot: Annotated[
        str | None,
        typer.Option(metavar="L", help="Every symbol's lot, without -c; by default 1."),
    ] = None,
    date: Annotated[
        datetime | None,
        typer.Option(
            metavar="YYYY-MM-DD",
            formats=["%Y-%m-%d"],
            help="The first day of a file whose times have no date.",
        ),
    ] = None,
    book: options.BookOption = "pin",
    format: options.FormatOption = None,
    encoding: options.EncodingOption = None,
    decimal_mark: options.DecimalMarkOption = None,
    date_order: options.DateOrderOption = None,
    ignore_column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Do not read this column. It may be given again."),
    ] = None,
) -> None:
    """Run an order file through the engine, in this process, and print its events.

    Without -c, symbols and accounts are made as they appear.

    A time column runs auctions, expiries and schedules.
    """
    from twinbook.cli.orders import OrderFile
    from twinbook.cli.orders.market import with_market_and_times
    from twinbook.cli.orders.rejections import Rejections
    from twinbook.cli.orders.timed_slicer import TimedSlicer
    from twinbook.cli.output import EventPrinter, progress_bar
    from twinbook.engine.matcher import Matcher

    orders = OrderFile(
        file,
        encoding=encoding,
        decimal_mark=decimal_mark,
        date_order=date_order,
        ignore_columns=ignore_column or (),
    )
    matcher = Matcher(book)
    slicer = TimedSlicer(matcher)
    rejections = Rejections()
    with (
        EventPrinter(format) as printer,
        progress_bar(orders.name, orders.size, hidden=printer.on_terminal) as show_progress,
    ):
        batches = with_market_and_times(orders, config, tick, lot, date.date() if date else None)
        for batch in _read_ahead(batches) if orders.rereadable else batches:
            for events in slicer.run_timed(*batch):
                printer.write(events, matcher.catalog)
                rejections.count(events)
            show_progress(orders.position)
    if summary := rejections.summary(config is not None, matcher.time > 0):
        log.warning("%s: %s", orders.name, summary)


def _read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Read each batch while the one before is matched. Not for a pipe, whose read may never end."""
    with ThreadPoolExecutor(1) as reader:
        batch = next(batches, None)
        while batch is not None:
            next_batch = reader.submit(next, batches, None)
            yield batch
            batch = next_batch.result()
