"""The versions of the matching rules that two nodes can pair under, and when they may upgrade.

A node announces the formats of its journal's version, which release 0.1.0 compares with its own,
and the newest version that it knows. Once the upgrade is journaled, 0.1.0 therefore stops pairing.
"""

from collections.abc import Sequence

from twinbook.engine.records import FIRST_RULES, RULES_VERSION
from twinbook.replication.failover.outlook import DOWN
from twinbook.replication.messages.admin import Status

UPGRADE_COMMAND = "`twinbook admin upgrade`"


def rules_version_of(pair: Sequence[Status]) -> int:
    """Return the version that a pair runs under, or 0 if no node can say."""
    primary = _primary_of(pair)
    return primary.rules_version if primary else max(each.rules_version for each in pair)


def why_no_upgrade(pair: Sequence[Status], alone: bool = False) -> str:
    """Return why a pair cannot move to the newest rules now, or "" if it can or has.

    With `alone`, a standby that is down or behind is no obstacle.
    """
    if (primary := _primary_of(pair)) is None:
        return "no primary answers"
    if primary.rules_version >= RULES_VERSION:
        return ""
    for node in pair:
        if node.role != DOWN and node.known_rules < RULES_VERSION:
            return runs_old_release(node.name)
    if not primary.taking_orders:
        return is_not_trading(primary.name)
    standby = next((each for each in pair if each is not primary), None)
    if standby is None or alone or (primary.in_sync and standby.in_sync):
        return ""
    return is_absent(standby.name)


def is_due(pair: Sequence[Status]) -> bool:
    """Tell whether a pair is on older rules, and could move to the newest now."""
    return rules_version_of(pair) == FIRST_RULES and not why_no_upgrade(pair)


def advice(pair: Sequence[Status]) -> str:
    """Say that a pair's upgrade is due, or what it waits for. Return "" if there is none to do."""
    if rules_version_of(pair) != FIRST_RULES:
        return ""
    if reason := why_no_upgrade(pair):
        return f"{UPGRADE_COMMAND} must wait: {reason}"
    return f"the upgrade to version {RULES_VERSION} is due: run {UPGRADE_COMMAND}"


def runs_old_release(name: str) -> str:
    """Describe a node that knows only the first rules."""
    return f"{name} runs release 0.1.0; install this release there, and restart it"


def is_not_trading(name: str) -> str:
    """Describe a primary that can journal nothing now."""
    return f"{name} is not trading; see `twinbook status`"


def is_absent(name: str) -> str:
    """Describe a standby that cannot be seen to know the newest rules."""
    return f"{name} is not in sync; wait until it is, or give --alone to upgrade without it"


def _primary_of(pair: Sequence[Status]) -> Status | None:
    primaries = (each for each in pair if each.role == "primary")
    return max(primaries, key=lambda each: each.epoch, default=None)
