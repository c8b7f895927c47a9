"""The output of commands: events on standard output, and progress on standard error."""

from twinbook.cli.output.formats import COLUMNS
from twinbook.cli.output.printer import EventPrinter
from twinbook.cli.output.progress import progress_bar

__all__ = ["COLUMNS", "EventPrinter", "progress_bar"]
