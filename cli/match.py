"""`twinbook match`: an order file through the embedded engine."""

from twinbook.cli import options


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

    orders = OrderFile(file, encoding=encoding, decimal_mark=decimal_mark, date_order=date_order)
    matcher = Matcher(book)
    with (
        EventPrinter(format) as printer,
        progress_bar(orders.name, orders.size, hidden=printer.on_terminal) as show_progress,
    ):
        for batch in with_market(orders, config, tick):
            printer.write(matcher.apply(batch, 0), matcher.catalog)
            show_progress(orders.position)
