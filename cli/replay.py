"""`twinbook replay`: a journal's events again."""

from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options


def replay(
    datadir: Annotated[Path, typer.Argument(help="A node's data folder, or a copy of one.")],
    until: Annotated[
        int | None, typer.Option(metavar="SEQ", min=0, help="Stop after this command.")
    ] = None,
    book: options.BookOption = "pin",
    format: options.FormatOption = None,
) -> None:
    """Print the journal's events again. Read-only, also beside a live node."""
    from twinbook.cli.output import EventPrinter
    from twinbook.ops.audit.playback import Playback
    from twinbook.snapshot.data_folder import DataFolder

    playback = Playback(DataFolder.existing(datadir), book)
    with EventPrinter(format) as printer:
        for events in playback.events(until):
            printer.write(events, playback.matcher.catalog)
