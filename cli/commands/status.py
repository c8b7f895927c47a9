"""`twinbook status`: each node's role, epoch and sequence number, and the failover outlook."""

import json
import sys
import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from twinbook.cli import options
from twinbook.cli.terminal import print_wrapped
from twinbook.engine.errors import InputError, TwinbookError

if TYPE_CHECKING:
    from twinbook.ops.settings.venue import VenueSettings
    from twinbook.ops.venue import Venue
    from twinbook.replication.messages.admin import Status

POLL_S = 0.1


def status(
    config: options.ConfigOption,
    as_json: options.JsonOption = False,
    in_full: Annotated[
        bool,
        typer.Option(
            "--full/--brief", help="Hash each node's state and compare it with venue.toml."
        ),
    ] = True,
    watch: Annotated[
        bool,
        typer.Option(
            "--watch", "-w", help="Keep showing the pairs, their rates and their timeline."
        ),
    ] = False,
    wait: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=0,
            help="First wait until every pair trades and is in sync; fail if not.",
        ),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Fail unless every pair trades and is in sync.")
    ] = False,
) -> None:
    """Show each node's role, epoch and sequence number, and whether a failover would work."""
    from twinbook.ops.settings.venue import load_venue
    from twinbook.ops.venue import Venue
    from twinbook.replication.failover import versions
    from twinbook.replication.failover.outlook import verdict, why_no_failover

    settings = load_venue(config)
    if watch:
        if wait is not None:
            raise InputError("give --watch or --wait, not both")
        if check:
            raise InputError("give --watch or --check, not both")
        from twinbook.cli.output.dashboard import watch_status

        watch_status(settings, as_json)
        return
    venue = Venue(settings)
    is_healthy = wait is None or _becomes_healthy(venue, wait)
    nodes = venue.all_statuses(in_full)
    pairs = venue.pairs_among(nodes)
    has_witness = settings.witness is not None
    reasons = {name: why_no_failover(pair, has_witness) for name, pair in pairs.items()}
    if as_json:
        rows = [asdict(each) | {"partition": settings.node(each.name).partition} for each in nodes]
        failover = [
            {"partition": name, "would_work": not reason, "reason": reason}
            for name, reason in reasons.items()
        ]
        rules = [
            {
                "partition": name,
                "version": versions.rules_version_of(pair),
                "upgrade_is_due": versions.is_due(pair),
                "advice": versions.advice(pair),
            }
            for name, pair in pairs.items()
        ]
        print(json.dumps({"nodes": rows, "failover": failover, "rules": rules}, indent=2))
    else:
        for line in table(settings, nodes, in_full):
            print_wrapped("", line)
        # Scripts read a healthy venue's standard output as a table and nothing else.
        for name, reason in reasons.items():
            where = f" of {name}" * (len(reasons) > 1)
            if version := versions.rules_version_of(pairs[name]):
                facts = [f"are at version {version}", versions.advice(pairs[name])]
                print(
                    f"The matching rules{where} {'; '.join(filter(None, facts))}.", file=sys.stderr
                )
            print(f"A failover{where} {verdict(reason)}.", file=sys.stderr)
    if not is_healthy:
        raise TwinbookError(f"the venue is not trading and in sync after {wait:g} s")
    unhealthy = [
        each.partition
        for each in settings.partitions
        if not _is_healthy(pairs[each.partition], each)
    ]
    if check and unhealthy:
        raise TwinbookError(f"not trading and in sync: {', '.join(unhealthy)}")


def _becomes_healthy(venue: "Venue", timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not all(_is_healthy(pair.statuses(), pair.settings) for pair in venue.partitions):
        if time.monotonic() >= deadline:
            return False
        time.sleep(POLL_S)
    return True


def _is_healthy(pair: "list[Status]", settings: "VenueSettings") -> bool:
    size = max(len(pair), len(settings.first_pair))
    roles = sorted(each.role for each in pair if each.in_sync or size == 1)
    is_paired = roles == ["primary", "standby"][:size]
    is_trading = any(each.taking_orders for each in pair)
    return is_paired and is_trading and len({each.epoch for each in pair}) == 1


def table(settings: "VenueSettings", nodes: "list[Status]", in_full: bool) -> list[str]:
    """Return a line for each node, and then their remarks."""
    from twinbook.replication.failover.outlook import DOWN, describe_lag

    width = max(4, *(len(each.name) for each in nodes))
    digits = max(5, *(len(str(each.epoch)) for each in nodes))
    row = f"{{:<{width}}}  {{:<8}}  {{:>{digits}}}  {{:>12}}  {{:<7}}  {{}}".format
    lines = [row("node", "role", "epoch", "seq", "in sync", "state hash" if in_full else "")]
    for each in nodes:
        in_sync = "-" if each.role == "replica" else "yes" if each.in_sync else "no"
        facts = [each.epoch, each.seq, in_sync, each.state_hash[:16]]
        lines.append(row(each.name, each.role, *([""] * 4 if each.role == DOWN else facts)))
    if len(settings.partitions) > 1:
        names = ["partition", *(settings.node(each.name).partition for each in nodes)]
        width = max(map(len, names))
        lines = [f"{name:<{width}}  {line}" for name, line in zip(names, lines, strict=True)]
    for each in nodes:
        remarks = (describe_lag(each), each.note, *each.disagreements)
        lines += [f"{each.name}: {remark}" for remark in remarks if remark]
    return [line.rstrip() for line in lines]
