"""Progress bars, which only people see."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from twinbook.cli.output.formats import printable


@contextmanager
def progress_bar(
    description: str, total: int | None, *, unit: str = "bytes", hidden: bool = False
) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error, if that is a terminal, and yield the way to set its position.

    Hide it while results are printed to the terminal too, or the two would overwrite each other.
    """
    if hidden or not sys.stderr.isatty():
        yield lambda done: None
        return

    from rich import progress
    from rich.console import Console

    counted = progress.TextColumn(f"{{task.completed:,.0f}} {unit}")
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn() if unit == "bytes" else counted,
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bars:
        task = bars.add_task(printable(description), total=total)
        yield lambda done: bars.update(task, completed=done)
