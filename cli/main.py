"""The `twinbook` command: its subcommands, its logging and its exit status.

Subcommands import what they need when they run, so that none waits for numba without cause.
"""

import os
import signal
import sys
from types import FrameType

import typer

from twinbook.cli import (
    admin,
    backup,
    bench,
    doctor,
    drill,
    gateway,
    generate,
    itch,
    journal,
    key,
    match,
    replay,
    send,
    snapshot,
    status,
    venue,
)
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.ops import logs

FAILED = 1
BAD_INPUT = 2

app = typer.Typer(
    help="An order matching service with a journal, snapshots and a hot standby.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(drill.demo)
app.command()(venue.init)
app.command()(venue.node)
app.command()(gateway.gateway)
app.command()(status.status)
app.command()(doctor.doctor)
app.command()(send.send)
app.command()(venue.promote)
app.command()(match.match)
app.command()(generate.generate)
app.add_typer(bench.app, name="bench")
app.command()(replay.replay)
app.command()(itch.itch)
app.command()(drill.drill)
snapshot.app.command("take")(venue.take_snapshot)
app.add_typer(admin.app, name="admin")
app.add_typer(key.app, name="key")
app.add_typer(snapshot.app, name="snapshot")
app.add_typer(journal.app, name="journal")
app.command()(backup.backup)


def main() -> None:
    """Run the command line."""
    # Nothing here multiplies matrices, and numpy's idle threads would spin on a node's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logs.configure()
    signal.signal(signal.SIGTERM, _terminate)
    try:
        app(prog_name="twinbook")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # nothing left to flush to
        sys.exit(FAILED)
    except (TwinbookError, OSError) as error:
        logs.last_words(error)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def _terminate(number: int, _: FrameType | None) -> None:
    """Unwind, so that whatever a command started is stopped."""
    sys.exit(128 + number)
