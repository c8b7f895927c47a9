"""`twinbook gateway`."""

import os
import sys
from typing import Annotated

import typer

from twinbook.cli import options


def gateway(
    config: options.ConfigOption,
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A gateway of venue.toml; by default the first."),
    ] = None,
) -> None:
    """Run a FIX, HTTP and market-data gateway in the foreground. Ctrl-C or SIGTERM stops it."""
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    own = settings.gateway(name)
    from twinbook.ops.gateway.process import run_gateway

    if run_gateway(settings, own):
        again = ["-P", "-m", "twinbook", "gateway", own.name, "-c", str(config)]
        os.execv(sys.executable, [sys.executable, *again])
