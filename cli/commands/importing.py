"""`twinbook import`: an exchange's order-by-order data as an order file."""

import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from twinbook.cli.importing import detect
from twinbook.cli.importing.source import Source
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.structs import Rows

if TYPE_CHECKING:
    from twinbook.cli.importing.conversion import Job


class Origin(StrEnum):
    lobster = "lobster"
    itch = "itch"
    databento = "databento"


def import_file(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="LOBSTER messages, ITCH 5.0 or Databento MBO; - is standard input.",
        ),
    ],
    out: Annotated[
        str,
        typer.Argument(metavar="OUT", help="CSV, or .csv.gz, .zst or .xz; - is standard output."),
    ],
    origin: Annotated[
        Origin | None, typer.Option("--from", help="The format, if it is not recognised.")
    ] = None,
    symbol: Annotated[
        list[str] | None,
        typer.Option(metavar="S", help="Take only this symbol; may be repeated. Names LOBSTER's."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Match OUT, and count the exchange's trades that recur.")
    ] = False,
    orderbook: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="LOBSTER's order book file, if it is not beside FILE."),
    ] = None,
    no_orderbook: Annotated[
        bool, typer.Option("--no-orderbook", help="Use LOBSTER's messages alone.")
    ] = False,
    date: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="The day, if the file's name does not give it."),
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="Of the file's midnight. Nasdaq's is America/New_York."),
    ] = None,
) -> None:
    """Turn an exchange's order-by-order data into an order file with times."""
    from twinbook.cli.importing import lobster
    from twinbook.cli.importing.conversion import Job
    from twinbook.cli.orders.decompression import decompressed
    from twinbook.cli.orders.writer import format_of

    is_file = out != "-" and (Path(out).is_file() or not Path(out).exists())
    if format_of(out) != "csv" or Path(out).suffix.lower() in (".json", ".parquet", ".xlsx"):
        raise InputError(f"import writes CSV, so {out} needs a name like orders.csv")
    if check and not is_file:
        raise InputError("--check reads OUT again, so OUT must be a regular file")
    source = Source(file, decompressed)
    format = origin.value if origin else detect.detect(source.name, source.start)
    if format is None:
        raise source.error(
            "at its start",
            "this is not LOBSTER's message file, ITCH 5.0 or Databento's DBN; "
            "if it should be, --from lobster, itch or databento will say what is wrong",
        )
    if orderbook and (no_orderbook or format != "lobster"):
        raise InputError(
            "--orderbook goes only with LOBSTER's messages, and not with --no-orderbook"
        )
    beside = lobster.book_beside(source.path) if format == "lobster" else None
    book_path = None if no_orderbook else orderbook or beside
    book = Source(book_path, decompressed) if book_path else None
    for each in filter(None, (source, book)):
        each.refuse_as_output(out)
    if beside and Path(out).resolve() == beside.resolve():
        raise InputError(
            f"{out} is LOBSTER's order book file; give another name for the order file"
        )
    job = Job(source, format, book, symbol or [], date, time_zone)
    _run(job, out, Path(out).resolve().parent if is_file else None, check)


def _run(job: "Job", out: str, folder: Path | None, is_checked: bool) -> None:
    from twinbook.cli.importing.check import Check
    from twinbook.cli.importing.conversion import convert
    from twinbook.cli.importing.report import DEFAULT_TICK
    from twinbook.cli.output.files import create
    from twinbook.cli.output.formats import printable
    from twinbook.cli.output.progress import progress_bar

    def say(line: str) -> None:
        print(printable(line), file=sys.stderr if out == "-" else sys.stdout)

    with ExitStack() as cleanup:
        with (
            create(out) as stream,
            progress_bar(job.source.name, job.source.size, hidden=out == "-") as show_progress,
        ):
            check = (
                Check(cleanup.enter_context(tempfile.TemporaryFile(dir=folder)))
                if is_checked
                else None
            )
            report = convert(job, stream, check, folder, show_progress)
        with_book = f", with {job.book.name}" if job.book else ""
        say(f"Read {report.messages:,} messages of {detect.DESCRIPTIONS[job.format]}{with_book}.")
        for line in report.lines():
            say(line)
        tick = "" if report.tick == DEFAULT_TICK else f" --tick {report.tick:f}"
        command = f"twinbook match {shlex.quote(out)}{tick}"
        say(f"Wrote {report.commands:,} commands. To run them: {command}")
        if check:
            check.compare(_events(out, f"{report.tick:f}"), report.price_step)
            say(report.verdict(check.reproduced))
            if check.other_trades or check.refused:
                raise TwinbookError(
                    f"the engine also made {check.other_trades:,} trades that the exchange did not,"
                    f" and rejected {check.refused:,} commands"
                )


def _events(path: str, tick: str) -> Iterator[Rows]:
    """Match an order file as `twinbook match` does."""
    from twinbook.cli.orders import OrderFile
    from twinbook.cli.orders.market import with_market_and_times
    from twinbook.cli.orders.timed_slicer import TimedSlicer
    from twinbook.engine.matcher import Matcher

    slicer = TimedSlicer(Matcher("ladder"))
    for batch in with_market_and_times(OrderFile(path), None, tick):
        yield from slicer.run_timed(*batch)
