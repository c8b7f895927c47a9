"""The arguments and options of the commands that read a data folder."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinbook.engine.errors import InputError
from twinbook.engine.model.times import DAY

if TYPE_CHECKING:
    from twinbook.ops.audit.frame_reader import Progress
    from twinbook.ops.audit.playback import StopPoint
    from twinbook.ops.audit.selection import Selection
    from twinbook.snapshot.data_folder import DataFolder

STATE_VIEWS = (
    "depth, orders, accounts, positions, balances, assets, movements, instruments, venue, senders,"
    " busts, tree, chains"
)
IMAGE_SUFFIXES = (".png", ".svg", ".pdf")
RANGE, FILTERS = "Range", "Filters, each of which may be repeated"


def _filter(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel=FILTERS)


def _seq(name: str, lowest: int, help: str) -> Any:
    return typer.Option(name, metavar="SEQ", min=lowest, help=help, rich_help_panel=RANGE)


DataArgument = Annotated[
    Path,
    typer.Argument(
        metavar="DATADIR",
        help="A node's data folder, a venue's folder, a backup, or a journal alone.",
    ),
]
SnapshotsArgument = Annotated[
    Path,
    typer.Argument(
        metavar="DATADIR",
        help="A node's data folder, a venue's folder, a backup, a folder of snapshots, or one.",
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out",
        "-o",
        metavar="FILE",
        help="Write .csv or .jsonl (also .gz, .zst, .xz) or .parquet.",
    ),
]
PlotOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Draw to .png, .svg or .pdf; needs the plots extra."),
]
FromTimeOption = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="Begin at this time, like 2026-03-04T09:30:00; UTC unless it has an offset.",
        rich_help_panel=RANGE,
    ),
]
FromOption = Annotated[int | None, _seq("--from", 1, "Begin at this command.")]
UntilOption = Annotated[int | None, _seq("--until", 0, "Stop after this command.")]
UntilTimeOption = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="Stop at this time, like 2026-03-04T16:30:00; UTC unless it has an offset.",
        rich_help_panel=RANGE,
    ),
]
LevelsOption = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=2**31, help="Only the N best prices of each side."),
]
SymbolsOption = Annotated[list[str] | None, _filter("--symbol", "NAME", "Only this instrument.")]
AccountsOption = Annotated[list[str] | None, _filter("--account", "NAME", "Only this account.")]
OrdersOption = Annotated[list[str] | None, _filter("--order", "ID", "Only orders with this id.")]
EventsOption = Annotated[list[str] | None, _filter("--event", "KIND", "Only events of this kind.")]


def open_folder(path: Path) -> "DataFolder":
    """Return the journal that a user named, with its snapshots."""
    from twinbook.ops.audit.folders import data_folder

    return data_folder(path)


def open_snapshots(path: Path) -> "DataFolder":
    """Return the snapshots that a user named, with their journal if there is one."""
    from twinbook.ops.audit.folders import snapshot_folder

    return snapshot_folder(path)


def stop_point_of(until: int | None, until_time: str | None) -> "StopPoint":
    """Return where the options say to stop."""
    from twinbook.ops.audit.playback import ENDLESS, StopPoint

    time = ENDLESS if until_time is None else _time_of(until_time, "--until-time")
    return StopPoint(ENDLESS if until is None else min(until, ENDLESS), time)


def start_time_of(from_time: str | None, first: int | None, until: "StopPoint") -> int:
    """Return the time at which the options say to begin, or 0. A date alone is that day's start."""
    if from_time is None:
        return 0
    if first is not None:
        raise InputError("--from-time does not go with another beginning")
    time = _time_of(from_time, "--from-time")
    if not time % DAY and not re.search(r":|\d[tT]\d|\d{9}", from_time):
        time -= DAY
    if time > until.time:
        raise InputError("--until-time is before --from-time")
    return time


def image_path_of(plot: Path | None, out: Path | None, has_format: bool) -> Path | None:
    """Return the image that the options ask for, which the name of an --out file may do too."""
    if plot is None and out and out.suffix.lower() in IMAGE_SUFFIXES:
        plot, out = out, None
    if plot and (out or has_format):
        raise InputError("an image takes no --out, --format or --json")
    if plot and plot.suffix.lower() not in IMAGE_SUFFIXES:
        raise InputError(f"the name of an image must end in {' or '.join(IMAGE_SUFFIXES)}: {plot}")
    return plot


def _time_of(text: str, option: str) -> int:
    from twinbook.cli.orders.dates import parse_time

    try:
        return parse_time(text, option)
    except ValueError as error:
        hint = "write it like 2026-03-04T16:30:00"
        raise InputError(str(error).replace("give --date-order dmy or mdy", hint)) from None


def selection_of(*filters: list[str] | None) -> "Selection":
    """Return what the options for symbols, accounts, orders and events select."""
    from twinbook.ops.audit.selection import Selection

    return Selection(*(tuple(values or ()) for values in filters))


@contextmanager
def journal_progress(
    folder: "DataFolder", description: str, hidden: bool = False
) -> Iterator["Progress"]:
    """Show a bar over a journal's commands. Its length is a guess, to spare reading the journal."""
    from twinbook.cli.output import progress_bar
    from twinbook.ops.audit.frame_reader import known_matched

    total = known_matched(folder) or None
    with progress_bar(description, total, unit="commands", hidden=hidden) as show:
        yield show
