"""`twinbook bench`: how fast things run on this machine."""

import json
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.help import App
from twinbook.engine.errors import InputError
from twinbook.engine.structs import Rows
from twinbook.ops.harness.workload import Mix

MAX_COMMANDS = 20_000_000  # of synthetic flow, which takes up to 6 GiB
SHARED_FIGURES = ("rounds", "book")

app = App("Measure speed on this machine.")


@app.command()
def engine(
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="An order file; without one, synthetic flow."),
    ] = None,
    commands: Annotated[
        int,
        typer.Option("--commands", "-n", min=1, max=MAX_COMMANDS, help="How many, without a file."),
    ] = 1_000_000,
    config: Annotated[
        Path | None, options.config_option(f"The file's market; {options.FOUND_CONFIG}.")
    ] = None,
    tick: options.TickOption = None,
    book: options.BookOption = "pin",
    rounds: Annotated[int, typer.Option(min=1, help="Timed runs; the median counts.")] = 5,
    resting: Annotated[
        int | None,
        typer.Option(min=1, help="Also measure memory and stalls, with this many resting orders."),
    ] = None,
    as_json: options.JsonOption = False,
    encoding: options.EncodingOption = None,
    decimal_mark: options.DecimalMarkOption = None,
    date_order: options.DateOrderOption = None,
) -> None:
    """Time the engine alone, writing its events, on an order file held in memory.

    Without a file it times `generate`'s plain flow, and its venue mix under all six risk limits.

    A first run checks the events and the book. Every timed run must give the same events. A last
    one times each command alone.
    """
    from twinbook.cli.orders import OrderFile
    from twinbook.cli.orders.market import with_market
    from twinbook.cli.output import progress_bar
    from twinbook.ops.bench import large_state
    from twinbook.ops.bench.engine import measure, synthetic_flow

    def timed(batches: list[Rows]) -> dict[str, int | float | str]:
        with progress_bar("timing", rounds, unit="runs") as show_progress:
            return measure(batches, book, rounds, show_progress)

    if file is None:
        if config or tick:
            raise InputError("-c and --tick describe an order file, so give one")
        figures = timed(synthetic_flow(commands, Mix.PAPER))
        of_venue = timed(synthetic_flow(commands, Mix.VENUE)).items()
        figures |= {f"venue_{name}": each for name, each in of_venue if name not in SHARED_FIGURES}
    else:
        orders = OrderFile(
            file, encoding=encoding, decimal_mark=decimal_mark, date_order=date_order
        )
        config, batches = config or (None if tick else options.find_market()), []
        with progress_bar(orders.name, orders.size) as show_progress:
            for batch in with_market(orders, config, tick):
                batches.append(batch)
                show_progress(orders.position)
        figures = timed(batches)
    if resting:
        figures |= large_state.measure(book, resting)
    print_figures(figures, as_json)


@app.command()
def venue(
    file: options.OrderFileArgument,
    tick: options.TickOption = None,
    durability: options.DurabilityOption = options.Durability.DISK,
    partitions: Annotated[
        int, typer.Option(min=1, max=64, help="A pair for each; they share out the symbols.")
    ] = 1,
    rate: Annotated[
        int | None, typer.Option(min=1, help="Offer this many commands a second, and time each.")
    ] = None,
    one_by_one: Annotated[
        bool, typer.Option("--one-by-one", help="Time the first 5,000 with one in flight.")
    ] = False,
    restart: Annotated[
        int | None,
        typer.Option(
            metavar="ORDERS",
            min=1,
            help="Time a restart, from a snapshot of this many orders with the file after it.",
        ),
    ] = None,
    as_json: options.JsonOption = False,
    encoding: options.EncodingOption = None,
    decimal_mark: options.DecimalMarkOption = None,
    date_order: options.DateOrderOption = None,
) -> None:
    """Time a scratch pair in the temporary folder, client to client, on a file held in memory.

    It sends flat out, beside two processes that only write and sync, unless told otherwise.
    Afterwards every event that the client got is checked against a replay of the standby's journal.
    """
    from twinbook.cli.orders import Listings, OrderFile
    from twinbook.cli.orders.market import DEFAULT_ACCOUNT, tick_of
    from twinbook.engine.model.catalog import Catalog
    from twinbook.ops.bench import pair
    from twinbook.ops.bench.restart import measure_restart

    if bool(rate) + one_by_one + bool(restart) > 1:
        raise InputError("choose one of --rate, --one-by-one and --restart")
    if restart and partitions > 1:
        raise InputError("--restart times one pair, so it takes no --partitions")
    orders = OrderFile(file, encoding=encoding, decimal_mark=decimal_mark, date_order=date_order)
    catalog = Catalog(accounts=[DEFAULT_ACCOUNT])
    for _ in orders.batches(catalog, Listings(tick_of(tick), accounts=True)):
        pass  # to find the symbols and accounts
    load = (catalog, list(orders.batches(catalog)), durability)
    if restart:
        figures = measure_restart(*load, restart)
    elif rate:
        figures = pair.measure_at_rate(*load, partitions, rate)
    else:
        figures = (pair.measure_one_by_one if one_by_one else pair.measure_pair)(*load, partitions)
    print_figures(figures, as_json)


def print_figures(figures: dict[str, int | float | str], as_json: bool) -> None:
    """Print a benchmark's result."""
    if as_json:
        print(json.dumps(figures))
        return
    width = max(map(len, figures))
    for name, value in figures.items():
        shown = value if isinstance(value, str) else f"{value:,}"
        print(f"{name.replace('_', ' '):{width}}  {shown}")
