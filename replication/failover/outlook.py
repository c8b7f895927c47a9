"""The answer to "would a failover work now?", from the statuses of a pair's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from twinbook.replication.messages.admin import Status

DOWN = "down"
_UNCONFIRMED = (
    "has not confirmed that it can take over:"
    " it has only just joined, has no witness, or runs release 0.1.0"
)


@dataclass(frozen=True, kw_only=True)
class Fitness:
    """What a node has found by trying the things that it would need to take over."""

    can_take_over: bool = False
    witness_down: bool = False
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    first_expiry: int = 0  # of its certificates, in seconds since 1970; 0 if it has none


def pair_among(nodes: Sequence[Status], first_pair: Sequence[str]) -> list[Status]:
    """Leave out a partition's replicas, going by the furthest node, or else the settings."""
    told = (each for each in nodes if each.pair)
    furthest = max(told, key=lambda each: (each.epoch, each.role == "primary"), default=None)
    names = furthest.pair if furthest else first_pair
    found = {each.name: each for each in nodes if each.name in names}
    return [*found.values(), *(Status(name, DOWN) for name in names if name not in found)]


def describe_lag(node: Status) -> str:
    """Say how far a replica is behind. For any other node, return ""."""
    if node.role != "replica":
        return ""
    if not node.following:
        return f"not following, and may lack the last {node.lag_s:,.1f} s"
    return f"{node.lag_commands:,} commands and {node.lag_s:,.1f} s behind"


def why_no_failover(pair: Sequence[Status], has_witness: bool = True) -> str:
    """Return why the standby would not take over if the primary died now, or "" if it would."""
    if len(pair) == 1:
        return f"{pair[0].name} has no standby"
    primary, standby = sorted(pair, key=lambda each: (each.role != "primary", -each.epoch))
    if faults := _faults([standby] if primary.role == "primary" else pair):
        return faults
    if primary.role != "primary":
        return "no primary answers"
    if standby.role == DOWN:
        return f"{standby.name} does not answer at its client port"
    if not (primary.in_sync and standby.in_sync and standby.epoch == primary.epoch):
        return f"{standby.name} is not in sync"
    if standby.can_take_over:
        return ""
    if not has_witness:
        return f"there is no witness, so only `twinbook promote {standby.name}` fails over"
    return f"{standby.name} {_UNCONFIRMED}"


def verdict(reason: str) -> str:
    """Finish a sentence that begins "A failover", given the result of `why_no_failover`."""
    if not reason:
        return "would work now"
    return f"{'may not' if reason.endswith(_UNCONFIRMED) else 'would NOT'} work now: {reason}"


def _faults(nodes: Sequence[Status]) -> str:
    return "; ".join(f"on {node.name}, {fault}" for node in nodes for fault in node.takeover_faults)
