"""The `twinbook` command: its subcommands, its logging and its exit status.

Subcommands import what they need when they run, so that none waits for numba without cause.
"""

import atexit
import gc
import os
import signal
import sys
from types import FrameType
from typing import Annotated

import typer

from twinbook.cli.commands import (
    admin,
    backup,
    bench,
    clock,
    doctor,
    drill,
    funds,
    generate,
    importing,
    itch,
    journal,
    key,
    match,
    replay,
    send,
    senders,
    snapshot,
    status,
    upgrade,
    venue,
)
from twinbook.cli.help import App
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.ops.host import logs
from twinbook.ops.version import VERSION

FAILED = 1
BAD_INPUT = 2

RUN, OPERATE, AUDIT, STANDALONE = "Run a venue", "Operate it", "Replay and audit", "Without a venue"
FUNDS = "Funds"

app = App(
    "An order matching service with a journal, snapshots and a hot standby.",
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
snapshot.app.command("take")(venue.take_snapshot)
admin.app.command(rich_help_panel=FUNDS)(funds.add_asset)
admin.app.command(rich_help_panel=FUNDS)(funds.deposit)
admin.app.command(rich_help_panel=FUNDS)(funds.withdraw)
admin.app.command(rich_help_panel=FUNDS)(funds.transfer)
admin.app.command(rich_help_panel=FUNDS)(funds.finish_transfers)
admin.app.command(rich_help_panel=FUNDS)(funds.balances)
admin.app.command()(clock.accept_clock)
admin.app.command()(upgrade.upgrade)
admin.app.command()(venue.set_standby)
admin.app.command()(senders.senders)
admin.app.command()(senders.drop_sender)

app.command(rich_help_panel=RUN)(drill.demo)
app.command(rich_help_panel=RUN)(venue.init)
app.command(rich_help_panel=RUN)(venue.node)
app.command(rich_help_panel=RUN)(venue.gateway)
app.command(rich_help_panel=RUN)(backup.sink)
app.command(rich_help_panel=RUN)(send.send)

app.command(rich_help_panel=OPERATE)(status.status)
app.command(rich_help_panel=OPERATE)(doctor.doctor)
app.command(rich_help_panel=OPERATE)(venue.promote)
app.command(rich_help_panel=OPERATE)(drill.drill)
app.command(rich_help_panel=OPERATE)(backup.backup)
app.command(rich_help_panel=OPERATE)(clock.repair_time)
app.add_typer(admin.app, name="admin", rich_help_panel=OPERATE)
app.add_typer(key.app, name="key", rich_help_panel=OPERATE)

app.command(rich_help_panel=AUDIT)(replay.replay)
app.command(rich_help_panel=AUDIT)(itch.itch)
app.add_typer(snapshot.app, name="snapshot", rich_help_panel=AUDIT)
app.add_typer(journal.app, name="journal", rich_help_panel=AUDIT)

app.command(rich_help_panel=STANDALONE)(match.match)
app.command("import", rich_help_panel=STANDALONE)(importing.import_file)
app.command(rich_help_panel=STANDALONE)(generate.generate)
app.add_typer(bench.app, name="bench", rich_help_panel=STANDALONE)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"twinbook {VERSION}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
)


@app.callback()
def _common_options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


def main() -> None:
    """Run the command line."""
    atexit.register(gc.freeze)  # or the collector would scan all of numba's objects on the way out
    logs.configure()
    signal.signal(signal.SIGTERM, _terminate)
    try:
        app(prog_name="twinbook")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # nothing left to flush to
        sys.exit(FAILED)
    except (TwinbookError, OSError) as error:
        logs.log_fatal(error)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def _terminate(number: int, _: FrameType | None) -> None:
    """Unwind, so that whatever a command started is stopped."""
    sys.exit(128 + number)
