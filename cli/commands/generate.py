"""`twinbook generate`: a synthetic order file."""

from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.output.files import create
from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Catalog, Instrument, Step
from twinbook.engine.structs import Rows
from twinbook.ops.harness.workload import FlowScenario, Mix, Workload

MAX_COMMANDS = 2**32 - 1  # all that the binary layout can count
MAX_SYMBOLS = 100_000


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
        Mix, typer.Option(help="paper: short-lived orders. aged: cancels of any age, sparse ids.")
    ] = Mix.PAPER,
    symbols: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_SYMBOLS, help="How many; by default 1, or all those of -c."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same file.")] = 0,
    config: options.OptionalConfigOption = None,
    tick: options.TickOption = None,
    format: Annotated[
        FileFormat | None, typer.Option(help="By default as OUT's name says, or else csv.")
    ] = None,
) -> None:
    """Write a synthetic order file: limit and IOC orders, modifies and cancels.

    With -c it uses the venue's symbols, ticks and lots.
    """
    from twinbook.cli.orders import writer
    from twinbook.cli.output import progress_bar

    catalog = _catalog(config, tick, symbols)
    workload = Workload(commands, scenario, mix, symbols or len(catalog.instruments), seed)
    file_format = format or writer.format_of(out)
    if file_format == FileFormat.BIN and workload.symbols > 1:
        raise InputError("the binary layout holds one symbol; give --symbols 1, or write CSV")
    named = ["symbol"] if workload.symbols > 1 else []
    columns = ["action", *named, "id", "side", "price", "qty", "tif"]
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


def _catalog(config: Path | None, tick: str | None, symbols: int | None) -> Catalog:
    from twinbook.cli.orders.market import open_market

    catalog, _, step = open_market(config, tick)
    if step is not None:
        names = (f"SYM{number + 1}" for number in range(symbols or 1))
        return Catalog(Instrument(name, step, Step.of(1)) for name in names)
    if symbols and symbols > len(catalog.instruments):
        raise InputError(f"--symbols is {symbols}, but {config} has {len(catalog.instruments)}")
    return catalog


def _with_progress(batches: Iterator[Rows], show: Callable[[int], None]) -> Iterator[Rows]:
    done = 0
    for batch in batches:
        yield batch
        done += len(batch)
        show(done)
