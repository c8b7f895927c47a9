"""`twinbook snapshot`: the snapshots in a data folder."""

import typer

app = typer.Typer(help="Take, list, inspect, compare and verify snapshots.", no_args_is_help=True)
