"""The commands that make, run and operate a venue."""

import gc
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.engine.errors import InputError, TwinbookError

NodeName = Annotated[str, typer.Argument(metavar="NAME", help="A node of venue.toml.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]

DEFAULT_PORT = 7400
DEFAULT_SYMBOL = "DEMO:0.01"


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    symbol: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME:TICK", help=f"May be repeated; by default {DEFAULT_SYMBOL}."),
    ] = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=1, max=65516, help="The venue uses N to N+19.")
    ] = DEFAULT_PORT,
) -> None:
    """Write the settings and keys of a new venue: nodes a and b on loopback."""
    from twinbook.engine.catalog import Instrument
    from twinbook.ops.venue import create_venue

    instruments = []
    for given in symbol or [DEFAULT_SYMBOL]:
        name, colon, tick = given.rpartition(":")
        try:
            if not colon:
                raise ValueError("it must be NAME:TICK, such as GOOG:0.01")
            instruments.append(Instrument.of(name, tick))
        except ValueError as error:
            raise InputError(f"--symbol {given}: {error}") from None
    path = create_venue(folder, instruments, port)
    print(f"Wrote {path}. Start the pair, each in a terminal of its own:")
    print(f"  twinbook node a -c {path}\n  twinbook node b -c {path}")


def node(
    name: NodeName,
    config: options.ConfigOption,
    salvage: Annotated[
        bool,
        typer.Option(
            "--salvage",
            help="With no peer to repair from: set aside the journal from its first damage on."
            " Acknowledged orders may be lost.",
        ),
    ] = False,
) -> None:
    """Run a node in the foreground, in whichever role is safe. Ctrl-C or SIGTERM stops it."""
    gc.disable()  # importing numba makes many objects and no garbage
    from twinbook.ops.node import run_node

    gc.enable()
    run_node(config, name, salvage)


def status(
    config: options.ConfigOption,
    as_json: options.JsonOption = False,
    in_full: Annotated[
        bool,
        typer.Option(
            "--full/--brief", help="Hash each node's state and compare it with venue.toml."
        ),
    ] = True,
) -> None:
    """Show each node's role, epoch and sequence number, and whether the standby is in sync."""
    from twinbook.ops.settings import load_venue
    from twinbook.ops.venue import DOWN, Venue

    nodes = Venue(load_venue(config)).statuses(in_full)
    if as_json:
        print(json.dumps({"nodes": [asdict(each) for each in nodes]}, indent=2))
        return
    width = max(4, *(len(each.name) for each in nodes))
    row = f"{{:<{width}}}  {{:<8}}  {{:>5}}  {{:>12}}  {{:<7}}  {{}}".format
    print(row("node", "role", "epoch", "seq", "in sync", "state hash" if in_full else ""))
    for each in nodes:
        facts = [each.epoch, each.seq, "yes" if each.in_sync else "no", each.state_hash[:16]]
        print(row(each.name, each.role, *([""] * 4 if each.role == DOWN else facts)).rstrip())
    for each in nodes:
        for remark in filter(None, [each.note, *each.disagreements]):
            print(f"{each.name}: {remark}")


def promote(
    name: NodeName,
    config: options.ConfigOption,
    force: Annotated[
        bool, typer.Option("--force", help="Even if the node may lack acknowledged orders.")
    ] = False,
    yes: YesOption = False,
) -> None:
    """Make a node the primary: a planned switchover, or a failover by hand.

    On a primary that has halted for want of its standby, it means "carry on alone".
    """
    from twinbook.ops.settings import load_venue
    from twinbook.ops.venue import Venue
    from twinbook.replication.handshake import Refusal

    venue = Venue(load_venue(config))
    try:
        venue.promote(name)
    except Refusal as refusal:
        if not force:
            raise TwinbookError(f"{name} refuses to promote: {refusal}") from None
        seq = venue.status(name).journal_seq
        confirm(
            f"{name} refuses to promote: {refusal}.\nBy force, every order and trade after command"
            f" {seq} may be lost, even if it was acknowledged."
            " Make sure that the other node is stopped.",
            yes,
        )
        venue.promote(name, force=True)
    now = venue.status(name)
    print(f"{name} is the primary of epoch {now.epoch}" + (f" ({now.note})" if now.note else ""))


def take_snapshot(config: options.ConfigOption) -> None:
    """Take a snapshot now, on both nodes, at the same sequence number."""
    from twinbook.ops.settings import load_venue
    from twinbook.ops.venue import Venue

    settings = load_venue(config)
    seq, names = Venue(settings).take_snapshot()
    print(f"Snapshot at {seq} written by {' and '.join(names)}.")
    if len(names) < len(settings.nodes):
        print("twinbook: the standby is not in sync, and may not have it", file=sys.stderr)


def confirm(warning: str, yes: bool) -> None:
    """Warn, and go on only if the user agrees, now or in advance."""
    print(warning, file=sys.stderr)
    if not yes:
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise TwinbookError("not confirmed, so nothing was changed; --yes skips the question")
