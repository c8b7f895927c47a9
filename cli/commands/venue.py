"""The commands that make, run and operate a venue."""

import gc
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from twinbook.cli import options
from twinbook.cli.options import YesOption, confirm
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.model.catalog import Instrument

NodeName = Annotated[
    str, typer.Argument(metavar="NAME", help="A node of venue.toml, such as a or b.")
]

DEFAULT_PORT = 7400
DEFAULT_SYMBOL = "DEMO:0.01"

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_CODE = re.compile(r"0\d+|(?!(1|2|25|5)0*$)\d{3,}")  # digits that no market has as a tick


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    symbol: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME:TICK[:LOT]",
            help=f"The lot is 1 unless given. May be repeated; by default {DEFAULT_SYMBOL}.",
        ),
    ] = None,
    port: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=1,
            max=65516,
            help="The venue uses N to N+19, and 20 more for each further partition.",
        ),
    ] = DEFAULT_PORT,
    partitions: Annotated[
        int,
        typer.Option(
            metavar="COUNT",
            min=1,
            max=1000,
            help="A pair of nodes for each; they share out the symbols.",
        ),
    ] = 1,
    book: options.BookOption = "pin",
    replicas: Annotated[
        int,
        typer.Option(
            metavar="COUNT",
            min=0,
            max=100,
            help="Nodes r1, r2... that follow each pair. Each after r1 takes 5 more ports.",
        ),
    ] = 0,
) -> None:
    """Write the settings and keys of a new venue: nodes a and b on loopback."""
    from twinbook.ops.settings.template import create_venue, demo_instruments
    from twinbook.ops.settings.venue import load_venue

    instruments = [_instrument(each) for each in symbol or []] or demo_instruments(partitions)
    path = create_venue(folder, instruments, port, partitions, book, replicas)
    for listed in instruments:
        print(f"{listed.symbol} has tick {listed.tick} and lot {listed.lot}.", file=sys.stderr)
    what = "the pair" if partitions == 1 and not replicas else "the nodes"
    print(f"Wrote {path}. Start {what}, each in a terminal of its own:")
    for each in load_venue(path).nodes:
        print(f"  twinbook node {each.name} -c {path}")


def _instrument(given: str) -> Instrument:
    """Read NAME:TICK[:LOT]. A name may have colons too, as in NYSE:IBM or XTKS:7203."""
    rest, colon, last = given.rpartition(":")
    name, _, middle = rest.rpartition(":")
    try:
        if not colon:
            raise ValueError("it must be NAME:TICK or NAME:TICK:LOT, such as GOOG:0.01")
        if name and re.fullmatch(r"\d*,\d+|", middle):
            raise ValueError(f"a tick must be a decimal, such as 0.01, not {middle!r}")
        if name and _NUMBER.fullmatch(middle.strip()) and not _CODE.fullmatch(middle):
            return Instrument.of(name, middle, last)
        return Instrument.of(rest, last)
    except ValueError as error:
        raise InputError(f"--symbol {given}: {error}") from None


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
    from twinbook.ops.node.process import run_node

    gc.enable()
    run_node(config, name, salvage)


def promote(
    name: NodeName,
    config: options.ConfigOption,
    force: Annotated[
        bool, typer.Option("--force", help="Even if the node may lack acknowledged orders.")
    ] = False,
    yes: YesOption = False,
) -> None:
    """Make a node the primary: a planned switchover, or a failover by hand.

    On a primary that has halted for want of its standby, it means "carry on alone". A replica
    needs --force, and then takes the place of the whole pair for good.
    """
    from twinbook.engine.errors import Unavailable
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue
    from twinbook.replication.transport.handshake import Refusal

    venue = Venue(load_venue(config))
    try:
        venue.promote(name)
    except Unavailable as error:
        raise Unavailable(f"no answer from {name} ({error}); is the node running?") from None
    except Refusal as refusal:
        if not force:
            raise TwinbookError(f"{name} refuses to promote: {refusal}") from None
        status = venue.status(name)
        is_replica = bool(status.pair) and name not in status.pair
        confirm(
            f"{name} refuses to promote: {refusal}.\nBy force, every order and trade after command"
            f" {status.journal_seq} may be lost, even if it was acknowledged. Make sure that"
            f" {'both nodes of the pair are' if is_replica else 'the other node is'} stopped.",
            yes,
        )
        venue.promote(name, force=True)
    now = venue.status(name)
    print(f"{name} is the primary of epoch {now.epoch}" + (f" ({now.note})" if now.note else ""))


def set_standby(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A replica of venue.toml.")],
    config: options.ConfigOption,
) -> None:
    """Put a replica in the standby's place, without a stop. The standby becomes a replica."""
    from twinbook.ops.settings.venue import load_partition
    from twinbook.ops.venue import Venue
    from twinbook.replication.transport.handshake import Refusal

    pair = Venue(load_partition(config, name))
    try:
        pair.set_standby(name)
    except Refusal as refusal:
        raise TwinbookError(f"the pair was not changed: {refusal}") from None
    print(
        f"The pair is now {' and '.join(pair.primary().pair)}. `twinbook status --wait 120` returns"
        f" once {name} is in sync."
    )


def take_snapshot(config: options.ConfigOption) -> None:
    """Take a snapshot now, on both nodes of each partition, at the same sequence number."""
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue

    settings = load_venue(config)
    outcomes = Venue(settings).in_each(Venue.take_snapshot)
    for name, outcome in outcomes.items():
        if not isinstance(outcome, TwinbookError):
            seq, names = outcome
            of = f" of {name}" * (len(outcomes) > 1)
            print(f"Snapshot{of} at {seq} written by {' and '.join(names)}.")
            if len(names) < len(settings.partition_named(name).first_pair):
                print(
                    f"twinbook: the standby{of} is not in sync, and may not have it",
                    file=sys.stderr,
                )
    if failures := [str(each) for each in outcomes.values() if isinstance(each, TwinbookError)]:
        raise TwinbookError("; ".join(failures))


def gateway(
    config: options.ConfigOption,
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A gateway of venue.toml; by default the first."),
    ] = None,
    force: Annotated[
        bool,
        typer.Option(
            "--force",
            help="Do not serve. Give up the idempotency keys and FIX sessions of each store that"
            " disagrees with the venue, so that the gateway can start again.",
        ),
    ] = False,
) -> None:
    """Run a FIX, HTTP and market-data gateway in the foreground. Ctrl-C or SIGTERM stops it."""
    from twinbook.ops.settings.venue import load_venue

    settings = load_venue(config)
    own = settings.gateway(name)
    if force:
        from twinbook.ops.gateway.force import force_stores

        print(*force_stores(settings, own) or ["Nothing was given up."], sep="\n")
        print(f"The stores of {own.name} agree with the venue. Start it as usual.")
        return
    from twinbook.ops.gateway.process import run_gateway

    if run_gateway(settings, own):
        again = ["-P", "-m", "twinbook", "gateway", own.name, "-c", str(config)]
        os.execv(sys.executable, [sys.executable, *again])
