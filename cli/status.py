"""`twinbook status`."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from twinbook.cli import options

if TYPE_CHECKING:
    from twinbook.gateway.messages import Status
    from twinbook.ops.settings import VenueSettings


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
    from twinbook.ops.venue import Venue

    settings = load_venue(config)
    nodes = Venue(settings).statuses(in_full)
    if as_json:
        rows = [asdict(each) | {"partition": settings.node(each.name).partition} for each in nodes]
        print(json.dumps({"nodes": rows}, indent=2))
    else:
        print("\n".join(table(settings, nodes, in_full)))


def table(settings: "VenueSettings", nodes: "list[Status]", in_full: bool) -> list[str]:
    """Return a line for each node, and then their remarks."""
    from twinbook.ops.venue import DOWN

    width = max(4, *(len(each.name) for each in nodes))
    row = f"{{:<{width}}}  {{:<8}}  {{:>5}}  {{:>12}}  {{:<7}}  {{}}".format
    lines = [row("node", "role", "epoch", "seq", "in sync", "state hash" if in_full else "")]
    for each in nodes:
        facts = [each.epoch, each.seq, "yes" if each.in_sync else "no", each.state_hash[:16]]
        lines.append(row(each.name, each.role, *([""] * 4 if each.role == DOWN else facts)))
    if len(settings.partitions) > 1:
        names = ["partition", *(settings.node(each.name).partition for each in nodes)]
        width = max(map(len, names))
        lines = [f"{name:<{width}}  {line}" for name, line in zip(names, lines, strict=True)]
    for each in nodes:
        lines += [f"{each.name}: {remark}" for remark in (each.note, *each.disagreements) if remark]
    return [line.rstrip() for line in lines]
