"""`twinbook generate`: a synthetic order file."""

from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.output.files import create
from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import count_commands
from twinbook.engine.model.catalog import Catalog
from twinbook.engine.structs import Rows
from twinbook.ops.harness import venue_flow
from twinbook.ops.harness.workload import FlowScenario, Mix, Workload

MAX_COMMANDS = 2**32 - 1  # all that the binary layout can count
MAX_SYMBOLS = 100_000
VENUE_COLUMNS = ("account", "type", "stop_price", "display_qty", "post_only", "stp")


class FileFormat(StrEnum):
    CSV = "csv"
    JSONL = "jsonl"
    BIN = "bin"


def generate(
    out: Annotated[
        str,
        typer.Argument(
            metavar="OUT", help="Ends in .csv, .jsonl or .bin, then perhaps .gz, .zst or .xz; or -."
        ),
    ],
    commands: Annotated[
        int, typer.Option("--commands", "-n", min=1, max=MAX_COMMANDS, help="How many to write.")
    ] = 100_000,
    scenario: Annotated[
        FlowScenario, typer.Option(help="How far prices move.")
    ] = FlowScenario.NORMAL,
    mix: Annotated[
        Mix,
        typer.Option(
            help="paper: short-lived orders. aged: cancels of any age, sparse ids. venue: aged,"
            " with many accounts and symbols, text ids, self-trade prevention and other types."
        ),
    ] = Mix.PAPER,
    symbols: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_SYMBOLS, help="How many; by default 1, 100 for venue, or those of -c."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same file.")] = 0,
    config: options.OptionalConfigOption = None,
    tick: options.TickOption = None,
    format: Annotated[
        FileFormat | None, typer.Option(help="By default as OUT's name says, or else csv.")
    ] = None,
    settings_out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="With --mix venue, also write its symbols, accounts and risk limits, for -c.",
        ),
    ] = None,
) -> None:
    """Write a synthetic order file: limit and IOC orders, modifies and cancels.

    With -c it uses the venue's symbols, ticks and lots, and for --mix venue its accounts.
    """
    from twinbook.cli.orders import writer
    from twinbook.cli.output import progress_bar

    is_venue = mix == Mix.VENUE
    if settings_out and (config or not is_venue):
        raise InputError("--settings-out needs --mix venue, and does not go with -c")
    if settings_out and Path(settings_out).resolve() == Path(out).resolve():
        raise InputError("--settings-out must name another file than OUT")
    catalog = _catalog(config, tick, symbols, is_venue)
    accounts = len(catalog.accounts) if is_venue else 1
    workload = Workload(
        commands, scenario, mix, symbols or len(catalog.instruments), seed, accounts
    )
    file_format = format or writer.format_of(out)
    if file_format == FileFormat.BIN and is_venue:
        raise InputError("the binary layout has no accounts or text ids; write --mix venue as CSV")
    if file_format == FileFormat.BIN and workload.symbols > 1:
        raise InputError("the binary layout holds one symbol; give --symbols 1, or write CSV")
    named = ["symbol"] if workload.symbols > 1 else []
    columns = ["action", *named, "id", "side", "price", "qty", "tif", *VENUE_COLUMNS * is_venue]
    if settings_out:
        with create(settings_out) as stream:
            stream.write(venue_flow.settings_text(catalog).encode())
    with (
        create(out) as stream,
        progress_bar(out, commands, unit="commands", hidden=out == "-") as show_progress,
    ):
        batches = _with_progress(workload.batches(), show_progress)
        if file_format == FileFormat.BIN:
            writer.write_binary(stream, batches, commands)
        elif file_format == FileFormat.JSONL:
            writer.write_jsonl(stream, batches, catalog, columns)
        else:
            writer.write_csv(stream, batches, catalog, columns)


def _catalog(config: Path | None, tick: str | None, symbols: int | None, is_venue: bool) -> Catalog:
    from twinbook.cli.orders.market import open_market

    market = open_market(config, tick)
    catalog, step = market.catalog, market.tick
    if step is not None:
        usual = venue_flow.SYMBOLS if is_venue else 1
        return venue_flow.catalog_of(symbols or usual, venue_flow.ACCOUNTS, step)
    if symbols and symbols > len(catalog.instruments):
        raise InputError(f"--symbols is {symbols}, but {config} has {len(catalog.instruments)}")
    if is_venue and not catalog.accounts:
        raise InputError(f"--mix venue needs accounts, and {config} lists none")
    return catalog


def _with_progress(batches: Iterator[Rows], show: Callable[[int], None]) -> Iterator[Rows]:
    done = 0
    for batch in batches:
        yield batch
        done += count_commands(batch)
        show(done)
