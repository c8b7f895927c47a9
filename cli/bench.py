"""`twinbook bench`: how fast things run on this machine."""

import json
from typing import Annotated

import typer

from twinbook.cli import options

app = typer.Typer(help="Measure speed on this machine.", no_args_is_help=True)


@app.command()
def engine(
    file: options.OrderFileArgument,
    config: options.OptionalConfigOption = None,
    tick: options.TickOption = None,
    book: options.BookOption = "pin",
    rounds: Annotated[int, typer.Option(min=1, help="Timed runs; the median counts.")] = 5,
    as_json: options.JsonOption = False,
    encoding: options.EncodingOption = None,
    decimal_mark: options.DecimalMarkOption = None,
    date_order: options.DateOrderOption = None,
) -> None:
    """Time the engine alone, writing its events, on an order file held in memory.

    A first run checks the events and the book. Every timed run must give the same events.
    """
    from twinbook.cli.orders import OrderFile
    from twinbook.cli.orders.market import with_market
    from twinbook.cli.output import progress_bar
    from twinbook.ops.bench.engine import measure

    orders = OrderFile(file, encoding=encoding, decimal_mark=decimal_mark, date_order=date_order)
    batches = []
    with progress_bar(orders.name, orders.size) as show_progress:
        for batch in with_market(orders, config, tick):
            batches.append(batch)
            show_progress(orders.position)
    with progress_bar("timing", rounds, unit="runs") as show_progress:
        figures = measure(batches, book, rounds, show_progress)
    print_figures(figures, as_json)


@app.command()
def venue(
    file: options.OrderFileArgument,
    tick: options.TickOption = None,
    durability: options.DurabilityOption = options.Durability.DISK,
    as_json: options.JsonOption = False,
    encoding: options.EncodingOption = None,
    decimal_mark: options.DecimalMarkOption = None,
    date_order: options.DateOrderOption = None,
) -> None:
    """Time a scratch pair in the temporary folder, client to client, on a file held in memory.

    Afterwards every event that the client got is checked against a replay of the standby's journal.
    """
    from twinbook.cli.orders import Listings, OrderFile
    from twinbook.cli.orders.market import DEFAULT_ACCOUNT, tick_of
    from twinbook.engine.catalog import Catalog
    from twinbook.ops.throughput import measure_pair

    orders = OrderFile(file, encoding=encoding, decimal_mark=decimal_mark, date_order=date_order)
    catalog = Catalog(accounts=[DEFAULT_ACCOUNT])
    for _ in orders.batches(catalog, Listings(tick_of(tick), accounts=True)):
        pass  # to find the symbols and accounts
    print_figures(measure_pair(catalog, list(orders.batches(catalog)), durability), as_json)


def print_figures(figures: dict[str, int | float | str], as_json: bool) -> None:
    """Print a benchmark's result."""
    if as_json:
        print(json.dumps(figures))
        return
    width = max(map(len, figures))
    for name, value in figures.items():
        shown = value if isinstance(value, str) else f"{value:,}"
        print(f"{name.replace('_', ' '):{width}}  {shown}")
