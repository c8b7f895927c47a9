"""`twinbook match`: an order file through the embedded engine."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from twinbook.cli import options
from twinbook.engine.structs import Rows


def match(
    file: options.OrderFileArgument,
    config: options.OptionalConfigOption = None,
    tick: options.TickOption = None,
    book: options.BookOption = "pin",
    format: options.FormatOption = None,
    encoding: options.EncodingOption = None,
    decimal_mark: options.DecimalMarkOption = None,
    date_order: options.DateOrderOption = None,
) -> None:
    """Run an order file through the engine, in this process, and print its events.

    Without -c, symbols and accounts are made as they appear, with lot 1.
    """
    from twinbook.cli.orders import OrderFile
    from twinbook.cli.orders.market import with_market
    from twinbook.cli.output import EventPrinter, progress_bar
    from twinbook.engine.matcher import Matcher
    from twinbook.engine.slicer import Slicer

    orders = OrderFile(file, encoding=encoding, decimal_mark=decimal_mark, date_order=date_order)
    matcher = Matcher(book)
    slicer = Slicer(matcher)
    with (
        EventPrinter(format) as printer,
        progress_bar(orders.name, orders.size, hidden=printer.on_terminal) as show_progress,
    ):
        batches = with_market(orders, config, tick)
        for batch in _read_ahead(batches) if orders.rereadable else batches:
            for events in slicer.run(batch, 0):
                printer.write(events, matcher.catalog)
            show_progress(orders.position)


def _read_ahead(batches: Iterator[Rows]) -> Iterator[Rows]:
    """Read each batch while the one before is matched. Not for a pipe, whose read may never end."""
    with ThreadPoolExecutor(1) as reader:
        batch = next(batches, None)
        while batch is not None:
            next_batch = reader.submit(next, batches, None)
            yield batch
            batch = next_batch.result()
