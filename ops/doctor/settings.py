"""The check for settings that are valid, and yet may not be what was meant."""

import shutil
from collections import defaultdict
from collections.abc import Iterator

import psutil

from twinbook.ops.doctor.target import Finding, Target, fail, ok, warn
from twinbook.ops.settings.venue import VenueSettings


def check_settings(target: Target) -> Iterator[Finding]:
    """Look at `venue.toml`, and compare it with the journals of the nodes that run."""
    names = ", ".join(each.name for each in target.local) or "none of its nodes and gateways"
    yield ok(f"{target.path} is valid; this host runs {names}")
    yield from _check_safety(target.settings)
    yield from _check_cores(target)
    fence = target.settings.failover.fence_command
    if fence and target.local_nodes and not shutil.which(fence[0]):
        yield fail(
            f"{fence[0]} is not a program that this user can run, so no failover can happen",
            "install it, or correct failover.fence_command",
        )
    for node in target.settings.nodes:
        if node.metrics is None:
            yield warn(
                f"{node.name} serves no metrics or health checks", "give it a `metrics` address"
            )
    for name, reply in target.running.items():
        for disagreement in reply.status.disagreements:
            advice = "edit the file to match the journal, or change the venue with `twinbook admin`"
            yield warn(f"{name}: {disagreement}", advice)


def _check_safety(settings: VenueSettings) -> Iterator[Finding]:
    for pair in settings.partitions:
        if len(pair.first_pair) == 1:
            yield warn(f"{pair.first_pair[0]} has no standby", "add a second node, on another host")
    if settings.durability == "memory":
        yield warn(
            "acknowledged orders can be lost if both nodes lose power together",
            'set durability = "disk", unless the hosts have separate power',
        )
    if settings.failover.stall_timeout_ms <= settings.failover.timeout_ms:
        yield warn(
            "a node that is busy is given up as soon as one that is silent",
            "set failover.stall_timeout_ms well above failover.timeout_ms",
        )


def _check_cores(target: Target) -> Iterator[Finding]:
    pinned = defaultdict(list)
    for node in target.local_nodes:
        if node.core is not None:
            pinned[node.core].append(node.name)
    count = psutil.cpu_count() or 1
    for core, names in pinned.items():
        if core >= count:
            yield fail(f"{names[0]} is pinned to core {core}", f"choose one from 0 to {count - 1}")
        elif len(names) > 1:
            yield warn(f"{' and '.join(names)} share core {core}", "give each a core of its own")
