"""`twinbook send`: an order file to a running venue."""

from typing import Annotated

import typer

from twinbook.cli import options


def send(
    file: options.OrderFileArgument,
    config: options.ConfigOption,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Finish a file whose sending was cut short, exactly once."),
    ] = False,
    rate: Annotated[
        float | None,
        typer.Option(metavar="N", min=0.001, help="Commands a second; by default, flat out."),
    ] = None,
    format: options.FormatOption = None,
    timeout: Annotated[
        float,
        typer.Option(metavar="SECONDS", min=0.1, help="Give up after so long with no answer."),
    ] = 60.0,
    cancel_on_disconnect: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=0,
            help="Cancel the file's orders when this command ends, or has been cut off so long.",
        ),
    ] = None,
    encoding: options.EncodingOption = None,
    decimal_mark: options.DecimalMarkOption = None,
    date_order: options.DateOrderOption = None,
    ignore_column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Do not read this column. It may be given again."),
    ] = None,
) -> None:
    """Send an order file in its order, and print its events as they arrive, across any failover.

    Nothing is sent of a file with an unreadable row; standard input is sent up to that row.
    """
    from twinbook.cli.orders import OrderFile
    from twinbook.cli.output import EventPrinter
    from twinbook.cli.sending.run import send_file
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue

    venue = Venue(load_venue(config))
    orders = OrderFile(
        file,
        encoding=encoding,
        decimal_mark=decimal_mark,
        date_order=date_order,
        ignore_columns=ignore_column or (),
    )
    with EventPrinter(format) as printer:
        send_file(
            venue,
            orders,
            printer,
            rate,
            resume,
            timeout_s=timeout,
            cancel_on_disconnect_s=cancel_on_disconnect,
        )
